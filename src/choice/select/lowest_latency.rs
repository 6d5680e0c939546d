//! The fastest host, with samples of the rest. The `latency` algorithm of trustydns's bestserver.

use std::collections::BTreeMap;
use std::time::Duration;

use super::per_host::{CurrentHost, PerHost, Presence, Stopwatch};
use super::{Candidate, Choice, HostId, Outcome, Selecter, Verdict};
use crate::support::clock::{Nanos, nanos};
use crate::support::sync::Mutex;
use crate::values::config::{ConfigError, at_least, within};

/// Stays on the host with the lowest average latency, and samples the others now and then.
///
/// It looks for a better host when its own fails, and after a number of results or a time.
/// A host whose last result was a failure is left alone for a while. A measured host beats
/// one that is not, and ties go to the earlier. Weights play no part.
#[derive(Debug)]
#[doc(alias = "bestserver")]
pub struct LowestLatency {
    reassess_count: u32,
    reassess_after: Duration,
    reset_failed_after: Duration,
    sample_every: u32,
    weight_for_latest: f64,
    state: Mutex<State>,
}

#[derive(Debug, Default)]
struct State {
    tiers: BTreeMap<u32, Tier>,
    hosts: PerHost<Entry>,
    stopwatch: Stopwatch,
}

#[derive(Debug, Default)]
struct Tier {
    best: CurrentHost,
    last_best: Option<HostId>,
    last_sampled: Option<HostId>,
    assessed_at: Nanos,
    results_since_assessment: u32,
    results_since_sample: u32,
}

#[derive(Clone, Copy, Debug, Default)]
struct Entry {
    average: Option<f64>,
    failed_at: Option<Nanos>,
}

impl LowestLatency {
    /// The strategy, with its defaults.
    pub fn new() -> Self {
        Self::default()
    }

    /// Looks for a better host after this many results. The default is 1,061.
    #[must_use]
    pub fn reassess_count(mut self, results: u32) -> Self {
        self.reassess_count = results;
        self
    }

    /// Looks for a better host after this long. The default is 61 s.
    #[must_use]
    pub fn reassess_after(mut self, duration: Duration) -> Self {
        self.reassess_after = duration;
        self
    }

    /// How long a failed host is left alone before it counts as new. The default is 3 minutes.
    #[must_use]
    pub fn reset_failed_after(mut self, duration: Duration) -> Self {
        self.reset_failed_after = duration;
        self
    }

    /// After this many results, one request goes to the next host in turn. The default is 20.
    #[must_use]
    pub fn sample_every(mut self, results: u32) -> Self {
        self.sample_every = results;
        self
    }

    /// The share of the average that the latest reply makes up, from 0 to 1. The default is 0.67.
    #[must_use]
    pub fn weight_for_latest(mut self, share: f64) -> Self {
        self.weight_for_latest = share;
        self
    }

    /// What is known of `host`, unless it is still being left alone after a failure.
    fn usable(&self, hosts: &mut PerHost<Entry>, host: Candidate<'_>, now: Nanos) -> Option<Entry> {
        let entry = hosts.entry(host);
        if let Some(failed_at) = entry.failed_at {
            if now < failed_at + nanos(self.reset_failed_after) {
                return None;
            }
            *entry = Entry::default();
        }
        Some(*entry)
    }

    fn fastest(&self, hosts: &mut PerHost<Entry>, choice: &Choice<'_>) -> Option<usize> {
        let averages = choice.hosts().enumerate().filter_map(|(index, host)| {
            let entry = self.usable(hosts, host, choice.now)?;
            Some((index, entry.average.unwrap_or(f64::INFINITY)))
        });
        Some(averages.min_by(|a, b| a.1.total_cmp(&b.1))?.0)
    }
}

impl Default for LowestLatency {
    fn default() -> Self {
        Self {
            reassess_count: 1061,
            reassess_after: Duration::from_secs(61),
            reset_failed_after: Duration::from_secs(180),
            sample_every: 20,
            weight_for_latest: 0.67,
            state: Mutex::default(),
        }
    }
}

impl Selecter for LowestLatency {
    fn select(&self, choice: &mut Choice<'_>) -> usize {
        let State { tiers, hosts, .. } = &mut *self.state.lock();
        let tier = tiers.entry(choice.tier()).or_default();
        let after = |id: Option<HostId>| choice.at_or_after(id.map_or(HostId::FIRST, HostId::next));
        let is_due = tier.results_since_assessment >= self.reassess_count
            || choice.now >= tier.assessed_at + nanos(self.reassess_after);
        let best = match tier.best.presence(choice) {
            Presence::Offered(index) if !is_due => index,
            Presence::Busy => return self.fastest(hosts, choice).unwrap_or(after(tier.last_best)),
            Presence::Offered(_) | Presence::Vacant => {
                let index = self.fastest(hosts, choice).unwrap_or(after(tier.last_best));
                tier.best.set(choice, index);
                tier.last_best = Some(choice.host(index).id());
                tier.assessed_at = choice.now;
                tier.results_since_assessment = 0;
                index
            }
        };
        if tier.results_since_sample < self.sample_every {
            return best;
        }
        tier.results_since_sample = 0;
        let from = after(tier.last_sampled.or(tier.last_best));
        let sample = (from..from + choice.count())
            .find(|&index| self.usable(hosts, choice.host(index), choice.now).is_some())
            .map_or(best, |index| index % choice.count());
        tier.last_sampled = Some(choice.host(sample).id());
        sample
    }

    fn observe(&self, host: Candidate<'_>, outcome: &Outcome) {
        let state = &mut *self.state.lock();
        let tier = state.tiers.entry(host.record.rank()).or_default();
        tier.results_since_assessment = tier.results_since_assessment.saturating_add(1);
        tier.results_since_sample = tier.results_since_sample.saturating_add(1);
        let entry = state.hosts.entry(host);
        if let Some(latest) = state.stopwatch.read(outcome, entry.average) {
            let old = entry.average.unwrap_or(latest);
            entry.average = Some(old + (latest - old) * self.weight_for_latest);
        }
        match outcome.verdict {
            Verdict::Success => entry.failed_at = None,
            Verdict::Failure => {
                entry.failed_at = Some(outcome.now);
                tier.best.clear_if(host.id());
            }
            _ => {}
        }
    }

    fn forget(&self, host: HostId) {
        let mut state = self.state.lock();
        state.hosts.forget(host);
        for tier in state.tiers.values_mut() {
            tier.best.clear_if(host);
        }
    }

    fn validate(&self) -> Result<(), ConfigError> {
        within("reassess_count", self.reassess_count, 1..=u32::MAX)?;
        within("sample_every", self.sample_every, 1..=u32::MAX)?;
        within("weight_for_latest", self.weight_for_latest, 0.0..=1.0)?;
        at_least("reassess_after", self.reassess_after, Duration::ZERO)?;
        at_least(
            "reset_failed_after",
            self.reset_failed_after,
            Duration::ZERO,
        )
    }
}
