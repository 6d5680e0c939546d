//! The driver's test of a connection that is about to be lent.
//!
//! A test runs in its caller's task, but it owns the connection and lives in a box. So when the
//! caller leaves, the test moves to a task of its own and finishes, and a sound connection is
//! not closed for a hurried caller's sake. Each connection keeps its box from test to test.

use std::future::{pending, poll_fn};
use std::pin::{Pin, pin};
use std::sync::{Mutex, PoisonError};
use std::task::{Context, Poll};
use std::time::Duration;

use tokio::time::sleep_until;

use super::driver_calls::cause_of;
use super::lease::Lease;
use super::{Engine, Loan, borrow};
use crate::choice::record::{HostId, Outcome};
use crate::driver::{Driver, has_own_test};
use crate::error::{Cause, Step};
use crate::pooling::pool::Limits;
use crate::pooling::queue::{Checkout, Finish, LoanEnd, Offer, Purpose};
use crate::support::clock::{MILLISECOND, Nanos, timeout_awake};
use crate::support::contain::contain_async;
use crate::support::task::TaskId;
use crate::telemetry::Counter;
use crate::values::fault::Fault;
use crate::values::score::Score;

/// How long a test may go unanswered before its caller looks to other hosts too.
const TEST_PATIENCE: Nanos = 250 * MILLISECOND;

pub(super) enum TestOutcome<D: Driver> {
    Passed(Lease<D>),
    /// The caller needs another connection.
    Unfit,
    /// Another host served first.
    Overtaken(Loan<D>),
    OutOfTime,
}

/// A test that has ended. Its result is `None` if the host was retired first.
type Tested<D> = (
    TestGuard<D>,
    Option<Result<(), Cause<<D as Driver>::Error>>>,
);

/// A reusable place for one test at a time.
pub(super) trait Tester<D: Driver>: Send + Sync {
    fn start(&mut self, guard: TestGuard<D>, idle: Duration);

    fn poll(&mut self, cx: &mut Context<'_>) -> Poll<Tested<D>>;
}

/// `None` if connections are lent untested.
pub(super) fn tester<D: Driver>(limits: &Limits) -> Option<Box<dyn Tester<D>>> {
    (limits.test_on_borrow && has_own_test::<D>()).then(|| {
        let running = Mutex::new(Box::pin(None));
        Box::new(Reusable { run, running }) as _
    })
}

struct Reusable<R, F> {
    run: R,
    /// Never locked. It lets a `Conn` be `Sync` though the driver's future is not.
    running: Mutex<Pin<Box<Option<F>>>>,
}

impl<R, F> Reusable<R, F> {
    fn running(&mut self) -> Pin<&mut Option<F>> {
        let running = self.running.get_mut();
        running.unwrap_or_else(PoisonError::into_inner).as_mut()
    }
}

impl<D: Driver, R, F> Tester<D> for Reusable<R, F>
where
    R: Fn(TestGuard<D>, Duration) -> F + Send + Sync,
    F: Future<Output = Tested<D>> + Send,
{
    fn start(&mut self, guard: TestGuard<D>, idle: Duration) {
        let test = (self.run)(guard, idle);
        self.running().set(Some(test));
    }

    fn poll(&mut self, cx: &mut Context<'_>) -> Poll<Tested<D>> {
        (self.running().as_pin_mut()).map_or(Poll::Pending, |test| test.poll(cx))
    }
}

async fn run<D: Driver>(mut guard: TestGuard<D>, idle: Duration) -> Tested<D> {
    let Lease { host, pooled } = guard.lease();
    let (driver, limit) = (&host.engine.driver, host.engine.limits.test_timeout);
    let result = {
        let conn = &mut pooled.conn;
        let mut test = pin!(contain_async(move || driver.test_on_borrow(conn, idle)));
        // Most tests end at once, and need no timer.
        match poll_fn(|cx| Poll::Ready(test.as_mut().poll(cx))).await {
            Poll::Ready(result) => Some(cause_of(result)),
            Poll::Pending => (Box::pin(host.until_retired(timeout_awake(limit, test))).await)
                .map(|ended| ended.map_or(Err(Cause::TimedOut(limit)), cause_of)),
        }
    };
    (guard, result)
}

/// Holds a connection during its test. If the test is dropped, as with its runtime, it may have
/// left half an exchange, so the connection is closed.
pub(super) struct TestGuard<D: Driver>(Option<Lease<D>>);

impl<D: Driver> TestGuard<D> {
    const HELD: &str = "a TestGuard holds its lease until it is consumed";

