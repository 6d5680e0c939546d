//! Connections, and the callers who wait for them.

pub(crate) mod engine;
pub(crate) mod pool;
pub(crate) mod queue;
pub(crate) mod service;
