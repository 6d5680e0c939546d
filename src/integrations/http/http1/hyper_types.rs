//! What callers know from hyper's client: header case, `on_informational`, upgrades and errors.
//!
//! The types behind these can be made or read only by a hyper connection. So each function here
//! runs one in memory, on a scripted stream, and takes what it needs from the result. That costs
//! a few microseconds. It is paid for a failure, an upgrade, or a request that has extensions.

use std::collections::{HashMap, VecDeque};
use std::io;
use std::pin::{Pin, pin};
use std::sync::{Arc, OnceLock};
use std::task::{Context, Poll, Waker};

use bytes::Bytes;
use http::request::Parts;
use http::{Extensions, HeaderValue, Request, Response};
use http_body_util::BodyExt;
use hyper::upgrade::OnUpgrade;
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::task::coop::unconstrained;

use super::reader::ReadError;
use crate::integrations::http::conn::Stream;

/// An exchange with no socket behind it ends within a few polls.
const MAX_POLLS: usize = 32;
/// One more than hyper takes by default.
const TOO_MANY_HEADERS: usize = 101;

/// Gives the names in `written`, a request's head, the letter case that a hyper server with
/// `preserve_header_case` has noted in its extensions.
#[cold]
pub(super) fn restore_header_case(written: &mut [u8], head: &Parts) {
    // With "1" for every value and a body of one byte, hyper has no header to object to.
    let mut request = Request::new("1".to_owned());
    *request.extensions_mut() = head.extensions.clone();
    *request.headers_mut() = head.headers.clone();
    for value in request.headers_mut().values_mut() {
        *value = const { HeaderValue::from_static("1") };
    }
    let stream = Scripted::new("", End::Close);
    let hypers = stream.request.clone();
    run_at_once(request, stream);
    let lines = hypers
        .get()
        .into_iter()
        .flat_map(|head| head.split(is_newline));
    let names = lines.skip(1).map(|line| &line[..name_length(line)]);
    if !names.clone().flatten().any(u8::is_ascii_uppercase) {
        return;
    }
    let mut spellings = HashMap::<_, VecDeque<_>>::new();
    for name in names {
        let lower_case = name.to_ascii_lowercase();
        spellings.entry(lower_case).or_default().push_back(name);
    }
    for line in written.split_mut(is_newline).skip(1) {
        let (name, _) = line.split_at_mut(name_length(line));
        if let Some(spelling) = spellings.get_mut(name).and_then(VecDeque::pop_front) {
            name.copy_from_slice(spelling);
        }
    }
}

fn is_newline(byte: &u8) -> bool {
    *byte == b'\n'
}

fn name_length(line: &[u8]) -> usize {
    line.iter().position(|&byte| byte == b':').unwrap_or(0)
}

/// Passes a 1xx response to the `on_informational` callback among `extensions`, if there is one.
#[cold]
pub(super) fn report_interim(interim: &Response<()>, extensions: &Extensions) {
    let mut script =
        format!("{:?} {}\r\n", interim.version(), interim.status().as_str()).into_bytes();
    for (name, value) in interim.headers() {
        script.extend([name.as_str().as_bytes(), b": ", value.as_bytes(), b"\r\n"].concat());
    }
    script.extend(b"\r\n");
    let mut request = Request::default();
    *request.extensions_mut() = extensions.clone();
    run_at_once(request, Scripted::new(script, End::Close));
}

/// Hands over a socket that has left HTTP. `unread` is what came after the response's head.
pub(super) async fn upgrade(socket: Box<dyn Stream>, unread: &[u8]) -> hyper::Result<OnUpgrade> {
    let script = [b"HTTP/1.1 101 Switching Protocols\r\n\r\n", unread].concat();
    let response = run(
        Request::default(),
        Scripted::new(script, End::Socket(socket)),
    );
    Ok(hyper::upgrade::on(response.await?))
}

