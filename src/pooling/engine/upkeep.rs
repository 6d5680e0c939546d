//! The service's one standing task: waiters' deadlines, redials, the end of ejections, and
//! the sweep of idle connections.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use super::lifecycle::stop;
use super::shared::{Engine, HostRef};
use super::total_cap;
use crate::driver::Driver;
use crate::pooling::pool::Surroundings;
use crate::pooling::queue::CAP_REVIEW_INTERVAL;
use crate::support::clock::{Nanos, nanos};

/// The task is dropped when the service stops, or else because its runtime has gone.
struct UpkeepGuard<D: Driver>(Arc<Engine<D>>);

impl<D: Driver> Drop for UpkeepGuard<D> {
    fn drop(&mut self) {
        // Nothing would end a wait now.
        let engine = &self.0;
        engine.has_lost_runtime.store(!engine.is_closed(), SeqCst);
        stop(engine);
    }
}

pub(crate) fn start_upkeep<D: Driver>(engine: &Arc<Engine<D>>) {
    let guard = UpkeepGuard(engine.clone());
    engine.spawn(async move { keep_up(&guard.0).await });
}

async fn keep_up<D: Driver>(engine: &Engine<D>) {
    let sweep_interval = nanos(engine.limits.sweep_interval());
    let mut next_sweep = sweep_interval;
    let mut next_cap_review = engine.conns.cap.map_or(Nanos::MAX, |_| CAP_REVIEW_INTERVAL);
    loop {
        let now = engine.now();
        engine.heartbeat.beat(now);
        if now >= engine.roster.next_due() {
            for host in engine.roster.tick(now) {
                host.pool().begin_probe();
            }
        }
        if now >= next_sweep {
            // Callers with short deadlines may all have come and gone between two sweeps.
            let last_sweep = next_sweep - sweep_interval;
            let has_callers = engine
                .waiting
                .lock()
                .queue
                .has_had_waiters_since(last_sweep);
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
        while let Some(host) = engine.redials.take_due(now) {
            if let Some(host) = host.upgrade() {
                host.pool().redial_time_reached();
            }
        }
        let next_waiter = engine.waiting.lock().queue.tick(now);
        let soonest = next_waiter
            .min(engine.redials.next_at())
            .min(next_cap_review)
            .min(next_sweep)
            .min(engine.roster.next_due());
        engine.heartbeat.expect_next(soonest);
        let wake_at = engine.roster.clock.instant(soonest);
        let _ = tokio::time::timeout_at(wake_at, engine.waiting.alarm.notified()).await;
    }
}

fn sweep<D: Driver>(host: &HostRef<D>, has_callers: bool, now: Nanos) {
    let engine = &host.engine;
    let mut pool = host.pool();
    let surroundings = Surroundings {
        minimum: host.minimum(),
        prespawn: engine.prespawn(),
        has_callers,
        is_at_cap: engine.conns.is_at_cap_for(pool.has_stuck_conns()),
        is_overloaded: engine.waiting.is_overloaded(now),
    };
    pool.sweep(&surroundings, now, &engine.limits);
    let overdue = pool.take_overdue_loans(now, &engine.limits);
    drop(pool);
    for loan in overdue {
        let (service, host) = (&*host.engine.roster.name, host.record.address.as_str());
        let (held, place) = (Duration::from_nanos(now - loan.since), loan.borrowed_at);
        tracing::warn!(
            service,
            host,
            "a connection borrowed at {place} has been held for {held:.1?}"
        );
    }
}
