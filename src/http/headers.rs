//! Fits a request's head to the version of HTTP that carries it.

use std::mem;

use http::header::{CONNECTION, CONTENT_LENGTH, EXPECT, HOST, TE, TRANSFER_ENCODING, UPGRADE};
use http::request::Parts;
use http::uri::{Authority, PathAndQuery};
use http::{HeaderMap, HeaderName, HeaderValue, Method, Uri, Version};

use super::origin::Origin;
use super::{HttpError, grpc};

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
pub(super) fn fit_http1(
    head: &mut Parts,
    length: Option<u64>,
    name: &Origin,
) -> Result<(), HttpError> {
    if head.version == Version::HTTP_2 && grpc::is_grpc(&head.headers) {
        return Err(HttpError::invalid(
            "gRPC needs HTTP/2; give the driver Protocol::Http2",
        ));
    }
    head.version = Version::HTTP_11;
    let headers = &mut head.headers;
    match length {
        // Unless told how it is framed, hyper leaves out a streamed body of a GET or a HEAD.
        None if !headers.contains_key(CONTENT_LENGTH) => {
            let chunked = HeaderValue::from_static("chunked");
            add_if_missing(headers, &TRANSFER_ENCODING, &chunked)?;
        }
        Some(0) if expects_content(&head.method) => {
            headers.remove(TRANSFER_ENCODING);
            add_if_missing(headers, &CONTENT_LENGTH, &HeaderValue::from_static("0"))?;
        }
        _ => {}
    }
    add_if_missing(headers, &HOST, &name.header)
}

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
fn expects_content(method: &Method) -> bool {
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

/// hyper and h2 trust the header: they would cut the body short, or leave the host waiting.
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

/// A value that is only decimal digits.
pub(super) fn number(value: &HeaderValue) -> Option<u64> {
    let digits = value.to_str().ok()?.trim();
    digits.parse().ok().filter(|_| !digits.starts_with('+'))
}

fn has_token(headers: &HeaderMap, name: &HeaderName, token: &str) -> bool {
    tokens(headers, name).any(|found| found.eq_ignore_ascii_case(token.as_bytes()))
}

/// The items of a header that is a list.
fn tokens<'a>(headers: &'a HeaderMap, name: &HeaderName) -> impl Iterator<Item = &'a [u8]> {
    let lists = headers.get_all(name).into_iter();
    let items = lists.flat_map(|list| list.as_bytes().split(|&byte| byte == b','));
    (items.map(<[u8]>::trim_ascii)).filter(|item| !item.is_empty())
}
