//! Which clients get through the handlers around the block.

use super::*;

const MATCHERS: &str = "@one remote_ip 10.0.0.1; @low remote_ip 10.0.0.1 10.0.0.2; \
    @rest not remote_ip 10.0.0.1";

/// Which of 10.0.0.1, .2 and .3 are served.
fn served(options: &str, site: &str) -> String {
    let file = format!("{{; {options}; }}; :80, http://a.test {{; {site}; {MATCHERS}; }}");
    let clients = settings(lines(&file)).clients;
    let is_served = |last: &char| clients.contains(ip(&format!("10.0.0.{last}")));
    "123".chars().filter(is_served).collect()
}

#[test]
fn matchers_around_the_block_select_its_clients() {
    for (site, expected) in [
        ("forward_proxy @one", "1"),
        ("forward_proxy * {; }", "123"),
        ("route @low {; forward_proxy; }", "12"),
        ("handle @low {; route @rest {; forward_proxy; }; }", "2"),
        (
            "route {; @inner client_ip {$OFFICE}; forward_proxy @inner; }",
            "12",
        ),
        (
            "@m {; remote_ip 10.0.0.1; remote_ip 10.0.0.3; }; forward_proxy @m",
            "13",
        ),
        (
            "@m {; remote_ip 10.0.0.1; client_ip private_ranges; }; forward_proxy @m",
            "1",
        ),
        (
            "@m {; not remote_ip 10.0.0.1; not remote_ip 10.0.0.3; }; forward_proxy @m",
            "2",
        ),
        (
            "@m not {; remote_ip 10.0.0.0/30; not remote_ip 10.0.0.2; }; forward_proxy @m",
            "2",
        ),
        ("@m remote_ip ::/0; forward_proxy @m", ""),
    ] {
        assert_eq!(served("", site), expected, "{site}");
    }
}

#[test]
fn a_client_whom_an_earlier_handler_answers_is_not_served() {
    for (site, expected) in [
        ("forward_proxy; abort @rest", "1"),
        ("respond @one 403; route {; forward_proxy; }", "123"),
        ("error @one; redir @low https://b.test; forward_proxy", "3"),
        ("reverse_proxy @rest decoy:80; forward_proxy", "1"),
        ("route {; abort @one; forward_proxy; abort; }", "23"),
        ("handle @one {; }; handle {; forward_proxy; }", "23"),
        ("handle {; forward_proxy; }; handle @low {; log; }", "3"),
        ("handle @low {; forward_proxy; }; handle {; abort; }", "12"),
        (
            "handle @one {; }; handle {; file_server; }; forward_proxy",
            "1",
        ),
        (
            "handle @one {; log; }; handle @one {; abort; }; forward_proxy",
            "23",
        ),
        ("route @low {; abort @rest; }; forward_proxy", "13"),
        ("route @low {; header a b; }; forward_proxy", "123"),
    ] {
        assert_eq!(served("", site), expected, "{site}");
    }
}

#[test]
fn the_order_option_decides_what_comes_before_the_proxy() {
    let site = "forward_proxy; abort @one; respond @low 403";
    assert_eq!(served("order forward_proxy before respond", site), "23");
    assert_eq!(served("order forward_proxy first", site), "123");
    assert_eq!(served("order forward_proxy last", site), "3");
    assert_eq!(served("order cache last", "cache; forward_proxy"), "123");
}

#[test]
fn a_website_beside_the_proxy_limits_no_one() {
    for website in [
        "root * /srv; encode gzip; file_server; log {; output stdout; }",
        "reverse_proxy https://b.test {; header_up Host {upstream_hostport}; }",
        "respond hello; rewrite * /index.html; handle_errors {; abort; }",
        "handle_path /app/* {; basic_auth {; a hash; }; file_server; }",
        "@ws {; path /ws; header Upgrade websocket; }; reverse_proxy @ws :81",
        "@own host a.test; handle @own {; file_server; }; redir / /home",
        "@any header A b; header @any C d",
    ] {
        assert_eq!(served("", &format!("{website}; forward_proxy")), "123");
    }
}

