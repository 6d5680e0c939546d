//! The part of gRPC that shows in HTTP: statuses and deadlines, as gRPC's PROTOCOL-HTTP2 has them.

mod health;
mod response;

use std::time::Duration;

use h2::Reason;
use http::header::{CONTENT_TYPE, TE};
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode};

pub use self::health::GrpcCheck;
pub(super) use self::response::{GrpcBody, with_status};
use super::deadline::Deadline;
use super::headers::add_if_missing;
use super::{HttpError, HttpErrorKind};
use crate::Fault;

const OK: u32 = 0;
const CANCELLED: u32 = 1;
const UNKNOWN: u32 = 2;
const DEADLINE_EXCEEDED: u32 = 4;
const PERMISSION_DENIED: u32 = 7;
const RESOURCE_EXHAUSTED: u32 = 8;
const UNIMPLEMENTED: u32 = 12;
const INTERNAL: u32 = 13;
pub(super) const UNAVAILABLE: u32 = 14;
const UNAUTHENTICATED: u32 = 16;

static STATUS: HeaderName = HeaderName::from_static("grpc-status");
static MESSAGE: HeaderName = HeaderName::from_static("grpc-message");
static TIMEOUT: HeaderName = HeaderName::from_static("grpc-timeout");
static PREVIOUS_TRIES: HeaderName = HeaderName::from_static("grpc-previous-rpc-attempts");
pub(super) static PUSHBACK: HeaderName = HeaderName::from_static("grpc-retry-pushback-ms");

const MEDIA_TYPE: &str = "application/grpc";
/// A message follows one byte of flags and four of length.
const PREFIX_LEN: usize = 5;
/// The units of a `grpc-timeout`, in nanoseconds.
const TIMEOUT_UNITS: [(char, u64); 6] = [
    ('n', 1),
    ('u', 1_000),
    ('m', 1_000_000),
    ('S', 1_000_000_000),
    ('M', 60_000_000_000),
    ('H', 3_600_000_000_000),
];
const MAX_TIMEOUT_VALUE: u128 = 99_999_999;

/// Whether a message is gRPC proper. gRPC-Web keeps its status in the body, so it is not.
pub(super) fn is_grpc(headers: &HeaderMap) -> bool {
    let content_type = headers.get(CONTENT_TYPE).map(HeaderValue::as_bytes);
    let rest = content_type.and_then(|value| value.strip_prefix(MEDIA_TYPE.as_bytes()));
    matches!(rest, Some([] | [b'+' | b';', ..]))
}

/// The `grpc-status`. One that cannot be read is `UNKNOWN`.
pub(super) fn status(headers: &HeaderMap) -> Option<u32> {
    let text = headers.get(&STATUS)?.to_str().unwrap_or_default();
    Some(text.parse().unwrap_or(UNKNOWN))
}

/// The status that a response's head gives a call, if it ends the call. A head that is not
/// gRPC's, such as a proxy's error page, does.
pub(super) fn status_of_head(code: StatusCode, headers: &HeaderMap) -> Option<u32> {
    status(headers).or_else(|| match code.as_u16() {
        200 if is_grpc(headers) || !headers.contains_key(CONTENT_TYPE) => None,
        400 => Some(INTERNAL),
        401 => Some(UNAUTHENTICATED),
        403 => Some(PERMISSION_DENIED),
        404 => Some(UNIMPLEMENTED),
        429 | 502..=504 => Some(UNAVAILABLE),
        _ => Some(UNKNOWN),
    })
}

/// The status for an error, unless it is the caller's own and must reach the caller as it is.
fn status_of_error(error: &HttpError) -> Option<u32> {
    let reset = error.http2_cause().filter(|cause| cause.is_reset());
    Some(match (error.kind(), reset.and_then(h2::Error::reason)) {
        (HttpErrorKind::Deadline | HttpErrorKind::Timeout, _) => DEADLINE_EXCEEDED,
        (HttpErrorKind::Transport, Some(reason)) => match reason {
            Reason::REFUSED_STREAM => UNAVAILABLE,
            Reason::CANCEL => CANCELLED,
            Reason::ENHANCE_YOUR_CALM => RESOURCE_EXHAUSTED,
            Reason::INADEQUATE_SECURITY => PERMISSION_DENIED,
            _ => INTERNAL,
        },
        (HttpErrorKind::Transport, None) if error.fault() == Fault::Request => INTERNAL,
        (HttpErrorKind::NoConn | HttpErrorKind::Transport, _) => UNAVAILABLE,
        _ => return None,
    })
}

/// Whether the status is one that servers give when a call's deadline passes.
pub(super) fn is_expiry(headers: &HeaderMap) -> bool {
    matches!(status(headers), Some(CANCELLED | DEADLINE_EXCEEDED))
}

pub(super) fn fault(headers: &HeaderMap) -> Option<Fault> {
    match status(headers)? {
        OK => None,
        // CANCELLED, INVALID_ARGUMENT, NOT_FOUND to PERMISSION_DENIED,
        // FAILED_PRECONDITION to UNIMPLEMENTED, and UNAUTHENTICATED.
        1 | 3 | 5..=7 | 9..=12 | 16 => Some(Fault::Request),
        _ => Some(Fault::Temporary),
    }
}

pub(super) fn timeout(headers: &HeaderMap) -> Option<Duration> {
    let text = headers.get(&TIMEOUT)?.to_str().ok()?;
    TIMEOUT_UNITS.iter().find_map(|&(unit, nanos)| {
        let count = text.strip_suffix(unit)?.parse().ok()?;
        Some(Duration::from_nanos(nanos.saturating_mul(count)))
    })
}

/// Rounds up, so that the host never gives up before we do.
fn encode_timeout(timeout: Duration) -> Option<HeaderValue> {
    TIMEOUT_UNITS.iter().find_map(|&(unit, nanos)| {
        let count = timeout.as_nanos().div_ceil(nanos.into()).max(1);
        (count <= MAX_TIMEOUT_VALUE).then(|| format!("{count}{unit}").try_into().ok())?
    })
}

/// Tells the host what is left of the deadline, and how many tries went before this one.
pub(super) fn describe_try(
    headers: &mut HeaderMap,
    deadline: Option<Deadline>,
    previous_tries: u32,
) -> Result<(), HttpError> {
    let timeout = deadline.and_then(|deadline| encode_timeout(deadline.left()));
    let previous = (previous_tries > 0).then(|| previous_tries.into());
    for (name, value) in [(&TIMEOUT, timeout), (&PREVIOUS_TRIES, previous)] {
        if let Some(value) = value {
            let set = headers.try_insert(name, value);
            set.map_err(HttpError::invalid)?;
        }
    }
    add_if_missing(headers, &TE, &HeaderValue::from_static("trailers"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_timeout_has_at_most_eight_digits_and_is_never_shortened() {
        for (nanos, text) in [
            (0, "1n"),
            (99_999_999, "99999999n"),
            (100_000_001, "100001u"),
            (120_000_000_000, "120000m"),
            (365 * 86_400_000_000_000, "31536000S"),
        ] {
            let value = encode_timeout(Duration::from_nanos(nanos)).unwrap();
            assert_eq!(value, text);
            let read = timeout(&HeaderMap::from_iter([(TIMEOUT.clone(), value)]));
            assert!(read.unwrap() >= Duration::from_nanos(nanos));
        }
    }
}
