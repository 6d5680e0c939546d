//! How the requests of one loan ended.

use std::time::Duration;

use redis::{RedisError, Value};

use super::error::{fault, is_demotion, is_unfit};
use crate::driver::Evidence;
use crate::values::fault::Fault;

/// How much an error says of its host, from least to most.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Severity {
    WrongRequest,
    Unable,
    WrongRole,
    Broken,
}

#[derive(Debug, Default)]
pub(super) struct Tally {
    /// Requests that were cancelled, or are under way.
    open: usize,
    has_success: bool,
    worst: Option<(Severity, RedisError)>,
    server_time: Option<Duration>,
}

impl Tally {
    pub(super) fn begin(&mut self) {
        self.open += 1;
    }

    pub(super) fn end(&mut self, took: Duration) {
        self.open -= 1;
        *self.server_time.get_or_insert_default() += took;
    }

    pub(super) fn note_replies(&mut self, replies: &[Value]) {
        for reply in replies {
            match reply {
                Value::ServerError(error) => self.note_error(&error.clone().into()),
                _ => self.has_success = true,
            }
        }
    }

    #[cold]
    pub(super) fn note_error(&mut self, error: &RedisError) {
        let severity = match fault(error) {
            _ if is_unfit(error) || is_demotion(error) => Severity::WrongRole,
            Fault::Request => Severity::WrongRequest,
            Fault::Temporary => Severity::Unable,
            Fault::Stale | Fault::Fatal => Severity::Broken,
        };
        if (self.worst.as_ref()).is_none_or(|(worst, _)| severity > *worst) {
            self.worst = Some((severity, error.clone()));
        }
    }

    pub(super) fn into_evidence(self) -> Evidence<RedisError> {
        let is_cut_short = self.open > 0;
        let evidence = match self.worst {
            Some((severity, error)) if severity > Severity::WrongRequest => {
                Evidence::failure(error)
            }
            _ if is_cut_short => Evidence::none(),
            // A script's first run is refused and then repeated, so a success outweighs that.
            _ if self.has_success => Evidence::success(),
            Some((_, error)) => Evidence::failure(error),
            None => Evidence::none(),
        };
        match self.server_time.filter(|_| !is_cut_short) {
            Some(time) => evidence.server_time(time),
            None => evidence,
        }
    }
}
