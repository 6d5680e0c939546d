//! A health check by gRPC's own health service, `grpc.health.v1`.

use std::future::poll_fn;

use bytes::{BufMut, Bytes};
use http::header::{CONTENT_TYPE, USER_AGENT};
use http::{HeaderMap, Request};
use http_body_util::Full;
use tokio::time::Instant;

use super::{MEDIA_TYPE, OK, PREFIX_LEN, UNIMPLEMENTED, UNKNOWN};
use super::{describe_try, status, status_of_head};
use crate::health::HealthCheck;
use crate::integrations::http::request_body::Upload;
use crate::integrations::http::{BoxError, HttpDriver, Protocol};
use crate::{Address, ConfigError, Driver};

const PATH: &str = "/grpc.health.v1.Health/Check";
/// A reply is one number, so this leaves ample room for fields added later.
const MAX_REPLY: usize = 4096;
const NOT_FOUND: u32 = 5;
/// The keys of field 1 in protobuf's encoding, as a string and as a number.
const SERVICE_KEY: u8 = 0x0A;
const STATUS_KEY: u64 = 0x08;
const SERVING: u64 = 1;
const NOT_SERVING: u64 = 2;

/// A [`HealthCheck`] that calls `grpc.health.v1.Health/Check` on a new connection.
///
/// It passes when the host says `SERVING`. A host with no health service passes too, as in
/// gRPC's own clients. A server says `NOT_SERVING` on purpose, so one such answer is enough:
///
/// ```
/// use std::time::Duration;
/// use banditpool::health::Health;
/// use banditpool::http::{GrpcCheck, HttpDriver};
///
/// let check = GrpcCheck::new(HttpDriver::new("http://users.internal")?).service("users.Users");
/// let health = Health::new(check).interval(Duration::from_secs(1)).down_after(1);
/// # Ok::<(), banditpool::ConfigError>(())
/// ```
#[derive(Debug)]
#[must_use]
pub struct GrpcCheck {
    driver: HttpDriver,
    service: String,
}

#[derive(Debug, thiserror::Error)]
enum Failure {
    #[error("the host says NOT_SERVING")]
    NotServing,
    #[error("the host does not know the state of the service that was asked about")]
    UnknownService,
    #[error("the health call failed with grpc-status {0}")]
    Status(u32),
    #[error("the host's reply is not a HealthCheckResponse")]
    Malformed,
}

impl GrpcCheck {
    /// Checks through `driver`, which gives the origin and the TLS settings. It speaks HTTP/2
    /// whatever the driver's [`Protocol`].
    pub fn new(driver: HttpDriver) -> Self {
        Self {
            driver: driver.protocol(Protocol::Http2),
            service: String::new(),
        }
    }

    /// Asks about one service, by its full name. The default asks about the whole server.
    pub fn service(mut self, name: impl Into<String>) -> Self {
        self.service = name.into();
        self
    }

    /// Makes the call, and gives its status and its bytes.
    async fn call(&self, address: &Address) -> Result<(u32, Vec<u8>), BoxError> {
        let upload = Upload::new(Full::new(encode_request(&self.service)), 0);
        let mut request = Request::post(PATH)
            .header(CONTENT_TYPE, MEDIA_TYPE)
            .header(USER_AGENT, "banditpool-health-check")
            .body(upload.reader())?;
        describe_try(request.headers_mut(), None, 0)?;
        let mut conn = self.driver.dial(address).await?;
        let response = conn.send(request, Instant::now()).await?;
        if let Some(code) = status_of_head(response.status(), response.headers()) {
            return Ok((code, Vec::new()));
        }
        let (mut reply, mut trailers) = (Vec::new(), None);
        while let Some(frame) = poll_fn(|cx| conn.poll_frame(cx)).await {
            match frame?.into_data() {
                Ok(data) if reply.len() + data.len() > MAX_REPLY => Err(Failure::Malformed)?,
                Ok(data) => reply.extend(data),
                Err(frame) => trailers = frame.into_trailers().ok(),
            }
        }
        let trailers: HeaderMap = trailers.unwrap_or_default();
        Ok((status(&trailers).unwrap_or(UNKNOWN), reply))
    }
}

impl HealthCheck for GrpcCheck {
    type Error = Box<dyn std::error::Error + Send + Sync>;

    async fn check(&self, address: &Address) -> Result<(), BoxError> {
        let failure = match self.call(address).await? {
            (OK, reply) => match decode_status(&reply) {
                Some(SERVING) => return Ok(()),
                Some(NOT_SERVING) => Failure::NotServing,
                Some(_) => Failure::UnknownService,
                None => Failure::Malformed,
            },
            (UNIMPLEMENTED, _) => return Ok(()),
            (NOT_FOUND, _) => Failure::UnknownService,
            (code, _) => Failure::Status(code),
        };
        Err(failure.into())
    }

    fn validate(&self) -> Result<(), ConfigError> {
        self.driver.validate()
    }
}

fn encode_request(service: &str) -> Bytes {
    let (mut message, mut length) = (vec![SERVICE_KEY], service.len());
    while length >= 0x80 {
        message.push(length as u8 | 0x80);
        length >>= 7;
    }
    message.push(length as u8);
    message.extend(service.bytes());
    let mut framed = vec![0];
    framed.put_u32(message.len() as u32);
    framed.extend(message);
    framed.into()
}

/// Reads the one field of a `HealthCheckResponse`, and skips any others.
fn decode_status(reply: &[u8]) -> Option<u64> {
    let (&[0, a, b, c, d], mut fields) = reply.split_first_chunk::<PREFIX_LEN>()? else {
        return None;
    };
    fields = fields.get(..u32::from_be_bytes([a, b, c, d]) as usize)?;
    let mut status = 0;
    while !fields.is_empty() {
        let key = take_varint(&mut fields)?;
        let skipped = match key & 7 {
            0 => {
                let value = take_varint(&mut fields)?;
                status = if key == STATUS_KEY { value } else { status };
                0
            }
            1 => 8,
            2 => take_varint(&mut fields)?.try_into().ok()?,
            5 => 4,
            _ => return None,
        };
        fields = fields.get(skipped..)?;
    }
    Some(status)
}

fn take_varint(bytes: &mut &[u8]) -> Option<u64> {
    let last = bytes.iter().take(10).position(|byte| byte & 0x80 == 0)?;
    let digits = bytes.split_off(..=last)?.iter().rev();
    Some(digits.fold(0, |value, byte| value << 7 | u64::from(byte & 0x7F)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_status_is_found_among_unknown_fields_and_not_in_broken_replies() {
        let decode =
            |fields: &[u8]| decode_status(&[&[0, 0, 0, 0, fields.len() as u8], fields].concat());
        assert_eq!(decode(&[]), Some(0));
        assert_eq!(decode(&[0x12, 2, 8, 2, 8, 1, 0x18, 0x80, 1]), Some(SERVING));
        for broken in [&[8][..], &[0x12, 9, 0], &[0x0B], &[0xFF; 12]] {
            assert_eq!(decode(broken), None, "{broken:?}");
        }
        assert_eq!(decode_status(&[0, 0, 0, 0, 9, 8, 1]), None);
    }

    #[test]
    fn a_long_service_name_takes_two_bytes_of_length() {
        let request = encode_request(&"a".repeat(200));
        assert_eq!(request[..8], [0, 0, 0, 0, 203, SERVICE_KEY, 0xC8, 1]);
    }
}
