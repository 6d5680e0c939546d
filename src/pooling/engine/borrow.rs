//! One borrow, from the selecter's pick to a tested connection.
//!
//! A borrow that finds an idle connection, and whose test needs no wait, allocates nothing,
//! sets no timer and takes only its host's lock. All else is boxed, so that its state does
//! not weigh on every borrow.

use std::panic::Location;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tracing::field::{Empty, debug};

use super::borrow_test::{TestOutcome, test};
use super::explain::fail;
use super::lease::Lease;
use super::wait::wait;
use super::{Engine, HostRef, Loan};
use crate::choice::roster::{Fleet, Picked};
use crate::driver::Driver;
use crate::error::{GetError, GetErrorKind, Refusal};
use crate::pooling::queue::{Checkout, Position, Purpose};
use crate::support::clock::Nanos;
use crate::values::options::GetOptions;

/// One in this many borrows draws on the task's budget, so that a loop of borrows that
/// never waits still lets other tasks run.
const BORROWS_PER_BUDGET: u64 = 16;

/// `wrap` makes the caller's own type of the loan.
#[inline]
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
        let span = tracing::debug_span!("borrow", service, host = Empty, wait = Empty);
        let mut checkout = Checkout::new(options, *purpose, site, engine.now(), &engine.limits);
        let result = loop {
            // While callers queue, a newcomer first sees whether it belongs behind them.
            let is_crowded = engine.waiters_span_hosts.load(Relaxed);
            let (mut idle, mut first) = (None, None);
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
                    lease = match test(engine, lease, tester, &mut checkout).await {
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
        if !span.is_disabled() {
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

/// An idle connection of the host that the roster picks. A pick that has none is left in `first`.
#[cold]
pub(super) fn take_first_choice<D: Driver>(
    engine: &Engine<D>,
    checkout: &Checkout<'_, D::Error>,
    first: &mut Option<Picked<HostRef<D>>>,
) -> Option<Lease<D>> {
    if !checkout.failed_tests.is_empty() {
        return None;
    }
    let picked = engine.roster.first_choice(checkout.options, checkout.now)?;
    take_idle(picked, checkout.now, first)
}

#[inline]
fn take_idle<D: Driver>(
    mut picked: Picked<HostRef<D>>,
    now: Nanos,
    first: &mut Option<Picked<HostRef<D>>>,
) -> Option<Lease<D>> {
    if let Some(better) = picked.warm.take() {
        better.warm(now);
    }
    let Some(pooled) = picked.handle.take_idle(false, now) else {
        *first = Some(picked);
        return None;
    };
    let host = picked.handle;
    Some(Lease { host, pooled })
}

/// Whether the test has just shown the host to be a last resort, so that another may be the
/// better pick.
#[inline]
fn turns_out_backup<D: Driver>(Lease { host, pooled }: &Lease<D>) -> bool {
    let is_backup = host.is_backup(&pooled.conn);
    let is_news = host.engine.roster.set_backup(&host.record, is_backup);
    if is_news {
        host.engine.changed();
    }
    is_news && is_backup
}
