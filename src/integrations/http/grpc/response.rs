//! Gives every gRPC call a status, since a gRPC client calls a foreign error `UNKNOWN`.
//!
//! A client that has read half a message takes any trailers for a framing error, whatever their
//! status. So a body gives out whole messages, and drops the half of one when its stream breaks.

use std::fmt::Write;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::{Bytes, BytesMut};
use http::header::{CONTENT_LENGTH, CONTENT_TYPE};
use http::{HeaderMap, HeaderValue, Response, Version};
use http_body::{Body, Frame};

use super::{MEDIA_TYPE, MESSAGE, PREFIX_LEN, STATUS, UNKNOWN};
use super::{status, status_of_error, status_of_head};
use crate::integrations::http::{Answer, HttpError, NextFrame, ResponseBody};

/// Peers refuse more than 8 KiB of headers, and escaping can triple a status's text.
const MAX_STATUS_TEXT: usize = 2048;
/// A longer message is given out as it comes, so that the client's own limit can refuse it.
const MAX_HELD_MESSAGE: usize = 16 * 1024 * 1024;

/// Turns the outcome of a gRPC request into a response that ends with a status.
pub(in crate::integrations::http) fn with_status(answer: Answer) -> Answer {
    let (mut head, body) = match answer {
        Ok(response) => response.into_parts(),
        Err(error) => {
            let mut response = Response::<ResponseBody>::default();
            *response.version_mut() = Version::HTTP_2;
            *response.headers_mut() = trailers_for(error)?;
            let media_type = HeaderValue::from_static(MEDIA_TYPE);
            response.headers_mut().insert(CONTENT_TYPE, media_type);
            return Ok(response);
        }
    };
    let body = match status_of_head(head.status, &head.headers) {
        None => body.into_grpc(),
        Some(_) if status(&head.headers).is_some() => body,
        Some(code) => {
            let why = format!("the host's response, {}, is not gRPC", head.status);
            head.headers.remove(CONTENT_LENGTH);
            add_status(&mut head.headers, code, &why);
            body.into_empty()
        }
    };
    Ok(Response::from_parts(head, body))
}

fn trailers_for(error: HttpError) -> Result<HeaderMap, HttpError> {
    let Some(code) = status_of_error(&error) else {
        return Err(error);
    };
    let mut trailers = HeaderMap::new();
    add_status(&mut trailers, code, &error.to_string());
    Ok(trailers)
}

fn add_status(headers: &mut HeaderMap, code: u32, text: &str) {
    let text: String = text.chars().take(MAX_STATUS_TEXT).collect();
    let mut escaped = String::new();
    for byte in text.bytes() {
        match byte {
            b' '..=b'~' if byte != b'%' => escaped.push(byte.into()),
            _ => write!(escaped, "%{byte:02X}").unwrap_or_default(),
        }
    }
    // These fail only for a map that a host has filled to its limit.
    let _ = headers.try_insert(&STATUS, code.into());
    let _ = HeaderValue::try_from(escaped).map(|text| headers.try_insert(&MESSAGE, text));
}

/// A body of whole messages that always ends in trailers with a status.
pub(in crate::integrations::http) struct GrpcBody {
    body: ResponseBody,
    messages: Messages,
    /// Trailers that wait for the data before them.
    trailers: Option<HeaderMap>,
    has_ended: bool,
}

impl GrpcBody {
    pub(in crate::integrations::http) fn new(body: ResponseBody) -> Self {
        Self {
            body,
            messages: Messages::default(),
            trailers: None,
            has_ended: false,
        }
    }

    pub(in crate::integrations::http) fn poll_frame(
        &mut self,
        cx: &mut Context<'_>,
    ) -> Poll<NextFrame> {
        while !self.has_ended {
            let next = ready!(Pin::new(&mut self.body).poll_frame(cx));
            let mut trailers = match next.map(|next| next.map(Frame::into_data)) {
                Some(Ok(Ok(data))) => match self.messages.push(data) {
                    whole if whole.is_empty() => continue,
                    whole => return Poll::Ready(Some(Ok(Frame::data(whole)))),
                },
                Some(Ok(Err(trailers))) => trailers.into_trailers().unwrap_or_default(),
                Some(Err(error)) => {
                    self.has_ended = true;
                    return Poll::Ready(Some(trailers_for(error).map(Frame::trailers)));
                }
                None => HeaderMap::new(),
            };
            if status(&trailers).is_none() {
                add_status(&mut trailers, UNKNOWN, "the host sent no grpc-status");
            }
            let is_ok = status(&trailers) == Some(super::OK);
            self.trailers = Some(trailers);
            self.has_ended = true;
            // Half a message before `OK` is the host's mistake, which the client should see.
            if is_ok && !self.messages.held.is_empty() {
                return Poll::Ready(Some(Ok(Frame::data(self.messages.held.split().freeze()))));
            }
        }
        Poll::Ready(self.trailers.take().map(Frame::trailers).map(Ok))
    }

    pub(in crate::integrations::http) fn is_end_stream(&self) -> bool {
        self.has_ended && self.trailers.is_none()
    }
}

/// Cuts a stream of bytes at the ends of its messages.
#[derive(Default)]
struct Messages {
    /// The start of a message.
    held: BytesMut,
    /// How much is still to come of a message that is too long to hold.
    passing: usize,
}

impl Messages {
    /// Takes more bytes, and gives those that can go on. Whole messages are not copied.
    fn push(&mut self, mut data: Bytes) -> Bytes {
        if self.held.is_empty() {
            let ready = ready_len(&data, &mut self.passing);
            self.held.extend_from_slice(&data[ready..]);
            data.truncate(ready);
            return data;
        }
        self.held.extend_from_slice(&data);
        match ready_len(&self.held, &mut self.passing) {
            0 => Bytes::new(),
            ready => self.held.split_to(ready).freeze(),
        }
    }
}

fn ready_len(bytes: &[u8], passing: &mut usize) -> usize {
    let mut ready = 0;
    loop {
        let passed = (bytes.len() - ready).min(*passing);
        ready += passed;
        *passing -= passed;
        let Some(&[_, a, b, c, d]) = bytes[ready..].first_chunk::<PREFIX_LEN>() else {
            return ready;
        };
        let length = u32::from_be_bytes([a, b, c, d]) as usize;
        if length <= MAX_HELD_MESSAGE && bytes.len() - ready < PREFIX_LEN + length {
            return ready;
        }
        *passing = length.saturating_add(PREFIX_LEN);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn message(length: usize) -> Vec<u8> {
        [&[0][..], &(length as u32).to_be_bytes(), &vec![7; length]].concat()
    }

    #[test]
    fn only_whole_messages_go_on_however_the_bytes_are_split() {
        let bytes = [message(3), message(0), message(20)].concat();
        for size in 1..=bytes.len() {
            let (mut messages, mut given) = (Messages::default(), Vec::new());
            for piece in bytes.chunks(size) {
                given.extend(messages.push(Bytes::copy_from_slice(piece)));
                assert!([0, 8, 13, 38].contains(&given.len()), "{size}");
            }
            assert_eq!(given, bytes);
        }
    }

    #[test]
    fn a_message_past_the_limit_is_not_held() {
        let (mut messages, long) = (Messages::default(), message(MAX_HELD_MESSAGE + 1));
        assert_eq!(messages.push(long[..9].to_vec().into()).len(), 9);
        let rest = [&long[9..], &message(4)[..6]].concat();
        assert_eq!(messages.push(rest.into()).len(), long.len() - 9);
        assert_eq!(messages.held.len(), 6);
    }
}
