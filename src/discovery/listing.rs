//! What the lookups so far add up to, and when to look again. No I/O: `now` is passed in.

use std::time::Duration;

use tokio::time::Instant;

use super::answer::Answer;
use super::settings::Schedule;
use crate::status::DiscoveryStatus;
use crate::support::random::Rng;
use crate::values::discovery_error::{DiscoveryError, DiscoveryErrorKind};
use crate::values::host::Host;

/// How long an answer without a TTL holds, and the longest pause while hosts are wanting.
const USUAL_INTERVAL: Duration = Duration::from_secs(30);
/// The failed lookups after which callers stop waiting for a first answer.
const FIRST_TRIES: u64 = 3;

#[derive(Clone, Debug, Default)]
pub(super) struct Listing {
    pub(super) hosts: Vec<Host>,
    pub(super) error: Option<DiscoveryError>,
    /// Whether `hosts` only stand in for optional records that are missing.
    are_substitutes: bool,
    pub(super) ttl: Option<Duration>,
    answered_at: Option<Instant>,
    /// When the present run of answers that would take the hosts away began.
    empty_since: Option<Instant>,
    lookups: u64,
    failures: u64,
}

impl Listing {
    pub(super) fn take(
        &mut self,
        outcome: Result<Answer, DiscoveryError>,
        now: Instant,
        schedule: &Schedule,
    ) {
        self.error = match outcome {
            Ok(answer) => self.take_answer(answer, now, schedule.empty_grace),
            Err(error) => Some(error),
        };
        self.lookups += 1;
        self.failures += u64::from(self.error.is_some());
    }

    fn take_answer(
        &mut self,
        answer: Answer,
        now: Instant,
        grace: Duration,
    ) -> Option<DiscoveryError> {
        let is_loss =
            answer.hosts.is_empty() || (answer.absence.is_some() && !self.are_substitutes);
        if is_loss && !self.hosts.is_empty() && now < *self.empty_since.get_or_insert(now) + grace {
            return answer.absence;
        }
        self.hosts = answer.hosts;
        self.are_substitutes = answer.absence.is_some();
        self.ttl = answer.ttl;
        self.answered_at = Some(now);
        self.empty_since = None;
        answer.absence.filter(|_| self.hosts.is_empty())
    }

    /// Whether a caller who finds no host should wait for one.
    pub(super) fn is_awaited(&self) -> bool {
        self.answered_at.is_none() && self.lookups < FIRST_TRIES
    }

    /// Why there are no hosts, or only old ones.
    pub(super) fn failure(&self) -> Option<DiscoveryError> {
        let pending = || {
            DiscoveryError::new(
                DiscoveryErrorKind::Timeout,
                "the first lookup has had no answer yet",
            )
        };
        self.error
            .clone()
            .or_else(|| (self.lookups == 0).then(pending))
    }

    /// The pause before the next lookup. `misses` counts the lookups in a row after which
    /// there was an error, or no host that works. `at_most` yields only to the floor.
    pub(super) fn pause(
        &self,
        misses: u32,
        at_most: Duration,
        now: Instant,
        schedule: &Schedule,
        rng: &mut Rng,
    ) -> Duration {
        let floor = schedule.floor();
        let ttl = self.ttl.unwrap_or(USUAL_INTERVAL);
        let mut pause = schedule.interval.unwrap_or(ttl.min(schedule.max_interval));
        if self.are_substitutes && schedule.interval.is_none() {
            pause = pause.min(USUAL_INTERVAL);
        }
        if misses > 0 {
            let backoff = floor.saturating_mul(1 << (misses - 1).min(30));
            let ceiling = schedule.interval.unwrap_or(schedule.max_interval);
            let longest = if self.error.is_some() { ceiling } else { pause };
            pause = backoff.min(longest).min(USUAL_INTERVAL);
        }
        if let Some(end) = self
            .empty_since
            .map(|since| since + schedule.empty_grace)
            .filter(|&end| end > now)
        {
            pause = pause.min(end - now);
        }
        let pause = pause.min(at_most).max(floor);
        let jitter = pause.mul_f64(schedule.jitter * rng.unit());
        // At the floor there is no room below, and clients must still drift apart.
        if pause - jitter >= floor {
            pause - jitter
        } else {
            floor + jitter
        }
    }

    pub(super) fn status(&self, now: Instant) -> DiscoveryStatus {
        DiscoveryStatus {
            listed: self.hosts.len(),
            age: self.answered_at.map(|at| now.saturating_duration_since(at)),
            is_stale: self.error.is_some() && !self.hosts.is_empty(),
            error: self.error.clone(),
            lookups: self.lookups,
            failures: self.failures,
        }
    }
}
