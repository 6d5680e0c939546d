//! What `Adaptive` knows of a host: its pace, the harm that it does, and when it is owed
//! another try. The work is done as uses end, so that a pick only reads and adds.

mod backlog;
mod harm;
mod level;
mod pace;

use std::sync::atomic::{AtomicI32, AtomicU32, AtomicU64, Ordering::Relaxed};

pub(crate) use harm::harm_of;
pub(crate) use level::{DOUBLING, Level, level};

use self::backlog::{Backlog, DEFERRAL};
use self::harm::Harm;
use self::pace::Pace;
use super::member::ScoreRules;
use super::outcome::{Outcome, Verdict};
use crate::clock::Nanos;
use crate::score::Score;
use crate::sync::AtomicF32;

/// The share of a latency that each request already in flight is taken to have added.
const QUEUE_DISCOUNT: f32 = 0.1;
/// Harm is compared as a ratio after adding this, so that rates near 0 are alike.
const HARM_FLOOR: f32 = 0.02;
/// An unused host is first owed a try after this many times its own latency.
const RETRY_LATENCIES: Nanos = 256;
/// The same for a host that does harm, where a try costs more than time.
const RETRY_LATENCIES_IF_HARMFUL: Nanos = 1024;
/// The decay window over these bounds the first wait, which doubles with each try.
const SHORTEST_RETRY: Nanos = 1 << 16;
const FIRST_RETRY: Nanos = 8;
const LONGEST_RETRY: Nanos = 2;
/// A silence under the decay window over this fades too little to work out.
const BRIEF_SILENCE: Nanos = 1024;
/// Evidence of latency fades over the decay window, or this many latencies if that is longer.
const FADE_LATENCIES: f32 = 1024.0;

/// How far one use moves the latency that is shown: as a rule, after a long time unused, and
/// among deferred uses, where a slow one must count no more than each of them.
const USUAL_SHARE: f32 = 0.1;
const RETRY_SHARE: f32 = 0.5;
const BUSY_SHARE: f32 = 1.0 / 128.0;

/// So many rejections in a row are more likely the host's doing than the callers'.
const MANY_REJECTIONS: u8 = 16;

/// The level of a mean harm, from 0 for none to that of 1.
#[inline]
pub(crate) const fn harm_level(harm: f32) -> Level {
    level(1.0 + harm * (1.0 / HARM_FLOOR))
}

/// What a pick reads, without a lock.
#[derive(Debug, Default)]
pub(crate) struct Published {
    /// Typical latency in nanoseconds, for people and other strategies; 0 while unknown.
    pub(crate) latency: AtomicF32,
    /// The nanoseconds that a request should take with none ahead of it.
    pub(crate) pace: AtomicF32,
    concerns: AtomicU32,
    pub(crate) greatest_harm: AtomicI32,
    /// When the host is owed a request, whatever its cost.
    pub(crate) retry_at: AtomicU64,
    backlog: Backlog,
}

/// All that sets a host apart from a measured, healthy one. It is in one word so that a
/// pick can rule it all out at once.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Concerns(u32);

impl Concerns {
    const UNMEASURED: u32 = 1 << 31;
    const REJECTING: u32 = 1 << 30;
    const STREAK_SHIFT: u32 = 20;

    #[inline]
    fn new(is_measured: bool, is_rejecting: bool, streak: u8, least_harm: Level) -> Self {
        let streak = if streak > 1 { u32::from(streak) } else { 0 };
        let unmeasured = if is_measured { 0 } else { Self::UNMEASURED };
        let rejecting = if is_rejecting { Self::REJECTING } else { 0 };
        Self(unmeasured | rejecting | streak << Self::STREAK_SHIFT | least_harm as u32)
    }

    #[inline]
    pub(crate) fn union(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }

    /// Until a success is timed, the pace is only a lower bound.
    #[inline]
    pub(crate) fn is_measured(self) -> bool {
        self.0 & Self::UNMEASURED == 0
    }

    /// Whether the host has lately called every request wrong.
    #[inline]
    pub(crate) fn is_rejecting(self) -> bool {
        self.0 & Self::REJECTING != 0
    }

    /// Failures in a row, if more than one.
    #[inline]
    pub(crate) fn streak(self) -> u8 {
        (self.0 >> Self::STREAK_SHIFT) as u8
    }

