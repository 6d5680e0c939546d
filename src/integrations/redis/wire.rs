//! The handle through which commands reach a socket.

use redis::aio::{ConnectionLike, MultiplexedConnection};
use redis::{Cmd, Pipeline, RedisResult, Value};

use super::batch::Batcher;

/// Who will use a socket.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Sharing {
    Own,
    Shared,
}

#[derive(Clone)]
pub(super) enum Wire {
    /// The redis crate's connection, which copes with any command.
    Own(MultiplexedConnection),
    Shared(Batcher),
}

impl Wire {
    /// An error from the server comes as a value.
    pub(super) async fn send_command(&mut self, command: &Cmd) -> RedisResult<Value> {
        match self {
            Self::Own(conn) => conn.req_packed_command(command).await,
            Self::Shared(batcher) => batcher.send_command(command).await,
        }
    }

    /// Gives `count` replies after the first `offset`, which a pipeline's own form decides.
    pub(super) async fn send_pipeline(
        &mut self,
        pipeline: &Pipeline,
        offset: usize,
        count: usize,
    ) -> RedisResult<Vec<Value>> {
        match self {
            Self::Own(conn) => conn.req_packed_commands(pipeline, offset, count).await,
            Self::Shared(batcher) => batcher.send_pipeline(pipeline).await,
        }
    }

    pub(super) fn db(&self) -> i64 {
        match self {
            Self::Own(conn) => conn.get_db(),
            Self::Shared(batcher) => batcher.db(),
        }
    }
}
