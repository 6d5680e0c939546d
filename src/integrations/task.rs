//! The task that runs one connection's socket.

use tokio::task::JoinHandle;

/// Aborted when dropped, so that a silent peer cannot keep the socket open.
#[derive(Debug)]
pub(super) struct SocketTask(pub(super) JoinHandle<()>);

impl Drop for SocketTask {
    fn drop(&mut self) {
        self.0.abort();
    }
}
