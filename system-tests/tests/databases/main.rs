//! The database drivers against real PostgreSQL, MariaDB and Redis servers.

mod postgres_addresses;
mod postgres_evidence;
mod postgres_failover;
mod postgres_load;
mod postgres_login;
mod postgres_near_far;
mod postgres_pooler;
mod postgres_session;
mod postgres_standby;
mod postgres_tls;
mod redis_failover;
mod redis_multiplexed;
mod redis_primary;
mod redis_sentinel;
mod redis_servers;
mod redis_session;
mod redis_support;
mod relay;
mod sqlx_pool;
mod support;
