//! The little of gRPC that shows in HTTP headers.

use std::fmt::Write;
use std::time::Duration;

use http::header::CONTENT_TYPE;
use http::{HeaderMap, HeaderName, HeaderValue, Response, Version};

use super::{HttpError, HttpErrorKind, ResponseBody, YEAR};
use crate::Fault;

static STATUS: HeaderName = HeaderName::from_static("grpc-status");
static MESSAGE: HeaderName = HeaderName::from_static("grpc-message");
static TIMEOUT: HeaderName = HeaderName::from_static("grpc-timeout");
const MEDIA_TYPE: &str = "application/grpc";
/// Peers refuse more than 8 KiB of headers, and escaping can triple a message.
const LONGEST_MESSAGE: usize = 2048;

/// Whether a message is gRPC proper. gRPC-Web keeps its status in the body, so it is not.
pub(super) fn is_grpc(headers: &HeaderMap) -> bool {
    let content_type = headers.get(CONTENT_TYPE).map(HeaderValue::as_bytes);
    let rest = content_type.and_then(|value| value.strip_prefix(MEDIA_TYPE.as_bytes()));
    matches!(rest, Some([] | [b'+' | b';', ..]))
}

/// The `grpc-status`. One that cannot be read is `UNKNOWN`.
pub(super) fn status(headers: &HeaderMap) -> Option<u32> {
    let text = headers.get(&STATUS)?.to_str().unwrap_or_default();
    Some(text.parse().unwrap_or(2))
}

pub(super) fn fault(headers: &HeaderMap) -> Option<Fault> {
    match status(headers)? {
        0 => None,
        // CANCELLED, INVALID_ARGUMENT, NOT_FOUND to PERMISSION_DENIED,
        // FAILED_PRECONDITION to UNIMPLEMENTED, and UNAUTHENTICATED.
        1 | 3 | 5..=7 | 9..=12 | 16 => Some(Fault::Request),
        _ => Some(Fault::Temporary),
    }
}

pub(super) fn timeout(headers: &HeaderMap) -> Option<Duration> {
    let text = headers.get(&TIMEOUT)?.to_str().ok()?;
    let (digits, unit) = text.split_at_checked(text.len().checked_sub(1)?)?;
    let unit = match unit {
        "H" => Duration::from_secs(60 * 60),
        "M" => Duration::from_secs(60),
        "S" => Duration::from_secs(1),
        "m" => Duration::from_millis(1),
        "u" => Duration::from_micros(1),
        "n" => Duration::from_nanos(1),
        _ => return None,
    };
    Some(unit.saturating_mul(digits.parse().ok()?).min(YEAR))
}

/// Tells a gRPC client of an error in its own terms; it would call a foreign one `UNKNOWN`.
pub(super) fn response_for(error: HttpError) -> Result<Response<ResponseBody>, HttpError> {
    const DEADLINE_EXCEEDED: u16 = 4;
    const UNAVAILABLE: u16 = 14;
    let code = match error.kind() {
        HttpErrorKind::Deadline | HttpErrorKind::Timeout => DEADLINE_EXCEEDED,
        HttpErrorKind::NoConn | HttpErrorKind::Transport => UNAVAILABLE,
        _ => return Err(error),
    };
    let mut message = String::new();
    for byte in error
        .to_string()
        .chars()
        .take(LONGEST_MESSAGE)
        .collect::<String>()
        .bytes()
    {
        match byte {
            b' '..=b'~' if byte != b'%' => message.push(byte.into()),
            _ => write!(message, "%{byte:02X}").unwrap_or_default(),
        }
    }
    Response::builder()
        .version(Version::HTTP_2)
        .header(CONTENT_TYPE, MEDIA_TYPE)
        .header(&STATUS, code)
        .header(&MESSAGE, message)
        .body(ResponseBody::default())
        .map_err(|_| error)
}
