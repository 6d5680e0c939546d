//! When to ping a silent HTTP/2 socket, and when to give it up. No I/O.
//!
//! A socket is pinged once nothing has been read for the interval, and is dead if nothing is
//! read for the timeout after that.
//!
//! gRPC servers close the socket of a client that pings too often (gRFC A8). By default they
//! allow a ping every 5 minutes while a call is open, and every 2 hours otherwise. They forgive
//! two earlier pings, and count afresh whenever they send part of a response. So on a socket that
//! may lead to such a server, pings are limited: the first early ping goes after the interval,
//! and the second is kept for when a new request meets silence.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::Duration;

use tokio::time::Instant;

use crate::integrations::http::LONGEST_TIMEOUT;
use crate::support::clock::grace_after_pause;

const DEFAULT_INTERVAL: Duration = Duration::from_secs(30);
const DEFAULT_TIMEOUT: Duration = Duration::from_secs(10);
/// How often the interval may double when hosts object to it.
const MAX_DOUBLINGS: u32 = 8;
const EARLY_PINGS: u8 = 2;
/// The pauses that a default gRPC server asks for, with a margin for a ping that is delayed.
const PAUSE_WITH_CALLS: Duration = Duration::from_secs(5 * 60 + 10);
const PAUSE_WITHOUT_CALLS: Duration = Duration::from_secs(2 * 60 * 60 + 10);

/// A driver's settings for pings, and what its hosts have said of them.
#[derive(Clone, Debug)]
pub(in crate::integrations::http) struct PingSettings {
    /// The user's own interval, which tells us that the hosts allow it.
    pub(in crate::integrations::http) interval: Option<Duration>,
    pub(in crate::integrations::http) timeout: Duration,
    doublings: Arc<AtomicU32>,
}

impl Default for PingSettings {
    fn default() -> Self {
        Self {
            interval: None,
            timeout: DEFAULT_TIMEOUT,
            doublings: Arc::default(),
        }
    }
}

/// What a socket is used for, as far as pings care.
#[derive(Clone, Copy)]
pub(super) struct Usage {
    pub(super) has_calls: bool,
    pub(super) may_be_grpc: bool,
}

#[derive(Debug, PartialEq, Eq)]
pub(super) enum Action {
    Wait,
    Ping,
    GiveUp,
}

pub(super) struct Keepalive {
    settings: PingSettings,
    /// As when the socket was opened.
    doublings: u32,
    read_at: Instant,
    pinged_at: Option<Instant>,
    /// When the socket is dead, if nothing has been read since the last ping.
    dead_at: Option<Instant>,
    /// Whether `dead_at` has been put off for a pause of our own process.
    has_had_grace: bool,
    early_pings_left: u8,
    /// Whether a request has gone since the last ping or response.
    has_new_request: bool,
}

impl Keepalive {
    pub(super) fn new(settings: &PingSettings, now: Instant) -> Self {
        Self {
            settings: settings.clone(),
            doublings: settings.doublings.load(Relaxed),
            read_at: now,
            pinged_at: None,
            dead_at: None,
            has_had_grace: false,
            early_pings_left: EARLY_PINGS,
            has_new_request: false,
        }
    }

    pub(super) fn on_read(&mut self, now: Instant) {
        self.read_at = now;
        self.dead_at = None;
    }

    pub(super) fn on_request(&mut self) {
        self.has_new_request = true;
    }

    /// A HEADERS or DATA frame has come.
    pub(super) fn on_response(&mut self) {
        self.early_pings_left = EARLY_PINGS;
        self.has_new_request = false;
    }

    /// The host has told us to calm down. Returns whether pings can be the cause; the driver's
    /// later sockets then ping half as often, and limit their pings whatever the settings.
    pub(super) fn on_too_many_pings(&mut self) -> bool {
        let has_pinged = self.pinged_at.is_some();
        if has_pinged {
            let doublings = MAX_DOUBLINGS.min(self.doublings + 1);
            self.settings.doublings.fetch_max(doublings, Relaxed);
        }
        has_pinged
    }

    /// When [`act`](Self::act) will next have something to do.
    pub(super) fn due_at(&self, usage: Usage) -> Instant {
        if let Some(dead_at) = self.dead_at {
            return dead_at;
        }
        let interval = self.settings.interval.unwrap_or(DEFAULT_INTERVAL) * (1 << self.doublings);
        let silent_at = self.read_at + interval.min(LONGEST_TIMEOUT);
        let is_allowed = self.settings.interval.is_some() && self.doublings == 0;
        let may_be_early = self.early_pings_left > u8::from(!self.has_new_request);
        match self.pinged_at {
            Some(pinged_at) if usage.may_be_grpc && !is_allowed && !may_be_early => {
                silent_at.max(pinged_at + usage.pause())
            }
            _ => silent_at,
        }
    }

