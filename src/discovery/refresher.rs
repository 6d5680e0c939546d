//! The task that looks hosts up, and puts them on a roster.

use std::collections::HashSet;
use std::future::pending;
use std::sync::{Arc, Weak};
use std::time::Duration;

use tokio::sync::{Notify, watch};
use tokio::time::{Instant, sleep, sleep_until, timeout_at};

use super::answer::{self, Answer};
use super::background::SharedState;
use super::last_chance::LookupEnd;
use super::listing::Listing;
use super::losses::{HostCount, Losses};
use super::partial::{Asked, Merger};
use super::settings::Discovery;
use crate::choice::roster::Fleet;
use crate::support::contain::contain_async;
use crate::support::random::{Rng, mix};
use crate::values::config::ConfigError;
use crate::values::discovery_error::DiscoveryError;
use crate::values::event::Events;
use crate::values::host::{Host, Origin};

/// The least time between two looks at a source that pushes its changes.
const PUSH_PAUSE: Duration = Duration::from_millis(10);
/// The most times that one lookup asks again, to learn whether a missing host has left.
const MOST_REPEATS: usize = 8;

/// How the latest lookup went, and the last call of `refresh` that came before it began.
pub(super) type LookupReport = (u64, Option<DiscoveryError>);

pub(super) struct Refresher<F> {
    fleet: Weak<F>,
    events: Events,
    exhausted: Arc<Notify>,
    discovery: Discovery,
    state: Arc<SharedState>,
    /// The count of calls of `refresh`.
    demands: watch::Receiver<u64>,
    reports: watch::Sender<LookupReport>,
    rng: Rng,
    listing: Listing,
    merger: Merger,
    losses: Losses,
    /// Lookups in a row after which there was an error, or no host that works.
    misses: u32,
    /// What was wrong with parts of the last answer.
    problems: HashSet<String>,
}

impl<F: Fleet> Refresher<F> {
    /// Also makes callers wait for the first answer, or gives them the fallback.
    pub(super) fn new(
        fleet: &Arc<F>,
        mut discovery: Discovery,
        state: Arc<SharedState>,
        demands: watch::Receiver<u64>,
        reports: watch::Sender<LookupReport>,
    ) -> Result<Self, ConfigError> {
        let roster = fleet.roster();
        discovery.max_hosts = roster.max_hosts();
        let seeded = |seed| Rng::new(mix(seed));
        let refresher = Self {
            fleet: Arc::downgrade(fleet),
            events: roster.subscribe(),
            exhausted: roster.exhausted.clone(),
            rng: discovery
                .seed
                .map_or_else(|| roster.rng_source.rng(), seeded),
            discovery,
            state,
            demands,
            reports,
            listing: Listing::default(),
            merger: Merger::default(),
            losses: Losses::default(),
            misses: 0,
            problems: HashSet::new(),
        };
        roster.set_awaiting_hosts(true);
        if refresher.discovery.quick {
            refresher.set_hosts(fleet, &[])?;
        }
        Ok(refresher)
    }

    /// Runs until the fleet is dropped, or the task is aborted.
    pub(super) async fn run(mut self) {
        let mut demand = *self.demands.borrow_and_update();
        let (mut began, mut was_claimed) = (Instant::now(), false);
        let mut outcome = self.discovery.look_up_first().await;
        loop {
            if let Ok(answer) = &mut outcome {
                self.merge(answer, began).await;
            }
            let Some(fleet) = self.fleet.upgrade() else {
                return;
            };
            let has_changed = self.take(&fleet, outcome);
            let count = HostCount::of(&*fleet);
            // No caller is held for a lookup that the settings put far off.
            let is_soon = self.discovery.schedule.floor() <= self.discovery.lookup_timeout;
            let is_hopeful = is_soon && self.listing.error.is_none() && count.working > 0;
            if self.state.last_chance.settle(LookupEnd {
                was_claimed,
                is_hopeful,
                has_changed,
            }) {
                fleet.roster().notify_change();
            }
            drop(fleet);
            self.reports
                .send_replace((demand, self.listing.error.clone()));
            self.pause(count).await;
            demand = *self.demands.borrow_and_update();
            began = Instant::now();
            was_claimed = self.state.last_chance.is_claimed();
            outcome = self.discovery.look_up().await;
        }
    }

