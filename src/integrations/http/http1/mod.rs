//! An HTTP/1.1 socket, which its borrower reads and writes with no task between them.
//!
//! hyper's client is not used here. It takes a task and three channels for a request, and it
//! makes every response pay for the most headers that any may have.
//!
//! The socket is read while a request is written, since a host may answer early and even hang up.
//! An upload that outlasts the response's head moves to a task, so that it does not depend on
//! anyone reading the response. The socket is free again only once both messages are whole.

mod hyper_types;
mod reader;
mod writer;

use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::task::{Context, Poll, Waker, ready};
use std::{io, mem};

use bytes::BytesMut;
use http::request::Parts;
use http::{HeaderValue, Method, Response, StatusCode};
use http_body::SizeHint;
use tokio::io::{AsyncReadExt, ReadHalf, WriteHalf};
use tokio::sync::oneshot;

pub(super) use self::hyper_types::socket_error;
use self::reader::{ReadError, Reader, Rest};
use self::writer::{WriteError, Writer};
use super::conn::Stream;
use super::error::{Progress, is_hang_up};
use super::limits::Limits;
use super::{HttpError, NextFrame, RequestBody};
use crate::Fault;

/// Reads ask for this much room at first, and for twice as much each time that they fill it.
const FIRST_READ_SIZE: usize = 8 * 1024;
const MAX_READ_SIZE: usize = 256 * 1024;
/// With less room than this, the buffer is made anew before a read.
const MIN_READ_ROOM: usize = 2 * 1024;
/// How many frames of an unread body are skipped, if they have come, to save its socket.
const MAX_SKIPPED_FRAMES: usize = 16;

const CLOSED_BEFORE_HEAD: &str = "the host closed the connection before it answered";
const CLOSED_IN_BODY: &str = "the host closed the connection in mid-body";

/// How an upload in a task ends: with its half of the socket, or with its body's failure.
type UploadEnd = Result<WriteHalf<Box<dyn Stream>>, HttpError>;

enum Socket {
    Whole(Box<dyn Stream>),
    /// The receiver is `None` if the upload was cut short.
    Split(
        ReadHalf<Box<dyn Stream>>,
        Option<oneshot::Receiver<UploadEnd>>,
    ),
    Closed,
}

pub(super) struct Http1 {
    socket: Socket,
    reader: Reader,
    writer: Writer,
    read_size: usize,
    /// Whether the present exchange, once its bodies are whole, leaves the socket fit for another.
    is_reusable: bool,
    /// Whether anything has come in the present exchange.
    has_read: bool,
    /// Whether the host has answered on this socket before.
    has_answered: bool,
}

impl Http1 {
    pub(super) fn new(stream: Box<dyn Stream>, limits: &Limits) -> Self {
        Self {
            socket: Socket::Whole(stream),
            reader: Reader::new(limits),
            writer: Writer::default(),
            read_size: FIRST_READ_SIZE,
            is_reusable: true,
            has_read: false,
            has_answered: false,
        }
    }

    /// Sends a request, and waits for the response's head. `is_prompt` tells whether a failure
    /// has come within a round trip or so.
    pub(super) async fn send(
        &mut self,
        (head, host): (&Parts, &HeaderValue),
        body: RequestBody,
        is_prompt: impl Fn() -> bool,
    ) -> Result<Response<()>, HttpError> {
        (self.is_reusable, self.has_read) = (false, false);
        let keeps_alive = self.writer.start(head, host, body);
        let mut can_write = true;
        let answered = poll_fn(|cx| self.poll_head(head, &mut can_write, cx));
        let mut response = (answered.await).map_err(|error| self.explain(error, is_prompt()))?;
        self.has_answered = true;
        self.is_reusable = keeps_alive && self.reader.keeps_alive && can_write;
        if response.status() == StatusCode::SWITCHING_PROTOCOLS {
            Box::pin(self.hand_over(&mut response)).await?;
        } else if !self.writer.is_done() && can_write {
            self.upload_in_background();
        }
        self.writer.finish();
        Ok(response)
    }

