//! Taking failing hosts out of rotation, and letting them back.
//!
//! A host is judged beside the others, so a fault that they all share ejects none. It comes
//! back through a trial, and only that trial's result counts: a late reply to an earlier
//! request changes nothing.

use std::fmt;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::Roster;
use super::table::Table;
use crate::clock::{Nanos, nanos};
use crate::config::{ConfigError, timer, within};
use crate::contain::contain;
use crate::event::EventKind;
use crate::record::{Member, Outcome, Standing, Ticket, Verdict};
use crate::select::Candidate;

const JITTER: f64 = 0.25;
/// Failure rates are compared this many times in a decay window.
const REVIEWS_PER_WINDOW: u64 = 6;
/// A rate must lead the others' by this many standard errors.
const SIGNIFICANCE: f64 = 3.5;
/// A streak that the other hosts' failure rate would give more often than this is chance.
const CHANCE: f32 = 1e-4;
const PEERS_SAMPLED: usize = 8;

/// When failing hosts are taken out of rotation.
///
/// An ejection lasts `duration`, twice as long each time that it recurs, up to the builder's
/// `max_backoff`, less up to 25%. Then one request at a time is let through as a trial. A
/// [`Service`](crate::Service) first tests or dials the host in the background.
#[derive(Clone, Debug)]
#[must_use]
pub struct Ejection {
    consecutive_failures: u32,
    failure_rate_lead: f64,
    min_requests: u64,
    max_share: f64,
    duration: Duration,
}

impl Ejection {
    /// The defaults.
    pub fn new() -> Self {
        Self {
            consecutive_failures: 5,
            failure_rate_lead: 0.15,
            min_requests: 20,
            max_share: 0.5,
            duration: Duration::from_secs(1),
        }
    }

    /// Ejects no host. One that cannot be dialled or fails its checks is still passed over.
    pub fn never() -> Self {
        Self::new().max_share(0.0)
    }

    /// Ejects after this many failures in a row; the default is 5. It takes more while the
    /// other hosts fail so often that the streak could be chance, unless `max_share` is 1.
    pub fn consecutive_failures(mut self, count: u32) -> Self {
        self.consecutive_failures = count;
        self
    }

    /// Ejects a host whose failure rate is more than this above the other hosts', beyond
    /// chance. Rates are compared six times in a decay window. The default is 0.15.
    pub fn failure_rate_lead(mut self, lead: f64) -> Self {
        self.failure_rate_lead = lead;
        self
    }

    /// Judges a host's failure rate only over at least this many requests. The default is 20.
    pub fn min_requests(mut self, count: u64) -> Self {
        self.min_requests = count;
        self
    }

    /// Ejects no host if more than this share would then be out, for whatever reason.
    /// The default is 0.5, so a lone host is never ejected.
    pub fn max_share(mut self, share: f64) -> Self {
        self.max_share = share;
        self
    }

    /// Sets the length of a first ejection. The default is 1 s.
    pub fn duration(mut self, duration: Duration) -> Self {
        self.duration = duration;
        self
    }

    pub(super) fn validate(&self) -> Result<(), ConfigError> {
        within(
            "consecutive_failures",
            self.consecutive_failures,
            1..=u32::MAX,
        )?;
        within("failure_rate_lead", self.failure_rate_lead, 0.0..=1.0)?;
        within("min_requests", self.min_requests, 1..=u64::MAX)?;
        within("max_share", self.max_share, 0.0..=1.0)?;
        timer("an ejection's duration", self.duration)
    }
}

impl Default for Ejection {
    fn default() -> Self {
        Self::new()
    }
}

#[derive(Clone, Copy, Debug)]
pub(super) enum Reason {
    Streak(u32),
    Rate { own: f64, others: f64 },
    Trial,
}

impl fmt::Display for Reason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::Streak(count) => write!(f, "{count} failures in a row"),
            Self::Rate { own, others } => {
                let (own, others) = (own * 100.0, others * 100.0);
                write!(
                    f,
                    "{own:.0}% of requests failed, against {others:.0}% elsewhere"
                )
            }
            Self::Trial => f.write_str("its trial request failed"),
        }
    }
}

/// One host's ejections.
#[derive(Debug, Default)]
pub(super) struct Sentence {
    pub(super) until: Nanos,
    pub(super) total: u64,
    pub(super) reason: Option<Reason>,
    /// Ejections with no long spell of health between them.
    repeats: u32,
    restored_at: Nanos,
    /// The host's totals when its failure rate was last judged.
    judged: Tally,
}

