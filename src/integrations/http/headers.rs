//! Reads the headers that decide how a message travels, and fits a request's head to HTTP/2.

use std::mem;

use http::header::{CONNECTION, CONTENT_LENGTH, EXPECT, HOST, TE, TRANSFER_ENCODING, UPGRADE};
use http::request::Parts;
use http::uri::{Authority, PathAndQuery};
use http::{HeaderMap, HeaderName, HeaderValue, Method, Uri, Version};

use super::HttpError;
use super::origin::Origin;

/// Headers about one connection, which HTTP/2 forbids (RFC 9113, section 8.2.2).
static CONNECTION_HEADERS: [HeaderName; 5] = [
    CONNECTION,
    TRANSFER_ENCODING,
    UPGRADE,
    HeaderName::from_static("keep-alive"),
    HeaderName::from_static("proxy-connection"),
];
const TRAILERS: &str = "trailers";

/// `length` is that of the request's body, if it is known.
pub(super) fn fit_http2(
    head: &mut Parts,
    length: Option<u64>,
    name: &Origin,
) -> Result<(), HttpError> {
    let headers = &mut head.headers;
    let authority = match headers.remove(HOST) {
        Some(own) => Authority::try_from(own.as_bytes())
            .map_err(|_| HttpError::invalid("its Host header is not a host and port"))?,
        None => name.authority.clone(),
    };
    remove_connection_headers(headers);
    if let Some(length) = length.filter(|&length| length > 0 || expects_content(&head.method)) {
        add_if_missing(headers, &CONTENT_LENGTH, &length.into())?;
    }
    let mut uri = mem::take(&mut head.uri).into_parts();
    (uri.scheme, uri.authority) = (Some(name.scheme.clone()), Some(authority));
    let root = || PathAndQuery::from_static("/");
    uri.path_and_query.get_or_insert_with(root);
    head.uri = Uri::from_parts(uri).map_err(HttpError::invalid)?;
    head.version = Version::HTTP_2;
    Ok(())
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

/// A wrong `Content-Length` would have the host cut the body short, or wait for more.
pub(super) fn check_length(headers: &HeaderMap, length: Option<u64>) -> Result<(), HttpError> {
    let mut first = length;
    for stated in headers.get_all(CONTENT_LENGTH) {
        if number(stated).is_none_or(|stated| stated != *first.get_or_insert(stated)) {
            return Err(HttpError::invalid(
                "its Content-Length is not the length of its body",
            ));
        }
    }
    Ok(())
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
pub(super) fn decimal(text: &[u8]) -> Option<u64> {
    let digits = Some(text.trim_ascii()).filter(|digits| !digits.is_empty())?;
    digits.iter().try_fold(0_u64, |number, &byte| {
        let digit = char::from(byte).to_digit(10)?;
        number.checked_mul(10)?.checked_add(digit.into())
    })
}

fn has_token(headers: &HeaderMap, name: &HeaderName, token: &str) -> bool {
    headers.get_all(name).iter().any(|list| lists(list, token))
}

pub(super) fn lists(list: &HeaderValue, token: &str) -> bool {
    items(list).any(|item| item.eq_ignore_ascii_case(token.as_bytes()))
}

/// The items of a header that is a list, from all its lines.
pub(super) fn tokens<'a>(
    headers: &'a HeaderMap,
    name: &HeaderName,
) -> impl Iterator<Item = &'a [u8]> {
    headers.get_all(name).into_iter().flat_map(items)
}

pub(super) fn items(list: &HeaderValue) -> impl Iterator<Item = &[u8]> {
    let items = list.as_bytes().split(|&byte| byte == b',');
    (items.map(<[u8]>::trim_ascii)).filter(|item| !item.is_empty())
}
