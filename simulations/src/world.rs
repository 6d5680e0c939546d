//! The simulated hosts.

use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Mutex;

use crate::report::Report;
use crate::scenario::{Scenario, Trouble};
use crate::timeline::Timeline;

/// Every contender gets the same requests.
#[derive(Clone, Copy, Debug)]
pub struct Request {
    pub arrived_at: f64,
    pub size: f64,
    /// From 0 to 1. Troubles that strike a share of requests strike the lowest.
    pub luck: f64,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Reply {
    Served { score: f64 },
    Refused,
    Rejected,
    TimedOut,
}

impl Reply {
    pub fn is_hosts_fault(self) -> bool {
        matches!(self, Self::Refused | Self::TimedOut)
    }
}

pub struct World {
    pub scenario: Scenario,
    pub timeline: Timeline,
    pub report: Mutex<Report>,
    /// When each worker of each host is next free.
    free_at: Mutex<Vec<Vec<f64>>>,
}

impl World {
    pub fn new(scenario: Scenario) -> Self {
        let workers = scenario.hosts.iter().map(|host| vec![0.0; host.workers]);
        Self {
            timeline: Timeline::start(),
            report: Mutex::new(Report::new(&scenario)),
            free_at: Mutex::new(workers.collect()),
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
        request.arrived_at + self.scenario.timeout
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
        let (at, reply) = self.enqueue(host, request, now);
        let deadline = self.deadline(request);
        self.timeline.sleep_until(at.min(deadline)).await;
        if at <= deadline {
            reply
        } else {
            Reply::TimedOut
        }
    }

    /// The queue is FIFO, so the time of the reply is known on arrival.
    fn enqueue(&self, host: usize, request: Request, now: f64) -> (f64, Reply) {
        let model = &self.scenario.hosts[host];
        let troubles_at = |at: f64| {
            let active = (model.troubles.iter()).filter(move |(during, _)| during.contains(&at));
            active.map(|(during, trouble)| (during.start, *trouble))
        };
        for (_, trouble) in troubles_at(now) {
            match trouble {
                Trouble::Refuses(share) if request.luck < share => {
                    return (now + self.scenario.refusal, Reply::Refused);
                }
                Trouble::Rejects => return (now + self.scenario.refusal, Reply::Rejected),
                Trouble::Hangs => return (f64::INFINITY, Reply::TimedOut),
                _ => {}
            }
        }
        let mut free_at = self.free_at.lock().unwrap();
        let worker = free_at[host].iter_mut().min_by(|a, b| a.total_cmp(b));
        let worker = worker.expect("a host has workers");
        let (mut start, mut work) = (worker.max(now), model.mean * request.size);
        for (since, trouble) in troubles_at(start) {
            match trouble {
                Trouble::Slow { share, factor } if request.luck < share => work *= factor,
                Trouble::Pauses { length, period } => {
                    start += (length - (start - since) % period).max(0.0);
                }
                _ => {}
            }
        }
        *worker = start + work;
        (*worker, Reply::Served { score: model.score })
    }
}
