//! Who waits, for what, and who is served or shed next.
//!
//! Nothing here reads a clock or runs a driver. Each type is handed `now`, and returns what to do;
//! the engine does it. Only the [`Planner`] takes locks: it reads the roster and the pools, and
//! runs the user's selecter, so it must be called with none held.
//!
//! | Type | Decides |
//! |---|---|
//! | [`Planner`] | what one caller waits for, as an [`Acceptable`] |
//! | [`WaitQueue`] | who gets the next free connection, and who is shed |
//! | [`TotalCap`] | which connection makes way under `max_total_conns` |
//! | [`Outage`] | when a large fleet is unreachable, without a look at every host |

mod acceptable;
mod checkout;
mod line;
mod outage;
mod overload;
mod planner;
mod requests;
#[cfg(test)]
mod tests;
mod total_cap;
mod use_times;
mod wait_queue;
mod waiters;

pub(crate) use acceptable::{Acceptable, Offer};
pub(crate) use checkout::{Borrower, Checkout, Purpose};
pub(crate) use outage::{LARGE_FLEET, Outage};
pub(crate) use overload::{Finish, LoanEnd};
pub(crate) use planner::{Plan, Planner};
pub(crate) use total_cap::{CAP_REVIEW_INTERVAL, CapPressure, TotalCap};
pub(crate) use wait_queue::{Notice, Position, WaitQueue};
pub(crate) use waiters::Place;

use crate::choice::record::HostRecord;
use crate::pooling::pool::PoolState;
use crate::support::clock::Nanos;

/// A handle to a host, as this module sees it.
pub(crate) trait QueueHost: Clone {
    fn record(&self) -> &HostRecord;

    /// The host's pool at `now`. `own` of the waiters who target the host are the one who asks.
    fn pool_state(&self, own: usize, now: Nanos) -> PoolState;

    /// Counts a waiter who targets the host in (1) or out (-1).
    fn count_waiter(&self, step: isize);
}
