//! The block itself, and how its words are written and saved.

use std::time::Duration;

use proptest::prelude::*;

use super::*;
use crate::integrations::proxy::settings::Secret;

const FULL: &str = r#"forwardproxy {
    basicauth alice s3cret        # repeatable
    basicauth "дом 秘密" "a \"b\" #c"
    ports     80 443
    hide_ip
    hide_via
    probe_resistance Hidden.localhost
    serve_pac /my.pac
    response_timeout 30
    dial_timeout 5
    allow 127.0.0.0/8
    outgoing {
        ips 127.0.0.2 [::1]
        policy header X-Session
    }
}
"#;

fn without_listener(file: impl AsRef<[u8]>) -> Settings {
    let listen = Default::default();
    Settings {
        listen,
        ..settings(file)
    }
}

fn inside(lines: &str) -> String {
    format!("forwardproxy {{\n{lines}\n}}\n")
}

fn credentials(lines: &str) -> Vec<String> {
    let secrets = settings(inside(lines)).credentials;
    secrets.into_iter().map(|secret| secret.0).collect()
}

#[test]
fn every_directive_sets_its_setting() {
    let secret = |text: &str| Secret(text.to_owned());
    let expected = Settings {
        credentials: vec![secret("alice:s3cret"), secret("дом 秘密:a \"b\" #c")],
        ports: Some(vec![80, 443]),
        hide_ip: true,
        hide_via: true,
        probe_resistance: true,
        secret_name: Some(secret("hidden.localhost")),
        pac_path: Some(secret("/my.pac")),
        response_timeout: Some(Duration::from_secs(30)),
        dial_timeout: Duration::from_secs(5),
        allowed: vec!["127.0.0.0/8".parse().unwrap()],
        source_addresses: vec!["127.0.0.2".parse().unwrap(), "::1".parse().unwrap()],
        policy_name: "header x-session".to_owned(),
        ..Settings::default()
    };
    assert_eq!(settings(FULL), expected);
}

#[test]
fn the_bare_word_and_an_empty_block_give_the_defaults() {
    for file in [
        "forwardproxy",
        "forwardproxy {}",
        "forwardproxy { }",
        "forwardproxy{\n}",
        "forwardproxy\n{\n}",
        "localhost:8080\nforwardproxy\n",
        "a.example, b.example {\n forwardproxy\n}",
        "{\n order forward_proxy first\n}\n:443 {\n route {\n forward_proxy\n }\n}",
    ] {
        assert_eq!(without_listener(file), Settings::default(), "{file}");
    }
}

#[test]
fn a_sites_other_directives_are_listed_as_ignored() {
    let site = "tls self_signed\nlog / {$UNSET} \"{remote}\" {\n allow x\n}\nbasicauth /x a b";
    let file = format!("example.com {{\n{site}\n{FULL}}}\n");
    assert_eq!(without_listener(&file), settings(FULL));
    assert_eq!(read(&file).unwrap().notes.ignored_lines(), [3, 6]);
}

#[test]
fn passwords_are_kept_whole() {
    let lines = r#"basicauth a ""
        basicauth b pa#ss:word{
        basicauth c "}"
        basicauth d "C:\dir\\"
        basicauth e x{$PASSWORD}y
        basicauth f {%PASSWORD%}
        basicauth g {$UNSET:fallback}
        basicauth h {plain}"#;
    let expected = [
        "a:",
        "b:pa#ss:word{",
        "c:}",
        r"d:C:\dir\\",
        "e:xtwo {$WORDS}y",
        "f:two {$WORDS}",
        "g:fallback",
        "h:{plain}",
    ];
    assert_eq!(credentials(lines), expected);
}