/// hyper's error for a socket that closed, or failed with `cause`, before a response's head.
pub(in crate::integrations::http) fn socket_error(
    cause: Option<io::Error>,
) -> Option<hyper::Error> {
    error_of(Scripted::new("", cause.map_or(End::Close, End::Error)))
}

/// hyper's error for a head that cannot be read.
pub(super) fn parse_error(cause: &ReadError) -> Option<hyper::Error> {
    let script = match cause {
        ReadError::NotHttp => "?\r\n\r\n".to_owned(),
        ReadError::TooLong | ReadError::TooMany => {
            format!(
                "HTTP/1.1 200\r\n{}\r\n",
                "a: 1\r\n".repeat(TOO_MANY_HEADERS)
            )
        }
        ReadError::Status => "HTTP/1.1 000\r\n\r\n".to_owned(),
        ReadError::Invalid(_) => "HTTP/1.1 200\r\n?\r\n\r\n".to_owned(),
    };
    error_of(Scripted::new(script, End::Close))
}

/// hyper's error for a response's body that broke off.
pub(super) fn body_error(cause: io::Error) -> Option<hyper::Error> {
    error_of(Scripted::new("HTTP/1.1 200\r\n\r\n", End::Error(cause)))
}

fn error_of(stream: Scripted) -> Option<hyper::Error> {
    run_at_once(Request::default(), stream)?.err()
}

/// Makes one exchange, up to the first frame of the response's body.
async fn run(request: Request<String>, stream: Scripted) -> hyper::Result<Response<()>> {
    let (mut sender, connection) =
        hyper::client::conn::http1::handshake(TokioIo::new(stream)).await?;
    let response = async {
        let mut response = sender.send_request(request).await?;
        response.frame().await.transpose()?;
        Ok(response.map(drop))
    };
    // hyper gives a connection's error to its response too.
    tokio::join!(response, connection.with_upgrades()).0
}

fn run_at_once(request: Request<String>, stream: Scripted) -> Option<hyper::Result<Response<()>>> {
    let mut exchange = pin!(unconstrained(run(request, stream)));
    let cx = &mut Context::from_waker(Waker::noop());
    (0..MAX_POLLS).find_map(|_| match exchange.as_mut().poll(cx) {
        Poll::Ready(outcome) => Some(outcome),
        Poll::Pending => None,
    })
}

/// Takes its first write for the request, and then reads as `script`.
struct Scripted {
    request: Arc<OnceLock<Vec<u8>>>,
    script: Bytes,
    end: End,
}

/// What comes after a script.
enum End {
    Close,
    Error(io::Error),
    Socket(Box<dyn Stream>),
}

impl Scripted {
    fn new(script: impl Into<Bytes>, end: End) -> Self {
        Self {
            request: Arc::default(),
            script: script.into(),
            end,
        }
    }

    fn socket(&mut self) -> Option<Pin<&mut Box<dyn Stream>>> {
        match &mut self.end {
            End::Socket(socket) => Some(Pin::new(socket)),
            _ => None,
        }
    }
}

impl AsyncRead for Scripted {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        if self.request.get().is_none() {
            cx.waker().wake_by_ref();
            return Poll::Pending;
        }
        if !self.script.is_empty() {
            let count = self.script.len().min(buf.remaining());
            buf.put_slice(&self.script.split_to(count));
        } else if let Some(socket) = self.socket() {
            return socket.poll_read(cx, buf);
        } else if let End::Error(error) = std::mem::replace(&mut self.end, End::Close) {
            return Poll::Ready(Err(error));
        }
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Scripted {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &[u8],
    ) -> Poll<io::Result<usize>> {
        if self.request.get().is_none() {
            self.request.get_or_init(|| buf.to_vec());
        } else if let Some(socket) = self.socket() {
            return socket.poll_write(cx, buf);
        }
        Poll::Ready(Ok(buf.len()))
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        (self.socket()).map_or(Poll::Ready(Ok(())), |socket| socket.poll_flush(cx))
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        (self.socket()).map_or(Poll::Ready(Ok(())), |socket| socket.poll_shutdown(cx))
    }
}
