//! The simulated hosts, as the clients reach them in virtual time.

use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Mutex;

use crate::contender::Proxy;
use crate::report::Report;
pub use crate::scenario::Request;
use crate::scenario::Scenario;
pub use crate::servers::Reply;
use crate::servers::Servers;
use crate::timeline::Timeline;

pub struct World {
    pub scenario: Scenario,
    pub timeline: Timeline,
    pub report: Mutex<Report>,
    pub servers: Mutex<Servers>,
    pub proxy: Mutex<Proxy>,
}

impl World {
    pub fn new(scenario: Scenario) -> Self {
        Self {
            timeline: Timeline::start(),
            report: Mutex::new(Report::new(&scenario)),
            servers: Mutex::new(Servers::new(&scenario)),
            proxy: Mutex::new(Proxy::new(scenario.hosts.len())),
            scenario,
        }
    }

    /// Names for the hosts. Nothing is ever sent to them.
    pub fn addresses(&self) -> impl Iterator<Item = SocketAddr> + use<> {
        (1..=self.scenario.hosts.len() as u16).map(|port| (Ipv4Addr::LOCALHOST, port).into())
    }

    pub fn host_at(port: u16) -> usize {
        usize::from(port) - 1
    }

    pub fn deadline(&self, request: Request) -> f64 {
        self.scenario.deadline(request)
    }

    pub async fn dial(&self, host: usize) {
        self.report.lock().unwrap().dials[host] += 1;
        let ready_at = self.timeline.now() + self.scenario.dial;
        self.timeline.sleep_until(ready_at).await;
    }

    /// Sends `request` to `host`, which does the work even if the caller gives up.
    pub async fn exchange(&self, host: usize, request: Request) -> Reply {
        let now = self.timeline.now();
        self.report.lock().unwrap().count_attempt(host, now);
        let (at, reply) = self.servers.lock().unwrap().send(host, request, now);
        let deadline = self.deadline(request);
        self.timeline.sleep_until(at.min(deadline)).await;
        if at <= deadline {
            reply
        } else {
            Reply::TimedOut
        }
    }
}
