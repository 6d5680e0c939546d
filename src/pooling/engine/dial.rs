//! The task of one dial. It belongs to the host, and outlives the caller who prompted it.

use std::pin::pin;
use std::time::Duration;

use super::driver_calls::{bounded, classify_dial, lacks_sockets};
use super::shared::{Engine, HostRef, Lease, Slot};
use super::{tester, total_cap};
use crate::choice::record::{HostRecord, Ticket};
use crate::driver::Driver;
use crate::driver::dial_context::DialReport;
use crate::error::{Cause, Step};
use crate::pooling::pool::{Attempt, DIAL_STALL, DialFailure};
use crate::pooling::queue::{Borrower, Offer, Outage};
use crate::status::describe;
use crate::support::clock::{Nanos, nanos, timeout_awake};
use crate::support::contain::contain;
use crate::telemetry::Counter;
use crate::values::score::Score;

pub(super) fn start<D: Driver>(host: &HostRef<D>, attempt: Attempt) {
    let guard = DialGuard {
        host: host.clone(),
        attempt,
        is_slow: false,
        has_result: false,
    };
    host.engine.runtime.spawn(guard.run());
}

/// Tells the roster what a dial has shown of its host's role.
pub(super) fn note_role<D: Driver>(
    engine: &Engine<D>,
    record: &HostRecord,
    has_connected: bool,
    report: DialReport,
) {
    if has_connected {
        // A share of a socket that was open already tells no role.
        (engine.roster).set_role(record, report.role.or(record.role()), false);
    } else {
        (engine.roster).set_role(record, report.role, report.is_role_unwanted);
    }
}

/// Dropped with no result, it gives back its place.
struct DialGuard<D: Driver> {
    host: HostRef<D>,
    attempt: Attempt,
    /// It has stalled on a host that was not known to fail.
    is_slow: bool,
    has_result: bool,
}

impl<D: Driver> DialGuard<D> {
    async fn run(mut self) {
        let host = self.host.clone();
        let dial = host.dial_context().run(self.dial());
        let Some((result, report)) = host.until_retired(dial).await else {
            return;
        };
        note_role(&host.engine, &host.record, result.is_ok(), report);
        match result {
            Ok(conn) => {
                host.suit_max_conns(report.is_shared);
                self.succeed(conn);
            }
            Err(cause) => self.fail(cause),
        }
        host.engine.progress.notify_waiters();
    }

    async fn dial(&mut self) -> Result<D::Conn, Cause<D::Error>> {
        let (host, engine) = (&self.host, &self.host.engine);
        let dial = || engine.driver.dial(&host.record.address);
        let mut dial = pin!(bounded(engine.limits.dial_timeout, dial));
        if let Some(result) = timeout_awake(Duration::from_nanos(DIAL_STALL), &mut dial).await {
            return result;
        }
        self.is_slow = !host.state(engine.now()).is_failing;
        if self.is_slow {
            engine.change_outage(|outage| outage.count_slow_dial(1));
        }
        host.pool().dial_stalled(&mut self.attempt);
        tokio::select! {
            biased;
            result = dial => result,
            () = total_cap::until_dial_must_yield(host) => Err(Cause::Unanswered),
        }
    }

    fn succeed(mut self, conn: D::Conn) {
        self.has_result = true;
        let (host, engine) = (self.host.clone(), &self.host.engine);
        let (limits, now) = (&engine.limits, engine.now());
        let expires_at = limits.max_lifetime.map_or(Nanos::MAX, |lifetime| {
            let mut rng = engine.roster.rng_source.rng();
            now + rng.shorten(nanos(lifetime), limits.lifetime_jitter)
        });
        let slot = Slot {
            conn,
            tester: tester::new(limits),
            ticket: Ticket::default(),
            borrower: Borrower::default(),
            is_fresh: true,
            is_reused: false,
            expects_report: false,
        };
        engine.drops.note_opened();
        let (pooled, took) =
            (host.pool()).dial_succeeded(&self.attempt, slot, expires_at, now, limits);
        engine.meter.dialled(took);
        host.note_working(&pooled.conn);
        // Only now, or the waiters whom it wakes would find every host broken, and fail.
        engine.change_outage(Outage::conn_opened);
        Lease { host, pooled }.offer(Offer::Spare, false, now);
    }

    fn fail(mut self, cause: Cause<D::Error>) {
        self.has_result = true;
        let (host, engine) = (&self.host, &self.host.engine);
        let (record, now) = (&host.record, engine.now());
        let failure = classify_dial(&engine.driver, &cause);
        let text = contain(|| describe(&Step::Dial.failed(cause.clone())));
        tracing::debug!(
            service = &*engine.roster.name,
            host = record.address.as_str(),
            error = text.as_deref(),
            "dial failed"
        );
        engine.meter.count(Counter::ConnFails);
        record.note_error(text, now);
        if failure != DialFailure::Full {
            record.add_score(&mut record.history(), Score::DOWN, now);
            engine.change_outage(Outage::dial_failed);
        }
        if lacks_sockets::<D>(&cause) {
            total_cap::evict(engine, None);
        }
        let mut rng = engine.roster.rng_source.rng();
        (host.pool()).dial_failed(&self.attempt, failure, cause, now, &engine.limits, &mut rng);
    }
}

impl<D: Driver> Drop for DialGuard<D> {
    fn drop(&mut self) {
        if self.is_slow {
            (self.host.engine).change_outage(|outage| outage.count_slow_dial(-1));
        }
        if !self.has_result {
            self.host.pool().dial_cancelled(&self.attempt);
        }
    }
}
