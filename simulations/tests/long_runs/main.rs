//! Seeded runs on the paused clock that are too long for a plain `cargo test`.
//!
//! They use the helpers of the library's own tests, where the short cases of each topic are.

#[path = "../../../tests/kit/mod.rs"]
mod kit;
#[allow(dead_code, reason = "only a part is used here")]
#[path = "../../../tests/choice/rig.rs"]
mod rig;
#[allow(dead_code, reason = "only a part is used here")]
#[path = "../../../tests/discovery/stage.rs"]
mod stage;
#[allow(dead_code, unused_imports, reason = "only a part is used here")]
#[path = "../../../tests/core/support.rs"]
mod support;

mod in_flight_limit;
mod outages;
mod overload;
mod partial;
mod quiet;
mod schedules;
mod strategies;
mod total_cap;