#[derive(Clone, Copy, Debug, Default)]
struct Tally {
    requests: u64,
    failures: u64,
}

impl Tally {
    fn of(member: &Member) -> Self {
        let history = member.history();
        Self {
            requests: history.successes + history.failures,
            failures: history.failures,
        }
    }

    fn less(self, other: Self) -> Self {
        Self {
            requests: self.requests - other.requests,
            failures: self.failures - other.failures,
        }
    }

    fn rate(self) -> f64 {
        self.failures as f64 / self.requests.max(1) as f64
    }
}

/// What [`Roster::tick`] did.
pub(crate) struct Tick<T> {
    /// Hosts whose ejection has run out. Each waits for [`Roster::start_trial`].
    pub(crate) due: Vec<T>,
    pub(crate) ejected_any: bool,
}

impl<T: Clone> Roster<T> {
    /// Ends a use and learns from it. Tells whether the hosts on offer have changed.
    #[inline]
    pub(crate) fn finish(&self, member: &Member, ticket: &Ticket, outcome: &Outcome) -> bool {
        if member.standing().has(Standing::REMOVED) {
            member.cancel(ticket);
            return false;
        }
        let streak = member.finish(ticket, outcome);
        let changed = if ticket.is_trial {
            self.judge_trial(member, outcome);
            true
        } else {
            outcome.verdict == Verdict::Failure && self.judge_streak(member, streak, outcome.now)
        };
        member.cancel(ticket);
        contain(|| {
            self.selecter
                .observe(Candidate::new(member, outcome.now), outcome)
        });
        changed
    }

    #[cold]
    fn judge_streak(&self, member: &Member, streak: u32, now: Nanos) -> bool {
        let rules = &self.policy.ejection;
        let is_judged = member.standing().has(Standing::EJECTED | Standing::TRIAL);
        if streak < rules.consecutive_failures || is_judged {
            return false;
        }
        let others = self.others_failure_rate(member);
        if rules.max_share < 1.0 && others.powf(streak as f32) > CHANCE {
            return false;
        }
        self.eject(member, Reason::Streak(streak), now)
    }

    /// The mean recent failure rate of a few other hosts of the tier that is in use.
    fn others_failure_rate(&self, member: &Member) -> f32 {
        let view = self.recent_view();
        let peers = view
            .tiers
            .first()
            .map_or(&[][..], |tier| &tier.lineup.members);
        let (early, late) = peers.split_at(self.entropy.dice().below(peers.len()));
        let others = late.iter().chain(early).filter(|peer| peer.id != member.id);
        let rates = others
            .take(PEERS_SAMPLED)
            .map(|peer| peer.history().recent_failure_rate);
        let (sum, count) = rates.fold((0.0, 0.0), |(sum, count), rate| (sum + rate, count + 1.0));
        sum / f32::max(count, 1.0)
    }

    #[cold]
    fn judge_trial(&self, member: &Member, outcome: &Outcome) {
        if !member.standing().has(Standing::TRIAL) {
            return;
        }
        match outcome.verdict {
            Verdict::Void | Verdict::Abandoned => {}
            // With too many others out, the host stays on trial.
            Verdict::Failure => drop(self.eject(member, Reason::Trial, outcome.now)),
            Verdict::Success | Verdict::Rejected => self.restore(member, outcome.now),
        }
    }

    fn eject(&self, member: &Member, reason: Reason, now: Nanos) -> bool {
        let mut guard = self.table.lock();
        let table = &mut *guard;
        let allowed = (table.listed as f64 * self.policy.ejection.max_share + 1e-9) as usize;
        let Some(entry) = table.entries.get_mut(&member.id) else {
            return false;
        };
        if table.sick >= allowed || member.standing().has(Standing::EJECTED) {
            return false;
        }
        let sentence = &mut entry.sentence;
        let was_well = !member.standing().has(Standing::TRIAL);
        if was_well && now.saturating_sub(sentence.restored_at) > self.policy.max_backoff {
            sentence.repeats = 0;
        }
        let span = nanos(self.policy.ejection.duration).saturating_mul(1 << sentence.repeats);
        sentence.until = now
            + self
                .entropy
                .dice()
                .shorten(span.min(self.policy.max_backoff), JITTER);
        sentence.repeats = (sentence.repeats + 1).min(40);
        sentence.total += 1;
        sentence.reason = Some(reason);
        table.releases.insert((sentence.until, member.id));
        self.next_due.fetch_min(sentence.until, Relaxed);
        self.put_flag(table, member, Standing::EJECTED, true);
        member.standing().put(Standing::TRIAL, false);
        drop(guard);
        self.announce(member, EventKind::Ejected, Some(reason.to_string()));
        true
    }

