//! A limit that is in force, and how each use moves it.

use super::answers::Answers;
use super::held_conns::HeldConns;
use crate::support::clock::Nanos;

/// The most that one use moves the limit, which can so grow by half in a round trip.
const STEP: f64 = 0.5;
/// The share of the host's rate of answers that a limit may not take it below.
const LEAST_RATE: f64 = 0.8;
/// That rate is only an estimate. Were it too high, it would keep a backlog going.
const DOUBT_PER_MISS: f64 = 1.0 / 32.0;

#[derive(Debug)]
pub(super) struct Limit {
    value: f64,
    pub(super) held: HeldConns,
    /// The host's rate of answers before the limit, or when it last kept to its target.
    proven_rate: f64,
}

impl Limit {
    pub(super) fn new(value: f64, answers: &Answers, lent: usize, now: Nanos) -> Self {
        let mut limit = Self {
            value: 1.0,
            held: HeldConns::new(lent, now),
            proven_rate: answers.rate().max(answers.rate_when_quick),
        };
        limit.value = value.max(limit.floor(answers)).min(lent as f64).max(1.0);
        limit
    }

    pub(super) fn get(&self) -> usize {
        self.value as usize + self.held.get()
    }

    pub(super) fn is_least(&self) -> bool {
        self.value < 2.0
    }

    /// By Little's law, this many in flight keep up most of the proven rate. Where the latency comes
    /// from a queue, it falls with the limit, and so does this.
    fn floor(&self, answers: &Answers) -> f64 {
        LEAST_RATE * self.proven_rate * answers.mean
    }

    /// `lent` connections are lent. `answers` has taken in this one.
    pub(super) fn note_answer(&mut self, answers: &Answers, target: f64, lent: usize) {
        if answers.mean <= target {
            self.proven_rate = answers.rate();
        }
        // A limit that is far from being reached proves nothing by quick answers.
        let is_in_use = 2 * lent >= self.get();
        if is_in_use || answers.last_latency > target {
            self.step(answers.last_latency / target, answers);
        }
    }

    /// A use has missed its deadline, and the host has answered others meanwhile.
    pub(super) fn note_miss(&mut self, answers: &Answers) {
        self.proven_rate *= 1.0 - DOUBT_PER_MISS;
        self.step(f64::INFINITY, answers);
    }

    /// The same, and the host has answered nothing in that time.
    pub(super) fn note_silence(&mut self) {
        self.proven_rate = 0.0;
        self.value = (self.value - STEP).max(1.0);
    }

    /// `slowness` is a use's latency as a multiple of the target.
    fn step(&mut self, slowness: f64, answers: &Answers) {
        let stepped = self.value + STEP * (1.0 - slowness).max(-1.0);
        let floor = self.floor(answers).min(self.value + STEP);
        self.value = stepped.max(floor).max(1.0);
    }

    pub(super) fn cap(&mut self, max_conns: usize) {
        self.value = self.value.min(max_conns as f64);
    }
}
