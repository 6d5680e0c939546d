//! Our reading of a Caddyfile, beside that of Caddy itself.
//!
//! Caddy's own build has no forwardproxy plugin. So its copy of each file has `error 599` in
//! the proxy's place and at the proxy's rank, and a client that gets 599 would have reached it.

use std::io::{Read, Write};
use std::net::{Ipv4Addr, SocketAddr};
use std::path::Path;
use std::process::Command;

use banditpool::proxy::Proxy;
use socket2::{Domain, Socket, Type};
use system_tests::process::{Process, free_port};
use tempfile::TempDir;

const SITES: usize = 150;
const CLIENTS: [u8; 4] = [1, 2, 3, 4];
const MATCHERS: &str = "@a remote_ip 127.0.0.1
    @b client_ip 127.0.0.2/31
    @c not remote_ip 127.0.0.2
    @d {
        remote_ip 127.0.0.1
        remote_ip 127.0.0.3 127.0.0.4
        not remote_ip 127.0.0.4
    }
    @e not {
        remote_ip private_ranges
        not client_ip 127.0.0.4
    }";

fn caddy(home: &TempDir, subcommand: &str, file: &str) -> Command {
    std::fs::write(home.path().join("Caddyfile"), file).unwrap();
    let program = Path::new(env!("CARGO_MANIFEST_DIR")).join("../target/conda/caddy/bin/caddy");
    let mut command = Command::new(program);
    command.args([subcommand, "--config", "Caddyfile"]);
    command.current_dir(home.path()).env_clear();
    command.env("HOME", home.path());
    command
}

/// Writes sites at random, from a seed.
struct Writer(u64);

impl Writer {
    fn below(&mut self, count: usize) -> usize {
        self.0 = (self.0.wrapping_mul(6_364_136_223_846_793_005)).wrapping_add(1);
        (self.0 >> 33) as usize % count
    }