    /// Lets one request at a time through to a host whose ejection has run out.
    pub(crate) fn start_trial(&self, member: &Member) {
        let mut table = self.table.lock();
        let Some(entry) = table.entries.get(&member.id) else {
            return;
        };
        let is_serving = table.releases.contains(&(entry.sentence.until, member.id));
        if member.standing().has(Standing::EJECTED) && !is_serving {
            member.standing().put(Standing::TRIAL, true);
            self.put_flag(&mut table, member, Standing::EJECTED, false);
        }
    }

    fn restore(&self, member: &Member, now: Nanos) {
        let mut guard = self.table.lock();
        let table = &mut *guard;
        let Some(entry) = table.entries.get_mut(&member.id) else {
            return;
        };
        entry.sentence.restored_at = now;
        entry.sentence.judged = Tally::of(member);
        table.releases.remove(&(entry.sentence.until, member.id));
        if self.put_flag(table, member, Standing::EJECTED | Standing::TRIAL, false) {
            drop(guard);
            self.begin_ramp(member, now);
            self.announce(member, EventKind::Restored, None);
        }
    }

    /// Ends every ejection, and forgets every failure and score.
    pub(crate) fn reset(&self) {
        let now = self.clock.now();
        for member in self.members() {
            member.forgive();
            self.restore(&member, now);
            contain(|| self.selecter.forget(member.id));
        }
        for entry in self.table.lock().entries.values_mut() {
            entry.sentence.repeats = 0;
        }
    }

    #[inline]
    pub(crate) fn next_due(&self) -> Nanos {
        self.next_due.load(Relaxed)
    }

    /// Ends the ejections that have run out, and reviews failure rates when it is time.
    pub(crate) fn tick(&self, now: Nanos) -> Tick<T> {
        let mut table = self.table.lock();
        let mut due = Vec::new();
        while let Some(&(_, id)) = table.releases.first().filter(|(until, _)| *until <= now) {
            table.releases.pop_first();
            due.extend(table.entries.get(&id).map(|entry| entry.seat.clone()));
        }
        let mut outliers = Vec::new();
        if now >= table.next_review {
            table.next_review = now + self.rules.window / REVIEWS_PER_WINDOW;
            outliers = self.outliers(&mut table);
        }
        let next_release = table
            .releases
            .first()
            .map_or(Nanos::MAX, |(until, _)| *until);
        self.next_due
            .store(next_release.min(table.next_review), Relaxed);
        drop(table);
        let mut ejected_any = false;
        for (member, own, others) in outliers {
            ejected_any |= self.eject(&member, Reason::Rate { own, others }, now);
        }
        Tick { due, ejected_any }
    }

    /// Hosts whose failure rate stands out, worst first, with their rate and the others'.
    fn outliers(&self, table: &mut Table<T>) -> Vec<(std::sync::Arc<Member>, f64, f64)> {
        let rules = &self.policy.ejection;
        let mut all = Tally::default();
        let mut suspects = Vec::new();
        for entry in table.entries.values_mut() {
            if entry.member.standing().has(Standing::OUT | Standing::TRIAL) {
                continue;
            }
            let totals = Tally::of(&entry.member);
            let recent = totals.less(entry.sentence.judged);
            all.requests += recent.requests;
            all.failures += recent.failures;
            // A quiet host keeps its tally until there is enough to judge.
            if recent.requests >= rules.min_requests {
                entry.sentence.judged = totals;
                suspects.extend((recent.failures > 0).then(|| (entry.member.clone(), recent)));
            }
        }
        suspects.retain(|&(_, own)| {
            let others = all.less(own);
            let scale = 1.0 / own.requests as f64 + 1.0 / others.requests as f64;
            let error = (all.rate() * (1.0 - all.rate()) * scale).sqrt();
            let lead = own.rate() - others.rate();
            lead > rules.failure_rate_lead && lead > SIGNIFICANCE * error
        });
        suspects.sort_by(|a, b| b.1.rate().total_cmp(&a.1.rate()));
        let rates = |(member, own): (_, Tally)| (member, own.rate(), all.less(own).rate());
        suspects.into_iter().map(rates).collect()
    }
}
