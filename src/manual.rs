//! Makes a doctest of every Rust snippet in the manual.

#[cfg(all(feature = "http", feature = "tls"))]
#[doc = include_str!("../docs/http.md")]
struct Http;

#[cfg(feature = "http")]
#[doc = include_str!("../docs/grpc.md")]
struct Grpc;

#[doc = include_str!("../docs/metrics.md")]
struct Metrics;

#[cfg(feature = "dns")]
#[doc = include_str!("../docs/discovery.md")]
struct Discovery;

#[cfg(all(feature = "deadpool", feature = "tls"))]
#[doc = include_str!("../docs/drivers.md")]
struct Drivers;

#[cfg(feature = "postgres")]
#[doc = include_str!("../docs/postgres.md")]
struct Postgres;

#[cfg(feature = "postgres")]
#[doc = include_str!("../docs/failover.md")]
struct Failover;

#[cfg(feature = "postgres")]
#[doc = include_str!("../docs/replicas.md")]
struct Replicas;

#[cfg(feature = "sqlx-postgres")]
#[doc = include_str!("../docs/sqlx.md")]
struct Sqlx;

#[cfg(feature = "redis")]
#[doc = include_str!("../docs/redis.md")]
struct Redis;

#[doc = include_str!("../docs/writing-a-driver.md")]
struct WritingADriver;

#[cfg(feature = "proxy")]
#[doc = include_str!("../docs/proxy.md")]
struct Proxy;

#[cfg(all(feature = "redis", feature = "status-page"))]
#[doc = include_str!("../docs/tutorial.md")]
struct Tutorial;

#[doc = include_str!("../docs/sizing.md")]
struct Sizing;

#[doc = include_str!("../docs/pooling.md")]
struct Pooling;

#[doc = include_str!("../docs/calls.md")]
struct Calls;

#[cfg(feature = "sqlx-postgres")]
#[doc = include_str!("../docs/migrating.md")]
struct Migrating;

#[cfg(feature = "status-page")]
#[doc = include_str!("../docs/dashboards.md")]
struct Dashboards;

#[doc = include_str!("../docs/choosing.md")]
struct Choosing;

#[cfg(feature = "serde")]
#[doc = include_str!("../docs/settings.md")]
struct Settings;

#[cfg(feature = "postgres")]
#[doc = include_str!("../README.md")]
struct Readme;
