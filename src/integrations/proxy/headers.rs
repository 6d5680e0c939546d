//! The headers that a proxy removes and adds (RFC 9110 section 7.6, and RFC 7239).

use std::net::SocketAddr;

use http::header::{
    AUTHORIZATION, CONNECTION, CONTENT_LENGTH, COOKIE, PROXY_AUTHENTICATE, PROXY_AUTHORIZATION, TE,
    TRANSFER_ENCODING, UPGRADE, VIA,
};
use http::{HeaderMap, HeaderName, HeaderValue, Version};

fn is_hop_by_hop(name: &HeaderName) -> bool {
    static STANDARD: [HeaderName; 6] = [
        CONNECTION,
        PROXY_AUTHENTICATE,
        PROXY_AUTHORIZATION,
        TE,
        TRANSFER_ENCODING,
        UPGRADE,
    ];
    STANDARD.contains(name)
        || matches!(
            name.as_str(),
            "keep-alive" | "proxy-connection" | "proxy-authentication-info"
        )
}

/// The members of every comma-separated `name` header.
fn records(headers: &HeaderMap, name: HeaderName) -> impl Iterator<Item = &[u8]> {
    let values = headers.get_all(name).into_iter();
    values
        .flat_map(|value| value.as_bytes().split(|&b| b == b','))
        .map(<[u8]>::trim_ascii)
}

/// Removes the headers that concern one connection, and those that `Connection` names.
pub(super) fn strip_hop_by_hop(headers: &mut HeaderMap) {
    let mut to_remove: Vec<_> = headers
        .keys()
        .filter(|n| is_hop_by_hop(n))
        .cloned()
        .collect();
    if to_remove.is_empty() {
        return;
    }
    let named = records(headers, CONNECTION).filter(|n| !n.eq_ignore_ascii_case(b"keep-alive"));
    to_remove.extend(named.filter_map(|name| HeaderName::from_bytes(name).ok()));
    // A length beside a transfer coding is void, and the next hop must not trust it.
    if to_remove.contains(&TRANSFER_ENCODING) {
        to_remove.push(CONTENT_LENGTH);
    }
    for name in to_remove {
        headers.remove(name);
    }
}

/// Whether the client offers to take trailers. A `Connection` header that does not name `TE`
/// voids the offer, which an older proxy may have passed on without understanding it.
pub(super) fn accepts_trailers(headers: &HeaderMap) -> bool {
    let has = |name, wanted: &[u8]| records(headers, name).any(|m| m.eq_ignore_ascii_case(wanted));
    has(TE, b"trailers") && (!headers.contains_key(CONNECTION) || has(CONNECTION, b"te"))
}

/// Whether the body would still be encoded once its chunks are undone.
pub(super) fn has_unknown_coding(headers: &HeaderMap) -> bool {
    records(headers, TRANSFER_ENCODING)
        .enumerate()
        .any(|(index, coding)| index > 0 || !coding.eq_ignore_ascii_case(b"chunked"))
}

/// Whether the request logs its whole connection in, so that no other client may reuse it.
pub(super) fn binds_connection(headers: &HeaderMap) -> bool {
    headers.get_all(AUTHORIZATION).iter().any(|value| {
        let scheme = value.as_bytes().split(|&b| b == b' ').next();
        scheme.is_some_and(|s| {
            s.eq_ignore_ascii_case(b"ntlm") || s.eq_ignore_ascii_case(b"negotiate")
        })
    })
}

/// HTTP/2 may split `Cookie` into several fields; HTTP/1.1 allows only one.
pub(super) fn join_cookies(headers: &mut HeaderMap) {
    let cookies: Vec<_> = headers
        .get_all(COOKIE)
        .iter()
        .map(HeaderValue::as_bytes)
        .collect();
    if cookies.len() > 1
        && let Ok(joined) = HeaderValue::try_from(cookies.join(&b"; "[..]))
    {
        headers.insert(COOKIE, joined);
    }
}

pub(super) fn add_via(headers: &mut HeaderMap, received_as: Version) {
    let value = match received_as {
        Version::HTTP_10 => const { HeaderValue::from_static("1.0 banditpool") },
        Version::HTTP_2 => const { HeaderValue::from_static("2.0 banditpool") },
        Version::HTTP_3 => const { HeaderValue::from_static("3.0 banditpool") },
        _ => const { HeaderValue::from_static("1.1 banditpool") },
    };
    // It fails only when the map is at its limit of tens of thousands of names.
    let _ = headers.try_append(VIA, value);
}

/// The value of `Forwarded` for a client.
pub(super) fn forwarded_for(client: SocketAddr) -> HeaderValue {
    HeaderValue::try_from(format!("for=\"{client}\""))
        .unwrap_or(HeaderValue::from_static("for=unknown"))
}

/// The size of the headers as HTTP/1.1 would send them.
pub(super) fn size(headers: &HeaderMap) -> usize {
    let sizes = headers
        .iter()
        .map(|(name, value)| name.as_str().len() + value.len() + 4);
    sizes.sum()
}
