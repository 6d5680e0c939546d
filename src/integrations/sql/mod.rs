//! What is true of database servers whatever the client library.
//!
//! A driver implements [`Client`](client::Client), and [`check`](check::check) then decides
//! whether a session's server will do.

// No one driver uses all of it.
#![cfg_attr(
    not(all(feature = "postgres", feature = "sqlx-mysql")),
    allow(dead_code)
)]

pub(super) mod check;
pub(super) mod client;
mod lag;
pub(super) mod lineage;
pub(super) mod memory;
pub(super) mod role;
pub(super) mod session;
pub(super) mod sqlstate;
pub(super) mod standby;
