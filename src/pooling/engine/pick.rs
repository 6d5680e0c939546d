//! The quick way to a connection: an idle one of the host that the roster picks.

use super::shared::{Engine, HostRef, Lease};
use super::total_cap;
use crate::choice::roster::Picked;
use crate::driver::Driver;
use crate::pooling::queue::Checkout;
use crate::support::clock::Nanos;

/// An idle connection of the host that the roster picks. A pick that has none is left in `first`.
#[cold]
pub(super) fn take_first_choice<D: Driver>(
    engine: &Engine<D>,
    checkout: &Checkout<'_, D::Error>,
    first: &mut Option<Picked<HostRef<D>>>,
) -> Option<Lease<D>> {
    if !checkout.failed_tests.is_empty() {
        return None;
    }
    let picked = engine.roster.first_choice(checkout.options, checkout.now)?;
    take_idle(picked, checkout.now, first)
}

#[inline]
pub(super) fn take_idle<D: Driver>(
    mut picked: Picked<HostRef<D>>,
    now: Nanos,
    first: &mut Option<Picked<HostRef<D>>>,
) -> Option<Lease<D>> {
    if let Some(better) = picked.warm.take() {
        warm(&better, now);
    }
    let Some(pooled) = picked.handle.take_idle(false, now) else {
        *first = Some(picked);
        return None;
    };
    let host = picked.handle;
    Some(Lease { host, pooled })
}

/// Starts a dial that no caller waits for, unless one is under way or cannot help.
#[cold]
pub(super) fn warm<D: Driver>(host: &HostRef<D>, now: Nanos) {
    let state = host.state(now);
    if state.idle + state.dialling > 0 || state.is_troubled || state.room == 0 {
        return;
    }
    if host.engine.conns.is_at_cap() {
        total_cap::rebalance(host, now);
    } else {
        host.pool().want_spare();
    }
}