#[test]
fn a_guard_that_cannot_be_enforced_is_refused_at_its_line() {
    const PROXY: &str = "forward_proxy {; basic_auth a hunter2; }";
    for (site, line, cause) in [
        ("rate_limit {; zone a; }; PROXY", 2, "rate_limit may limit"),
        (
            "PROXY; ipfilter / {; rule allow; }",
            5,
            "ipfilter may limit",
        ),
        (
            "route {; authorize with staff; PROXY; }",
            3,
            "after the proxy",
        ),
        ("geofence eu {; PROXY; }", 2, "can enclose"),
        ("handle_errors {; PROXY; }", 2, "can enclose"),
        ("@m {; PROXY; }", 2, "can enclose"),
        ("basic_auth {; b hunter2; }; PROXY", 2, "may limit"),
        ("forward_auth auth:80; PROXY", 2, "may limit"),
        ("request_body {; max_size 1MB; }; PROXY", 2, "may limit"),
        ("invoke guard; PROXY", 2, "may limit"),
        ("{$GUARD:}; PROXY", 2, "this directive may limit"),
        ("route /only/* {; PROXY; }", 2, "only remote_ip"),
        ("handle_path /* {; PROXY; }", 2, "only remote_ip"),
        (
            "@m header X-Key hunter2; route @m {; PROXY; }",
            2,
            "only remote_ip",
        ),
        (
            "@m {; remote_ip ::1; method CONNECT; }; route @m {; PROXY; }",
            4,
            "only remote_ip",
        ),
        (
            "@m `{remote_host} == '::1'`; route @m {; PROXY; }",
            2,
            "only remote_ip",
        ),
        ("@m not path /a; file_server @m; PROXY", 2, "only remote_ip"),
        (
            "@m host b.test; respond @m blocked; PROXY",
            2,
            "only remote_ip",
        ),
        (
            "@m {; path /a; path *; }; file_server @m; PROXY",
            3,
            "only remote_ip",
        ),
        ("respond /admin/* 403; PROXY", 2, "may limit"),
        ("handle /admin/* {; abort; }; PROXY", 3, "may limit"),
        (
            "@m remote_ip ::1; rewrite @m /denied; PROXY",
            3,
            "may limit",
        ),
        (
            "@m remote_ip forwarded ::1; abort @m; PROXY",
            2,
            "not \"forwarded\"",
        ),
        ("@m remote_ip; abort @m; PROXY", 2, "one or more"),
        ("@m {; }; route @m {; PROXY; }", 2, "nothing to match"),
        (
            "@m remote_ip ::1; @m remote_ip ::2; PROXY",
            3,
            "already given on line 2",
        ),
        ("route @nowhere {; PROXY; }", 2, "no matcher"),
        (
            "route {; @m remote_ip ::1; }; abort @m; PROXY",
            5,
            "no matcher",
        ),
        ("abort; PROXY", 2, "no client could reach"),
        ("respond Forbidden 403; PROXY", 2, "no client could reach"),
        (
            "route {; respond closed; PROXY; }",
            3,
            "no client could reach",
        ),
        (
            "handle {; }; handle {; PROXY; }",
            2,
            "no client could reach",
        ),
    ] {
        let site = site.replace("PROXY", PROXY);
        assert_refused(&format!(":80 {{; {site}; }}"), line, cause);
    }
    assert_refused("geofence {; forward_proxy; }", 1, "can enclose");
    assert_refused("geofence; forward_proxy", 1, "may limit");
    assert_refused("&(named) {; forward_proxy; }", 1, "can enclose");
    let trusting = "{; servers {; trusted_proxies static ::1; }; }";
    let file = format!("{trusting}; :80 {{; @m client_ip ::1; forward_proxy @m; }}");
    assert_refused(&file, 7, "trusted_proxies");
}

#[test]
fn a_site_too_large_to_work_out_is_refused_at_a_stated_limit() {
    let site = |inside: String| format!(":80 {{; forward_proxy; {inside}; }}");
    assert_refused(&site("log; ".repeat(2_000)), 1_002, "limited to 1000");
    let nots = "not ".repeat(100);
    assert_refused(&site(format!("abort @m; @m {nots}")), 4, "too deeply");
    let ranges = "::1 ".repeat(60_000);
    let twice = format!("abort @m; abort @m; @m remote_ip {ranges}");
    assert_refused(&site(twice), 5, "limited to 100000");
}
