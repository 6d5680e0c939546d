//! What borrowers have done with a byte stream, and so whether it can be lent again.

use std::io::{self, ErrorKind};
use std::task::Poll;

use super::error::Stale;

#[derive(Debug, Default)]
pub(crate) struct Usage {
    /// Some borrower has read or written, so waiting bytes are no longer a greeting.
    used: bool,
    /// The present borrower has read or written.
    touched: bool,
    /// It has sat idle, and the peer has not been heard from since.
    rested: bool,
    reading: bool,
    writing: bool,
    ended: bool,
}

impl Usage {
    pub(crate) fn is_used(&self) -> bool {
        self.used
    }

    /// Notes a read, which found the end of the stream if `at_end`.
    pub(crate) fn read(
        &mut self,
        poll: Poll<io::Result<()>>,
        at_end: bool,
    ) -> Poll<io::Result<()>> {
        self.reading = poll.is_pending();
        if let Poll::Ready(Ok(())) = poll {
            self.ended |= at_end;
            self.rested = false;
        }
        self.note(poll)
    }

    /// Notes a write or a flush.
    pub(crate) fn wrote<T>(&mut self, poll: Poll<io::Result<T>>) -> Poll<io::Result<T>> {
        self.writing = poll.is_pending();
        self.note(poll)
    }

    fn note<T>(&mut self, poll: Poll<io::Result<T>>) -> Poll<io::Result<T>> {
        self.used = true;
        self.touched = true;
        poll.map_err(|error| {
            self.ended = true;
            let hung_up = matches!(
                error.kind(),
                ErrorKind::ConnectionReset | ErrorKind::BrokenPipe | ErrorKind::UnexpectedEof
            );
            // The peer's close crossed our request, or a middlebox forgot the connection.
            if hung_up && self.rested {
                Stale::Lost(error).into()
            } else {
                error
            }
        })
    }

    pub(crate) fn end(&mut self) {
        self.ended = true;
    }

    /// A read that was given up may still be answered, and to the wrong borrower.
    fn is_settled(&self) -> bool {
        !(self.ended || self.reading || self.writing)
    }

    pub(crate) fn is_clean(&self) -> bool {
        !self.touched && self.is_settled()
    }

    /// Ends a loan, and says whether there can be another.
    pub(crate) fn release(&mut self) -> bool {
        self.touched = false;
        self.is_settled()
    }

    /// Begins a borrow test.
    pub(crate) fn wake(&mut self) -> Result<(), Stale> {
        // A host that resets every connection at its first use must still be blamed.
        self.rested = self.used;
        self.is_settled().then_some(()).ok_or(Stale::Unfinished)
    }
}
