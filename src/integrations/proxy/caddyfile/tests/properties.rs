//! Seeded properties of whole files.

use std::collections::BTreeSet;

use proptest::prelude::*;
use proptest::sample::{Index, select};
use proptest::test_runner::RngSeed;

use super::*;
use crate::integrations::proxy::acl::Verdict;
use crate::integrations::proxy::guard;

const WORDS: &str = "\n \n \n \n { { } } {} forward_proxy forwardproxy route handle handle_path \
    import (a) (b) a b @m @n not remote_ip client_ip path host abort respond 403 bind tls order \
    before first servers acl allow deny all deny_file ::1 10.0.0.0/8 :443 :81, a.test http:// \
    * / /x {args[0]} {args[:]} {args[1:0]} {block} {blocks.a} {$OFFICE} {$UNSET} <<E E \\ ` \" # \
    é dial_timeout 1m30s";

const ADDRESSES: &[&str] = &[
    ":81",
    ":443",
    "http://10.0.0.1:81",
    "localhost:81",
    "a.test",
];
const ORDERS: &[&str] = &["last", "first", "before respond", "before handle"];
const MATCHERS: &str = "@a remote_ip 10.0.0.1; @b remote_ip 10.0.0.0/30; \
    @c not remote_ip 10.0.0.2; @d {; remote_ip 10.0.0.0/8; not remote_ip 10.0.0.3; }; @e method GET";
const HANDLERS: &[&str] = &[
    "log",
    "file_server",
    "reverse_proxy /api/* :82",
    "handle @a {; }",
];
const RULES: &[&str] = &[
    "allow all",
    "allow *.a.test",
    "allow 10.0.0.0/8",
    "allow 1.0.0.1",
    "deny b.a.test",
    "deny 10.0.0.1",
];
const DENIALS: &[&str] = &["all", "*.a.test", "a.test", "1.0.0.0/8", "10.0.0.1", "::/0"];
const GUARDS: &[&str] = &[
    "abort M",
    "respond M 403",
    "error M",
    "route M {; abort; }",
    "basic_auth M {; a hash; }",
    "never_heard_of M",
];
const SELECTORS: &[&str] = &["@a", "@b", "@c", "@d", "@e", "*", "/x"];

/// A file in parts, so that restrictions can be added to it.
#[derive(Clone, Debug)]
struct File {
    address: &'static str,
    order: &'static str,
    /// The opening line of each block around the proxy, and what stands in it before the next.
    levels: Vec<(String, Vec<String>)>,
    matcher: &'static str,
    rules: Vec<String>,
    inside: BTreeSet<&'static str>,
    listener: BTreeSet<&'static str>,
}

