//! Taking failing hosts out of rotation, and letting them back.
//!
//! [`blame`] decides whether a run of failures sets a host apart, and [`outliers`] whether its
//! failure rate does. A [`shortage`] spares hosts that the rest cannot do without. A host comes back
//! through a trial, and only that trial's result counts: a late reply to an earlier request changes
//! nothing.

mod blame;
mod outliers;
mod rules;
mod shared_blame;
mod shortage;
#[cfg(test)]
mod tests;

use std::fmt;
use std::sync::atomic::Ordering::Relaxed;

pub use rules::Ejection;
pub(super) use shared_blame::SharedBlame;

use self::blame::{LONG_RUN, Peers, Use};
use self::outliers::Tally;
use super::table::Table;
use super::{Picked, Roster};
use crate::choice::record::{Exclusions, HostId, HostRecord, Outcome, Sign, Ticket, Verdict};
use crate::choice::select::Candidate;
use crate::support::clock::{Nanos, nanos};
use crate::support::contain::contain;
use crate::values::event::EventKind;
use crate::values::options::GetOptions;
use crate::values::score::Score;

/// Each ejection is shortened by up to this share, so that clients do not come back in step.
const JITTER: f64 = 0.25;
/// Failure rates are compared this many times in a decay window.
const REVIEWS_PER_WINDOW: u64 = 6;
/// How many other hosts a run is compared with.
const PEERS_SAMPLED: usize = 8;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Reason {
    Errors(u32),
    Silence(u32),
    Rate { own: f64, others: f64 },
    Trial,
}

impl fmt::Display for Reason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::Errors(count) => write!(f, "{count} failures in a row"),
            Self::Silence(count) => write!(f, "{count} requests in a row had no reply"),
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
pub(super) struct Ejections {
    pub(super) until: Nanos,
    pub(super) total: u64,
    pub(super) reason: Option<Reason>,
    /// Ejections with no long spell of health between them.
    repeats: u32,
    restored_at: Nanos,
    /// The host's totals when its failure rate was last judged.
    judged: Tally,
}

impl Ejections {
    fn lengthen(&mut self) {
        self.repeats = (self.repeats + 1).min(40);
    }
}

impl<T: Clone> Roster<T> {
    /// Ends a use and learns from it.
    #[inline]
    pub(crate) fn finish(&self, record: &HostRecord, ticket: &Ticket, outcome: &Outcome) {
        if record.exclusions().has(Exclusions::REMOVED) {
            return record.cancel(ticket);
        }
        let mut outcome = Outcome {
            queued: ticket.queued,
            is_long: ticket.is_long,
            ..*outcome
        };
        // A `Chooser` cannot know why its pick was dropped.
        let sign = ticket.circumstances.sign.or(outcome.sign());
        let sign = sign.unwrap_or(Sign::Nothing);
        let is_routine = sign == Sign::Answer && !ticket.is_trial && self.blame.is_at_rest();
        if !is_routine {
            self.judge(record, ticket, sign, &mut outcome);
        }
        let outcome = &outcome;
        record.finish(ticket, outcome);
        self.cancel(record, ticket);
        contain(|| {
            self.selecter
                .observe(Candidate::new(record, outcome.now), outcome)
        });
    }

    /// Ends a use, and learns nothing from it.
    pub(crate) fn cancel(&self, record: &HostRecord, ticket: &Ticket) {
        record.cancel(ticket);
        // The host can take another trial.
        if ticket.is_trial {
            self.notify_change();
        }
    }

    /// Stops a use's latency clock. An answer is all that a trial asks for, however long the rest
    /// of its use may take.
    pub(crate) fn answer(&self, record: &HostRecord, ticket: &mut Ticket, now: Nanos) {
        record.answer(ticket, now);
        if std::mem::take(&mut ticket.is_trial) {
            if record.exclusions().has(Exclusions::TRIAL) {
                self.restore(record, now);
            }
            record.exclusions().put(Exclusions::TRIAL_TAKEN, false);
            self.notify_change();
        }
    }

