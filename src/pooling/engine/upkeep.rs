//! The service's one standing task: waiters' deadlines, redials, the end of ejections, and
//! the sweep of idle connections.

use std::sync::Arc;
use std::time::Duration;

use super::endpoint::Endpoint;
use super::{Engine, HostRef, background, driver_check, total_cap};
use crate::choice::roster::Fleet;
use crate::driver::Driver;
use crate::pooling::queue::CAP_REVIEW_INTERVAL;
use crate::support::clock::{Nanos, nanos};

/// The task is dropped when the service stops, or else because its runtime has gone.
struct UpkeepGuard<D: Driver>(Arc<Engine<D>>);

impl<D: Driver> Drop for UpkeepGuard<D> {
    fn drop(&mut self) {
        self.0.lose_runtime();
    }
}

pub(crate) fn start_upkeep<D: Driver>(engine: &Arc<Engine<D>>) {
    let guard = UpkeepGuard(engine.clone());
    engine.spawn(async move { keep_up(&guard.0).await });
}

async fn keep_up<D: Driver>(engine: &Engine<D>) {
    let sweep_interval = nanos(engine.limits.sweep_interval());
    let mut next_sweep = sweep_interval;
    let mut next_cap_review = (engine.max_total_conns).map_or(Nanos::MAX, |_| CAP_REVIEW_INTERVAL);
    loop {
        let now = engine.now();
        engine.heartbeat.beat(now);
        if now >= engine.roster.next_due() {
            let tick = engine.roster.tick(now);
            tick.due.iter().for_each(Endpoint::probe);
            if tick.has_changes {
                engine.changed();
            }
        }
        if now >= next_sweep {
            // Callers with short deadlines may all have come and gone between two sweeps.
            let last_sweep = next_sweep - sweep_interval;
            let has_callers = engine.waiting().queue.has_had_waiters_since(last_sweep);
            for host in engine.roster.handles().iter() {
                sweep(host, has_callers, now);
                tokio::task::coop::consume_budget().await;
            }
            next_sweep = now + sweep_interval;
        }
        if now >= next_cap_review {
            total_cap::review(engine, now);
            next_cap_review = now + CAP_REVIEW_INTERVAL;
        }
        let next_redial = redial(engine, now);
        let next_waiter = engine.waiting().queue.tick(now);
        let soonest = (next_redial.min(next_waiter).min(next_cap_review))
            .min(next_sweep.min(engine.roster.next_due()));
        engine.heartbeat.expect_next(soonest);
        let wake_at = engine.roster.clock.instant(soonest);
        let _ = tokio::time::timeout_at(wake_at, engine.upkeep.notified()).await;
    }
}

/// Dials the hosts whose back-off has run out, and returns when the next one's does.
fn redial<D: Driver>(engine: &Engine<D>, now: Nanos) -> Nanos {
    loop {
        match engine.next_redial(now).map(|host| host.upgrade()) {
            Ok(Some(host)) => {
                host.pool().redial_time_reached();
                host.dispatch();
            }
            Ok(None) => {}
            Err(next) => return next,
        }
    }
}

fn sweep<D: Driver>(host: &HostRef<D>, has_callers: bool, now: Nanos) {
    let (minimum, spared) = (host.minimum(), host.prespawn());
    let mut pool = host.pool();
    let wants_check = pool.begin_check(has_callers, host.engine.is_at_cap(), now);
    let was_limited = pool.is_limited();
    pool.review_limit(host.engine.is_overloaded(now), now);
    let sweep = pool.sweep(minimum, spared, now, &host.engine.limits);
    drop(pool);
    if wants_check {
        driver_check::check_silent_host(host, now);
    }
    host.close_all(sweep.to_close);
    (sweep.to_test.into_iter()).for_each(|pooled| background::test(host, pooled));
    if sweep.is_cleared {
        host.note_reachable();
    }
    if sweep.wants_probe {
        host.probe();
    } else if sweep.wants_dial || was_limited {
        host.dispatch();
    }
    for loan in sweep.overdue {
        let (service, host) = (&*host.engine.roster.name, host.record.address.as_str());
        let (held, place) = (Duration::from_nanos(now - loan.since), loan.borrowed_at);
        tracing::warn!(
            service,
            host,
            "a connection borrowed at {place} has been held for {held:.1?}"
        );
    }
}
