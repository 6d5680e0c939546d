//! Reads generated responses with this client and with hyper's, and compares what each makes of
//! them. Ours also gets them in pieces.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex};

use bytes::Bytes;
use http::{HeaderMap, Request, Version};
use http_body_util::BodyExt;
use hyper::ext::{ReasonPhrase, on_informational};
use hyper_util::rt::TokioIo;
use proptest::prelude::*;
use proptest::sample::{Index, select};
use proptest::test_runner::RngSeed;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::*;
use crate::integrations::http::request_body::Upload;

/// Says nothing until it is written to, and then gives one piece at each poll of its task.
#[derive(Default)]
struct Host {
    pieces: VecDeque<Bytes>,
    closes: bool,
    has_request: bool,
    is_ready: bool,
}

impl AsyncRead for Host {
    fn poll_read(
        mut self: Pin<&mut Self>,
        _: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        self.is_ready = self.has_request && !self.is_ready;
        if !self.is_ready {
            return Poll::Pending;
        }
        match self.pieces.pop_front() {
            Some(piece) => buf.put_slice(&piece),
            None if self.closes => {}
            None => return Poll::Pending,
        }
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Host {
    fn poll_write(
        mut self: Pin<&mut Self>,
        _: &mut Context<'_>,
        buf: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.has_request = true;
        Poll::Ready(Ok(buf.len()))
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }
}

#[derive(Debug, Default, PartialEq)]
enum Ending {
    /// The client waits for more.
    #[default]
    Waits,
    Fails,
    Whole,
}

/// All that a caller sees of an exchange.
#[derive(Debug, Default, PartialEq)]
struct Seen {
    interims: Vec<(StatusCode, HeaderMap)>,
    head: Option<(StatusCode, Version, Option<ReasonPhrase>, HeaderMap)>,
    body: Vec<u8>,
    trailers: Option<HeaderMap>,
    ending: Ending,
    is_reusable: bool,
}

#[derive(Clone, Default)]
struct Recorder(Arc<Mutex<Seen>>);

impl Recorder {
    fn note(&self, change: impl FnOnce(&mut Seen)) {
        change(&mut self.0.lock().unwrap());
    }

    fn request(&self, method: &Method) -> Request<String> {
        let (mut request, recorder) = (Request::default(), self.clone());
        *request.method_mut() = method.clone();
        on_informational(&mut request, move |interim| {
            recorder.note(|seen| {
                seen.interims
                    .push((interim.status(), interim.headers().clone()))
            });
        });
        request
    }

    fn head<B>(&self, response: &Response<B>) {
        let (reason, headers) = (
            response.extensions().get().cloned(),
            response.headers().clone(),
        );
        self.note(|seen| {
            seen.head = Some((response.status(), response.version(), reason, headers))
        });
    }

    fn frame(&self, frame: http_body::Frame<Bytes>) {
        self.note(|seen| match frame.into_data() {
            Ok(data) => seen.body.extend(data),
            Err(frame) => seen.trailers = frame.into_trailers().ok(),
        });
    }

    /// Polls `exchange`, which tells whether its socket can be used again, until it must be stuck.
    fn run<E>(&self, pieces: usize, exchange: impl Future<Output = Result<bool, E>>) -> Seen {
        let (mut exchange, cx) = (pin!(exchange), &mut Context::from_waker(Waker::noop()));
        let end = (0..2 * pieces + 50).find_map(|_| match exchange.as_mut().poll(cx) {
            Poll::Ready(end) => Some(end),
            Poll::Pending => None,
        });
        let mut seen = mem::take(&mut *self.0.lock().unwrap());
        (seen.ending, seen.is_reusable) = match end {
            None => (Ending::Waits, false),
            Some(Err(_)) => (Ending::Fails, false),
            Some(Ok(is_reusable)) => (Ending::Whole, is_reusable),
        };
        seen
    }
}

fn ours(method: &Method, host: Host) -> Seen {
    let recorder = Recorder::default();
    recorder.run(host.pieces.len(), async {
        let mut socket = Http1::new(Box::new(host), &Limits::default());
        let (head, _) = recorder.request(method).into_parts();
        let (name, body) = (HeaderValue::from_static("a"), Upload::default().reader());
        recorder.head(&socket.send((&head, &name), body, || true).await?);
        while let Some(frame) = poll_fn(|cx| socket.poll_frame(cx)).await {
            recorder.frame(frame?);
        }
        // The host is ready at every other poll.
        Ok::<_, HttpError>(socket.is_free() && socket.is_quiet() && socket.is_quiet())
    })
}

fn hypers(method: &Method, host: Host) -> Seen {
    let recorder = Recorder::default();
    recorder.run(host.pieces.len(), async {
        let (mut sender, connection) = hyper::client::conn::http1::Builder::new()
            .allow_spaces_after_header_name_in_responses(true)
            .allow_obsolete_multiline_headers_in_responses(true)
            .ignore_invalid_headers_in_responses(true)
            .handshake(TokioIo::new(host))
            .await?;
        let exchange = async {
            let mut response = sender.send_request(recorder.request(method)).await?;
            recorder.head(&response);
            while let Some(frame) = response.frame().await {
                recorder.frame(frame?);
            }
            for _ in 0..4 {
                tokio::task::yield_now().await;
            }
            Ok::<_, hyper::Error>(sender.is_ready() && !sender.is_closed())
        };
        let connection = async {
            let _ = connection.await;
            std::future::pending().await
        };
        tokio::select! {
            biased;
            () = connection => unreachable!(),
            end = exchange => end,
        }
    })
}

/// Checks that we see what hyper sees, whether `bytes` come whole, one by one, or in two parts.
fn compare(method: &Method, bytes: &[u8], closes: bool) -> Result<(), TestCaseError> {
    let host = |pieces: &[&[u8]]| Host {
        pieces: pieces.iter().map(|&piece| piece.to_vec().into()).collect(),
        closes,
        ..Host::default()
    };
    let text = bytes.escape_ascii();
    let (whole, mut expected) = (ours(method, host(&[bytes])), hypers(method, host(&[bytes])));
    if !closes && whole.ending != expected.ending && whole.ending != Ending::Whole {
        // One may notice a fault sooner than the other. Both must fail once the host closes.
        prop_assert_ne!(expected.ending, Ending::Whole, "{}", text);
        return compare(method, bytes, true);
    }
    // Unlike hyper, we close a socket whose response has both a length and a coding.
    let lower_case = text.to_string().to_ascii_lowercase();
    if lower_case.contains("content-length") && lower_case.contains("transfer-encoding") {
        expected.is_reusable &= whole.is_reusable;
    }
    prop_assert_eq!(&whole, &expected, "{}", text);
    let places = (1..bytes.len()).skip(bytes.len() % 16).step_by(16);
    let in_two = places.map(|at| vec![&bytes[..at], &bytes[at..]]);
    for pieces in in_two.chain([bytes.chunks(1).collect()]) {
        let split = ours(method, host(&pieces));
        prop_assert_eq!(&split, &whole, "{} after {} bytes", text, pieces[0].len());
    }
    Ok(())
}

fn any_of(choices: &'static [&'static str], most: usize) -> impl Strategy<Value = String> {
    prop::collection::vec(select(choices), 0..=most).prop_map(|parts| parts.concat())
}

/// A body with the headers that frame it.
fn framed_body() -> impl Strategy<Value = (String, String)> {
    let data = || "[a-z0\r\n]{1,18}";
    let extension = select(&["", "", " ", ";a", "\t;a=b;c", ";q=\"x;y\""][..]);
    let chunk =
        (data(), select(&[0, 0, 2, 20][..]), extension).prop_map(|(data, width, extension)| {
            format!("{:0width$X}{extension}\r\n{data}\r\n", data.len())
        });
    let chunked = (
        select(
            &[
                "chunked",
                "Chunked",
                "gzip, chunked",
                "gzip\r\ntransfer-encoding: chunked",
            ][..],
        ),
        prop::collection::vec(chunk, 0..3),
        select(&["0", "000", "0;last"][..]),
        any_of(&["sum: 7\r\n", "Sum:8\r\n", "empty:\r\n"], 2),
    );
    prop_oneof![
        3 => chunked.prop_map(|(coding, chunks, last, trailers)| (
            format!("Transfer-Encoding: {coding}\r\n"),
            format!("{}{last}\r\n{trailers}\r\n", chunks.concat()),
        )),
        2 => (data(), select(&["#", "#, #", "0#", "#\r\ncontent-length: #"][..])).prop_map(
            |(data, form)| {
                let length = form.replace('#', &data.len().to_string());
                (format!("Content-Length: {length}\r\n"), data)
            }
        ),
        1 => data().prop_map(|data| (String::new(), data)),
    ]
}

fn response() -> impl Strategy<Value = Vec<u8>> {
    const INTERIMS: &[&str] = &[
        "HTTP/1.1 100 Continue\r\n\r\n",
        "HTTP/1.1 103 Early Hints\r\nlink: </a>\r\ncontent-length: 2\r\n\r\n",
        "\r\n",
    ];
    const STATUSES: &[&str] = &[
        "1.1 200 OK",
        "1.1 200 OK",
        "1.1 200 Fine",
        "1.1 200",
        "1.0 200 OK",
        "1.1 204 No Content",
        "1.1 304 Not Modified",
        "1.1 599 ",
    ];
    const HEADERS: &[&str] = &[
        "a: 1\r\n",
        "A:\t2 \n",
        "folded: one\r\n two\r\n",
        "spaced : yes\r\n",
        "no colon\r\n",
        "connection: a, Close\r\n",
        "Connection: keep-alive\r\n",
        "content-length: 3\r\n",
        "content-length: +3\r\n",
        "transfer-encoding: gzip\r\n",
    ];
    let headers = (any_of(HEADERS, 2), any_of(HEADERS, 1));
    (
        any_of(INTERIMS, 2),
        select(STATUSES),
        headers,
        framed_body(),
    )
        .prop_map(|(interims, status, (before, after), (framing, body))| {
            format!("{interims}HTTP/{status}\r\n{before}{framing}{after}\r\n{body}").into_bytes()
        })
}

fn method() -> impl Strategy<Value = Method> {
    prop_oneof![5 => Just(Method::GET), 1 => Just(Method::HEAD)]
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn a_response_reads_as_in_hyper(method in method(), bytes in response(), closes: bool) {
        compare(&method, &bytes, closes)?;
    }

    #[test]
    fn a_response_that_is_cut_short_reads_as_in_hyper(bytes in response(), end: Index) {
        compare(&Method::GET, &bytes[..=end.index(bytes.len())], true)?;
    }

    #[test]
    fn a_damaged_response_reads_as_in_hyper(
        mut bytes in response(),
        place: Index,
        byte in prop_oneof![select(&b"\r\n \t:;,0f"[..]), any::<u8>()],
    ) {
        *place.get_mut(&mut bytes) = byte;
        compare(&Method::GET, &bytes, true)?;
    }
}