    /// Acts on what a use shows. One with no reply becomes a failure if it ejects its host.
    #[cold]
    fn judge(&self, record: &HostRecord, ticket: &Ticket, sign: Sign, outcome: &mut Outcome) {
        let (rules, now) = (&self.policy.ejection, outcome.now);
        let history = record.history();
        let requests = history.requests;
        let is_slow = !ticket.is_long && history.conduct.could_be_timeout(outcome.latency);
        drop(history);
        let used = Use {
            host: record.id,
            rank: record.rank(),
            requests,
            is_slow,
            sign,
            outcome,
            circumstances: &ticket.circumstances,
        };
        let (sign, run, compared) = self.blame.with(|blame| {
            let (sign, run) = blame.note(&used);
            (sign, run, blame.compare(&used, sign))
        });
        let exclusions = record.exclusions();
        let has_run = run >= rules.consecutive_failures
            && rules.max_share > 0.0
            && !exclusions.has(Exclusions::EJECTED | Exclusions::TRIAL);
        let reason = if ticket.is_trial && exclusions.has(Exclusions::TRIAL) {
            self.judge_trial(record, sign, &used)
        } else if has_run {
            let peers = self.peers(record);
            (self.blame).with(|blame| blame.judge((&used, sign), &peers, rules))
        } else {
            None
        };
        let is_ejected = reason.is_some_and(|reason| self.eject(record.id, reason, now));
        if is_ejected && outcome.verdict == Verdict::Abandoned {
            outcome.verdict = Verdict::Failure;
            outcome.score = Some(Score::DOWN);
        }
        if let Some((host, reason)) = compared {
            self.eject(host, reason, now);
        }
        if has_run && !is_ejected {
            self.note_shortage(record, run, now);
        }
    }

    /// With too many others out, a host that fails its trial stays on trial.
    fn judge_trial(&self, record: &HostRecord, sign: Sign, used: &Use<'_>) -> Option<Reason> {
        let outcome = used.outcome;
        match sign {
            Sign::Error | Sign::Doubt => Some(Reason::Trial),
            Sign::Timeout | Sign::Dropped => {
                let is_apart = self.blame.with(|blame| blame.is_witness_quicker(outcome));
                (is_apart || outcome.verdict == Verdict::Failure).then_some(Reason::Trial)
            }
            Sign::Answer if !used.circumstances.is_cut_short => {
                self.restore(record, outcome.now);
                None
            }
            Sign::Answer | Sign::Nothing => None,
        }
    }

    /// Whether the next request may be wanted as a comparison.
    pub(crate) fn awaits_comparison(&self) -> bool {
        self.blame.awaits_request()
    }

    /// The host for this request, if it is to be the comparison.
    #[cold]
    pub(super) fn comparison(&self, options: &GetOptions, now: Nanos) -> Option<Picked<T>> {
        let comparison = self.blame.with(|b| b.send_comparison(options.key))?;
        let view = self.recent_view();
        let is_allowed = |rank| comparison.beyond_rank.is_none_or(|beyond| rank > beyond);
        let tiers = view.tiers.iter().filter(|tier| is_allowed(tier.rank));
        let mut others = tiers.map(|tier| tier.filter(|host, _| host.id != comparison.suspect));
        let tier = others.find(|tier| !tier.handles.is_empty())?;
        Some(self.select(&tier, None, now, self.rng_source.rng()))
    }

    fn has_backup(&self, record: &HostRecord) -> bool {
        self.recent_view()
            .tiers
            .last()
            .is_some_and(|tier| tier.rank > record.rank())
    }

    fn peers(&self, record: &HostRecord) -> Peers {
        let view = self.recent_view();
        let tier = (view.tiers.first()).map_or(&[][..], |tier| &tier.list.records);
        let (early, late) = tier.split_at(self.rng_source.rng().below(tier.len()));
        let others = late.iter().chain(early).filter(|peer| peer.id != record.id);
        let sample = others.map(|peer| (peer.id, peer.history().requests));
        Peers {
            sample: sample.take(PEERS_SAMPLED).collect(),
            has_backup: self.has_backup(record),
            has_spare: view.has_spare,
        }
    }

    fn eject(&self, host: HostId, reason: Reason, now: Nanos) -> bool {
        let entry = self.table().entries.get(&host).map(|e| e.record.clone());
        let Some(record) = &entry else {
            return false;
        };
        let has_backup = self.has_backup(record);
        // The cap keeps capacity, of which a host that serves nothing has none to add.
        let is_over_cap_allowed = self.policy.ejection.max_share > 0.0
            && matches!(
                reason,
                Reason::Trial | Reason::Errors(LONG_RUN..) | Reason::Silence(LONG_RUN..)
            )
            && has_backup;
        let is_timing_out = self.is_timing_out(host);
        let mut guard = self.table();
        let table = &mut *guard;
        if self.is_capped(table) && !is_over_cap_allowed
            || !has_backup && shortage::spares(table, reason, is_timing_out, now)
            || record.exclusions().has(Exclusions::EJECTED)
        {
            return false;
        }
        let Some(entry) = table.entries.get_mut(&record.id) else {
            return false;
        };
        let ejections = &mut entry.ejections;
        let was_well = !record.exclusions().has(Exclusions::TRIAL);
        if was_well && now.saturating_sub(ejections.restored_at) > self.policy.max_backoff {
            ejections.repeats = 0;
        }
        ejections.total += 1;
        ejections.reason = Some(reason);
        self.schedule(table, record.id, now);
        table
            .entries
            .entry(record.id)
            .and_modify(|entry| entry.ejections.lengthen());
        table.set_flag(record, Exclusions::EJECTED, true);
        record.exclusions().put(Exclusions::TRIAL, false);
        drop(guard);
        let reason = record.with_recent_error(reason, now);
        self.announce(record, EventKind::Ejected, Some(reason));
        true
    }

