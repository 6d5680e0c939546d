//! What the origin and the client each see of a plain request.

use crate::support::*;

/// The request as the origin got it, and `response` as the client got it.
async fn relay(directives: &str, method: &str, rest: &str, response: &str) -> (Message, Message) {
    let (proxy, origin) = (Running::with(directives).await, Origin::new().await);
    let mut client = proxy.client().await;
    client
        .send(format!(
            "{method} http://{}/ HTTP/1.1\r\n{rest}",
            origin.address
        ))
        .await;
    let mut server = origin.accept().await;
    let request = server.read().await;
    server.send(response).await;
    (request, client.read().await)
}

#[tokio::test]
async fn the_origin_gets_the_path_the_urls_host_forwarded_and_via() {
    let (proxy, origin) = (Running::with("").await, Origin::new().await);
    let mut client = Peer::connect(ip(7), proxy.address).await;
    let port = origin.address.port();
    let headers = "Host: other.test\r\nVia: 1.1 earlier\r\nAuthorization: Bearer t\r\n";
    client
        .request(
            &format!("GET http://u:p@a.test:{port}/a/../%7e?q=1"),
            headers,
        )
        .await;
    let mut server = origin.accept().await;
    let request = server.read().await;
    assert_eq!(request.line, "GET /a/../%7e?q=1 HTTP/1.1");
    let from = client.0.get_ref().local_addr().unwrap();
    let expected = [
        "authorization: Bearer t",
        &format!("forwarded: for=\"{from}\""),
        &format!("host: a.test:{port}"),
        "via: 1.1 banditpool",
        "via: 1.1 earlier",
    ];
    assert_eq!(request.headers, expected);
    server
        .send(
            "HTTP/1.1 418 Short\r\nSet-Cookie: a\r\nSet-Cookie: b\r\nContent-Length: 3\r\n\r\ntea",
        )
        .await;
    let response = client.read().await;
    assert_eq!(
        (&*response.line, &*response.body),
        ("HTTP/1.1 418 Short", "tea")
    );
    let expected = [
        "content-length: 3",
        "set-cookie: a",
        "set-cookie: b",
        "via: 1.1 banditpool",
    ];
    assert_eq!(response.headers, expected);
}

#[tokio::test]
async fn a_url_with_no_path_gets_a_slash() {
    let (proxy, origin) = (Running::with("").await, Origin::new().await);
    for (suffix, line) in [("", "GET / HTTP/1.1"), ("?q", "GET /?q HTTP/1.1")] {
        let mut client = proxy.client().await;
        client
            .request(&format!("GET http://{}{suffix}", origin.address), "")
            .await;
        let mut server = origin.accept().await;
        assert_eq!(server.read().await.line, line);
    }
}

#[tokio::test]
async fn hop_by_hop_headers_and_credentials_are_stripped_both_ways() {
    let hops = "Connection: X-One , keep-alive\r\nconnection: x-two\r\nX-One: 1\r\nX-Two: 2\r\n\
        Proxy-Connection: keep-alive\r\nKeep-Alive: timeout=5\r\nProxy-Authenticate: Basic\r\n\
        TE: trailers\r\nTrailer: X\r\nUpgrade: websocket\r\nX-Kept: yes\r\n";
    let hops = format!("{hops}{}", basic("a:b"));
    let response = format!("HTTP/1.1 200 OK\r\n{hops}Content-Length: 0\r\n\r\n");
    let directives = "basicauth a b\nhide_ip\nhide_via";
    let (request, response) = relay(directives, "GET", &format!("{hops}\r\n"), &response).await;
    assert!(request.headers[0].starts_with("host: "));
    assert_eq!(request.headers[1..], ["x-kept: yes"]);
    assert_eq!(response.headers, ["content-length: 0", "x-kept: yes"]);
}

#[tokio::test]
async fn each_hide_directive_hides_only_its_own_header() {
    for (directive, forwarded, via) in [("hide_ip", false, true), ("hide_via", true, false)] {
        let (request, response) = relay(directive, "GET", "\r\n", OK).await;
        assert_eq!(request.header("forwarded").is_some(), forwarded);
        assert_eq!(request.header("via").is_some(), via);
        assert_eq!(response.header("via").is_some(), via);
    }
}

#[tokio::test]
async fn a_client_cannot_name_away_the_proxys_headers_or_the_bodys_length() {
    let rest = "Connection: forwarded, via, host, content-length\r\nContent-Length: 2\r\n\r\nhi";
    let (request, _) = relay("", "POST", rest, OK).await;
    assert_eq!((request.headers.len(), &*request.body), (4, "hi"));
}

