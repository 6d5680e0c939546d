//! Host choice: the strategies and all that surrounds them, on tokio's paused clock.

mod adaptive;
mod by_latency;
mod by_score;
mod chooser;
mod ejection;
mod every_strategy;
mod hashing;
mod in_order;
mod long_uses;
mod pooled;
mod rig;
mod rotation;
mod top_speed;
mod traffic_notes;
