//! A reader who pauses holds up no one else, and holds only its stream's window.

use banditpool::http::{HttpClient, HttpDriver, Protocol::Http2};
use bytes::Bytes;
use http::{Request, Response};
use http_body_util::BodyExt;
use hyper::body::Incoming;
use tokio::time::sleep;

use crate::support::*;

const PIECE: usize = 16 * 1024;
const PIECES: usize = 400;
/// What hyper's server takes from a body beyond the window.
const SERVER_BUFFER: usize = 512 * 1024;

/// Sends a long body, and counts its pieces as they go. It echoes any other request.
async fn flooding(sent: &Counter) -> Server {
    let sent = sent.clone();
    Server::http(move |request: Request<Incoming>| {
        let sent = sent.clone();
        async move {
            if request.uri().path() != "/flood" {
                return echo(request).await;
            }
            let ((feed, body), piece) = (fed_body(), Bytes::from(vec![7; PIECE]));
            (0..PIECES).for_each(|_| feed.send(data(piece.clone())).unwrap());
            let counted = body.map_frame(move |frame| {
                sent.add();
                frame
            });
            Response::new(counted.boxed_unsync())
        }
    })
    .await
}

/// Leaves `count` streams unread until their windows are full, and gives the sockets used.
async fn pause_readers(driver: HttpDriver, count: usize, window: usize) -> usize {
    let sent = Counter::default();
    let server = flooding(&sent).await;
    let client = HttpClient::new(builder(driver, &[&server]).build().unwrap());
    let mut unread = Vec::new();
    for _ in 0..count {
        unread.push(soon(client.get("/flood")).await.unwrap().into_body());
    }
    until("the windows are full", || {
        sent.get() * PIECE >= count * window
    })
    .await;
    assert_eq!(text(client.request(post("next".to_owned()))).await, "next");
    sleep(ms(50)).await;
    assert!(sent.get() * PIECE <= count * (window + SERVER_BUFFER));
    let whole = soon(unread.swap_remove(0).bytes(usize::MAX)).await;
    assert_eq!(whole.unwrap().len(), PIECE * PIECES);
    server.accepted.get()
}

#[tokio::test]
async fn unread_streams_hold_up_no_other_request_on_their_socket() {
    assert_eq!(pause_readers(driver(Http2), 12, 2 << 20).await, 1);
}

#[tokio::test]
async fn a_small_connection_window_opens_more_sockets_rather_than_stall() {
    let driver = driver(Http2).stream_window(1 << 17);
    assert!(pause_readers(driver.connection_window(1 << 19), 9, 1 << 17).await >= 3);
}

#[tokio::test]
async fn an_upload_that_the_host_does_not_read_is_reset_with_its_response() {
    let (held, mut requests) = tokio::sync::mpsc::unbounded_channel();
    let server = Server::http(move |request: Request<Incoming>| {
        let (feed, body) = fed_body();
        held.send((request, feed)).unwrap();
        async { Response::new(body) }
    });
    let server = server.await;
    let client = single(Http2, &server);
    let response = soon(client.request(post("x".repeat(8 << 20)))).await;
    let (_request, feed) = requests.recv().await.unwrap();
    sleep(ms(50)).await;
    drop(response);
    soon(feed.closed()).await;
}
