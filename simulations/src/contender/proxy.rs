//! One proxy that all the clients share, as HAProxy with `leastconn`. It sees every request, and
//! sends each to the host with the fewest in flight. Its hop costs nothing, and it never dials.

use std::sync::Arc;

use async_trait::async_trait;

use super::Client;
use crate::world::{Reply, Request, World};

pub struct Proxy {
    in_flight: Vec<u32>,
    /// Hosts that tie take turns, from this one on.
    next: usize,
}

impl Proxy {
    pub fn new(hosts: usize) -> Self {
        Self {
            in_flight: vec![0; hosts],
            next: 0,
        }
    }

    fn begin(&mut self) -> usize {
        let hosts = (self.next..self.in_flight.len()).chain(0..self.next);
        let host = hosts.min_by_key(|&host| self.in_flight[host]);
        let host = host.expect("a scenario has hosts");
        self.in_flight[host] += 1;
        self.next = host + 1;
        host
    }
}

struct Proxied(Arc<World>);

pub fn connect(world: Arc<World>, _seed: u64) -> Arc<dyn Client> {
    Arc::new(Proxied(world))
}

#[async_trait]
impl Client for Proxied {
    async fn send(self: Arc<Self>, request: Request) -> Reply {
        let world = &self.0;
        let host = world.proxy.lock().unwrap().begin();
        let reply = world.exchange(host, request).await;
        world.proxy.lock().unwrap().in_flight[host] -= 1;
        reply
    }
}
