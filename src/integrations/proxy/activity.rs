//! Timeouts that restart at every sign of life, without touching a timer each time.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use tokio::time::{Instant, sleep_until};

/// When something last happened.
pub(super) struct Activity {
    start: Instant,
    nanos_after_start: AtomicU64,
}

impl Activity {
    pub(super) fn new() -> Self {
        Self {
            start: Instant::now(),
            nanos_after_start: AtomicU64::new(0),
        }
    }

    pub(super) fn touch(&self) {
        let nanos = self.start.elapsed().as_nanos() as u64;
        self.nanos_after_start.store(nanos, Relaxed);
    }

    /// Completes once nothing has happened for `limit`.
    pub(super) async fn silent_for(&self, limit: Duration) {
        loop {
            let last = self.nanos_after_start.load(Relaxed);
            sleep_until(self.start + Duration::from_nanos(last) + limit).await;
            if self.nanos_after_start.load(Relaxed) == last {
                return;
            }
        }
    }
}
