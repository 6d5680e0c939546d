//! Reading your own writes: borrowing from a host that has reached a position.
//!
//! A search goes in rounds. Each asks the hosts in rotation in the selecter's order, through
//! ordinary borrows. The first rounds leave out the hosts of last resort, which are the primaries.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, sleep, timeout};

use super::CallError;
use crate::choice::record::HostState;
use crate::driver::Replicated;
use crate::error::{Cause, GetError, GetErrorKind, HostFailure, MOST_FAILURES, Step};
use crate::pooling::service::{Conn, Service};
use crate::values::fault::Fault;
use crate::values::options::GetOptions;
use crate::values::position::Position;
use crate::values::score::Score;

/// How long replicas are given before the primary is used.
const REPLICA_WAIT: Duration = Duration::from_millis(50);
/// How long they are given when there is no primary to use.
const LONGEST_WAIT: Duration = Duration::from_secs(1);
const ROUND_INTERVAL: Duration = Duration::from_millis(25);

impl<D: Replicated> Service<D> {
    /// A token that includes every write acknowledged so far, for
    /// [`get_conn_after`](Self::get_conn_after). Call it on the service for writes, after the
    /// commit. It borrows a connection, so give yours back first.
    ///
    /// # Errors
    /// As [`call`](Self::call).
    pub async fn position(&self) -> Result<Position, CallError<D::Error>> {
        self.call(async |conn| self.driver().position(conn).await)
            .await
    }

    /// Borrows a connection whose reads will see all that `position` includes.
    ///
    /// It leads to a replica if one gets that far within 50 ms, and otherwise to the primary, if
    /// the service falls back on that. A host that is behind is not blamed.
    ///
    /// # Errors
    /// As [`get_conn`](Self::get_conn). The kind is [`Behind`](GetErrorKind::Behind) if even the
    /// primary has not reached `position`, or if there is none and no replica does within 1 s.
    pub async fn get_conn_after(&self, position: Position) -> Result<Conn<D>, GetError<D::Error>> {
        let mut search = Search {
            service: self,
            position,
            began_at: Instant::now(),
            options: GetOptions::new(),
            has_asked_primary: false,
            failures: Vec::new(),
        };
        loop {
            if let Some(conn) = search.try_next_host().await? {
                return Ok(conn);
            }
            search.await_next_host().await?;
        }
    }
}

struct Search<'a, D: Replicated> {
    service: &'a Service<D>,
    position: Position,
    began_at: Instant,
    /// They avoid the hosts that this round has asked.
    options: GetOptions,
    has_asked_primary: bool,
    failures: Vec<HostFailure<D::Error>>,
}

impl<D: Replicated> Search<'_, D> {
    async fn try_next_host(&mut self) -> Result<Option<Conn<D>>, GetError<D::Error>> {
        let (driver, limit) = (
            self.service.driver(),
            self.service.engine().limits.test_timeout,
        );
        let mut conn = self.service.get_conn_with(&self.options).await?;
        let answer = timeout(limit, driver.has_reached(&mut conn, self.position)).await;
        if matches!(answer, Ok(Ok(true))) {
            return Ok(Some(conn));
        }
        let address = conn.address().clone();
        self.options.avoid.push(address.clone());
        let cause = match answer {
            Ok(Ok(_)) => {
                self.has_asked_primary |= driver.is_backup(&conn);
                conn.release_as(Some(Fault::Request), Score::UP);
                return Ok(None);
            }
            Ok(Err(error)) => {
                conn.release(Some(&error), Score::DOWN);
                Cause::Driver(Arc::new(error))
            }
            Err(_) => {
                conn.release_as(Some(Fault::Fatal), Score::DOWN);
                Cause::TimedOut(limit)
            }
        };
        let is_listed = self.failures.iter().any(|it| it.address == address);
        if !is_listed && self.failures.len() < MOST_FAILURES {
            let failure = Step::Test.failed(cause);
            self.failures.push(HostFailure { address, failure });
        }
        Ok(None)
    }

    /// Returns at once if this round has another host to ask, and otherwise starts the next.
    async fn await_next_host(&mut self) -> Result<(), GetError<D::Error>> {
        let (engine, waited) = (self.service.engine(), self.began_at.elapsed());
        let time_left = engine.limits.wait_timeout.saturating_sub(waited);
        self.options.timeout = Some(time_left);
        let may_use_primary = waited >= REPLICA_WAIT || time_left <= ROUND_INTERVAL;
        let has_another = engine.roster.records().iter().any(|host| {
            matches!(host.exclusions().state(), HostState::Up | HostState::Trial)
                && (may_use_primary || !host.is_backup())
                && !self.options.avoid.contains(&host.address)
        });
        if has_another {
            return Ok(());
        }
        if self.has_asked_primary || waited >= LONGEST_WAIT || time_left <= ROUND_INTERVAL {
            let mut error = GetError::new(self.service.name(), GetErrorKind::Behind);
            error.0.waited = waited;
            error.0.counts.hosts = self.options.avoid.len();
            error.0.failures = std::mem::take(&mut self.failures);
            return Err(error);
        }
        sleep(ROUND_INTERVAL).await;
        self.options.avoid.clear();
        Ok(())
    }
}
