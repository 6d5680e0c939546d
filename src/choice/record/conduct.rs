//! The evidence that a host has gone wrong, whichever selecter is in use.
//!
//! A selecter may leave a host after two or three bad uses, so each must count for what it is
//! worth. This is a cumulative sum (Page, "Continuous inspection schemes"): a bad use adds how
//! surprising it is in this service, and a good one takes a little away.

use super::circumstances::Sign;
use super::host_record::Ticket;
use super::outcome::{Outcome, Verdict};
use crate::support::clock::{MILLISECOND, Nanos};

/// A reply is slow at this many times the host's usual latency,
const SLOW_FACTOR: f64 = 3.0;
/// plus this, since less is noise between fast hosts.
const SLOW_LEAD: Nanos = 2 * MILLISECOND;
/// So many times slower again is counted apart, so that a service's long requests do not hide a
/// slowdown.
const VERY_SLOW_FACTOR: Nanos = 8;
/// An error that is slow and takes this long is taken for the driver's own timeout.
const SHORTEST_STALL: Nanos = 250 * MILLISECOND;
/// A host has a usual latency once so many of its uses have been timed.
const FEWEST_TIMED: f64 = 10.0;
/// What a good use takes away. At about one bad use in ten, the evidence neither grows nor fades.
const GOOD_USE: f32 = 1.0;
/// How far the evidence may pass what is enough, so that the third good use ends a suspicion.
const MARGIN: f32 = 2.5;
/// The evidence against a host is dropped after so many periods with no use, as nothing else could
/// clear it.
const MOST_UNUSED_PERIODS: u16 = 300;

/// The ways in which a use goes badly.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Lapse {
    #[default]
    Failed,
    Stalled,
    Slow,
    VerySlow,
}

/// A figure for each [`Lapse`].
pub(crate) type PerLapse<T> = [T; 4];

/// How evidence is weighed in a service at present. Both are natural logarithms of odds.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Scale {
    pub(crate) weights: PerLapse<f32>,
    pub(crate) enough: f32,
}

/// A host's uses since the last review.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Period {
    pub(crate) good: u64,
    pub(crate) lapses: PerLapse<u32>,
    /// The longest that a use took.
    pub(crate) longest: Nanos,
    /// Whether there was enough evidence at any time.
    pub(crate) was_suspect: bool,
    timed: u64,
    /// Each time counts only up to the slow limit, so that long requests hardly move the mean.
    total_time: Nanos,
}

impl Period {
    pub(crate) fn bad(&self) -> u64 {
        self.lapses.into_iter().map(u64::from).sum()
    }

    pub(crate) fn went_well(&self) -> bool {
        self.good > self.bad()
    }

    pub(crate) fn mean_time(&self) -> Option<Nanos> {
        self.total_time.checked_div(self.timed)
    }
}

#[derive(Debug, Default)]
pub(crate) struct Conduct {
    period: Period,
    unused_periods: u16,
    scale: Scale,
    evidence: f32,
    /// The mean latency while the host was well, and how many uses that rests on.
    usual: f64,
    usual_weight: f64,
    /// `None` until the usual latency is known.
    slow_limit: Option<Nanos>,
    /// When the newest use that went well began.
    good_began_at: Nanos,
    /// The last bad use that counted as evidence, with its time and its key.
    lapse: Lapse,
    lapse_time: Nanos,
    lapse_key: Option<u64>,
    /// Whether no use has gone well since.
    is_in_run: bool,
    has_ever_gone_well: bool,
    /// The lapses that counted before that.
    first_lapses: PerLapse<u16>,
}

impl Conduct {
    #[inline]
    pub(super) fn add(&mut self, ticket: &Ticket, outcome: &Outcome) {
        let time = outcome.latency;
        let limit = self.slow_limit.unwrap_or(Nanos::MAX);
        let is_slow = time > limit && !outcome.is_long;
        let sign = ticket.circumstances.sign.or(outcome.sign());
        if sign == Some(Sign::Answer) && outcome.verdict != Verdict::Rejected && !outcome.is_long {
            self.period.timed += 1;
            self.period.total_time = self.period.total_time.saturating_add(time.min(limit));
            self.period.longest = self.period.longest.max(time);
        }
        let lapse = match sign {
            Some(Sign::Answer) if !is_slow => {
                self.period.good += 1;
                self.is_in_run = false;
                self.has_ever_gone_well = true;
                self.good_began_at = self.good_began_at.max(ticket.began_at);
                self.evidence = (self.evidence - GOOD_USE).max(0.0);
                return;
            }
            Some(Sign::Answer) if time / VERY_SLOW_FACTOR > limit => Lapse::VerySlow,
            Some(Sign::Answer) => Lapse::Slow,
            Some(Sign::Error) if !is_slow || time < SHORTEST_STALL => Lapse::Failed,
            // Among quick failures, it is a long request that failed too.
            Some(Sign::Error) if self.is_in_run && self.lapse == Lapse::Failed => Lapse::Failed,
            Some(Sign::Error | Sign::Timeout) => Lapse::Stalled,
            Some(Sign::Dropped) | None if is_slow => Lapse::Stalled,
            Some(Sign::Dropped | Sign::Doubt | Sign::Nothing) | None => return,
        };
        self.add_lapse(lapse, ticket, time);
    }