#[test]
fn backticks_heredocs_and_continued_lines_are_read_as_caddy_reads_them() {
    let lines = "basicauth a `p \"q\" \\ #r}`
        basicauth b ``
        basicauth c mid`dle`
        basicauth d \\
            next
        basicauth e <<END
            two words
            END
        basicauth f <<";
    let expected = [
        "a:p \"q\" \\ #r}",
        "b:",
        "c:mid`dle`",
        "d:next",
        "e:two words",
        "f:<<",
    ];
    assert_eq!(credentials(lines), expected);
    let page = "respond /page <<HTML\n } `\n abort\n HTML 200\nhide_ip";
    assert_refused(&format!(":80 {{\nforward_proxy\n{page}\n}}"), 7, "belongs");
}

#[test]
fn durations_are_read_as_go_writes_them() {
    for (text, millis) in [
        ("1m30s", 90_000),
        ("1h1m1.5s", 3_661_500),
        ("1.5m", 90_000),
        ("2d", 172_800_000),
        ("2000us", 2),
        ("1s1000µs", 1_001),
        ("5000000ns", 5),
    ] {
        let read = settings(inside(&format!("dial_timeout {text}"))).dial_timeout;
        assert_eq!((read.as_micros() + 500) / 1_000, millis, "{text}");
    }
    for text in ["1m30", "m", "1m-30s", "1w", "1..5s", "1us", "nan", "infs"] {
        assert_refused(&inside(&format!("dial_timeout {text}")), 2, "1m30s");
    }
}

#[test]
fn the_plugins_other_directives_are_read_or_explained() {
    let lines = "acl { allow *.a.test\ndeny all }\nmax_idle_conns 50\nacl {\ndeny ::1 b.test\n}";
    let parsed = read(inside(lines)).unwrap();
    assert_eq!(parsed.settings.acl.len(), 4);
    assert_eq!(parsed.notes.ignored_lines(), [4]);
    for (lines, line, cause) in [
        (
            "upstream https://a:hunter2@b.test",
            2,
            "upstream is not supported",
        ),
        ("acl", 2, "block"),
        (
            "acl {\npermit all\n}",
            3,
            "allow, deny, allow_file, deny_file",
        ),
        ("acl {\ndeny\n}", 3, "one or more"),
        ("acl {\ndeny 10.0.0\n}", 3, "not \"10.0.0\""),
        ("acl {\ndeny_file a b\n}", 3, "one file"),
        ("acl {\n}\ndeny all", 4, "inside the braces of acl"),
        ("basicauth a `hunter2", 2, "never closed"),
        ("basicauth a <<END\nhunter2", 2, "heredoc"),
    ] {
        assert_refused(&inside(lines), line, cause);
    }
}

#[test]
fn optional_and_loosely_written_values_are_understood() {
    let pac = |line| settings(inside(line)).pac_path.unwrap().0;
    assert_eq!(pac("serve_pac"), "/proxy.pac");
    assert_eq!(pac("serve_pac \"\""), "/proxy.pac");
    assert_eq!(pac("serve_pac Auto.pac"), "/Auto.pac");
    let wait = |value| settings(inside(&format!("response_timeout {value}"))).response_timeout;
    assert_eq!(wait("0"), None);
    assert_eq!(wait("0.25"), Some(Duration::from_millis(250)));
    assert_eq!(wait("1ms"), Some(Duration::from_millis(1)));
    assert_eq!(wait("2M"), Some(Duration::from_secs(120)));
    assert_eq!(
        settings(inside("ports {$PORTS}")).ports,
        Some(vec![80, 443])
    );
}

