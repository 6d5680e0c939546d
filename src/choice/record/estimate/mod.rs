//! What the default strategy learns of a host as its uses end.
//!
//! Each use is *ordinary* or *bad*: slow for this host, failed, or both. A bad use may be the
//! request's doing or the host's, and one alone cannot tell which. So there are four memories:
//! - the [typical latency](latency), which slow replies hardly move;
//! - the [last few replies](recent), which only a quiet client acts on;
//! - the *run* of bad uses since the last ordinary reply. It shows a sudden change, once it is too
//!   long to be chance in this [service](baseline). A run of slow replies that is believed becomes
//!   the new typical latency, and a run of failures was an outage;
//! - the host's [rates](rate) of harm and of slow replies, which show a lasting fault that
//!   strikes only some requests. A failure does harm 1, and a success the square of what its
//!   score lacks. With the second goes how far [load](blocking) explains it.
//!
//! Runs go by the order in which uses began, so a long request that others overtook is in none.
//! All is published in a [`Summary`] after each use.

mod baseline;
mod blocking;
mod latency;
mod rate;
mod recent;
mod summary;
mod warm_up;

use std::sync::atomic::Ordering::Relaxed;

pub(crate) use baseline::{BadCounts, Baseline};
pub(crate) use latency::slow_limit;
pub(crate) use summary::{Summary, TRY_SOON};

use self::blocking::Blocking;
use self::latency::TypicalLatency;
use self::rate::Rate;
use self::warm_up::WarmUp;
use super::load::Load;
use super::outcome::{Outcome, Verdict};
use super::{ScoreRules, tuning};
use crate::support::clock::Nanos;

/// How far one reply moves the latency that is shown. No pick by `Adaptive` depends on it.
const SHOWN_SHARE: f32 = 0.1;

/// One finished use, with what the estimate needs to know of its setting.
pub(super) struct Sample<'a> {
    pub(super) outcome: &'a Outcome,
    pub(super) began_at: Nanos,
    /// The score that counts for a success.
    pub(super) score: f32,
    /// How many of the service's requests make one turn of this host.
    pub(super) turn_length: f32,
    /// The uses under way, this one among them.
    pub(super) load: &'a Load,
}

impl Sample<'_> {
    fn is_perfect(&self) -> bool {
        self.outcome.verdict == Verdict::Success && self.score == 1.0 && !self.outcome.is_long
    }
}

#[derive(Debug, Default)]
pub(super) struct Estimate {
    latency: TypicalLatency,
    is_measured: bool,
    run: Option<BadUses>,
    /// When the newest use that had an ordinary reply began.
    ordinary_began_at: Nanos,
    harm: Rate,
    slow_rate: Rate,
    slow_time: f32,
    blocking: Blocking,
    rejections_in_a_row: u32,
    warm_up: Option<WarmUp>,
    /// When the last use ended; `None` before the first.
    ended_at: Option<Nanos>,
    /// The baseline's count of uses at the last revision.
    service_uses: u64,
    /// Until when perfect uses are only counted, and their count.
    settled_until: Nanos,
    deferred_uses: u32,
}

/// The slow or failed uses since the last ordinary one. It only moves picks: ejection counts a
/// host's failures by itself.
#[derive(Clone, Copy, Debug)]
struct BadUses {
    began_at: Nanos,
    length: u16,
    counts: BadCounts,
    fastest: f32,
    harm_before: Rate,
}

impl Estimate {
    /// Takes in a use, and publishes the result.
    ///
    /// A perfect use that comes a moment after another would change nothing that a pick can tell.
    /// So it is only counted, and the next revision takes the count in.
    #[inline]
    pub(super) fn add(&mut self, sample: &Sample<'_>, rules: &ScoreRules, out: &Summary) {
        let outcome = sample.outcome;
        let latency = outcome.latency as f32;
        if outcome.now < self.settled_until
            && sample.is_perfect()
            && latency + tuning::RESOLUTION <= slow_limit(self.latency.value())
        {
            self.deferred_uses = self.deferred_uses.saturating_add(1);
            return self.show(latency, out);
        }
        self.revise(sample, rules, out);
    }