    #[cold]
    fn add_lapse(&mut self, lapse: Lapse, ticket: &Ticket, time: Nanos) {
        let count = &mut self.period.lapses[lapse as usize];
        *count = count.saturating_add(1);
        // A long request that others have overtaken, or one key's trouble, is not the host's.
        let key = ticket.circumstances.key;
        let is_overtaken = lapse != Lapse::Failed && ticket.began_at < self.good_began_at;
        if is_overtaken || key.is_some() && key == self.lapse_key {
            return;
        }
        let mut weight = self.scale.weights[lapse as usize];
        // The weights are for a host that fails half its uses, and a run fits one that fails all.
        if self.is_in_run && lapse == Lapse::Failed && self.lapse == lapse && weight > 0.0 {
            weight += std::f32::consts::LN_2;
        }
        self.lapse = lapse;
        self.lapse_time = time;
        self.lapse_key = key;
        self.is_in_run = true;
        if !self.has_ever_gone_well {
            let count = &mut self.first_lapses[lapse as usize];
            *count = count.saturating_add(1);
        }
        self.evidence = (self.evidence + weight).min(self.scale.enough + MARGIN);
        self.period.was_suspect |= self.is_suspect();
    }

    fn is_suspect(&self) -> bool {
        self.evidence > 0.0 && self.evidence >= self.scale.enough
    }

    pub(crate) fn is_spotless(&self) -> bool {
        self.evidence == 0.0
    }

    pub(crate) fn has_ever_gone_well(&self) -> bool {
        self.has_ever_gone_well
    }

    pub(crate) fn period(&self) -> &Period {
        &self.period
    }

    pub(crate) fn slow_limit(&self) -> Option<Nanos> {
        self.slow_limit
    }

    /// Whether a failure that took this long could be a timeout, and not an answer.
    pub(crate) fn could_be_timeout(&self, time: Nanos) -> bool {
        time >= SHORTEST_STALL || self.slow_limit.is_some_and(|limit| time > limit)
    }

    pub(crate) fn last_lapse(&self) -> (Lapse, Nanos) {
        (self.lapse, self.lapse_time)
    }

    /// The time of the last lapse, as a multiple of the usual.
    pub(crate) fn slowdown(&self) -> f32 {
        (self.lapse_time as f64 / self.usual.max(1.0)) as f32
    }

    /// Takes this period's times for normal. The older ones keep the share `kept` of their weight.
    pub(crate) fn learn(&mut self, kept: f64) {
        let Some(recent) = self.period.mean_time() else {
            return;
        };
        let timed = self.period.timed as f64;
        self.usual_weight = self.usual_weight * kept + timed;
        self.usual += (recent as f64 - self.usual) * timed / self.usual_weight;
        if self.usual_weight >= FEWEST_TIMED {
            self.slow_limit = Some(((self.usual * SLOW_FACTOR) as Nanos).saturating_add(SLOW_LEAD));
        }
    }

    pub(crate) fn next_period(&mut self, scale: Scale) {
        if self.period.good + self.period.bad() > 0 {
            self.unused_periods = 0;
        } else if self.unused_periods < MOST_UNUSED_PERIODS {
            self.unused_periods += 1;
        } else {
            self.drop_evidence();
        }
        // A host that is broken from the start is left before the service knows what is usual. So
        // its few lapses are weighed again as that is learnt.
        if !self.has_ever_gone_well && !self.is_suspect() {
            let weighed = self.first_lapses.into_iter().zip(scale.weights);
            let sum = weighed.map(|(count, weight)| f32::from(count) * weight);
            self.evidence = sum.sum::<f32>().min(scale.enough + MARGIN);
            self.scale = scale;
        }
        self.period = Period {
            was_suspect: self.is_suspect(),
            ..Period::default()
        };
        // A run keeps its scale, or its first lapses would make the rest look usual. So does a
        // suspicion, or it would end only because the service had got busier.
        let keeps_scale = self.period.was_suspect || self.is_in_run && !self.is_spotless();
        if !keeps_scale {
            self.scale = scale;
        }
    }

    pub(crate) fn drop_evidence(&mut self) {
        self.evidence = 0.0;
        self.first_lapses = PerLapse::default();
    }
}
