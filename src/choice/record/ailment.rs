//! When a host is said to ail, and when to have recovered. Each takes time, so it does not flap.

use std::fmt;

use crate::support::clock::{Nanos, SECOND};
use crate::values::event::EventKind;

/// A host ails once it has been suspect at so many reviews in a row,
const REVIEWS_TO_AIL: u8 = 3;
/// and other hosts have had so many good uses meanwhile.
const WITNESSES: u64 = 3;
/// It has recovered once its evidence is undone, and it has not been suspect for this long.
const CALM: Nanos = 5 * SECOND;
/// In place of [`CALM`], for a host that ailed again within this time of recovering.
const LONG_CALM: Nanos = 60 * SECOND;
/// After this long it has recovered in any case, as it may get too few uses to undo the evidence.
const LONGEST_CALM: Nanos = 120 * SECOND;

/// What is wrong with a host that is still in rotation.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Ailment {
    Failing,
    Stalled,
    /// With its last slow reply's time, as a multiple of its usual.
    Slow(f32),
}

impl fmt::Display for Ailment {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Failing => f.write_str("failing: its requests fail, unlike those to other hosts"),
            Self::Stalled => {
                f.write_str("stalled: its requests get no reply, unlike those to other hosts")
            }
            Self::Slow(factor) => write!(
                f,
                "slow: its replies take {factor:.0} times as long as usual"
            ),
        }
    }
}

/// Where one host stands between reviews.
#[derive(Debug, Default)]
pub(crate) struct Watch {
    pub(crate) ailment: Option<Ailment>,
    /// The reviews in a row at which it was suspect, and the witnesses in those.
    suspect_reviews: u8,
    witnesses: u64,
    calm_since: Nanos,
    recovered_at: Option<Nanos>,
    has_relapsed: bool,
}

impl Watch {
    /// Takes in a review that found `suspicion` of a host in rotation. Returns any news.
    pub(crate) fn step(
        &mut self,
        suspicion: Option<Ailment>,
        is_spotless: bool,
        witnesses: u64,
        now: Nanos,
    ) -> Option<EventKind> {
        let Some(ailment) = suspicion else {
            self.clear_suspicion();
            let calm = now.saturating_sub(self.calm_since);
            let needed = if self.has_relapsed { LONG_CALM } else { CALM };
            if self.ailment.is_none() || calm < needed || !is_spotless && calm < LONGEST_CALM {
                return None;
            }
            self.ailment = None;
            self.recovered_at = Some(now);
            return Some(EventKind::Recovered);
        };
        self.calm_since = now;
        // Those at the first review may be from before a fault that has since struck every host.
        if self.suspect_reviews > 0 {
            self.witnesses = self.witnesses.saturating_add(witnesses);
        }
        self.suspect_reviews = self.suspect_reviews.saturating_add(1);
        let is_new = self.ailment.is_none();
        if is_new && (self.suspect_reviews < REVIEWS_TO_AIL || self.witnesses < WITNESSES) {
            return None;
        }
        self.ailment = Some(ailment);
        if is_new {
            self.has_relapsed = self.recovered_at.is_some_and(|at| now < at + LONG_CALM);
        }
        is_new.then_some(EventKind::Ailing)
    }

    /// Takes in a review of a host that is out of rotation, which was announced in its own right.
    pub(crate) fn skip(&mut self, now: Nanos) {
        self.clear_suspicion();
        self.calm_since = now;
    }

    fn clear_suspicion(&mut self) {
        self.suspect_reviews = 0;
        self.witnesses = 0;
    }
}
