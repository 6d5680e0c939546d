//! The messages of `servers/testing.proto`.

use std::time::Duration;

use prost::Message;

#[derive(Clone, PartialEq, Message)]
pub struct Payload {
    #[prost(bytes = "vec", tag = "2")]
    pub body: Vec<u8>,
}

#[derive(Clone, PartialEq, Message)]
pub struct EchoStatus {
    #[prost(int32, tag = "1")]
    pub code: i32,
    #[prost(string, tag = "2")]
    pub message: String,
}

#[derive(Clone, PartialEq, Message)]
pub struct SimpleRequest {
    #[prost(int32, tag = "2")]
    pub response_size: i32,
    #[prost(message, optional, tag = "3")]
    pub payload: Option<Payload>,
    #[prost(message, optional, tag = "6")]
    pub response_compressed: Option<bool>,
    #[prost(message, optional, tag = "7")]
    pub response_status: Option<EchoStatus>,
}

/// Each of the messages that hold only a payload.
#[derive(Clone, PartialEq, Message)]
pub struct WithPayload {
    #[prost(message, optional, tag = "1")]
    pub payload: Option<Payload>,
}

#[derive(Clone, PartialEq, Message)]
pub struct ResponseParameters {
    #[prost(int32, tag = "1")]
    pub size: i32,
    #[prost(int32, tag = "2")]
    pub interval_us: i32,
    #[prost(message, optional, tag = "3")]
    pub compressed: Option<bool>,
}

#[derive(Clone, PartialEq, Message)]
pub struct OutputRequest {
    #[prost(message, repeated, tag = "2")]
    pub response_parameters: Vec<ResponseParameters>,
    #[prost(message, optional, tag = "3")]
    pub payload: Option<Payload>,
    #[prost(message, optional, tag = "7")]
    pub response_status: Option<EchoStatus>,
}

pub fn zeros(size: i32) -> Option<Payload> {
    let body = vec![0; size as usize];
    Some(Payload { body })
}

impl SimpleRequest {
    /// The request of the published case `large_unary`.
    pub fn large() -> Self {
        Self {
            response_size: 314_159,
            payload: zeros(271_828),
            ..Self::default()
        }
    }
}

impl WithPayload {
    pub fn size(&self) -> i32 {
        let size = self.payload.as_ref().map(|payload| payload.body.len());
        size.unwrap_or(0) as i32
    }
}

impl OutputRequest {
    /// Asks for messages of these sizes.
    pub fn sizes(sizes: &[i32]) -> Self {
        let one = |&size| ResponseParameters {
            size,
            ..Default::default()
        };
        Self {
            response_parameters: sizes.iter().map(one).collect(),
            ..Self::default()
        }
    }

    /// Asks for one message at once, and another after a pause.
    pub fn with_pause(pause: Duration) -> Self {
        let mut request = Self::sizes(&[1, 2]);
        request.response_parameters[1].interval_us = pause.as_micros() as i32;
        request
    }
}
