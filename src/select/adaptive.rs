//! The default strategy: Thompson sampling over the expected cost of a request.

use std::sync::atomic::Ordering::Relaxed;

use super::{Choice, Selecter};
use crate::clock::Nanos;
use crate::record::Member;

/// The most hosts that one pick compares.
const BREADTH: usize = 8;
/// What each request in flight adds to the cost, as a share of it.
const LOAD: f32 = 0.5;
/// Doubt grows by 1, and a penalty falls to a half, in this share of the decay window.
const FADE: f32 = 1.0 / 12.0;

/// Picks the host where a request is expected to cost least. It needs no tuning.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct Adaptive;

impl Adaptive {
    /// The strategy.
    pub fn new() -> Self {
        Self
    }
}

impl Selecter for Adaptive {
    fn select(&self, choice: &mut Choice<'_>) -> usize {
        let members = &choice.lineup.members;
        let fade = 1.0 / (members[0].rules.window as f32 * FADE);
        let noise = choice.dice.bits().to_le_bytes();
        let (mut best, mut best_if_warm) = ((f32::INFINITY, 0), (f32::INFINITY, 0));
        for (turn, noise) in noise.into_iter().enumerate().take(members.len()) {
            let index = if members.len() > BREADTH {
                choice.draw()
            } else {
                turn
            };
            let member = &members[index];
            let cost = cost(member, choice.now, fade, f32::from(noise) / 127.5 - 1.0);
            if cost < best_if_warm.0 {
                best_if_warm = (cost, index);
            }
            let cost = cost + member.gauges.dial_wait.get();
            if cost < best.0 {
                best = (cost, index);
            }
        }
        choice.warm = (best.1 != best_if_warm.1).then_some(best_if_warm.1);
        best.1
    }

    fn is_strict(&self) -> bool {
        false
    }
}

#[inline]
fn cost(member: &Member, now: Nanos, fade: f32, noise: f32) -> f32 {
    let gauges = &member.gauges;
    let in_flight = gauges.in_flight.load(Relaxed) as f32;
    let silence = now.saturating_sub(gauges.estimate.updated_at.load(Relaxed)) as f32 * fade;
    let shift = noise * (gauges.estimate.doubt.get() + silence + 0.05);
    let factor = if shift < 0.0 {
        1.0 / (1.0 - shift)
    } else {
        1.0 + shift
    };
    let known = gauges.estimate.latency.get();
    let penalty = gauges.estimate.penalty.get() / (1.0 + silence * silence * silence);
    let mut latency = known.max(1.0) * factor;
    if known == 0.0 && (in_flight > 0.0 || penalty > 1.0) {
        latency *= 1e12;
    }
    if in_flight > 0.0 {
        latency = latency.max(now.saturating_sub(gauges.progress_at.load(Relaxed)) as f32);
    }
    latency * (1.0 + LOAD * in_flight) * (1.0 + penalty) * gauges.lightness.get()
}
