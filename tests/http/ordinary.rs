//! What curl and browsers do: `Expect`, early replies, and headers of every size and age.

use std::time::Duration;

use banditpool::Service;
use banditpool::http::{HttpClient, HttpErrorKind, Protocol};
use http::Request;
use hyper::body::Incoming;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::time::{Instant, timeout};

use crate::support::*;
use crate::wire::*;

/// Answers every HTTP/1.1 request with these headers.
async fn answering(headers: String) -> Server {
    let response = format!("HTTP/1.1 200 OK\r\n{headers}content-length: 2\r\n\r\nok");
    Server::raw(move |mut stream, _| {
        let response = response.clone();
        async move {
            read_head(&mut stream).await?;
            stream.write_all(response.as_bytes()).await?;
            drain(&mut stream).await
        }
    })
    .await
}

/// Answers with one header of as many bytes as the path says.
async fn padding() -> Server {
    Server::http(|request: Request<Incoming>| async move {
        let mut response = reply(200, "ok");
        let value = "x".repeat(request.uri().path()[1..].parse().unwrap());
        response.headers_mut().insert("pad", value.parse().unwrap());
        response
    })
    .await
}

/// Answers with the values of one header of the request.
async fn showing(name: &'static str) -> Server {
    Server::http(move |request: Request<Incoming>| async move {
        let values = request.headers().get_all(name).iter();
        reply(
            200,
            values
                .map(|value| value.to_str().unwrap())
                .collect::<String>(),
        )
    })
    .await
}

fn expecting<B>(body: B) -> Request<B> {
    Request::post("/")
        .header("expect", "100-continue")
        .body(body)
        .unwrap()
}

#[tokio::test]
async fn an_empty_body_is_announced_where_the_method_expects_one() {
    for protocol in BOTH {
        let server = showing("content-length").await;
        let client = single(protocol, &server);
        for (method, length) in [
            ("POST", "0"),
            ("PUT", "0"),
            ("PATCH", "0"),
            ("GET", ""),
            ("DELETE", ""),
        ] {
            let request = Request::builder().method(method).body(String::new());
            assert_eq!(
                text(client.request(request.unwrap())).await,
                length,
                "{method}"
            );
        }
    }
}

#[tokio::test]
async fn a_user_agent_is_added_unless_there_is_one_or_it_is_off() {
    let server = showing("user-agent").await;
    let service = in_order(Protocol::Http1, &[&server]).await;
    let named = |agent| {
        HttpClient::builder(service.clone())
            .user_agent(agent)
            .build()
    };
    let default = text(HttpClient::new(service.clone()).get("/")).await;
    assert_eq!(default, concat!("banditpool/", env!("CARGO_PKG_VERSION")));
    assert_eq!(text(named(None).unwrap().get("/")).await, "");
    let client = named(Some("shop/2")).unwrap();
    assert_eq!(text(client.get("/")).await, "shop/2");
    let own = Request::get("/")
        .header("user-agent", "own")
        .body(String::new());
    assert_eq!(text(client.request(own.unwrap())).await, "own");
    let refused = named(Some("a\r\nb: c")).unwrap_err().to_string();
    assert!(refused.contains("user_agent"), "{refused}");
}

#[tokio::test]
async fn large_heads_are_taken() {
    for protocol in BOTH {
        let server = padding().await;
        let client = single(protocol, &server);
        for size in [20_000, 300_000] {
            let response = soon(client.get(format!("/{size}"))).await.unwrap();
            assert_eq!(response.headers()["pad"].len(), size);
        }
    }
}

#[tokio::test]
async fn many_and_old_fashioned_headers_are_taken() {
    let many: String = (0..3000).map(|n| format!("h{n}: v\r\n")).collect();
    let old = "folded: one\r\n two\r\nspaced : yes\r\nno colon here\r\nbare: lf\n";
    let server = answering(many + old).await;
    let response = soon(single(Protocol::Http1, &server).get("/"))
        .await
        .unwrap();
    let values = ["h2999", "folded", "spaced", "bare"].map(|name| &response.headers()[name]);
    assert_eq!(values, ["v", "one two", "yes", "lf"]);
}

#[tokio::test]
async fn a_head_that_we_cannot_take_blames_no_host_and_is_not_asked_for_again() {
    let (large, many) = (padding().await, answering("a: 1\r\n".repeat(50)).await);
    let contradictory = answering("content-length: 3\r\n".into()).await;
    for (protocol, server) in [
        (Protocol::Http1, &large),
        (Protocol::Http2, &large),
        (Protocol::Http1, &many),
        (Protocol::Http1, &contradictory),
    ] {
        let strict = driver(protocol).max_header_bytes(16_384).max_headers(20);
        let client = HttpClient::new(builder(strict, &[server]).build().unwrap());
        let error = soon(client.get("/20000")).await.unwrap_err();
        assert!(error.to_string().contains("max_header_bytes"), "{error}");
        assert!(error.may_have_arrived());
        assert_eq!(
            (host(&client, 0).requests, host(&client, 0).failures),
            (1, 0)
        );
        soon(client.get("/300000")).await.unwrap_err();
        assert_eq!(host(&client, 0).failures, 0);
    }
}