    /// Whether as many hosts are out as `max_share` allows.
    fn is_capped(&self, table: &Table<T>) -> bool {
        // A spare host would join in the next one's place.
        let listed = table.counts.listed + usize::from(table.counts.spare > 0);
        table.counts.sick >= (listed as f64 * self.policy.ejection.max_share + 1e-9) as usize
    }

    /// Has [`tick`](Self::tick) attend to a host after the span that its repeats have earned.
    fn schedule(&self, table: &mut Table<T>, host: HostId, now: Nanos) {
        let Some(entry) = table.entries.get(&host) else {
            return;
        };
        let repeats = entry.ejections.repeats;
        let span = nanos(self.policy.ejection.duration).saturating_mul(1 << repeats);
        let span = (self.rng_source.rng()).shorten(span.min(self.policy.max_backoff), JITTER);
        self.release_at(table, host, now + span.max(1));
    }

    fn release_at(&self, table: &mut Table<T>, host: HostId, until: Nanos) {
        if let Some(entry) = table.entries.get_mut(&host) {
            table.releases.remove(&(entry.ejections.until, host));
            entry.ejections.until = until;
            table.releases.insert((until, host));
            self.next_due.fetch_min(until, Relaxed);
        }
    }

    /// Lets one request at a time through to a host whose ejection has run out.
    pub(crate) fn start_trial(&self, record: &HostRecord) {
        let mut table = self.table();
        let Some(entry) = table.entries.get(&record.id) else {
            return;
        };
        let is_still_out = table.releases.contains(&(entry.ejections.until, record.id));
        if record.exclusions().has(Exclusions::EJECTED) && !is_still_out {
            record.exclusions().put(Exclusions::TRIAL, true);
            table.set_flag(record, Exclusions::EJECTED, false);
            self.schedule(&mut table, record.id, self.clock.now());
        }
    }

    fn restore(&self, record: &HostRecord, now: Nanos) {
        let mut guard = self.table();
        let table = &mut *guard;
        let Some(entry) = table.entries.get_mut(&record.id) else {
            return;
        };
        entry.ejections.restored_at = now;
        entry.ejections.judged = self.tally(record);
        self.blame.with(|blame| blame.forgive(record.id));
        table.releases.remove(&(entry.ejections.until, record.id));
        if table.set_flag(record, Exclusions::EJECTED | Exclusions::TRIAL, false) {
            drop(guard);
            self.begin_ramp(record, now);
            self.announce(record, EventKind::Restored, None);
        }
    }

    /// Ends every ejection, and forgets every failure and score.
    pub(crate) fn reset(&self) {
        let now = self.clock.now();
        for record in self.records() {
            record.forgive();
            self.restore(&record, now);
            contain(|| self.selecter.forget(record.id));
        }
        let mut table = self.table();
        table.shortage_until = 0;
        for entry in table.entries.values_mut() {
            entry.ejections.repeats = 0;
        }
    }

    /// Forgets a host that has been removed.
    pub(super) fn forget(&self, host: HostId) {
        self.blame.with(|blame| blame.forget(host));
        contain(|| self.selecter.forget(host));
    }

    pub(crate) fn next_due(&self) -> Nanos {
        self.next_due.load(Relaxed)
    }

    /// Makes the reviews that are due, and returns the hosts whose ejection has run out. Each of
    /// them waits for [`start_trial`](Self::start_trial).
    pub(crate) fn tick(&self, now: Nanos) -> Vec<T> {
        let next_conduct_review = self.review_conduct(now);
        let mut table = self.table();
        let mut due = Vec::new();
        while let Some(&(_, id)) = table.releases.first().filter(|(until, _)| *until <= now) {
            table.releases.pop_first();
            let Some(entry) = table.entries.get_mut(&id) else {
                continue;
            };
            if !entry.record.exclusions().has(Exclusions::TRIAL) {
                due.push(entry.handle.clone());
                continue;
            }
            // A trial that is held for long, as by a listener, makes way for another.
            if entry
                .record
                .exclusions()
                .put(Exclusions::TRIAL_TAKEN, false)
            {
                entry.ejections.lengthen();
                table.has_changed = true;
            }
            self.schedule(&mut table, id, now);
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
        let next_review = table.next_review.min(next_conduct_review);
        self.next_due.store(next_release.min(next_review), Relaxed);
        drop(table);
        for (record, own, others) in outliers {
            self.eject(record.id, Reason::Rate { own, others }, now);
        }
        due
    }
}