#[test]
fn a_mistake_gets_its_line_and_cause() {
    for (lines, line, cause) in [
        ("hide_ip\nhide_vai", 3, "unknown directive \"hide_vai\""),
        ("basicauth alice", 2, "a user name and a password"),
        ("basicauth alice #hunter2", 2, "starts with #"),
        (
            "basicauth alice hunter2 hunter2",
            2,
            "a user name and a password",
        ),
        ("basicauth=alice:hunter2", 2, "unknown directive in"),
        ("basicauth \"\" hunter2", 2, "an empty name"),
        ("basicauth a:hunter2 hunter2", 2, "without a colon"),
        (
            "basicauth a \"hunter2\nbasicauth b \"x\"",
            2,
            "never closed",
        ),
        ("basicauth a \"hunter2\nhide_ip\"", 2, "line break"),
        ("basicauth a \"hunter2\"x", 2, "closing quote"),
        ("basicauth a “hunter2”", 2, "curly quote"),
        ("basicauth a {$NOPE}", 2, "NOPE is not set"),
        ("basicauth a {$EMPTY}", 2, "is empty"),
        ("ports", 2, "one or more port numbers"),
        ("ports 0", 2, "from 1 to 65535"),
        ("ports 80 65536", 2, "not \"65536\""),
        ("ports 80, 443", 2, "separated by spaces"),
        ("ports 80\n\nports 443", 4, "already given on line 2"),
        ("hide_ip false", 2, "takes no value"),
        ("hide_ip {\n}", 2, "takes no value"),
        ("hide_ip\nprobe_resistance", 3, "used with basicauth"),
        (
            "probe_resistance http://hunter2/",
            2,
            "bare ASCII host name",
        ),
        ("serve_pac /a?hunter2", 2, "percent-encoded path"),
        ("dial_timeout -1", 2, "number of seconds"),
        ("dial_timeout 1e99", 2, "up to a year"),
        ("response_timeout seven", 2, "not \"seven\""),
        ("allow 10.0.0.0/33", 2, "as in 10.0.0.0/8"),
        ("allow localhost", 2, "an IP address or a range"),
        ("ips 127.0.0.2", 2, "inside the braces of outgoing"),
        ("outgoing", 2, "block"),
        ("outgoing {\npolicy ip_hash\n}", 2, "needs an ips line"),
        ("outgoing {\nips 127.0.0.2:80\n}", 3, "no port"),
        ("outgoing {\nips 224.0.0.1\n}", 3, "unicast"),
        ("outgoing {\nips ::1 0::1\n}", 3, "not listed already"),
        ("outgoing {\nips ::1\npolicy\n}", 4, "the name of a policy"),
        (
            "outgoing {\nips ::1\npolicy best\n}",
            4,
            "one of random, first",
        ),
        (
            "outgoing {\nips ::1\npolicy header\n}",
            4,
            "one header's name",
        ),
        ("outgoing {\nips ::1\npolicy first x\n}", 4, "first alone"),
        ("outgoing {\nips ::1", 1, "never closed"),
        ("}", 3, "closes no block"),
        ("}\nforwardproxy {", 3, "already given on line 1"),
        (
            "}\nbasicauth a hunter2\nx {",
            3,
            "inside the braces of forwardproxy",
        ),
    ] {
        let error = read(inside(lines)).expect_err(lines);
        let message = error.to_string();
        assert_eq!(error.line(), line, "{lines}: {message}");
        assert!(message.contains(cause), "{lines}: {message}");
        assert!(
            !format!("{message}{error:?}").contains("hunter2"),
            "{message}"
        );
    }
}

#[test]
fn a_file_that_is_no_configuration_is_refused() {
    let cause = |file: &[u8]| *read(file).unwrap_err().mistake;
    assert_eq!(cause(b""), Mistake::Missing);
    assert_eq!(cause(b"# forwardproxy"), Mistake::Missing);
    assert_eq!(cause(&b"{ ".repeat(100_000)), Mistake::TooDeep);
    assert_eq!(cause(&vec![b' '; MAX_FILE + 1]), Mistake::TooLarge);
    assert!(matches!(cause(b"forwardproxy on"), Mistake::Usage { .. }));
}

#[test]
fn a_legacy_code_page_is_refused_in_a_value_but_not_in_a_comment() {
    assert_eq!(settings(b"forwardproxy # caf\xe9"), Settings::default());
    let error = read(b"forwardproxy {\r\nbasicauth a caf\xe9\r\n}").unwrap_err();
    assert_eq!(error, Mistake::Encoding.at(&Line::main(2)));
}

