//! The task that moves messages between a client and its socket.
//!
//! A request first waits in the client's queue, where the [`Session`] cannot see it. So whoever
//! judges a connection first polls it in place, on the task's behalf. Queueing a request wakes the
//! task, so that poll is skipped unless there has been a wake-up since the last one.
//!
//! The task's state is locked before the session.

use std::future::poll_fn;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, OnceLock, Weak};
use std::task::{Context, Poll, Wake, Waker};

use tokio::task::AbortHandle;
use tokio_postgres::{AsyncMessage, Connection};

use super::session::Session;
use super::stream::ObservedStream;
use crate::integrations::task::SocketTask;
use crate::support::sync::{Mutex, MutexGuard};

pub(super) struct IoTask {
    state: Arc<Mutex<State>>,
    session: Arc<Mutex<Session>>,
    task: SocketTask,
}

struct State {
    connection: Option<Connection<ObservedStream, ObservedStream>>,
    wakeup: Arc<Wakeup>,
    /// Made from `wakeup`.
    waker: Waker,
}

/// Passes wake-ups on to the task, and notes that there has been one.
struct Wakeup {
    is_pending: AtomicBool,
    /// Empty until the task's first poll, which needs no wake-up.
    task: OnceLock<Waker>,
}

impl Wake for Wakeup {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        self.is_pending.store(true, SeqCst);
        if let Some(task) = self.task.get() {
            task.wake_by_ref();
        }
    }
}

impl State {
    fn poll(&mut self, session: &Mutex<Session>) -> Poll<()> {
        let mut cx = Context::from_waker(&self.waker);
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
                    self.waker.wake_by_ref();
                }
            }
        }
        Poll::Ready(())
    }
}

/// The task's hold on the state. If the task is aborted, it closes the socket, which fails the
/// requests that wait.
struct CloseOnDrop(Weak<Mutex<State>>);

impl CloseOnDrop {
    fn state(&self) -> Option<Arc<Mutex<State>>> {
        self.0.upgrade()
    }
}

impl Drop for CloseOnDrop {
    fn drop(&mut self) {
        if let Some(state) = self.state() {
            state.lock().connection = None;
        }
    }
}

impl IoTask {
    pub(super) fn start(
        connection: Connection<ObservedStream, ObservedStream>,
        session: Arc<Mutex<Session>>,
    ) -> Self {
        let wakeup = Arc::new(Wakeup {
            is_pending: AtomicBool::new(true),
            task: OnceLock::new(),
        });
        let state = Arc::new(Mutex::new(State {
            connection: Some(connection),
            waker: wakeup.clone().into(),
            wakeup,
        }));
        let (shared, observed) = (CloseOnDrop(Arc::downgrade(&state)), session.clone());
        let task = SocketTask(tokio::spawn(poll_fn(move |cx| {
            shared.state().map_or(Poll::Ready(()), |state| {
                let mut state = state.lock();
                state.wakeup.task.get_or_init(|| cx.waker().clone());
                state.wakeup.is_pending.store(false, SeqCst);
                state.poll(&observed)
            })
        })));
        Self {
            state,
            session,
            task,
        }
    }

    pub(super) fn abort_handle(&self) -> AbortHandle {
        self.task.0.abort_handle()
    }

    /// The session as last seen, which leaves out any request that is still queued.
    pub(super) fn session(&self) -> MutexGuard<'_, Session> {
        self.session.lock()
    }

    /// Takes in what is queued, then reads the session. `None` once the connection has ended.
    pub(super) fn inspect<T>(&self, read: impl FnOnce(&mut Session) -> T) -> Option<T> {
        let mut state = self.state.lock();
        if state.wakeup.is_pending.load(SeqCst) {
            self.session().is_inspected = true;
            let _ = state.poll(&self.session);
            self.session().is_inspected = false;
            // Cleared afterwards, since a deferred write wakes the task and queues nothing.
            state.wakeup.is_pending.store(false, SeqCst);
        }
        state
            .connection
            .is_some()
            .then(|| read(&mut self.session()))
    }

    /// Waits for the end of the connection. Once the client has been dropped, that comes when
    /// all its requests are answered. It must not be called again after it has returned.
    pub(super) async fn ended(&mut self) {
        // It fails only when the runtime is going.
        let _ = (&mut self.task.0).await;
    }
}
