//! The settings of one host's connections, which `ServiceBuilder` and `PoolBuilder` share.

use std::time::Duration;

use crate::values::config::{ConfigError, at_least, timer, within};

const DEFAULT_CONNS: usize = 30;
const DEFAULT_SHARES: usize = 1_000;
const MOST_CONNS: usize = 1_000_000;
const DEFAULT_PRESPAWN: usize = 1;

#[derive(Clone, Debug)]
pub(crate) struct Limits {
    /// As first set; the live value is the service's.
    pub(crate) max_conns: Option<usize>,
    /// `None` for the default, which yields to the process's limit on descriptors.
    pub(crate) prespawn_conns: Option<usize>,
    pub(crate) max_dials: usize,
    pub(crate) conn_retries: u32,
    pub(crate) retry_delay: Duration,
    pub(crate) max_backoff: Duration,
    pub(crate) get_attempts: u32,
    pub(crate) max_waiters: usize,
    pub(crate) wait_timeout: Duration,
    pub(crate) wait_for_hosts: bool,
    pub(crate) call_timeout: Option<Duration>,
    pub(crate) dial_timeout: Duration,
    pub(crate) test_timeout: Duration,
    pub(crate) test_on_borrow: bool,
    pub(crate) keep_on_drop: bool,
    pub(crate) test_interval: Option<Duration>,
    pub(crate) idle_timeout: Option<Duration>,
    pub(crate) max_lifetime: Option<Duration>,
    pub(crate) lifetime_jitter: f64,
    pub(crate) hold_warning: Option<Duration>,
    pub(crate) close_deadline: Duration,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            max_conns: None,
            prespawn_conns: None,
            max_dials: 8,
            conn_retries: 3,
            retry_delay: Duration::from_millis(10),
            max_backoff: Duration::from_secs(30),
            get_attempts: 3,
            max_waiters: 10_000,
            wait_timeout: Duration::from_secs(30),
            wait_for_hosts: false,
            call_timeout: None,
            dial_timeout: Duration::from_secs(5),
            test_timeout: Duration::from_secs(1),
            test_on_borrow: true,
            keep_on_drop: false,
            test_interval: Some(Duration::from_secs(30)),
            idle_timeout: Some(Duration::from_secs(10 * 60)),
            max_lifetime: Some(Duration::from_secs(30 * 60)),
            lifetime_jitter: 0.25,
            hold_warning: None,
            close_deadline: Duration::from_secs(30),
        }
    }
}

impl Limits {
    /// The limit for a host, whose connections may be shares of a socket.
    pub(crate) fn max_conns(&self, is_shared: bool) -> usize {
        let default = if is_shared {
            DEFAULT_SHARES
        } else {
            DEFAULT_CONNS
        };
        self.max_conns.unwrap_or(default)
    }

    pub(crate) fn check_max_conns(count: usize) -> Result<(), ConfigError> {
        within("max_conns", count, 1..=MOST_CONNS)
    }

    pub(crate) fn prespawn(&self) -> usize {
        self.prespawn_conns.unwrap_or(DEFAULT_PRESPAWN)
    }

    pub(crate) fn validate(&self) -> Result<(), ConfigError> {
        Self::check_max_conns(self.max_conns(false))?;
        within("prespawn_conns", self.prespawn(), 0..=self.max_conns(false))?;
        within("max_dials", self.max_dials, 1..=MOST_CONNS)?;
        within("conn_retries", self.conn_retries, 1..=1_000)?;
        within("get_attempts", self.get_attempts, 1..=1_000)?;
        within("max_waiters", self.max_waiters, 1..=10_000_000)?;
        within("lifetime_jitter", self.lifetime_jitter, 0.0..=0.9)?;
        at_least("close_deadline", self.close_deadline, Duration::ZERO)?;
        let always = [
            ("retry_delay", Some(self.retry_delay)),
            ("wait_timeout", Some(self.wait_timeout)),
            ("call_timeout", self.call_timeout),
            ("dial_timeout", Some(self.dial_timeout)),
            ("test_timeout", Some(self.test_timeout)),
        ];
        let mut timers = always.into_iter().chain(self.swept());
        timers.try_for_each(|(setting, value)| value.map_or(Ok(()), |value| timer(setting, value)))
    }

