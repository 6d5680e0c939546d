//! Waits that fail the test when they reach their bound.

use std::time::{Duration, Instant};

/// How long a test waits for what should come at once, on a loaded machine.
pub const PATIENCE: Duration = Duration::from_secs(60);
const PAUSE: Duration = Duration::from_millis(10);

/// Awaits `future`, for at most [`PATIENCE`].
pub async fn soon<T>(future: impl Future<Output = T>) -> T {
    let waited = tokio::time::timeout(PATIENCE, future).await;
    waited.expect("it hung")
}

/// Polls until `holds`, for at most [`PATIENCE`].
pub async fn until(what: &str, holds: impl AsyncFnMut() -> bool) {
    until_within(PATIENCE, what, holds).await;
}

/// [`until`], for a test in which a longer wait than `limit` would hide a fault.
pub async fn until_within(limit: Duration, what: &str, mut holds: impl AsyncFnMut() -> bool) {
    let started = Instant::now();
    while !holds().await {
        assert!(started.elapsed() < limit, "gave up waiting until {what}");
        tokio::time::sleep(PAUSE).await;
    }
}

/// [`until`], for a test that runs outside a runtime.
pub fn until_blocking(what: &str, mut holds: impl FnMut() -> bool) {
    let started = Instant::now();
    while !holds() {
        assert!(started.elapsed() < PATIENCE, "gave up waiting until {what}");
        std::thread::sleep(PAUSE);
    }
}

/// Blocks until `check` passes, or fails with its last complaint after twice [`PATIENCE`].
///
/// It is for receivers of metrics, which are slow to show a change and costly to ask.
pub fn until_reported(mut check: impl FnMut() -> Result<(), String>) {
    let started = Instant::now();
    while let Err(complaint) = check() {
        assert!(started.elapsed() < 2 * PATIENCE, "{complaint}");
        std::thread::sleep(Duration::from_millis(500));
    }
}