    #[inline]
    pub(crate) fn least_harm(self) -> Level {
        (self.0 % (1 << Self::STREAK_SHIFT)) as Level
    }
}

impl Published {
    /// Leaves an ordinary use for the next revision to take in, if it can, and says so.
    #[inline]
    pub(crate) fn defer(&self, outcome: &Outcome) -> bool {
        let paces = float(outcome.latency.max(1)) / (crowding(outcome) * self.pace.get());
        is_perfect(outcome) && (self.backlog).add(paces, outcome.now)
    }

    #[inline]
    pub(crate) fn concerns(&self) -> Concerns {
        // Stored with the flag flipped, so that a new record's zeros read as unmeasured.
        Concerns(self.concerns.load(Relaxed) ^ Concerns::UNMEASURED)
    }

    #[inline]
    fn set_concerns(&self, concerns: Concerns) {
        self.concerns
            .store(concerns.0 ^ Concerns::UNMEASURED, Relaxed);
    }
}

#[derive(Debug, Default)]
pub(crate) struct Estimate {
    pace: Pace,
    harm: Harm,
    is_measured: bool,
    /// Rejections in a row.
    rejections: u8,
    /// Whether one more perfect use would change nothing but the pace.
    is_settled: bool,
    /// How many first waits are added to the wait for a retry. Ordinary uses wear it down.
    backoff: u16,
    updated_at: Nanos,
    /// That of the last use revised, which the deferred ones are taken to share.
    crowding: f32,
    /// Whether uses have been deferred since the last revision.
    is_busy: bool,
    /// A use that begins after this finds the evidence stale.
    stale_at: Nanos,
    /// Whether a harmful host is being given one request after another, as they go well.
    is_proving: bool,
    /// The latest time measured without a caller's request.
    pub(crate) suggested: Option<Nanos>,
}

impl Estimate {
    /// Takes in a use. Perfect ones may then be [deferred](Published::defer), until `limit`
    /// at the latest.
    #[inline]
    pub(crate) fn add(
        &mut self,
        outcome: &Outcome,
        limit: Nanos,
        rules: &ScoreRules,
        out: &Published,
    ) {
        let is_retry = outcome.now.saturating_sub(outcome.latency) > self.stale_at;
        if is_perfect(outcome) && self.is_settled && !is_retry {
            self.time(outcome, false, rules.window, out);
            self.schedule(outcome.now, RETRY_LATENCIES, rules.window);
            out.retry_at.store(self.stale_at, Relaxed);
            self.crowding = crowding(outcome);
            let end = (outcome.now + DEFERRAL).min(self.stale_at).min(limit);
            out.backlog.open_until(end);
        } else {
            self.reconsider(outcome, is_retry && self.stale_at > 0, rules, out);
        }
    }

    /// Takes in the uses that were deferred, and counts them.
    #[inline]
    pub(crate) fn catch_up(&mut self, out: &Published) -> u32 {
        let (uses, paces) = out.backlog.take();
        if uses > 0 {
            let total = paces * self.pace.mean() * self.crowding;
            let shown = out.latency.get();
            (out.latency).set(shown + (total - uses as f32 * shown) * BUSY_SHARE);
            self.is_busy = true;
        }
        self.pace.add_ordinary(uses, paces);
        uses
    }

    #[inline(never)]
    fn reconsider(
        &mut self,
        outcome: &Outcome,
        is_retry: bool,
        rules: &ScoreRules,
        out: &Published,
    ) {
        // A first use, or a first success, may have been a cold start.
        let is_first =
            self.stale_at == 0 || (!self.is_measured && outcome.verdict == Verdict::Success);
        self.time(outcome, is_retry, rules.window, out);

        self.rejections = self
            .rejections
            .saturating_add(u8::from(outcome.verdict == Verdict::Rejected));
        let mut is_improvement = self.is_proving;
        if let Some(score) = outcome.score {
            self.rejections = 0;
            let harm = match outcome.verdict {
                Verdict::Failure => 1.0,
                // What scores are worth is then for the computer to say, at each pick.
                _ if rules.computer.is_some() => 0.0,
                _ => harm_of(score.value()),
            };
            self.harm.add(harm);
            is_improvement = (is_retry || self.is_proving) && self.harm.is_improvement(harm);
        }
        let concerns = self.publish_harm(out);
        self.is_proving = is_improvement && concerns.least_harm() > 0;

        self.backoff = match is_retry {
            true => self.backoff.saturating_mul(2) | 1,
            false => self.backoff - self.backoff.div_ceil(8),
        };
        let latencies = match concerns.streak() > 0 || concerns.least_harm() > 0 {
            true => RETRY_LATENCIES_IF_HARMFUL,
            false => RETRY_LATENCIES,
        };
        self.schedule(outcome.now, latencies, rules.window);
        self.is_settled =
            concerns == Concerns::default() && self.backoff == 0 && self.harm.is_spotless();
        let is_owed = is_first || (self.is_proving && outcome.verdict == Verdict::Success);
        out.retry_at
            .store(if is_owed { 0 } else { self.stale_at }, Relaxed);
    }

