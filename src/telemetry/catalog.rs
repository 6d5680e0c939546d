//! Every metric, with its names, type and unit. A test keeps docs/metrics.md equal to it.

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Kind {
    Counter,
    Gauge,
    Timer,
}

/// What a value is. Values are passed around as the facade takes them.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Unit {
    Count,
    /// Seconds, which statsd gets as milliseconds.
    Time,
    /// From 0 to 1, which statsd gets as 0 to 100.
    Score,
}

#[derive(Debug)]
pub(super) struct Metric {
    /// The name after `service.<name>.`, or for a host after `service.<name>.host.<address>.`.
    pub(super) statsd: &'static str,
    pub(super) facade: &'static str,
    pub(super) kind: Kind,
    pub(super) unit: Unit,
    pub(super) meaning: &'static str,
}

macro_rules! catalog {
    ($($id:ident: $kind:ident, $unit:ident, $statsd:literal, $facade:literal, $meaning:literal;)*) => {
        $(pub(super) const $id: &Metric = &Metric {
            statsd: $statsd,
            facade: concat!("banditpool_", $facade),
            kind: Kind::$kind,
            unit: Unit::$unit,
            meaning: $meaning,
        };)*
        pub(super) const ALL: &[&Metric] = &[$($id),*];
    };
}

