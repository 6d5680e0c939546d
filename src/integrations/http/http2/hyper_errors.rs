//! The `hyper::Error` for a failure of HTTP/2, which callers look for among an error's sources.
//!
//! Only a hyper connection can make one. So each function here runs one in memory, and has it
//! fail in the same way.

use std::io;
use std::pin::{Pin, pin};
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll, Waker};
use std::time::{Duration, Instant};

use h2::Reason;
use http::Request;
use hyper::client::conn::http2::Builder;
use hyper::rt::{Executor, Sleep, Timer};
use hyper_util::rt::TokioIo;
use tokio::io::AsyncWriteExt;
use tokio::task::coop::unconstrained;

use super::frames::{DATA, GOAWAY, RST_STREAM, SETTINGS};
use crate::integrations::http::{BoxFuture, http1, lock};

/// A connection with no socket behind it does all that it can within a few polls.
const POLLS: usize = 8;
/// Room for all that the client writes.
const PIPE_BYTES: usize = 1024;

/// hyper's error with `cause` behind it, if that is one that a host can be scripted to give.
pub(super) fn around(cause: &h2::Error) -> Option<hyper::Error> {
    if let Some(cause) = cause.get_io() {
        return http1::socket_error(Some(io::Error::new(cause.kind(), cause.to_string())));
    }
    let reason = cause.reason()?;
    let code = u32::from(reason).to_be_bytes();
    let ending = match (cause.is_remote(), cause.is_reset()) {
        (true, true) => frame(RST_STREAM, 1, &code),
        (true, false) => frame(GOAWAY, 0, &[[0; 4], code].concat()),
        // Data must belong to a stream.
        (false, _) if reason == Reason::PROTOCOL_ERROR => frame(DATA, 0, &[]),
        (false, _) => return None,
    };
    error_of(&[frame(SETTINGS, 0, &[]), ending].concat(), None)
}

/// hyper's error for a ping that got no answer.
pub(super) fn ping_timeout() -> Option<hyper::Error> {
    error_of(&[], Some(Duration::ZERO))
}

fn frame(kind: u8, stream: u8, payload: &[u8]) -> Vec<u8> {
    let head = [0, 0, payload.len() as u8, kind, 0, 0, 0, 0, stream];
    [&head, payload].concat()
}

/// Sends a request, and answers it with `script`.
fn error_of(script: &[u8], ping_interval: Option<Duration>) -> Option<hyper::Error> {
    let ((near, mut far), tasks) = (tokio::io::duplex(PIPE_BYTES), Tasks::default());
    let mut exchange = pin!(unconstrained(async {
        let (mut sender, connection) = Builder::new(tasks.clone())
            .timer(Elapsed)
            .keep_alive_interval(ping_interval)
            .handshake(TokioIo::new(near))
            .await?;
        tasks.execute(async { drop(connection.await) });
        sender.send_request(Request::<String>::default()).await
    }));
    let cx = &mut Context::from_waker(Waker::noop());
    let outcome = (0..2 * POLLS).find_map(|round| {
        if round == POLLS {
            let _ = pin!(unconstrained(far.write_all(script))).poll(cx);
        }
        tasks.poll_each(cx);
        match exchange.as_mut().poll(cx) {
            Poll::Ready(outcome) => Some(outcome),
            Poll::Pending => None,
        }
    });
    // The tasks hold clones of their own list.
    drop(std::mem::take(&mut *lock(&tasks.0)));
    outcome?.err()
}

/// The tasks that hyper spawns, for us to poll.
#[derive(Clone, Default)]
struct Tasks(Arc<Mutex<Vec<BoxFuture<()>>>>);

impl Tasks {
    fn poll_each(&self, cx: &mut Context<'_>) {
        let mut tasks = std::mem::take(&mut *lock(&self.0));
        tasks.retain_mut(|task| task.as_mut().poll(cx).is_pending());
        lock(&self.0).extend(tasks);
    }
}

impl<F: Future<Output = ()> + Send + 'static> Executor<F> for Tasks {
    fn execute(&self, task: F) {
        lock(&self.0).push(Box::pin(unconstrained(task)));
    }
}

/// A timer on which every wait is over at once.
struct Elapsed;

impl Timer for Elapsed {
    fn sleep(&self, _: Duration) -> Pin<Box<dyn Sleep>> {
        Box::pin(Self)
    }

    fn sleep_until(&self, _: Instant) -> Pin<Box<dyn Sleep>> {
        Box::pin(Self)
    }
}

impl Sleep for Elapsed {}

impl Future for Elapsed {
    type Output = ();

    fn poll(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<()> {
        Poll::Ready(())
    }
}
