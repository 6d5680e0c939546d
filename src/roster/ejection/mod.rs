//! Taking failing hosts out of rotation, and letting them back.
//!
//! A host is judged beside the others, so a fault that they all share ejects none. It comes
//! back through a trial, and only that trial's result counts: a late reply to an earlier
//! request changes nothing.

mod outliers;
mod rules;

use std::fmt;
use std::sync::atomic::Ordering::Relaxed;

pub use rules::Ejection;

use self::outliers::Tally;
use super::Roster;
use crate::clock::{Nanos, nanos};
use crate::contain::contain;
use crate::event::EventKind;
use crate::record::{Member, Outcome, Standing, Ticket, Verdict};
use crate::select::Candidate;

const JITTER: f64 = 0.25;
/// Failure rates are compared this many times in a decay window.
const REVIEWS_PER_WINDOW: u64 = 6;
/// A streak that the other hosts' failure rate would give more often than this is chance.
const CHANCE: f32 = 1e-6;
/// A streak this long is no chance where other hosts stand by to take over.
const HOPELESS_STREAK: u32 = 20;
const PEERS_SAMPLED: usize = 8;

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
        let outcome = &Outcome {
            queued: ticket.queued,
            is_long: ticket.is_long,
            ..*outcome
        };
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
        let is_chance = || self.others_failure_rate(member).powf(streak as f32) > CHANCE;
        let is_hopeless =
            streak >= HOPELESS_STREAK && (self.has_backup(member) || self.has_spare());
        if rules.max_share < 1.0 && !is_hopeless && is_chance() {
            return false;
        }
        self.eject(member, Reason::Streak(streak), now)
    }

    fn has_backup(&self, member: &Member) -> bool {
        self.recent_view()
            .tiers
            .last()
            .is_some_and(|tier| tier.rank > member.rank())
    }

    fn has_spare(&self) -> bool {
        let view = self.recent_view();
        view.everyone.len() > view.listed.iter().map(|tier| tier.seats.len()).sum()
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
        // The cap keeps capacity, of which a host that serves nothing has none to add.
        let is_over_cap_allowed = self.policy.ejection.max_share > 0.0
            && matches!(reason, Reason::Trial | Reason::Streak(HOPELESS_STREAK..))
            && self.has_backup(member);
        let mut guard = self.table.lock();
        let table = &mut *guard;
        // A spare host would join in this one's place.
        let listed = table.entries.len().min(table.listed + 1);
        let allowed = (listed as f64 * self.policy.ejection.max_share + 1e-9) as usize;
        let Some(entry) = table.entries.get_mut(&member.id) else {
            return false;
        };
        let is_capped = table.sick >= allowed && !is_over_cap_allowed;
        if is_capped || member.standing().has(Standing::EJECTED) {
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
}
