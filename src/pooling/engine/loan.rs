//! A connection that a caller holds, and what its return teaches.

use std::error::Error;
use std::sync::atomic::Ordering::Relaxed;

use super::background;
use super::ending::{self, Ending, Report};
use super::shared::Lease;
use crate::choice::record::{Circumstances, Outcome, Sign, Verdict};
use crate::driver::{Driver, Evidence};
use crate::pooling::pool::{UseEnd, WatchedLoan};
use crate::pooling::queue::{Checkout, Finish, LoanEnd, Offer};
use crate::support::clock::{Nanos, nanos};
use crate::support::contain::contain;
use crate::support::task::TaskId;
use crate::telemetry::Counter;
use crate::values::address::Address;
use crate::values::fault::Fault;

const HELD: &str = "a Loan holds its lease until it is consumed";

/// With nothing amiss, the queue learns from at most one of a host's loans in this time, so that
/// returns seldom take its lock.
const SAMPLE_INTERVAL: Nanos = 250_000;
/// So does the host's limit, of uses that are so quick that a further lock would show.
const SAMPLED_BELOW: Nanos = 1_000_000;

/// Dropping it ends the loan.
pub(crate) struct Loan<D: Driver> {
    lease: Option<Lease<D>>,
}

impl<D: Driver> Loan<D> {
    #[inline]
    pub(super) fn begin(mut lease: Lease<D>, checkout: &Checkout<'_, D::Error>) -> Self {
        let (borrower, now) = (checkout.borrower, checkout.now);
        let Lease { host, pooled } = &mut lease;
        // The host's latency starts here, not with the caller's wait or our test. A waiter's
        // starts at its grant, which saves reading the clock, and so includes its waking.
        pooled.ticket.began_at = now;
        pooled.borrower = borrower;
        pooled.expects_report = false;
        pooled.ticket.circumstances = Circumstances::of(checkout.options);
        if checkout.options.is_long {
            host.record.mark_long(&mut pooled.ticket);
        }
        (host.engine.meter).lent(borrower.age(now), || host.record.score(now));
        if host.engine.limits.hold_warning.is_some() {
            host.pool().watch_loan(WatchedLoan {
                order: pooled.order(),
                since: now,
                borrowed_at: checkout.site,
            });
        }
        Self { lease: Some(lease) }
    }

    fn lease(&self) -> &Lease<D> {
        self.lease.as_ref().expect(HELD)
    }

    pub(crate) fn conn(&self) -> &D::Conn {
        &self.lease().pooled.conn
    }

    pub(crate) fn conn_mut(&mut self) -> &mut D::Conn {
        &mut self.lease.as_mut().expect(HELD).pooled.conn
    }

    pub(crate) fn address(&self) -> &Address {
        &self.lease().host.record.address
    }

    pub(crate) fn lent_at(&self) -> Nanos {
        self.lease().pooled.ticket.began_at
    }

    pub(crate) fn is_reused(&self) -> bool {
        self.lease().pooled.is_reused
    }

    /// Says that the holder always ends the loan itself, unless it is cancelled.
    pub(crate) fn expect_report(&mut self) {
        self.lease.as_mut().expect(HELD).pooled.expects_report = true;
    }

    pub(crate) fn answered(&mut self) {
        if let Some(Lease { host, pooled }) = &mut self.lease {
            let engine = &host.engine;
            (engine.roster).answer(&host.record, &mut pooled.ticket, engine.now());
        }
    }

    pub(crate) fn mark_long(&mut self) {
        if let Some(Lease { host, pooled }) = &mut self.lease {
            host.record.mark_long(&mut pooled.ticket);
        }
    }

