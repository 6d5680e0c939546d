//! Carries many callers' commands on one socket, in batches.
//!
//! A caller appends its bytes and a [`Waiter`] to the [`Queue`] under one lock, so the two are
//! in the same order. The socket's task ([`pump`]) takes the whole queue for each write, and
//! gives each reply to the oldest waiter. A waiter stays when its caller leaves, so replies
//! never shift.
//!
//! The redis crate can do the same, but passes each command through a channel and a general
//! parser. This costs enough less to pay for choosing and scoring each call. It carries only
//! commands that have exactly one reply.

mod frame;
mod pump;

use std::io;
use std::sync::Arc;
use std::task::Waker;
use std::time::Duration;

use pump::Pump;
use redis::{Cmd, Pipeline, RedisError, RedisResult, Value};
use tokio::sync::{Notify, oneshot};

use crate::integrations::task::SocketTask;
use crate::integrations::transport::Transport;
use crate::support::sync::Mutex;

/// Callers wait while this many bytes are queued behind the write that is under way.
const MOST_QUEUED_BYTES: usize = 1 << 20;

/// A handle to the socket's task.
#[derive(Clone)]
pub(super) struct Batcher(Arc<Shared>);

struct Shared {
    queue: Mutex<Queue>,
    /// Told when a full queue has been taken, or the socket has ended.
    has_room: Notify,
    response_timeout: Option<Duration>,
    db: i64,
}

#[derive(Default)]
struct Queue {
    bytes: Vec<u8>,
    waiters: Vec<Waiter>,
    /// Set while the task has nothing to write.
    pump: Option<Waker>,
    /// Why the socket has ended.
    ended: Option<RedisError>,
}

struct Waiter {
    /// How many replies a pipeline has, which it gets as an array. `None` for a command.
    pipeline_len: Option<usize>,
    caller: oneshot::Sender<Value>,
}

impl Batcher {
    /// Takes over a stream that has logged in to database `db`.
    pub(super) fn start(
        stream: Transport,
        db: i64,
        response_timeout: Option<Duration>,
    ) -> (Self, SocketTask) {
        let shared = Arc::new(Shared {
            queue: Mutex::default(),
            has_room: Notify::new(),
            response_timeout,
            db,
        });
        let task = tokio::spawn(Pump::new(stream, shared.clone()));
        (Self(shared), SocketTask(task))
    }

    pub(super) fn db(&self) -> i64 {
        self.0.db
    }

    pub(super) async fn send_command(&self, command: &Cmd) -> RedisResult<Value> {
        let write = |bytes: &mut Vec<u8>| command.write_packed_command(bytes);
        let reply = self.enqueue(write, None).await?;
        if command.is_no_response() {
            Ok(Value::Nil)
        } else {
            self.await_reply(reply).await
        }
    }

    /// Gives a reply for each command or, for a transaction, only that of its `EXEC`.
    pub(super) async fn send_pipeline(&self, pipeline: &Pipeline) -> RedisResult<Vec<Value>> {
        let count = pipeline.len() + 2 * usize::from(pipeline.is_transaction());
        if count == 0 {
            return Err((redis::ErrorKind::Client, "empty command").into());
        }
        let packed = pipeline.get_packed_pipeline();
        let write = |bytes: &mut Vec<u8>| bytes.extend_from_slice(&packed);
        let reply = self.enqueue(write, Some(count)).await?;
        let mut replies = match self.await_reply(reply).await? {
            Value::Array(replies) => replies,
            other => vec![other],
        };
        if !pipeline.is_transaction() {
            return Ok(replies);
        }
        let exec = replies.pop().unwrap_or(Value::Nil);
        let refusal = replies.iter().find_map(|queued| match queued {
            Value::ServerError(error) => Some(error),
            _ => None,
        });
        // The server's own reply to EXEC says only that there were errors before it.
        Ok(vec![match (refusal, &exec) {
            (Some(why), Value::ServerError(_)) => frame::server_error(&format!(
                "EXECABORT Transaction discarded because of: {} {}",
                why.code(),
                why.details().unwrap_or_default()
            )),
            _ => exec,
        }])
    }

    async fn enqueue(
        &self,
        write: impl FnOnce(&mut Vec<u8>),
        pipeline_len: Option<usize>,
    ) -> RedisResult<oneshot::Receiver<Value>> {
        let (caller, reply) = oneshot::channel();
        let pump = loop {
            let has_room = {
                let mut queue = self.0.queue.lock();
                if let Some(error) = &queue.ended {
                    return Err(error.clone());
                }
                if queue.bytes.len() < MOST_QUEUED_BYTES {
                    write(&mut queue.bytes);
                    queue.waiters.push(Waiter {
                        pipeline_len,
                        caller,
                    });
                    break queue.pump.take();
                }
                Box::pin(self.0.has_room.notified())
            };
            self.within_timeout(has_room).await?;
        };
        if let Some(pump) = pump {
            pump.wake();
        }
        Ok(reply)
    }

    async fn await_reply(&self, reply: oneshot::Receiver<Value>) -> RedisResult<Value> {
        let ended = |_| self.0.queue.lock().ended.clone().unwrap_or_else(closed);
        self.within_timeout(reply).await?.map_err(ended)
    }

    async fn within_timeout<F: Future>(&self, wait: F) -> RedisResult<F::Output> {
        let Some(limit) = self.0.response_timeout else {
            return Ok(wait.await);
        };
        // Boxed, so that callers with no timeout do not carry a timer.
        let timed = Box::pin(tokio::time::timeout(limit, wait)).await;
        timed.map_err(|_| {
            let why = format!("no reply within the response_timeout of {limit:?}");
            io::Error::new(io::ErrorKind::TimedOut, why).into()
        })
    }
}

fn closed() -> RedisError {
    io::Error::new(io::ErrorKind::BrokenPipe, "the connection was closed").into()
}