fn encode(text: &str, encoding: u8) -> Vec<u8> {
    match encoding {
        0 => text.into(),
        1 => text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        2 => text.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        3 => text
            .chars()
            .flat_map(|c| u32::from(c).to_le_bytes())
            .collect(),
        _ => text
            .chars()
            .flat_map(|c| u32::from(c).to_be_bytes())
            .collect(),
    }
}

const FRAGMENTS: &str = "(forwardproxy|basicauth|ports|outgoing|ips|policy|header|allow|serve_pac|\
    dial_timeout|probe_resistance|::1|80|é|\\{\\$|[{}\"#%:\\\\]|[ \n]| \\{\n|\n\\}\n| ){0,30}";

proptest! {
    #[test]
    fn however_a_file_is_saved_it_means_the_same(
        encoding in 0..5u8,
        mark in "\u{feff}?",
        line_end in "\n|\r\n|\r",
        site: bool,
        styles in prop::collection::vec(("[ \t]{0,3}", "[ \t\u{a0}]{1,3}", "( #\\PC{0,9})?", any::<u32>(), 1..3usize), 16),
    ) {
        let mut text = String::new();
        for (line, (indent, gap, comment, capitals, ends)) in FULL.lines().zip(styles) {
            let (name, values) = line.trim().split_once(' ').unwrap_or((line.trim(), ""));
            let name: String = name
                .char_indices()
                .map(|(i, c)| if capitals >> i & 1 == 1 { c.to_ascii_uppercase() } else { c })
                .collect();
            text += &format!("{indent}{name}{gap}{values}{comment}{}", line_end.repeat(ends));
        }
        if site {
            text = format!(":8080 {{{line_end}{text}}}");
        }
        prop_assert_eq!(without_listener(encode(&(mark + &text), encoding)), settings(FULL));
    }

    #[test]
    fn any_quoted_credentials_are_read_back(
        user in "[^\\pC:\\\\{\u{fffd}]{1,12}",
        password in "([^\\pC\\\\{\u{fffd}]|[ \"#}]){0,12}",
    ) {
        let quote = |text: &str| format!("\"{}\"", text.replace('"', "\\\""));
        let line = format!("basicauth {} {}", quote(&user), quote(&password));
        prop_assert_eq!(credentials(&line), [format!("{user}:{password}")]);
    }

    #[test]
    fn a_stray_line_is_reported_where_it_is(at in 1..15usize, line_end in "\n|\r\n|\r", encoding in 0..5u8) {
        let mut lines: Vec<_> = FULL.lines().collect();
        lines.insert(at, "stray");
        prop_assert_eq!(read(encode(&lines.join(&line_end), encoding)).unwrap_err().line(), at + 1);
    }

    #[test]
    fn any_text_gives_valid_settings_or_a_line_within_it(text in FRAGMENTS, wrapped: bool) {
        let text = if wrapped { inside(&text) } else { text };
        match read(&text) {
            Ok(parsed) => prop_assert_eq!(parsed.settings.validate(), Ok(())),
            Err(error) => prop_assert!((1..=text.split('\n').count()).contains(&error.line())),
        }
    }

    #[test]
    fn damaged_bytes_give_valid_settings_or_a_line(
        encoding in 0..5u8,
        damage in prop::collection::vec(any::<(prop::sample::Index, u8)>(), 1..4),
    ) {
        let mut file = encode(FULL, encoding);
        for (place, byte) in &damage {
            *place.get_mut(&mut file) = *byte;
        }
        match read(&file) {
            Ok(parsed) => prop_assert_eq!(parsed.settings.validate(), Ok(())),
            Err(error) => prop_assert!((1..=FULL.lines().count() + damage.len()).contains(&error.line())),
        }
    }
}
