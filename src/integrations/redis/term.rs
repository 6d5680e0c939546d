//! The time for which one server is the primary in use.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use tokio::task::AbortHandle;

use crate::integrations::task::SocketTask;
use crate::support::sync::Mutex;

/// Each socket to the primary holds its term, and sends nothing once that is over. A term never
/// starts again.
#[derive(Debug, Default)]
pub(super) struct Term {
    /// Set only under the lock of `sockets`, so that none is added unseen.
    is_over: AtomicBool,
    sockets: Mutex<Vec<AbortHandle>>,
}

impl Term {
    /// Has the socket closed when the term ends, so that no caller waits on a frozen server.
    pub(super) fn add_socket(&self, task: &SocketTask) {
        let mut sockets = self.sockets.lock();
        if self.is_over() {
            return task.0.abort();
        }
        sockets.retain(|socket| !socket.is_finished());
        sockets.push(task.0.abort_handle());
    }

    pub(super) fn end(&self) {
        let mut sockets = self.sockets.lock();
        self.is_over.store(true, Relaxed);
        sockets.drain(..).for_each(|socket| socket.abort());
    }

    #[inline]
    pub(super) fn is_over(&self) -> bool {
        self.is_over.load(Relaxed)
    }
}
