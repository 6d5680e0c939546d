//! Carries out what a pool has asked for. Every task of a pool's starts here.

use super::lease::dispatch;
use super::shared::{ActionsOf, HostRef, Lease};
use super::{background, dial, driver_check, total_cap};
use crate::driver::Driver;
use crate::error::Step;
use crate::pooling::pool::{HostPool, Unreachable};
use crate::status::describe;
use crate::support::contain::contain;
use crate::support::lock_order::assert_unlocked;

/// The counts are put right first, then the news is told, and then new work starts.
pub(crate) fn carry_out<D: Driver>(host: &HostRef<D>, actions: ActionsOf<D>) {
    assert_unlocked();
    let engine = &host.engine;
    if actions.closed_conns > 0 {
        engine.change_outage(|outage| outage.conns_closed(actions.closed_conns));
    }
    let freed = actions.closed_conns + actions.ended_dials;
    if freed > 0 && engine.conns.free_places(freed) == 0 {
        engine.progress.notify_waiters();
    }

    if actions.is_reachability_new {
        publish_reachability(host);
    }
    if actions.has_worsened {
        engine.replan(|wants| wants.counts_on(&host.record));
    }
    if actions.has_mended {
        engine.replan(|wants| !wants.finds_all_full());
    }

    for pooled in actions.to_close {
        background::close(host, pooled);
    }
    for (pooled, test) in actions.to_test {
        let host = host.clone();
        background::test(Lease { host, pooled }, test);
    }
    if let Some(began_at) = actions.check_at {
        driver_check::check_silent_host(host, began_at);
    }
    if let Some(redial) = actions.redial {
        engine.redials.schedule(host.record.id, host, redial);
        engine.waiting.alarm.notify_one();
    }
    for attempt in actions.to_dial {
        dial::start(host, attempt);
    }
    if actions.refill && engine.conns.cap.is_some() {
        total_cap::use_freed_place(host);
    } else if actions.refill || actions.dispatch {
        dispatch(host);
    }
}

/// Copies the pool's verdict to the roster. Two threads may do so out of order, so each goes on
/// until what it wrote is still true.
fn publish_reachability<D: Driver>(host: &HostRef<D>) {
    let mut verdict = host.read_pool(HostPool::why_unreachable);
    loop {
        let is_unreachable = verdict.is_some();
        let reason = verdict.map(reason_for::<D>);
        host.engine.roster.set_unreachable(&host.record, reason);
        verdict = host.read_pool(HostPool::why_unreachable);
        if verdict.is_some() == is_unreachable {
            return;
        }
    }
}

fn reason_for<D: Driver>(verdict: Unreachable<D::Error>) -> String {
    let error = contain(|| describe(&Step::Dial.failed(verdict.cause))).unwrap_or_default();
    if verdict.has_hung {
        return format!("every connection is lent and silent, and a further {error}");
    }
    error
}
