//! `banditpool forward-proxy`, run as a program.

use std::net::SocketAddr;
use std::process::Stdio;
use std::time::Duration;

use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::process::{Child, Command};

use crate::support::*;

const DRAINING: &str = "banditpool: draining; a second signal stops at once\n";
pub const PROGRAM: &str = env!("CARGO_BIN_EXE_banditpool");
const WITH_PASSWORD: &str = "forwardproxy {\nbasicauth a {$PROXY_PASSWORD}\nallow 127.0.0.1\n}";

async fn spawn(arguments: &str, config: impl AsRef<[u8]>) -> Child {
    spawn_by(Command::new(PROGRAM), arguments, config).await
}

async fn spawn_by(mut command: Command, arguments: &str, config: impl AsRef<[u8]>) -> Child {
    let mut child = command
        .args(["forward-proxy", "--config", "/dev/stdin"])
        .args(arguments.split(' '))
        .env("PROXY_PASSWORD", "hunter2")
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .kill_on_drop(true)
        .spawn()
        .unwrap();
    child
        .stdin
        .take()
        .unwrap()
        .write_all(config.as_ref())
        .await
        .unwrap();
    child
}

/// The exit code, stdout and stderr.
pub async fn finish(child: Child) -> (Option<i32>, String, String) {
    let output = soon(child.wait_with_output()).await.unwrap();
    let text = |bytes| String::from_utf8(bytes).unwrap();
    (
        output.status.code(),
        text(output.stdout),
        text(output.stderr),
    )
}

async fn serve(config: &str) -> (Child, SocketAddr) {
    listening(spawn("--listen 127.0.0.1:0", config).await).await
}

async fn listening(mut child: Child) -> (Child, SocketAddr) {
    let mut lines = BufReader::new(child.stdout.as_mut().unwrap()).lines();
    let line = soon(lines.next_line()).await.unwrap().unwrap();
    let address = line
        .strip_prefix("listening on http://")
        .unwrap()
        .parse()
        .unwrap();
    (child, address)
}

/// The next line on stderr. It reads no further, so that [`finish`] gets the rest.
async fn next_note(child: &mut Child) -> String {
    let mut lines = BufReader::with_capacity(1, child.stderr.as_mut().unwrap()).lines();
    soon(lines.next_line()).await.unwrap().unwrap()
}

pub async fn terminate(child: &Child) {
    let script = format!("kill -s TERM {}", child.id().unwrap());
    assert!(
        Command::new("sh")
            .args(["-c", &script])
            .status()
            .await
            .unwrap()
            .success()
    );
}

#[tokio::test]
async fn check_prints_the_settings_and_notes_what_it_ignores() {
    let file = "\u{feff}:8080 {\r\n\tgzip\r\n\tForwardProxy {\r\n\t\tbasicauth a hunter2\r\n\t\tports 80 443\r\n\t}\r\n}";
    let utf16: Vec<_> = file.encode_utf16().flat_map(u16::to_le_bytes).collect();
    let (code, out, err) = finish(spawn("--check --max-conns 9", utf16).await).await;
    assert_eq!(code, Some(0), "{err}");
    assert!(
        out.starts_with("users            1\nports            80 443\n"),
        "{out}"
    );
    assert!(
        out.ends_with("max_conns        9\n") && !out.contains("hunter2"),
        "{out}"
    );
    assert!(err.contains("line 2: ignored"), "{err}");
}

#[tokio::test]
async fn a_mistake_stops_the_command_with_its_line() {
    let (code, out, err) =
        finish(spawn("--listen 127.0.0.1:0", "forwardproxy {\n\nports web\n}").await).await;
    assert_eq!((code, &*out), (Some(1), ""));
    assert!(
        err.starts_with("banditpool: /dev/stdin: line 3: ports must be"),
        "{err}"
    );
}

