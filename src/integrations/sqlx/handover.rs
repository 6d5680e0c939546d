//! Lending a connection as sqlx's own `PoolConnection`, and getting it back.
//!
//! A `sqlx::Transaction` can own only a `PoolConnection`, and only a `sqlx::Pool` makes those. So
//! each of our connections lives in a sqlx pool of size one, and is normally kept checked out of
//! it. To lend it, we give the `PoolConnection` away and wait to acquire it again. In between, the
//! small pool's `after_release` hook cleans up, and reports how the connection came back.
//!
//! A small pool dials exactly once. Left alone it would hide a refused dial behind retries, and
//! replace a lost connection with one that nobody had checked. So its options are made impossible
//! as soon as its first dial has begun.

use std::future::poll_fn;
use std::io::ErrorKind;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::oneshot;
use tokio::time::sleep;

use super::dialect::{Dialect, Options};
use super::sqlx::pool::{PoolConnection, PoolOptions};
use super::sqlx::{self, ConnectOptions, Connection, Pool};
use crate::support::clock::YEAR;
use crate::support::clock::timeout_awake;
use crate::support::contain::contain_async;
use crate::support::sync::Mutex;

/// How a connection came back from its borrower.
pub(super) enum Return {
    /// It answered, with no transaction left unfinished.
    Clean,
    /// Its transaction was dropped, perhaps after an error, and has been rolled back.
    RolledBack,
    /// It did not answer in time, so a statement may still be running.
    Busy,
    Broken(sqlx::Error),
}

/// What the hook needs to know of the present loan.
struct Terms {
    has_begun: bool,
    patience: Duration,
    report: oneshot::Sender<Return>,
}

#[derive(Clone)]
pub(super) struct SharedTerms(Arc<Mutex<Option<Terms>>>);

impl SharedTerms {
    /// Says that the connection is now owned by a transaction, which is open.
    pub(super) fn note_begun(&self) {
        if let Some(terms) = &mut *self.0.lock() {
            terms.has_begun = true;
        }
    }
}

/// One connection, and the pool of size one that it belongs to.
pub(super) struct Holder<DB: Dialect> {
    /// `None` while it is lent as a `PoolConnection`, and once it is lost.
    pub(super) conn: Option<PoolConnection<DB>>,
    /// What it was dialled with.
    pub(super) options: Arc<Options<DB>>,
    pool: Pool<DB>,
    terms: SharedTerms,
}

impl<DB: Dialect> Holder<DB> {
    pub(super) async fn connect(
        options: Options<DB>,
        impossible: &Options<DB>,
    ) -> sqlx::Result<Self> {
        loop {
            match Self::connect_once(options.clone(), impossible).await {
                // sqlx has discarded the real error and tried again, so dial to learn it.
                Err(sqlx::Error::Io(error))
                    if matches!(
                        error.kind(),
                        ErrorKind::InvalidInput | ErrorKind::Unsupported
                    ) =>
                {
                    options.connect().await?.close().await?;
                }
                result => return result,
            }
        }
    }

    async fn connect_once(options: Options<DB>, impossible: &Options<DB>) -> sqlx::Result<Self> {
        let terms = SharedTerms(Arc::new(Mutex::new(None)));
        let hook_terms = terms.clone();
        let pool = PoolOptions::<DB>::new()
            .max_connections(1)
            .test_before_acquire(false)
            .idle_timeout(None)
            .max_lifetime(None)
            .acquire_timeout(YEAR)
            .acquire_slow_threshold(YEAR)
            .after_release(move |conn, _| {
                let terms = hook_terms.0.lock().take();
                Box::pin(async move { Ok(on_release::<DB>(conn, terms).await) })
            })
            .connect_lazy_with(options);

        let options = pool.connect_options();
        let holders_before = Arc::strong_count(&options);
        let mut dial = pin!(pool.acquire());
        let first_dial = poll_fn(|cx| {
            let progress = dial.as_mut().poll(cx);
            // A dial holds the options from when it begins.
            if progress.is_ready() || Arc::strong_count(&options) > holders_before {
                pool.set_connect_options(impossible.clone());
            }
            progress
        });
        let conn = Some(first_dial.await?);
        Ok(Self {
            conn,
            options,
            pool,
            terms,
        })
    }

    /// Gives the connection away. Its clean-up may take `patience`.
    pub(super) fn lend(&mut self, patience: Duration) -> Option<Lent<DB>> {
        let (report, returned) = oneshot::channel();
        let conn = self.conn.take()?;
        *self.terms.0.lock() = Some(Terms {
            has_begun: false,
            patience,
            report,
        });
        Some((conn, self.terms.clone(), returned))
    }

    /// Waits for the connection that was lent. It gives `None` if the borrower closed or kept it.
    pub(super) async fn take_back(
        &mut self,
        mut returned: oneshot::Receiver<Return>,
        patience: Duration,
    ) -> Option<Return> {
        let mut report = None;
        // sqlx follows the hook with a ping, on which it sets no limit.
        let overdue = async {
            report = (&mut returned).await.ok();
            if !matches!(report, Some(Return::Busy)) {
                sleep(patience).await;
            }
        };
        let acquired = tokio::select! {
            biased;
            acquired = self.pool.acquire() => Some(acquired),
            () = overdue => None,
        };
        let report = report.or_else(|| returned.try_recv().ok());
        match acquired {
            Some(conn) => self.conn = conn.ok(),
            None => return Some(Return::Busy),
        }
        report
    }

    pub(super) fn detach(&mut self) -> Option<DB::Connection> {
        self.conn.take().map(PoolConnection::detach)
    }
}

pub(super) type Lent<DB> = (PoolConnection<DB>, SharedTerms, oneshot::Receiver<Return>);

impl<DB: Dialect> Drop for Holder<DB> {
    fn drop(&mut self) {
        // Dropping a `PoolConnection` spawns a task, and panics where there is no runtime.
        self.detach();
    }
}

/// Tells whether the connection can be kept.
async fn on_release<DB: Dialect>(conn: &mut DB::Connection, terms: Option<Terms>) -> bool {
    let Some(terms) = terms else {
        return false;
    };
    // A transaction that is dropped before its end has been answered queues a rollback.
    let has_queued_rollback = conn.should_flush();
    let report = match terms.has_begun && !has_queued_rollback && !conn.is_in_transaction() {
        true => Return::Clean,
        false => match clean_up::<DB>(conn, terms.patience).await {
            Return::Clean if has_queued_rollback => Return::RolledBack,
            report => report,
        },
    };
    let is_kept = matches!(report, Return::Clean | Return::RolledBack);
    terms.report.send(report).is_ok() && is_kept
}

/// Makes a connection fit for the next borrower, if that can be done within `patience`.
pub(super) async fn clean_up<DB: Dialect>(conn: &mut DB::Connection, patience: Duration) -> Return {
    let cleaning = timeout_awake(patience, contain_async(|| DB::clean_up(&mut *conn)));
    match cleaning.await.flatten() {
        // A transaction that was leaked, not dropped, leaves sqlx's count of them wrong.
        Some(Ok(())) if conn.is_in_transaction() => {
            Return::Broken(sqlx::Error::Protocol("a transaction was leaked".into()))
        }
        Some(Ok(())) => Return::Clean,
        Some(Err(error)) => Return::Broken(error),
        None => Return::Busy,
    }
}