    fn one_of(&mut self, words: &[&'static str]) -> &'static str {
        words[self.below(words.len())]
    }

    fn block(&mut self, depth: usize, holds_proxy: bool) -> String {
        let count = self.below(3);
        let mut lines: Vec<_> = (0..count).map(|_| self.handler(depth, false)).collect();
        if holds_proxy {
            lines.insert(self.below(count + 1), self.handler(depth, true));
        }
        lines.join("\n")
    }

    fn handler(&mut self, depth: usize, holds_proxy: bool) -> String {
        let named = self.one_of(&["@a", "@b", "@c", "@d", "@e"]);
        let matcher = self.one_of(&[named, "*", ""]);
        if depth < 3 && self.below(2) == 0 {
            let name = self.one_of(&["route", "handle", "handle"]);
            let inside = self.block(depth + 1, holds_proxy);
            return format!("{name} {matcher} {{\n{inside}\n}}");
        }
        match self.below(4) {
            _ if holds_proxy => format!("PROXY {matcher} STATUS"),
            0 => format!("abort {named}"),
            1 => format!("respond {named} 403"),
            2 => format!("redir {named} http://elsewhere.test"),
            _ => format!("header {named} X-Seen yes"),
        }
    }
}

fn reaches_caddys_proxy(client: u8, host: &str, port: u16) -> bool {
    let at = |last, port| SocketAddr::from((Ipv4Addr::new(127, 0, 0, last), port)).into();
    let mut socket = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
    socket.bind(&at(client, 0)).unwrap();
    socket.connect(&at(1, port)).unwrap();
    let request = format!("GET http://{host}/ HTTP/1.0\r\n\r\n");
    socket.write_all(request.as_bytes()).unwrap();
    let mut reply = String::new();
    // `abort` may reset the connection.
    let _ = socket.read_to_string(&mut reply);
    reply.starts_with("HTTP/1.0 599")
}

async fn reaches_ours(proxy: &Proxy, client: u8) -> bool {
    let request = http::Request::get("/").body(tonic::body::Body::empty());
    let client = SocketAddr::from(([127, 0, 0, client], 1));
    proxy.handle(request.unwrap(), client).await.status() != 403
}

#[tokio::test]
async fn the_same_clients_reach_the_proxy_as_in_caddy() {
    let mut writer = Writer(7);
    let (mut partly_open, mut needlessly_refused) = (0, 0);
    for order in [
        "after file_server",
        "before respond",
        "before handle",
        "first",
    ] {
        let (home, port) = (TempDir::new().unwrap(), free_port());
        let head = format!(
            "{{\nadmin off\nauto_https off\ndefault_bind 127.0.0.1\norder PROXY {order}\n}}\n\
             (matchers) {{\n{MATCHERS}\n}}\n"
        );
        let sites = (0..SITES).map(|index| {
            let (host, body) = (format!("s{index}.test"), writer.block(0, true));
            let site = format!("http://{host}:{port} {{\nimport matchers\n{body}\n}}\n");
            (host, site)
        });
        let (hosts, sites): (Vec<_>, Vec<_>) = sites.unzip();
        let theirs = format!("{head}{}", sites.concat());
        let theirs = theirs.replace("PROXY", "error").replace("STATUS", "599");
        let mut server =
            Process::start(&mut caddy(&home, "run", &theirs), &home.path().join("log"));
        server.wait_for_port(port);

        for (host, site) in hosts.iter().zip(sites) {
            let expected = CLIENTS.map(|client| reaches_caddys_proxy(client, host, port));
            let ours = format!("{head}{site}").replace("PROXY", "forward_proxy");
            let mut got = [false; CLIENTS.len()];
            match Proxy::builder().caddyfile(ours.replace("STATUS", "")) {
                Ok(builder) => {
                    let proxy = builder.build().unwrap();
                    for (got, client) in got.iter_mut().zip(CLIENTS) {
                        *got = reaches_ours(&proxy, client).await;
                    }
                }
                Err(error) => {
                    assert!(error.to_string().contains("no client"), "{error}\n{ours}");
                    // Caddy merges two handles with one matcher, and we keep to its manual.
                    needlessly_refused += usize::from(expected.contains(&true));
                    continue;
                }
            }
            assert_eq!(got, expected, "{ours}");
            partly_open += usize::from(got.contains(&true) && got.contains(&false));
        }
    }
    assert!(
        needlessly_refused < SITES / 5,
        "{needlessly_refused} refused"
    );
    assert!(
        partly_open > SITES,
        "only {partly_open} sites tell clients apart"
    );
}

#[test]
fn the_same_sites_are_https_on_the_same_ports_as_in_caddy() {
    let home = TempDir::new().unwrap();
    let addresses = ":80 :443 :8080 a.test a.test:80 a.test:8080 *.a.test localhost:8080 \
        127.0.0.1:8080 [::1]:8080 http:// https:// http://a.test http://a.test:8080 https://:8443";
    for address in addresses.split(' ') {
        let file = |handler| format!("{address} {{\n{handler}\n}}\n");
        let adapted = caddy(&home, "adapt", &file("abort")).output();
        let adapted = adapted.expect("caddy runs (scripts/test installs it)");
        let config: serde_json::Value = serde_json::from_slice(&adapted.stdout).expect(address);
        let server = &config["apps"]["http"]["servers"]["srv0"];
        let port = server["listen"][0].as_str().unwrap();
        // As it starts, Caddy adds TLS on port 443, and for each host that it was not told to skip.
        let has_host = server["routes"][0]["match"][0]["host"].is_array();
        let is_automatic = has_host && port != ":80" && server["automatic_https"].is_null();
        let is_https =
            port == ":443" || is_automatic || server["tls_connection_policies"].is_array();

        let builder = Proxy::builder().caddyfile(file("forward_proxy")).unwrap();
        let proxy = builder.build().unwrap();
        let our_port = format!(":{}", proxy.listen_addresses()[0].port());
        let needs_tls = proxy.check_listen(([127, 0, 0, 1], 0).into()).is_err();
        assert_eq!((&*our_port, needs_tls), (port, is_https), "{address}");
    }
}