    #[inline(never)]
    fn revise(&mut self, sample: &Sample<'_>, rules: &ScoreRules, out: &Summary) {
        self.settled_until = 0;
        let outcome = sample.outcome;
        let (verdict, now) = (outcome.verdict, outcome.now);
        match verdict {
            Verdict::Void => return,
            Verdict::Rejected => {
                self.rejections_in_a_row = self.rejections_in_a_row.saturating_add(1);
                return self.publish(out);
            }
            Verdict::Success | Verdict::Failure => self.rejections_in_a_row = 0,
            Verdict::Abandoned => {}
        }
        let time = outcome.latency as f32 + tuning::RESOLUTION;
        let mut is_surprise = !outcome.is_long && !self.is_measured && self.measure(time, verdict);
        let is_failure = verdict == Verdict::Failure;
        // A queue may raise the typical latency until even a timeout is not slow beside it.
        let usual = match verdict {
            Verdict::Failure => self.latency.unloaded(),
            _ => self.latency.value(),
        };
        let is_slow = !outcome.is_long && time > slow_limit(usual);
        // While nothing succeeds anywhere, a failure is no reason to keep the host waiting.
        is_surprise |= is_failure && rules.baseline.last_failed();
        self.catch_up(sample, is_slow, &rules.baseline);

        if verdict == Verdict::Success {
            self.end_outage(sample, rules);
        }
        if (is_slow || is_failure) && sample.began_at >= self.ordinary_began_at {
            self.extend_run(sample, time, is_slow);
            // A run that is believed, but may yet be chance, would else leave the host unused.
            let odds = self.run_odds(&rules.baseline);
            let is_lone = self.run.is_some_and(|run| run.length == 1);
            is_surprise |= odds > 1.0 && (is_lone || odds < tuning::RATE_MEMORY);
        }
        let was_tried = out.is_being_tried.swap(false, Relaxed);
        let mut went_well = false;
        if verdict == Verdict::Success {
            if !outcome.is_long && sample.began_at >= self.ordinary_began_at {
                out.recent
                    .add(time / self.latency.value(), self.service_uses);
            }
            is_surprise |= self.add_reply(sample, time, is_slow, rules);
            went_well = self.harm.add((1.0 - sample.score).powi(2)) && !is_slow;
        } else if is_failure {
            self.harm.add(1.0);
            out.recent.add(f32::INFINITY, self.service_uses);
        }
        if self.is_measured && !outcome.is_long && (verdict == Verdict::Success || is_slow) {
            self.show(outcome.latency as f32, out);
        }

        out.passed_try.store(was_tried && went_well, Relaxed);
        let try_at = now + self.wait_for_try(sample.began_at, rules.window);
        out.try_at
            .store(if is_surprise { TRY_SOON } else { try_at }, Relaxed);
        self.ended_at = Some(now);
        if sample.is_perfect()
            && self.run.is_none()
            && !is_surprise
            && !was_tried
            && outcome.latency > 0
        {
            self.settled_until = now + tuning::REUSE_TIME;
        }
        self.publish(out);
    }

    /// Takes the time of a host that has had no success, and tells whether it needs checking, as
    /// it may have been a cold start or a long request.
    fn measure(&mut self, time: f32, verdict: Verdict) -> bool {
        self.is_measured = verdict == Verdict::Success;
        let is_surprise = self.is_measured || time > slow_limit(self.latency.value());
        self.latency.restart(time);
        // The sample is still to be added.
        self.latency.fade(f32::INFINITY);
        is_surprise
    }

    /// Counts this use and the deferred ones in the service's baseline, and fades the latency by
    /// the uses of all hosts.
    fn catch_up(&mut self, sample: &Sample<'_>, is_slow: bool, baseline: &Baseline) {
        let deferred = std::mem::take(&mut self.deferred_uses);
        self.harm.add_good(deferred);
        self.slow_rate.add_good(deferred);
        if deferred > 0 {
            self.add_load(deferred as f32, sample, 0.0);
        }
        let is_failure = sample.outcome.verdict == Verdict::Failure;
        let service_uses = baseline.add(
            deferred.saturating_add(1),
            is_slow && !is_failure,
            is_failure,
        );
        self.latency
            .fade((service_uses - self.service_uses) as f32 / sample.turn_length);
        self.service_uses = service_uses;
    }