#[tokio::test]
async fn chunked_bodies_pass_both_ways_and_a_length_beside_them_is_dropped() {
    let chunks =
        "Content-Length: 1\r\nTransfer-Encoding: chunked\r\n\r\n2\r\nab\r\n1\r\nc\r\n0\r\n\r\n";
    for method in ["POST", "GET"] {
        let (request, response) =
            relay("", method, chunks, &format!("HTTP/1.1 200 OK\r\n{chunks}")).await;
        for message in [request, response] {
            assert_eq!(
                (message.header("content-length"), &*message.body),
                (None, "abc")
            );
        }
    }
}

#[tokio::test]
async fn large_bodies_arrive_whole() {
    let (proxy, origin) = (Running::with("").await, Origin::new().await);
    let body = numbered(1 << 20);
    let framed = format!("Content-Length: {}\r\n\r\n{body}", body.len());
    let mut client = proxy.client().await;
    let ask = async {
        client
            .send(format!(
                "PUT http://{}/ HTTP/1.1\r\n{framed}",
                origin.address
            ))
            .await;
        client.read().await
    };
    let answer = async {
        let mut server = origin.accept().await;
        let request = server.read().await;
        server.send(format!("HTTP/1.1 200 OK\r\n{framed}")).await;
        request
    };
    let (response, request) = tokio::join!(ask, answer);
    assert!(request.body == body && response.body == body);
}

#[tokio::test]
async fn a_response_streams_and_one_cut_short_does_not_look_whole() {
    let (proxy, origin) = (Running::with("").await, Origin::new().await);
    let (mut client, mut server) = proxy.pending_get(&origin).await;
    server
        .send("HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n")
        .await;
    client.head().await;
    server.passes("5\r\nfirst\r\n", &mut client).await;
    drop(server);
    assert_eq!(client.rest().await, "");
}

#[tokio::test]
async fn a_head_response_keeps_its_length_and_has_no_body() {
    let (proxy, origin) = (Running::with("").await, Origin::new().await);
    let mut client = proxy.client().await;
    client
        .request(&format!("HEAD http://{}/", origin.address), "")
        .await;
    let mut server = origin.accept().await;
    server.read().await;
    server
        .send("HTTP/1.1 200 OK\r\nContent-Length: 99\r\n\r\n")
        .await;
    assert_eq!(client.head().await.header("content-length"), Some("99"));
    client
        .request(&format!("GET http://{}/", origin.address), "")
        .await;
    server.read().await;
    server.send(OK).await;
    assert_eq!(client.read().await.body, "ok");
}

#[tokio::test]
async fn a_client_that_expects_100_continue_gets_it() {
    let (proxy, origin) = (Running::with("").await, Origin::new().await);
    let mut client = proxy.client().await;
    let headers = "Expect: 100-continue\r\nContent-Length: 2\r\n";
    let interim = client
        .ask(&format!("PUT http://{}/", origin.address), headers)
        .await;
    assert_eq!(interim.status(), 100);
    client.send("hi").await;
    let mut server = origin.accept().await;
    assert_eq!(server.read().await.body, "hi");
    server
        .send(format!("HTTP/1.1 100 Continue\r\n\r\n{OK}"))
        .await;
    assert_eq!(client.read().await.body, "ok");
}

#[tokio::test]
async fn http_1_0_works_on_either_side() {
    let (proxy, origin) = (Running::with("").await, Origin::new().await);
    let mut client = proxy.client().await;
    client
        .send(format!("GET http://{}/ HTTP/1.0\r\n\r\n", origin.address))
        .await;
    let mut server = origin.accept().await;
    assert_eq!(server.read().await.header("via"), Some("1.0 banditpool"));
    server.send("HTTP/1.0 200 OK\r\n\r\nuntil the end").await;
    drop(server);
    assert_eq!(client.head().await.header("via"), Some("1.0 banditpool"));
    assert_eq!(client.rest().await, "until the end");
}

#[tokio::test]
async fn a_response_that_cannot_be_passed_on_gives_502() {
    for response in [
        "SSH-2.0-server\r\n\r\n",
        "HTTP/1.1 101 Switching Protocols\r\nUpgrade: x\r\n\r\n",
        "HTTP/1.1 200 OK\r\nTransfer-Encoding: gzip, chunked\r\n\r\n0\r\n\r\n",
        "HTTP/1.1 200 OK\r\nContent-Length: 1\r\nContent-Length: 2\r\n\r\nab",
    ] {
        assert_eq!(
            relay("", "GET", "\r\n", response).await.1.status(),
            502,
            "{response}"
        );
    }
}

