//! Sets of client addresses, which a Caddyfile's matchers combine.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::IpNet;

/// IPv4 addresses are numbered as their IPv4-mapped IPv6 forms are.
const IPV4: (u128, u128) = (
    Ipv4Addr::UNSPECIFIED.to_ipv6_mapped().to_bits(),
    Ipv4Addr::BROADCAST.to_ipv6_mapped().to_bits(),
);

/// A set of IP addresses, as the first and last number of each run of them.
///
/// The runs are sorted, and no two overlap or touch, so equal sets compare equal.
#[derive(Clone, Debug, Default, PartialEq)]
pub(super) struct Clients(Vec<(u128, u128)>);

impl Clients {
    pub(super) fn everyone() -> Self {
        Self(vec![(0, u128::MAX)])
    }

    pub(super) fn in_ranges(ranges: &[IpNet]) -> Self {
        let runs = |is_ipv4| {
            let family = ranges.iter().filter(|r| r.addr().is_ipv4() == is_ipv4);
            Self::merged(family.map(|r| (number(r.network()), number(r.broadcast()))))
        };
        // `::/0` spans the numbers of IPv4, but holds no IPv4 client.
        runs(true).or(&runs(false).without(&Self(vec![IPV4])))
    }

    pub(super) fn union(sets: &[Self]) -> Self {
        Self::merged(sets.iter().flat_map(|set| &set.0).copied())
    }

    fn merged(runs: impl Iterator<Item = (u128, u128)>) -> Self {
        let mut runs: Vec<_> = runs.collect();
        runs.sort();
        runs.dedup_by(|next, kept| {
            let touches = next.0 <= kept.1.saturating_add(1);
            if touches {
                kept.1 = kept.1.max(next.1);
            }
            touches
        });
        Self(runs)
    }

    pub(super) fn contains(&self, ip: IpAddr) -> bool {
        let ip = number(ip);
        let place = self.0.partition_point(|&(_, last)| last < ip);
        self.0.get(place).is_some_and(|&(first, _)| first <= ip)
    }

    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(super) fn is_everyone(&self) -> bool {
        self.0 == [(0, u128::MAX)]
    }

    pub(super) fn or(&self, other: &Self) -> Self {
        Self::merged(self.0.iter().chain(&other.0).copied())
    }

    pub(super) fn and(&self, other: &Self) -> Self {
        self.without(&other.complement())
    }

    pub(super) fn without(&self, other: &Self) -> Self {
        self.complement().or(other).complement()
    }

    pub(super) fn complement(&self) -> Self {
        let mut gaps = Vec::with_capacity(self.0.len() + 1);
        let mut next = Some(0);
        for &(first, last) in &self.0 {
            gaps.extend(next.filter(|&n| n < first).map(|n| (n, first - 1)));
            next = last.checked_add(1);
        }
        gaps.extend(next.map(|next| (next, u128::MAX)));
        Self(gaps)
    }
}

fn number(ip: IpAddr) -> u128 {
    match ip {
        IpAddr::V4(ip) => ip.to_ipv6_mapped().to_bits(),
        IpAddr::V6(ip) => ip.to_bits(),
    }
}

impl fmt::Display for Clients {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let excluded = self.complement();
        let (mut words, shown) = match excluded.0.len() {
            0 => return f.write_str("all"),
            count if count < self.0.len() => (vec!["all but".to_owned()], &excluded),
            _ => (Vec::new(), self),
        };
        words.extend(shown.0.iter().map(|&(first, last)| {
            let [first, last] = [first, last].map(|n| Ipv6Addr::from_bits(n).to_canonical());
            if first == last {
                first.to_string()
            } else {
                format!("{first}-{last}")
            }
        }));
        f.write_str(&words.join(" "))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn set(ranges: &str) -> Clients {
        let ranges = ranges.split(' ').map(|range| range.parse().unwrap());
        Clients::in_ranges(&ranges.collect::<Vec<_>>())
    }

    #[test]
    fn sets_combine_and_show_as_runs_of_addresses() {
        let office = set("10.0.1.0/24 10.0.0.0/24 10.0.0.7/32 ::1/128");
        assert_eq!(office.to_string(), "::1 10.0.0.0-10.0.1.255");
        let rest = office.without(&set("10.0.0.0/25 ::/0"));
        assert_eq!(rest.to_string(), "10.0.0.128-10.0.1.255");
        assert_eq!(
            rest.complement().to_string(),
            "all but 10.0.0.128-10.0.1.255"
        );
        assert!(rest.or(&rest.complement()).is_everyone());
        assert!(rest.and(&rest.complement()).is_empty());
    }

    #[test]
    fn each_family_is_matched_only_by_its_own_ranges() {
        let has = |range, ip: &str| set(range).contains(ip.parse().unwrap());
        assert!(has("0.0.0.0/0", "::ffff:10.0.0.1") && has("::/0", "::1"));
        assert!(!has("::/0", "10.0.0.1") && !has("0.0.0.0/0", "::1"));
        assert!(set("0.0.0.0/0 ::/0").is_everyone());
    }
}
