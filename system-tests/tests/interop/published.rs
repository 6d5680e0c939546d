//! The cases of gRPC's `interop-test-descriptions.md` and `http2-interop-test-descriptions.md`
//! that apply to a channel. Each runs through ours and through tonic's.

use std::collections::HashSet;
use std::future::poll_fn;
use std::time::Duration;

use bytes::{Buf, BufMut};
use http_body_util::{BodyExt, Full};
use prost::Message;
use system_tests::wait::{soon, until};
use tokio::sync::mpsc;
use tokio::task::JoinSet;
use tonic::codegen::Service;
use tonic::codegen::tokio_stream::wrappers::UnboundedReceiverStream;
use tonic::codegen::tokio_stream::{self, StreamExt};
use tonic::metadata::MetadataValue;
use tonic::{Code, Request, Status, Streaming};

use crate::channel::{BOTH, Channel, Kind, path, sizes};
use crate::messages::*;
use crate::servers::Server;

const DUPLEX: &str = "FullDuplexCall";
const REQUEST_SIZES: [i32; 4] = [27_182, 8, 1_828, 45_904];
const RESPONSE_SIZES: [i32; 4] = [31_415, 9, 2_653, 58_979];

/// Makes a test of each case, against a server that `$start` gives for the case's name.
macro_rules! cases {
    ($kinds:expr, $start:expr; $($case:ident),+ $(,)?) => {$(
        mod $case {
            use super::*;

            #[tokio::test]
            async fn passes() {
                for kind in $kinds {
                    println!("through {kind:?}");
                    let server = $start(stringify!($case)).await;
                    soon($case(Channel::new(kind, &server), &server)).await;
                }
            }
        }
    )+};
}

cases!(
    BOTH, |_| Server::grpcio();
    empty_unary, large_unary, server_compressed_unary, client_streaming, server_streaming,
    server_compressed_streaming, ping_pong, empty_stream, custom_metadata, status_code_and_message,
    special_status_message, unimplemented_method, unimplemented_service, cancel_after_begin,
    cancel_after_first_response, timeout_on_sleeping_server,
);
cases!(
    BOTH, Server::misbehaving;
    goaway, rst_after_header, rst_during_data, rst_after_data, ping, max_streams,
);
// tonic's channel ends the connection if it falls some thousands of such small frames behind.
cases!([Kind::Banditpool], Server::misbehaving; data_frame_padding, no_df_padding_sanity_test);

/// Starts a two-way call with its first request.
async fn duplex(
    channel: &Channel,
    first: OutputRequest,
) -> (mpsc::UnboundedSender<OutputRequest>, Streaming<WithPayload>) {
    let (sender, requests) = mpsc::unbounded_channel();
    sender.send(first).unwrap();
    let request = Request::new(UnboundedReceiverStream::new(requests));
    (
        sender,
        channel.stream(DUPLEX, request).await.unwrap().into_inner(),
    )
}

/// The status that a two-way call fails with, before its head or after.
async fn failure_of(
    channel: &Channel,
    request: Request<impl tokio_stream::Stream<Item = OutputRequest> + Send + 'static>,
) -> Status {
    match channel.stream(DUPLEX, request).await {
        Ok(response) => sizes(&mut response.into_inner()).await.unwrap_err(),
        Err(status) => status,
    }
}

fn round(index: usize) -> OutputRequest {
    OutputRequest {
        payload: zeros(REQUEST_SIZES[index]),
        ..OutputRequest::sizes(&[RESPONSE_SIZES[index]])
    }
}

/// Whether each message of the reply is compressed. A stub would hide that.
async fn compressed_flags(channel: &mut Channel, method: &str, message: impl Message) -> Vec<bool> {
    let mut framed = vec![0];
    framed.put_u32(message.encoded_len() as u32);
    message.encode(&mut framed).unwrap();
    let request = http::Request::post(path(method))
        .header("content-type", "application/grpc")
        .header("te", "trailers")
        .header("grpc-accept-encoding", "gzip,identity")
        .body(tonic::body::Body::new(Full::<bytes::Bytes>::from(framed)));
    poll_fn(|cx| channel.poll_ready(cx)).await.unwrap();
    let response = channel.call(request.unwrap()).await.unwrap();
    let body = response.collect().await.unwrap();
    assert_eq!(body.trailers().unwrap()["grpc-status"], "0");
    let (mut bytes, mut flags) = (body.to_bytes(), Vec::new());
    while bytes.has_remaining() {
        flags.push(bytes.get_u8() == 1);
        let length = bytes.get_u32();
        bytes.advance(length as usize);
    }
    flags
}

