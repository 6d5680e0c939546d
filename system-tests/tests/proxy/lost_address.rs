//! A source address is taken off its interface, in a network namespace of the test's own.

use system_tests::namespace::{Namespace, isolate_blocking};

use crate::site::Site;

#[test]
fn no_request_fails_when_a_source_address_is_removed() {
    isolate_blocking(lose_an_address);
}

fn lose_an_address(namespace: Namespace) {
    namespace.remove_address("127.0.0.1/8");
    for last in 1..=3 {
        namespace.add_address(&format!("127.0.0.{last}/32"));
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
    namespace.remove_address("127.0.0.2/32");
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
