//! The power of two choices over peak EWMA, the load measure of Finagle and tower.

use std::time::Duration;

use super::per_host::{PerHost, Stopwatch};
use super::{Candidate, Choice, HostId, Outcome, Selecter, Verdict};
use crate::support::clock::{Nanos, nanos};
use crate::support::sync::Mutex;
use crate::values::config::{ConfigError, at_least};

/// A failure counts as a reply that costs this many times the costliest recent success.
const FAILURE_COST: f64 = 4.0;

/// Draws two hosts and picks the one with the lower latency times requests in flight.
///
/// A host's latency jumps to any slower reply at once and sinks gradually, so a shunned
/// host is tried again in time. A failure counts as a slow reply, however fast it came.
#[derive(Debug)]
pub struct PeakEwma {
    default_latency: Duration,
    decay_duration: Duration,
    state: Mutex<State>,
}

#[derive(Debug, Default)]
struct State {
    hosts: PerHost<Option<Peak>>,
    /// Over the successes of all hosts, each times its host's load. A host that fails fast
    /// has no load, so latency alone would make it the cheapest whenever the rest are busy.
    overall: Option<Peak>,
    stopwatch: Stopwatch,
}

#[derive(Clone, Copy, Debug)]
struct Peak {
    latency: f64,
    at: Nanos,
}

impl PeakEwma {
    /// The strategy, with its defaults.
    pub fn new() -> Self {
        Self::default()
    }

    /// The latency assumed of a host that has not answered yet. The default is 30 ms.
    #[must_use]
    pub fn default_latency(mut self, latency: Duration) -> Self {
        self.default_latency = latency;
        self
    }

    /// The time in which a peak sinks to about a third. The default is 10 s.
    #[must_use]
    pub fn decay_duration(mut self, duration: Duration) -> Self {
        self.decay_duration = duration;
        self
    }

    /// Sinks `peak` toward `latency`, or raises it there, and returns the result.
    fn update(&self, peak: &mut Option<Peak>, latency: f64, now: Nanos) -> f64 {
        let peak = peak.get_or_insert(Peak {
            latency: nanos(self.default_latency) as f64,
            at: now,
        });
        let age = now.saturating_sub(peak.at) as f64 / nanos(self.decay_duration) as f64;
        peak.latency = latency + (peak.latency - latency).max(0.0) * (-age).exp();
        peak.at = peak.at.max(now);
        peak.latency
    }
}

impl Default for PeakEwma {
    fn default() -> Self {
        Self {
            default_latency: Duration::from_millis(30),
            decay_duration: Duration::from_secs(10),
            state: Mutex::default(),
        }
    }
}

impl Selecter for PeakEwma {
    fn select(&self, choice: &mut Choice<'_>) -> usize {
        let [first, second] = choice.draw_two();
        let mut state = self.state.lock();
        let mut cost = |index| {
            let host = choice.host(index);
            let latency = self.update(state.hosts.entry(host), 0.0, choice.now);
            latency.max(1.0) * (host.in_flight() + 1) as f64 / host.weight()
        };
        if cost(second) < cost(first) {
            second
        } else {
            first
        }
    }

    fn observe(&self, host: Candidate<'_>, outcome: &Outcome) {
        let state = &mut *self.state.lock();
        let (latency, now) = (outcome.latency as f64, outcome.now);
        let peak = state.hosts.entry(host);
        let known = peak.map(|peak| peak.latency);
        let sample = match outcome.verdict {
            Verdict::Failure => {
                let latency = if outcome.is_long { 0.0 } else { latency };
                Some(latency.max(FAILURE_COST * self.update(&mut state.overall, 0.0, now)))
            }
            // Left to sink, a host whose uses are never timed would soon look the fastest.
            _ => state
                .stopwatch
                .read(outcome, known)
                .or(state.stopwatch.last_success()),
        };
        if let Some(sample) = sample {
            self.update(peak, sample, now);
        }
        if outcome.verdict == Verdict::Success && !outcome.is_long {
            let load = (host.in_flight() + 1) as f64;
            self.update(&mut state.overall, latency * load, now);
        }
    }

    fn forget(&self, host: HostId) {
        self.state.lock().hosts.forget(host);
    }

    fn validate(&self) -> Result<(), ConfigError> {
        at_least(
            "default_latency",
            self.default_latency,
            Duration::from_nanos(1),
        )?;
        at_least(
            "decay_duration",
            self.decay_duration,
            Duration::from_millis(1),
        )
    }
}
