//! A model of Finagle's documented rules, not Finagle itself: the lower peak EWMA of two,
//! and failure accrual. A host is excluded after 5 failures in a row, or under 80% success
//! across 30 s, for a jittered 5 s to 300 s; one trial request decides its return.

use std::sync::{Arc, Mutex};

use async_trait::async_trait;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use super::Client;
use super::plain_pool::PlainPool;
use crate::world::{Reply, Request, World};

const DECAY: f64 = 10.0;
const SUCCESS_WINDOW: f64 = 30.0;
const REPICKS: usize = 4;
/// The cost of a host with requests pending and no history.
const PENALTY: f64 = 1e9;

#[derive(Clone, Default)]
struct HostState {
    pending: u32,
    peak: f64,
    peak_at: f64,
    accrual: Accrual,
}

#[derive(Clone, Default)]
struct Accrual {
    since: f64,
    updated_at: f64,
    requests: f64,
    failures: f64,
    failures_in_a_row: u32,
    exclusions: i32,
    excluded_until: Option<f64>,
    is_on_trial: bool,
}

impl HostState {
    fn observe(&mut self, latency: f64, now: f64) {
        let kept = ((self.peak_at - now) / DECAY).exp();
        self.peak = latency.max(self.peak * kept + latency * (1.0 - kept));
        self.peak_at = now;
    }

    fn cost(&mut self, now: f64) -> f64 {
        self.observe(0.0, now);
        match self.peak == 0.0 && self.pending > 0 {
            true => PENALTY + f64::from(self.pending),
            false => self.peak * f64::from(self.pending + 1),
        }
    }
}

impl Accrual {
    fn is_open(&self, now: f64) -> bool {
        !self.is_on_trial && self.excluded_until.is_none_or(|until| until <= now)
    }

    fn record(&mut self, failed: bool, now: f64, jitter: f64) {
        if self.excluded_until.is_some() {
            match (std::mem::take(&mut self.is_on_trial), failed) {
                (true, true) => self.exclude(now, jitter),
                (true, false) => {
                    *self = Self {
                        since: now,
                        ..Self::default()
                    }
                }
                (false, _) => {}
            }
            return;
        }
        let kept = ((self.updated_at - now) / SUCCESS_WINDOW).exp();
        self.updated_at = now;
        self.requests = self.requests * kept + 1.0;
        self.failures = self.failures * kept + f64::from(failed);
        self.failures_in_a_row = if failed {
            self.failures_in_a_row + 1
        } else {
            0
        };
        let is_judged = now - self.since >= SUCCESS_WINDOW && self.requests >= 5.0;
        if self.failures_in_a_row >= 5 || (is_judged && self.failures > 0.2 * self.requests) {
            self.exclude(now, jitter);
        }
    }

    fn exclude(&mut self, now: f64, jitter: f64) {
        let span = 5.0 * 2f64.powi(self.exclusions) * (1.0 + jitter);
        self.exclusions += 1;
        self.excluded_until = Some(now + span.min(300.0));
    }
}

struct State {
    hosts: Vec<HostState>,
    rng: StdRng,
}

impl State {
    fn better_of_two(&mut self, now: f64) -> usize {
        let count = self.hosts.len();
        let first = self.rng.random_range(0..count);
        let second = (first + self.rng.random_range(1..count.max(2))) % count;
        let mut rank = |host: usize| {
            let host = &mut self.hosts[host];
            (!host.accrual.is_open(now), host.cost(now))
        };
        if rank(second) < rank(first) {
            second
        } else {
            first
        }
    }

    fn begin(&mut self, now: f64) -> usize {
        let mut index = self.better_of_two(now);
        for _ in 0..REPICKS {
            if !self.hosts[index].accrual.is_open(now) {
                index = self.better_of_two(now);
            }
        }
        let host = &mut self.hosts[index];
        host.pending += 1;
        host.accrual.is_on_trial |= host
            .accrual
            .excluded_until
            .is_some_and(|until| until <= now);
        index
    }
}

struct Finagle {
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
    Arc::new(Finagle {
        world,
        pools,
        state,
    })
}

#[async_trait]
impl Client for Finagle {
    async fn send(self: Arc<Self>, request: Request) -> Reply {
        let index = self.state.lock().unwrap().begin(request.arrived_at);
        let reply = self.pools[index].send(request).await;
        let (now, state) = (self.world.timeline.now(), &mut *self.state.lock().unwrap());
        let host = &mut state.hosts[index];
        host.pending -= 1;
        host.observe(now - request.arrived_at, now);
        host.accrual
            .record(reply.is_hosts_fault(), now, state.rng.random());
        reply
    }
}
