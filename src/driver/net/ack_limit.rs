//! The default limit on how long a request may go unacknowledged.
//!
//! Keepalive sends nothing while bytes are unacknowledged, so it misses a host that vanished just
//! before a request. `TCP_USER_TIMEOUT` covers that. But it also ends a connection whose peer is
//! alive and not reading, as when a `COPY` waits for a lock. So it is in force only while the
//! request is small enough for the peer's kernel to take unread.

use std::io;
use std::task::Poll;
use std::time::Duration;

use super::socket::Socket;

/// Half the smallest receive window that common systems start with.
const SMALL_REQUEST: usize = 32 * 1024;

#[derive(Debug)]
pub(super) struct AckLimit {
    limit: Option<Duration>,
    /// The bytes written since the peer last sent any.
    request_bytes: usize,
    is_in_force: bool,
}

impl AckLimit {
    pub(super) fn new(limit: Option<Duration>) -> Self {
        Self {
            limit,
            request_bytes: 0,
            is_in_force: false,
        }
    }

    pub(super) fn note_read(&mut self) {
        self.request_bytes = 0;
    }

    pub(super) fn note_write(&mut self, socket: &Socket, written: &Poll<io::Result<usize>>) {
        let is_small = match written {
            Poll::Ready(Ok(count)) => {
                self.request_bytes = self.request_bytes.saturating_add(*count);
                self.request_bytes <= SMALL_REQUEST
            }
            _ => false,
        };
        if self.limit.is_some() && is_small != self.is_in_force {
            socket.set_user_timeout(self.limit.filter(|_| is_small));
            self.is_in_force = is_small;
        }
    }
}