async fn empty_unary(channel: Channel, _: &Server) {
    channel
        .one::<(), ()>("EmptyCall", Request::new(()))
        .await
        .unwrap();
}

async fn large_unary(channel: Channel, _: &Server) {
    let response = channel.unary(SimpleRequest::large()).await.unwrap();
    assert!(response.into_inner().payload == zeros(314_159));
}

async fn server_compressed_unary(mut channel: Channel, _: &Server) {
    for is_compressed in [true, false] {
        let request = SimpleRequest {
            response_compressed: Some(is_compressed),
            ..SimpleRequest::large()
        };
        assert_eq!(
            compressed_flags(&mut channel, "UnaryCall", request).await,
            [is_compressed]
        );
    }
}

async fn client_streaming(channel: Channel, _: &Server) {
    let requests = REQUEST_SIZES.map(|size| WithPayload {
        payload: zeros(size),
    });
    let response = channel.stream(
        "StreamingInputCall",
        Request::new(tokio_stream::iter(requests)),
    );
    let mut totals: Streaming<i32> = response.await.unwrap().into_inner();
    assert_eq!(totals.message().await.unwrap(), Some(74_922));
    assert_eq!(totals.message().await.unwrap(), None);
}

async fn server_streaming(channel: Channel, _: &Server) {
    let mut stream = channel.output(OutputRequest::sizes(&RESPONSE_SIZES)).await;
    assert_eq!(sizes(&mut stream).await.unwrap(), RESPONSE_SIZES);
}

async fn server_compressed_streaming(mut channel: Channel, _: &Server) {
    let mut request = OutputRequest::sizes(&[31_415, 92_653]);
    request.response_parameters[0].compressed = Some(true);
    let flags = compressed_flags(&mut channel, "StreamingOutputCall", request).await;
    assert_eq!(flags, [true, false]);
}

async fn ping_pong(channel: Channel, _: &Server) {
    let (sender, mut stream) = duplex(&channel, round(0)).await;
    for (index, size) in RESPONSE_SIZES.into_iter().enumerate() {
        if index > 0 {
            sender.send(round(index)).unwrap();
        }
        assert_eq!(stream.message().await.unwrap().unwrap().size(), size);
    }
    drop(sender);
    assert!(sizes(&mut stream).await.unwrap().is_empty());
}

async fn empty_stream(channel: Channel, _: &Server) {
    let request = Request::new(tokio_stream::empty::<OutputRequest>());
    let mut stream = channel.stream(DUPLEX, request).await.unwrap().into_inner();
    assert!(sizes(&mut stream).await.unwrap().is_empty());
}

async fn custom_metadata(channel: Channel, _: &Server) {
    const INITIAL: (&str, &str) = ("x-grpc-test-echo-initial", "test_initial_metadata_value");
    const TRAILING: (&str, &[u8]) = ("x-grpc-test-echo-trailing-bin", &[0xAB; 3]);
    async fn check(channel: &Channel, method: &str, message: impl Message + 'static) {
        let mut request = Request::new(tokio_stream::once(message));
        let metadata = request.metadata_mut();
        metadata.insert(INITIAL.0, INITIAL.1.parse().unwrap());
        metadata.insert_bin(TRAILING.0, MetadataValue::from_bytes(TRAILING.1));
        let mut response = channel.stream(method, request).await.unwrap();
        assert_eq!(response.metadata().get(INITIAL.0).unwrap(), INITIAL.1);
        assert_eq!(sizes(response.get_mut()).await.unwrap(), [314_159]);
        let trailers = response.get_mut().trailers().await.unwrap().unwrap();
        assert_eq!(
            trailers.get_bin(TRAILING.0).unwrap().to_bytes().unwrap(),
            TRAILING.1
        );
    }
    check(&channel, "UnaryCall", SimpleRequest::large()).await;
    let request = OutputRequest {
        payload: zeros(271_828),
        ..OutputRequest::sizes(&[314_159])
    };
    check(&channel, DUPLEX, request).await;
}

async fn check_status(channel: &Channel, message: &str) {
    let response_status = Some(EchoStatus {
        code: 2,
        message: message.to_owned(),
    });
    let unary = channel.unary(SimpleRequest {
        response_status: response_status.clone(),
        ..Default::default()
    });
    let request = Request::new(tokio_stream::once(OutputRequest {
        response_status,
        ..Default::default()
    }));
    for status in [unary.await.unwrap_err(), failure_of(channel, request).await] {
        assert_eq!((status.code(), status.message()), (Code::Unknown, message));
    }
}

