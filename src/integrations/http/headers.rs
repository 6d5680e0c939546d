//! Reads the headers that decide how a message travels, and fits a request to each version.

use std::mem;
use std::time::Duration;

use http::header::{
    CONNECTION, CONTENT_LENGTH, EXPECT, HOST, MaxSizeReached, TE, TRANSFER_ENCODING, UPGRADE,
};
use http::uri::{Authority, PathAndQuery};
use http::{HeaderMap, HeaderName, HeaderValue, Method, Request, Uri, Version};
use http_body::Body;

use super::origin::Origin;
use super::{HttpError, RequestBody};

const KEEP_ALIVE: HeaderName = HeaderName::from_static("keep-alive");
/// Headers about one connection, which HTTP/2 forbids (RFC 9113, section 8.2.2).
static CONNECTION_HEADERS: [HeaderName; 5] = [
    CONNECTION,
    TRANSFER_ENCODING,
    UPGRADE,
    KEEP_ALIVE,
    HeaderName::from_static("proxy-connection"),
];
const TRAILERS: &str = "trailers";

pub(super) fn fit_http1(
    request: &mut Request<RequestBody>,
    name: &Origin,
) -> Result<(), HttpError> {
    let own = request.headers();
    if own.keys().next() != Some(&HOST) || own.keys().any(is_framing) {
        *request.headers_mut() = in_usual_order(own, name).map_err(HttpError::invalid)?;
    }
    // Unless told how it is framed, hyper leaves out a streamed body of a GET or a HEAD.
    if request.body().size_hint().exact().is_none() {
        let chunked = HeaderValue::from_static("chunked");
        add_if_missing(request.headers_mut(), &TRANSFER_ENCODING, &chunked)?;
    }
    *request.version_mut() = Version::HTTP_11;
    state_length(request)
}

fn is_framing(name: &HeaderName) -> bool {
    name == CONTENT_LENGTH || name == TRANSFER_ENCODING
}

/// `Host` goes first (RFC 9110, section 7.2) and the framing last. The others keep their order.
fn in_usual_order(own: &HeaderMap, name: &Origin) -> Result<HeaderMap, MaxSizeReached> {
    let mut headers = HeaderMap::try_with_capacity(own.len() + 2)?;
    headers.insert(HOST, own.get(HOST).unwrap_or(&name.header).clone());
    let others = own
        .iter()
        .filter(|(name, _)| *name != HOST && !is_framing(name));
    for (name, value) in others.chain(own.iter().filter(|(name, _)| is_framing(name))) {
        headers.try_append(name, value.clone())?;
    }
    Ok(headers)
}

pub(super) fn fit_http2(
    request: &mut Request<RequestBody>,
    name: &Origin,
) -> Result<(), HttpError> {
    let authority = match request.headers_mut().remove(HOST) {
        Some(own) => Authority::try_from(own.as_bytes())
            .map_err(|_| HttpError::invalid("its Host header is not a host and port"))?,
        None => name.authority.clone(),
    };
    remove_connection_headers(request.headers_mut());
    let mut uri = mem::take(request.uri_mut()).into_parts();
    uri.scheme = Some(name.scheme.clone());
    uri.authority = Some(authority);
    let root = || PathAndQuery::from_static("/");
    uri.path_and_query.get_or_insert_with(root);
    *request.uri_mut() = Uri::from_parts(uri).map_err(HttpError::invalid)?;
    *request.version_mut() = Version::HTTP_2;
    state_length(request)
}

fn state_length(request: &mut Request<RequestBody>) -> Result<(), HttpError> {
    match request.body().size_hint().exact() {
        Some(length) if length > 0 || expects_content(request.method()) => {
            add_if_missing(request.headers_mut(), &CONTENT_LENGTH, &length.into())
        }
        _ => Ok(()),
    }
}

