//! Moves messages between a client and its socket.
//!
//! A task does this, as usual. But a request first waits in the client's queue, where the
//! ledger cannot see it, so a release also runs the pump, in place, before it judges.

use std::future::poll_fn;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};

use tokio_postgres::{AsyncMessage, Connection};

use super::ledger::Ledger;
use super::wire::Wire;
use crate::driver::task::SocketTask;
use crate::sync::Mutex;

pub(super) struct Pump {
    state: Arc<Mutex<State>>,
    task: SocketTask,
}

struct State {
    connection: Option<Connection<Wire, Wire>>,
    ledger: Arc<Mutex<Ledger>>,
    task_waker: Waker,
}

impl State {
    fn run(&mut self) -> Poll<()> {
        let mut cx = Context::from_waker(&self.task_waker);
        while let Some(connection) = &mut self.connection {
            match connection.poll_message(&mut cx) {
                // Closing is what frees a stranded transaction's locks.
                Poll::Pending if !self.ledger.lock().is_stranded() => return Poll::Pending,
                Poll::Ready(Some(Ok(AsyncMessage::Notice(notice)))) => {
                    tracing::debug!(%notice, "PostgreSQL sent a notice");
                }
                Poll::Ready(Some(Ok(_))) => {}
                ended => {
                    if let Poll::Ready(Some(Err(error))) = ended {
                        tracing::debug!(?error, "a PostgreSQL connection ended");
                    }
                    self.connection = None;
                    self.task_waker.wake_by_ref();
                }
            }
        }
        Poll::Ready(())
    }
}

impl Pump {
    pub(super) fn start(connection: Connection<Wire, Wire>, ledger: Arc<Mutex<Ledger>>) -> Self {
        let state = Arc::new(Mutex::new(State {
            connection: Some(connection),
            ledger,
            // The task's first poll is still to come, and will register its own.
            task_waker: Waker::noop().clone(),
        }));
        let shared = Arc::downgrade(&state);
        let task = SocketTask(tokio::spawn(poll_fn(move |cx| {
            shared.upgrade().map_or(Poll::Ready(()), |state| {
                let mut state = state.lock();
                state.task_waker.clone_from(cx.waker());
                state.run()
            })
        })));
        Self { state, task }
    }

    /// Sends what is queued, then reads the ledger. `None` once the connection has ended.
    pub(super) fn inspect<T>(&self, read: impl FnOnce(&mut Ledger) -> T) -> Option<T> {
        let mut state = self.state.lock();
        let is_open = state.run().is_pending();
        is_open.then(|| read(&mut state.ledger.lock()))
    }

    /// Waits for the goodbye that follows the drop of the client.
    pub(super) async fn finish(mut self) {
        // It fails only when the runtime is going.
        let _ = (&mut self.task.0).await;
    }
}