catalog! {
    HOSTS: Gauge, Count, "hosts.count", "hosts",
        "Hosts, in any state";
    CONNS: Gauge, Count, "conns.count", "conns",
        "Connections idle, lent or being dialled";
    CONN_FAILS: Counter, Count, "conns.fails", "conns_fails_total",
        "Failed dials, failed tests of connections, and fatal releases";
    GETS: Counter, Count, "conns.get.count", "conns_get_total",
        "Connections lent";
    GET_FAILS: Counter, Count, "conns.get.fails", "conns_get_fails_total",
        "Failed attempts at getting a connection";
    PUTS: Counter, Count, "conns.put.count", "conns_put_total",
        "Connections released or dropped";
    GET_DELAY: Timer, Time, "conns.get.delay", "conns_get_delay_seconds",
        "Time that a successful get took";
    ACTIVE_PERIOD: Timer, Time, "conns.active.period", "conns_active_period_seconds",
        "Time that a connection was held";
    CHOSEN_SCORE: Timer, Score, "hosts.score", "hosts_score",
        "Score of the host chosen by a get, if it has one";

    HOSTS_UP: Gauge, Count, "hosts.up", "hosts_up",
        "Hosts in rotation, those on trial included";
    HOSTS_EJECTED: Gauge, Count, "hosts.ejected", "hosts_ejected",
        "Hosts out after failed requests";
    HOSTS_UNREACHABLE: Gauge, Count, "hosts.unreachable", "hosts_unreachable",
        "Hosts out until a dial succeeds";
    HOSTS_DOWN: Gauge, Count, "hosts.down", "hosts_down",
        "Hosts out until their health checks pass";
    HOSTS_RECENTLY_OUT: Gauge, Count, "hosts.recently_out", "hosts_recently_out",
        "Hosts that were ejected, unreachable or down in the last 90 s";
    HOSTS_AILING: Gauge, Count, "hosts.ailing", "hosts_ailing",
        "Hosts in rotation that fail, stall or have turned slow";
    HOSTS_DRAINED: Gauge, Count, "hosts.drained", "hosts_drained",
        "Hosts drained for maintenance";
    HOSTS_OTHER_ROLE: Gauge, Count, "hosts.other_role", "hosts_other_role",
        "Hosts that answer, but in another role than the service wants";
    SECOND_PRIMARIES: Gauge, Count, "hosts.second_primaries", "hosts_second_primaries",
        "Hosts that call themselves primaries while another is the one in use";
    HOSTS_UNREPORTED: Gauge, Count, "hosts.unreported", "hosts_unreported",
        "Hosts with no metrics of their own";
    CONNS_IDLE: Gauge, Count, "conns.idle", "conns_idle",
        "Connections ready to lend";
    CONNS_LENT: Gauge, Count, "conns.lent", "conns_lent",
        "Connections in use";
    CONNS_DIALLING: Gauge, Count, "conns.dialling", "conns_dialling",
        "Dials under way";
    CONNS_MAX: Gauge, Count, "conns.max", "conns_max",
        "The most connections that the settings allow, over all hosts";
    CONNS_MIN: Gauge, Count, "conns.min", "conns_min",
        "Connections that the settings keep open, over all hosts";
    WAITERS: Gauge, Count, "waiters.count", "waiters",
        "Callers waiting for a connection";
    QUEUED: Counter, Count, "conns.queue.count", "conns_queue_total",
        "Gets that waited because the hosts were full";
    QUEUE_DELAY: Timer, Time, "conns.queue.delay", "conns_queue_delay_seconds",
        "Time that such a get waited";
    DIALS: Counter, Count, "conns.dial.count", "conns_dial_total",
        "Successful dials";
    DIAL_DELAY: Timer, Time, "conns.dial.delay", "conns_dial_delay_seconds",
        "Time that a successful dial took, handshakes included";
    GET_ERRORS: Counter, Count, "conns.get.errors", "conns_get_errors_total",
        "Gets that ended in an error, whatever its cause";
    GET_TIMEOUTS: Counter, Count, "conns.get.timeouts", "conns_get_timeouts_total",
        "Gets that failed because their wait ran out";
    GET_SHED: Counter, Count, "conns.get.shed", "conns_get_shed_total",
        "Gets that were turned away early under overload";
    GET_CANCELLED: Counter, Count, "conns.get.cancelled", "conns_get_cancelled_total",
        "Gets whose caller gave up while waiting";
    CONNS_DROPPED: Counter, Count, "conns.dropped", "conns_dropped_total",
        "Connections dropped with no outcome, and closed";
    CALL_ERRORS: Counter, Count, "calls.errors", "calls_errors_total",
        "Calls that failed, after any retries";
    CALL_TIMEOUTS: Counter, Count, "calls.timeouts", "calls_timeouts_total",
        "Calls that failed because their time ran out";
    RETRIES: Counter, Count, "calls.retries", "calls_retries_total",
        "Further attempts of a call, after a failure";
    HEDGES: Counter, Count, "calls.hedges", "calls_hedges_total",
        "Further attempts of a call, beside a slow one";
    DISCOVERY_ERRORS: Counter, Count, "discovery.errors", "discovery_errors_total",
        "Lookups that failed or found no host";
    DISCOVERY_AGE: Gauge, Time, "discovery.age", "discovery_age_seconds",
        "Time since a lookup last gave the list in force";

    HOST_STATE: Gauge, Count, "state", "host_state",
        "1 up, 2 on trial, 3 ejected, 4 unreachable, 5 down; 0 drained, in another role or no longer reported";
    HOST_WORST_STATE: Gauge, Count, "worst_state", "host_worst_state",
        "Its highest state in the last 90 s, with ailing as 2";
    HOST_AILING: Gauge, Count, "ailing", "host_ailing",
        "1 failing, 2 stalled, 3 slow, 0 not ailing";
    HOST_ROLE: Gauge, Count, "role", "host_role",
        "1 primary, 2 standby, 3 second primary, 0 not known";
    HOST_SCORE: Gauge, Score, "score", "host_score",
        "Decaying average of the scores of its requests";
    HOST_LATENCY: Gauge, Time, "latency", "host_latency_seconds",
        "Mean time of its latest replies";
    HOST_IN_FLIGHT: Gauge, Count, "in_flight", "host_in_flight",
        "Its requests under way";
    HOST_IN_FLIGHT_LIMIT: Gauge, Count, "in_flight_limit", "host_in_flight_limit",
        "The most requests that it may have under way";
    HOST_IDLE: Gauge, Count, "conns.idle", "host_conns_idle",
        "Its connections ready to lend";
    HOST_LENT: Gauge, Count, "conns.lent", "host_conns_lent",
        "Its connections in use";
    HOST_DIALLING: Gauge, Count, "conns.dialling", "host_conns_dialling",
        "Its dials under way";
    HOST_REQUESTS: Counter, Count, "requests", "host_requests_total",
        "Its finished requests, whatever their result";
    HOST_FAILURES: Counter, Count, "failures", "host_failures_total",
        "Its requests that failed, with the host to blame";
    HOST_EJECTIONS: Counter, Count, "ejections", "host_ejections_total",
        "Times that it was ejected";
}
