//! Hosts that speak HTTP/2 frame by frame, and requests as gRPC makes them.

use std::io;

use banditpool::http::{HttpClient, ResponseBody};
use http::{Request, Response, Version};
use http_body_util::BodyExt;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tower_service::Service as _;

use crate::support::soon;

pub const DATA: u8 = 0;
pub const HEADERS: u8 = 1;
pub const RST_STREAM: u8 = 3;
pub const SETTINGS: u8 = 4;
pub const PING: u8 = 6;
pub const GOAWAY: u8 = 7;

pub async fn write_bytes(
    stream: &mut TcpStream,
    (kind, flags, id): (u8, u8, u32),
    payload: &[u8],
) -> io::Result<()> {
    let length = (payload.len() as u32).to_be_bytes();
    let frame = [&length[1..], &[kind, flags], &id.to_be_bytes(), payload].concat();
    stream.write_all(&frame).await
}

pub async fn write_frame(
    stream: &mut TcpStream,
    kind: u8,
    id: u32,
    words: &[u32],
) -> io::Result<()> {
    let payload: Vec<_> = words.iter().flat_map(|word| word.to_be_bytes()).collect();
    write_bytes(stream, (kind, 0, id), &payload).await
}

/// Writes the head of a gRPC response.
pub async fn write_grpc_head(stream: &mut TcpStream, id: u32) -> io::Result<()> {
    const END_HEADERS: u8 = 4;
    write_bytes(
        stream,
        (HEADERS, END_HEADERS, id),
        b"\x88\x0f\x10\x10application/grpc",
    )
    .await
}

/// Greets a client and skips to its first frame of this kind. Gives that frame's stream.
pub async fn skip_to(stream: &mut TcpStream, kind: u8) -> io::Result<u32> {
    stream.read_exact(&mut [0; 24]).await?;
    write_frame(stream, SETTINGS, 0, &[]).await?;
    next_frame(stream, kind).await
}

pub async fn next_frame(stream: &mut TcpStream, kind: u8) -> io::Result<u32> {
    loop {
        let [a, b, c, found] = stream.read_u32().await?.to_be_bytes();
        let (_flags, id) = (stream.read_u8().await?, stream.read_u32().await?);
        let mut payload = vec![0; u32::from_be_bytes([0, a, b, c]) as usize];
        stream.read_exact(&mut payload).await?;
        if found == kind {
            return Ok(id);
        }
    }
}

pub fn grpc_request() -> http::request::Builder {
    let request = Request::post("/").version(Version::HTTP_2);
    request.header("content-type", "application/grpc+proto")
}

/// Makes a call as a gRPC client does, through tower.
pub async fn grpc_call(
    client: &HttpClient,
    request: http::request::Builder,
) -> Response<ResponseBody> {
    let request = request.body(String::new()).unwrap();
    client.clone().call(request).await.unwrap()
}

/// A call's status, from its head or its trailers, and the bytes of its messages.
pub async fn grpc_outcome(response: Response<ResponseBody>) -> (u32, Vec<u8>) {
    let (head, body) = response.into_parts();
    let body = soon(body.collect()).await.unwrap();
    let status = &body.trailers().unwrap_or(&head.headers)["grpc-status"];
    (
        status.to_str().unwrap().parse().unwrap(),
        body.to_bytes().into(),
    )
}
