//! The time by which a whole request must be over.

use std::time::Duration;

use tokio::time::Instant;

use super::{HttpError, HttpErrorKind, LONGEST_TIMEOUT};

#[derive(Clone, Copy, Debug)]
pub(super) struct Deadline {
    pub(super) at: Instant,
    timeout: Duration,
}

impl Deadline {
    pub(super) fn after(timeout: Duration) -> Self {
        let at = Instant::now() + timeout.min(LONGEST_TIMEOUT);
        Self { at, timeout }
    }

    pub(super) fn left(&self) -> Duration {
        self.at.saturating_duration_since(Instant::now())
    }

    pub(super) fn has_passed(&self) -> bool {
        self.at <= Instant::now()
    }

    pub(super) fn error(&self) -> HttpError {
        let why = format!("the request's deadline of {:?} passed", self.timeout);
        HttpError::new(HttpErrorKind::Deadline, why)
    }
}
