//! One idea of the current primary, for every driver of a replicated database.
//!
//! After a failover the old primary may come back and call itself a primary, and all that is
//! written to it then is lost. So a driver takes each primary that it reaches to its
//! [`Election`], which applies three rules to each cluster:
//!
//! - **Stay.** The current primary keeps its place while it answers as the same process.
//! - **Choose the newest.** Otherwise all the service's hosts are asked, and the best claim wins.
//! - **Never go back.** A server that has been superseded is refused, even if no other is up.
//!
//! `choice` holds the rules and does no I/O. `election` asks the servers. A [`Term`] ties
//! connections to the outcome.

// No one driver uses all of it.
#![cfg_attr(
    not(all(feature = "postgres", feature = "redis", feature = "sqlx-postgres")),
    allow(dead_code, unused_imports)
)]

mod choice;
mod election;
mod term;
#[cfg(test)]
mod tests;

pub(super) use choice::{Answer, Candidate, Claim, SecondPrimary, Server};
pub(super) use election::{Election, MOST_HOSTS, SHORT_WAIT, Servers, gather};
pub(super) use term::{Admission, LONGEST_SILENCE, Term};
