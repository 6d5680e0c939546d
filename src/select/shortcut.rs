//! A pick that looks at one host.
//!
//! An idle, untroubled host that is about as fast as the best is as good as any that a
//! comparison would find. So each comparison leaves a par behind, and the next picks first
//! try one random host against it. The distribution of picks hardly changes.

use super::Choice;
use super::aperture::Aperture;
use crate::random::scramble;
use crate::record::estimate::Concerns;

/// How much slower than par a host may be: a share, and the nanoseconds that comparing takes.
const SLACK: (f32, f32) = (1.0 / 16.0, 200.0);
/// One pick in this many compares all the same, which keeps the par current.
const COMPARE_EVERY: u64 = 16;
/// A thread tries the same host for 2 to these powers of picks and of nanoseconds, whichever
/// ends first, as its record and its connection are still in that core's cache.
const PICKS_PER_HOST: u32 = 4;
const NANOS_PER_HOST: u32 = 13;

/// Leaves the least pace of a comparison, or `None` if any host in it gave cause for care.
#[inline]
pub(super) fn set_par(choice: &Choice<'_>, least_pace: Option<f32>) {
    let par = &choice.lineup.par;
    // A pace of 1 ns means that the clock stands still, and then runs would never end early.
    let least_pace = least_pace.filter(|&pace| pace > 1.0);
    let new = least_pace.map_or(0.0, |pace| pace * (1.0 + SLACK.0) + SLACK.1);
    // Every thread reads it, so it is not written for a trifle.
    if (new - par.get()).abs() > new / 32.0 {
        par.set(new);
    }
}

#[inline]
pub(super) fn take(choice: &Choice<'_>, aperture: Option<Aperture>) -> Option<usize> {
    let turn = choice.dice.turn;
    if turn.is_multiple_of(COMPARE_EVERY) {
        return None;
    }
    let bits = scramble((turn >> PICKS_PER_HOST) ^ (choice.now >> NANOS_PER_HOST).rotate_left(32));
    let index = match aperture {
        Some(aperture) => aperture.draw(bits),
        None => (((bits >> 32) * choice.count() as u64) >> 32) as usize,
    };
    let member = &choice.lineup.members[index];
    let estimate = &member.gauges.estimate;
    let is_good = member.in_flight() == 0
        && estimate.pace.get() < choice.lineup.par.get()
        && estimate.concerns() == Concerns::default()
        && member.gauges.dial_wait.get() == 0.0;
    is_good.then_some(index)
}