    fn add_load(&mut self, replies: f32, sample: &Sample<'_>, slowness: f32) {
        let rate = self.slow_rate.mean();
        let surplus = slowness - replies * rate;
        self.blocking
            .add(replies, sample.outcome.queued, surplus, rate);
    }

    /// Moves the mean latency that is shown, the further the less is known.
    #[inline]
    fn show(&self, latency: f32, out: &Summary) {
        let share = if self.latency.weight() < tuning::THIN_EVIDENCE && self.deferred_uses == 0 {
            1.0 / self.latency.weight().max(1.0)
        } else {
            SHOWN_SHARE
        };
        let shown = out.mean_latency.get();
        out.mean_latency
            .set(shown + (latency.max(1.0) - shown) * share);
    }

    fn extend_run(&mut self, sample: &Sample<'_>, time: f32, is_slow: bool) {
        let is_failure = sample.outcome.verdict == Verdict::Failure;
        let run = self.run.get_or_insert(BadUses {
            began_at: sample.began_at,
            length: 0,
            counts: BadCounts::default(),
            fastest: f32::INFINITY,
            harm_before: self.harm,
        });
        run.length = run.length.saturating_add(1);
        run.counts.slow = run.counts.slow.saturating_add(is_slow.into());
        run.counts.failed = run.counts.failed.saturating_add(is_failure.into());
        if !is_failure {
            run.fastest = run.fastest.min(time);
        }
    }

    /// The odds that the run is the host's doing and not chance; 0 with no run.
    fn run_odds(&self, baseline: &Baseline) -> f32 {
        self.run.map_or(0.0, |run| {
            baseline.odds(run.counts, self.slow_rate.range().0, self.harm.range().0)
        })
    }

    /// Sees whether this success ends an outage.
    fn end_outage(&mut self, sample: &Sample<'_>, rules: &ScoreRules) {
        let is_ended = |run: &BadUses| run.counts.failed > 1 && sample.began_at >= run.began_at;
        let Some(run) = self.run.filter(is_ended) else {
            return;
        };
        // Refusals show a restart, and timeouts only a slow host.
        if run.counts.slow == 0 && self.run_odds(&rules.baseline) > 1.0 {
            self.begin_warm_up(sample.outcome.now, rules.window);
        }
        // An outage is one event, however many requests met it, and says little of the next.
        let failures = BadCounts {
            slow: 0,
            ..run.counts
        };
        let usual_harm = run.harm_before.range().0;
        if rules.baseline.odds(failures, 0.0, usual_harm) > tuning::RATE_MEMORY {
            self.harm = run.harm_before;
            self.harm.add(1.0);
        }
    }

    /// Learns from a success, and tells whether the typical latency needs checking.
    fn add_reply(
        &mut self,
        sample: &Sample<'_>,
        time: f32,
        is_slow: bool,
        rules: &ScoreRules,
    ) -> bool {
        if sample.outcome.is_long {
            // It shows that the host works, and nothing of its speed.
            self.run
                .take_if(|run| run.fastest.is_infinite() && sample.began_at >= run.began_at);
            return false;
        }
        // A reply that is only just slow counts for little, as the limit is only an estimate.
        let slowness = (1.0 - (slow_limit(self.latency.value()) / time).powi(2)).max(0.0);
        self.slow_rate.add(slowness);
        self.add_load(1.0, sample, slowness);
        let believed_run = if is_slow {
            let share = slowness / self.slow_rate.sum().max(slowness).max(f32::EPSILON);
            self.slow_time += (time - self.slow_time) * share;
            // At these odds a pick takes the run at face value already.
            let (odds, typical) = (self.run_odds(&rules.baseline), self.latency.value());
            self.run
                .take_if(|run| run.length > 1 && odds > run.fastest / typical)
        } else {
            self.ordinary_began_at = self.ordinary_began_at.max(sample.began_at);
            self.run.take_if(|run| sample.began_at >= run.began_at);
            None
        };
        let is_overturned = match believed_run {
            Some(run) => {
                self.latency.restart(run.fastest);
                true
            }
            None => self.latency.add(time, sample.outcome.queued == 0),
        };
        if let Some(warm_up) = self.warm_up {
            self.warm_up = warm_up.review(&self.latency, sample.outcome.now, rules.window);
        }
        // A latency that was measured behind a queue is out of date once that has shrunk.
        let typical = self.latency.value();
        let has_shrunk =
            || sample.outcome.queued >= sample.load.in_flight() || slow_limit(time) < typical;
        is_overturned || typical > slow_limit(self.latency.unloaded()) && has_shrunk()
    }

