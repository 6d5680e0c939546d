//! Ordinary HTTP against Node and nginx.

use banditpool::Service;
use banditpool::http::{HttpClient, HttpDriver, Protocol};
use bytes::Bytes;
use http::Request;
use http_body_util::Full;
use hyper_util::rt::TokioIo;
use system_tests::nginx::Nginx;
use system_tests::process::free_port;
use system_tests::wait::soon;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tonic::Code;

use crate::channel::{Channel, client};
use crate::messages::SimpleRequest;
use crate::servers::Server;

const VERSIONS: [Protocol; 2] = [Protocol::Http1, Protocol::Http2];
const UPLOAD: usize = 8 << 20;

fn speaking(protocol: Protocol, driver: HttpDriver, address: &str) -> HttpClient {
    let service = Service::builder("web", driver.protocol(protocol)).hosts([address]);
    HttpClient::new(service.build().unwrap())
}

fn nginx(protocol: Protocol, locations: &str) -> (Nginx, HttpClient) {
    let (port, is_http2) = (free_port(), protocol == Protocol::Http2);
    let version = if is_http2 { "http2" } else { "" };
    let site = format!("server {{ listen 127.0.0.1:{port} {version}; {locations} }}");
    let nginx = Nginx::start(port, &site, &[]);
    let driver = HttpDriver::new("http://api.test").unwrap();
    let client = speaking(protocol, driver, &nginx.address());
    (nginx, client)
}

async fn post(client: &HttpClient, path: &str, size: usize, expects: bool) -> (u16, Bytes) {
    let mut request = Request::post(path);
    if expects {
        request = request.header("expect", "100-continue");
    }
    let request = request.body(Full::<Bytes>::from(vec![0; size])).unwrap();
    let (head, body) = soon(client.request(request)).await.unwrap().into_parts();
    (
        head.status.as_u16(),
        soon(body.bytes(10_000)).await.unwrap(),
    )
}

async fn assert_refused(client: &HttpClient, path: &str, status: u16) {
    for round in 0..20 {
        assert_eq!(post(client, path, UPLOAD, round % 2 == 0).await.0, status);
    }
    let host = client.service().status().hosts.remove(0);
    assert_eq!(host.failures, 0, "{path}: {:?}", host.last_error);
}

#[tokio::test]
async fn a_websocket_opens_on_a_server_that_offers_http2() {
    let node = Server::node().await;
    let client = client(&[&node]);
    let plain = soon(client.get("/")).await.unwrap();
    assert_eq!(plain.version(), http::Version::HTTP_2);
    let request = Request::get("/chat")
        .header("connection", "Upgrade")
        .header("upgrade", "websocket")
        .header("sec-websocket-version", "13")
        .header("sec-websocket-key", "dGhlIHNhbXBsZSBub25jZQ==");
    let response = soon(client.request(request.body(String::new()).unwrap())).await;
    let response = response.unwrap();
    assert_eq!(response.status(), 101);
    assert_eq!(
        response.headers()["sec-websocket-accept"],
        "s3pPLMBiTxaQ9kYGzzhZRbK+xOo="
    );
    let mut socket = TokioIo::new(hyper::upgrade::on(response).await.unwrap());
    socket.write_u8(7).await.unwrap();
    assert_eq!(soon(socket.read_u8()).await.unwrap(), 7);
}

#[tokio::test]
async fn a_refused_upload_gets_its_refusal_every_time() {
    let node = Server::node().await;
    for protocol in VERSIONS {
        assert_refused(
            &speaking(protocol, node.driver(), &node.address),
            "/refuse",
            401,
        )
        .await;
        let locations = "location /private { client_max_body_size 0; return 401; }";
        let (_nginx, client) = nginx(protocol, locations);
        assert_refused(&client, "/private", 401).await;
        assert_refused(&client, "/", 413).await;
    }
}

#[tokio::test]
async fn node_gets_empty_and_expected_bodies_with_their_lengths() {
    let node = Server::node().await;
    for protocol in VERSIONS {
        let client = speaking(protocol, node.driver(), &node.address);
        assert_eq!(post(&client, "/", 0, false).await.1, "0 0");
        assert_eq!(
            post(&client, "/", UPLOAD, true).await.1,
            format!("{UPLOAD} {UPLOAD}")
        );
    }
}

#[tokio::test]
async fn twenty_kilobytes_of_headers_are_taken() {
    let node = Server::node().await;
    let header = |n| format!("add_header x-{n} {};", "v".repeat(100));
    let headers: String = (0..200).map(header).collect();
    for protocol in VERSIONS {
        let (_nginx, of_nginx) = nginx(protocol, &format!("{headers} return 200;"));
        for client in [of_nginx, speaking(protocol, node.driver(), &node.address)] {
            let response = soon(client.get("/headers")).await.unwrap();
            assert_eq!(response.headers()["x-199"].len(), 100);
        }
    }
}

#[tokio::test]
async fn unread_downloads_hold_up_no_other_request() {
    let node = Server::node().await;
    let (client, mut unread) = (client(&[&node]), Vec::new());
    for _ in 0..6 {
        unread.push(soon(client.get("/endless")).await.unwrap());
    }
    for _ in 0..200 {
        assert_eq!(post(&client, "/", 1, false).await.1, "1 1");
    }
}

#[tokio::test]
async fn nodes_resets_and_nginxs_error_pages_get_grpcs_statuses() {
    let node = Server::node().await;
    let (_nginx, of_nginx) = nginx(Protocol::Http2, "return 502;");
    let of_node = client(&[&node]);
    for (client, path, code) in [
        (&of_node, "/reset/2", Code::Internal),
        (&of_node, "/reset/8", Code::Cancelled),
        (&of_node, "/reset/11", Code::ResourceExhausted),
        (&of_node, "/reset/12", Code::PermissionDenied),
        (&of_nginx, "/any/Method", Code::Unavailable),
    ] {
        let (channel, request) = (
            Channel::Banditpool(client.clone()),
            SimpleRequest::default(),
        );
        let call = channel.one::<_, ()>(path, tonic::Request::new(request));
        assert_eq!(soon(call).await.unwrap_err().code(), code, "{path}");
    }
}
