//! Writes and reads through the failovers of real PostgreSQL and MariaDB clusters.

mod checker;
mod drill;
mod load;
mod node;
mod patroni;
mod reads;
mod rules;
mod schedule;
mod writers;
