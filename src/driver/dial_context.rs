//! What a service and a [`Multiplexer`](super::multiplex::Multiplexer) tell each other in a dial.
//!
//! The driver stands between the two. This goes with the dial's task rather than through the
//! [`Driver`](super::Driver) trait, so that no driver, and no wrapper of one, has to pass it on.

use std::cell::Cell;
use std::pin::pin;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

tokio::task_local! {
    static CONTEXT: DialContext;
}

/// A place in the order of events. Unlike the times of a paused clock, no two are equal.
pub(crate) fn next_serial() -> u64 {
    static NEXT: AtomicU64 = AtomicU64::new(1);
    NEXT.fetch_add(1, SeqCst)
}

#[derive(Clone, Default)]
pub(crate) struct DialContext {
    /// The serial of the last time that the host's connections were retired.
    pub(crate) retired_at: u64,
    pub(crate) is_health_check: bool,
    has_shared: Cell<bool>,
}

impl DialContext {
    pub(crate) fn for_pool(retired_at: u64) -> Self {
        Self {
            retired_at,
            ..Self::default()
        }
    }

    pub(crate) fn for_health_check() -> Self {
        Self {
            is_health_check: true,
            ..Self::default()
        }
    }

    /// Runs `dial`, and tells whether it took a share of a socket.
    pub(crate) async fn run<F: Future>(self, dial: F) -> (F::Output, bool) {
        let mut scoped = pin!(CONTEXT.scope(self, dial));
        let output = scoped.as_mut().await;
        let context = scoped.take_value().unwrap_or_default();
        (output, context.has_shared.get())
    }

    /// That of the dial under way, or the default outside one.
    pub(crate) fn current() -> Self {
        CONTEXT.try_with(Self::clone).unwrap_or_default()
    }

    pub(crate) fn note_share() {
        let _ = CONTEXT.try_with(|context| context.has_shared.set(true));
    }
}
