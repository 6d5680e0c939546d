//! Which responses say "not now", and how long they ask us to wait.

use std::time::{Duration, SystemTime};

use http::header::{DATE, RETRY_AFTER};
use http::{HeaderMap, HeaderValue, Response, StatusCode};

use super::{grpc, headers};

/// Whether the response is a 503, a 429 or gRPC's `UNAVAILABLE`.
pub(super) fn is_unavailable<B>(response: &Response<B>, is_grpc: bool) -> bool {
    match (is_grpc, response.status()) {
        (true, code) => grpc::status_of_head(code, response.headers()) == Some(grpc::UNAVAILABLE),
        (false, StatusCode::SERVICE_UNAVAILABLE | StatusCode::TOO_MANY_REQUESTS) => true,
        (false, _) => false,
    }
}

/// The pause that a response asks for before another try. It is endless if none is allowed.
pub(super) fn pause(headers: &HeaderMap) -> Duration {
    match headers.get(&grpc::PUSHBACK) {
        // A value that is negative or unreadable forbids a retry (gRFC A6).
        Some(millis) => headers::number(millis).map_or(Duration::MAX, Duration::from_millis),
        None => retry_after(headers).unwrap_or_default(),
    }
}

/// `Retry-After` is seconds or a date (RFC 9110, section 10.2.3).
fn retry_after(headers: &HeaderMap) -> Option<Duration> {
    let value = headers.get(RETRY_AFTER)?;
    if !value.is_empty() && value.as_bytes().iter().all(u8::is_ascii_digit) {
        return Some(headers::number(value).map_or(Duration::MAX, Duration::from_secs));
    }
    let date = |value: &HeaderValue| httpdate::parse_http_date(value.to_str().ok()?).ok();
    // The host's own clock is the one that it means.
    let now = headers.get(DATE).and_then(date);
    let pause = date(value)?.duration_since(now.unwrap_or_else(SystemTime::now));
    pause.ok()
}