#[derive(Clone, Debug)]
enum Restriction {
    Guard(Index, &'static str, &'static str),
    Enclosure(&'static str),
    Matcher(&'static str),
    Denial(Index, &'static str),
    Inside(&'static str),
    Listener(&'static str),
}

impl File {
    fn restrict(&mut self, restriction: Restriction) {
        match restriction {
            Restriction::Guard(level, guard, selector) => {
                let (_, handlers) = level.get_mut(&mut self.levels);
                handlers.push(guard.replace('M', selector));
            }
            // A new block would move the proxy in the order, so an existing one gets the matcher.
            Restriction::Enclosure(selector) => {
                let mut heads = self.levels.iter_mut().map(|(head, _)| head);
                if let Some(head) = heads.find(|head| *head == "route") {
                    *head = format!("route {selector}");
                }
            }
            Restriction::Matcher(selector) if self.matcher.is_empty() => self.matcher = selector,
            Restriction::Matcher(_) => {}
            Restriction::Denial(place, subject) => {
                let place = place.index(self.rules.len() + 1);
                self.rules.insert(place, format!("deny {subject}"));
            }
            Restriction::Inside(line) => drop(self.inside.insert(line)),
            Restriction::Listener(line) => drop(self.listener.insert(line)),
        }
    }

    fn text(&self) -> String {
        let joined = |set: &BTreeSet<&str>| Vec::from_iter(set.iter().copied()).join("; ");
        let (rules, inside) = (self.rules.join("; "), joined(&self.inside));
        let mut text = format!(
            "forward_proxy {} {{; {inside}; acl {{; {rules}; }}; }}",
            self.matcher
        );
        for (head, handlers) in self.levels.iter().skip(1).rev() {
            text = format!("{head} {{; {}; {text}; }}", handlers.join("; "));
        }
        lines(&format!(
            "{{; order forward_proxy {}; }}; (own) {{; {}; {}; }}; {} {{; {MATCHERS}; import own; {text}; }}",
            self.order,
            joined(&self.listener),
            self.levels[0].1.join("; "),
            self.address,
        ))
    }

    /// Each of a fixed list of things that the file lets happen. A refused file lets none.
    fn lets_through(&self) -> BTreeSet<String> {
        let Ok(Parsed { settings, .. }) = read(self.text()) else {
            return BTreeSet::new();
        };
        let mut allowed = BTreeSet::new();
        let mut note = |is_allowed: bool, what: String| allowed.extend(is_allowed.then_some(what));
        for text in
            "0.0.0.0 127.0.0.1 1.0.0.1 10.0.0.1 10.0.0.2 10.0.0.3 10.1.0.1 2600::1".split(' ')
        {
            let ip = ip(text);
            note(settings.clients.contains(ip), format!("client {ip}"));
            for has_tls in [false, true] {
                let is_accepted = settings.listen.check(ip, has_tls).is_ok();
                note(is_accepted, format!("listener {ip}, TLS {has_tls}"));
            }
            for name in [None, Some("a.test"), Some("b.a.test"), Some("c.test")] {
                let is_dialled = !name.is_some_and(|name| settings.acl.denies_name(name))
                    && match settings.acl.judge(name, ip) {
                        Verdict::Denied => false,
                        Verdict::NotDenied => guard::permits(ip, &settings.allowed),
                        Verdict::Exempt => true,
                    };
                note(is_dialled, format!("destination {name:?} at {ip}"));
            }
        }
        note(settings.credentials.is_empty(), "no password".into());
        note(settings.ports.is_none(), "any port".into());
        note(!settings.listen.needs_tls13, "TLS 1.2".into());
        allowed
    }
}

fn some_of(lines: &'static [&'static str]) -> impl Strategy<Value = Vec<String>> {
    prop::collection::vec(select(lines).prop_map(str::to_owned), 0..3)
}

fn files() -> impl Strategy<Value = File> {
    let head = select(&["route", "handle", "handle @b"][..]).prop_map(str::to_owned);
    let levels = prop::collection::vec((head, some_of(HANDLERS)), 1..4);
    (select(ADDRESSES), select(ORDERS), levels, some_of(RULES)).prop_map(
        |(address, order, levels, rules)| File {
            address,
            order,
            levels,
            matcher: "",
            rules,
            inside: BTreeSet::new(),
            listener: BTreeSet::new(),
        },
    )
}

fn restrictions() -> impl Strategy<Value = Restriction> {
    const LISTENER: &[&str] = &["bind 127.0.0.1", "tls internal", "tls { protocols tls1.3 }"];
    prop_oneof![
        (any::<Index>(), select(GUARDS), select(SELECTORS))
            .prop_map(|(level, guard, selector)| Restriction::Guard(level, guard, selector)),
        select(SELECTORS).prop_map(Restriction::Enclosure),
        select(SELECTORS).prop_map(Restriction::Matcher),
        (any::<Index>(), select(DENIALS)).prop_map(|(at, what)| Restriction::Denial(at, what)),
        select(&["basic_auth a b", "ports 443"][..]).prop_map(Restriction::Inside),
        select(LISTENER).prop_map(Restriction::Listener),
    ]
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 1_000,
        rng_seed: RngSeed::Fixed(7),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn adding_a_restriction_never_lets_more_through(
        mut file in files(),
        restrictions in prop::collection::vec(restrictions(), 1..5),
    ) {
        let mut before = file.lets_through();
        prop_assume!(!before.is_empty());
        for restriction in restrictions {
            file.restrict(restriction);
            let after = file.lets_through();
            let gained: Vec<_> = after.difference(&before).collect();
            prop_assert!(gained.is_empty(), "{gained:?} in:\n{}", file.text());
            // A refusal may ask for a further restriction, such as a password inside the block.
            if !after.is_empty() {
                before = after;
            }
        }
    }

    #[test]
    fn any_damage_to_a_file_gives_settings_or_one_of_its_lines(
        file in files(),
        damage in prop::collection::vec(
            (any::<Index>(), any::<bool>(), select(Vec::from_iter(WORDS.split(' ')))),
            1..12,
        ),
    ) {
        let text = file.text().replace('\n', " \n ");
        let mut words: Vec<_> = text.split(' ').collect();
        for (place, replaces, word) in damage {
            let place = place.index(words.len());
            words.splice(place..place + usize::from(replaces), [word]);
        }
        let text = words.join(" ");
        match read(&text) {
            Ok(parsed) => prop_assert_eq!(parsed.settings.validate(), Ok(())),
            Err(error) => prop_assert!((1..=text.split('\n').count()).contains(&error.line())),
        }
    }
}
