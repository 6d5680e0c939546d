//! A snapshot of a service and its hosts.

use std::time::Duration;

use crate::choice::record::{Ailment, HostId, HostState};
use crate::values::address::Address;
use crate::values::discovery_error::DiscoveryError;
use crate::values::health_status::HealthStatus;
use crate::values::host_role::HostRole;
use crate::values::score::Score;

/// A service at one moment. Each host is read in turn, so figures may be a moment apart.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Status {
    /// The service's name.
    pub name: String,
    /// Its hosts, in the order that they were added.
    pub hosts: Vec<HostStatus>,
    /// Callers queued for a connection.
    pub waiters: usize,
    /// Connections idle, lent, dialling or closing, those of removed hosts included.
    pub conns: usize,
    /// Whether the service has been closed.
    pub is_closed: bool,
    /// How its lookups have gone; `None` without discovery.
    pub discovery: Option<DiscoveryStatus>,
}

/// One host at one moment. A [`Chooser`](crate::Chooser)'s hosts have no connections.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct HostStatus {
    pub(crate) id: HostId,
    /// Where the host is.
    pub address: Address,
    /// Its tier.
    pub priority: u16,
    /// Its weight.
    pub weight: u32,
    /// Whether it gets requests.
    pub state: HostState,
    /// The time since its last [event](crate::Event). Ejections in a row count as one.
    pub unchanged_for: Duration,
    /// Its role, if the driver knows roles and its last dial got so far.
    pub role: Option<HostRole>,
    /// Why it is out of rotation, for people to read.
    pub reason: Option<String>,
    /// How it is [ailing](crate::EventKind::Ailing), if it is up and ails, for people to read.
    pub ailment: Option<String>,
    pub(crate) ailment_kind: Option<Ailment>,
    /// Why it gets less traffic than others although it is in rotation, for people to read.
    pub traffic_note: Option<String>,
    /// The decaying average of its scores; `None` with no feedback in the decay window.
    pub score: Option<Score>,
    /// The mean time of its latest replies; `None` until one is known.
    pub latency: Option<Duration>,
    /// Uses under way.
    pub in_flight: usize,
    /// The most uses that it may have under way: `max_conns`, or less while its replies come too
    /// late because of what it has been sent. `None` in a `Chooser`.
    pub in_flight_limit: Option<usize>,
    /// Uses that have ended, however they did.
    pub requests: u64,
    /// Uses that it was blamed for.
    pub failures: u64,
    /// Dials that failed.
    pub dial_failures: u64,
    /// Times that it was ejected.
    pub ejections: u64,
    /// Connections ready to lend.
    pub idle: usize,
    /// Connections lent or being tested.
    pub lent: usize,
    /// Dials under way.
    pub dialling: usize,
    /// The text of its last dial error or blamed error, cut at 512 bytes.
    pub last_error: Option<String>,
    /// How its health checks have gone; `None` until it has had one.
    pub health: Option<HealthStatus>,
}

/// How discovery stands, as part of a [`Status`].
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct DiscoveryStatus {
    /// The hosts of the answer in force. Fallbacks are not counted.
    pub listed: usize,
    /// The time since that answer last came; `None` before the first.
    pub age: Option<Duration>,
    /// Whether those hosts are kept although the latest lookup failed or found none.
    pub is_stale: bool,
    /// Why the latest lookup gave no hosts; `None` if it gave some.
    pub error: Option<DiscoveryError>,
    /// The lookups that have ended.
    pub lookups: u64,
    /// Those of them that gave no hosts.
    pub failures: u64,
}

const LONGEST_ERROR: usize = 512;

/// An error and its sources on one line of bounded length.
pub(crate) fn describe(error: &(dyn std::error::Error + 'static)) -> String {
    let mut text = error.to_string();
    for source in std::iter::successors(error.source(), |error| error.source()).take(8) {
        let cause = source.to_string();
        if !text.contains(&cause) {
            text = format!("{text}: {cause}");
        }
    }
    let end = (0..=LONGEST_ERROR).rfind(|&end| text.is_char_boundary(end));
    text.truncate(end.unwrap_or(0));
    text.shrink_to_fit();
    text
}