    /// It reads before it writes, so that nothing is sent on a socket known to be closed.
    fn poll_head(
        &mut self,
        request: &Parts,
        can_write: &mut bool,
        cx: &mut Context<'_>,
    ) -> Poll<Result<Response<()>, Failure>> {
        let is_bodiless = request.method == Method::HEAD;
        while let Poll::Ready(count) = self.poll_read(cx).map_err(Failure::Socket)? {
            if count == 0 || !self.writer.has_written {
                return Poll::Ready(Err(Failure::Closed));
            }
            self.has_read = true;
            while let Some(head) = self.reader.head(is_bodiless).map_err(Failure::Response)? {
                match (head.status().as_u16(), self.writer.body()) {
                    (100, Some(body)) => body.upload().resume(),
                    (100 | 102..200, _) => {}
                    _ => return Poll::Ready(Ok(head)),
                }
                if !request.extensions.is_empty() {
                    hyper_types::report_interim(&head, &request.extensions);
                }
            }
        }
        if let (Socket::Whole(socket), true) = (&mut self.socket, *can_write) {
            match ready!(self.writer.poll_write(socket, cx)) {
                Ok(()) => {}
                // The host's answer may still be there to read. If not, reading ends too.
                Err(WriteError::Socket(error)) if is_hang_up(&error) => *can_write = false,
                Err(WriteError::Socket(error)) => return Poll::Ready(Err(Failure::Socket(error))),
                Err(WriteError::Body(error)) => return Poll::Ready(Err(Failure::Body(error))),
            }
        }
        Poll::Pending
    }

