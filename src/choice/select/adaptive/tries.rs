//! Requests that go to a host although it is not the cheapest, as one that loses teaches nothing.
//!
//! One pick in `TRY_EVERY` may be a *try*. It goes to a host that needs a check, if there is one.
//! Otherwise the hosts take turns, and each uses its turn if it has long gone unused. When a host
//! with a bad record passes its try, it gets another at once, until it fails or is cleared.

use std::sync::atomic::Ordering::Relaxed;

use super::Compared;
use crate::choice::record::estimate::{BadCounts, TRY_SOON, longest_try_wait, slow_limit};
use crate::choice::record::{Exclusions, HostRecord, tuning};
use crate::choice::select::Choice;
use crate::support::clock::Nanos;

/// The index of the host that gets the request in place of `winner`, if any does. `turn` is the
/// host whose turn it is, if this pick may be a try.
pub(super) fn instead_of(
    choice: &mut Choice<'_>,
    compared: &[Compared<'_>],
    winner: &Compared<'_>,
    turn: Option<&Compared<'_>>,
) -> Option<usize> {
    let is_special = |one: &Compared<'_>| one.cost.has_bad_record() || one.is_rejecting();
    if turn.is_none() && !compared.iter().any(is_special) {
        return None;
    }
    let now = choice.now;
    // From a random start, so that hosts that all need a check share the tries.
    let (early, late) = compared.split_at(choice.rng.below(compared.len()));
    // Quick rejections leave a host always idle, which must not win it more than an even share.
    if late[0].is_rejecting() && passes_by_weight(choice, late[0].host) {
        return Some(late[0].index);
    }
    let is_urgent = |one: &&Compared<'_>| {
        let could_win = one.cost.latency < slow_limit(winner.cost.when_idle());
        let is_proving = one.host.signals.estimate.passed_try() && one.cost.has_bad_record();
        is_proving && could_win || turn.is_some() && needs_check(one, now)
    };
    let urgent = late.iter().chain(early).filter(is_urgent);
    let mut wanted = urgent.chain(turn.filter(|one| is_owed(one, winner, now)));
    let tried = wanted.find(|one| can_be_tried(choice, one, winner))?;
    let latest = now + longest_try_wait(tried.host.rules.window);
    tried.host.signals.estimate.begin_try(latest);
    Some(tried.index)
}

/// Whether the host has gone unused for so long that it may have changed.
fn is_owed(one: &Compared<'_>, winner: &Compared<'_>, now: Nanos) -> bool {
    // By the quicker of the two, or a far winner would keep a near host waiting.
    let latency = winner.cost.latency.min(one.cost.latency);
    let extra_wait = (latency * tuning::TRY_WAIT_LATENCIES) as Nanos;
    now.saturating_sub(extra_wait) > one.host.signals.estimate.try_at.load(Relaxed)
}

/// Whether what is known of the host may well be overturned by one request.
fn needs_check(one: &Compared<'_>, now: Nanos) -> bool {
    let summary = &one.host.signals.estimate;
    let typical = summary.typical_latency.get();
    if one.host.exclusions().has(Exclusions::TRIAL) {
        return true;
    }
    // It is checked when its turn comes.
    if one.is_outsider {
        return false;
    }
    let Some(silence) = one.host.signals.load.silence(now) else {
        return summary.try_at.load(Relaxed) == TRY_SOON;
    };
    // Requests that go on and on may be listeners, which only another request can show.
    let patience = typical * tuning::TRY_WAIT_LATENCIES * (silence.uses as f32).powi(2);
    silence.newest_age as f32 > patience && summary.run() == BadCounts::default()
}

/// Whether a try would cost the caller no more than the host's own time. If it would cost a long
/// dial, the host is named for dialling instead.
fn can_be_tried(choice: &mut Choice<'_>, one: &Compared<'_>, winner: &Compared<'_>) -> bool {
    if !one.host.exclusions().admits() || one.is_rejecting() || !passes_by_weight(choice, one.host)
    {
        return false;
    }
    let is_ready = one.dial_wait <= winner.dial_wait + winner.cost.latency;
    if !is_ready {
        choice.warm = Some(one.index);
    }
    is_ready
}

/// Holds less often for a light host, or one meant to get next to nothing would get a full turn.
fn passes_by_weight(choice: &mut Choice<'_>, host: &HostRecord) -> bool {
    choice.random() as f32 * host.signals.inverse_weight.get() < 1.0
}
