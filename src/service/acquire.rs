//! One borrow, from the selecter's pick to a tested connection.
//!
//! A borrow that finds an idle connection, and whose test needs no wait, allocates nothing,
//! sets no timer and takes only its host's lock.

use std::panic::Location;
use std::pin::{Pin, pin};
use std::task::Poll;
use std::time::Duration;

use tokio::time::sleep_until;

use super::conn::Conn;
use super::queue::Offer;
use super::seat::Lease;
use super::shared::Shared;
use crate::address::Address;
use crate::clock::{Nanos, nanos};
use crate::contain::{contain, contain_async};
use crate::driver::Driver;
use crate::error::{Cause, GetError, GetErrorKind, HostFailure, Step};
use crate::fault::Fault;
use crate::options::GetOptions;
use crate::pool::{PATIENCE, calls};
use crate::record::{Outcome, Verdict};
use crate::roster::Fleet;
use crate::score::Score;

/// One caller's search for a connection.
pub(super) struct Hunt<'a, E> {
    pub(super) options: &'a GetOptions,
    pub(super) started: Nanos,
    /// The time as last read.
    pub(super) now: Nanos,
    pub(super) deadline: Nanos,
    pub(super) setbacks: Vec<Setback<E>>,
    /// A hunt that runs beside a slow test starts no other.
    is_detour: bool,
}

/// The borrow tests that one host has failed this caller.
pub(super) struct Setback<E> {
    pub(super) failure: HostFailure<E>,
    pub(super) count: u32,
    /// The host was to blame, so any other is better.
    pub(super) is_blamed: bool,
}

impl<'a, E> Hunt<'a, E> {
    #[inline]
    pub(super) fn new(options: &'a GetOptions, now: Nanos, timeout: Duration) -> Self {
        Self {
            options,
            started: now,
            now,
            deadline: now + nanos(timeout),
            setbacks: Vec::new(),
            is_detour: false,
        }
    }

    pub(super) fn setback(&self, address: &Address) -> Option<&Setback<E>> {
        self.setbacks
            .iter()
            .find(|setback| setback.failure.address == *address)
    }

    fn note(&mut self, failure: HostFailure<E>, is_blamed: bool) {
        let count = self
            .setback(&failure.address)
            .map_or(0, |setback| setback.count)
            + 1;
        self.setbacks
            .retain(|setback| setback.failure.address != failure.address);
        self.setbacks.push(Setback {
            failure,
            count,
            is_blamed,
        });
    }
}

/// How a borrow test that did not pass at once came out.
enum Tested<D: Driver> {
    Done(Result<(), Cause<D::Error>>),
    /// Another host served first.
    Overtaken(Lease<D>),
    OutOfTime,
}

type Detour<'a, D> = Pin<Box<dyn Future<Output = Option<Lease<D>>> + Send + 'a>>;

impl<D: Driver> Shared<D> {
    #[inline]
    pub(super) async fn get(
        &self,
        options: &GetOptions,
        borrowed_at: &'static Location<'static>,
    ) -> Result<Conn<D>, GetError<D::Error>> {
        // A loop of borrows that never waits must still let other tasks run.
        tokio::task::coop::consume_budget().await;
        let timeout = options.timeout.unwrap_or(self.limits.wait_timeout);
        let mut hunt = Hunt::new(options, self.now(), timeout);
        match self.acquire(&mut hunt).await {
            Ok(lease) => {
                let delay = hunt.now.saturating_sub(hunt.started);
                self.meter.lent(delay, || lease.seat.member.score(hunt.now));
                Ok(Conn::new(lease, borrowed_at))
            }
            Err(kind) => Err(self.fail(kind, hunt)),
        }
    }

    #[inline]
    async fn acquire(&self, hunt: &mut Hunt<'_, D::Error>) -> Result<Lease<D>, GetErrorKind> {
        loop {
            let lease = match self.take_first_choice(hunt) {
                Ok(lease) => lease,
                Err(first) => self.wait(hunt, first).await?,
            };
            if !lease.is_fresh && hunt.now >= lease.slot.expires_at {
                lease.report_nothing();
                lease.seat.discard(lease.slot);
                continue;
            }
            let mut trying = Trying(Some(lease));
            let tested = match &mut trying.0 {
                Some(lease) if !lease.is_fresh && self.limits.test_on_borrow => {
                    self.test(lease, hunt).await
                }
                _ => Tested::Done(Ok(())),
            };
            let result = match tested {
                Tested::Done(result) => result,
                Tested::Overtaken(other) => return Ok(other),
                Tested::OutOfTime => return Err(GetErrorKind::Timeout),
            };
            if let Some(lease) = trying.0.take().and_then(|l| self.conclude(l, result, hunt)) {
                return Ok(lease);
            }
        }
    }

