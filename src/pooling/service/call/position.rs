//! Reading your own writes: borrowing from a host that has reached a position.
//!
//! If the selecter's first choice is behind, the replicas are asked in rounds, through ordinary
//! borrows. A borrow from the primary, which is the host of last resort, soon waits beside those.
//! So a host that is full or dead never keeps the caller from another.

use std::panic::Location;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, sleep, sleep_until, timeout, timeout_at};

use super::CallError;
use crate::choice::record::HostState;
use crate::driver::{Driver, Replicated};
use crate::error::{Cause, GetError, GetErrorKind, HostFailure, MOST_FAILURES, Step};
use crate::pooling::engine::{borrow, count_failure};
use crate::pooling::queue::Purpose;
use crate::pooling::service::{Conn, Service};
use crate::values::address::Address;
use crate::values::fault::Fault;
use crate::values::options::GetOptions;
use crate::values::position::Position;
use crate::values::score::Score;

/// How long replicas are given before the primary is used.
const REPLICA_WAIT: Duration = Duration::from_millis(50);
/// How long they are given in all.
const LONGEST_WAIT: Duration = Duration::from_secs(1);
/// Later rounds last half as long as the search has, which leaves time to reach a distant host.
const SHORTEST_ROUND: Duration = Duration::from_millis(25);

type Borrowed<D> = Result<Conn<D>, GetError<<D as Driver>::Error>>;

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
        let began_at = Instant::now();
        let mut search = Search {
            service: self,
            position,
            began_at,
            round_ends_at: began_at + SHORTEST_ROUND,
            asked: Vec::new(),
            has_asked_primary: false,
            failures: Vec::new(),
        };
        match search.ask(self.get_conn().await?).await {
            Some(conn) => Ok(conn),
            // Boxed, so that the future of every other borrow stays small.
            None => Box::pin(search.go_on()).await,
        }
    }

    fn longest_search(&self) -> Duration {
        LONGEST_WAIT.min(self.engine().limits.wait_timeout)
    }

    /// The hosts in rotation that are primaries, or those that are not.
    fn in_rotation(&self, wants_primaries: bool) -> Vec<Address> {
        let mut hosts = self.engine().roster.records();
        hosts.retain(|host| {
            matches!(host.exclusions().state(), HostState::Up | HostState::Trial)
                && host.is_backup() == wants_primaries
        });
        hosts.iter().map(|host| host.address.clone()).collect()
    }

    /// A borrow that the caller has others beside, so that to give it up is no sign of overload.
    async fn borrow_avoiding(&self, avoid: Vec<Address>, began_at: Instant) -> Borrowed<D> {
        let engine = self.engine();
        let time_left = (engine.limits.wait_timeout).saturating_sub(began_at.elapsed());
        let mut options = GetOptions::new().timeout(time_left);
        options.avoid = avoid;
        let site = Location::caller();
        borrow(engine, &options, site, &Purpose::Optional, Conn::new).await
    }

    /// Borrows from the primary once the search has lasted for `delay`. `None` if there is none.
    async fn fall_back(&self, began_at: Instant, delay: Duration) -> Option<Borrowed<D>> {
        sleep_until(began_at + delay).await;
        while self.in_rotation(true).is_empty() {
            if began_at.elapsed() + SHORTEST_ROUND >= self.longest_search() {
                return None;
            }
            sleep(SHORTEST_ROUND).await;
        }
        let replicas = self.in_rotation(false);
        Some(self.borrow_avoiding(replicas, began_at).await)
    }
}

struct Search<'a, D: Replicated> {
    service: &'a Service<D>,
    position: Position,
    began_at: Instant,
    round_ends_at: Instant,
    /// The hosts that this round has asked.
    asked: Vec<Address>,
    has_asked_primary: bool,
    failures: Vec<HostFailure<D::Error>>,
}

impl<D: Replicated> Search<'_, D> {
    async fn go_on(mut self) -> Borrowed<D> {
        let (service, began_at) = (self.service, self.began_at);
        let delay = REPLICA_WAIT.min(service.engine().limits.wait_timeout / 2);
        let mut fallback = pin!(service.fall_back(began_at, delay));
        let (mut awaits_fallback, mut awaits_replicas) = (true, true);
        let mut refusal = None;
        while !self.has_asked_primary {
            let (lent, is_fallback) = tokio::select! {
                biased;
                conn = self.next_replica(), if awaits_replicas => {
                    awaits_replicas = conn.is_some();
                    (conn.map(Ok), false)
                }
                lent = &mut fallback, if awaits_fallback => {
                    awaits_fallback = false;
                    (lent, true)
                }
                else => break,
            };
            match lent {
                Some(Ok(conn)) => {
                    if let Some(conn) = self.ask(conn).await {
                        return Ok(conn);
                    }
                    // The connection may have been bad, or have led to a replica that came back.
                    let delay = began_at.elapsed() * 3 / 2;
                    if is_fallback && delay < service.longest_search() {
                        fallback.set(service.fall_back(began_at, delay));
                        awaits_fallback = true;
                    }
                }
                Some(Err(error)) => refusal = Some(error),
                None => {}
            }
        }
        let error = refusal.unwrap_or_else(|| self.behind());
        count_failure(&service.engine().meter, &error);
        Err(error)
    }

    /// Borrows from a replica that this round has not asked, or else in a later round. `None` once
    /// their time is up. It may be cancelled.
    async fn next_replica(&mut self) -> Option<Conn<D>> {
        let service = self.service;
        let ends_at = self.began_at + service.longest_search();
        loop {
            let replicas = service.in_rotation(false);
            if replicas.iter().any(|host| !self.asked.contains(host)) {
                let avoid = [self.asked.clone(), service.in_rotation(true)].concat();
                let lent = service.borrow_avoiding(avoid, self.began_at);
                if let Ok(Ok(conn)) = timeout_at(self.round_ends_at, lent).await {
                    return Some(conn);
                }
            }
            sleep_until(self.round_ends_at).await;
            let now = Instant::now();
            if now >= ends_at {
                return None;
            }
            let length = SHORTEST_ROUND.max((now - self.began_at) / 2);
            self.round_ends_at = ends_at.min(now + length);
            self.asked.clear();
        }
    }

    /// Gives the connection back if its host has reached the position, and otherwise releases it.
    async fn ask(&mut self, mut conn: Conn<D>) -> Option<Conn<D>> {
        let driver = self.service.driver();
        let limit = self.service.engine().limits.test_timeout;
        let answer = timeout(limit, driver.has_reached(&mut conn, self.position)).await;
        if matches!(answer, Ok(Ok(true))) {
            return Some(conn);
        }
        let address = conn.address().clone();
        self.asked.push(address.clone());
        let cause = match answer {
            Ok(Ok(_)) => {
                self.has_asked_primary |= driver.is_backup(&conn);
                conn.release_as(Some(Fault::Request), Score::UP);
                return None;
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
        None
    }

    fn behind(self) -> GetError<D::Error> {
        let mut error = GetError::new(self.service.name(), GetErrorKind::Behind);
        error.0.waited = self.began_at.elapsed();
        error.0.counts.hosts = self.service.engine().roster.handles().len();
        error.0.failures = self.failures;
        error
    }
}