#[tokio::test]
async fn a_request_that_cannot_be_passed_on_is_told_why() {
    let (proxy, origin) = (Running::with("").await, Origin::new().await);
    let (up, (_held, down)) = (origin.address, refusing());
    let gzip = "Transfer-Encoding: gzip, chunked\r\n";
    for (request, headers, status, cause) in [
        (format!("GET https://{up}/"), "", 400, "use CONNECT"),
        (format!("GET ftp://{up}/"), "", 400, "only http"),
        (format!("CONNECT http://{up}/"), "", 400, "host:port"),
        ("CONNECT 127.0.0.1".into(), "", 400, "host:port"),
        ("CONNECT /".into(), "", 400, "host:port"),
        (
            "GET http://127.0.0.1:0/".into(),
            "",
            400,
            "port is not valid",
        ),
        (format!("POST http://{up}/"), gzip, 501, "chunked"),
        (format!("GET http://{down}/"), "", 502, "refused"),
        (format!("CONNECT {down}"), "", 502, "refused"),
        ("GET http://unknown.test/".into(), "", 502, "no such name"),
    ] {
        let reply = proxy.ask(&request, headers).await;
        assert_eq!(reply.status(), status, "{request}");
        assert!(reply.body.contains(cause), "{request}: {}", reply.body);
    }
    origin.assert_untouched().await;
}

#[tokio::test]
async fn a_names_next_address_is_tried() {
    let (proxy, origin) = (Running::with("").await, Origin::new().await.spawn());
    let silent = Origin::at(&format!("127.0.0.9:{}", origin.port())).await;
    silent.ignore(0, 255);
    assert_eq!(
        proxy
            .get(format!("pair.test:{}", origin.port()))
            .await
            .status(),
        200
    );
}

/// Reads until `end`, with no change to what was sent.
async fn raw(peer: &mut Peer, end: &str) -> String {
    let mut text = String::new();
    while !text.ends_with(end) {
        text += &peer.take(1).await;
    }
    text
}

#[tokio::test]
async fn the_names_of_headers_keep_their_letter_case_both_ways() {
    const HEADERS: [&str; 3] = ["SOAPAction: a\r\n", "x-lower: b\r\n", "X-LOWER: c\r\n"];
    let (proxy, origin) = (Running::with("").await, Origin::new().await);
    let (mut client, headers) = (proxy.client().await, HEADERS.concat());
    let request = format!("GET http://{}/", origin.address);
    let response = format!("HTTP/1.1 200 OK\r\n{headers}Content-Length: 0\r\n\r\n");
    // The second request is sent on the first's connection, which closes, and then sent again.
    let mut reused: Option<Peer> = None;
    for _ in 0..2 {
        client.request(&request, &headers).await;
        if let Some(mut closing) = reused.take() {
            closing.read().await;
        }
        let mut server = origin.accept().await;
        let sent = raw(&mut server, "\r\n\r\n").await;
        server.send(&response).await;
        for got in [sent, raw(&mut client, "\r\n\r\n").await] {
            assert!(HEADERS.iter().all(|header| got.contains(header)), "{got}");
            assert!(got.contains("Via: "), "{got}");
        }
        reused = Some(server);
    }
}

#[tokio::test]
async fn trailers_pass_both_ways_without_credentials() {
    let (proxy, origin) = (Running::with("").await, Origin::new().await);
    let message = format!(
        "Transfer-Encoding: chunked\r\nTrailer: X-Sum, Proxy-Authorization\r\n\r\n\
         2\r\nhi\r\n0\r\nX-Sum: 7\r\n{}\r\n",
        basic("a:b")
    );
    let mut client = proxy.client().await;
    let line = format!("POST http://{}/ HTTP/1.1", origin.address);
    let offer = "TE: gzip, trailers\r\nConnection: TE";
    client.send(format!("{line}\r\n{offer}\r\n{message}")).await;
    let mut server = origin.accept().await;
    assert_eq!(server.head().await.header("te"), Some("trailers"));
    let body = "2\r\nhi\r\n0\r\nX-Sum: 7\r\n\r\n";
    assert_eq!(raw(&mut server, "\r\n\r\n").await, body);
    server.send(format!("HTTP/1.1 200 OK\r\n{message}")).await;
    assert!(client.head().await.header("trailer").is_some());
    assert_eq!(raw(&mut client, "\r\n\r\n").await, body);
}
