//! From SRV records and their targets' addresses to hosts, with each weight shared out.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, SocketAddr};

use hickory_resolver::proto::rr::Name;
use hickory_resolver::proto::rr::rdata::SRV;

use super::names::plain;
use crate::discovery::answer::order;
use crate::values::address::Address;
use crate::values::host::Host;

/// Keeps a 16-bit weight within 32 bits.
const LARGEST_SCALE: u64 = 1 << 16;

pub(super) type Addresses = BTreeMap<Name, BTreeSet<IpAddr>>;

pub(super) fn host_at(address: SocketAddr, name: &Name) -> Host {
    Address::from(address).with_server_name(&plain(name)).into()
}

/// One host for each address, with each target's share of traffic as its record gives it.
/// Weights are scaled only when targets differ in their number of addresses.
pub(super) fn weighted_hosts(records: &[&SRV], found: &Addresses) -> Vec<Host> {
    let counts = found.values().map(|ips| ips.len() as u64);
    let scale = counts.fold(1, |scale, count| {
        (scale / gcd(scale, count) * count).min(LARGEST_SCALE)
    });
    let mut hosts = Vec::new();
    for (srv, ips) in records
        .iter()
        .filter_map(|srv| Some((srv, found.get(&srv.target)?)))
    {
        let weight = (u64::from(srv.weight) * scale / ips.len() as u64) as u32;
        let at =
            |&ip| host_at(SocketAddr::new(ip, srv.port), &srv.target).with_priority(srv.priority);
        hosts.extend(ips.iter().map(at).map(|host| host.with_weight(weight)));
    }
    // Targets that meet at one address are one host, with their weights together.
    hosts.sort_by(|a, b| order(a).cmp(&order(b)));
    hosts.dedup_by(|later, kept| {
        let is_same = later.address() == kept.address();
        if is_same && later.priority() == kept.priority() {
            *kept = kept
                .clone()
                .with_weight(kept.weight().saturating_add(later.weight()));
        }
        is_same
    });
    hosts
}

fn gcd(a: u64, b: u64) -> u64 {
    if b == 0 { a } else { gcd(b, a % b) }
}
