//! One borrow, from the selecter's pick to a tested connection.
//!
//! A borrow that finds an idle connection, and whose test needs no wait, allocates nothing,
//! sets no timer and takes only its host's lock. All else is boxed, so that its state does
//! not weigh on every borrow.

use std::convert::identity;
use std::future::pending;
use std::panic::Location;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tokio::time::sleep_until;
use tracing::field::{Empty, debug};
use tracing::level_filters::LevelFilter;

use super::explain::fail;
use super::loan::Loan;
use super::pick::{take_first_choice, take_idle};
use super::shared::{Engine, Lease};
use super::validation::{SecondBorrow, TestOutcome, validate};
use super::wait::wait;
use crate::choice::record::HostId;
use crate::driver::Driver;
use crate::error::{GetError, GetErrorKind, Refusal};
use crate::pooling::pool::HostPool;
use crate::pooling::queue::{Checkout, Position, Purpose};
use crate::support::clock::{MILLISECOND, Nanos};
use crate::values::options::GetOptions;

/// How long a test may go unanswered before its caller looks to other hosts too.
const TEST_PATIENCE: Nanos = 250 * MILLISECOND;
/// One in this many borrows draws on the task's budget, so that a loop of borrows that
/// never waits still lets other tasks run.
const BORROWS_PER_BUDGET: u64 = 16;

/// `wrap` makes the caller's own type of the loan.
#[allow(
    clippy::manual_async_fn,
    reason = "an async fn would copy its arguments once more"
)]
pub(crate) fn borrow<D: Driver, T>(
    engine: &Engine<D>,
    options: &GetOptions,
    site: &'static Location<'static>,
    purpose: &Purpose<'_>,
    wrap: impl FnOnce(Loan<D>) -> T,
) -> impl Future<Output = Result<T, GetError<D::Error>>> {
    async move {
        if engine.roster.rng_source.is_one_in(BORROWS_PER_BUDGET) {
            tokio::task::coop::consume_budget().await;
        }
        let service = &*engine.roster.name;
        // With tracing's `log` feature, even a span that is turned off does some work.
        let span = (LevelFilter::current() >= LevelFilter::DEBUG)
            .then(|| tracing::debug_span!("borrow", service, host = Empty, wait = Empty));
        let mut checkout = Checkout::new(options, *purpose, site, engine.now(), &engine.limits);
        let result = loop {
            // While callers queue, a newcomer first sees whether it belongs behind them.
            let is_crowded = engine.waiting.spans_hosts.load(Relaxed);
            let mut idle = None;
            let mut first = None;
            if engine.roster.awaits_comparison() {
                idle = take_first_choice(engine, &checkout, &mut first);
            } else if !is_crowded && checkout.failed_tests.is_empty() {
                let picked = engine.roster.selecters_choice(options, checkout.now);
                idle = picked.and_then(|picked| take_idle(picked, checkout.now, &mut first));
            }
            let mut lease = match idle {
                Some(lease) => lease,
                None => match wait(engine, &mut checkout, first).await {
                    Ok(lease) => lease,
                    Err(refusal) => break Err(refusal),
                },
            };
            // If this connection proves unfit, the caller is ahead of those who have come since.
            if checkout.position == Position::Back {
                checkout.position = Position::Front;
            }
            if !std::mem::take(&mut lease.pooled.is_fresh) {
                if lease.pooled.is_expired(checkout.now) {
                    lease.cancel_use();
                    lease.close();
                    continue;
                }
                if let Some(tester) = lease.pooled.tester.take() {
                    let second = |host, checkout: &_| second_borrow(engine, host, checkout);
                    lease = match validate(engine, lease, tester, &mut checkout, second).await {
                        TestOutcome::Passed(lease) => lease,
                        TestOutcome::Unfit => continue,
                        TestOutcome::Overtaken(loan) => break Ok(loan),
                        TestOutcome::OutOfTime => break Err(Refusal::Of(GetErrorKind::Timeout)),
                    };
                }
            }
            if turns_out_backup(&lease) {
                lease.pass_on();
                continue;
            }
            break Ok(Loan::begin(lease, &checkout));
        };
        if let Some(span) = span.filter(|span| !span.is_disabled()) {
            let wait = Duration::from_nanos(checkout.borrower.age(engine.now()));
            span.record("wait", debug(wait));
            span.record(
                "host",
                result.as_ref().ok().map(|loan| loan.address().as_str()),
            );
        }
        match result {
            Ok(loan) => Ok(wrap(loan)),
            Err(refusal) => Err(fail(engine, refusal, checkout)),
        }
    }
}

/// Borrows from another host than `host`, once its test has outlasted the caller's patience.
fn second_borrow<'a, D: Driver>(
    engine: &'a Engine<D>,
    host: HostId,
    checkout: &Checkout<'a, D::Error>,
) -> SecondBorrow<'a, D> {
    let (options, borrower, site) = (checkout.options, checkout.borrower, checkout.site);
    let began_at = engine.now();
    let is_second = matches!(checkout.purpose, Purpose::BesideTest(_));
    Box::pin(async move {
        if is_second {
            return pending().await;
        }
        let clock = &engine.roster.clock;
        sleep_until(clock.instant(began_at + TEST_PATIENCE)).await;
        let host = engine.endpoint(host)?;
        // Far from the host, a test is slow without being sick.
        let usual = host.read_pool(HostPool::usual_dial_time).unwrap_or(0);
        if 2 * usual > TEST_PATIENCE {
            sleep_until(clock.instant(began_at + 2 * usual)).await;
        }
        let elsewhere = options.clone().avoid(host.record.address.clone());
        let purpose = &Purpose::BesideTest(&borrower);
        borrow(engine, &elsewhere, site, purpose, identity)
            .await
            .ok()
    })
}

/// Whether the test has just shown the host to be a last resort, so that another may be the
/// better pick.
#[inline]
fn turns_out_backup<D: Driver>(Lease { host, pooled }: &Lease<D>) -> bool {
    let is_backup = host.is_backup(&pooled.conn);
    let is_news = host.engine.roster.set_backup(&host.record, is_backup);
    is_news && is_backup
}