    fn poll_read(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<usize>> {
        let input = &mut self.reader.input;
        if input.capacity() - input.len() < MIN_READ_ROOM {
            input.reserve(self.read_size);
        }
        let count = ready!(match &mut self.socket {
            Socket::Whole(socket) => pin!(socket.read_buf(input)).poll(cx),
            Socket::Split(socket, _) => pin!(socket.read_buf(input)).poll(cx),
            Socket::Closed => Poll::Ready(Ok(0)),
        })?;
        if input.len() == input.capacity() {
            self.read_size = MAX_READ_SIZE.min(2 * self.read_size);
        }
        Poll::Ready(Ok(count))
    }

    #[cold]
    async fn hand_over(&mut self, response: &mut Response<()>) -> Result<(), HttpError> {
        if let Socket::Whole(socket) = mem::replace(&mut self.socket, Socket::Closed) {
            let upgrade = hyper_types::upgrade(socket, &self.reader.input).await;
            let failed =
                |error| HttpError::transport(error, Fault::Stale, Progress::MayHaveArrived);
            response.extensions_mut().insert(upgrade.map_err(failed)?);
        }
        Ok(())
    }

    #[cold]
    fn upload_in_background(&mut self) {
        let Some(upload) = self.writer.body().map(|body| body.upload().clone()) else {
            self.is_reusable = false;
            return;
        };
        let Socket::Whole(socket) = mem::replace(&mut self.socket, Socket::Closed) else {
            return;
        };
        let ((read_half, mut write_half), (ended, end)) =
            (tokio::io::split(socket), oneshot::channel());
        self.socket = Socket::Split(read_half, Some(end));
        let mut writer = mem::take(&mut self.writer);
        tokio::spawn(async move {
            let written = poll_fn(|cx| match upload.poll_stopped(cx) {
                Poll::Ready(()) => Poll::Ready(None),
                Poll::Pending => writer.poll_write(&mut write_half, cx).map(Some),
            });
            match written.await {
                Some(Ok(())) => drop(ended.send(Ok(write_half))),
                Some(Err(WriteError::Body(error))) => drop(ended.send(Err(error))),
                _ => {}
            }
        });
    }

    /// Joins the socket again if its upload has ended well, and fails if the upload's body has.
    fn check_upload(&mut self, cx: &mut Context<'_>) -> Result<(), HttpError> {
        if let Socket::Split(_, receiver) = &mut self.socket
            && let Some(Poll::Ready(end)) = receiver.as_mut().map(|end| Pin::new(end).poll(cx))
        {
            *receiver = None;
            if let Some(write_half) = end.ok().transpose()?
                && let Socket::Split(read_half, _) = mem::replace(&mut self.socket, Socket::Closed)
            {
                self.socket = Socket::Whole(read_half.unsplit(write_half));
            }
        }
        Ok(())
    }

    /// Reads a frame of the response's body.
    pub(super) fn poll_frame(&mut self, cx: &mut Context<'_>) -> Poll<NextFrame> {
        let cause = loop {
            match self.reader.frame() {
                Ok(None) if self.reader.rest != Rest::Nothing => {}
                Ok(frame) => return Poll::Ready(frame.map(Ok)),
                Err(error) => break io::Error::new(io::ErrorKind::InvalidInput, error),
            }
            self.check_upload(cx)?;
            match ready!(self.poll_read(cx)) {
                Ok(0) if self.reader.rest == Rest::UntilClose => self.reader.rest = Rest::Nothing,
                Ok(0) => break io::Error::new(io::ErrorKind::UnexpectedEof, CLOSED_IN_BODY),
                Ok(_) => {}
                Err(error) => break error,
            }
        };
        self.is_reusable = false;
        let error = HttpError::transport(cause.to_string(), Fault::Fatal, Progress::Answered);
        Poll::Ready(Some(Err(error.with_source(hyper_types::body_error(cause)))))
    }

    /// What is left of the response's body.
    pub(super) fn size_hint(&self) -> SizeHint {
        match self.reader.rest {
            Rest::Nothing => SizeHint::with_exact(0),
            Rest::Bytes(left) => SizeHint::with_exact(left),
            _ => SizeHint::default(),
        }
    }

    /// Whether the last exchange is over in both directions, and the socket is fit for another.
    /// It skips the rest of an unread body that has come already.
    pub(super) fn is_free(&mut self) -> bool {
        let cx = &mut Context::from_waker(Waker::noop());
        for _ in 0..MAX_SKIPPED_FRAMES {
            if !self.is_reusable
                || self.reader.rest == Rest::Nothing
                || self.poll_frame(cx).is_pending()
            {
                break;
            }
        }
        let is_free = self.is_reusable
            && self.reader.rest == Rest::Nothing
            && self.reader.input.is_empty()
            && self.check_upload(cx).is_ok()
            && matches!(self.socket, Socket::Whole(_));
        if self.read_size > FIRST_READ_SIZE && is_free {
            (self.reader.input, self.read_size) = (BytesMut::new(), FIRST_READ_SIZE);
        }
        is_free
    }

    /// Whether the host has neither closed a free socket nor sent on it. It makes no system call
    /// if so.
    pub(super) fn is_quiet(&mut self) -> bool {
        self.is_reusable &= (self.poll_read(&mut Context::from_waker(Waker::noop()))).is_pending();
        self.is_reusable
    }

    /// How far the present request has got, if it has no response.
    pub(super) fn progress(&self) -> Progress {
        match self.writer.has_written {
            true => Progress::MayHaveArrived,
            false => Progress::Unsent,
        }
    }

    #[cold]
    fn explain(&self, failure: Failure, is_prompt: bool) -> HttpError {
        let progress = self.progress();
        let fault = |has_hung_up| {
            let met_idle_close = has_hung_up && is_prompt && !self.has_read;
            match self.has_answered && (progress == Progress::Unsent || met_idle_close) {
                true => Fault::Stale,
                false => Fault::Fatal,
            }
        };
        match failure {
            Failure::Body(error) => error.with_progress(progress),
            Failure::Response(cause) => {
                let source = hyper_types::parse_error(&cause);
                let error = match cause {
                    ReadError::NotHttp => HttpError::transport(cause, Fault::Fatal, progress),
                    _ => HttpError::unreadable(cause),
                };
                error.with_source(source)
            }
            Failure::Closed => HttpError::transport(CLOSED_BEFORE_HEAD, fault(true), progress)
                .with_source(hyper_types::socket_error(None)),
            Failure::Socket(cause) => {
                HttpError::transport(cause.to_string(), fault(is_hang_up(&cause)), progress)
                    .with_source(hyper_types::socket_error(Some(cause)))
            }
        }
    }
}

/// Why a request got no response.
enum Failure {
    Closed,
    Socket(io::Error),
    Body(HttpError),
    Response(ReadError),
}

#[cfg(test)]
mod tests;
