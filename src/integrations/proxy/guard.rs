//! Which destination addresses clients may reach. The ranges are those of IANA's
//! special-purpose address registries.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::{IpNet, Ipv4Net, Ipv6Net};

const fn v4(octets: [u8; 3], prefix: u8) -> Ipv4Net {
    Ipv4Net::new_assert(Ipv4Addr::new(octets[0], octets[1], octets[2], 0), prefix)
}

const fn v6(first: u16, second: u16, prefix: u8) -> Ipv6Net {
    Ipv6Net::new_assert(Ipv6Addr::new(first, second, 0, 0, 0, 0, 0, 0), prefix)
}

const CLOSED_V4: [Ipv4Net; 13] = [
    v4([0, 0, 0], 8),       // "this network"; 0.0.0.0 reaches the machine itself
    v4([10, 0, 0], 8),      // private
    v4([100, 64, 0], 10),   // carrier-grade NAT
    v4([127, 0, 0], 8),     // loopback
    v4([169, 254, 0], 16),  // link-local
    v4([172, 16, 0], 12),   // private
    v4([192, 0, 0], 24),    // protocol assignments
    v4([192, 0, 2], 24),    // documentation
    v4([192, 168, 0], 16),  // private
    v4([198, 18, 0], 15),   // benchmarking
    v4([198, 51, 100], 24), // documentation
    v4([203, 0, 113], 24),  // documentation
    v4([224, 0, 0], 3),     // multicast, reserved and broadcast
];

/// In no registry, but on Azure it is the platform's own agent and name server.
const AZURE_PLATFORM: Ipv4Addr = Ipv4Addr::new(168, 63, 129, 16);

const GLOBAL_V6: Ipv6Net = v6(0x2000, 0, 3);
const CLOSED_V6: [Ipv6Net; 3] = [
    v6(0x2001, 0, 23),     // protocol assignments, Teredo among them
    v6(0x2001, 0xdb8, 32), // documentation
    v6(0x3fff, 0, 20),     // documentation
];
const NAT64: Ipv6Net = v6(0x64, 0xff9b, 96);
const SIX_TO_FOUR: Ipv6Net = v6(0x2002, 0, 16);

/// Whether `ip` is public or lies in one of the `allowed` ranges.
pub(super) fn permits(ip: IpAddr, allowed: &[IpNet]) -> bool {
    let ip = ip.to_canonical();
    allowed.iter().any(|range| range.contains(&ip))
        || match ip {
            IpAddr::V4(ip) => is_public_v4(ip),
            IpAddr::V6(ip) => is_public_v6(ip),
        }
}

fn is_public_v4(ip: Ipv4Addr) -> bool {
    ip != AZURE_PLATFORM && !CLOSED_V4.iter().any(|range| range.contains(&ip))
}

fn is_public_v6(ip: Ipv6Addr) -> bool {
    match leads_to(ip.into()) {
        Some(IpAddr::V4(inside)) => is_public_v4(inside),
        _ => GLOBAL_V6.contains(&ip) && !CLOSED_V6.iter().any(|range| range.contains(&ip)),
    }
}

/// The other address at which a connection to `ip` arrives, if there is one.
pub(super) fn leads_to(ip: IpAddr) -> Option<IpAddr> {
    let inside = |bits: u128| Some(Ipv4Addr::from_bits(bits as u32).into());
    match ip {
        IpAddr::V4(Ipv4Addr::UNSPECIFIED) => Some(Ipv4Addr::LOCALHOST.into()),
        IpAddr::V6(Ipv6Addr::UNSPECIFIED) => Some(Ipv6Addr::LOCALHOST.into()),
        // A gateway delivers these two kinds to the IPv4 address inside them.
        IpAddr::V6(ip) if NAT64.contains(&ip) => inside(ip.to_bits()),
        IpAddr::V6(ip) if SIX_TO_FOUR.contains(&ip) => inside(ip.to_bits() >> 80),
        _ => None,
    }
}

