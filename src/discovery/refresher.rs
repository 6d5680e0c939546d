//! The task that looks hosts up, and puts them on a roster.

use std::collections::HashSet;
use std::future::pending;
use std::sync::{Arc, Weak};
use std::time::Duration;

use tokio::sync::{Notify, watch};
use tokio::time::{Instant, sleep, sleep_until};

use super::answer::Answer;
use super::background::Findings;
use super::listing::Listing;
use super::settings::Discovery;
use crate::config::ConfigError;
use crate::contain::contain_async;
use crate::discovery_error::{DiscoveryError, DiscoveryErrorKind};
use crate::event::{EventKind, Events};
use crate::host::{Host, Origin};
use crate::random::{Dice, mix};
use crate::record::Standing;
use crate::roster::Fleet;

/// The least time between two looks at a source that can change without limit.
const SETTLE: Duration = Duration::from_millis(10);

/// How the latest lookup went, and the last call of `refresh` that came before it began.
pub(super) type Receipt = (u64, Option<DiscoveryError>);

pub(super) struct Refresher<F> {
    fleet: Weak<F>,
    events: Events,
    exhausted: Arc<Notify>,
    discovery: Discovery,
    findings: Arc<Findings>,
    /// The count of calls of `refresh`.
    demands: watch::Receiver<u64>,
    receipts: watch::Sender<Receipt>,
    dice: Dice,
    listing: Listing,
    /// Lookups in a row after which there was an error, or no host that works.
    misses: u32,
    /// What was wrong with parts of the last answer.
    problems: HashSet<String>,
}

impl<F: Fleet> Refresher<F> {
    /// Also makes callers wait for the first answer, or gives them the fallback.
    pub(super) fn new(
        fleet: &Arc<F>,
        discovery: Discovery,
        findings: Arc<Findings>,
        demands: watch::Receiver<u64>,
        receipts: watch::Sender<Receipt>,
    ) -> Result<Self, ConfigError> {
        let roster = fleet.roster();
        let seeded = |seed| Dice::new(mix(seed));
        let refresher = Self {
            fleet: Arc::downgrade(fleet),
            events: roster.subscribe(),
            exhausted: roster.exhausted.clone(),
            dice: discovery.seed.map_or_else(|| roster.entropy.dice(), seeded),
            discovery,
            findings,
            demands,
            receipts,
            listing: Listing::default(),
            misses: 0,
            problems: HashSet::new(),
        };
        roster.set_awaiting_hosts(true);
        if refresher.discovery.quick {
            refresher.enlist(fleet, &[])?;
        }
        Ok(refresher)
    }

    /// Runs until the fleet is dropped, or the task is aborted.
    pub(super) async fn run(mut self) {
        let mut demand = *self.demands.borrow_and_update();
        let mut outcome = self.discovery.look_up_first().await;
        while let Some(fleet) = self.fleet.upgrade() {
            self.take(&fleet, outcome);
            let is_stranded = all_listed_fail(&*fleet);
            drop(fleet);
            self.receipts
                .send_replace((demand, self.listing.error.clone()));
            self.pause(is_stranded).await;
            demand = *self.demands.borrow_and_update();
            outcome = self.discovery.look_up().await;
        }
    }

    fn take(&mut self, fleet: &Arc<F>, mut outcome: Result<Answer, DiscoveryError>) {
        let problems = outcome.as_mut().map(|answer| self.new_problems(answer));
        let problems = problems.unwrap_or_default();
        let (now, schedule) = (Instant::now(), &self.discovery.schedule);
        let mut next = self.listing.clone();
        next.take(outcome, now, schedule);
        // Published first, so that a caller woken to find no host can say why.
        self.findings.listing.lock().clone_from(&next);
        match self.enlist(fleet, &next.hosts) {
            Ok(()) => self.listing = next,
            Err(ConfigError::Closed) => return,
            Err(refusal) => {
                let error =
                    DiscoveryError::new(DiscoveryErrorKind::Config, "the answer was refused");
                self.listing
                    .take(Err(error.because(refusal)), now, schedule);
                self.findings.listing.lock().clone_from(&self.listing);
                // This brings in the fallback. If even that is refused, the error above stands.
                let _ = self.enlist(fleet, &self.listing.hosts);
            }
        }
        let roster = fleet.roster();
        for error in problems.into_iter().chain(self.listing.error.clone()) {
            tracing::warn!(service = &*roster.name, %error, "discovery went wrong");
            self.findings.keep_error(error);
        }
        roster.set_awaiting_hosts(self.listing.is_awaited());
        fleet.changed();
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

    fn enlist(&self, fleet: &Arc<F>, listed: &[Host]) -> Result<(), ConfigError> {
        let listed = listed
            .iter()
            .map(|host| match self.discovery.prefers(host.address()) {
                true => host.clone().with_origin(Origin::Preferred),
                false => host.clone().with_origin(Origin::Listed),
            });
        let fallbacks = self.discovery.fallbacks.iter();
        let fallbacks = fallbacks.map(|host| host.clone().with_origin(Origin::Fallback));
        fleet.set_hosts(listed.chain(fallbacks).collect(), Origin::Listed)
    }

    /// Waits until the next lookup is due, for whatever reason.
    async fn pause(&mut self, is_stranded: bool) {
        let is_miss = is_stranded || self.listing.error.is_some();
        self.misses = if is_miss {
            self.misses.saturating_add(1)
        } else {
            0
        };
        let (now, schedule) = (Instant::now(), &self.discovery.schedule);
        let pause = self
            .listing
            .pause(self.misses, now, schedule, &mut self.dice);
        let earliest = now + self.listing.pause(1, now, schedule, &mut self.dice);

        // Callers who found no host before this answer came are no reason to doubt it.
        std::pin::pin!(self.exhausted.notified()).enable();
        let trouble = async {
            tokio::select! {
                biased;
                () = self.exhausted.notified() => {}
                () = until_all_listed_fail(&self.fleet, &mut self.events), if !is_stranded => {}
            }
            sleep_until(earliest).await;
        };
        let pushed = async {
            sleep(SETTLE).await;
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
            () = trouble => {}
            () = pushed => {}
        }
    }
}

/// Whether there are discovered hosts, and all are out of rotation. A fallback may then be
/// serving, so that no caller complains.
fn all_listed_fail(fleet: &impl Fleet) -> bool {
    let members = fleet.roster().members();
    let listed = members
        .iter()
        .filter(|m| matches!(m.origin(), Origin::Listed | Origin::Preferred));
    let mut are_sick = listed
        .map(|member| member.standing().has(Standing::SICK))
        .peekable();
    are_sick.peek().is_some() && are_sick.all(|is_sick| is_sick)
}

async fn until_all_listed_fail(fleet: &Weak<impl Fleet>, events: &mut Events) {
    while let Some(event) = events.next().await {
        if matches!(event.kind, EventKind::Down | EventKind::Ejected) {
            sleep(SETTLE).await;
            while events.try_next().is_some() {}
            if fleet
                .upgrade()
                .is_some_and(|fleet| all_listed_fail(&*fleet))
            {
                return;
            }
        }
    }
    pending().await
}