    /// Twice as long as the host had gone unused, within the bounds.
    fn wait_for_try(&self, began_at: Nanos, window: Nanos) -> Nanos {
        let unused = began_at.saturating_sub(self.ended_at.unwrap_or(began_at));
        let mut wait = unused.saturating_mul(2);
        let bound = (window as f32 * tuning::FIRST_TRY_WAIT) as Nanos;
        if self.run.is_some() || self.harm.mean() > tuning::SLIGHT_LEAD {
            wait = wait.max(bound);
        } else if self.latency.value() > slow_limit(self.latency.unloaded()) {
            // A host that was once much faster is likely to recover, and a try costs little.
            wait = wait.min(bound);
        }
        wait.min(longest_try_wait(window))
    }

    fn publish(&self, out: &Summary) {
        let typical = self.latency.value();
        let former = self
            .warm_up
            .map_or(typical, |warm_up| warm_up.former_latency);
        out.typical_latency.set(typical);
        out.credited_latency.set(typical.min(former));
        out.unloaded_latency.set(self.latency.unloaded());
        // A falling latency spreads the replies too, and is no sign of a queue.
        if self.warm_up.is_none() {
            out.spread.set(self.latency.spread());
        }
        out.harm.set(self.harm.range());
        out.slow_rate.set(self.slow_rate.range());
        out.slow_time.set(self.slow_time);
        out.blocking
            .set(self.blocking.least(self.slow_rate.mean()) * self.slow_time);
        out.run_fastest
            .set(self.run.map_or(f32::INFINITY, |run| run.fastest));
        out.set_run(self.run.map(|run| run.counts).unwrap_or_default());
        out.is_measured.store(self.is_measured, Relaxed);
        out.is_rejecting
            .store(self.rejections_in_a_row >= tuning::MANY_REJECTIONS, Relaxed);
    }

    fn begin_warm_up(&mut self, now: Nanos, window: Nanos) {
        let former = self
            .warm_up
            .map_or(self.latency.value(), |warm_up| warm_up.former_latency);
        // With no success on record, the latency is only that of a refusal.
        let had_success = self.slow_rate.range().1 < 1.0;
        self.warm_up = had_success.then(|| WarmUp::begin(former, now, window));
    }

    /// Notes that the host can be reached again, or passes its health checks again.
    pub(super) fn revive(&mut self, now: Nanos, window: Nanos, out: &Summary) {
        self.settled_until = 0;
        self.begin_warm_up(now, window);
        self.publish(out);
        out.try_at.store(TRY_SOON, Relaxed);
    }

    /// Forgets failures and scores, and has the host tried again soon.
    pub(super) fn forgive(&mut self, out: &Summary) {
        self.harm = Rate::default();
        self.run = None;
        self.rejections_in_a_row = 0;
        self.publish(out);
        out.try_at.store(TRY_SOON, Relaxed);
    }
}

/// Half the decay window, which leaves a host that recovers the other half to win its share back.
pub(crate) fn longest_try_wait(window: Nanos) -> Nanos {
    (window / 2).max(1)
}