/// Reads an address or a range. An IPv4-mapped one becomes IPv4, as destinations do.
pub(super) fn parse_range(text: &str) -> Option<IpNet> {
    let (ip, prefix) = text.trim().split_once('/').unzip();
    let ip: IpAddr = ip.unwrap_or(text.trim()).parse().ok()?;
    let range = match prefix {
        Some(prefix) => IpNet::new(ip, prefix.parse().ok()?).ok()?.trunc(),
        None => ip.into(),
    };
    match range.addr().to_canonical() {
        ip if ip == range.addr() => Some(range),
        ip => IpNet::new(ip, range.prefix_len().checked_sub(96)?).ok(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn judge(ips: &str, allowed: &[&str], expected: bool) {
        let allowed: Vec<_> = allowed.iter().map(|r| parse_range(r).unwrap()).collect();
        for ip in ips.split_whitespace() {
            assert_eq!(permits(ip.parse().unwrap(), &allowed), expected, "{ip}");
        }
    }

    const CLOSED: &str = "0.0.0.0 0.255.255.255 10.0.0.0 10.255.255.255 100.64.0.0
        100.127.255.255 127.0.0.1 127.255.255.255 169.254.0.0 169.254.255.255 172.16.0.0
        172.31.255.255 192.0.0.1 192.0.2.1 192.168.0.0 192.168.255.255 198.18.0.0
        198.19.255.255 198.51.100.1 203.0.113.1 224.0.0.0 240.0.0.1 255.255.255.255
        168.63.129.16";
    const PUBLIC: &str = "1.0.0.0 9.255.255.255 11.0.0.0 100.63.255.255 100.128.0.0
        126.255.255.255 128.0.0.0 169.253.255.255 169.255.0.0 172.15.255.255 172.32.0.0
        192.0.1.0 192.167.255.255 192.169.0.0 198.17.255.255 198.20.0.0 223.255.255.255
        168.63.129.15 168.63.129.17";

    #[test]
    fn ipv4_ranges_end_where_they_should() {
        judge(CLOSED, &[], false);
        judge(PUBLIC, &[], true);
    }

    #[test]
    fn an_ipv4_address_inside_an_ipv6_one_is_judged_as_itself() {
        for (ips, expected) in [(CLOSED, false), (PUBLIC, true)] {
            for ip in ips.split_whitespace() {
                let bits = ip.parse::<Ipv4Addr>().unwrap().to_bits();
                let six_to_four = format!("2002:{:x}:{:x}::1", bits >> 16, bits & 0xffff);
                judge(
                    &format!("::ffff:{ip} 64:ff9b::{ip} {six_to_four}"),
                    &[],
                    expected,
                );
            }
        }
    }

    #[test]
    fn only_global_ipv6_is_public() {
        let closed = ":: ::1 ::127.0.0.1 ::ffff:0:10.0.0.1 64:ff9b:1::1 100::1 2001::1 \
            2001:db8::1 3fff::1 fc00::1 fdff::1 fe80::1 febf::1 fec0::1 ff02::1";
        judge(closed, &[], false);
        judge("2001:200::1 2001:db9::1 2600::1 2a00::1", &[], true);
    }

    #[test]
    fn allow_opens_just_its_range() {
        let allowed = [
            "10.1.2.3/16",
            "127.0.0.1",
            "fd00::/8",
            "::ffff:192.168.1.0/120",
        ];
        judge(
            "10.1.0.0 ::ffff:10.1.255.255 127.0.0.1 fd12::1 192.168.1.9",
            &allowed,
            true,
        );
        judge(
            "10.2.0.0 127.0.0.2 ::1 fc00::1 192.168.2.9",
            &allowed,
            false,
        );
        judge("127.0.0.1 ::ffff:127.0.0.1", &["::/0"], false);
    }

    #[test]
    fn a_range_that_could_be_misread_is_refused() {
        for range in [
            "",
            "10/8",
            "010.0.0.0/8",
            "10.0.0.0/",
            "10.0.0.0/33",
            "::/129",
        ] {
            assert_eq!(parse_range(range), None, "{range}");
        }
    }
}
