//! The deadlines that callers keep to themselves, as with `timeout(limit, get_conn())`.
//!
//! Such a deadline shows as the age at which callers give up: a waiter's future is dropped, or a
//! loan is cut off. Ages are kept for each place in the user's source that borrows. A site's
//! deadline is believed once several of its callers have queued, been served, and been cut off
//! at about the same age. Until then the queue wastes nothing, and is left alone.
//!
//! The belief may be wrong for any one caller, so no one is failed on it. A waiter who nears the
//! age is only set aside. If it outlasts the age it gets its place back, and if most do so the
//! belief is dropped.

use std::collections::VecDeque;
use std::panic::Location;

use super::use_times::UseTimes;
use super::{Borrower, LoanEnd};
use crate::choice::record::Ending;
use crate::support::clock::{MILLISECOND, Nanos};

/// The most sites that are followed. The one that was seen longest ago makes way.
const MOST_SITES: usize = 32;
/// How many of a site's latest ages of giving up are kept.
const AGES_KEPT: usize = 16;
/// A loan that is cut off outweighs this many that finish, so a deadline comes to be believed
/// where more than an eighth of those who queued are cut off.
const CUT_OFF_WEIGHT: i32 = 7;
const BELIEF_THRESHOLD: i32 = 3 * CUT_OFF_WEIGHT;
/// Where the evidence starts again after a belief has proved wrong.
const EVIDENCE_AFTER_DISPROOF: i32 = -3 * BELIEF_THRESHOLD;
/// A waiter who gives up as foreseen outweighs this many who outlast the age.
const CONFIRMATION_WEIGHT: u32 = 4;
const DISPROOF_THRESHOLD: u32 = 2 * CONFIRMATION_WEIGHT;

/// How far apart two ages may be and still be the same deadline, given timers' rounding.
fn tolerance(age: Nanos) -> Nanos {
    age / 64 + 2 * MILLISECOND
}

#[derive(Clone, Copy, Debug)]
struct GiveUp {
    age: Nanos,
    /// It was still waiting. Unlike a dropped loan, that cannot be a use that simply ended.
    is_certain: bool,
}

#[derive(Debug)]
struct Site {
    location: &'static Location<'static>,
    seen_at: Nanos,
    /// The most telling way in which its loans have ended.
    usual_ending: Ending,
    give_ups: VecDeque<GiveUp>,
    /// The ages between which its callers give up.
    earliest: Nanos,
    latest: Nanos,
    evidence: i32,
    doubt: u32,
    believed_until: Nanos,
}

impl Site {
    fn add(&mut self, give_up: GiveUp) {
        if self.give_ups.len() == AGES_KEPT {
            self.give_ups.pop_front();
        }
        self.give_ups.push_back(give_up);
        let mut ages: Vec<_> = self.give_ups.iter().map(|give_up| give_up.age).collect();
        ages.sort_unstable();
        // The youngest is left out: a client may hang up at any age.
        self.earliest = ages[usize::from(ages.len() > 1)];
        self.latest = ages[ages.len() - 1];
    }

    /// Believes in the deadline for long enough that another caller can come to it.
    fn believe(&mut self, now: Nanos) -> Nanos {
        self.believed_until = now + 2 * self.latest;
        self.believed_until
    }
}

#[derive(Debug)]
pub(super) struct LearnedDeadlines {
    sites: Vec<Site>,
    /// No site's deadline is believed after this.
    believed_until: Nanos,
}

impl Default for LearnedDeadlines {
    /// With room for every site, so that an ordinary loan's end never allocates.
    fn default() -> Self {
        Self {
            sites: Vec::with_capacity(MOST_SITES),
            believed_until: 0,
        }
    }
}

impl LearnedDeadlines {
    /// If `borrower` might give up before a loan could end, when it is known not to have.
    #[inline]
    pub(super) fn danger_ends_at(
        &self,
        borrower: &Borrower,
        use_times: &UseTimes,
        now: Nanos,
    ) -> Option<Nanos> {
        if now >= self.believed_until {
            return None;
        }
        let site = (self.sites.iter()).find(|site| site.location == borrower.site)?;
        let is_near = borrower.age(now) + use_times.surely_enough(site.earliest) > site.earliest;
        let end = borrower.arrived_at + site.latest + 2 * tolerance(site.latest);
        (now < site.believed_until && is_near && now < end).then_some(end)
    }

    pub(super) fn note_loan(&mut self, loan: &LoanEnd, now: Nanos) {
        let (borrower, age) = (&loan.borrower, loan.borrower.age(now));
        let site = self.site(borrower, now);
        site.usual_ending = site.usual_ending.max(loan.ending);
        // While waiters are set aside, a loan has time enough, and a drop has another cause.
        if borrower.age(loan.lent_at) == 0 || now < site.believed_until {
            return;
        }
        let is_alike = |give_up: &&GiveUp| give_up.age.abs_diff(age) <= tolerance(age);
        let alike = || site.give_ups.iter().filter(is_alike);
        let is_repeated = alike().next().is_some();
        let is_cut_off = loan.ending < site.usual_ending
            || loan.ending != Ending::Reported && alike().any(|give_up| give_up.is_certain);
        if !is_cut_off {
            site.evidence -= i32::from(site.evidence > 0);
            return;
        }
        let is_certain = false;
        site.add(GiveUp { age, is_certain });
        site.evidence += if is_repeated { CUT_OFF_WEIGHT } else { 0 };
        if site.evidence >= BELIEF_THRESHOLD {
            (site.evidence, site.doubt) = (BELIEF_THRESHOLD, 0);
            let until = site.believe(now);
            self.believed_until = self.believed_until.max(until);
        }
    }

    /// A waiter's future has been dropped.
    pub(super) fn note_cancelled(&mut self, borrower: &Borrower, was_set_aside: bool, now: Nanos) {
        let site = self.site(borrower, now);
        let (age, is_certain) = (borrower.age(now), true);
        site.add(GiveUp { age, is_certain });
        if was_set_aside {
            site.doubt = site.doubt.saturating_sub(CONFIRMATION_WEIGHT);
        }
    }

    pub(super) fn note_set_aside(&mut self, borrower: &Borrower, now: Nanos) {
        let until = self.site(borrower, now).believe(now);
        self.believed_until = self.believed_until.max(until);
    }

    /// A waiter who was set aside has not given up.
    pub(super) fn note_outlasted(&mut self, borrower: &Borrower, now: Nanos) {
        let site = self.site(borrower, now);
        site.doubt += 1;
        if site.doubt == DISPROOF_THRESHOLD {
            (site.believed_until, site.evidence) = (0, EVIDENCE_AFTER_DISPROOF);
            site.give_ups.clear();
        }
    }

    fn site(&mut self, borrower: &Borrower, now: Nanos) -> &mut Site {
        let known = (self.sites.iter()).position(|site| site.location == borrower.site);
        let index = known.unwrap_or_else(|| {
            if self.sites.len() == MOST_SITES {
                let stalest = (0..MOST_SITES).min_by_key(|&index| self.sites[index].seen_at);
                self.sites.swap_remove(stalest.unwrap_or(0));
            }
            self.sites.push(Site {
                location: borrower.site,
                seen_at: now,
                usual_ending: Ending::Dirty,
                give_ups: VecDeque::new(),
                earliest: 0,
                latest: 0,
                evidence: 0,
                doubt: 0,
                believed_until: 0,
            });
            self.sites.len() - 1
        });
        self.sites[index].seen_at = now;
        &mut self.sites[index]
    }
}
