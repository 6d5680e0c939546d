//! What borrowers have done with a byte stream: whether it can be lent again, and what the
//! present loan shows of the host.
//!
//! The protocol is unknown, so a write stands for a request, and bytes read after it stand for
//! the reply. The end of the stream is a failure only if the loan's first request is still
//! unanswered, since many protocols close the connection on purpose after a reply.

use std::io::{self, ErrorKind};
use std::mem;
use std::task::Poll;

use super::error::{Stale, classify};
use crate::driver::Evidence;
use crate::values::fault::Fault;

#[derive(Debug, Default)]
pub(crate) struct Usage {
    /// Some borrower has read or written, so waiting bytes are no longer a greeting.
    used: bool,
    /// The present borrower has read or written.
    touched: bool,
    /// It has sat idle, and the peer has not been heard from since.
    was_idle: bool,
    reading: bool,
    writing: bool,
    ended: bool,
    loan: Exchanges,
}

/// The exchanges of one loan.
#[derive(Debug, Default)]
struct Exchanges {
    /// Bytes have been written since any were last read.
    awaits_reply: bool,
    /// Some request has had a reply.
    was_answered: bool,
    /// The last thing to happen was that bytes were read.
    ends_in_reply: bool,
    /// The first error.
    failure: Option<io::Error>,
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
        self.loan.ends_in_reply = false;
        match &poll {
            Poll::Ready(Ok(())) if !at_end => {
                self.loan.was_answered |= mem::take(&mut self.loan.awaits_reply);
                self.loan.ends_in_reply = true;
                self.was_idle = false;
            }
            Poll::Ready(Ok(())) => self.note_end_of_stream(),
            // This is how TLS tells of a peer that closed without saying so.
            Poll::Ready(Err(error)) if error.kind() == ErrorKind::UnexpectedEof => {
                self.note_end_of_stream();
            }
            _ => {}
        }
        self.note(poll)
    }

    /// Notes a write.
    pub(crate) fn wrote(&mut self, poll: Poll<io::Result<usize>>) -> Poll<io::Result<usize>> {
        self.loan.awaits_reply = true;
        self.loan.ends_in_reply = false;
        self.flushed(poll)
    }

    /// Notes a flush, which is no new request.
    pub(crate) fn flushed<T>(&mut self, poll: Poll<io::Result<T>>) -> Poll<io::Result<T>> {
        self.writing = poll.is_pending();
        self.note(poll)
    }

    fn note_end_of_stream(&mut self) {
        if !self.ended && self.loan.awaits_reply && !self.loan.was_answered {
            let why = "the peer closed the connection without a reply";
            let error = self.excuse(io::Error::new(ErrorKind::UnexpectedEof, why));
            self.loan.failure = Some(error);
        }
        self.ended = true;
    }

    fn note<T>(&mut self, poll: Poll<io::Result<T>>) -> Poll<io::Result<T>> {
        self.used = true;
        self.touched = true;
        poll.map_err(|error| {
            // What follows the end, such as a write after a shutdown, is not the host's doing.
            if !mem::replace(&mut self.ended, true) {
                let copy = io::Error::new(error.kind(), error.to_string());
                self.loan.failure = Some(match classify(&error) {
                    Fault::Stale => Stale::Lost(copy).into(),
                    _ => self.excuse(copy),
                });
            }
            self.excuse(error)
        })
    }

    /// Marks a hang-up as stale if the peer's close may have crossed our request, or a
    /// middlebox may have forgotten the connection.
    fn excuse(&self, error: io::Error) -> io::Error {
        let hung_up = matches!(
            error.kind(),
            ErrorKind::ConnectionReset | ErrorKind::BrokenPipe | ErrorKind::UnexpectedEof
        );
        if hung_up && self.was_idle {
            Stale::Lost(error).into()
        } else {
            error
        }
    }

    /// Notes that the borrower has shut the stream down.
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

    /// Tells how the loan's exchanges ended, and forgets them.
    pub(crate) fn evidence(&mut self) -> Evidence<io::Error> {
        let loan = mem::take(&mut self.loan);
        match loan.failure {
            Some(error) => Evidence::failure(error),
            None if loan.ends_in_reply => Evidence::success(),
            None => Evidence::none(),
        }
    }

    /// Ends a loan, and says whether there can be another.
    pub(crate) fn release(&mut self) -> bool {
        self.touched = false;
        self.is_settled()
    }

    /// Begins a borrow test.
    pub(crate) fn begin_test(&mut self) -> Result<(), Stale> {
        // A host that resets every connection at its first use must still be blamed.
        self.was_idle = self.used;
        self.is_settled().then_some(()).ok_or(Stale::Unfinished)
    }
}