    #[inline]
    async fn test(&self, lease: &mut Lease<D>, hunt: &mut Hunt<'_, D::Error>) -> Tested<D> {
        let Lease { seat, slot, .. } = lease;
        let idle = Duration::from_nanos(hunt.now.saturating_sub(slot.idle_since));
        let mut test = pin!(contain_async(|| self
            .driver
            .test_on_borrow(&mut slot.conn, idle)));
        if let Poll::Ready(result) = calls::poll_once(test.as_mut()).await {
            return Tested::Done(calls::cause_of(result));
        }

        let limit = self.limits.test_timeout;
        let time_up = hunt.now + nanos(limit);
        // Far from the host, a test is slow without being sick.
        let usual = seat.stock.lock().gate.typical().unwrap_or(0);
        let detour_at = hunt.now + PATIENCE.max(2 * usual);
        let (options, deadline, is_detour) = (hunt.options, hunt.deadline, hunt.is_detour);
        let detour = async {
            sleep_until(self.roster.clock.instant(detour_at)).await;
            self.detour(options.clone().avoid(seat.member.address.clone()), deadline)
                .await
        };
        let slow = async {
            tokio::select! {
                biased;
                result = test => Tested::Done(calls::cause_of(result)),
                Some(other) = detour, if !is_detour => Tested::Overtaken(other),
                () = sleep_until(self.roster.clock.instant(time_up.min(deadline))) => match time_up {
                    _ if deadline < time_up => Tested::OutOfTime,
                    _ => Tested::Done(Err(Cause::TimedOut(limit))),
                },
            }
        };
        // Boxed, so that the timers do not weigh on the future of every borrow.
        let tested = Box::pin(slow).await;
        hunt.now = self.now();
        if matches!(tested, Tested::OutOfTime) {
            hunt.note(seat.failure(Step::Test, Cause::Unanswered), false);
        }
        tested
    }

    /// Looks for a connection on another host while a test hangs.
    fn detour(&self, options: GetOptions, deadline: Nanos) -> Detour<'_, D> {
        Box::pin(async move {
            let mut hunt = Hunt::new(&options, self.now(), Duration::ZERO);
            (hunt.deadline, hunt.is_detour) = (deadline, true);
            self.acquire(&mut hunt).await.ok()
        })
    }

    /// Returns the lease if its test lets it be lent.
    #[inline]
    fn conclude(
        &self,
        mut lease: Lease<D>,
        result: Result<(), Cause<D::Error>>,
        hunt: &mut Hunt<'_, D::Error>,
    ) -> Option<Lease<D>> {
        if let Err(cause) = result {
            lease = self.fail_test(lease, cause, hunt)?;
        }
        let is_backup = contain(|| self.driver.is_backup(&lease.slot.conn)).unwrap_or(false);
        if self.roster.set_backup(&lease.seat.member, is_backup) {
            self.changed();
        }
        // The host's latency starts here, not with the caller's wait or our test.
        lease.ticket.began_at = hunt.now;
        Some(lease)
    }

    #[cold]
    fn fail_test(
        &self,
        lease: Lease<D>,
        cause: Cause<D::Error>,
        hunt: &mut Hunt<'_, D::Error>,
    ) -> Option<Lease<D>> {
        let (seat, now) = (lease.seat.clone(), hunt.now);
        let fault = seat.judge_test(&cause, &lease.slot);
        if fault == Fault::Request {
            return Some(lease);
        }
        if fault.blames_host() {
            lease.report(&Outcome::new(
                Some(fault),
                Score::DOWN,
                lease.ticket.latency(now),
                now,
            ));
        } else {
            lease.report_nothing();
        }
        if fault.keeps_conn() {
            seat.offer(lease.slot, Offer::Doubtful, false, now);
        } else {
            seat.discard_older(&lease.slot);
            seat.discard(lease.slot);
        }
        hunt.note(seat.failure(Step::Test, cause), fault.blames_host());
        None
    }
}

/// Holds a connection during its borrow test. Cut short, the test may have left half an
/// exchange on it, and may have hung as its siblings' would.
struct Trying<D: Driver>(Option<Lease<D>>);

impl<D: Driver> Drop for Trying<D> {
    #[inline]
    fn drop(&mut self) {
        if let Some(lease) = self.0.take() {
            let now = lease.seat.shared.now();
            lease.report(&Outcome::unscored(
                Verdict::Abandoned,
                lease.ticket.latency(now),
                now,
            ));
            lease.seat.suspect_older(&lease.slot);
            lease.seat.discard(lease.slot);
        }
    }
}