    fn lease(&mut self) -> &mut Lease<D> {
        self.0.as_mut().expect(Self::HELD)
    }

    fn into_lease(mut self) -> Lease<D> {
        self.0.take().expect(Self::HELD)
    }
}

impl<D: Driver> Drop for TestGuard<D> {
    fn drop(&mut self) {
        if let Some(lease) = self.0.take() {
            lease.cancel_use();
            lease.close();
        }
    }
}

#[inline]
pub(super) async fn test<D: Driver>(
    engine: &Engine<D>,
    lease: Lease<D>,
    mut tester: Box<dyn Tester<D>>,
    checkout: &mut Checkout<'_, D::Error>,
) -> TestOutcome<D> {
    let (host, order) = (lease.host.record.id, lease.pooled.order());
    let idle = lease.pooled.idle_time(checkout.now);
    tester.start(TestGuard(Some(lease)), idle);
    if let Poll::Ready(tested) = poll_fn(|cx| Poll::Ready(tester.poll(cx))).await {
        return conclude(tested, tester, Some(checkout));
    }
    let slow = SlowTest {
        engine,
        tester: Some(tester),
        host,
        order,
        if_cancelled: matches!(checkout.purpose, Purpose::Caller).then_some(LoanEnd {
            borrower: checkout.borrower,
            task: TaskId::current(),
            lent_at: checkout.now,
            finish: Finish::OutOfTime,
        }),
    };
    Box::pin(slow.await_for(checkout)).await
}

/// Acts on a test's result. `checkout` is `None` if the caller has left.
#[inline]
fn conclude<D: Driver>(
    (guard, result): Tested<D>,
    tester: Box<dyn Tester<D>>,
    checkout: Option<&mut Checkout<'_, D::Error>>,
) -> TestOutcome<D> {
    let Some(result) = result else {
        return TestOutcome::Unfit;
    };
    let mut lease = guard.into_lease();
    lease.pooled.tester = Some(tester);
    match result {
        Ok(()) => TestOutcome::Passed(lease),
        Err(cause) => conclude_failed(lease, cause, checkout),
    }
}

#[cold]
fn conclude_failed<D: Driver>(
    lease: Lease<D>,
    cause: Cause<D::Error>,
    checkout: Option<&mut Checkout<'_, D::Error>>,
) -> TestOutcome<D> {
    let (host, now) = (&lease.host, lease.host.engine.now());
    let fault = host.classify_test(&cause, &lease.pooled);
    if fault == Fault::Request {
        return TestOutcome::Passed(lease);
    }
    if fault.blames_host() {
        let latency = lease.pooled.ticket.latency(now);
        lease.finish_use(&Outcome::new(Some(fault), Score::DOWN, latency, now));
    } else {
        lease.cancel_use();
    }
    // A full server does not use up a caller's attempts.
    if let Some(checkout) = checkout.filter(|_| !host.is_full(&cause)) {
        checkout.note_failed_test(host.failure(Step::Test, cause), fault.blames_host());
    }
    if fault.keeps_conn() {
        lease.offer(Offer::Doubtful, false, now);
    } else {
        host.close_older(lease.pooled.order());
        lease.close();
    }
    TestOutcome::Unfit
}

/// A test that did not end at once. Dropped before it has, it goes on in the background.
struct SlowTest<'a, D: Driver> {
    engine: &'a Engine<D>,
    tester: Option<Box<dyn Tester<D>>>,
    host: HostId,
    order: u64,
    /// What the queue learns if the caller gives up now.
    if_cancelled: Option<LoanEnd>,
}

