//! The HTTP check, against servers that reply with fixed bytes.

use banditpool::Address;
use banditpool::health::{HealthCheck, HttpCheck};
use tokio::io::AsyncWriteExt;
use tokio::net::TcpListener;

use crate::kit::soon;
use crate::sockets::{ClosedPort, Web, read_head};

async fn outcome(check: &HttpCheck, reply: &'static str) -> Result<(), String> {
    let web = Web::replying(reply).await;
    check
        .check(&web.address.into())
        .await
        .map_err(|error| error.to_string())
}

#[tokio::test]
async fn the_request_has_the_path_and_names_the_host() {
    let (web, elsewhere) = (Web::ok().await, ClosedPort::new());
    let port = web.address.port();
    let named = Address::from(elsewhere.address()).with_server_name("a.test.");
    let check = HttpCheck::get("/healthz?deep=1").port(port);
    check.check(&named).await.unwrap();
    check.host_header("shop.test").check(&named).await.unwrap();
    let requests = web.requests.lock().unwrap();
    assert!(
        requests[0].starts_with("GET /healthz?deep=1 HTTP/1.1\r\n"),
        "{requests:?}"
    );
    assert!(
        requests[0].contains(&format!("host: a.test:{port}\r\n")),
        "{requests:?}"
    );
    assert!(requests[1].contains("host: shop.test\r\n"), "{requests:?}");
}

#[tokio::test]
async fn only_accepted_statuses_pass_and_no_body_is_quoted() {
    const BUSY: &str = "HTTP/1.1 503 Service Unavailable\r\ncontent-length: 6\r\n\r\nsecret";
    const EMPTY: &str = "HTTP/1.1 204 No Content\r\n\r\n";
    let check = HttpCheck::get("/");
    assert_eq!(outcome(&check, EMPTY).await, Ok(()));
    assert_eq!(
        outcome(&check, "HTTP/1.0 200 OK\r\n\r\nuntil the close").await,
        Ok(())
    );
    assert_eq!(
        outcome(&check, BUSY).await.unwrap_err(),
        "the status was 503 Service Unavailable"
    );
    assert!(
        outcome(&check, "HTTP/1.1 302 Found\r\nlocation: /\r\n\r\n")
            .await
            .is_err()
    );
    let check = check.statuses([200, 503]);
    assert_eq!(outcome(&check, BUSY).await, Ok(()));
    assert!(outcome(&check, EMPTY).await.is_err());
}

#[tokio::test]
async fn a_broken_response_fails() {
    let check = HttpCheck::get("/");
    for (reply, text) in [
        ("", "no HTTP response"),
        ("-ERR unknown command\r\n", "no HTTP response"),
        (
            "HTTP/1.1 200 OK\r\ncontent-length: 10\r\n\r\nhalf",
            "body broke off",
        ),
    ] {
        let error = outcome(&check, reply).await.unwrap_err();
        assert!(error.contains(text), "{error}");
    }
}

#[tokio::test]
async fn an_endless_body_is_read_only_as_far_as_the_bound() {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap().into();
    let server = tokio::spawn(async move {
        let (mut stream, _) = listener.accept().await.unwrap();
        read_head(&mut stream).await.unwrap();
        stream.write_all(b"HTTP/1.1 200 OK\r\n\r\n").await.unwrap();
        while stream.write_all(&[b'x'; 4096]).await.is_ok() {}
    });
    let both = async { (HttpCheck::get("/").check(&address).await, server.await) };
    let (checked, hung_up) = soon(both).await;
    assert!(checked.is_ok() && hung_up.is_ok());
}

#[test]
fn bad_settings_are_refused_and_tokens_are_not_shown() {
    let root = || HttpCheck::get("/?token=hunter2");
    for (check, setting) in [
        (HttpCheck::get("healthz?token=hunter2"), "path"),
        (HttpCheck::get("http://me:hunter2@a.test/"), "path"),
        (HttpCheck::get("/a b\r\nx: y"), "path"),
        (root().statuses([]), "statuses"),
        (root().statuses([200, 99]), "statuses"),
        (root().port(0), "port"),
        (root().host_header("a.test\r\nx: y"), "host_header"),
        (root().host_header("me:hunter2@a.test"), "host_header"),
    ] {
        let error = check.validate().unwrap_err().to_string();
        assert!(error.starts_with(setting), "{error}");
        assert!(!format!("{error} {check:?}").contains("hunter2"));
    }
    assert_eq!(root().validate(), Ok(()));
}

#[cfg(feature = "tls")]
#[tokio::test]
async fn https_verifies_the_name_that_the_host_was_found_by() {
    let (web, root) = Web::secure("a.test").await;
    let address = Address::from(web.address);
    let tls = banditpool::driver::Tls::with_roots(root).unwrap();
    let check = HttpCheck::get("/").tls(tls);
    check
        .check(&address.clone().with_server_name("a.test"))
        .await
        .unwrap();
    let error = check
        .check(&address.with_server_name("b.test"))
        .await
        .unwrap_err();
    assert!(error.to_string().contains("certificate"), "{error}");
}
