//! Logging in to a host only to learn what sqlx does not tell of it.
//!
//! sqlx's pool hides a refused dial behind retries. And its sockets have no keepalive, so a reply
//! from a host that has vanished is waited for without end.

use std::io::ErrorKind;
use std::time::Duration;

use futures_core::future::BoxFuture;
use tokio::time::{Instant, sleep, sleep_until};

use super::dialect::{Dialect, Options};
use super::sqlx::{self, ConnectOptions, Connection};
use crate::support::clock::timeout_awake;
use crate::support::sync::Mutex;

/// The bounds on how long a dial is left before it is looked into.
const SHORTEST_DOUBT: Duration = Duration::from_millis(50);
const LONGEST_DOUBT: Duration = Duration::from_secs(1);
/// A statement that has heard nothing for so long has its host asked, which has as long to answer.
const SILENCE: Duration = Duration::from_secs(30);
const UNREACHABLE_PAUSE: Duration = Duration::from_secs(1);

/// What is known of one host.
#[derive(Default)]
pub(super) struct Probe {
    /// How long the last dial took. `None` before the first, and after one that was refused.
    dial_time: Mutex<Option<Duration>>,
    /// When the host was last asked, and whether it answered. It is locked while it is asked, so
    /// that all its statements share one login.
    last_asked: tokio::sync::Mutex<Option<(Instant, bool)>>,
}

impl Probe {
    /// Runs a `dial` by sqlx's pool, or gives the error that it would hide.
    ///
    /// A plain login goes first, unless the host took the last dial. Then one is made only if this
    /// dial takes several times as long as that did.
    pub(super) async fn explain<DB: Dialect, T>(
        &self,
        options: &Options<DB>,
        dial: impl Future<Output = sqlx::Result<T>>,
    ) -> sqlx::Result<T> {
        let known = *self.dial_time.lock();
        let usual = match known {
            Some(time) => time,
            None => log_in::<DB>(options).await?,
        };
        let refusal = async {
            let mut pause = (usual * 4).clamp(SHORTEST_DOUBT, LONGEST_DOUBT);
            loop {
                sleep(pause).await;
                if let Err(error) = log_in::<DB>(options).await {
                    *self.dial_time.lock() = None;
                    return error;
                }
                pause *= 2;
            }
        };
        let started = Instant::now();
        let conn = tokio::select! {
            biased;
            conn = dial => conn?,
            error = refusal => return Err(error),
        };
        *self.dial_time.lock() = Some(started.elapsed());
        Ok(conn)
    }

    /// Returns once the host has left both the caller and a new login unanswered.
    pub(super) async fn until_vanished<DB: Dialect>(&self, options: &Options<DB>) {
        let mut heard_at = Instant::now();
        loop {
            sleep_until(heard_at + SILENCE).await;
            // Boxed, so that every statement does not carry this large future.
            match Box::pin(self.ask::<DB>(options, heard_at)).await {
                (at, true) => heard_at = at,
                (_, false) => return,
            }
        }
    }

    /// Asks the host, unless another statement has done so after `since`.
    async fn ask<DB: Dialect>(&self, options: &Options<DB>, since: Instant) -> (Instant, bool) {
        let mut last = self.last_asked.lock().await;
        if let Some(recent) = last.filter(|(at, _)| *at > since) {
            return recent;
        }
        // A refusal is an answer: a server that takes no more clients may still serve those it has.
        let answer = async {
            while log_in::<DB>(options).await.is_err_and(is_unreachable) {
                sleep(UNREACHABLE_PAUSE).await;
            }
        };
        let has_answered = timeout_awake(SILENCE, answer).await.is_some();
        *last.insert((Instant::now(), has_answered))
    }
}

/// sqlx's futures for a dial are so large that a few, unboxed, overflow the stack of a debug build.
pub(super) fn connect<DB: Dialect>(
    options: &Options<DB>,
) -> BoxFuture<'_, sqlx::Result<DB::Connection>> {
    Box::pin(options.connect())
}

/// Logs in and out, and tells how long that took.
async fn log_in<DB: Dialect>(options: &Options<DB>) -> sqlx::Result<Duration> {
    let started = Instant::now();
    // The host has answered, however the close goes.
    let _ = connect::<DB>(options).await?.close().await;
    Ok(started.elapsed())
}

fn is_unreachable(error: sqlx::Error) -> bool {
    use ErrorKind::{HostUnreachable, NetworkDown, NetworkUnreachable, TimedOut};
    matches!(
        error,
        sqlx::Error::Io(error)
            if matches!(error.kind(), HostUnreachable | NetworkDown | NetworkUnreachable | TimedOut)
    )
}
