//! A service's first connection, and its last.

use std::panic::Location;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use tokio::time::{sleep_until, timeout, timeout_at};

use super::explain::explain;
use super::shared::{Endpoint, Engine};
use crate::driver::Driver;
use crate::error::{GetError, GetErrorKind, Refusal};
use crate::pooling::queue::{Checkout, LARGE_FLEET, Purpose};
use crate::support::clock::{MILLISECOND, Nanos};
use crate::telemetry::Reporter;
use crate::values::options::GetOptions;

/// How many untried hosts `ready` dials at once, where none is prespawned.
const READY_BREADTH: usize = 4;
/// How often `ready` hurries the redials, at least.
const READY_INTERVAL: Nanos = 250 * MILLISECOND;
/// How often it looks at a large fleet, at most: each of its many dials would prompt a look.
const LARGE_FLEET_INTERVAL: Nanos = 20 * MILLISECOND;

enum Obstacle {
    Passing(GetErrorKind),
    /// Every host refuses in a way that waiting will not cure.
    Permanent,
}

pub(crate) async fn ready<D: Driver>(engine: &Engine<D>) -> Result<(), GetError<D::Error>> {
    let (options, clock) = (GetOptions::new(), &engine.roster.clock);
    let (site, limits) = (Location::caller(), &engine.limits);
    let checkout = Checkout::new(&options, Purpose::Optional, site, engine.now(), limits);
    let deadline = checkout.borrower.deadline;
    loop {
        let (progress, now) = (engine.progress.notified(), engine.now());
        let kind = match dial_first_conn(engine, now) {
            Ok(()) => return Ok(()),
            Err(_) if engine.is_closed() => GetErrorKind::Closed,
            Err(Obstacle::Permanent) => GetErrorKind::Unreachable,
            Err(Obstacle::Passing(kind)) if now >= deadline => kind,
            Err(Obstacle::Passing(_)) => {
                let until = |interval| clock.instant(deadline.min(now + interval));
                if engine.roster.handles().len() > LARGE_FLEET {
                    sleep_until(until(LARGE_FLEET_INTERVAL)).await;
                }
                let _ = timeout_at(until(READY_INTERVAL), progress).await;
                continue;
            }
        };
        return Err(explain(engine, Refusal::Of(kind), checkout));
    }
}

fn dial_first_conn<D: Driver>(engine: &Engine<D>, now: Nanos) -> Result<(), Obstacle> {
    let hosts = engine.roster.handles();
    if hosts.iter().any(|host| host.state(now).open() > 0) {
        return Ok(());
    }
    let mut listed = 0;
    let mut untried = 0;
    let mut refused = 0;
    for host in hosts.iter().filter(|host| host.minimum().is_some()) {
        listed += 1;
        let mut pool = host.pool();
        let state = pool.state(0, now, &engine.limits);
        untried += usize::from(!state.is_troubled);
        if untried <= READY_BREADTH && state.open() == 0 {
            pool.want_spare();
        }
        pool.hurry_redial(&engine.limits);
        refused += usize::from(state.is_permanent);
    }
    Err(match listed {
        0 => Obstacle::Passing(GetErrorKind::NoHosts),
        _ if refused == listed => Obstacle::Permanent,
        _ if untried == 0 => Obstacle::Passing(GetErrorKind::Unreachable),
        _ => Obstacle::Passing(GetErrorKind::Timeout),
    })
}

/// Returns how many connections were still open at the deadline.
pub(crate) async fn close<D: Driver>(engine: &Engine<D>) -> usize {
    begin_close(engine);
    let drained = async {
        loop {
            let progress = engine.progress.notified();
            if engine.conns.get() == 0 {
                break;
            }
            progress.await;
        }
    };
    // Even with no deadline, idle connections get a moment to go.
    let deadline = engine.limits.close_deadline.max(Duration::from_millis(1));
    tokio::select! {
        biased;
        () = engine.stopped() => {}
        _ = timeout(deadline, drained) => {}
    }
    let (service, unreturned) = (&*engine.roster.name, engine.conns.get());
    if unreturned > 0 {
        tracing::warn!(service, unreturned, "closed with connections still lent");
    }
    stop(engine);
    engine.reporter.settle().await;
    unreturned
}

/// Turns callers away, and lets every connection go as soon as it is free.
fn begin_close<D: Driver>(engine: &Engine<D>) {
    if engine.is_closed.swap(true, SeqCst) {
        return;
    }
    engine.background.stop();
    // The last chance to read the hosts.
    Reporter::flush(engine);
    let now = engine.now();
    engine.waiting.lock().queue.close(now);
    engine.roster.close().iter().for_each(Endpoint::retire);
    engine.progress.notify_waiters();
}

/// Closes, and ends the background tasks without waiting for lent connections.
pub(crate) fn stop<D: Driver>(engine: &Engine<D>) {
    begin_close(engine);
    engine.reporter.finish(&engine.meter);
    engine.is_stopped.send_replace(true);
}
