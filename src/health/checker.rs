//! The task that checks a roster's hosts, each on its own schedule.
//!
//! A round takes one of a few slots, so that a large fleet is not dialled all at once. Unless the
//! user has set the number, a round that is merely waiting gives its slot up, and so silent hosts
//! delay nobody. A host has one round at a time, and the rounds of a large fleet are spread over
//! the interval, which keeps down the sockets that a silent zone holds.

use std::collections::{BTreeSet, HashMap, VecDeque};
use std::sync::{Arc, Weak};
use std::time::Duration;

use tokio::task::{AbortHandle, JoinSet};
use tokio::time::{Instant, sleep_until};

use super::history::History;
use super::round::Probe;
use crate::choice::record::{Exclusions, HostId, HostRecord};
use crate::choice::roster::Fleet;
use crate::status::describe;
use crate::support::clock::YEAR;
use crate::support::clock::nanos;
use crate::support::contain::contain;
use crate::support::open_files::is_shortage;
use crate::support::random::Rng;
use crate::support::sync::Mutex;
use crate::values::address::Address;
use crate::values::event::{Event, EventKind, Events};
use crate::values::health_status::{CheckError, CheckResult, HealthStatus};
use crate::values::host::Origin;

const JITTER: f64 = 0.1;
/// The least time between readings of the roster, so that a run of changes costs few.
const RESCAN_PAUSE: Duration = Duration::from_millis(20);

/// The results of checks, which the checker writes and `status()` reads.
#[derive(Default)]
pub(crate) struct Histories(Mutex<HashMap<Address, History>>);

impl Histories {
    pub(crate) fn status(&self, address: &Address) -> Option<HealthStatus> {
        self.0.lock().get(address).map(History::status)
    }
}

struct Watched {
    record: Arc<HostRecord>,
    round: Option<AbortHandle>,
}

pub(crate) struct Checker<F, R> {
    fleet: Weak<F>,
    events: Events,
    probe: Probe,
    histories: Arc<Histories>,
    /// Told of each failed round, except on a host that was already down.
    report: R,
    rng: Rng,
    hosts: HashMap<HostId, Watched>,
    due: BTreeSet<(Instant, HostId)>,
    rounds: JoinSet<(HostId, CheckResult)>,
    /// The rounds that hold a slot, each with the time when it gives it up, the earliest first.
    slots: VecDeque<(Instant, HostId)>,
}

impl<F: Fleet, R: Fn(&Address, CheckError)> Checker<F, R> {
    pub(crate) fn new(fleet: &Arc<F>, probe: Probe, histories: Arc<Histories>, report: R) -> Self {
        Self {
            fleet: Arc::downgrade(fleet),
            events: fleet.roster().subscribe(),
            probe,
            histories,
            report,
            rng: fleet.roster().rng_source.rng(),
            hosts: HashMap::new(),
            due: BTreeSet::new(),
            rounds: JoinSet::new(),
            slots: VecDeque::new(),
        }
    }

    /// Runs until the fleet closes or is dropped.
    pub(crate) async fn run(mut self) {
        let (mut is_stale, mut rescan_from, mut missed) = (true, Instant::now(), 0);
        while let Some(fleet) = self.fleet.upgrade() {
            let now = Instant::now();
            if is_stale && now >= rescan_from {
                self.rescan(&fleet, now);
                is_stale = false;
                rescan_from = now + RESCAN_PAUSE;
            }
            self.begin_rounds(&fleet, now);
            drop(fleet);

            let next_round = self.due.first().and_then(|&(at, _)| {
                if self.has_slot() {
                    Some(at)
                } else {
                    Some(self.slots.front()?.0)
                }
            });
            let wake_at = next_round
                .into_iter()
                .chain(is_stale.then_some(rescan_from))
                .min();
            tokio::select! {
                biased;
                event = self.events.next() => {
                    let Some(Event { kind, .. }) = event else { return };
                    is_stale |= matches!(kind, EventKind::Added | EventKind::Removed);
                    is_stale |= std::mem::replace(&mut missed, self.events.missed()) != missed;
                }
                Some(ended) = self.rounds.join_next() => {
                    // An error is a round that was cancelled with its host.
                    if let (Ok((id, result)), Some(fleet)) = (ended, self.fleet.upgrade()) {
                        self.judge(&fleet, id, result);
                    }
                }
                () = sleep_until(wake_at.unwrap_or(now + YEAR)) => {}
            }
        }
    }