    /// Adds the hosts that a partial `answer` leaves out, asking again while that is in doubt.
    async fn merge(&mut self, answer: &mut Answer, began: Instant) {
        let Some(ttl) = answer.sample_ttl() else {
            if !answer.hosts.is_empty() {
                self.merger = Merger::default();
            }
            return;
        };
        (self.merger).observe(&answer.hosts, ttl, Asked::OnSchedule, Instant::now());
        let deadline = began + self.discovery.lookup_timeout;
        for repeats in 0..MOST_REPEATS {
            if self.merger.is_in_doubt(repeats)
                && let Ok(Ok(again)) = timeout_at(deadline, self.discovery.look_up()).await
                && let Some(ttl) = again.sample_ttl()
            {
                (self.merger).observe(&again.hosts, ttl, Asked::Again, Instant::now());
            } else {
                break;
            }
        }
        let count = self.fleet.upgrade().map(|fleet| HostCount::of(&*fleet));
        let out = count.unwrap_or_default().out;
        answer.hosts = self.merger.conclude(|address| out.contains(address));
    }

    /// Acts on a lookup, and tells whether its hosts differ from the last one's.
    fn take(&mut self, fleet: &Arc<F>, mut outcome: Result<Answer, DiscoveryError>) -> bool {
        let problems = outcome.as_mut().map(|answer| self.new_problems(answer));
        let problems = problems.unwrap_or_default();
        let (now, schedule) = (Instant::now(), &self.discovery.schedule);
        let mut next = self.listing.clone();
        next.take(outcome, now, schedule);
        let has_changed = next.hosts != self.listing.hosts;
        // Published first, so that a caller woken to find no host can say why.
        self.state.listing.lock().clone_from(&next);
        match self.set_hosts(fleet, &next.hosts) {
            Ok(()) => self.listing = next,
            Err(ConfigError::Closed) => return false,
            Err(refusal) => {
                self.merger = Merger::default();
                (self.listing).take(Err(answer::refused(refusal)), now, schedule);
                self.state.listing.lock().clone_from(&self.listing);
                // This brings in the fallback. If even that is refused, the error above stands.
                let _ = self.set_hosts(fleet, &self.listing.hosts);
            }
        }
        let roster = fleet.roster();
        for error in problems.into_iter().chain(self.listing.error.clone()) {
            tracing::warn!(service = &*roster.name, %error, "discovery went wrong");
            self.state.keep_error(error);
        }
        if !self.listing.is_awaited() {
            roster.set_awaiting_hosts(false);
        }
        has_changed
    }

    /// A problem that lasts is reported once, or it would crowd out all other errors.
    fn new_problems(&mut self, answer: &mut Answer) -> Vec<DiscoveryError> {
        let texts = answer.problems.iter().map(ToString::to_string);
        let known = std::mem::replace(&mut self.problems, texts.collect());
        let problems = std::mem::take(&mut answer.problems).into_iter();
        problems
            .filter(|problem| !known.contains(&problem.to_string()))
            .collect()
    }

    fn set_hosts(&self, fleet: &Arc<F>, listed: &[Host]) -> Result<(), ConfigError> {
        let listed = listed.iter().map(|host| {
            if self.discovery.prefers(host.address()) {
                host.clone().with_origin(Origin::Preferred)
            } else {
                host.clone().with_origin(Origin::Listed)
            }
        });
        let fallbacks = self.discovery.fallbacks.iter();
        let fallbacks = fallbacks.map(|host| host.clone().with_origin(Origin::Fallback));
        fleet.set_hosts(listed.chain(fallbacks).collect(), Origin::Listed)
    }

