//! The task that moves messages between a client and its socket.
//!
//! A request first waits in the client's queue, where the [`Session`] cannot see it. So whoever
//! judges a connection first polls it in place, with the task's own waker.
//!
//! The task's state is locked before the session.

use std::future::poll_fn;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};

use tokio_postgres::{AsyncMessage, Connection};

use super::session::Session;
use super::stream::ObservedStream;
use crate::driver::task::SocketTask;
use crate::sync::{Mutex, MutexGuard};

pub(super) struct IoTask {
    state: Arc<Mutex<State>>,
    session: Arc<Mutex<Session>>,
    task: SocketTask,
}

struct State {
    connection: Option<Connection<ObservedStream, ObservedStream>>,
    task_waker: Waker,
}

impl State {
    fn poll(&mut self, session: &Mutex<Session>) -> Poll<()> {
        let mut cx = Context::from_waker(&self.task_waker);
        while let Some(connection) = &mut self.connection {
            match connection.poll_message(&mut cx) {
                // Closing is what frees an orphaned transaction's locks.
                Poll::Pending if !session.lock().has_orphaned_transaction() => {
                    return Poll::Pending;
                }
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

impl IoTask {
    pub(super) fn start(
        connection: Connection<ObservedStream, ObservedStream>,
        session: Arc<Mutex<Session>>,
    ) -> Self {
        let state = Arc::new(Mutex::new(State {
            connection: Some(connection),
            // The task's first poll is still to come, and will register its own.
            task_waker: Waker::noop().clone(),
        }));
        let (shared, observed) = (Arc::downgrade(&state), session.clone());
        let task = SocketTask(tokio::spawn(poll_fn(move |cx| {
            shared.upgrade().map_or(Poll::Ready(()), |state| {
                let mut state = state.lock();
                state.task_waker.clone_from(cx.waker());
                state.poll(&observed)
            })
        })));
        Self {
            state,
            session,
            task,
        }
    }

    /// The session as last seen, which leaves out any request that is still queued.
    pub(super) fn session(&self) -> MutexGuard<'_, Session> {
        self.session.lock()
    }

    /// Takes in what is queued, then reads the session. `None` once the connection has ended.
    pub(super) fn inspect<T>(&self, read: impl FnOnce(&mut Session) -> T) -> Option<T> {
        let mut state = self.state.lock();
        self.session().is_inspected = true;
        let is_open = state.poll(&self.session).is_pending();
        let mut session = self.session();
        session.is_inspected = false;
        is_open.then(|| read(&mut session))
    }

    /// Waits for the end of the connection. Once the client has been dropped, that comes when
    /// all its requests are answered. It must not be called again after it has returned.
    pub(super) async fn ended(&mut self) {
        // It fails only when the runtime is going.
        let _ = (&mut self.task.0).await;
    }
}
