//! What a run measured.

use crate::scenario::{Kind, Request, Scenario};
use crate::servers::Reply;

/// A run is cut into this many slices of time.
pub const SLICES: usize = 60;

#[derive(Clone, Debug, Default)]
pub struct Report {
    duration: f64,
    warm_up: f64,
    /// Of requests that were served or timed out, in seconds.
    latencies: Vec<f64>,
    /// Short requests, which the figures are about, and the others.
    requests: u64,
    long_requests: u64,
    attempts: u64,
    failures: u64,
    score_sum: f64,
    /// Attempts in each slice of time, by host.
    pub slices: Vec<Vec<u32>>,
    /// Connections opened, by host.
    pub dials: Vec<u32>,
}

/// Latencies are in milliseconds, shares in percent.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Figures {
    pub mean: f64,
    pub p50: f64,
    pub p99: f64,
    pub p999: f64,
    pub failed: f64,
    /// Attempts beyond one a request.
    pub extra: f64,
    pub score: f64,
}

impl Report {
    pub fn new(scenario: &Scenario) -> Self {
        Self {
            duration: scenario.duration,
            warm_up: scenario.warm_up,
            slices: vec![vec![0; scenario.hosts.len()]; SLICES],
            dials: vec![0; scenario.hosts.len()],
            ..Self::default()
        }
    }

    pub fn count_attempt(&mut self, host: usize, now: f64) {
        self.attempts += u64::from(now >= self.warm_up);
        let slice = (now / self.duration * SLICES as f64) as usize;
        self.slices[slice.min(SLICES - 1)][host] += 1;
    }

    pub fn count_reply(&mut self, request: Request, now: f64, reply: Reply) {
        if request.arrived_at < self.warm_up {
            return;
        }
        if request.kind != Kind::Short {
            self.long_requests += 1;
            return;
        }
        self.requests += 1;
        match reply {
            Reply::Served { score } => self.score_sum += score,
            _ => self.failures += 1,
        }
        if matches!(reply, Reply::Served { .. } | Reply::TimedOut) {
            self.latencies.push(now - request.arrived_at);
        }
    }

    pub fn figures(&self) -> Figures {
        let mut latencies = self.latencies.clone();
        let mut quantile = |share: f64| match latencies.len() {
            0 => f64::NAN,
            count => {
                let rank = (count as f64 * share) as usize;
                *latencies.select_nth_unstable_by(rank, f64::total_cmp).1 * 1e3
            }
        };
        let requests = self.requests as f64;
        Figures {
            mean: self.latencies.iter().sum::<f64>() / self.latencies.len() as f64 * 1e3,
            p50: quantile(0.5),
            p99: quantile(0.99),
            p999: quantile(0.999),
            failed: self.failures as f64 / requests * 100.0,
            extra: (self.attempts as f64 / (requests + self.long_requests as f64) - 1.0) * 100.0,
            score: self.score_sum / requests,
        }
    }

    /// Each host's share, from 0 to 1, of the attempts in `slices`.
    pub fn shares(&self, slices: std::ops::Range<usize>) -> Vec<f64> {
        let slices = &self.slices[slices];
        let total: u32 = slices.iter().flatten().sum();
        let of = |host| {
            slices
                .iter()
                .map(|slice: &Vec<u32>| slice[host])
                .sum::<u32>()
        };
        (0..self.dials.len())
            .map(|host| f64::from(of(host)) / f64::from(total.max(1)))
            .collect()
    }
}

impl Figures {
    pub fn mean(runs: &[Self]) -> Self {
        let mean = |of: fn(&Self) -> f64| runs.iter().map(of).sum::<f64>() / runs.len() as f64;
        Self {
            mean: mean(|run| run.mean),
            p50: mean(|run| run.p50),
            p99: mean(|run| run.p99),
            p999: mean(|run| run.p999),
            failed: mean(|run| run.failed),
            extra: mean(|run| run.extra),
            score: mean(|run| run.score),
        }
    }
}
