//! A model of Envoy's documented rules, not Envoy itself: the least requests of two, and
//! ejection after 5 errors in a row, for 30 s times the count, of at most 10% of the hosts.

use std::sync::{Arc, Mutex};

use async_trait::async_trait;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use super::Client;
use super::plain_pool::PlainPool;
use crate::world::{Reply, Request, World};

#[derive(Clone, Default)]
struct HostState {
    active: u32,
    errors_in_a_row: u32,
    ejections: u32,
    ejected_until: f64,
}

struct State {
    hosts: Vec<HostState>,
    rng: StdRng,
}

struct Envoy {
    world: Arc<World>,
    pools: Vec<PlainPool>,
    state: Mutex<State>,
}

pub fn connect(world: Arc<World>, seed: u64) -> Arc<dyn Client> {
    let pools = PlainPool::for_each_host(&world);
    let state = Mutex::new(State {
        hosts: vec![HostState::default(); pools.len()],
        rng: StdRng::seed_from_u64(seed),
    });
    Arc::new(Envoy {
        world,
        pools,
        state,
    })
}

impl State {
    fn draw(&mut self, now: f64) -> usize {
        loop {
            let host = self.rng.random_range(0..self.hosts.len());
            if self.hosts[host].ejected_until <= now {
                return host;
            }
        }
    }

    fn begin(&mut self, now: f64) -> usize {
        let first = self.draw(now);
        let mut draws = std::iter::repeat_with(|| self.draw(now)).take(16);
        let second = draws.find(|&second| second != first).unwrap_or(first);
        let is_second = self.hosts[second].active < self.hosts[first].active;
        let host = if is_second { second } else { first };
        self.hosts[host].active += 1;
        host
    }

    fn finish(&mut self, index: usize, failed: bool, now: f64) {
        let host = &mut self.hosts[index];
        host.active -= 1;
        host.errors_in_a_row = if failed { host.errors_in_a_row + 1 } else { 0 };
        if host.errors_in_a_row < 5 || host.ejected_until > now {
            return;
        }
        host.errors_in_a_row = 0;
        let out = self.hosts.iter().filter(|host| host.ejected_until > now);
        if (out.count() + 1) * 10 <= self.hosts.len() {
            let host = &mut self.hosts[index];
            host.ejections += 1;
            host.ejected_until = now + (30.0 * f64::from(host.ejections)).min(300.0);
        }
    }
}

#[async_trait]
impl Client for Envoy {
    async fn send(self: Arc<Self>, request: Request) -> Reply {
        let host = self.state.lock().unwrap().begin(request.arrived_at);
        let reply = self.pools[host].send(request).await;
        let now = self.world.timeline.now();
        self.state
            .lock()
            .unwrap()
            .finish(host, reply.is_hosts_fault(), now);
        reply
    }
}
