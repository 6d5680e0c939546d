//! What a program that knows hyper puts on a request, or looks for in a response or an error.

use std::error::Error;
use std::io::{self, ErrorKind};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use banditpool::Ejection;
use banditpool::http::{HttpClient, HttpError, Protocol};
use http::Request;
use http_body_util::BodyExt;
use hyper::body::Incoming;
use hyper::ext::{ReasonPhrase, on_informational};
use hyper::server::conn::http1;
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use tokio::io::AsyncWriteExt;
use tokio::net::TcpStream;

use crate::support::*;
use crate::wire::*;

/// Answers with these bytes, and closes.
async fn answering(response: impl Into<String>) -> Server {
    let response: Arc<str> = response.into().into();
    Server::raw(move |mut stream, _| {
        let response = response.clone();
        async move {
            read_head(&mut stream).await?;
            stream.write_all(response.as_bytes()).await
        }
    })
    .await
}

#[tokio::test]
async fn on_informational_is_called_for_each_interim_response_before_the_final_one_comes() {
    let server = Server::raw(|mut stream, _| async move {
        read_head(&mut stream).await?;
        let interims = "HTTP/1.1 102 Busy\r\n\r\nHTTP/1.1 103 Hints\r\nLink: </a>\r\n\r\n";
        stream.write_all(interims.as_bytes()).await?;
        drain(&mut stream).await
    });
    let server = server.await;
    let (mut request, seen) = (post(String::new()), Arc::new(Mutex::new(Vec::new())));
    let noted = seen.clone();
    on_informational(&mut request, move |interim| {
        let text = format!("{} {:?}", interim.status().as_u16(), interim.headers());
        noted.lock().unwrap().push(text);
    });
    let client = single(Protocol::Http1, &server);
    tokio::select! {
        answer = client.request(request) => panic!("{answer:?}"),
        () = until("two are seen", || seen.lock().unwrap().len() >= 2) => {}
    }
    assert_eq!(*seen.lock().unwrap(), ["102 {}", r#"103 {"link": "</a>"}"#]);
}

#[tokio::test]
async fn a_request_from_a_server_that_preserves_header_case_keeps_it() {
    let backend = Server::raw(|mut stream, _| async move {
        let head = read_head(&mut stream).await?;
        let response = format!(
            "HTTP/1.1 200 OK\r\ncontent-length: {}\r\n\r\n{head}",
            head.len()
        );
        stream.write_all(response.as_bytes()).await?;
        drain(&mut stream).await
    });
    let backend = backend.await;
    for framing in [
        "CONTENT-Length: 1\r\n\r\nx",
        "Transfer-ENCODING: chunked\r\n\r\n1\r\nx\r\n0\r\n\r\n",
    ] {
        let client = single(Protocol::Http1, &backend);
        let (heads, mut head) = tokio::sync::mpsc::unbounded_channel();
        let front = Server::raw(move |stream, _| {
            let (client, heads) = (client.clone(), heads.clone());
            async move {
                let forward = hyper::service::service_fn(async |mut request: Request<Incoming>| {
                    request.headers_mut().insert("x-added", 1.into());
                    heads.send(text(client.request(request)).await).unwrap();
                    Ok::<_, io::Error>(reply(200, ""))
                });
                let served = (http1::Builder::new().preserve_header_case(true))
                    .serve_connection(TokioIo::new(stream), forward);
                served.await.map_err(io::Error::other)
            }
        });
        let front = front.await;
        let own = "PUT /a:B HTTP/1.1\r\nHOST: api.test\r\nSOAPAction: Go\r\nX-A: 1\r\nx-A: 2\r\n";
        let mut stream = TcpStream::connect(&front.address).await.unwrap();
        stream
            .write_all(format!("{own}{framing}").as_bytes())
            .await
            .unwrap();
        let head = soon(head.recv()).await.unwrap();
        assert!(head.starts_with(&format!("{own}x-added: 1\r\n")), "{head}");
        assert!(head.contains(framing.lines().next().unwrap()), "{head}");
    }
}

#[tokio::test]
async fn only_an_unusual_reason_phrase_is_among_a_responses_extensions() {
    for (reason, expected) in [("OK", None), ("Fine", Some(&b"Fine"[..]))] {
        let server = answering(format!("HTTP/1.1 200 {reason}\r\n\r\n")).await;
        let response = soon(single(Protocol::Http1, &server).get("/"))
            .await
            .unwrap();
        let found = response.extensions().get().map(ReasonPhrase::as_bytes);
        assert_eq!(found, expected);
    }
}

async fn failure(client: HttpClient) -> HttpError {
    let read = async {
        client
            .request(post(String::new()))
            .await?
            .into_body()
            .bytes(100)
            .await
    };
    soon(read).await.unwrap_err()
}

fn io_kind(error: &hyper::Error) -> Option<ErrorKind> {
    error.source()?.downcast_ref().map(io::Error::kind)
}

#[tokio::test]
async fn the_source_of_a_broken_exchange_is_hypers_error_for_it() {
    let resetting = Server::raw(|mut stream, _| async move {
        read_head(&mut stream).await?;
        socket2::SockRef::from(&stream).set_linger(Some(Duration::ZERO))
    });
    let too_many = format!("HTTP/1.1 200 OK\r\n{}\r\n", "a: 1\r\n".repeat(5_001));
    type Check = fn(&hyper::Error) -> bool;
    let cases: [(Server, Check); 7] = [
        (answering("").await, hyper::Error::is_incomplete_message),
        (answering("SSH-2.0\r\n").await, hyper::Error::is_parse),
        (
            answering("HTTP/1.1 2x0 OK\r\n\r\n").await,
            hyper::Error::is_parse_status,
        ),
        (
            answering("HTTP/1.1 200 OK\r\ncontent-length: x\r\n\r\n").await,
            hyper::Error::is_parse,
        ),
        (answering(too_many).await, hyper::Error::is_parse_too_large),
        (
            answering("HTTP/1.1 200 OK\r\ncontent-length: 9\r\n\r\nok").await,
            |error| io_kind(error) == Some(ErrorKind::UnexpectedEof),
        ),
        (resetting.await, |error| {
            io_kind(error) == Some(ErrorKind::ConnectionReset)
        }),
    ];
    for (server, is_expected) in cases {
        let error = failure(single(Protocol::Http1, &server)).await;
        let source = error.source().and_then(|source| source.downcast_ref());
        assert!(source.is_some_and(is_expected), "{error}: {source:?}");
    }
}

/// The `h2::Error` or the `io::Error` that is, or is behind, an error.
fn root_of(error: &(dyn Error + 'static)) -> impl std::fmt::Debug + PartialEq + use<> {
    let chain = || std::iter::successors(Some(error), |&error| error.source());
    let h2 = chain().find_map(|cause| cause.downcast_ref::<h2::Error>());
    let io = chain().find_map(|cause| cause.downcast_ref::<io::Error>());
    let is_timeout = error.downcast_ref().is_some_and(hyper::Error::is_timeout);
    let kind = io.or(h2.and_then(h2::Error::get_io)).map(io::Error::kind);
    let h2 = h2.filter(|h2| !h2.is_io());
    (
        kind.or(is_timeout.then_some(ErrorKind::TimedOut)),
        h2.map(|h2| (h2.reason(), h2.is_remote(), h2.is_reset(), h2.is_go_away())),
    )
}

async fn hypers_http2_failure(server: &Server, ping: Duration) -> hyper::Error {
    let stream = TokioIo::new(TcpStream::connect(&server.address).await.unwrap());
    let exchange = async {
        let (mut sender, connection) =
            hyper::client::conn::http2::Builder::new(TokioExecutor::new())
                .timer(TokioTimer::new())
                .keep_alive_interval(ping)
                .keep_alive_timeout(ping)
                .handshake(stream)
                .await?;
        tokio::spawn(connection);
        let response = sender.send_request(post(String::new())).await?;
        response.collect().await
    };
    soon(exchange).await.unwrap_err()
}

#[tokio::test]
async fn a_broken_stream_has_the_same_root_cause_as_in_hypers_http2_client() {
    const NEVER: Duration = Duration::from_secs(60);
    for ending in [
        "reset",
        "late reset",
        "goaway",
        "garbage",
        "close",
        "freeze",
    ] {
        let server = Server::raw(move |mut stream, _| async move {
            let id = skip_to(&mut stream, HEADERS).await?;
            match ending {
                "reset" => write_frame(&mut stream, RST_STREAM, id, &[2]).await?,
                "late reset" => {
                    write_grpc_head(&mut stream, id).await?;
                    write_frame(&mut stream, RST_STREAM, id, &[8]).await?;
                }
                "goaway" => write_frame(&mut stream, GOAWAY, 0, &[0, 2]).await?,
                "garbage" => write_frame(&mut stream, DATA, 0, &[]).await?,
                "close" => stream.shutdown().await?,
                _ => {}
            }
            drain(&mut stream).await
        });
        let (server, ping) = (
            server.await,
            if ending == "freeze" { ms(50) } else { NEVER },
        );
        let driver = (driver(Protocol::Http2).ping_interval(ping)).ping_timeout(ping);
        let service = builder(driver, &[&server]).ejection(Ejection::never());
        let error = failure(HttpClient::new(service.build().unwrap())).await;
        let expected = hypers_http2_failure(&server, ping).await;
        assert_eq!(root_of(&error), root_of(&expected), "{error}");
    }
}
