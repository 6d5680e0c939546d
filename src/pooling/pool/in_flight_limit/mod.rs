//! How many uses a host may have under way, when it is the server that cannot keep up.
//!
//! A server that is sent more than it can do queues the rest, until every reply comes too late.
//! Its queue is out of our reach, so the excess must wait in ours. Like Envoy's adaptive concurrency
//! filter and Netflix's concurrency-limits, this steers by latency. Unlike them it does nothing
//! until deadlines are missed, and takes its target from those deadlines.
//!
//! | From | To | When |
//! |---|---|---|
//! | no limit | on watch | a use misses its deadline |
//! | on watch | limited | most uses are slower than the target |
//! | either | limited | a backlog shows that a deadline that we were told is going to be missed |
//! | either | no limit | no deadline has been missed for a while, at the host or in our queue |
//!
//! The *target* lies a third of the way from the host's best latency to the time after which
//! callers give up, and is at least 1.5 times that best. Each use that ends moves the limit: up if
//! it was quicker than that, and down if it was slower. So the limit settles where the server is
//! busy and its queue is short.
//!
//! Three things look like a backlog and are not:
//! - **A long request.** A miss is ignored while most uses are answered, and much sooner.
//! - **A held connection.** One that is lent for longer than callers wait is not counted.
//! - **A host that is slow whatever we send.** Sending less then only lowers its rate of answers,
//!   so the limit stops falling once that has lost a fifth.

mod answers;
mod held_conns;
mod limit;
#[cfg(test)]
mod tests;

use self::answers::Answers;
use self::limit::Limit;
use crate::support::clock::{Nanos, SECOND};

/// The least time for which a missed deadline keeps a watch or a limit going.
const LEAST_MEMORY: Nanos = 2 * SECOND;
/// How many more uses must have been slow than quick, to start a limit.
const SLOW_USES_TO_LIMIT: u32 = 8;
/// At a limit of 1, the target about doubles in this time, until a miss shows that it must not.
const RELAXATION: f64 = 15.0 * SECOND as f64;
/// A latency within this multiple of another is about the same.
const ALIKE: f64 = 1.15;

/// A use that has ended.
#[derive(Clone, Copy, Debug)]
pub(crate) struct UseEnd {
    pub(crate) lent_at: Nanos,
    /// `None` if its time says nothing of the host's speed.
    pub(crate) latency: Option<Nanos>,
    /// The uses that were under way as it began, itself included.
    pub(crate) in_flight: usize,
    /// If it missed its deadline, the time that it had, its wait included.
    pub(crate) missed_after: Option<Nanos>,
    /// The time that it had, if its caller told us beforehand.
    pub(crate) budget: Option<Nanos>,
}

/// Deadlines have been missed lately.
#[derive(Debug)]
struct Watch {
    /// About how long callers wait for a reply.
    patience: f64,
    last_miss_at: Nanos,
    slow_uses: u32,
    limit: Option<Limit>,
}

impl Watch {
    fn target(&self, best: f64) -> f64 {
        // Latency varies by more than a lower target would allow for, with no queue at all.
        (best + (self.patience - best) / 3.0).max(1.5 * best)
    }
}

#[derive(Debug, Default)]
pub(super) struct InFlightLimit {
    answers: Answers,
    watch: Option<Box<Watch>>,
}

impl InFlightLimit {
    /// The most connections that may be lent, if there is a limit.
    pub(super) fn get(&self) -> Option<usize> {
        Some(self.watch.as_ref()?.limit.as_ref()?.get())
    }

    /// Whether a use that was lent at `lent_at` has waited behind a backlog that we sent.
    pub(super) fn was_backlogged(&self, lent_at: Nanos, now: Nanos) -> bool {
        let is_working_it_off = self.get().is_some() && self.answers.last_at > lent_at;
        is_working_it_off || self.answers.show_backlog(now)
    }

