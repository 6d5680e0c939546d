//! The command, taking its listener and its certificate from a Caddyfile's site.

use std::net::SocketAddr;
use std::process::Stdio;
use std::sync::Arc;

use rustls::SupportedProtocolVersion;
use rustls::pki_types::CertificateDer;
use rustls::version::{TLS12, TLS13};
use tempfile::TempDir;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::process::{Child, Command};
use tokio_rustls::TlsConnector;

use crate::command::{PROGRAM, finish, terminate};
use crate::support::*;

const BLOCK: &str = "forward_proxy {; basic_auth a b; allow 127.0.0.1; }";

/// A folder with a certificate for `localhost`, and its key.
struct Folder {
    home: TempDir,
    certificate: CertificateDer<'static>,
}

impl Folder {
    fn new() -> Self {
        let home = TempDir::new().unwrap();
        let made = rcgen::generate_simple_self_signed(["localhost".to_owned()]).unwrap();
        std::fs::write(home.path().join("cert.pem"), made.cert.pem()).unwrap();
        let key = made.signing_key.serialize_pem();
        std::fs::write(home.path().join("key.pem"), key).unwrap();
        let certificate = made.cert.der().clone();
        Self { home, certificate }
    }

    /// Starts the command from another folder. `./` in an argument stands for this one.
    fn run(&self, file: &str, arguments: &str) -> Child {
        let path = self.home.path().join("Caddyfile");
        std::fs::write(&path, file.replace("BLOCK", BLOCK).replace("; ", "\n")).unwrap();
        let here = format!("{}/", self.home.path().display());
        Command::new(PROGRAM)
            .args(["forward-proxy", "--config"])
            .arg(path)
            .args(arguments.split_whitespace().map(|a| a.replace("./", &here)))
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .kill_on_drop(true)
            .spawn()
            .unwrap()
    }

    /// The status line of a request through `proxy`, over one version of TLS.
    async fn ask(
        &self,
        proxy: SocketAddr,
        version: &'static SupportedProtocolVersion,
    ) -> std::io::Result<String> {
        let mut roots = rustls::RootCertStore::empty();
        roots.add(self.certificate.clone()).unwrap();
        #[allow(deprecated, reason = "ring is the provider that the crate builds")]
        let provider = Arc::new(rustls::crypto::ring::default_provider());
        let config = rustls::ClientConfig::builder_with_provider(provider)
            .with_protocol_versions(&[version])
            .unwrap()
            .with_root_certificates(roots)
            .with_no_client_auth();
        let stream = Peer::connect(ip(1), proxy).await.0;
        let connector = TlsConnector::from(Arc::new(config));
        let mut stream = soon(connector.connect("localhost".try_into().unwrap(), stream)).await?;
        let origin = Origin::new().await.spawn();
        let request = format!("GET http://{origin}/ HTTP/1.1\r\n{}\r\n", basic("a:b"));
        stream.write_all(request.as_bytes()).await?;
        stream.flush().await?;
        let mut line = [0; 12];
        soon(stream.read_exact(&mut line)).await?;
        Ok(String::from_utf8_lossy(&line).into_owned())
    }
}

async fn listeners(child: &mut Child, scheme: &str, count: usize) -> Vec<SocketAddr> {
    let mut lines = BufReader::new(child.stdout.as_mut().unwrap()).lines();
    let mut addresses = Vec::new();
    for _ in 0..count {
        let line = soon(lines.next_line()).await.unwrap().expect("it ended");
        let address = line.strip_prefix(&format!("listening on {scheme}://"));
        addresses.push(address.expect(&line).parse().unwrap());
    }
    addresses
}

#[tokio::test]
async fn it_listens_on_each_address_that_the_site_binds_and_drains_them_all() {
    let folder = Folder::new();
    let mut child = folder.run(":0 {; bind 127.0.0.2 127.0.0.3; BLOCK; }", "");
    let request = format!("GET http://{}/", Origin::new().await.spawn());
    for (address, last) in listeners(&mut child, "http", 2).await.into_iter().zip(2..) {
        assert_eq!(address.ip(), ip(last));
        let mut client = Peer::connect(ip(1), address).await;
        assert_eq!(client.ask(&request, &basic("a:b")).await.status(), 200);
    }
    terminate(&child).await;
    assert_eq!(finish(child).await.0, Some(0));
}

#[tokio::test]
async fn an_https_site_speaks_tls_with_the_files_certificate_or_the_command_lines() {
    let folder = Folder::new();
    let given = "--listen 127.0.0.1:0 --tls-cert ./cert.pem --tls-key ./key.pem";
    for (site, arguments) in [
        (":0 {; bind localhost; tls cert.pem key.pem", ""),
        (
            ":443, a.test {; tls cert.pem key.pem",
            "--listen 127.0.0.1:0",
        ),
        (":443, a.test {", given),
        (":443, a.test {; tls me@a.test; bind 192.0.2.1", given),
        (":443, a.test {; tls /no/such.pem {$UNSET_KEY}", given),
    ] {
        let mut child = folder.run(&format!("{site}; BLOCK; }}"), arguments);
        let proxy = listeners(&mut child, "https", 1).await[0];
        assert_eq!(folder.ask(proxy, &TLS12).await.unwrap(), "HTTP/1.1 200");
    }

    let mut child = folder.run(":443 {; tls {; protocols tls1.3; }; BLOCK; }", given);
    let proxy = listeners(&mut child, "https", 1).await[0];
    assert_eq!(folder.ask(proxy, &TLS13).await.unwrap(), "HTTP/1.1 200");
    assert!(folder.ask(proxy, &TLS12).await.is_err());
}

#[tokio::test]
async fn it_refuses_to_serve_more_than_the_file_allows() {
    let folder = Folder::new();
    for (site, arguments, causes) in [
        (":443, a.test {", "--check", ["line 1 ", "--tls-cert"]),
        (
            ":443, a.test {",
            "--listen 127.0.0.1:0",
            ["line 1 ", "HTTPS"],
        ),
        (":81 {; tls me@a.test", "--check", ["line 2 ", "automatic"]),
        (
            ":81 {; tls gone.pem key.pem",
            "--check",
            ["line 2:", "gone.pem"],
        ),
        (
            ":81 {; tls key.pem cert.pem",
            "--check",
            ["line 2:", "BEGIN CERT"],
        ),
        (
            ":81 {; bind 127.0.0.1",
            "--check --listen 0.0.0.0:81",
            ["line 2 ", "loopback"],
        ),
        (":81 {; bind inner.test", "", ["no IP address", "--listen"]),
    ] {
        let (code, out, err) = finish(folder.run(&format!("{site}; BLOCK; }}"), arguments)).await;
        assert_eq!((code, &*out), (Some(1), ""), "{site}");
        let error = err.lines().last().unwrap();
        assert!(causes.iter().all(|cause| error.contains(cause)), "{error}");
    }
}

#[tokio::test]
async fn check_tells_what_it_applied_and_what_it_ignored() {
    let folder = Folder::new();
    let file = ":81 {; log; @m remote_ip 10.0.0.0/24; forward_proxy @m; }";
    let (code, out, err) = finish(folder.run(file, "--check")).await;
    assert_eq!(code, Some(0), "{err}");
    for note in [
        "line 1: applied the site's address",
        "line 2: ignored log",
        "line 3: applied @m",
        "without --listen, it will not start",
    ] {
        assert!(err.contains(note), "{err}");
    }
    let rows = "clients          10.0.0.0-10.0.0.255\nlisten           0.0.0.0:81 [::]:81\n";
    assert!(out.contains(rows), "{out}");
}