#[tokio::test]
async fn limits_that_make_no_sense_are_refused_by_name() {
    let new = || driver(Protocol::Http2);
    for (driver, setting) in [
        (new().stream_window(1000), "stream_window"),
        (new().stream_window(0), "stream_window"),
        (new().stream_window(u32::MAX), "stream_window"),
        (new().connection_window(1 << 20), "connection_window"),
        (new().max_header_bytes(100), "max_header_bytes"),
        (new().max_headers(0), "max_headers"),
    ] {
        let error = Service::builder("api", driver).build().unwrap_err();
        assert!(error.to_string().contains(setting), "{error}");
    }
}

#[tokio::test]
async fn a_body_that_expects_continue_is_not_sent_to_a_host_that_refuses_it() {
    for protocol in BOTH {
        let server = Server::http(|_| async { reply(401, "who?") }).await;
        let client = single(protocol, &server);
        let taken = Counter::default();
        let count = taken.clone();
        let body = http_body_util::BodyExt::map_frame(streamed(&["secret"]), move |frame| {
            count.add();
            frame
        });
        let began = Instant::now();
        assert_eq!(text(client.request(expecting(body))).await, "who?");
        assert!(taken.get() == 0 || began.elapsed() >= ms(1000));
        assert_eq!(text(client.get("/")).await, "who?");
        assert_eq!(host(&client, 0).failures, 0);
    }
}

#[tokio::test]
async fn a_body_goes_at_continue_or_after_a_second_of_silence() {
    for says_continue in [true, false] {
        let server = Server::raw(move |mut stream, _| async move {
            read_head(&mut stream).await?;
            let began = Instant::now();
            assert!(timeout(ms(50), stream.read_u8()).await.is_err());
            if says_continue {
                stream.write_all(b"HTTP/1.1 100 Continue\r\n\r\n").await?;
            }
            stream.read_exact(&mut [0; 4]).await?;
            let waited = format!("{:05}", began.elapsed().as_millis());
            let response = format!("HTTP/1.1 200 OK\r\ncontent-length: 5\r\n\r\n{waited}");
            stream.write_all(response.as_bytes()).await
        });
        let server = server.await;
        let waited =
            text(single(Protocol::Http1, &server).request(expecting("body".to_owned()))).await;
        assert_eq!(
            waited.parse::<u64>().unwrap() < 800,
            says_continue,
            "{waited}"
        );
    }
}

