//! What is true of database servers whatever the client library. Nothing here does I/O.

pub(super) mod lag;
pub(super) mod memory;
pub(super) mod role;
pub(super) mod sqlstate;
