//! The fastest healthy host, kept for a time. From the Go package selecthost.

use std::collections::BTreeMap;
use std::time::Duration;

use super::per_host::{CurrentHost, PerHost, Presence, Stopwatch};
use super::{Candidate, Choice, HostId, Outcome, Selecter, Verdict};
use crate::support::clock::{Nanos, nanos};
use crate::support::sync::Mutex;
use crate::values::address::Address;
use crate::values::config::{ConfigError, at_least};

/// A failed host is passed over for this share of a term.
const SHUN_DIVISOR: Nanos = 5;

/// Sends everything to the fastest healthy host, and keeps to it for a set time even if
/// another becomes faster. A failure ends that time at once, and the host is passed over
/// for a fifth of it.
///
/// When every host has been timed by a health check, those times are compared. Otherwise
/// each host first gets one request, to time it. Weights play no part.
#[derive(Debug)]
#[doc(alias = "selecthost")]
pub struct Sticky {
    stick_duration: Duration,
    prefer: Option<Address>,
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
    current: CurrentHost,
    until: Nanos,
    /// When the last term ran out. Timings from before then are taken again.
    expired_at: Nanos,
}

#[derive(Clone, Copy, Debug, Default)]
struct Entry {
    latency: Option<f64>,
    failed_at: Option<Nanos>,
    /// When the host was last sent a request to time it.
    asked_at: Option<Nanos>,
    is_awaited: bool,
}

/// The host for one request, and whether the evidence is in to stay on it.
enum Finding {
    Settled(usize),
    Provisional(usize),
}

impl Sticky {
    /// The strategy, with its defaults.
    pub fn new() -> Self {
        Self::default()
    }

    /// How long a chosen host is kept. The default is 5 minutes.
    #[must_use]
    pub fn stick_duration(mut self, duration: Duration) -> Self {
        self.stick_duration = duration;
        self
    }

    /// Chooses this host whenever a choice is due and it is healthy, however slow it is.
    #[must_use]
    pub fn prefer(mut self, address: Address) -> Self {
        self.prefer = Some(address);
        self
    }

    fn search(&self, hosts: &mut PerHost<Entry>, choice: &Choice<'_>, since: Nanos) -> Finding {
        let (now, term) = (choice.now, nanos(self.stick_duration));
        let is_within = |at: Option<Nanos>, span| at.is_some_and(|at| now < at + span);
        let healthy: Vec<_> = (choice.hosts().enumerate())
            .map(|(index, host)| (index, host, *hosts.entry(host)))
            .filter(|(.., entry)| !is_within(entry.failed_at, term / SHUN_DIVISOR))
            .collect();
        if healthy.is_empty() {
            let failed_at = |&index: &usize| hosts.entry(choice.host(index)).failed_at;
            return Finding::Provisional((0..choice.count()).min_by_key(failed_at).unwrap_or(0));
        }
        let is_preferred = |host: &Candidate<'_>| Some(host.address()) == self.prefer.as_ref();
        if let Some((index, ..)) = healthy.iter().find(|(_, host, _)| is_preferred(host)) {
            return Finding::Settled(*index);
        }
        let checks = healthy
            .iter()
            .map(|(index, host, _)| Some((host.record.check_latency()?, *index)));
        if let Some((_, index)) = checks
            .collect::<Option<Vec<_>>>()
            .into_iter()
            .flatten()
            .min()
        {
            return Finding::Settled(index);
        }
        if let Some(&(index, host, _)) = healthy
            .iter()
            .find(|(.., entry)| entry.asked_at < Some(since))
        {
            let entry = hosts.entry(host);
            entry.asked_at = Some(now);
            entry.is_awaited = true;
            entry.latency = None;
            return Finding::Provisional(index);
        }
        let timed = healthy
            .iter()
            .filter_map(|(index, _, entry)| Some((entry.latency? as Nanos, *index)));
        let (best, index) = timed.min().unwrap_or((term, healthy[0].0));
        let may_yet_win = |entry: &Entry| entry.is_awaited && is_within(entry.asked_at, best);
        if healthy.iter().any(|(.., entry)| may_yet_win(entry)) {
            Finding::Provisional(index)
        } else {
            Finding::Settled(index)
        }
    }
}

impl Default for Sticky {
    fn default() -> Self {
        Self {
            stick_duration: Duration::from_secs(300),
            prefer: None,
            state: Mutex::default(),
        }
    }
}

impl Selecter for Sticky {
    fn select(&self, choice: &mut Choice<'_>) -> usize {
        let State { tiers, hosts, .. } = &mut *self.state.lock();
        let tier = tiers.entry(choice.tier()).or_default();
        let presence = tier.current.presence(choice);
        if let Presence::Offered(index) = presence
            && choice.now < tier.until
        {
            return index;
        }
        if choice.now >= tier.until {
            tier.expired_at = tier.until;
        }
        match self.search(hosts, choice, tier.expired_at) {
            Finding::Settled(index) if !matches!(presence, Presence::Busy) => {
                tier.current.set(choice, index);
                tier.until = choice.now + nanos(self.stick_duration);
                index
            }
            Finding::Settled(index) | Finding::Provisional(index) => index,
        }
    }

    fn observe(&self, host: Candidate<'_>, outcome: &Outcome) {
        let state = &mut *self.state.lock();
        let entry = state.hosts.entry(host);
        entry.is_awaited = false;
        if let Some(latest) = state.stopwatch.read(outcome, entry.latency) {
            entry.latency = Some(
                entry
                    .latency
                    .map_or(latest, |old| old + (latest - old) / 5.0),
            );
        }
        if outcome.verdict == Verdict::Failure {
            entry.failed_at = Some(outcome.now);
            if let Some(tier) = state.tiers.get_mut(&host.record.rank()) {
                tier.current.clear_if(host.id());
            }
        }
    }

    fn forget(&self, host: HostId) {
        let mut state = self.state.lock();
        state.hosts.forget(host);
        for tier in state.tiers.values_mut() {
            tier.current.clear_if(host);
        }
    }

    fn validate(&self) -> Result<(), ConfigError> {
        at_least(
            "stick_duration",
            self.stick_duration,
            Duration::from_millis(1),
        )
    }
}
