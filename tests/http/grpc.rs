//! Every gRPC call ends with the status that gRPC's specification gives it.

use banditpool::Ejection;
use banditpool::http::{HttpClient, Protocol::Http2};
use http::Request;
use hyper::body::Incoming;

use crate::support::*;
use crate::wire::*;

/// One whole message, and the start of a second.
const ONE_AND_A_HALF: &[u8] = b"\0\0\0\0\x02ok\0\0\0\0\x09hal";
const ONE: &[u8] = b"\0\0\0\0\x02ok";

#[tokio::test]
async fn a_reset_gives_its_status_before_the_head_and_in_mid_message() {
    let table = [
        (0, 13),
        (1, 13),
        (2, 13),
        (3, 13),
        (7, 14),
        (8, 1),
        (11, 8),
        (12, 7),
        (99, 13),
    ];
    for (reason, status) in table {
        for is_late in [false, true] {
            let server = Server::raw(move |mut stream, _| async move {
                let mut id = skip_to(&mut stream, HEADERS).await?;
                loop {
                    if is_late {
                        write_grpc_head(&mut stream, id).await?;
                        write_bytes(&mut stream, (DATA, 0, id), ONE_AND_A_HALF).await?;
                    }
                    write_frame(&mut stream, RST_STREAM, id, &[reason]).await?;
                    id = next_frame(&mut stream, HEADERS).await?;
                }
            });
            let server = server.await;
            let response = soon(grpc_call(&single(Http2, &server), grpc_request())).await;
            let messages = if is_late { ONE } else { b"" };
            assert_eq!(
                grpc_outcome(response).await,
                (status, messages.into()),
                "{reason}"
            );
        }
    }
}

#[tokio::test]
async fn a_socket_that_breaks_in_mid_message_is_unavailable() {
    let server = Server::raw(|mut stream, _| async move {
        let id = skip_to(&mut stream, HEADERS).await?;
        write_grpc_head(&mut stream, id).await?;
        write_bytes(&mut stream, (DATA, 0, id), ONE_AND_A_HALF).await
    });
    let server = server.await;
    let client = single(Http2, &server);
    let response = soon(grpc_call(&client, grpc_request())).await;
    assert_eq!(grpc_outcome(response).await, (14, ONE.into()));
    assert_eq!(host(&client, 0).failures, 1);
}

#[tokio::test]
async fn a_response_that_is_not_grpc_gets_the_status_for_its_http_status() {
    let server = Server::http(|request: Request<Incoming>| async move {
        let mut page = reply(request.uri().path()[1..].parse().unwrap(), "<html>");
        (page.headers_mut()).insert("content-type", "text/html".parse().unwrap());
        page
    });
    let server = server.await;
    let service = builder(driver(Http2), &[&server]).ejection(Ejection::never());
    let client = HttpClient::new(service.build().unwrap());
    let table = [
        (200, 2),
        (400, 13),
        (401, 16),
        (403, 7),
        (404, 12),
        (429, 14),
        (500, 2),
        (502, 14),
    ];
    for (code, status) in table {
        let response = soon(grpc_call(&client, grpc_request().uri(format!("/{code}")))).await;
        assert_eq!(grpc_outcome(response).await, (status, vec![]), "{code}");
    }
}

#[tokio::test]
async fn a_stream_that_ends_without_a_status_is_unknown() {
    let server = Server::raw(|mut stream, _| async move {
        let id = skip_to(&mut stream, HEADERS).await?;
        write_grpc_head(&mut stream, id).await?;
        write_bytes(&mut stream, (DATA, 1, id), ONE).await?;
        drain(&mut stream).await
    });
    let server = server.await;
    let response = soon(grpc_call(&single(Http2, &server), grpc_request())).await;
    assert_eq!(grpc_outcome(response).await, (2, ONE.into()));
}

#[tokio::test]
async fn a_call_has_the_headers_that_grpc_asks_for() {
    let server = Server::http(|request: Request<Incoming>| async move {
        let headers = request.headers();
        reply(
            200,
            format!("{:?} {:?}", headers["te"], headers["user-agent"]),
        )
    });
    let server = server.await;
    let client = single(Http2, &server);
    let seen = text(client.request(grpc_request().body(String::new()).unwrap())).await;
    assert!(
        seen.starts_with(r#""trailers" "grpc-rust-banditpool/0."#),
        "{seen}"
    );
}
