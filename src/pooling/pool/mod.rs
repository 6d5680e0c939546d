//! One host's connections, as a state machine.
//!
//! Nothing here takes a lock, reads a clock or runs a driver. A method is handed `now` and an
//! event, and notes what is to be done in its [`Actions`]. Start at [`HostPool`].

mod actions;
mod dial_limiter;
mod host_pool;
mod idle;
mod in_flight_limit;
mod limits;
mod pooled_conn;
mod silence;
mod state;
#[cfg(test)]
mod tests;

pub(crate) use actions::{Actions, Redial, Test};
pub(crate) use dial_limiter::{Attempt, DIAL_STALL, DialFailure};
pub(crate) use host_pool::{Demand, HostPool, Surroundings, Unreachable, WatchedLoan};
pub(crate) use in_flight_limit::UseEnd;
pub(crate) use limits::{Limits, pool_setters};
pub(crate) use pooled_conn::PooledConn;
pub(crate) use state::{Availability, PoolState};
