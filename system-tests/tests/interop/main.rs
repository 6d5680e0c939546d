//! The client against grpcio, Node and nginx as they come, with tonic's channel as the control.

mod channel;
mod defaults;
mod grpcio;
mod messages;
mod published;
mod servers;
mod web;

use std::time::Duration;

/// How long a test waits for what should come at once, on a loaded machine.
const PATIENCE: Duration = Duration::from_secs(60);

async fn soon<T>(future: impl Future<Output = T>) -> T {
    let waited = tokio::time::timeout(PATIENCE, future).await;
    waited.expect("it hung")
}

/// Waits for `holds`, which should come soon.
async fn until(what: &str, mut holds: impl FnMut() -> bool) {
    let began = tokio::time::Instant::now();
    while !holds() {
        assert!(began.elapsed() < PATIENCE, "never happened: {what}");
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
}
