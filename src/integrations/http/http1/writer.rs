//! Writes a request: its head, and its body with a length or in chunks (RFC 9112, sections 3 to 7).

use std::io::{self, Write};
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use http::header::{CONNECTION, CONTENT_LENGTH, HOST, TRAILER, TRANSFER_ENCODING};
use http::request::Parts;
use http::{HeaderMap, HeaderName, HeaderValue};
use http_body::{Body, Frame};
use tokio::io::AsyncWrite;

use super::hyper_types;
use crate::integrations::http::conn::ATOMIC_WRITE;
use crate::integrations::http::{HttpError, HttpErrorKind, RequestBody, headers};

/// Frames are gathered for one write until there are this many bytes.
const GATHERED_BYTES: usize = 16 * 1024;
/// A larger buffer is not kept for the next request.
const MAX_IDLE_BUFFER: usize = 4 * 1024;

pub(super) enum WriteError {
    Socket(io::Error),
    Body(HttpError),
}

/// What is still to be taken from the request's body.
#[derive(Clone, Copy, Default, PartialEq)]
enum Rest {
    #[default]
    Nothing,
    Bytes(u64),
    Chunks,
}

#[derive(Default)]
pub(super) struct Writer {
    buffer: Vec<u8>,
    /// How much of `buffer` has left.
    sent: usize,
    needs_flush: bool,
    /// Kept until all of it has left, which is how others know that the upload goes on.
    body: Option<RequestBody>,
    rest: Rest,
    /// The trailers that the request has announced. Others are left out.
    trailers: Vec<HeaderName>,
    /// Whether any of the present request has left.
    pub(super) has_written: bool,
}

impl Writer {
    /// Starts on a request, with `host` in place of its own. Tells whether it lets the socket
    /// stay open.
    pub(super) fn start(&mut self, head: &Parts, host: &HeaderValue, body: RequestBody) -> bool {
        let (mut stated, mut has_codings, mut keeps_alive) = (None, false, true);
        let target = head.uri.path_and_query().map_or("/", |path| path.as_str());
        let root = if target.starts_with('?') { "/" } else { "" };
        for text in [head.method.as_str(), " ", root, target, " HTTP/1.1\r\n"] {
            self.buffer.extend_from_slice(text.as_bytes());
        }
        self.put_field(&HOST, host.as_bytes());
        for (name, value) in &head.headers {
            match *name {
                HOST => {}
                CONTENT_LENGTH => stated = headers::number(value),
                TRANSFER_ENCODING => has_codings = true,
                _ => {
                    keeps_alive &= name != CONNECTION || !headers::lists(value, "close");
                    self.put_field(name, value.as_bytes());
                }
            }
        }
        self.rest = match body.size_hint().exact().or(stated) {
            Some(0) => Rest::Nothing,
            Some(length) if !has_codings => Rest::Bytes(length),
            _ => Rest::Chunks,
        };
        match self.rest {
            Rest::Nothing if stated.is_none() && !headers::expects_content(&head.method) => {}
            Rest::Nothing => self.put_field(&CONTENT_LENGTH, b"0"),
            Rest::Bytes(length) => self.put(format_args!("content-length: {length}\r\n")),
            Rest::Chunks => self.announce_chunks(&head.headers),
        }
        self.buffer.extend_from_slice(b"\r\n");
        if !head.extensions.is_empty() {
            hyper_types::restore_header_case(&mut self.buffer, head);
        }
        (self.has_written, self.needs_flush) = (false, true);
        self.body = (self.rest != Rest::Nothing).then_some(body);
        keeps_alive
    }

    fn announce_chunks(&mut self, headers: &HeaderMap) {
        let codings = headers::tokens(headers, &TRANSFER_ENCODING);
        let others = codings.filter(|coding| !coding.eq_ignore_ascii_case(b"chunked"));
        let all: Vec<_> = others.chain([&b"chunked"[..]]).collect();
        self.put_field(&TRANSFER_ENCODING, &all.join(&b", "[..]));
        let names = headers::tokens(headers, &TRAILER).filter_map(|name| name.try_into().ok());
        let may_trail =
            |name: &HeaderName| ![CONTENT_LENGTH, TRANSFER_ENCODING, HOST].contains(name);
        self.trailers = names.filter(may_trail).collect();
    }

