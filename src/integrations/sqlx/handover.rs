//! Lending a connection as sqlx's own `PoolConnection`, and getting it back.
//!
//! A `sqlx::Transaction` can own only a `PoolConnection`, and only a `sqlx::Pool` makes those. So
//! each of our connections lives in a sqlx pool of size one, and is normally kept checked out of
//! it. To lend it, we give the `PoolConnection` away and wait to acquire it again. It comes back as
//! to any pool of sqlx's: what is unread is read, however long that takes, and then it is pinged.

use std::future::poll_fn;
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use futures_core::future::BoxFuture;

use super::dialect::{Dialect, Options};
use super::probe::Probe;
use super::sqlx::pool::{PoolConnection, PoolOptions};
use super::sqlx::{self, Connection, Pool};
use crate::support::clock::{YEAR, timeout_awake};
use crate::support::contain::contain_async;
use crate::support::sync::Mutex;

/// A connection that was dropped is waited for at least this long, and at most twice as long. It
/// then loses its place in our pool, and sqlx closes it once its work has ended.
pub(super) const RETURN_TIME: Duration = Duration::from_secs(30);

/// What a connection is lent for. A transaction that does not end well has so long to roll back.
#[derive(Clone, Copy)]
pub(super) enum Purpose {
    Anything,
    Beginning(Duration),
    Transaction(Duration),
}

/// How a connection came back from its borrower.
pub(super) enum Return {
    Clean,
    /// Its transaction was dropped, perhaps after an error, and has been rolled back.
    RolledBack,
    /// Its transaction was dropped, and a statement in it is still running.
    Busy,
    Broken(sqlx::Error),
    /// sqlx has closed it, or is still waiting for it, and does not say why.
    Lost,
    /// The borrower has closed or detached it.
    Kept,
}

/// What the small pool's hooks and the holder tell each other of the present loan.
#[derive(Default)]
struct Notes {
    purpose: Option<Purpose>,
    /// Set from when the borrower drops the connection.
    report: Option<Return>,
    /// The connection that was acquired is the one that was lent, and not a new one.
    is_back: bool,
}

#[derive(Clone, Default)]
pub(super) struct SharedNotes(Arc<Mutex<Notes>>);

impl SharedNotes {
    /// Says that the connection is now owned by a transaction, which is open.
    pub(super) fn note_begun(&self) {
        let mut notes = self.0.lock();
        if let Some(Purpose::Beginning(patience)) = notes.purpose {
            notes.purpose = Some(Purpose::Transaction(patience));
        }
    }

    /// Runs when the borrower drops the connection, and tells whether sqlx should keep it.
    async fn on_release<DB: Dialect>(self, conn: &mut DB::Connection) -> bool {
        let purpose = {
            let mut notes = self.0.lock();
            notes.report = Some(Return::Lost);
            notes.purpose.take()
        };
        let report = match purpose {
            None | Some(Purpose::Anything) => Return::Clean,
            // A transaction that is dropped before its end has been answered queues a rollback.
            Some(Purpose::Transaction(_)) if !conn.should_flush() => Return::Clean,
            Some(Purpose::Beginning(patience) | Purpose::Transaction(patience)) => {
                // sqlx may panic on a reply that a cancelled call left half read.
                let cleaning = contain_async(|| DB::clean_up(&mut *conn));
                match timeout_awake(patience, cleaning).await.flatten() {
                    Some(Ok(())) => Return::RolledBack,
                    Some(Err(error)) => Return::Broken(error),
                    None => Return::Busy,
                }
            }
        };
        // A transaction that was leaked, not dropped, leaves sqlx's count of them wrong.
        let is_kept =
            matches!(report, Return::Clean | Return::RolledBack) && !conn.is_in_transaction();
        self.0.lock().report = Some(report);
        is_kept
    }
}

/// One connection, and the pool of size one that it belongs to.
pub(super) struct Holder<DB: Dialect> {
    /// `None` while it is lent as a `PoolConnection`, and once it is lost.
    pub(super) conn: Option<PoolConnection<DB>>,
    pool: Pool<DB>,
    notes: SharedNotes,
}

impl<DB: Dialect> Holder<DB> {
    /// Of `settings`, the small pool keeps the `after_connect` hook.
    pub(super) async fn connect(
        settings: PoolOptions<DB>,
        options: &Options<DB>,
        probe: &Probe,
    ) -> sqlx::Result<Self> {
        let notes = SharedNotes::default();
        let on_release = notes.clone();
        let on_acquire = notes.clone();
        let pool = settings
            .max_connections(1)
            .min_connections(0)
            .test_before_acquire(false)
            .idle_timeout(None)
            .max_lifetime(None)
            .acquire_timeout(RETURN_TIME)
            .acquire_slow_threshold(YEAR)
            .after_release(move |conn, _| {
                let notes = on_release.clone();
                Box::pin(async move { Ok(notes.on_release::<DB>(conn).await) })
            })
            .before_acquire(move |_, _| {
                on_acquire.0.lock().is_back = true;
                Box::pin(async { Ok(true) })
            })
            .connect_lazy_with(options.clone());
        let conn = Some(probe.explain::<DB, _>(options, acquire(&pool)).await?);
        Ok(Self { conn, pool, notes })
    }

    /// Gives the connection away.
    pub(super) fn lend(&mut self, purpose: Purpose) -> Option<(PoolConnection<DB>, SharedNotes)> {
        self.notes.0.lock().purpose = Some(purpose);
        Some((self.conn.take()?, self.notes.clone()))
    }

    /// Waits for the connection that was lent.
    pub(super) async fn take_back(&mut self) -> Return {
        let acquired = loop {
            let was_dropped = self.notes.0.lock().report.is_some();
            match acquire_unless_gone(&self.pool).await {
                Err(sqlx::Error::PoolTimedOut) if !was_dropped => {}
                result => break result.ok(),
            }
        };
        let notes = std::mem::take(&mut *self.notes.0.lock());
        self.conn = acquired;
        if !notes.is_back {
            drop(self.detach());
        }
        match notes.report {
            Some(Return::Clean | Return::RolledBack) if self.conn.is_none() => Return::Lost,
            Some(report) => report,
            None => Return::Kept,
        }
    }

    pub(super) fn detach(&mut self) -> Option<DB::Connection> {
        self.conn.take().map(PoolConnection::detach)
    }
}

impl<DB: Dialect> Drop for Holder<DB> {
    fn drop(&mut self) {
        // Dropping a `PoolConnection` spawns a task, and panics where there is no runtime.
        self.detach();
    }
}

/// Boxed, as it holds the very large future of a dial.
fn acquire<DB: Dialect>(pool: &Pool<DB>) -> BoxFuture<'static, sqlx::Result<PoolConnection<DB>>> {
    Box::pin(pool.acquire())
}

/// The small pool would replace a connection that has gone with one that nobody has checked.
async fn acquire_unless_gone<DB: Dialect>(pool: &Pool<DB>) -> sqlx::Result<PoolConnection<DB>> {
    let mut acquire = acquire(pool);
    let acquired = poll_fn(|cx| match pool.size() {
        0 => Poll::Ready(Err(sqlx::Error::PoolClosed)),
        _ => acquire.as_mut().poll(cx),
    });
    acquired.await
}
