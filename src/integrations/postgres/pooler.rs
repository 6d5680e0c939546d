//! Dialling a pooler such as PgBouncer, which logs a client in at once and then holds its
//! statements for as long as it is paused or has no server connection free.
//!
//! A new session is not lent until the pooler has answered one statement on it. In session mode
//! its borrower could otherwise wait for a server connection that one of our idle sessions keeps.
//! If that statement is held, the dial fails as [`PostgresError::Held`], which means full and not
//! broken. The session stays in the pooler's queue and the next dial takes it up, so that a long
//! queue is got through in the end.
//!
//! PgBouncer also holds the first statement that finds its server dead, and refuses only later
//! ones. So a new session is tried now and then beside the queued one. The intervals grow, because
//! PgBouncer does not notice that a held client has gone, and counts it until its turn comes.

use std::collections::HashMap;
use std::future::pending;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use tokio::time::{Instant, sleep, timeout};

use super::login::log_in;
use super::{PostgresConn, PostgresDriver, PostgresError, checks, memory, ssl};
use crate::driver::Driver;
use crate::integrations::primary::Server;
use crate::integrations::task::SocketTask;
use crate::support::sync::Mutex;
use crate::values::address::Address;

/// A statement of ours that is unanswered for so long is held. It is half the default
/// `test_timeout`.
pub(super) const STATEMENT_HELD_AFTER: Duration = Duration::from_millis(500);
/// The same for a login, which is held when the pooler must ask its server for the password.
/// It is within the default `dial_timeout`.
const LOGIN_HELD_AFTER: Duration = Duration::from_secs(3);
/// How long a pooler is taken to be holding after a dial found it so, and how long a queued
/// session waits for the next dial.
const HOLD_REMEMBERED: Duration = Duration::from_secs(5);
const LONGEST_RETRY_INTERVAL: Duration = Duration::from_secs(10);
/// The greatest process id that Linux gives. Those of other systems are smaller.
const GREATEST_PROCESS_ID: u32 = 1 << 22;

type Dialled = Result<PostgresConn, PostgresError>;

/// The addresses known to be poolers.
#[derive(Default)]
pub(super) struct Poolers(Mutex<HashMap<Address, Pooler>>);

#[derive(Default)]
struct Pooler {
    held_at: Option<Instant>,
    /// With the task that drops it if no dial comes.
    queued: Option<(Queued, SocketTask)>,
}

/// A new session whose first statement is held.
struct Queued {
    first_check: Pin<Box<dyn Future<Output = Dialled> + Send>>,
    since: Instant,
    /// When to try a new session beside it.
    retry_at: Instant,
}

impl Poolers {
    /// Whether a session that was given this key leads to a pooler. A server's key starts with a
    /// process id, and a pooler's is random. One random key in 500 looks like a process id, so an
    /// address stays known.
    pub(super) fn recognise(&self, peer: &Address, cancel_key: Option<[u8; 8]>) -> bool {
        let process_id = cancel_key.map_or(0, |key| (u64::from_be_bytes(key) >> 32) as u32);
        let mut poolers = self.0.lock();
        if process_id > GREATEST_PROCESS_ID {
            memory::entry(&mut poolers, peer);
        }
        poolers.contains_key(peer)
    }

    pub(super) fn is_holding(&self, peer: &Address) -> bool {
        let held_at = self.0.lock().get(peer).and_then(|pooler| pooler.held_at);
        held_at.is_some_and(|at| at.elapsed() < HOLD_REMEMBERED)
    }

    fn take_queued(&self, peer: &Address) -> Option<Queued> {
        let (queued, _expiry) = self.0.lock().get_mut(peer)?.queued.take()?;
        Some(queued)
    }

    /// Notes that `peer` is holding, and keeps `queued` unless an older session is kept.
    fn note_held(self: &Arc<Self>, peer: &Address, queued: Option<Queued>) {
        let mut poolers = self.0.lock();
        let pooler = memory::entry(&mut poolers, peer);
        pooler.held_at = Some(Instant::now());
        let is_oldest = |new: &Queued| {
            pooler
                .queued
                .as_ref()
                .is_none_or(|(kept, _)| new.since < kept.since)
        };
        if let Some(queued) = queued.filter(is_oldest) {
            let (poolers, peer) = (Arc::downgrade(self), peer.clone());
            let expiry = tokio::spawn(async move {
                sleep(HOLD_REMEMBERED).await;
                drop(
                    poolers
                        .upgrade()
                        .and_then(|poolers| poolers.take_queued(&peer)),
                );
            });
            pooler.queued = Some((queued, SocketTask(expiry)));
        }
    }
}

/// Opens a session with one server, pooler or not, and checks its role and its lag.
pub(super) async fn dial(
    driver: &PostgresDriver,
    server: &Server,
    is_reached: &AtomicBool,
) -> Dialled {
    let mut queued = driver.poolers.take_queued(&server.peer);
    let result = resume_or_dial(driver, server, is_reached, &mut queued).await;
    if result.as_ref().is_err_and(PostgresError::is_full) && is_known(driver, server) {
        driver.poolers.note_held(&server.peer, queued);
    }
    result
}

fn is_known(driver: &PostgresDriver, server: &Server) -> bool {
    driver.poolers.recognise(&server.peer, None)
}

/// Leaves in `queued` the session that is furthest along the pooler's queue, if any is.
async fn resume_or_dial(
    driver: &PostgresDriver,
    server: &Server,
    is_reached: &AtomicBool,
    queued: &mut Option<Queued>,
) -> Dialled {
    if let Some(older) = queued {
        is_reached.store(true, Relaxed);
        if let Ok(result) = timeout(STATEMENT_HELD_AFTER, &mut older.first_check).await {
            *queued = None;
            return result;
        }
        let now = Instant::now();
        if now < older.retry_at {
            return Err(PostgresError::Held);
        }
        older.retry_at = now + (now - older.since).min(LONGEST_RETRY_INTERVAL);
    }
    let conn = tokio::select! {
        biased;
        conn = log_in(driver, server, is_reached) => conn?,
        () = until_login_is_held(driver, server) => return Err(PostgresError::Held),
    };
    if !conn.is_pooled {
        return checks::admit(driver, conn).await;
    }
    // The clone has no poolers, so a queued session does not keep its own map alive.
    let mut own = driver.clone();
    own.cluster = driver.cluster.share();
    let since = Instant::now();
    let mut first_check = Box::pin(async move { checks::admit(&own, conn).await });
    let answered = timeout(STATEMENT_HELD_AFTER, &mut first_check).await;
    answered.unwrap_or_else(|_| {
        queued.get_or_insert(Queued {
            first_check,
            since,
            retry_at: since,
        });
        Err(PostgresError::Held)
    })
}

/// Returns if a known pooler is slow to log us in although it answers on another socket.
async fn until_login_is_held(driver: &PostgresDriver, server: &Server) {
    sleep(LOGIN_HELD_AFTER).await;
    if is_known(driver, server)
        && let Ok(mut net) = driver.net.dial(&server.peer).await
        && ssl::offers_tls(&mut net).await.is_ok()
    {
        return;
    }
    pending().await
}
