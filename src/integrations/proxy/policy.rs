//! How a request is matched to a source address.

use std::collections::BTreeMap;
use std::fmt;
use std::net::SocketAddr;

use http::HeaderName;
use http::request::Parts;

use crate::choice::select::{Adaptive, ConsistentHash, First, Random, RoundRobin};
use crate::{ConfigError, Selecter};

pub(super) type KeyOf = Box<dyn Fn(&Parts, SocketAddr) -> Vec<u8> + Send + Sync>;
type Make = Box<dyn Fn(&[&str]) -> Result<Policy, ConfigError> + Send + Sync>;

const BUILT_IN: &str = "random, first, round_robin, ip_hash, uri_hash, header NAME, adaptive";

/// A selecter for the source address, and the part of a request that it hashes, if any.
///
/// The selecter learns from dials alone: how long they took, and which failed from one
/// source address but not from another.
pub struct Policy {
    pub(super) name: String,
    pub(super) selecter: Box<dyn Selecter>,
    pub(super) key: Option<KeyOf>,
}

impl Policy {
    /// Lets `selecter` choose. It sees each source address as a host with port 0.
    pub fn new(selecter: impl Selecter) -> Self {
        Self {
            name: "custom".to_owned(),
            selecter: Box::new(selecter),
            key: None,
        }
    }

    /// Gives the selecter a key made from the client's address and its request, as it
    /// arrived. A panic in `key` ends only that request.
    #[must_use]
    pub fn key<K: Into<Vec<u8>>>(
        mut self,
        key: impl Fn(&Parts, SocketAddr) -> K + Send + Sync + 'static,
    ) -> Self {
        self.key = Some(Box::new(move |request, client| key(request, client).into()));
        self
    }

    /// One source address for each pair of client IP address and destination host.
    pub fn ip_hash() -> Self {
        Self::hash("ip_hash").key(|request, client| {
            let host = request.uri.host().unwrap_or_default();
            let host = host.trim_end_matches('.').to_ascii_lowercase();
            format!("{} {host}", client.ip())
        })
    }

    /// One source address for each URL, or for each `host:port` of a tunnel.
    pub fn uri_hash() -> Self {
        Self::hash("uri_hash").key(|request, _| request.uri.to_string())
    }

    /// One source address for each value of a header, and one for requests without it.
    pub fn header(name: HeaderName) -> Self {
        Self::hash(&format!("header {name}")).key(move |request, _| {
            let value = request.headers.get(&name);
            value.map_or_else(Vec::new, |value| value.as_bytes().to_vec())
        })
    }

    fn hash(name: &str) -> Self {
        Self::new(ConsistentHash::new()).named(name)
    }

    fn named(mut self, name: &str) -> Self {
        name.clone_into(&mut self.name);
        self
    }
}

impl fmt::Debug for Policy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Policy").field(&self.name).finish()
    }
}

/// The policies that a Caddyfile can name.
#[derive(Default)]
pub(super) struct Policies {
    registered: BTreeMap<String, Make>,
}

impl Policies {
    pub(super) fn register(&mut self, name: &str, make: Make) {
        self.registered.insert(name.to_lowercase(), make);
    }

    pub(super) fn make(&self, name: &str, arguments: &[&str]) -> Result<Policy, ConfigError> {
        let name = name.to_lowercase();
        if let Some(make) = self.registered.get(&name) {
            return Ok(make(arguments)?.named(&name));
        }
        let policy = match name.as_str() {
            "random" => Policy::new(Random::new()),
            "first" => Policy::new(First::new()),
            "round_robin" => Policy::new(RoundRobin::new()),
            "adaptive" => Policy::new(Adaptive::new()),
            "ip_hash" => Policy::ip_hash(),
            "uri_hash" => Policy::uri_hash(),
            "header" => return header_policy(arguments),
            _ => {
                let names = self.registered.keys();
                let valid = names.fold(format!("one of {BUILT_IN}"), |all, n| all + ", " + n);
                return Err(ConfigError::setting("policy", valid, name));
            }
        };
        if let Some(extra) = arguments.first() {
            let valid = format!("{name} alone");
            let given = format!("{name} {extra}");
            return Err(ConfigError::setting("policy", valid, given));
        }
        Ok(policy.named(&name))
    }
}

fn header_policy(arguments: &[&str]) -> Result<Policy, ConfigError> {
    // No header's name holds a space, so several arguments fail too.
    let name = arguments.join(" ");
    let valid = "followed by one header's name, as in X-Session";
    name.parse()
        .map(Policy::header)
        .map_err(|_| ConfigError::setting("policy header", valid, name))
}