    pub(crate) fn note_error(&self, error: &(dyn Error + 'static)) {
        self.lease().host.note_error(error);
    }

    /// The driver's view of an error of this use.
    pub(crate) fn classify(&self, error: &D::Error) -> Fault {
        classify(self.lease(), error)
    }

    /// Whether the driver knows that this use, which ended in `error`, has had no effect.
    pub(crate) fn was_refused(&self, error: &D::Error) -> bool {
        let Lease { host, pooled } = self.lease();
        contain(|| host.engine.driver.was_refused(&pooled.conn, error)).unwrap_or(false)
    }

    /// Ends the loan, and returns the fault that it is taken to have ended in.
    pub(crate) fn end(mut self, report: Report) -> Option<Fault> {
        end(self.lease.take()?, report)
    }

    /// Takes the connection out of the pool for good.
    pub(crate) fn detach(mut self) -> D::Conn {
        let mut lease = self.lease.take().expect(HELD);
        let now = stop_clock(&mut lease);
        lease.finish_use(&Outcome::unscored(Verdict::Void, 0, now));
        lease.host.pool().detach();
        lease.pooled.into_inner().conn
    }
}

impl<D: Driver> Drop for Loan<D> {
    fn drop(&mut self) {
        if let Some(lease) = self.lease.take() {
            if lease.pooled.expects_report || std::thread::panicking() {
                end(lease, Report::Cancelled);
            } else {
                end(lease, Report::Dropped);
            }
        }
    }
}

#[cold]
fn classify<D: Driver>(Lease { host, pooled }: &Lease<D>, error: &D::Error) -> Fault {
    let fault = host.classify(error, pooled);
    if fault.blames_host() {
        host.note_error(error);
    }
    fault
}

/// Returns the time.
fn stop_clock<D: Driver>(Lease { host, pooled }: &mut Lease<D>) -> Nanos {
    let (engine, now) = (&host.engine, host.engine.now());
    (engine.meter).returned(now.saturating_sub(pooled.ticket.began_at));
    if engine.limits.hold_warning.is_some() {
        host.pool().unwatch_loan(pooled);
    }
    now
}

#[inline]
fn end<D: Driver>(mut lease: Lease<D>, report: Report) -> Option<Fault> {
    let now = stop_clock(&mut lease);
    let evidence = contain(|| lease.host.engine.driver.evidence(&mut lease.pooled.conn));
    let evidence = evidence.unwrap_or(Evidence::none());
    let seen = (evidence.result).map(|result| result.err().map(|e| classify(&lease, &e)));
    let is_late = lease.pooled.borrower.is_out_of_time(now);
    let report = match report {
        // The caller gave its deadline, and runs its own timer.
        Report::Dropped if is_late && seen.is_none() => {
            lease.host.engine.meter.count(Counter::CallErrors);
            lease.host.engine.meter.count(Counter::CallTimeouts);
            Report::TimedOut
        }
        report => report,
    };
    let result = ending::result(report, seen);
    let fault = result.and_then(|(fault, _)| fault);
    let is_broken = fault.is_some_and(|fault| !fault.keeps_conn());
    let is_clean = !is_broken && is_clean(&mut lease, report);
    let ending = Ending::of(report, result.is_some(), is_clean);

    let Lease { host, pooled } = &lease;
    let engine = &host.engine;
    // The borrower may have stopped the clock while the server still had more to send.
    let held = pooled.ticket.latency(now);
    let latency = (evidence.server_time).map_or(held, |time| nanos(time).min(held));
    let mut outcome = match result {
        Some((fault, score)) => Outcome::new(fault, score, latency, now),
        None => Outcome::unscored(Verdict::Abandoned, latency, now),
    };
    let meaning = (engine.usual_ending).interpret(report, ending, outcome.sign(), latency);
    let finish = if is_late {
        Finish::OutOfTime
    } else {
        meaning.finish
    };
    let mut is_our_doing = false;
    if engine.heartbeat.was_paused(pooled.ticket.began_at, now) {
        is_our_doing = true;
        outcome.latency = host.record.latency().map_or(0, nanos);
    } else {
        let is_due = finish != Finish::InTime || now >= host.next_sample.load(Relaxed);
        if is_due || engine.waiting.is_overloaded(now) {
            teach_queue(&lease, finish, now);
        }
        if is_due || latency >= SAMPLED_BELOW || host.is_limited() {
            // A use that may have been cut short would make the host seem quicker than it is.
            let was_answered = meaning.sign == Sign::Answer && ending != Ending::Dirty;
            is_our_doing = teach_limit(&lease, &outcome, was_answered, finish);
        }
    }
    let circumstances = &mut lease.pooled.ticket.circumstances;
    circumstances.is_cut_short = ending == Ending::Dirty;
    circumstances.sign = Some(match meaning.sign {
        Sign::Answer if result.is_some() => Sign::Answer,
        _ if is_our_doing => Sign::Nothing,
        sign => sign,
    });
    let was_reused = std::mem::replace(&mut lease.pooled.is_reused, true);
    lease.finish_use(&outcome);

    match fault {
        Some(fault) if is_broken => close_broken(lease, fault),
        _ if !is_clean => close_dirty(lease, report, was_reused),
        Some(Fault::Temporary) => keep(lease, Offer::Doubtful, now),
        _ => keep(lease, Offer::Returned, now),
    }
    fault
}

#[cold]
fn teach_queue<D: Driver>(Lease { host, pooled }: &Lease<D>, finish: Finish, now: Nanos) {
    let borrower = pooled.borrower;
    let loan = LoanEnd {
        borrower,
        task: borrower.request.task.unwrap_or_else(TaskId::current),
        lent_at: pooled.ticket.began_at,
        finish,
    };
    host.next_sample.store(now + SAMPLE_INTERVAL, Relaxed);
    host.engine.waiting.lock().queue.note_loan(&loan, now);
}

/// Tells whether the use missed its deadline behind a backlog that we had sent.
#[cold]
fn teach_limit<D: Driver>(
    Lease { host, pooled }: &Lease<D>,
    outcome: &Outcome,
    was_answered: bool,
    finish: Finish,
) -> bool {
    let (ticket, borrower, now) = (&pooled.ticket, &pooled.borrower, outcome.now);
    // A caller who gives up after the reply has begun was not kept waiting by the host.
    let is_missed = finish != Finish::InTime && !ticket.is_answered();
    let missed_after = borrower.time_per_borrow(ticket.began_at, now);
    let tells_speed = if is_missed {
        missed_after.is_some()
    } else {
        was_answered
    };
    let used = UseEnd {
        lent_at: ticket.began_at,
        latency: (tells_speed && !ticket.is_long).then_some(outcome.latency),
        in_flight: ticket.queued as usize + 1,
        missed_after: missed_after.filter(|_| is_missed),
        budget: borrower.budget(),
    };
    let is_overloaded = host.engine.waiting.is_overloaded(now);
    let mut pool = host.pool();
    pool.note_use(&used, is_overloaded, now);
    is_missed && pool.was_backlogged(ticket.began_at, now)
}

/// Whether the borrower has left no part of an exchange on the connection.
fn is_clean<D: Driver>(Lease { host, pooled }: &mut Lease<D>, report: Report) -> bool {
    match report {
        Report::Outcome(..) => true,
        Report::Dropped | Report::OwnError if host.engine.limits.keep_on_drop => true,
        Report::Dropped | Report::OwnError => {
            contain(|| host.engine.driver.is_clean(&mut pooled.conn)).unwrap_or(false)
        }
        Report::Cancelled | Report::TimedOut | Report::TooSlow => {
            contain(|| host.engine.driver.is_clean_after_cancel(&mut pooled.conn)).unwrap_or(false)
        }
    }
}

#[inline]
fn keep<D: Driver>(mut lease: Lease<D>, offer: Offer, now: Nanos) {
    let (driver, conn) = (&lease.host.engine.driver, &mut lease.pooled.conn);
    match contain(|| driver.is_reusable(conn).then(|| driver.needs_reset(conn))).flatten() {
        Some(false) => lease.offer(offer, true, now),
        Some(true) => background::reset(lease, offer),
        None => lease.close(),
    }
}

#[cold]
fn close_broken<D: Driver>(Lease { host, pooled }: Lease<D>, fault: Fault) {
    host.engine.meter.count(Counter::ConnFails);
    host.pool().close_broken(pooled, fault == Fault::Stale);
}

#[cold]
fn close_dirty<D: Driver>(lease: Lease<D>, report: Report, was_reused: bool) {
    let engine = &lease.host.engine;
    match report {
        // If the host has hung, its idle connections would each cost a caller its deadline.
        Report::TimedOut => lease.host.pool().test_older_than(lease.pooled.order()),
        Report::Dropped | Report::Cancelled => engine.meter.count(Counter::ConnsDropped),
        _ => {}
    }
    if report == Report::Dropped && !was_reused {
        engine.drops.note_dropped(&engine.roster.name);
    }
    lease.close();
}
