//! Logging in to a host only to learn what sqlx does not tell of it.
//!
//! sqlx's pool hides a refused dial behind retries. And its sockets have no keepalive, so a reply
//! from a host that has vanished is waited for without end.

use std::io::ErrorKind;
use std::net::SocketAddr;
use std::time::Duration;

use futures_core::future::BoxFuture;
use tokio::net::{TcpStream, lookup_host};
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
const LOOKUP_TIME: Duration = Duration::from_secs(2);
const UNREACHABLE_PAUSE: Duration = Duration::from_secs(1);

/// What is known of one host.
#[derive(Default)]
pub(super) struct Probe {
    /// How long the last dial took. `None` before the first, and after one that was refused.
    dial_time: Mutex<Option<Duration>>,
    /// What the host's name led to at the last dial.
    peers: Mutex<Vec<SocketAddr>>,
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
        let note_peers = async {
            if let Some(peers) = look_up::<DB>(options).await {
                *self.peers.lock() = peers;
            }
        };
        let started = Instant::now();
        let conn = tokio::select! {
            biased;
            (conn, ()) = async { tokio::join!(dial, note_peers) } => conn?,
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
        let answer = async {
            while !self.is_answering::<DB>(options).await {
                sleep(UNREACHABLE_PAUSE).await;
            }
        };
        let has_answered = timeout_awake(SILENCE, answer).await.is_some();
        *last.insert((Instant::now(), has_answered))
    }

    async fn is_answering<DB: Dialect>(&self, options: &Options<DB>) -> bool {
        let peers = self.peers.lock().clone();
        // The name may have gone with the host, or only the name server may have.
        if !peers.is_empty() && look_up::<DB>(options).await.is_none() {
            return TcpStream::connect(&peers[..]).await.is_ok();
        }
        // An error of the server's is an answer: one that takes no more clients still serves others.
        !log_in::<DB>(options).await.is_err_and(is_unreachable)
    }
}

/// sqlx's futures for a dial are so large that a few, unboxed, overflow the stack of a debug build.
pub(super) fn connect<DB: Dialect>(
    options: &Options<DB>,
) -> BoxFuture<'_, sqlx::Result<DB::Connection>> {
    Box::pin(options.connect())
}

/// `None` for a Unix socket, and for a name that cannot be looked up.
async fn look_up<DB: Dialect>(options: &Options<DB>) -> Option<Vec<SocketAddr>> {
    let (host, port) = DB::server(options);
    if host.starts_with('/') {
        return None;
    }
    let found = lookup_host((host.trim_matches(['[', ']']), port));
    Some(timeout_awake(LOOKUP_TIME, found).await?.ok()?.collect())
}

/// Logs in and out, and tells how long that took.
async fn log_in<DB: Dialect>(options: &Options<DB>) -> sqlx::Result<Duration> {
    let started = Instant::now();
    // The host has answered, however the close goes.
    let _ = connect::<DB>(options).await?.close().await;
    Ok(started.elapsed())
}

fn is_unreachable(error: sqlx::Error) -> bool {
    let sqlx::Error::Io(error) = error else {
        return false;
    };
    matches!(
        error.kind(),
        ErrorKind::ConnectionRefused
            | ErrorKind::HostUnreachable
            | ErrorKind::NetworkDown
            | ErrorKind::NetworkUnreachable
            | ErrorKind::TimedOut
    )
}
