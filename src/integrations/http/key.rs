//! The part of a request that a hashing selecter goes by.

use std::net::{IpAddr, SocketAddr};

use http::HeaderName;
use http::request::Parts;

use crate::GetOptions;

/// Where a request's key comes from. A request that lacks it is balanced without a key.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum HashKey {
    /// The path and the query.
    Uri,
    /// The path alone.
    Path,
    /// The first value of this header.
    Header(HeaderName),
    /// The IP address in the request's extensions, put there as a [`SocketAddr`] or an
    /// [`IpAddr`] by the server that took the request. The port is ignored.
    ClientAddress,
}

impl HashKey {
    pub(super) fn options(&self, head: &Parts) -> Option<GetOptions> {
        let keyed = |key: &[u8]| GetOptions::new().key(key);
        Some(match self {
            Self::Uri => keyed(head.uri.path_and_query()?.as_str().as_bytes()),
            Self::Path => keyed(head.uri.path().as_bytes()),
            Self::Header(name) => keyed(head.headers.get(name)?.as_bytes()),
            Self::ClientAddress => {
                let socket = head.extensions.get().map(SocketAddr::ip);
                match socket.or_else(|| head.extensions.get().copied())? {
                    IpAddr::V4(ip) => keyed(&ip.to_ipv6_mapped().octets()),
                    IpAddr::V6(ip) => keyed(&ip.octets()),
                }
            }
        })
    }
}
