//! The database drivers against real PostgreSQL and Redis servers.

mod postgres_failover;
mod postgres_login;
mod postgres_session;
mod redis_failover;
mod redis_session;
mod relay;
mod support;