    pub(super) fn body(&self) -> Option<&RequestBody> {
        self.body.as_ref()
    }

    pub(super) fn is_done(&self) -> bool {
        self.rest == Rest::Nothing && !self.needs_flush
    }

    /// Lets the body go, and with it any large buffer.
    pub(super) fn finish(&mut self) {
        self.body = None;
        if self.buffer.capacity() > MAX_IDLE_BUFFER {
            self.buffer = Vec::new();
        }
    }

    /// Ready when the whole request has left.
    pub(super) fn poll_write(
        &mut self,
        socket: &mut (impl AsyncWrite + Unpin),
        cx: &mut Context<'_>,
    ) -> Poll<Result<(), WriteError>> {
        while !self.is_done() {
            let gathered = self.poll_gather(cx).map_err(WriteError::Body)?;
            ready!(self.poll_send(socket, cx)).map_err(WriteError::Socket)?;
            ready!(gathered);
        }
        Poll::Ready(Ok(()))
    }

    /// Ready when the buffer is full enough, or the body has ended.
    fn poll_gather(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), HttpError>> {
        while self.rest != Rest::Nothing
            && self.buffer.len() < GATHERED_BYTES
            && let Some(body) = &mut self.body
        {
            let frame = ready!(Pin::new(body).poll_frame(cx)).transpose()?;
            self.needs_flush = true;
            self.put_frame(frame)?;
        }
        Poll::Ready(Ok(()))
    }

    fn poll_send(
        &mut self,
        socket: &mut (impl AsyncWrite + Unpin),
        cx: &mut Context<'_>,
    ) -> Poll<io::Result<()>> {
        while let unsent @ [_, ..] = &self.buffer[self.sent..] {
            let most = if self.has_written {
                usize::MAX
            } else {
                ATOMIC_WRITE
            };
            let piece = &unsent[..unsent.len().min(most)];
            match ready!(Pin::new(&mut *socket).poll_write(cx, piece))? {
                0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                count => (self.sent, self.has_written) = (self.sent + count, true),
            }
        }
        self.buffer.clear();
        self.sent = 0;
        if self.needs_flush {
            ready!(Pin::new(socket).poll_flush(cx))?;
            self.needs_flush = false;
        }
        Poll::Ready(Ok(()))
    }

    fn put_frame(&mut self, frame: Option<Frame<Bytes>>) -> Result<(), HttpError> {
        match (self.rest, frame.as_ref().and_then(Frame::data_ref)) {
            (_, Some(data)) if data.is_empty() => {}
            (Rest::Bytes(left), Some(data)) if data.len() as u64 <= left => {
                self.buffer.extend_from_slice(data);
                self.rest = match left - data.len() as u64 {
                    0 => Rest::Nothing,
                    left => Rest::Bytes(left),
                };
            }
            (Rest::Chunks, Some(data)) => {
                self.put(format_args!("{:X}\r\n", data.len()));
                self.buffer.extend_from_slice(data);
                self.buffer.extend_from_slice(b"\r\n");
            }
            (Rest::Chunks, None) => {
                self.buffer.extend_from_slice(b"0\r\n");
                let trailers = frame.as_ref().and_then(Frame::trailers_ref);
                for (name, value) in trailers.into_iter().flatten() {
                    if self.trailers.contains(name) {
                        self.put_field(name, value.as_bytes());
                    }
                }
                self.buffer.extend_from_slice(b"\r\n");
                self.rest = Rest::Nothing;
            }
            _ => {
                let why = "its length is not the request's Content-Length";
                return Err(HttpError::new(HttpErrorKind::RequestBody, why));
            }
        }
        Ok(())
    }

    /// The `http` crate's types hold no line break, so no text of the user's can end a field.
    fn put_field(&mut self, name: &HeaderName, value: &[u8]) {
        self.buffer.extend_from_slice(name.as_ref());
        self.buffer.extend_from_slice(b": ");
        self.buffer.extend_from_slice(value);
        self.buffer.extend_from_slice(b"\r\n");
    }

    fn put(&mut self, text: std::fmt::Arguments<'_>) {
        // Writing to a `Vec` cannot fail.
        let _ = self.buffer.write_fmt(text);
    }
}
