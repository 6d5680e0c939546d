//! Time, chance, locks and other helpers that know nothing of pools.

pub(crate) mod clock;
pub(crate) mod contain;
pub(crate) mod lock_order;
pub(crate) mod open_files;
pub(crate) mod random;
pub(crate) mod sync;
pub(crate) mod task;
