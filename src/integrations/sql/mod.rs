//! What is true of database servers whatever the client library. Nothing here does I/O.

// Only the PostgreSQL driver uses all of it.
#![cfg_attr(not(feature = "postgres"), allow(dead_code))]

pub(super) mod lag;
pub(super) mod memory;
pub(super) mod role;
pub(super) mod sqlstate;
