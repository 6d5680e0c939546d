//! Strategies that pick a host, and the [`Selecter`] trait for writing another.

mod adaptive;
mod choice;
mod round_robin;
mod selecter;

pub use adaptive::Adaptive;
pub(crate) use choice::Lineup;
pub use choice::{Candidate, Choice};
pub use round_robin::RoundRobin;
pub use selecter::Selecter;

pub use crate::record::{HostId, Outcome, Verdict};
