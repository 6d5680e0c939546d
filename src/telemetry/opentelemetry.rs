//! The names that OpenTelemetry's conventions for database clients give to a pool's metrics.

use super::catalog::{self, Metric};

pub(super) const POOL_NAME: &str = "db.client.connection.pool.name";
pub(super) const STATE: &str = "db.client.connection.state";

/// A further name for one of our metrics. Counters that share a name add up.
pub(super) struct Alias {
    of: &'static Metric,
    pub(super) name: &'static str,
    pub(super) state: Option<&'static str>,
    pub(super) meaning: &'static str,
}

macro_rules! aliases {
    ($($of:ident: $name:literal, $state:expr, $meaning:literal;)*) => {
        const ALIASES: &[Alias] = &[$(Alias {
            of: catalog::$of,
            name: concat!("db.client.connection.", $name),
            state: $state,
            meaning: $meaning,
        }),*];
    };
}

aliases! {
    CONNS_IDLE: "count", Some("idle"), "Connections, by state";
    CONNS_LENT: "count", Some("used"), "Connections, by state";
    CONNS_MAX: "max", None, "The most connections that may be open";
    CONNS_MAX: "idle.max", None, "The most connections that may be idle";
    CONNS_MIN: "idle.min", None, "Connections kept open while there is no traffic";
    WAITERS: "pending_requests", None, "Callers waiting for a connection";
    GET_TIMEOUTS: "timeouts", None, "Gets that could not be served in time";
    GET_SHED: "timeouts", None, "Gets that could not be served in time";
    DIAL_DELAY: "create_time", None, "Time that a successful dial took";
    GET_DELAY: "wait_time", None, "Time that a successful get took";
    ACTIVE_PERIOD: "use_time", None, "Time that a connection was held";
}

pub(super) fn aliases_of(metric: &Metric) -> impl Iterator<Item = &'static Alias> {
    (ALIASES.iter()).filter(|alias| alias.of.facade == metric.facade)
}
