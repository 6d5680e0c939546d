//! The settings of ejection.

use std::time::Duration;

use crate::values::config::{ConfigError, timer, within};

/// When failing hosts are taken out of rotation.
///
/// An ejection lasts `duration`, twice as long each time that it recurs, up to the builder's
/// `max_backoff`, less up to 25%. Then one request at a time is let through as a trial. A
/// [`Service`](crate::Service) first tests or dials the host in the background.
#[derive(Clone, Debug)]
#[must_use]
pub struct Ejection {
    pub(super) consecutive_failures: u32,
    pub(super) failure_rate_lead: f64,
    pub(super) min_requests: u64,
    pub(super) max_share: f64,
    pub(super) duration: Duration,
}

impl Ejection {
    /// The defaults.
    pub fn new() -> Self {
        Self {
            consecutive_failures: 5,
            failure_rate_lead: 0.15,
            min_requests: 20,
            max_share: 0.5,
            duration: Duration::from_secs(1),
        }
    }

    /// Ejects no host. One that cannot be dialled or fails its checks is still passed over.
    pub fn never() -> Self {
        Self::new().max_share(0.0)
    }

    /// Ejects after this many failures or timeouts in a row; the default is 5. Unless `max_share`
    /// is 1, they must set the host apart: another has answered meanwhile, and the others fail
    /// too seldom for the run to be chance.
    pub fn consecutive_failures(mut self, count: u32) -> Self {
        self.consecutive_failures = count;
        self
    }

    /// Ejects a host whose failure rate is more than this above the other hosts', beyond
    /// chance. Rates are compared six times in a decay window. The default is 0.15.
    pub fn failure_rate_lead(mut self, lead: f64) -> Self {
        self.failure_rate_lead = lead;
        self
    }

    /// Judges a host's failure rate only over at least this many requests. The default is 20.
    pub fn min_requests(mut self, count: u64) -> Self {
        self.min_requests = count;
        self
    }

    /// Ejects no host if more than this share would then be out, for whatever reason.
    /// The default is 0.5, so a lone host is never ejected. While a backup tier is in
    /// rotation, a host that fails 20 times in a row where the backup succeeds is ejected at any
    /// share above 0. Timeouts that go on with this share out are taken for overload, and then
    /// eject no host for a time.
    pub fn max_share(mut self, share: f64) -> Self {
        self.max_share = share;
        self
    }

    /// Sets the length of a first ejection. The default is 1 s.
    pub fn duration(mut self, duration: Duration) -> Self {
        self.duration = duration;
        self
    }

    pub(in crate::choice::roster) fn validate(&self) -> Result<(), ConfigError> {
        within(
            "consecutive_failures",
            self.consecutive_failures,
            1..=u32::MAX,
        )?;
        within("failure_rate_lead", self.failure_rate_lead, 0.0..=1.0)?;
        within("min_requests", self.min_requests, 1..=u64::MAX)?;
        within("max_share", self.max_share, 0.0..=1.0)?;
        timer("an ejection's duration", self.duration)
    }
}

impl Default for Ejection {
    fn default() -> Self {
        Self::new()
    }
}