    pub(super) fn act(&mut self, usage: Usage, now: Instant) -> Action {
        if now < self.due_at(usage) {
            return Action::Wait;
        }
        if let Some(dead_at) = self.dead_at {
            let grace = grace_after_pause(dead_at, now).filter(|_| !self.has_had_grace);
            let Some(grace) = grace else {
                return Action::GiveUp;
            };
            self.dead_at = Some(now + grace);
            self.has_had_grace = true;
            return Action::Wait;
        }
        let is_early = self.pinged_at.is_none_or(|at| now < at + usage.pause());
        self.early_pings_left = self.early_pings_left.saturating_sub(is_early.into());
        self.has_new_request = false;
        self.has_had_grace = false;
        self.pinged_at = Some(now);
        self.dead_at = Some(now + self.settings.timeout);
        Action::Ping
    }
}

impl Usage {
    fn pause(self) -> Duration {
        if self.has_calls {
            PAUSE_WITH_CALLS
        } else {
            PAUSE_WITHOUT_CALLS
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    const GRPC_CALL: Usage = Usage {
        has_calls: true,
        may_be_grpc: true,
    };

    fn secs(count: u64) -> Duration {
        Duration::from_secs(count)
    }

    /// The seconds at which a socket is pinged in its first 700, if its host answers only pings.
    fn pings(settings: &PingSettings, usage: Usage) -> Vec<u64> {
        let start = Instant::now();
        let mut keepalive = Keepalive::new(settings, start);
        let pinged = (0..700).filter(|&second| {
            let is_ping = keepalive.act(usage, start + secs(second)) == Action::Ping;
            is_ping
                .then(|| keepalive.on_read(start + secs(second)))
                .is_some()
        });
        pinged.collect()
    }

    #[test]
    fn pings_are_limited_only_for_grpc_at_the_default_interval() {
        let mut settings = PingSettings::default();
        let (mut idle, mut plain) = (GRPC_CALL, GRPC_CALL);
        idle.has_calls = false;
        plain.may_be_grpc = false;
        assert_eq!(pings(&settings, GRPC_CALL), [30, 340, 650]);
        assert_eq!(pings(&settings, idle), [30]);
        assert_eq!(pings(&settings, plain)[..3], [30, 60, 90]);
        settings.interval = Some(secs(10));
        assert_eq!(pings(&settings, GRPC_CALL)[..3], [10, 20, 30]);
    }

    #[test]
    fn too_many_pings_doubles_the_interval_and_limits_even_the_users_own() {
        let (mut settings, start) = (PingSettings::default(), Instant::now());
        settings.interval = Some(secs(10));
        let mut keepalive = Keepalive::new(&settings, start);
        assert!(!keepalive.on_too_many_pings());
        keepalive.act(GRPC_CALL, start + secs(10));
        assert!(keepalive.on_too_many_pings());
        assert_eq!(pings(&settings, GRPC_CALL), [20, 330, 640]);
    }

    #[test]
    fn a_request_that_meets_silence_finds_a_dead_socket_within_the_timeout() {
        let start = Instant::now();
        let mut keepalive = Keepalive::new(&PingSettings::default(), start);
        assert_eq!(keepalive.act(GRPC_CALL, start + secs(30)), Action::Ping);
        keepalive.on_read(start + secs(30));
        keepalive.on_request();
        assert_eq!(keepalive.act(GRPC_CALL, start + secs(100)), Action::Ping);
        assert_eq!(keepalive.act(GRPC_CALL, start + secs(110)), Action::GiveUp);
    }

    #[test]
    fn a_pause_of_our_own_process_gives_the_answer_time_to_be_read_once() {
        let start = Instant::now();
        let mut keepalive = Keepalive::new(&PingSettings::default(), start);
        keepalive.act(GRPC_CALL, start + secs(30));
        assert_eq!(keepalive.act(GRPC_CALL, start + secs(90)), Action::Wait);
        assert_eq!(keepalive.act(GRPC_CALL, start + secs(100)), Action::GiveUp);
    }

    proptest! {
        /// The server's side is gRFC A8's, but it gives no free ping on a new socket.
        #[test]
        fn a_default_grpc_server_never_objects(
            events in prop::collection::vec((0..4_u8, prop_oneof![0..400_u64, 0..9_000_u64]), 0..60),
        ) {
            let mut now = Instant::now();
            let mut keepalive = Keepalive::new(&PingSettings::default(), now);
            let (mut valid_at, mut strikes, mut usage) = (now, 0, GRPC_CALL);
            usage.has_calls = false;
            for (event, silence) in events {
                let until = now + secs(silence);
                while keepalive.due_at(usage) <= until {
                    now = now.max(keepalive.due_at(usage));
                    prop_assert_eq!(keepalive.act(usage, now), Action::Ping);
                    keepalive.on_read(now);
                    if now >= valid_at + secs(if usage.has_calls { 300 } else { 7_200 }) { valid_at = now } else { strikes += 1 }
                    prop_assert!(strikes <= 2);
                }
                now = until;
                match event {
                    0 => usage.has_calls = false,
                    1 if usage.has_calls => {
                        keepalive.on_read(now);
                        keepalive.on_response();
                        strikes = 0;
                    }
                    _ => {
                        usage.has_calls = true;
                        keepalive.on_request();
                    }
                }
            }
        }
    }
}
