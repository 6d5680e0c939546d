//! A borrow test that is slow, fails or is cut short.

use std::panic::Location;
use std::pin::Pin;

use tokio::time::sleep_until;

use super::conn::Conn;
use super::hunt::Hunt;
use super::seat::{Lease, Seat};
use super::shared::Shared;
use super::wants::Offer;
use crate::clock::{Nanos, nanos};
use crate::driver::Driver;
use crate::error::{Cause, Step};
use crate::fault::Fault;
use crate::options::GetOptions;
use crate::pool::PATIENCE;
use crate::record::{Outcome, Verdict};
use crate::score::Score;

const HELD: &str = "Trying holds its lease until it is consumed";

/// How a borrow test came out, if it did not pass.
pub(super) enum Vetted<D: Driver> {
    Failed(Cause<D::Error>),
    /// Another host served first.
    Overtaken(Conn<D>),
    OutOfTime,
    /// The host was removed, or the service closed.
    Retired,
}

type Detour<'a, D> = Pin<Box<dyn Future<Output = Option<Conn<D>>> + Send + 'a>>;

impl<D: Driver> Shared<D> {
    /// Waits for a test that did not end at once and, if it hangs, looks to other hosts too.
    pub(super) async fn await_test(
        &self,
        test: impl Future<Output = Result<(), Cause<D::Error>>>,
        seat: &Seat<D>,
        hunt: &mut Hunt<'_, D::Error>,
        borrowed_at: &'static Location<'static>,
    ) -> Option<Vetted<D>> {
        let (clock, limit, now) = (&self.roster.clock, self.limits.test_timeout, self.now());
        let time_up = now + nanos(limit);
        // Far from the host, a test is slow without being sick.
        let usual = seat.stock.lock().gate.typical().unwrap_or(0);
        let (options, span) = (hunt.options, (hunt.started, hunt.deadline));
        let detour = async {
            sleep_until(clock.instant(now + PATIENCE.max(2 * usual))).await;
            let options = options.clone().avoid(seat.member.address.clone());
            self.detour(options, borrowed_at, span).await
        };
        let vetted = tokio::select! {
            biased;
            result = seat.until_retired(test) => match result {
                Some(result) => result.err().map(Vetted::Failed),
                None => Some(Vetted::Retired),
            },
            Some(conn) = detour, if !hunt.is_detour => Some(Vetted::Overtaken(conn)),
            () = sleep_until(clock.instant(time_up.min(hunt.deadline))) => {
                if hunt.deadline < time_up {
                    hunt.note(seat.failure(Step::Test, Cause::Unanswered), false);
                    Some(Vetted::OutOfTime)
                } else {
                    Some(Vetted::Failed(Cause::TimedOut(limit)))
                }
            }
        };
        hunt.now = self.now();
        vetted
    }

    fn detour(
        &self,
        options: GetOptions,
        borrowed_at: &'static Location<'static>,
        span: (Nanos, Nanos),
    ) -> Detour<'_, D> {
        Box::pin(async move { self.get(&options, borrowed_at, Some(&span)).await.ok() })
    }
}

/// Holds a connection during its borrow test. Cut short, the test may have left half an
/// exchange on it, and may have hung as its siblings' would.
pub(super) struct Trying<D: Driver>(Option<Lease<D>>);

impl<D: Driver> Trying<D> {
    #[inline]
    pub(super) fn new(lease: Lease<D>) -> Self {
        Self(Some(lease))
    }

    #[inline]
    pub(super) fn lease(&mut self) -> &mut Lease<D> {
        self.0.as_mut().expect(HELD)
    }

    #[inline]
    pub(super) fn pass(mut self) -> Lease<D> {
        self.0.take().expect(HELD)
    }

    /// Closes a connection that has outlived `max_lifetime`, or its host.
    #[cold]
    pub(super) fn expire(self) {
        let lease = self.pass();
        lease.report_nothing();
        lease.seat.discard(lease.slot);
    }

    /// Deals with a failed test, and hands the connection back if it may be lent all the same.
    #[cold]
    pub(super) fn fail(
        mut self,
        cause: Cause<D::Error>,
        hunt: &mut Hunt<'_, D::Error>,
    ) -> Option<Self> {
        let Lease { seat, slot } = self.lease();
        let fault = seat.judge_test(&cause, slot);
        if fault == Fault::Request {
            return Some(self);
        }
        let (lease, now) = (self.pass(), hunt.now);
        if fault.blames_host() {
            let latency = lease.slot.ticket.latency(now);
            lease.report(&Outcome::new(Some(fault), Score::DOWN, latency, now));
        } else {
            lease.report_nothing();
        }
        let Lease { seat, slot } = lease;
        if fault.keeps_conn() {
            seat.offer(slot, Offer::Doubtful, false, now);
        } else {
            seat.discard_older(&slot);
            seat.discard(slot);
        }
        hunt.note(seat.failure(Step::Test, cause), fault.blames_host());
        None
    }
}

impl<D: Driver> Drop for Trying<D> {
    #[inline]
    fn drop(&mut self) {
        if let Some(lease) = self.0.take() {
            cut_short(lease);
        }
    }
}

#[cold]
fn cut_short<D: Driver>(lease: Lease<D>) {
    let now = lease.seat.shared.now();
    let held = lease.slot.ticket.latency(now);
    lease.report(&Outcome::unscored(Verdict::Abandoned, held, now));
    lease.seat.suspect_older(&lease.slot);
    lease.seat.discard(lease.slot);
}
