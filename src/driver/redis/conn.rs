//! An open connection, and what its borrowers have done to it.

use std::fmt;

use redis::aio::{ConnectionLike, MultiplexedConnection};
use redis::{Arg, Cmd, Pipeline, RedisFuture, RedisResult, Value};
use tokio::time::Instant;

use crate::driver::task::SocketTask;

/// A connection to one server, for the redis crate's commands, pipelines and scripts.
///
/// It is closed rather than lent again after a command that was cancelled or timed out, with
/// a `MULTI` or `WATCH` open, or after a command that changes it for good, such as `SELECT`,
/// `AUTH` or `SUBSCRIBE`.
pub struct RedisConn {
    inner: MultiplexedConnection,
    task: SocketTask,
    session: Session,
    pub(super) is_primary: bool,
    pub(super) checked: Instant,
}

#[derive(Debug, Default)]
struct Session {
    unanswered: usize,
    in_multi: bool,
    watching: bool,
    altered: bool,
}

/// After these, replies may not pair with commands, or mean something else.
const ALTERING: &[&str] = &[
    "AUTH",
    "MONITOR",
    "PSUBSCRIBE",
    "PSYNC",
    "PUNSUBSCRIBE",
    "QUIT",
    "RESET",
    "SELECT",
    "SSUBSCRIBE",
    "SUBSCRIBE",
    "SUNSUBSCRIBE",
    "SYNC",
    "UNSUBSCRIBE",
];

impl Session {
    fn note(&mut self, command: &Cmd) {
        let mut words = command.args_iter().map(|arg| match arg {
            Arg::Simple(word) => word,
            _ => b"",
        });
        let (first, second) = (words.next().unwrap_or_default(), words.next());
        let is = |name: &str| first.eq_ignore_ascii_case(name.as_bytes());
        if is("MULTI") {
            self.in_multi = true;
        } else if is("WATCH") {
            self.watching = true;
        } else if is("UNWATCH") {
            self.watching = false;
        } else if is("EXEC") || is("DISCARD") {
            // Outside a MULTI these fail, and leave the keys watched.
            self.watching &= !self.in_multi;
            self.in_multi = false;
        } else if is("CLIENT") {
            self.altered |= second.is_some_and(|word| word.eq_ignore_ascii_case(b"REPLY"));
        } else if is("HELLO") {
            self.altered |= second.is_some();
        } else {
            self.altered |= ALTERING.iter().any(|name| is(name));
        }
    }

    /// An error from the server is a reply, and comes as a value or as an aborted transaction.
    async fn exchange<T>(&mut self, reply: RedisFuture<'_, T>) -> RedisResult<T> {
        self.unanswered += 1;
        let result = reply.await;
        if result
            .as_ref()
            .err()
            .is_none_or(|error| error.code().is_some())
        {
            self.unanswered -= 1;
        }
        result
    }
}

impl RedisConn {
    pub(super) fn new(inner: MultiplexedConnection, task: SocketTask) -> Self {
        Self {
            inner,
            task,
            session: Session::default(),
            is_primary: false,
            checked: Instant::now(),
        }
    }

    pub(super) fn is_closed(&self) -> bool {
        self.task.0.is_finished()
    }

    pub(super) fn is_as_dialled(&self) -> bool {
        let session = &self.session;
        session.unanswered == 0 && !(session.in_multi || session.watching || session.altered)
    }
}

impl ConnectionLike for RedisConn {
    fn req_packed_command<'a>(&'a mut self, command: &'a Cmd) -> RedisFuture<'a, Value> {
        self.session.note(command);
        Box::pin(
            self.session
                .exchange(self.inner.req_packed_command(command)),
        )
    }

    fn req_packed_commands<'a>(
        &'a mut self,
        pipeline: &'a Pipeline,
        offset: usize,
        count: usize,
    ) -> RedisFuture<'a, Vec<Value>> {
        pipeline
            .cmd_iter()
            .for_each(|command| self.session.note(command));
        if pipeline.is_transaction() {
            // Its own EXEC ends any WATCH.
            self.session.watching = false;
        }
        let replies = self.inner.req_packed_commands(pipeline, offset, count);
        Box::pin(self.session.exchange(replies))
    }

    fn get_db(&self) -> i64 {
        self.inner.get_db()
    }
}

impl fmt::Debug for RedisConn {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("RedisConn")
            .field("db", &self.get_db())
            .field("session", &self.session)
            .finish_non_exhaustive()
    }
}
