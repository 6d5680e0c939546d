//! What the command says on stderr while it serves.

use std::collections::HashMap;
use std::fmt::{self, Display};
use std::io::{self, Write};
use std::sync::{Mutex, PoisonError};
use std::time::{Duration, Instant};

use tracing::field::Field;
use tracing::level_filters::LevelFilter;
use tracing::subscriber::SetGlobalDefaultError;
use tracing::{Event, Subscriber};
use tracing_subscriber::filter::Targets;
use tracing_subscriber::layer::{Context, Layer, SubscriberExt};

/// How long a warning is not repeated, so that no client can fill the log.
const QUIET: Duration = Duration::from_secs(10);

/// Unlike `eprintln!`, it does not panic when stderr has closed.
pub(crate) fn note(message: impl Display) {
    let _ = writeln!(io::stderr(), "banditpool: {message}");
}

/// Notes the library's warnings from now on.
pub(crate) fn show_warnings() -> Result<(), SetGlobalDefaultError> {
    // Other crates are left out, as they may quote a client's headers.
    let ours = Targets::new()
        .with_target("banditpool", LevelFilter::WARN)
        // The command subscribes to these, and calls its hosts source addresses.
        .with_target("banditpool::event", LevelFilter::OFF);
    let subscriber = tracing_subscriber::registry().with(Warnings::default());
    tracing::subscriber::set_global_default(subscriber.with(ours))
}

/// Keeps a throttle for each place in the code that warns, which is an event's name.
#[derive(Default)]
struct Warnings(Mutex<HashMap<&'static str, Throttle>>);

impl<S: Subscriber> Layer<S> for Warnings {
    fn on_event(&self, event: &Event<'_>, _: Context<'_, S>) {
        let mut throttles = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        let throttle = throttles.entry(event.metadata().name()).or_default();
        let Some(skipped) = throttle.pass(Instant::now()) else {
            return;
        };
        drop(throttles);
        // The message is recorded first.
        let mut parts = Vec::new();
        event.record(&mut |_: &Field, value: &dyn fmt::Debug| parts.push(format!("{value:?}")));
        let text = parts.join(": ");
        match skipped {
            0 => note(text),
            _ => note(format_args!(
                "{text} ({skipped} more since the last report)"
            )),
        }
    }
}

#[derive(Default)]
struct Throttle {
    passed_at: Option<Instant>,
    skipped: u64,
}

impl Throttle {
    /// How many were skipped before this one, unless it is skipped too.
    fn pass(&mut self, now: Instant) -> Option<u64> {
        if self.passed_at.is_some_and(|then| now < then + QUIET) {
            self.skipped += 1;
            return None;
        }
        self.passed_at = Some(now);
        Some(std::mem::take(&mut self.skipped))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_lasting_warning_is_repeated_with_its_count() {
        let (mut throttle, start) = (Throttle::default(), Instant::now());
        let passed = [0, 1, 9, 10, 19, 20, 60]
            .map(|second| throttle.pass(start + Duration::from_secs(second)));
        let expected = [Some(0), None, None, Some(2), None, Some(1), Some(0)];
        assert_eq!(passed, expected);
    }
}