async fn status_code_and_message(channel: Channel, _: &Server) {
    check_status(&channel, "test status message").await;
}

async fn special_status_message(channel: Channel, _: &Server) {
    let message = "\t\ntest with whitespace\r\nand Unicode BMP \u{263A} and non-BMP \u{1F608}\t\n";
    check_status(&channel, message).await;
}

async fn unimplemented_method(channel: Channel, _: &Server) {
    let call = channel.one::<(), ()>("UnimplementedCall", Request::new(()));
    assert_eq!(call.await.unwrap_err().code(), Code::Unimplemented);
}

async fn unimplemented_service(channel: Channel, _: &Server) {
    let method = "/grpc.testing.UnimplementedService/UnimplementedCall";
    let call = channel.one::<(), ()>(method, Request::new(()));
    assert_eq!(call.await.unwrap_err().code(), Code::Unimplemented);
}

/// A Rust caller cancels by dropping, and gets no status. So the server must see the call end.
async fn cancel_after_begin(channel: Channel, server: &Server) {
    let request = Request::new(tokio_stream::pending::<WithPayload>());
    tokio::select! {
        _ = channel.stream::<_, i32>("StreamingInputCall", request) => panic!("it was answered"),
        () = until("it begins", async || !server.printed("input stream began").is_empty()) => {}
    }
    until("it ends", async || {
        !server.printed("input stream ended").is_empty()
    })
    .await;
}

async fn cancel_after_first_response(channel: Channel, server: &Server) {
    let (sender, mut stream) = duplex(&channel, round(0)).await;
    assert_eq!(stream.message().await.unwrap().unwrap().size(), 31_415);
    drop(stream);
    // tonic's channel keeps the call open for as long as its requests go on.
    let _still_sending = matches!(channel, Channel::Banditpool(_)).then_some(sender);
    until("it ends", async || {
        !server.printed("duplex stream ended").is_empty()
    })
    .await;
}

async fn timeout_on_sleeping_server(channel: Channel, _: &Server) {
    let first = OutputRequest {
        payload: zeros(27_182),
        ..Default::default()
    };
    let mut request = Request::new(tokio_stream::once(first).chain(tokio_stream::pending()));
    request.set_timeout(Duration::from_millis(1));
    let code = failure_of(&channel, request).await.code();
    // tonic's channel says CANCELLED when its own timer is first.
    let is_excused = matches!(channel, Channel::Tonic(_)) && code == Code::Cancelled;
    assert!(code == Code::DeadlineExceeded || is_excused, "{code:?}");
}

async fn goaway(channel: Channel, server: &Server) {
    large_unary(channel.clone(), server).await;
    tokio::time::sleep(Duration::from_secs(1)).await;
    large_unary(channel, server).await;
    assert_eq!(
        HashSet::<_>::from_iter(server.printed("call from")).len(),
        2
    );
}

async fn rst_after_header(channel: Channel, _: &Server) {
    let status = channel.unary(SimpleRequest::large()).await.unwrap_err();
    assert_eq!(status.code(), Code::Internal);
}

async fn rst_during_data(channel: Channel, server: &Server) {
    rst_after_header(channel, server).await;
}

async fn rst_after_data(channel: Channel, server: &Server) {
    rst_after_header(channel, server).await;
}

async fn ping(channel: Channel, server: &Server) {
    large_unary(channel.clone(), server).await;
    until("all are answered", async || {
        server.printed("pong").len() == 4
    })
    .await;
}

async fn max_streams(channel: Channel, server: &Server) {
    large_unary(channel.clone(), server).await;
    let mut calls = JoinSet::new();
    for channel in std::iter::repeat_n(channel, 10) {
        calls.spawn(async move { channel.unary(SimpleRequest::large()).await });
    }
    for response in calls.join_all().await {
        assert_eq!(response.unwrap().into_inner().size(), 314_159);
    }
}

async fn data_frame_padding(channel: Channel, server: &Server) {
    large_unary(channel, server).await;
}

async fn no_df_padding_sanity_test(channel: Channel, server: &Server) {
    large_unary(channel, server).await;
}

#[tokio::test]
async fn large_unary_passes_over_tls() {
    let server = Server::grpcio_with_tls().await;
    soon(large_unary(
        Channel::new(Kind::Banditpool, &server),
        &server,
    ))
    .await;
}
