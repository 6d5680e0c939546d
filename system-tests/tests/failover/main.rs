//! Writes and reads through the failovers of real PostgreSQL and MariaDB clusters.

mod checker;
mod drill;
mod load;
#[allow(dead_code)]
#[path = "../../../tests/kit/logs.rs"]
mod logs;
mod node;
mod patroni;
mod reads;
mod rules;
mod schedule;
mod writers;