#[tokio::test]
async fn an_http2_body_goes_at_continue() {
    let server = Server::raw(|mut stream, _| async move {
        let id = skip_to(&mut stream, HEADERS).await?;
        write_bytes(&mut stream, (HEADERS, 4, id), b"\x08\x03100").await?;
        next_frame(&mut stream, DATA).await?;
        write_bytes(&mut stream, (HEADERS, 5, id), b"\x89").await?;
        drain(&mut stream).await
    });
    let server = server.await;
    let client = HttpClient::new(in_order(Protocol::Http2, &[&server]).await);
    let began = Instant::now();
    let response = soon(client.request(expecting("body".to_owned()))).await;
    assert_eq!(response.unwrap().status(), 204);
    assert!(began.elapsed() < ms(1000));
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_refusal_is_read_even_when_the_host_resets_the_upload() {
    let server = Server::raw(|mut stream, _| async move {
        read_head(&mut stream).await?;
        socket2::SockRef::from(&stream).set_linger(Some(Duration::ZERO))?;
        stream
            .write_all(b"HTTP/1.1 413 Large\r\ncontent-length: 2\r\n\r\nno")
            .await
    });
    let server = server.await;
    let client = single(Protocol::Http1, &server);
    let large = bytes::Bytes::from(vec![0; 8 << 20]);
    for _ in 0..50 {
        let request = post(http_body_util::Full::new(large.clone()));
        assert_eq!(text(client.request(request)).await, "no");
    }
    assert_eq!(host(&client, 0).failures, 0);
}

#[tokio::test]
async fn an_upgrade_that_http2_cannot_make_is_refused_with_the_remedy() {
    let server = Server::echo().await;
    let request = Request::get("/")
        .header("upgrade", "websocket")
        .body(String::new());
    let error = soon(single(Protocol::Http2, &server).request(request.unwrap())).await;
    let error = error.unwrap_err();
    assert_eq!(
        (error.kind(), error.may_have_arrived()),
        (HttpErrorKind::InvalidRequest, false)
    );
    assert!(error.to_string().contains("Protocol::Auto"), "{error}");
}

#[tokio::test]
async fn headers_about_the_connection_stay_out_of_http2() {
    let server = Server::http(|request: Request<Incoming>| async move {
        let mut names: Vec<_> = request.headers().keys().map(|name| name.as_str()).collect();
        names.sort();
        reply(200, format!("{names:?} {:?}", request.headers()["te"]))
    });
    let server = server.await;
    let request = Request::get("/")
        .header("connection", "keep-alive, X-Hop, TE")
        .header("x-hop", "1")
        .header("upgrade", "h2c")
        .header("te", "gzip, trailers");
    let seen =
        text(single(Protocol::Http2, &server).request(request.body(String::new()).unwrap())).await;
    assert_eq!(seen, r#"["te", "user-agent"] "trailers""#);
}

/// The bytes of a request as they reach an HTTP/1.1 host, up to `end`.
async fn on_the_wire(request: Request<Body>, end: &'static str) -> String {
    let server = Server::raw(move |mut stream, _| async move {
        let mut seen = String::new();
        while !seen.ends_with(end) {
            seen.push(stream.read_u8().await?.into());
        }
        let response = format!("HTTP/1.0 200 Fine\r\n\r\n{seen}");
        stream.write_all(response.as_bytes()).await
    });
    let server = server.await;
    let client = HttpClient::builder(in_order(Protocol::Http1, &[&server]).await);
    let client = client.user_agent(None).build().unwrap();
    text(client.request(request)).await.replace("\r\n", "|")
}

#[tokio::test]
async fn a_request_is_framed_in_exactly_one_way() {
    let sized = Request::put("http://api.test?q").header("content-length", "2");
    assert_eq!(
        on_the_wire(sized.body(streamed(&["a", "", "b"])).unwrap(), "ab").await,
        "PUT /?q HTTP/1.1|host: api.test|content-length: 2||ab"
    );

    let (feed, body) = fed_body();
    let fields = [("sum", "7"), ("unannounced", "1")];
    let fields = fields.map(|(name, value)| (name.parse().unwrap(), value.parse().unwrap()));
    let trailers = http_body::Frame::trailers(http::HeaderMap::from_iter(fields));
    for frame in [data(""), data("0123456789"), Ok(trailers)] {
        feed.send(frame).unwrap();
    }
    let coded = Request::put("/").header("trailer", "Sum");
    let coded = coded
        .header("content-length", "10")
        .header("transfer-encoding", "gzip");
    assert_eq!(
        on_the_wire(coded.body(body).unwrap(), "7\r\n\r\n").await,
        "PUT / HTTP/1.1|host: api.test|trailer: Sum|transfer-encoding: gzip, chunked||\
         A|0123456789|0|sum: 7||"
    );
}

#[tokio::test]
async fn a_streamed_body_that_misses_its_content_length_fails_its_request() {
    let server = Server::echo().await;
    let client = single(Protocol::Http1, &server);
    for length in ["2", "4"] {
        let request = Request::put("/").header("content-length", length);
        let error = soon(client.request(request.body(streamed(&["abc"])).unwrap())).await;
        assert_eq!(error.unwrap_err().kind(), HttpErrorKind::RequestBody);
    }
    assert_eq!(host(&client, 0).failures, 0);
}

#[tokio::test]
async fn bytes_that_no_request_asked_for_are_never_taken_for_a_response() {
    for pause in [None, Some(ms(10))] {
        let strays = Counter::default();
        let sent = strays.clone();
        let server = Server::raw(move |mut stream, index| {
            let sent = sent.clone();
            async move {
                if index > 0 {
                    return serve(stream, echo).await;
                }
                read_head(&mut stream).await?;
                let answer =
                    "HTTP/1.1 103 Hints\r\n\r\nHTTP/1.1 200 OK\r\ncontent-length: 5\r\n\r\n";
                stream.write_all(answer.as_bytes()).await?;
                if let Some(pause) = pause {
                    tokio::time::sleep(pause).await;
                }
                write_ok(&mut stream).await?;
                sent.add();
                drain(&mut stream).await
            }
        });
        let server = server.await;
        let client = single(Protocol::Http1, &server);
        let head = Request::head("/").body(String::new()).unwrap();
        assert_eq!(text(client.request(head)).await, "");
        until("the stray bytes are sent", || strays.get() == 1).await;
        tokio::time::sleep(ms(10)).await;
        assert_eq!(text(client.request(post("own".to_owned()))).await, "own");
    }
}
