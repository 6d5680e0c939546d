//! One host's connections: the idle store, the pace of dialling, and expiry. The decisions
//! here are plain state that is handed `now`; only `calls` runs a driver.

pub(crate) mod calls;
mod gate;
mod idle;
mod limits;
mod stock;

pub(crate) use gate::{Attempt, PATIENCE};
pub(crate) use limits::{Limits, pool_setters};
pub(crate) use stock::{Demand, Loan, Outlook, Slot, Stock};
