//! The `http_balancer` example.

use std::io::{Read, Write};
use std::net::{Ipv4Addr, TcpStream};

use system_tests::nginx::Nginx;
use system_tests::process::{Process, example, free_port};

fn exchange(port: u16, request: &str) -> String {
    let mut stream = TcpStream::connect((Ipv4Addr::LOCALHOST, port)).unwrap();
    stream
        .set_read_timeout(Some(std::time::Duration::from_secs(30)))
        .unwrap();
    stream.write_all(request.as_bytes()).unwrap();
    let mut response = String::new();
    stream.read_to_string(&mut response).unwrap();
    response
}

#[test]
fn it_forwards_all_but_hop_by_hop_headers_and_tells_of_an_outage() {
    let (backend, port) = (free_port(), free_port());
    let seen = "$http_host $request_uri $http_x_forwarded_for $http_x_kept \
                [$http_connection$http_x_one$http_x_two$http_te$http_proxy_authorization]";
    let site = format!(
        "server {{
             listen 127.0.0.1:{backend}; keepalive_timeout 60 60;
             add_header Proxy-Authenticate Basic; add_header X-Back yes;
             return 200 '{seen}';
         }}"
    );
    let mut nginx = Nginx::start(backend, &site, &[]);
    let log = tempfile::NamedTempFile::new().unwrap();
    let arguments = ["--listen", &format!("127.0.0.1:{port}"), &nginx.address()];
    let mut balancer = Process::start(example("http_balancer").args(arguments), log.path());
    balancer.wait_for_port(port);

    let headers = "Host: shop.test\r\nConnection: close, X-One\r\nConnection: x-two\r\n\
                   X-One: 1\r\nX-Two: 2\r\nTE: gzip\r\nProxy-Authorization: Basic eA==\r\n\
                   X-Kept: kept\r\n\r\n";
    let get = |target| exchange(port, &format!("GET {target} HTTP/1.1\r\n{headers}"));
    let response = get("/a?b");
    assert!(
        response.ends_with("shop.test /a?b 127.0.0.1 kept []"),
        "{response}"
    );
    assert!(response.contains("x-back: yes"), "{response}");
    assert!(
        !response.contains("keep-alive") && !response.contains("proxy-"),
        "{response}"
    );
    let response = get("http://other.test/c");
    assert!(
        response.ends_with("other.test /c 127.0.0.1 kept []"),
        "{response}"
    );

    nginx.kill();
    balancer.wait_until(|| TcpStream::connect(nginx.address()).is_err());
    let response = get("/");
    assert!(response.starts_with("HTTP/1.1 503"), "{response}");
    assert!(
        balancer.output().contains("refused"),
        "{}",
        balancer.output()
    );
}

#[test]
fn it_names_what_is_wrong_with_its_arguments() {
    for (arguments, said) in [
        ("127.0.0.1:1", "--listen is missing"),
        ("--listen 127.0.0.1:0", "no backend"),
        ("--listen 80 127.0.0.1:1", "--listen takes IP:PORT"),
        (
            "--listen 127.0.0.1:0 --threads 0 127.0.0.1:1",
            "--threads takes",
        ),
        ("--listen 127.0.0.1:0 backend", "the port is missing"),
    ] {
        let output = example("http_balancer")
            .args(arguments.split(' '))
            .output()
            .unwrap();
        let error = String::from_utf8_lossy(&output.stderr);
        assert!(!output.status.success() && error.contains(said), "{error}");
    }
}
