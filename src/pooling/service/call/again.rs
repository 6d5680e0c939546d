//! The borrow for a retry, whether a call makes it or a client of the user's own.

use std::convert::identity;
use std::panic::Location;
use std::time::Duration;

use tokio::time::sleep_until;

use crate::driver::Driver;
use crate::error::GetError;
use crate::error::GetErrorKind::{AllOut, NoHosts, Unreachable};
use crate::pooling::engine::{Engine, Loan, borrow};
use crate::pooling::queue::{Borrower, Purpose};
use crate::support::clock::nanos;
use crate::telemetry::Counter;
use crate::values::address::Address;
use crate::values::options::GetOptions;

/// The pause before a host is tried again is shortened by up to this share.
const RETRY_JITTER: f64 = 0.5;

/// Borrows from a host that is not among `tried` or, if there is none, from any after a pause.
pub(super) async fn borrow_again<D: Driver>(
    engine: &Engine<D>,
    options: &GetOptions,
    tried: &[Address],
    site: &'static Location<'static>,
) -> Result<Loan<D>, GetError<D::Error>> {
    let borrower = Borrower::new(options, engine.now(), &engine.limits);
    let elsewhere = (tried.iter().cloned()).fold(options.clone(), GetOptions::avoid);
    let loan = match borrow(engine, &elsewhere, site, &Purpose::Optional, identity).await {
        Err(error)
            if !tried.is_empty() && matches!(error.kind(), NoHosts | Unreachable | AllOut) =>
        {
            let delay = nanos(engine.limits.retry_delay);
            let resume_at =
                engine.now() + engine.roster.rng_source.rng().shorten(delay, RETRY_JITTER);
            if resume_at >= borrower.deadline {
                return Err(error);
            }
            sleep_until(engine.roster.clock.instant(resume_at)).await;
            let left = |end: u64| Duration::from_nanos(end.saturating_sub(engine.now()));
            let mut anywhere = options.clone().timeout(left(borrower.deadline));
            anywhere.total_timeout = options.total_timeout.map(|_| left(borrower.finish_by));
            borrow(engine, &anywhere, site, &Purpose::Optional, identity).await?
        }
        result => result?,
    };
    engine.meter.count(Counter::Retries);
    Ok(loan)
}
