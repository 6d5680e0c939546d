//! A connection that a caller holds, and what its return teaches.
//!
//! The outcome of a loan is the caller's, if it reports an error. Otherwise it is what the driver
//! saw, and only failing that is it the caller's success, or nothing at all.

use std::error::Error;

use super::background;
use super::lease::Lease;
use crate::choice::record::{Caveat, Circumstances, Ending, Outcome, Verdict};
use crate::choice::roster::Fleet;
use crate::driver::{Driver, Evidence};
use crate::pooling::pool::WatchedLoan;
use crate::pooling::queue::{Checkout, LoanEnd, Offer};
use crate::support::clock::{Nanos, nanos};
use crate::support::contain::contain;
use crate::telemetry::Counter;
use crate::values::address::Address;
use crate::values::fault::Fault;
use crate::values::score::Score;

const HELD: &str = "a Loan holds its lease until it is consumed";

/// What the borrower says of its use.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Report {
    Outcome(Option<Fault>, Score),
    /// Nothing. It may have finished, met an error or been cancelled.
    Dropped,
    /// It ended with an error that is not known to be the driver's.
    OwnError,
    /// Its work was cancelled.
    Cancelled,
    /// Its work was cancelled at the caller's deadline.
    TimedOut,
    /// Its work outlasted the limit that the caller set for any one host.
    TooSlow,
}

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
        (pooled.ticket.began_at, pooled.borrower) = (now, Some(borrower));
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
                borrowed_at: borrower.site,
            });
        }
        Self { lease: Some(lease) }
    }

    #[inline]
    fn lease(&self) -> &Lease<D> {
        self.lease.as_ref().expect(HELD)
    }

    #[inline]
    pub(crate) fn conn(&self) -> &D::Conn {
        &self.lease().pooled.conn
    }

    #[inline]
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
            if (engine.roster).answer(&host.record, &mut pooled.ticket, engine.now()) {
                engine.changed();
            }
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
    #[inline]
    pub(crate) fn end(mut self, report: Report) -> Option<Fault> {
        end(self.lease.take()?, report)
    }

    /// Takes the connection out of the pool for good.
    pub(crate) fn detach(mut self) -> D::Conn {
        let mut lease = self.lease.take().expect(HELD);
        let now = stop_clock(&mut lease);
        lease.finish_use(&Outcome::unscored(Verdict::Void, 0, now));
        background::forget(&lease.host);
        lease.pooled.into_inner().conn
    }
}

impl<D: Driver> Drop for Loan<D> {
    #[inline]
    fn drop(&mut self) {
        if let Some(lease) = self.lease.take() {
            match lease.pooled.expects_report || std::thread::panicking() {
                true => end(lease, Report::Cancelled),
                false => end(lease, Report::Dropped),
            };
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
#[inline]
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
    let is_late = (lease.pooled.borrower).is_some_and(|borrower| borrower.is_out_of_time(now));
    let report = match report {
        // The caller gave its deadline, and runs its own timer.
        Report::Dropped if is_late && seen.is_none() => {
            lease.host.engine.meter.count(Counter::CallErrors);
            lease.host.engine.meter.count(Counter::CallTimeouts);
            Report::TimedOut
        }
        report => report,
    };
    let result = match (report, seen) {
        // A wrong request that the caller took in its stride leaves its score standing.
        (Report::Outcome(None, _), Some(Some(fault))) if fault != Fault::Request => {
            Some((Some(fault), Score::DOWN))
        }
        (Report::Outcome(fault, score), _) => Some((fault, score)),
        (Report::TooSlow, _) => Some((Some(Fault::Fatal), Score::DOWN)),
        (_, Some(None)) => Some((None, Score::UP)),
        (_, Some(fault)) => Some((fault, Score::DOWN)),
        (_, None) => None,
    };
    let fault = result.and_then(|(fault, _)| fault);
    let is_broken = fault.is_some_and(|fault| !fault.keeps_conn());
    let is_clean = !is_broken && is_clean(&mut lease, report);
    let ending = match report {
        Report::Cancelled | Report::TimedOut | Report::TooSlow => Ending::Dirty,
        Report::Dropped if result.is_none() && is_clean => Ending::Clean,
        Report::Dropped if result.is_none() => Ending::Dirty,
        Report::Dropped | Report::OwnError | Report::Outcome(..) => Ending::Reported,
    };

    let Lease { host, pooled } = &mut lease;
    let (engine, lent_at) = (&host.engine, pooled.ticket.began_at);
    // The borrower may have stopped the clock while the server still had more to send.
    let held = pooled.ticket.latency(now);
    let mut latency = (evidence.server_time).map_or(held, |time| nanos(time).min(held));
    let circumstances = &mut pooled.ticket.circumstances;
    circumstances.ending = ending;
    circumstances.caveat = match report {
        Report::TimedOut | Report::TooSlow => Caveat::TimedOut,
        Report::OwnError => Caveat::UnknownError,
        Report::Outcome(..) | Report::Dropped | Report::Cancelled => Caveat::None,
    };
    if engine.heartbeat.was_paused(lent_at, now) {
        circumstances.caveat = Caveat::Paused;
        latency = host.record.latency().map_or(0, nanos);
    } else if let Some(borrower) = pooled.borrower {
        let loan = LoanEnd {
            borrower,
            lent_at,
            ending,
        };
        engine.sample_loan(&loan, now);
    }
    let was_reused = std::mem::replace(&mut pooled.is_reused, true);
    lease.finish_use(&match result {
        Some((fault, score)) => Outcome::new(fault, score, latency, now),
        None => Outcome::unscored(Verdict::Abandoned, latency, now),
    });

    match fault {
        Some(fault) if is_broken => close_broken(lease, fault),
        _ if !is_clean => close_dirty(lease, report, was_reused),
        Some(Fault::Temporary) => keep(lease, Offer::Doubtful, now),
        _ => keep(lease, Offer::Returned, now),
    }
    fault
}

/// Whether the borrower has left no part of an exchange on the connection.
#[inline]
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
fn close_broken<D: Driver>(lease: Lease<D>, fault: Fault) {
    let (host, order) = (&lease.host, lease.pooled.order());
    host.engine.meter.count(Counter::ConnFails);
    // A test may be blind to what broke it, so a second break closes the siblings untested.
    let broke_before = host.pool().mark_broken();
    match fault == Fault::Stale || broke_before {
        true => host.close_older(order),
        false => host.test_older(order),
    }
    lease.close();
}

#[cold]
fn close_dirty<D: Driver>(lease: Lease<D>, report: Report, was_reused: bool) {
    let engine = &lease.host.engine;
    match report {
        // If the host has hung, its idle connections would each cost a caller its deadline.
        Report::TimedOut => lease.host.test_older(lease.pooled.order()),
        Report::Dropped | Report::Cancelled => engine.meter.count(Counter::ConnsDropped),
        _ => {}
    }
    if report == Report::Dropped && !was_reused {
        engine.note_dropped_unused();
    }
    lease.close();
}
