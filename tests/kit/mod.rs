//! What the test binaries share. Each includes this folder with `#[path]`.

#![allow(dead_code, reason = "each binary uses a different part")]

pub mod logs;
pub mod mock;

use std::time::Duration;

use tokio::time::{sleep, timeout};

/// How long a test waits for what should come at once, on a loaded machine. It is short of the
/// default ping interval and response timeout, so that those cannot end a hang and hide it.
const PATIENCE: Duration = Duration::from_secs(20);

pub const fn ms(count: u64) -> Duration {
    Duration::from_millis(count)
}

/// Awaits `future`, and fails the test if that takes longer than [`PATIENCE`].
pub async fn soon<T>(future: impl Future<Output = T>) -> T {
    timeout(PATIENCE, future).await.expect("it hung")
}

/// Polls `holds`, and fails the test if it is still false after [`PATIENCE`].
pub async fn until(what: &str, mut holds: impl FnMut() -> bool) {
    let poll = async {
        while !holds() {
            sleep(ms(2)).await;
        }
    };
    let waited = timeout(PATIENCE, poll).await;
    assert!(waited.is_ok(), "gave up waiting until {what}");
}