type SecondBorrow<'a, D> = Pin<Box<dyn Future<Output = Option<Loan<D>>> + Send + 'a>>;

impl<D: Driver> SlowTest<'_, D> {
    async fn await_for(mut self, checkout: &mut Checkout<'_, D::Error>) -> TestOutcome<D> {
        let (engine, host) = (self.engine, self.host);
        let deadline = engine.roster.clock.instant(checkout.borrower.deadline);
        let ended = poll_fn(|cx| self.tester.as_mut().map_or(Poll::Pending, |t| t.poll(cx)));
        let ended = tokio::select! {
            biased;
            tested = ended => Ok(tested),
            Some(loan) = second_borrow(engine, host, checkout) => Err(TestOutcome::Overtaken(loan)),
            () = sleep_until(deadline) => Err(TestOutcome::OutOfTime),
        };
        (checkout.now, self.if_cancelled) = (engine.now(), None);
        match ended {
            Ok(tested) => match self.tester.take() {
                Some(tester) => conclude(tested, tester, Some(checkout)),
                None => TestOutcome::Unfit,
            },
            Err(outcome) => {
                if let (TestOutcome::OutOfTime, Some(host)) = (&outcome, engine.endpoint(host)) {
                    checkout.note_failed_test(host.failure(Step::Test, Cause::Unanswered), false);
                }
                outcome
            }
        }
    }
}

/// Borrows from another host than `host`, once its test has outlasted the caller's patience.
fn second_borrow<'a, D: Driver>(
    engine: &'a Engine<D>,
    host: HostId,
    checkout: &Checkout<'a, D::Error>,
) -> SecondBorrow<'a, D> {
    let (options, borrower, began_at) = (checkout.options, checkout.borrower, engine.now());
    let site = checkout.site;
    let is_second = matches!(checkout.purpose, Purpose::BesideTest(_));
    Box::pin(async move {
        if is_second {
            return pending().await;
        }
        let clock = &engine.roster.clock;
        sleep_until(clock.instant(began_at + TEST_PATIENCE)).await;
        let host = engine.endpoint(host)?;
        // Far from the host, a test is slow without being sick.
        let usual = host.read_pool().usual_dial_time().unwrap_or(0);
        if 2 * usual > TEST_PATIENCE {
            sleep_until(clock.instant(began_at + 2 * usual)).await;
        }
        let elsewhere = options.clone().avoid(host.record.address.clone());
        let purpose = &Purpose::BesideTest(&borrower);
        let loan = borrow(engine, &elsewhere, site, purpose, std::convert::identity);
        loan.await.ok()
    })
}

impl<D: Driver> Drop for SlowTest<'_, D> {
    fn drop(&mut self) {
        let (engine, Some(mut tester)) = (self.engine, self.tester.take()) else {
            return;
        };
        if let Some(loan) = &self.if_cancelled {
            let now = engine.now();
            engine.meter.count(Counter::GetCancelled);
            engine.waiting().queue.note_loan(loan, now);
        }
        // It may have hung, as its siblings' would.
        if let Some(host) = engine.endpoint(self.host) {
            host.test_older(self.order);
        }
        engine.runtime.spawn(async move {
            let tested = poll_fn(|cx| tester.poll(cx)).await;
            if let TestOutcome::Passed(mut lease) = conclude(tested, tester, None) {
                lease.cancel_use();
                lease
                    .host
                    .note_working(lease.host.is_backup(&lease.pooled.conn));
                lease.pooled.is_fresh = true;
                let now = lease.host.engine.now();
                lease.offer(Offer::Returned, true, now);
            }
        });
    }
}
