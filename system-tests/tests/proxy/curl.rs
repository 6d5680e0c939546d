use crate::site::Site;

const CODES: &str = "--write-out %{stderr}status:%{http_code},status:%{http_connect}";
const FROM_2: &str = "outgoing {\nips 127.0.0.2\n}";

#[test]
fn plain_requests_and_tunnels_work_with_and_without_tls_to_the_proxy() {
    let site = Site::start();
    let (http, https) = (&site.http, &site.https);
    for scheme in ["http", "https"] {
        let (_, proxy) = site.proxy(
            &format!("basicauth алиса s3cret\n{FROM_2}"),
            scheme == "https",
        );
        for (request, seen) in [
            (http.clone(), "127.0.0.2 HTTP/1.1 [1.1 banditpool] []"),
            (
                format!("--proxy-anyauth {http}"),
                "127.0.0.2 HTTP/1.1 [1.1 banditpool] []",
            ),
            (format!("--proxytunnel {http}"), "127.0.0.2 HTTP/1.1 [] []"),
            (
                format!("--proxy-anyauth --http1.1 {https}"),
                "127.0.0.2 HTTP/1.1 [] []",
            ),
            (format!("--http2 {https}"), "127.0.0.2 HTTP/2.0 [] []"),
        ] {
            let through = format!("--proxy {scheme}://{proxy} {request}");
            let got = site.curl(&format!("{through} --proxy-user алиса:s3cret"));
            assert_eq!(got.as_deref(), Ok(seen), "{through}");
        }
        for url in [http, https] {
            for user in ["", "--proxy-user алиса:wrong"] {
                let error = site
                    .curl(&format!("--proxy {scheme}://{proxy} {user} {CODES} {url}"))
                    .unwrap_err();
                assert!(error.contains("status:407"), "{error}");
            }
        }
    }
}

#[test]
fn curl_can_speak_http2_to_the_proxy() {
    let site = Site::start();
    let (_, proxy) = site.proxy(FROM_2, false);
    // Before version 8.1 curl has no --proxy-http2, but this sends the same request.
    let route = format!("--connect-to localhost:{}:{proxy}", site.port);
    let got = site.curl(&format!("--http2-prior-knowledge {route} {}", site.http));
    assert_eq!(got.unwrap(), "127.0.0.2 HTTP/1.1 [2.0 banditpool] []");
}

#[test]
fn each_source_address_keeps_one_connection_to_nginx() {
    let site = Site::start();
    let (_, proxy) = site.proxy(
        "outgoing {\nips 127.0.0.2 127.0.0.3\npolicy round_robin\n}",
        false,
    );
    let got = site.curl(&format!("--proxy http://{proxy} {}/count?[1-6]", site.http));
    assert_eq!(got.unwrap(), "1 1 2 2 3 3 ");
}
