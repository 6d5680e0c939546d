//! A caller's wait for the test of its connection, and what the result leads to.

use std::future::poll_fn;
use std::pin::Pin;
use std::task::Poll;

use tokio::time::sleep_until;

use super::driver_calls::is_full;
use super::loan::Loan;
use super::shared::{Engine, Lease, Tested, Tester};
use crate::choice::record::{HostId, Outcome};
use crate::driver::Driver;
use crate::error::{Cause, Step};
use crate::pooling::queue::{Checkout, Finish, LoanEnd, Offer, Purpose};
use crate::support::task::TaskId;
use crate::telemetry::Counter;
use crate::values::fault::Fault;
use crate::values::score::Score;

pub(super) enum TestOutcome<D: Driver> {
    Passed(Lease<D>),
    /// The caller needs another connection.
    Unfit,
    /// Another host served first.
    Overtaken(Loan<D>),
    OutOfTime,
}

/// A borrow from another host, which runs beside a slow test.
pub(super) type SecondBorrow<'a, D> = Pin<Box<dyn Future<Output = Option<Loan<D>>> + Send + 'a>>;

/// `second_borrow` is called, with the tested host, only if the test does not end at once.
pub(super) async fn validate<'a, D: Driver>(
    engine: &'a Engine<D>,
    lease: Lease<D>,
    mut tester: Tester<D>,
    checkout: &mut Checkout<'a, D::Error>,
    second_borrow: impl FnOnce(HostId, &Checkout<'a, D::Error>) -> SecondBorrow<'a, D>,
) -> TestOutcome<D> {
    let (host, order) = (lease.host.record.id, lease.pooled.order());
    let idle = lease.pooled.idle_time(checkout.now);
    tester.start((lease, idle));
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
    let second = second_borrow(host, checkout);
    Box::pin(slow.race(second, checkout)).await
}

/// Acts on a test's result. `checkout` is `None` if the caller has left.
fn conclude<D: Driver>(
    tested: Tested<D>,
    tester: Tester<D>,
    checkout: Option<&mut Checkout<'_, D::Error>>,
) -> TestOutcome<D> {
    let Some((mut lease, result)) = tested else {
        return TestOutcome::Unfit;
    };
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
    if let Some(checkout) = checkout.filter(|_| !is_full(&host.engine.driver, &cause)) {
        checkout.note_failed_test(host.failure(Step::Test, cause), fault.blames_host());
    }
    if fault.keeps_conn() {
        lease.offer(Offer::Doubtful, false, now);
    } else {
        host.pool().close_older_than(lease.pooled.order());
        lease.close();
    }
    TestOutcome::Unfit
}

/// A test that did not end at once. Dropped before it has, it goes on in the background.
struct SlowTest<'a, D: Driver> {
    engine: &'a Engine<D>,
    tester: Option<Tester<D>>,
    host: HostId,
    order: u64,
    /// What the queue learns if the caller gives up now.
    if_cancelled: Option<LoanEnd>,
}

impl<D: Driver> SlowTest<'_, D> {
    async fn race(
        mut self,
        second_borrow: SecondBorrow<'_, D>,
        checkout: &mut Checkout<'_, D::Error>,
    ) -> TestOutcome<D> {
        let (engine, host) = (self.engine, self.host);
        let deadline = engine.roster.clock.instant(checkout.borrower.deadline);
        let ended = poll_fn(|cx| self.tester.as_mut().map_or(Poll::Pending, |t| t.poll(cx)));
        let ended = tokio::select! {
            biased;
            tested = ended => Ok(tested),
            Some(loan) = second_borrow => Err(TestOutcome::Overtaken(loan)),
            () = sleep_until(deadline) => Err(TestOutcome::OutOfTime),
        };
        checkout.now = engine.now();
        self.if_cancelled = None;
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

impl<D: Driver> Drop for SlowTest<'_, D> {
    fn drop(&mut self) {
        let (engine, Some(mut tester)) = (self.engine, self.tester.take()) else {
            return;
        };
        if let Some(loan) = &self.if_cancelled {
            let now = engine.now();
            engine.meter.count(Counter::GetCancelled);
            engine.waiting.lock().queue.note_loan(loan, now);
        }
        // It may have hung, as its siblings' would.
        if let Some(host) = engine.endpoint(self.host) {
            host.pool().test_older_than(self.order);
        }
        engine.runtime.spawn(async move {
            let tested = poll_fn(|cx| tester.poll(cx)).await;
            if let TestOutcome::Passed(mut lease) = conclude(tested, tester, None) {
                lease.cancel_use();
                lease.host.note_working(&lease.pooled.conn);
                lease.pooled.is_fresh = true;
                let now = lease.host.engine.now();
                lease.offer(Offer::Returned, true, now);
            }
        });
    }
}
