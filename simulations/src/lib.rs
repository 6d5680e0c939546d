//! Simulations of host choice. They run the real `Service` in virtual time, with seeds.

pub mod catalogue;
pub mod contender;
pub mod fleets;
pub mod generator;
pub mod monte_carlo;
pub mod overload;
pub mod plot;
pub mod report;
pub mod scenario;
pub mod servers;
pub mod subsets;
pub mod timeline;
pub mod traffic;
pub mod world;