    /// Sets when the evidence goes stale: after so many `latencies`, with the back-off.
    #[inline]
    fn schedule(&mut self, now: Nanos, latencies: Nanos, window: Nanos) {
        let first = (self.pace.mean() as i64 as Nanos).saturating_mul(latencies);
        let first = first.max(window / SHORTEST_RETRY).min(window / FIRST_RETRY);
        let wait = first
            .saturating_mul(1 + Nanos::from(self.backoff))
            .min(window / LONGEST_RETRY);
        (self.updated_at, self.stale_at) = (now, now + wait.max(1));
    }

    #[inline(always)]
    fn time(&mut self, outcome: &Outcome, is_retry: bool, window: Nanos, out: &Published) {
        let latency = float(outcome.latency.max(1));
        let mut sample = latency / crowding(outcome);
        match outcome.verdict {
            Verdict::Success if !self.is_measured => {
                (self.is_measured, self.pace) = (true, Pace::default());
                out.latency.set(latency);
            }
            Verdict::Success => sample = self.pace.clip(sample),
            // A failure or a caller who left shows that a host is slow, never that it is fast.
            Verdict::Failure | Verdict::Abandoned if sample > self.pace.mean() => {}
            _ => return,
        }
        if is_retry {
            self.pace.doubt(sample);
        }
        let silence = outcome.now.saturating_sub(self.updated_at);
        let faded = match silence < window / BRIEF_SILENCE {
            true => 0.0,
            false => float(silence) / float(window).max(FADE_LATENCIES * self.pace.mean()),
        };
        self.pace.add(sample, faded);
        out.pace.set(self.pace.mean());
        if self.is_measured {
            let share = match std::mem::take(&mut self.is_busy) {
                _ if is_retry => RETRY_SHARE,
                true => BUSY_SHARE,
                false => USUAL_SHARE,
            };
            let shown = out.latency.get();
            out.latency.set(shown + (latency - shown) * share);
        }
    }

    #[inline]
    fn publish_harm(&self, out: &Published) -> Concerns {
        let (least, greatest) = self.harm.range();
        let concerns = Concerns::new(
            self.is_measured,
            self.rejections >= MANY_REJECTIONS,
            self.harm.streak(),
            harm_level(least),
        );
        out.set_concerns(concerns);
        out.greatest_harm.store(harm_level(greatest), Relaxed);
        concerns
    }

    /// Notes the time of a health check. It is not a request's time, so it sets no pace.
    pub(crate) fn suggest_latency(&mut self, latency: Nanos, out: &Published) {
        self.suggested = Some(latency);
        if !self.is_measured {
            out.latency.set(float(latency.max(1)));
        }
    }

    /// Forgets failures and scores, and has the host tried again soon.
    pub(crate) fn forgive(&mut self, out: &Published) {
        (self.harm, self.backoff, self.stale_at) = (Harm::default(), 0, 1);
        self.is_settled = false;
        self.publish_harm(out);
        out.retry_at.store(0, Relaxed);
    }
}

#[inline]
fn is_perfect(outcome: &Outcome) -> bool {
    outcome.verdict == Verdict::Success && outcome.score == Some(Score::UP)
}

/// How many times longer a use is taken to have lasted for the others in flight as it began.
#[inline]
fn crowding(outcome: &Outcome) -> f32 {
    1.0 + QUEUE_DISCOUNT * outcome.queued as f32
}

/// Converts by way of a signed number, which takes one instruction.
#[inline]
pub(crate) fn float(span: Nanos) -> f32 {
    span as i64 as f32
}