    /// Waits until the next lookup is due, for whatever reason.
    async fn pause(&mut self, count: HostCount) {
        self.misses = if count.are_all_out() || self.listing.error.is_some() {
            self.misses.saturating_add(1)
        } else {
            0
        };
        let (now, schedule) = (Instant::now(), &self.discovery.schedule);
        let ttl = schedule.interval.or(self.listing.ttl).unwrap_or_default();
        let follow_up = self.losses.after_lookup(count);
        let hurry = (self.merger.is_incomplete(ttl, now).then_some(1)).or(follow_up);
        // While lookups fail, their own back-off sets the pace.
        let at_most = (hurry.filter(|_| self.misses == 0))
            .map_or(Duration::MAX, |times| schedule.floor() * times);
        let (listing, rng) = (&self.listing, &mut self.rng);
        let pause = listing.pause(self.misses, at_most, now, schedule, rng);
        let earliest = now + listing.pause(0, Duration::ZERO, now, schedule, rng);
        // Every client sees a host die at the same moment.
        let spread = schedule.loss_spread().mul_f64(rng.unit());

        // Callers who found no host before this answer came are no reason to doubt it.
        std::pin::pin!(self.exhausted.notified()).enable();
        let no_host = async {
            tokio::select! {
                biased;
                () = self.exhausted.notified() => {}
                () = self.state.last_chance.until_claimed() => {}
            }
            sleep_until(earliest).await;
        };
        let loss = async {
            self.losses.next(&self.fleet, &mut self.events).await;
            sleep_until(earliest.max(Instant::now() + spread)).await;
        };
        let pushed = async {
            sleep(PUSH_PAUSE).await;
            if contain_async(|| self.discovery.resolver.next_change())
                .await
                .is_none()
            {
                pending().await
            }
        };
        tokio::select! {
            biased;
            Ok(()) = self.demands.changed() => {}
            () = sleep_until(now + pause) => {}
            () = no_host => {}
            () = loss => {}
            () = pushed => {}
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

    use super::*;
    use crate::choice::record::HostRecord;
    use crate::choice::roster::{ChoiceSettings, Roster};
    use crate::discovery::{Background, BackgroundSettings};

    struct Bare(Roster<Arc<HostRecord>>);

    impl Fleet for Bare {
        type Handle = Arc<HostRecord>;

        fn roster(&self) -> &Roster<Arc<HostRecord>> {
            &self.0
        }

        fn set_hosts(
            self: &Arc<Self>,
            hosts: Vec<Host>,
            origin: Origin,
        ) -> Result<(), ConfigError> {
            self.0.set_hosts(&hosts, origin, Arc::clone).map(drop)
        }
    }

    #[tokio::test(start_paused = true)]
    async fn a_lookup_that_changes_nothing_wakes_no_waiter() {
        let (mut roster, _) = ChoiceSettings::new("db".to_owned()).build().unwrap();
        let changes = Arc::new(AtomicUsize::new(0));
        let counter = changes.clone();
        roster.set_listener(move || _ = counter.fetch_add(1, SeqCst));
        let fleet = Arc::new(Bare(roster));
        let (registry, hosts) = watch::channel(vec!["a:1", "b:1"]);
        let settings = BackgroundSettings {
            discovery: Some(Discovery::new(hosts)),
            health: None,
        };
        let background = Background::default();
        background.start(&fleet, settings).unwrap();
        background.refresh().await.unwrap();
        changes.store(0, SeqCst);
        // The same list shuffled, a failure that keeps it, and then a change.
        for (hosts, wakes) in [
            (vec!["b:1", "a:1"], 0),
            (vec!["no port"], 0),
            (vec!["a:1"], 1),
        ] {
            registry.send_replace(hosts);
            sleep(Duration::from_secs(100)).await;
            assert_eq!(changes.load(SeqCst), wakes);
        }
    }
}