    /// The durations that the background sweep enforces.
    fn swept(&self) -> [(&'static str, Option<Duration>); 4] {
        [
            ("test_interval", self.test_interval),
            ("idle_timeout", self.idle_timeout),
            ("max_lifetime", self.max_lifetime),
            ("hold_warning", self.hold_warning),
        ]
    }

    /// Often enough that none of those is overshot by more than a tenth.
    pub(crate) fn sweep_interval(&self) -> Duration {
        let tenths = self
            .swept()
            .into_iter()
            .filter_map(|(_, value)| Some(value? / 10));
        tenths
            .fold(Duration::from_secs(1), Duration::min)
            .max(Duration::from_millis(5))
    }
}

/// The setters of a builder with a `limits: Limits` field.
macro_rules! pool_setters {
    () => {
        /// Sets the most connections to one host, those being dialled or closed included.
        /// The default is 30, or 1,000 where they are [shares](crate::driver::multiplex) of a
        /// socket, as with HTTP/2.
        pub fn max_conns(mut self, count: usize) -> Self {
            self.limits.max_conns = Some(count);
            self
        }

        /// Sets how many connections to each host are dialled in the background at the
        /// start, and kept open from then on. The default is 1, for as many hosts as fit in a
        /// quarter of the process's limit on open files.
        pub fn prespawn_conns(mut self, count: usize) -> Self {
            self.limits.prespawn_conns = Some(count);
            self
        }

        /// Sets the most dials under way to one host. A burst starts with one, and widens
        /// while callers still wait. The default is 8.
        pub fn max_dials(mut self, count: usize) -> Self {
            self.limits.max_dials = count;
            self
        }

        /// Sets how many dials in a row must fail before a host counts as unreachable. A
        /// dial that times out is not retried. The default is 3.
        pub fn conn_retries(mut self, tries: u32) -> Self {
            self.limits.conn_retries = tries;
            self
        }

        /// Sets the pause between those dials. Later pauses start at five times this, and
        /// double. The default is 10 ms.
        pub fn retry_delay(mut self, delay: std::time::Duration) -> Self {
            self.limits.retry_delay = delay;
            self
        }

        /// Sets how often one host may fail a caller who has no other, before the caller
        /// gets an error. A borrow test that the host is blamed for is one attempt, the first
        /// `conn_retries` dials together are one, and so is each later dial. The default is 3.
        pub fn get_attempts(mut self, attempts: u32) -> Self {
            self.limits.get_attempts = attempts;
            self
        }

        /// Sets the most callers that may be queued. The default is 10,000.
        pub fn max_waiters(mut self, count: usize) -> Self {
            self.limits.max_waiters = count;
            self
        }

        /// Sets the longest that a borrow may take, dials and tests included. The default
        /// is 30 s.
        pub fn wait_timeout(mut self, timeout: std::time::Duration) -> Self {
            self.limits.wait_timeout = timeout;
            self
        }

        /// Has callers wait, up to their own deadlines, while no host can be reached, as through
        /// a restart or a promotion. The default is `false`, which tells them at once.
        ///
        /// They are still told at once when every host gives an error that the driver calls
        /// [permanent](crate::Driver::is_permanent), such as a wrong password.
        pub fn wait_for_hosts(mut self, wait: bool) -> Self {
            self.limits.wait_for_hosts = wait;
            self
        }

        /// Sets the longest that a `run` or a `call` may take, its wait and its work together.
        /// Without it, the work of a `run` has no limit, and a whole `call` has `wait_timeout`.
        pub fn call_timeout(mut self, timeout: std::time::Duration) -> Self {
            self.limits.call_timeout = Some(timeout);
            self
        }

        /// Keeps a connection that is dropped without a release, though its driver cannot say
        /// that it is [clean](crate::Driver::is_clean). The default is `false`.
        ///
        /// Set it only if a borrower who is cancelled in mid-exchange cannot leave its reply to
        /// the next, as with a client that matches replies to requests. A connection is still
        /// closed after a panic, or when a `run` or a `call` is cut short.
        pub fn keep_on_drop(mut self, keep: bool) -> Self {
            self.limits.keep_on_drop = keep;
            self
        }

        /// Sets the longest that a dial may take, handshakes included. The default is 5 s.
        pub fn dial_timeout(mut self, timeout: std::time::Duration) -> Self {
            self.limits.dial_timeout = timeout;
            self
        }

        /// Sets the longest that the driver may take to test, reset or close a connection.
        /// The default is 1 s.
        pub fn test_timeout(mut self, timeout: std::time::Duration) -> Self {
            self.limits.test_timeout = timeout;
            self
        }

        /// Sets whether the driver tests a connection before it is lent. One that comes
        /// straight from its dial never is. The default is `true`.
        pub fn test_on_borrow(mut self, test: bool) -> Self {
            self.limits.test_on_borrow = test;
            self
        }

        /// Sets how often an idle connection is tested in the background, or `None` for
        /// never. The default is 30 s.
        pub fn test_interval(mut self, interval: impl Into<Option<std::time::Duration>>) -> Self {
            self.limits.test_interval = interval.into();
            self
        }

        /// Closes connections beyond `prespawn_conns` once idle for this long, or `None`
        /// for never. The default is 10 minutes.
        pub fn idle_timeout(mut self, timeout: impl Into<Option<std::time::Duration>>) -> Self {
            self.limits.idle_timeout = timeout.into();
            self
        }

        /// Replaces connections of this age, though never while lent, or `None` for no
        /// limit. The default is 30 minutes.
        pub fn max_lifetime(mut self, lifetime: impl Into<Option<std::time::Duration>>) -> Self {
            self.limits.max_lifetime = lifetime.into();
            self
        }

        /// Shortens each connection's lifetime by up to this share, drawn once, so that
        /// they do not all end together. The default is 0.25.
        pub fn lifetime_jitter(mut self, share: f64) -> Self {
            self.limits.lifetime_jitter = share;
            self
        }

        /// Logs a warning, with the place in the source that borrowed it, for a connection
        /// held this long. The default is `None`.
        pub fn hold_warning(mut self, after: impl Into<Option<std::time::Duration>>) -> Self {
            self.limits.hold_warning = after.into();
            self
        }

        /// Sets how long `close` waits for lent connections. The default is 30 s.
        pub fn close_deadline(mut self, deadline: std::time::Duration) -> Self {
            self.limits.close_deadline = deadline;
            self
        }
    };
}
pub(crate) use pool_setters;
