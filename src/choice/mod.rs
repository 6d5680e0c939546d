//! What is known of each host, and which one gets the next request.

pub(crate) mod chooser;
pub(crate) mod record;
pub(crate) mod roster;

pub mod select;
