//! Strategies that pick a host, and the [`Selecter`] trait for writing another.
//!
//! | Strategy | Picks |
//! |---|---|
//! | [`Adaptive`] | the host where a request should cost least (the default) |
//! | [`RoundRobin`] | each host in turn, by weight |
//! | [`Random`] | by weight, as RFC 2782 asks of SRV records |
//! | [`LeastInFlight`] | the less busy of two |
//! | [`PeakEwma`] | the lower of two by recent worst latency times load |
//! | [`EpsilonGreedy`], [`SoftMax`] | by the callers' scores |
//! | [`DecayingEpsilon`] | at random, faster hosts more often |
//! | [`ConsistentHash`] | by the caller's key |
//! | [`First`] | the first host that is up |
//! | [`UntilFailure`] | one host until it fails, then the next |
//! | [`LowestLatency`] | one host, the fastest, while sampling the others |
//! | [`Sticky`] | one host, the fastest, for a set time |

mod adaptive;
mod choice;
mod consistent_hash;
mod decaying_epsilon;
mod draw;
mod epsilon_greedy;
mod first;
mod least_in_flight;
mod lowest_latency;
mod peak_ewma;
mod per_host;
mod random;
mod round_robin;
mod selecter;
mod soft_max;
mod sticky;
mod until_failure;

pub use adaptive::Adaptive;
pub(crate) use choice::HostList;
pub use choice::{Candidate, Choice};
pub use consistent_hash::ConsistentHash;
pub use decaying_epsilon::{Calculator, DecayingEpsilon};
pub use epsilon_greedy::EpsilonGreedy;
pub use first::First;
pub use least_in_flight::LeastInFlight;
pub use lowest_latency::LowestLatency;
pub use peak_ewma::PeakEwma;
pub use random::Random;
pub use round_robin::RoundRobin;
pub use selecter::Selecter;
pub use soft_max::SoftMax;
pub use sticky::Sticky;
pub use until_failure::UntilFailure;

pub use crate::choice::record::{HostId, Outcome, Verdict};
