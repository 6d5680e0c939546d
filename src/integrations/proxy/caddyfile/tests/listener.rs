//! The site's addresses, `bind`, `tls` and the global options.

use super::*;
use crate::integrations::proxy::listen::Listen;

fn listen(file: &str) -> Listen {
    settings(lines(file)).listen
}

#[test]
fn the_sites_addresses_and_bind_give_the_listeners() {
    for (file, expected) in [
        ("forward_proxy", ""),
        (":3128 {; forward_proxy; }", "0.0.0.0:3128 [::]:3128"),
        (":443, a.test {; forward_proxy; }", "0.0.0.0:443 [::]:443"),
        ("http://a.test; forward_proxy", "0.0.0.0:80 [::]:80"),
        ("http:// {; forward_proxy; }", "0.0.0.0:80 [::]:80"),
        ("localhost {; forwardproxy; }", "127.0.0.1:2015"),
        ("http://[::1]:81 {; forward_proxy; }", "[::1]:81"),
        (
            ":81,; :82 {; bind ::1; forward_proxy; }",
            "[::1]:81 [::1]:82",
        ),
        (
            "{$SITE} {; bind localhost; forward_proxy; }",
            "127.0.0.1:81 127.0.0.1:82",
        ),
        (
            ":81 {; bind tcp4/10.0.0.1; bind [::1]; forward_proxy; }",
            "10.0.0.1:81 [::1]:81",
        ),
        (
            ":81 {; bind 0.0.0.0 10.0.0.1; forward_proxy; }",
            "0.0.0.0:81",
        ),
        (":81 {; bind inner.test; forward_proxy; }", ""),
        (
            "{; default_bind ::1; https_port 8443; }; a.test {; forward_proxy; }",
            "[::1]:8443",
        ),
        (
            "{; default_bind ::1; }; :81 {; bind 10.0.0.1; forward_proxy; }",
            "10.0.0.1:81",
        ),
        (":80, :443 {; bind ::1; forward_proxy; }", "[::1]:443"),
        (
            ":82 {; bind ::2; }; :81 {; bind ::1; forward_proxy; }",
            "[::1]:81",
        ),
    ] {
        let addresses: Vec<_> = listen(file)
            .addresses
            .iter()
            .map(|a| a.to_string())
            .collect();
        assert_eq!(addresses.join(" "), expected, "{file}");
    }
}

#[test]
fn a_listener_is_accepted_only_on_a_bound_address_or_on_loopback() {
    for (file, line) in [
        (":81 {; bind 10.0.0.1; forward_proxy; }", 2),
        ("forward_proxy; bind 10.0.0.1", 2),
        ("{; default_bind 10.0.0.1; }; :81 {; forward_proxy; }", 2),
        ("; http://10.0.0.1:81 {; forward_proxy; }", 2),
        (
            "(near) {; bind 10.0.0.1 inner.test; }; :81 {; forward_proxy; import near; }",
            2,
        ),
    ] {
        let listen = listen(file);
        for allowed in ["10.0.0.1", "::ffff:10.0.0.1", "127.0.0.1", "::1"] {
            assert_eq!(listen.check(ip(allowed), false), Ok(()), "{file}");
        }
        for wider in ["0.0.0.0", "::", "10.0.0.2"] {
            let message = listen.check(ip(wider), false).unwrap_err().to_string();
            assert!(message.contains(&format!("line {line} ")), "{message}");
        }
    }
    let open = listen(":81 {; bind 0.0.0.0; forward_proxy; }");
    assert_eq!(open.check(ip("10.0.0.2"), false), Ok(()));
}

#[test]
fn a_site_needs_a_certificate_when_caddy_would_serve_it_over_https() {
    for (file, line) in [
        (":443, a.test {; forward_proxy; }", Some(1)),
        (":443 {; forward_proxy; }", Some(1)),
        ("a.test:8080; forward_proxy", Some(1)),
        ("a.test {; forwardproxy; }", Some(1)),
        ("HTTPS://:8443 {; tls off; forwardproxy; }", Some(1)),
        ("localhost:8080 {; forward_proxy; }", Some(1)),
        (
            "{; auto_https off; }; a.test:8080 {; forward_proxy; }",
            Some(4),
        ),
        ("{; https_port 81; }; :81 {; forward_proxy; }", Some(4)),
        (":8080 {; forward_proxy; tls internal; }", Some(3)),
        (
            ":8080 {; tls me@a.test {; dns x {$UNSET}; }; forward_proxy; }",
            Some(2),
        ),
        ("forwardproxy; tls self_signed", Some(2)),
        (":8080 {; forward_proxy; }", None),
        ("a.test:80, http://b.test:81 {; forward_proxy; }", None),
        ("{; http_port 81; }; a.test:81 {; forward_proxy; }", None),
        ("localhost:8080 {; forwardproxy; }", None),
        ("a.test:8080 {; tls off; forwardproxy; }", None),
        ("a.test {; tls internal; }; :8080 {; forward_proxy; }", None),
    ] {
        let listen = listen(file);
        assert_eq!(listen.check(ip("127.0.0.1"), true), Ok(()));
        let refusal = listen.check(ip("127.0.0.1"), false).err();
        assert_eq!(refusal.is_some(), line.is_some(), "{file}");
        if let Some((refusal, line)) = refusal.zip(line) {
            let message = refusal.to_string();
            assert!(message.contains(&format!("line {line} ")), "{message}");
            assert!(message.contains("automatic certificates are not supported"));
        }
    }
}

