//! What is known of one host. Nothing here does I/O or reads a clock: `now` is passed in.

mod average;
mod ending;
pub(crate) mod estimate;
mod load;
mod member;
mod outcome;
mod standing;
pub(crate) mod tuning;

pub(crate) use average::{Average, BUCKETS};
pub(crate) use ending::{Caveat, Circumstances, Ending};
pub use member::HostId;
pub(crate) use member::{LEAST_WEIGHT, Member, ScoreRules, Ticket};
pub use outcome::{Outcome, Verdict};
pub use standing::HostState;
pub(crate) use standing::Standing;