fn remove_connection_headers(headers: &mut HeaderMap) {
    let is_forbidden = |(name, value): (&HeaderName, &HeaderValue)| {
        CONNECTION_HEADERS.contains(name) || (name == TE && value != TRAILERS)
    };
    if !headers.iter().any(is_forbidden) {
        return;
    }
    let takes_trailers = has_token(headers, &TE, TRAILERS);
    let named = tokens(headers, &CONNECTION).filter_map(|name| HeaderName::from_bytes(name).ok());
    let named: Vec<_> = named.chain([TE]).collect();
    for name in named.iter().chain(&CONNECTION_HEADERS) {
        headers.remove(name);
    }
    if takes_trailers {
        headers.insert(TE, HeaderValue::from_static(TRAILERS));
    }
}

/// Whether an empty body must still be announced (RFC 9110, section 8.6).
pub(super) fn expects_content(method: &Method) -> bool {
    !method.is_safe() && method != Method::DELETE
}

/// Whether a request asks to leave HTTP, which only HTTP/1.1 can do.
pub(super) fn wants_upgrade(headers: &HeaderMap) -> bool {
    tokens(headers, &UPGRADE).any(|protocol| !protocol.eq_ignore_ascii_case(b"h2c"))
}

pub(super) fn expects_continue(headers: &HeaderMap) -> bool {
    has_token(headers, &EXPECT, "100-continue")
}

pub(super) fn content_length(headers: &HeaderMap) -> Option<u64> {
    number(headers.get(CONTENT_LENGTH)?)
}

/// The idle time after which the host says that it will close the connection.
pub(super) fn keep_alive_timeout(headers: &HeaderMap) -> Option<Duration> {
    tokens(headers, &KEEP_ALIVE).find_map(|parameter| {
        let (name, value) = str::from_utf8(parameter).ok()?.split_once('=')?;
        let seconds = decimal(value.trim_matches([' ', '"']).as_bytes())?;
        let is_timeout = name.trim().eq_ignore_ascii_case("timeout");
        is_timeout.then(|| Duration::from_secs(seconds))
    })
}

/// The length of a request's body, if it is `known` or the headers state it. A wrong
/// `Content-Length` would have the host cut the body short, or wait for more.
pub(super) fn agreed_length(
    headers: &HeaderMap,
    known: Option<u64>,
) -> Result<Option<u64>, HttpError> {
    let mut length = known;
    for stated in headers.get_all(CONTENT_LENGTH) {
        if number(stated).is_none_or(|stated| stated != *length.get_or_insert(stated)) {
            return Err(HttpError::invalid(
                "its Content-Length is not the length of its body",
            ));
        }
    }
    // A transfer coding overrides the stated length.
    if headers.contains_key(TRANSFER_ENCODING) {
        return Ok(known);
    }
    Ok(length)
}

pub(super) fn add_if_missing(
    headers: &mut HeaderMap,
    name: &HeaderName,
    value: &HeaderValue,
) -> Result<(), HttpError> {
    if !headers.contains_key(name) {
        let added = headers.try_insert(name, value.clone());
        added.map_err(HttpError::invalid)?;
    }
    Ok(())
}

pub(super) fn number(value: &HeaderValue) -> Option<u64> {
    decimal(value.as_bytes())
}

/// A number that is only decimal digits, with no sign.
fn decimal(text: &[u8]) -> Option<u64> {
    let digits = Some(text.trim_ascii()).filter(|digits| !digits.is_empty())?;
    digits.iter().try_fold(0_u64, |number, &byte| {
        let digit = char::from(byte).to_digit(10)?;
        number.checked_mul(10)?.checked_add(digit.into())
    })
}

fn has_token(headers: &HeaderMap, name: &HeaderName, token: &str) -> bool {
    tokens(headers, name).any(|item| item.eq_ignore_ascii_case(token.as_bytes()))
}

/// The items of a header that is a list, from all its lines.
pub(super) fn tokens<'a>(
    headers: &'a HeaderMap,
    name: &HeaderName,
) -> impl Iterator<Item = &'a [u8]> {
    let lines = headers.get_all(name).into_iter();
    lines
        .flat_map(|line| line.as_bytes().split(|&byte| byte == b','))
        .map(<[u8]>::trim_ascii)
        .filter(|item| !item.is_empty())
}
