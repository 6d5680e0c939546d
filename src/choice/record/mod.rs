//! What is known of one host. Nothing here does I/O or reads a clock: `now` is passed in.

mod ailment;
mod average;
mod circumstances;
mod conduct;
pub(crate) mod estimate;
mod exclusions;
mod host_record;
mod load;
mod outcome;
pub(crate) mod tuning;

pub(crate) use ailment::Ailment;
pub(crate) use average::{Average, BUCKETS};
pub(crate) use circumstances::{Circumstances, Sign};
pub(crate) use conduct::{Conduct, Lapse, PerLapse, Period, Scale};
pub(crate) use exclusions::Exclusions;
pub use exclusions::HostState;
pub use host_record::HostId;
pub(crate) use host_record::{HostRecord, LEAST_WEIGHT, ScoreRules, Ticket};
pub use outcome::{Outcome, Verdict};