#[tokio::test]
async fn an_open_proxy_needs_the_flag() {
    let (code, _, err) = finish(spawn("--check --listen 0.0.0.0:3128", "forwardproxy").await).await;
    assert_eq!(code, Some(1));
    assert!(
        err.contains("basicauth") && err.contains("--allow-anyone"),
        "{err}"
    );
    let consenting = spawn(
        "--check --listen 0.0.0.0:3128 --allow-anyone",
        "forwardproxy",
    )
    .await;
    assert_eq!(finish(consenting).await.0, Some(0));
}

#[tokio::test]
async fn a_port_in_use_is_named() {
    let taken = Origin::new().await;
    let (code, _, err) =
        finish(spawn(&format!("--listen {}", taken.address), "forwardproxy").await).await;
    assert_eq!(code, Some(1));
    assert!(
        err.contains(&format!("cannot listen on {}", taken.address)),
        "{err}"
    );
}

#[tokio::test]
async fn the_bare_word_serves_and_guards_localhost() {
    let ((_child, proxy), origin) = (serve("forwardproxy").await, Origin::new().await);
    let request = format!("GET http://localhost:{}/", origin.address.port());
    assert_eq!(
        Peer::connect(ip(1), proxy)
            .await
            .ask(&request, "")
            .await
            .status(),
        403
    );
}

#[tokio::test]
async fn sigterm_drains_and_a_second_one_stops() {
    for is_patient in [true, false] {
        let ((child, proxy), origin) = (serve(WITH_PASSWORD).await, Origin::new().await);
        let mut idle = Peer::connect(ip(1), proxy).await;
        let mut client = Peer::connect(ip(1), proxy).await;
        let reply = client
            .ask(&format!("CONNECT {}", origin.address), &basic("a:hunter2"))
            .await;
        assert_eq!(reply.status(), 200);
        let mut server = origin.accept().await;

        terminate(&child).await;
        assert_eq!(idle.rest().await, "");
        client.passes("still here", &mut server).await;
        match is_patient {
            true => drop((client, server)),
            false => terminate(&child).await,
        }
        let (code, _, err) = finish(child).await;
        assert_eq!(code, Some(if is_patient { 0 } else { 1 }), "{err}");
        assert!(
            err.contains("draining") && !err.contains("hunter2"),
            "{err}"
        );
    }
}

#[tokio::test]
async fn running_out_of_descriptors_is_reported_once_and_refusals_are_not() {
    let mut limited = Command::new("sh");
    limited.args(["-c", r#"ulimit -n 32 && exec "$0" "$@""#, PROGRAM]);
    let child = spawn_by(limited, "--listen 127.0.0.1:0", WITH_PASSWORD).await;
    let (mut child, proxy) = listening(child).await;
    let mut crowd = Vec::new();
    for _ in 0..32 {
        crowd.push(Peer::connect(ip(1), proxy).await);
    }
    assert_eq!(
        next_note(&mut child).await,
        "banditpool: cannot accept a connection: Too many open files (os error 24)"
    );
    // Long enough for several more tries.
    tokio::time::sleep(Duration::from_millis(200)).await;
    drop(crowd);

    let request = format!("CONNECT {}", Origin::new().await.spawn());
    let mut client = Peer::connect(ip(1), proxy).await;
    assert_eq!(client.ask(&request, &basic("a:guess")).await.status(), 407);
    drop(client);
    terminate(&child).await;
    assert_eq!(finish(child).await.2, DRAINING);
}

#[tokio::test]
async fn an_ejection_is_reported_once() {
    let config =
        "forwardproxy {\nallow 127.0.0.1\noutgoing {\nips 127.0.0.2 127.0.0.3\npolicy first\n}\n}";
    let ((mut child, proxy), origin) = (serve(config).await, Origin::new().await);
    origin.ignore(2, 2);
    let request = format!("GET http://{}/close", origin.spawn());
    for _ in 0..5 {
        let mut client = Peer::connect(ip(1), proxy).await;
        assert_eq!(client.ask(&request, "").await.body, "127.0.0.3");
    }
    let note = next_note(&mut child).await;
    assert!(
        note.starts_with("banditpool: source address 127.0.0.2 ejected"),
        "{note}"
    );
    terminate(&child).await;
    assert_eq!(finish(child).await.2, DRAINING);
}
