//! Moves connections between hosts under `max_total_conns`, as `queue::TotalCap` describes.

use std::time::Duration;

use super::lease::dispatch;
use super::shared::{Engine, HostRef};
use crate::driver::Driver;
use crate::pooling::pool::{DIAL_STALL, HostPool};
use crate::pooling::queue::{Acceptable, Offer};
use crate::support::clock::{MILLISECOND, Nanos};

/// How often a stalled dial asks whether it is in the way.
const YIELD_CHECK_INTERVAL: Nanos = 125 * MILLISECOND;

/// Closes an idle connection of the host that has most, for `recipient` or for any waiter. Tells
/// whether there was one to close.
pub(super) fn evict<D: Driver>(engine: &Engine<D>, recipient: Option<&HostRef<D>>) -> bool {
    if !engine.conns.may_have_idle() {
        return false;
    }
    let (hosts, now) = (engine.roster.handles(), engine.now());
    let Some(donor) = hosts
        .iter()
        .max_by_key(|host| host.read_pool(HostPool::idle))
    else {
        return false;
    };
    let recipient = recipient.map(|host| (host.record.id, host.state(now).room));
    donor.with_queue(|pool, waiting| {
        if pool.idle() == 0 {
            return false;
        }
        if let Some((id, room)) = recipient {
            if waiting.cap.owed(id) >= room {
                return false;
            }
            waiting.cap.add_recipient(id);
        }
        pool.close_oldest(1);
        true
    })
}

/// Asks for a connection to be moved to a host that the selecter wanted.
pub(super) fn rebalance<D: Driver>(host: &HostRef<D>, now: Nanos) {
    let is_due = host.engine.waiting.lock().cap.may_rebalance(now);
    if is_due {
        evict(&host.engine, Some(host));
    }
}

/// Helps those whom the cap may have caught unawares, as any host can take the place that they
/// were counting on: waiters, and the host whose redial or probe is longest overdue.
pub(super) fn review<D: Driver>(engine: &Engine<D>, now: Nanos) {
    // A waiter may have found a host full of others' claims, for which the cap allowed no dial.
    let has_waiters = engine.waiting.lock().queue.len() > 0;
    if has_waiters {
        offer_place(engine);
    }
    if !engine.conns.is_at_cap() && engine.conns.hung_hosts() == 0 {
        return;
    }
    let has_new_place = count_hung_hosts(engine);
    if has_new_place || engine.conns.is_at_cap() {
        engine.waiting.replan(|_| true);
    }
    if engine.conns.is_at_cap() {
        make_way_for_redial(engine, now);
    }
}

/// Moves the cap by the hosts that have hung or come back. Tells whether that has raised it.
fn count_hung_hosts<D: Driver>(engine: &Engine<D>) -> bool {
    let hosts = engine.roster.handles();
    let has_hung = |host: &&HostRef<D>| host.read_pool(HostPool::has_stuck_conns);
    let is_raised = (engine.conns).set_hung_hosts(hosts.iter().filter(has_hung).count());
    if engine.conns.is_over_cap() {
        evict(engine, None);
    }
    is_raised
}

/// Finds a place for the host whose redial or probe is longest overdue.
fn make_way_for_redial<D: Driver>(engine: &Engine<D>, now: Nanos) {
    let hosts = engine.roster.handles();
    let listed = hosts.iter().filter(|host| host.minimum().is_some());
    let overdue = listed.filter_map(|host| {
        let due = host.read_pool(HostPool::redial_due)?;
        (due <= now).then_some((due, host))
    });
    let first = overdue.min_by_key(|&(due, _)| due).map(|(_, host)| host);
    let unserved = first.filter(|host| !evict(engine, Some(host)));
    (engine.waiting.lock().cap).set_overdue(unserved.map(|host| host.record.id));
}

/// Puts to use the place of a connection of `host` that has gone, or of a dial that failed.
pub(super) fn use_freed_place<D: Driver>(host: &HostRef<D>) {
    let engine = &host.engine;
    let mut waiting = engine.waiting.lock();
    let recipient = waiting.cap.next_recipient();
    let target = waiting.queue.first_capped().map(|w| w.target.clone());
    drop(waiting);
    if let Some(recipient) = recipient.and_then(|recipient| engine.endpoint(recipient)) {
        recipient.pool().want_spare();
    }
    // Waiters come before this host's wish to keep its minimum.
    match target {
        Some(Some(target)) => dispatch(&target),
        Some(None) => offer_place(engine),
        None => {}
    }
    dispatch(host);
    if !engine.conns.is_at_cap() {
        engine.waiting.replan_capped();
    }
}

/// Offers a free place to the hosts that waiters accept.
fn offer_place<D: Driver>(engine: &Engine<D>) {
    let hosts = engine.roster.handles();
    for host in hosts.iter().take_while(|_| !engine.conns.is_at_cap()) {
        let accepts = |wants: &Acceptable<_>| wants.accepts(&host.record, Offer::Spare);
        let is_wanted = engine.waiting.lock().queue.spanning().any(accepts);
        if is_wanted || host.waiters() > 0 {
            dispatch(host);
        }
    }
}

/// Ends when a stalled dial to `host` should give its place to a host that works.
pub(super) async fn until_dial_must_yield<D: Driver>(host: &HostRef<D>) {
    if host.engine.conns.cap.is_none() {
        return std::future::pending().await;
    }
    // Where dials are known to be slow, one that has stalled is not yet lost.
    let usual = |host: &HostRef<D>| host.read_pool(HostPool::usual_dial_time);
    let elsewhere = || host.engine.roster.handles().iter().find_map(usual);
    let usual = usual(host).or_else(elsewhere).unwrap_or(0);
    let mut pause = (2 * usual).saturating_sub(DIAL_STALL).max(MILLISECOND);
    loop {
        tokio::time::sleep(Duration::from_nanos(pause)).await;
        if is_in_the_way(host) {
            return;
        }
        pause = YIELD_CHECK_INTERVAL;
    }
}

/// A first dial may be merely slow, so it is in the way only while nothing else is open.
fn is_in_the_way<D: Driver>(host: &HostRef<D>) -> bool {
    let (engine, now) = (&host.engine, host.engine.now());
    let is_needed = engine.waiting.lock().queue.first_capped().is_some();
    if !is_needed || !engine.conns.is_at_cap() {
        return false;
    }
    let could_use_it = |other: &HostRef<D>| {
        let state = other.state(now);
        let is_free = !state.is_troubled && state.dialling == 0;
        is_free && state.room > 0 && other.record.exclusions().admits()
    };
    let hosts = engine.roster.handles();
    let is_empty = |other: &HostRef<D>| other.state(now).open() == 0;
    (host.state(now).is_failing || hosts.iter().all(is_empty)) && hosts.iter().any(could_use_it)
}