    fn has_slot(&self) -> bool {
        let rules = &self.probe.rules;
        match rules.slot_time {
            None => self.rounds.len() < rules.concurrency,
            Some(_) => self.slots.len() < rules.concurrency,
        }
    }

    fn rescan(&mut self, fleet: &F, now: Instant) {
        let records = fleet.roster().records();
        self.hosts.retain(|_, Watched { record, round }| {
            let is_gone = record.exclusions().has(Exclusions::REMOVED);
            if is_gone {
                round.iter().for_each(AbortHandle::abort);
                self.histories.0.lock().remove(&record.address);
            }
            !is_gone
        });
        self.due.retain(|(_, id)| self.hosts.contains_key(id));
        for record in records {
            self.hosts.entry(record.id).or_insert_with(|| {
                self.due.insert((now, record.id));
                Watched {
                    record,
                    round: None,
                }
            });
        }
    }

    fn begin_rounds(&mut self, fleet: &F, now: Instant) {
        self.slots.retain(|&(until, _)| now < until);
        while self.has_slot()
            && let Some(&(_, id)) = self.due.first().filter(|(at, _)| *at <= now)
        {
            self.due.pop_first();
            let Some(Watched { record, round }) = self.hosts.get_mut(&id) else {
                continue;
            };
            let exclusions = record.exclusions();
            if record.origin() == Origin::Fallback {
                // It may have been listed, and checked, until now.
                self.histories.0.lock().remove(&record.address);
                fleet.roster().set_down(record, false, None);
                self.schedule(id, JITTER);
            } else if exclusions.has(Exclusions::UNLISTED) && !exclusions.has(Exclusions::DOWN) {
                self.schedule(id, JITTER);
            } else {
                let (probe, address) = (self.probe.clone(), record.address.clone());
                if let Some(slot_time) = probe.rules.slot_time {
                    self.slots.push_back((now + slot_time, id));
                }
                *round = Some(
                    self.rounds
                        .spawn(async move { (id, probe.round(&address).await) }),
                );
            }
        }
    }

    fn schedule(&mut self, id: HostId, jitter: f64) {
        let pause = self.rng.shorten(nanos(self.probe.rules.interval), jitter);
        self.due
            .insert((Instant::now() + Duration::from_nanos(pause), id));
    }

    fn judge(&mut self, fleet: &F, id: HostId, result: CheckResult) {
        self.slots.retain(|&(_, holder)| holder != id);
        let is_large_fleet = self.hosts.len() > self.probe.rules.concurrency;
        let Some(Watched { record, round }) = self.hosts.get_mut(&id) else {
            return;
        };
        *round = None;
        let error = result.error.clone();
        // Our own lack of descriptors says nothing of the host.
        if error
            .as_ref()
            .is_some_and(|error| contain(|| is_shortage(error)) == Some(true))
        {
            return self.schedule(id, JITTER);
        }
        let mut histories = self.histories.0.lock();
        let is_first = !histories.contains_key(&record.address);
        let history = histories.entry(record.address.clone()).or_default();
        history.add(result, &self.probe.rules);
        let (is_up, latency) = (history.is_up, history.latency());
        drop(histories);

        if let Some(latency) = latency {
            record.suggest_latency(nanos(latency));
        }
        let (roster, was_down) = (fleet.roster(), record.exclusions().has(Exclusions::DOWN));
        let has_moved = match &error {
            _ if is_up => roster.set_down(record, false, None),
            Some(error) => {
                let cause = contain(|| describe(error)).unwrap_or_default();
                let reason = format!("failed its health check: {cause}");
                roster.set_down(record, true, Some(reason))
            }
            None => false,
        };
        if has_moved && is_up {
            fleet.revived(record);
        }
        roster.mark_checked(record);
        if let Some(error) = error.filter(|_| !was_down) {
            (self.report)(&record.address, error);
        }
        // Hosts that were added together would otherwise stay in step.
        self.schedule(
            id,
            if is_first && is_large_fleet {
                1.0
            } else {
                JITTER
            },
        );
    }
}