    /// Lets time pass. `lent` connections are lent now.
    pub(super) fn review(&mut self, lent: usize, is_overloaded: bool, now: Nanos) {
        let Some(watch) = &mut self.watch else {
            return;
        };
        let patience = watch.patience as Nanos;
        if let Some(limit) = &mut watch.limit {
            limit.held.recount(lent, patience, now);
            // The deadlines that are missed in our own queue would be missed here without a limit.
            if is_overloaded {
                watch.last_miss_at = now;
            }
        }
        if now >= watch.last_miss_at + LEAST_MEMORY.max(3 * patience) {
            self.watch = None;
        }
    }

    /// `others` are still lent, and `max_conns` is the ceiling.
    pub(super) fn note_use(&mut self, used: &UseEnd, others: usize, max_conns: usize, now: Nanos) {
        if let Some(limit) = self.watch.as_mut().and_then(|watch| watch.limit.as_mut()) {
            limit.held.note_return(used.lent_at);
        }
        let Some(latency) = used.latency.map(|latency| latency.max(1) as f64) else {
            return;
        };
        let mut is_foreseen = false;
        if let Some(patience) = used.missed_after {
            self.answers.add_miss();
            if !self.could_be_queued(used, latency, patience as f64) {
                return;
            }
            self.note_deadline(patience as f64, now);
        } else {
            let is_calm = self.watch.is_none();
            self.answers.add(latency, used.in_flight, is_calm, now);
            // In a backlog, latency grows with what is in flight. By the time that the first
            // deadline passes, a server can have been sent many times what it can do.
            let forecast = latency * others as f64 / used.in_flight as f64;
            if let Some(budget) = used.budget.filter(|&budget| forecast > budget as f64)
                && self.get().is_none()
                && self.answers.show_backlog(now)
            {
                self.note_deadline(budget as f64, now);
                is_foreseen = true;
            }
        }

        let (answers, Some(watch)) = (&self.answers, &mut self.watch) else {
            return;
        };
        let target = watch.target(answers.best);
        if let Some(limit) = &mut watch.limit {
            match used.missed_after {
                None => {
                    limit.note_answer(answers, target, others + 1);
                    // A target that not even one use at a time can meet must not stand for ever.
                    if limit.is_least() {
                        watch.patience *= 1.0 + latency.min(RELAXATION) / RELAXATION;
                    }
                }
                Some(patience) if answers.last_at + patience < now => limit.note_silence(),
                Some(_) => limit.note_miss(answers),
            }
            return limit.cap(max_conns);
        }
        if latency > target && used.in_flight > 2 {
            watch.slow_uses += 1;
        } else {
            watch.slow_uses = watch.slow_uses.saturating_sub(1);
        }
        if is_foreseen || watch.slow_uses >= SLOW_USES_TO_LIMIT {
            // In a backlog, this many in flight would bring the latency to the target.
            let value = used.in_flight as f64 * target / latency;
            watch.limit = Some(Limit::new(value, answers, others, now));
        }
    }

    /// Whether a queue at the server could be why a use has missed its deadline.
    fn could_be_queued(&self, used: &UseEnd, latency: f64, patience: f64) -> bool {
        let answers = &self.answers;
        let unqueued = ALIKE * answers.best;
        let had_no_chance = patience <= unqueued;
        let is_overtaken = answers.last_began_at() > used.lent_at
            && answers.last_latency < unqueued.max(patience / 3.0);
        if had_no_chance || is_overtaken {
            return false;
        }
        // A queue delays every use alike.
        let is_typical = latency < ALIKE * answers.mean;
        is_typical || answers.last_at < used.lent_at || answers.miss_share > 0.5
    }

    /// A deadline has been missed, or is going to be.
    fn note_deadline(&mut self, patience: f64, now: Nanos) {
        let watch = self.watch.get_or_insert_with(|| {
            Box::new(Watch {
                patience,
                last_miss_at: now,
                slow_uses: 0,
                limit: None,
            })
        });
        watch.last_miss_at = now;
        // One very patient caller must not set the target for all the others.
        watch.patience += (patience.min(2.0 * watch.patience) - watch.patience) / 4.0;
    }
}
