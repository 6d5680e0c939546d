//! Users' text made safe for a statsd line and a Graphite path.

use crate::support::random::stable_hash;
use crate::values::address::Address;

/// Graphite keeps each part of a name as a file name, which has 255 bytes at most.
const LONGEST: usize = 160;
/// Datadog keeps this many characters of a tag.
const LONGEST_TAG: usize = 200;

/// A service's name or a prefix. Dots between words stay, as they do in pooly, and a slash or a
/// space becomes what statsd would make of it.
pub(super) fn path(text: &str) -> String {
    let safe = |c| match c {
        '/' => '-',
        c if is_plain(c) => c,
        _ => '_',
    };
    let parts = text.split('.').map(|part| match part {
        "" => "_".to_owned(),
        part => part.chars().map(safe).collect(),
    });
    finish(parts.collect::<Vec<_>>().join("."), text, text.is_ascii())
}

/// An address as one part of a dotted name: `10.0.0.1:80` gives `10_0_0_1_80`.
pub(super) fn node(address: &Address) -> String {
    let text = address.as_str();
    let safe = text.chars().map(|c| if is_plain(c) { c } else { '_' });
    let is_simple = |c: char| c.is_ascii_alphanumeric() || c == '-' || c == '.';
    let is_distinct = address.socket_addr().is_none_or(|ip| ip.is_ipv4())
        && address
            .host()
            .is_some_and(|host| host.chars().all(is_simple));
    finish(safe.collect(), text, is_distinct)
}

/// An address as the value of a DogStatsD tag, which is read in lower case and cannot end in a
/// colon.
pub(super) fn tag(address: &Address) -> String {
    let text = address.as_str();
    let safe = text.chars().map(|c| match c {
        '.' | ':' | '/' => c,
        c if is_plain(c) => c.to_ascii_lowercase(),
        _ => '_',
    });
    let safe: String = safe.collect();
    let is_distinct = safe == text && !text.ends_with(':');
    finish(safe, text, is_distinct)
}

/// An instance's name as one part of a dotted name.
pub(super) fn instance(name: &str) -> String {
    path(&name.trim().replace('.', "_"))
}

/// A constant tag. Its case and letters stay, so that it matches the same tag on traces and logs.
pub(super) fn constant_tag(key: &str, value: &str) -> String {
    let key = key.trim().replace(':', "_");
    let text = match value.trim() {
        "" => key,
        value => format!("{key}:{value}"),
    };
    let is_safe = |c: char| c.is_alphanumeric() || "_-.:/".contains(c);
    let safe = text.chars().map(|c| if is_safe(c) { c } else { '_' });
    safe.take(LONGEST_TAG).collect()
}

fn is_plain(c: char) -> bool {
    c.is_ascii_alphanumeric() || matches!(c, '_' | '-')
}

/// Adds a hash of the original where two texts could otherwise end up with one name.
fn finish(mut safe: String, original: &str, is_distinct: bool) -> String {
    if is_distinct && safe.len() <= LONGEST {
        return safe;
    }
    safe.truncate(LONGEST);
    format!("{safe}-{:08x}", stable_hash(original.as_bytes()) as u32)
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use super::*;

    #[test]
    fn names_that_statsd_accepts_stay_as_they_are() {
        assert_eq!(path("db.main-2_a"), "db.main-2_a");
        assert_eq!(path("api/v1 reads"), "api-v1_reads");
        assert_eq!(path(".a..b:1|c\n"), "_.a._.b_1_c_");
    }

    #[test]
    fn long_and_foreign_names_stay_apart_and_short() {
        assert_ne!(path("数据"), path("缓存"));
        let long = "x".repeat(5_000);
        assert_ne!(path(&format!("{long}a")), path(&format!("{long}b")));
        assert!(path(&long).len() < 200);
    }

    #[test]
    fn tags_stay_apart_as_dogstatsd_reads_them() {
        let read = |text: &str| {
            let tag = tag(&text.parse().unwrap()).to_lowercase();
            tag.trim_end_matches(':').to_owned()
        };
        assert_eq!(HashSet::from(["/a", "/A", "/a:"].map(read)).len(), 3);
    }

    #[test]
    fn different_addresses_never_share_a_name() {
        let texts = [
            "a.b:1", "a_b:1", "a-b:1", "[::1]:80", "[1::]:80", "/a/b", "/a.b", "/a|b", "/a,b",
        ];
        let addresses = texts.map(|text| text.parse::<Address>().unwrap());
        for name in [node, tag] {
            let names: HashSet<_> = addresses.iter().map(name).collect();
            assert_eq!(names.len(), texts.len(), "{names:?}");
            assert!(!names.iter().any(|name| name.contains(['|', ','])));
        }
        assert_eq!(node(&addresses[0]), "a_b_1");
        assert_eq!(tag(&addresses[0]), "a.b:1");
    }
}
