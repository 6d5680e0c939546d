use system_tests::chromium::Chromium;

use crate::site::Site;

#[test]
fn chromium_loads_pages_over_http1_and_over_http2_with_tls() {
    let site = Site::start();
    for (scheme, version) in [("http", "1.1"), ("https", "2.0")] {
        let (_, proxy) = site.proxy("outgoing {\nips 127.0.0.2\n}", scheme == "https");
        let mut browser = Chromium::with_proxy(
            &format!("{scheme}://{proxy}"),
            &["--ignore-certificate-errors"],
        );
        browser.open(&format!("{}/page", site.http)).unwrap();
        assert_eq!(browser.text(), format!("127.0.0.2 [{version} banditpool]"));
        browser.open(&format!("{}/page", site.https)).unwrap();
        browser.wait_for("location.protocol == 'https:' && document.readyState == 'complete'");
        assert_eq!(browser.text(), "127.0.0.2 []");
    }
}

#[test]
fn the_pac_file_is_a_script_that_names_the_proxy() {
    let site = Site::start();
    let (_, proxy) = site.proxy("serve_pac", false);
    let script = site.curl(&format!("http://{proxy}/proxy.pac")).unwrap();
    let ask = "['a.test', 'localhost'].map(host => FindProxyForURL('', host)).join()";
    let answers = Chromium::start().eval(&format!("{script}; {ask}"));
    assert_eq!(answers, format!("PROXY {proxy},DIRECT"));
}
