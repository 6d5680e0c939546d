//! A source address is taken off its interface, in a network namespace of the test's own.

use std::process::Command;

use crate::site::Site;

const INSIDE: &str = "BANDITPOOL_TEST_IN_NAMESPACE";

fn ip(arguments: &str) {
    let status = Command::new("ip").args(arguments.split(' ')).status();
    assert!(
        status
            .expect("ip starts (scripts/test installs it)")
            .success(),
        "ip {arguments}"
    );
}

#[test]
fn no_request_fails_when_a_source_address_is_removed() {
    if std::env::var_os(INSIDE).is_none() {
        let output = Command::new("unshare")
            .args(["--map-root-user", "--net"])
            .arg(std::env::current_exe().unwrap())
            .args([
                "--exact",
                "lost_address::no_request_fails_when_a_source_address_is_removed",
            ])
            .env(INSIDE, "1")
            .output()
            .expect("unshare starts");
        let printed =
            String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
        assert!(
            output.status.success() && printed.contains("1 passed"),
            "{printed}"
        );
        return;
    }
    ip("link set lo up");
    ip("address del 127.0.0.1/8 dev lo");
    for last in 1..=3 {
        ip(&format!("address add 127.0.0.{last}/32 dev lo"));
    }
    let site = Site::start();
    let (proxy, address) = site.proxy(
        "dial_timeout 3\noutgoing {\nips 127.0.0.2 127.0.0.3\npolicy first\n}",
        false,
    );
    let (_, lone) = site.proxy("outgoing {\nips 127.0.0.2\n}", false);
    let source = |url: &str| {
        site.curl(&format!("--proxy http://{address} {url}"))
            .unwrap()[..9]
            .to_owned()
    };
    assert_eq!(source(&site.http), "127.0.0.2");

    // The first request after this sets out on the idle connection that has lost its address.
    ip("address del 127.0.0.2/32 dev lo");
    for _ in 0..4 {
        assert_eq!(source(&site.http), "127.0.0.3");
        assert_eq!(source(&site.https), "127.0.0.3");
    }
    let hosts = proxy.status().unwrap().hosts;
    assert!(
        hosts[0].ejections > 0 && hosts[1].failures == 0,
        "{hosts:?}"
    );
    let reply = site
        .curl(&format!("--no-fail --proxy http://{lone} {}", site.http))
        .unwrap();
    assert!(
        reply.starts_with("502 Bad Gateway: the proxy cannot use its source address"),
        "{reply}"
    );
}
