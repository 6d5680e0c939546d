//! The task of one dial. It belongs to the host, and outlives the caller who prompted it.

use std::pin::pin;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::driver_calls::bounded;
use super::lease::{Lease, Slot};
use super::{Engine, HostRef, borrow_test, total_cap};
use crate::choice::record::Ticket;
use crate::choice::roster::Fleet;
use crate::driver::Driver;
use crate::driver::dial_context::HostList;
use crate::error::{Cause, Step};
use crate::pooling::pool::{Attempt, DIAL_STALL, DialFailure, DialPlan};
use crate::pooling::queue::{Borrower, Offer, Outage};
use crate::status::describe;
use crate::support::clock::{Nanos, nanos, timeout_awake};
use crate::support::contain::contain;
use crate::support::open_files;
use crate::telemetry::Counter;
use crate::values::address::Address;
use crate::values::score::Score;

/// Carries out what the host's pool has planned. Call it with no lock held.
pub(super) fn start<D: Driver>(host: &HostRef<D>, plan: DialPlan) {
    if let Some((former, at)) = plan.redial {
        host.engine.schedule_redial(host, former, at);
    }
    for attempt in plan.attempts {
        let guard = DialGuard {
            host: host.clone(),
            attempt,
            is_slow: false,
            has_result: false,
        };
        host.engine.runtime.spawn(guard.run());
    }
}

impl<D: Driver> HostList for Engine<D> {
    fn addresses(&self) -> Vec<Address> {
        let hosts = self.roster.handles();
        hosts
            .iter()
            .map(|host| host.record.address.clone())
            .collect()
    }
}

/// Dropped with no result, it gives back its places and starts nothing.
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
        match host.until_retired(dial).await {
            Some((Ok(conn), report)) => {
                // A share of a socket that was open already tells no role.
                let role = report.role.or(host.record.role());
                host.engine.roster.set_role(&host.record, role, false);
                host.suit_max_conns(report.is_shared);
                self.succeed(conn);
            }
            Some((Err(cause), report)) => {
                let roster = &host.engine.roster;
                roster.set_role(&host.record, report.role, report.is_role_unwanted);
                self.fail(cause);
            }
            None => {
                drop(self);
                total_cap::use_freed_place(&host);
            }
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
        host.pool().dial_stalled(&mut self.attempt);
        self.is_slow = !host.state(engine.now()).is_failing;
        engine.outage(|outage| outage.count_slow_dial(self.is_slow.into()));
        host.replan_waiters();
        tokio::select! {
            biased;
            result = dial => result,
            () = total_cap::until_dial_must_yield(host) => Err(Cause::Unanswered),
        }
    }

    fn succeed(mut self, conn: D::Conn) {
        self.has_result = true;
        let (host, engine) = (&self.host, &self.host.engine);
        let (limits, now) = (&engine.limits, engine.now());
        let is_backup = host.is_backup(&conn);
        let expires_at = limits.max_lifetime.map_or(Nanos::MAX, |lifetime| {
            now + (engine.roster.rng_source.rng()).shorten(nanos(lifetime), limits.lifetime_jitter)
        });
        let slot = Slot {
            conn,
            tester: borrow_test::tester(limits),
            ticket: Ticket::default(),
            borrower: Borrower::default(),
            is_fresh: true,
            is_reused: false,
            expects_report: false,
        };
        let dialled = (host.pool()).dial_succeeded(&self.attempt, slot, expires_at, now, limits);
        drop(dialled.former_cause);
        let ends_outage = engine.outage(Outage::conn_opened);
        engine.opened.fetch_add(1, Relaxed);
        engine.meter.dialled(dialled.took);
        host.note_reachable();
        host.note_working(is_backup);
        let lease = Lease {
            host: host.clone(),
            pooled: dialled.conn,
        };
        lease.offer(Offer::Spare, false, now);
        host.dispatch();
        if dialled.was_troubled || ends_outage {
            // Waiters who passed this host over may now be better off with it.
            engine.replan(|wants| !wants.finds_all_full());
        }
    }

    fn fail(mut self, cause: Cause<D::Error>) {
        self.has_result = true;
        let (host, engine) = (&self.host, &self.host.engine);
        let (record, now) = (&host.record, engine.now());
        let holds = |test: &dyn Fn(&D::Error) -> bool| matches!(&cause, Cause::Driver(error) if contain(|| test(error)) == Some(true));
        let is_shortage = holds(&|error| open_files::is_shortage(error));
        let failure = match cause {
            _ if is_shortage || host.is_full(&cause) => DialFailure::Full,
            Cause::TimedOut(_) => DialFailure::Lasting,
            _ if holds(&|error| engine.driver.is_permanent(error)) => DialFailure::Permanent,
            _ => DialFailure::Transient,
        };
        let text = contain(|| describe(&Step::Dial.failed(cause.clone())));
        let (service, address) = (&*engine.roster.name, record.address.as_str());
        tracing::debug!(
            service,
            host = address,
            error = text.as_deref(),
            "dial failed"
        );
        engine.meter.count(Counter::ConnFails);
        if failure != DialFailure::Full {
            record.add_score(&mut record.history(), Score::DOWN, now);
        }

        let mut rng = engine.roster.rng_source.rng();
        record.note_error(text.clone(), now);
        let mut pool = host.pool();
        let (is_unreachable, former_cause) = pool.dial_failed(
            &self.attempt,
            (failure, cause),
            now,
            &engine.limits,
            &mut rng,
        );
        drop(pool);
        drop(former_cause);
        engine.free_place();

        // During an outage no waiter's plan rests on any one host.
        let (was_outage, is_outage) = engine.outage(|outage| {
            let was_suspected = outage.is_suspected();
            if failure != DialFailure::Full {
                outage.dial_failed();
            }
            (was_suspected, outage.is_suspected())
        });
        let reason = || Some(text.unwrap_or_default());
        let is_news = is_unreachable && engine.roster.set_unreachable(record, reason());
        if !was_outage && (is_news || is_outage) {
            engine.changed();
        }
        // The server has answered, or another dial has succeeded since the pool was read.
        if (is_news || failure == DialFailure::Full) && !host.state(now).is_failing {
            host.note_reachable();
        }
        if !was_outage {
            host.replan_waiters();
        }
        if is_shortage {
            total_cap::evict(engine, None);
        }
        total_cap::use_freed_place(host);
    }
}

impl<D: Driver> Drop for DialGuard<D> {
    fn drop(&mut self) {
        if self.is_slow {
            (self.host.engine).outage(|outage| outage.count_slow_dial(-1));
        }
        if !self.has_result {
            self.host.pool().dial_cancelled(&self.attempt);
            self.host.engine.free_place();
        }
    }
}
