//! What is known of an HTTP/2 socket from the frames that cross it.

use std::collections::BTreeSet;
use std::io::IoSlice;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use h2::Reason;
use tokio::time::Instant;

use super::frames::{DATA, FrameStart, GOAWAY, HEADERS, RST_STREAM, SETTINGS, Scanner};
use super::keepalive::{Keepalive, PingSettings, Usage};
use crate::integrations::http::lock;

/// A socket takes no new requests past this stream number, well before the numbers run out.
const LAST_STREAM: u32 = (u32::MAX >> 1) - (1 << 20);

/// What a socket's task shares with its borrowers.
pub(super) struct SocketState {
    /// Whether it takes no new streams.
    pub(super) is_closing: AtomicBool,
    pub(super) has_carried_grpc: AtomicBool,
    /// Whether the host has answered a request on it.
    pub(super) has_answered: AtomicBool,
    pub(super) traffic: Mutex<Traffic>,
}

pub(super) struct Traffic {
    pub(super) keepalive: Keepalive,
    /// The streams that the host has yet to end.
    open_streams: BTreeSet<u32>,
    /// The last stream whose request has been written.
    pub(super) last_sent: u32,
    /// Whether settings have come that the socket's task has not looked at.
    pub(super) has_new_settings: bool,
    pub(super) ending: Option<PingEnding>,
}

/// The ways in which pings end a socket.
#[derive(Clone, Copy)]
pub(super) enum PingEnding {
    Unanswered,
    TooMany,
}

impl SocketState {
    pub(super) fn new(pings: &PingSettings) -> Self {
        Self {
            is_closing: AtomicBool::new(false),
            has_carried_grpc: AtomicBool::new(false),
            has_answered: AtomicBool::new(false),
            traffic: Mutex::new(Traffic {
                keepalive: Keepalive::new(pings, Instant::now()),
                open_streams: BTreeSet::new(),
                last_sent: 0,
                has_new_settings: false,
                ending: None,
            }),
        }
    }

    pub(super) fn usage(&self, traffic: &Traffic) -> Usage {
        Usage {
            has_calls: !traffic.open_streams.is_empty(),
            may_be_grpc: traffic.last_sent == 0 || self.has_carried_grpc.load(Relaxed),
        }
    }

    fn on_received(&self, traffic: &mut Traffic, frame: FrameStart) {
        match frame.kind() {
            DATA | HEADERS => {
                traffic.keepalive.on_response();
                if frame.ends_stream() {
                    traffic.open_streams.remove(&frame.stream());
                }
            }
            RST_STREAM => drop(traffic.open_streams.remove(&frame.stream())),
            SETTINGS => traffic.has_new_settings = true,
            GOAWAY => {
                self.is_closing.store(true, Relaxed);
                if frame.reason() == Reason::ENHANCE_YOUR_CALM
                    && traffic.keepalive.on_too_many_pings()
                {
                    traffic.ending = Some(PingEnding::TooMany);
                }
            }
            _ => {}
        }
    }

    fn on_sent(&self, traffic: &mut Traffic, frame: FrameStart) {
        match frame.kind() {
            HEADERS if frame.stream() > traffic.last_sent => {
                traffic.last_sent = frame.stream();
                traffic.open_streams.insert(frame.stream());
                traffic.keepalive.on_request();
                if frame.stream() > LAST_STREAM {
                    self.is_closing.store(true, Relaxed);
                }
            }
            RST_STREAM => drop(traffic.open_streams.remove(&frame.stream())),
            _ => {}
        }
    }
}

/// Keeps a [`SocketState`] up to date.
pub(super) struct FrameObserver {
    state: Arc<SocketState>,
    incoming: Scanner,
    outgoing: Scanner,
}

impl FrameObserver {
    pub(super) fn new(state: Arc<SocketState>) -> Self {
        Self {
            state,
            incoming: Scanner::default(),
            outgoing: Scanner::outgoing(),
        }
    }

    pub(super) fn on_read(&mut self, bytes: &[u8]) {
        let (state, traffic) = (&self.state, &mut *lock(&self.state.traffic));
        traffic.keepalive.on_read(Instant::now());
        (self.incoming).scan(bytes, |frame| state.on_received(traffic, frame));
    }

    /// The first `taken` bytes of `slices` have left.
    pub(super) fn on_write(&mut self, slices: &[IoSlice<'_>], mut taken: usize) {
        let (state, traffic) = (&self.state, &mut *lock(&self.state.traffic));
        for slice in slices {
            let bytes = &slice[..taken.min(slice.len())];
            taken -= bytes.len();
            (self.outgoing).scan(bytes, |frame| state.on_sent(traffic, frame));
        }
    }

    pub(super) fn on_peer_closed(&self) {
        self.state.is_closing.store(true, Relaxed);
    }
}