#[test]
fn a_limit_on_the_listener_that_cannot_be_kept_is_refused() {
    for (inside, line, cause) in [
        (
            "tls a b {; client_auth {; mode require; }; }",
            3,
            "client certificates",
        ),
        ("tls a b {; clients ca.pem; }", 3, "client certificates"),
        ("tls {; ciphers X; }", 3, "ciphers may limit"),
        ("tls {; protocols tls1.2 tls1.2; }", 3, "tls1.3"),
        ("tls a b c", 2, "certificate and of its key"),
        ("bind unix//run/proxy.sock", 2, "only on TCP"),
        ("bind 10.0.0.1:80", 2, "no port"),
        ("bind {env.IP}", 2, "IP addresses"),
        ("bind {$UNSET}", 2, "UNSET is not set"),
        ("bind", 2, "IP addresses"),
        ("bind ::1 {; protocols h1; }", 3, "protocols may limit"),
        ("route {; bind ::1; }", 3, "directly inside"),
    ] {
        assert_refused(&format!(":81 {{; {inside}; forward_proxy; }}"), line, cause);
    }
    for (file, line, cause) in [
        (":81/path {; forward_proxy; }", 1, "no path"),
        ("ws://a.test {; forward_proxy; }", 1, "addresses such as"),
        (":99999 {; forward_proxy; }", 1, "addresses such as"),
        (
            ":81 {; forward_proxy; }; bind 127.0.0.1",
            4,
            "directly inside",
        ),
        ("a.test; :81 {; forward_proxy; }", 1, "first line"),
        (
            ":81 {; forward_proxy; }; http://a.test:81 {; abort; }",
            5,
            "acl",
        ),
        ("{; firewall on; }; forward_proxy", 2, "firewall may limit"),
        (
            "{; servers {; protocols h2; }; }; forward_proxy",
            3,
            "may limit",
        ),
        (
            "{; servers {; strict_sni_host; }; }; forward_proxy",
            3,
            "may limit",
        ),
        (
            "{; servers {; listener_wrappers {; proxy_protocol; }; }; }; forward_proxy",
            3,
            "may limit",
        ),
        (
            "{; order forward_proxy before nothing; }; forward_proxy",
            2,
            "before OTHER",
        ),
    ] {
        assert_refused(file, line, cause);
    }
}

#[test]
fn each_directive_outside_the_block_is_accounted_for() {
    let file = "{
            order forward_proxy before file_server
            admin off
            servers {
                protocols h1 h2 h3
            }
        }
        (common) {
            log
        }
        (unused) {
            abort
        }
        :443, a.test {
            import common
            tls me@a.test
            bind 10.0.0.1
            @office remote_ip 10.0.0.0/8
            @api path /api/*
            handle @api {
                reverse_proxy {$BACKEND}
            }
            route @office {
                forward_proxy {
                    basic_auth a hunter2
                }
                file_server
            }
        }
        b.test {
            respond hello
        }";
    let notes = read(file).unwrap().notes;
    let sentences = notes.sentences();
    let heads: Vec<_> = (sentences.iter().map(|s| s.split(',').next().unwrap())).collect();
    let expected = [
        "line 2: applied order",
        "line 3: ignored admin",
        "line 4: ignored servers",
        "line 8: applied (common)",
        "line 9: ignored log",
        "line 11: ignored (unused)",
        "line 14: applied the site's address",
        "line 15: applied import",
        "line 16: applied tls",
        "line 17: applied bind",
        "line 18: applied @office",
        "line 19: ignored @api",
        "line 20: ignored handle",
        "line 23: applied route",
        "line 27: ignored file_server",
        "line 30: ignored another site",
    ];
    assert_eq!(heads, expected);
    assert_eq!(notes.ignored_lines(), [3, 4, 9, 11, 19, 20, 27, 30]);
}
