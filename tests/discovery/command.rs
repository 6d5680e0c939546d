//! `banditpool discover`, run as a process.

use serde_json::{Value, json};
use tokio::process::Command;

use crate::name_server::{Mischief, NameServer, SERVICE, SRV};
use crate::sockets::{ClosedPort, Web};

/// The exit code, the output and the error output.
async fn discover(server: &NameServer, args: &[&str]) -> (i32, String, String) {
    outcome(command(server).args(args)).await
}

fn command(server: &NameServer) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_banditpool"));
    command.args(["discover", "--nameserver", &server.address.to_string()]);
    command
}

async fn outcome(command: &mut Command) -> (i32, String, String) {
    let output = command.output().await.unwrap();
    let text = |bytes| String::from_utf8(bytes).unwrap();
    (
        output.status.code().unwrap(),
        text(output.stdout),
        text(output.stderr),
    )
}

#[tokio::test]
async fn each_target_is_printed_with_its_health_and_one_is_chosen() {
    let (server, dead, web) = (
        NameServer::start().await,
        ClosedPort::new(),
        Web::ok().await,
    );
    let (dead_port, port) = (dead.address().port(), web.address.port());
    server
        .zone()
        .target(10, 60, "a.test", dead_port)
        .target(20, 5, "b.test", port)
        .srv(30, 1, "gone.test", 1);

    let (code, table, warnings) = discover(&server, &[SERVICE]).await;
    assert_eq!(
        (code, &*warnings),
        (
            0,
            "banditpool: warning: the target gone.test has no address\n"
        )
    );
    let rows: Vec<Vec<_>> = table
        .lines()
        .map(|line| line.split_whitespace().collect())
        .collect();
    assert_eq!(
        rows[0],
        [
            "TARGET", "PORT", "ADDRESS", "PRIORITY", "WEIGHT", "CHECK", "HEALTH"
        ]
    );
    assert_eq!(
        rows[1][..5],
        ["a.test", &dead_port.to_string(), "127.0.0.1", "10", "60"]
    );
    let refused = format!(
        "ms down: cannot connect to {}: Connection refused",
        dead.address()
    );
    assert!(rows[1][6..].join(" ").starts_with(&refused), "{table}");
    assert_eq!(rows[2][6..], ["ms", "up"]);
    assert!(
        table.ends_with(&format!("chosen: b.test:{port} (127.0.0.1:{port})\n")),
        "{table}"
    );

    let (code, text, warnings) = discover(&server, &["--json", SERVICE]).await;
    assert_eq!((code, &*warnings), (0, ""));
    let report: Value = serde_json::from_str(&text).unwrap();
    let chosen = json!({"target": "b.test", "port": port, "address": web.address.to_string(), "priority": 20, "weight": 5});
    assert_eq!(report["chosen"], chosen);
    assert_eq!(
        [
            &report["targets"][0]["health"],
            &report["targets"][1]["health"]
        ],
        ["down", "up"]
    );
    assert!(report["targets"][1]["check_ms"].as_f64().unwrap() > 0.0);
    assert_eq!(
        report["warnings"],
        json!(["the target gone.test has no address"])
    );
    assert_eq!(report["error"], Value::Null);
}

#[tokio::test]
async fn with_no_healthy_target_it_fails_and_gives_the_cause() {
    let (server, dead) = (NameServer::start().await, ClosedPort::new());
    let fails_with = async |args: &[&str], cause: &str| {
        let (code, table, error) = discover(&server, args).await;
        assert!(
            code == 1 && error.contains(cause) && !table.contains("chosen"),
            "{code} {error}"
        );
        let (code, text, _) = discover(&server, &[args, &["--json"]].concat()).await;
        let report: Value = serde_json::from_str(&text).unwrap();
        assert_eq!((code, &report["chosen"]), (1, &Value::Null));
        assert!(report["error"].as_str().unwrap().contains(cause), "{text}");
    };
    fails_with(&[SERVICE], "has no SRV records").await;
    fails_with(&["not a name"], "must be a DNS name").await;
    server.zone().target(0, 1, "a.test", dead.address().port());
    fails_with(&[SERVICE], "refused").await;
    server.zone().misbehave(SERVICE, SRV, Mischief::Silence);
    fails_with(&[SERVICE, "--timeout", "0.2"], "no answer").await;
}

#[tokio::test]
async fn an_http_check_passes_over_a_host_that_connects_but_is_ill() {
    let (server, well) = (NameServer::start().await, Web::ok().await);
    let ill = Web::replying("HTTP/1.1 500 Internal Server Error\r\n\r\n").await;
    server
        .zone()
        .target(0, 1, "ill.test", ill.address.port())
        .target(1, 1, "well.test", well.address.port());
    assert!(
        discover(&server, &[SERVICE])
            .await
            .1
            .contains("chosen: ill.test")
    );
    let (_, table, _) = discover(&server, &[SERVICE, "--http", "/healthz"]).await;
    assert!(
        table.contains("down: the status was 500") && table.contains("chosen: well.test"),
        "{table}"
    );
    assert!(well.requests.lock().unwrap()[0].starts_with("GET /healthz "));
}

#[tokio::test]
async fn a_tls_check_wants_the_targets_name_under_the_systems_roots() {
    let (server, (web, root)) = (NameServer::start().await, Web::secure("b.test").await);
    let port = web.address.port();
    server
        .zone()
        .srv(0, 1, "a.test", port)
        .ip("a.test", "127.0.0.1");
    let roots = format!("{}/roots-{port}.pem", env!("CARGO_TARGET_TMPDIR"));
    let report = async |pem: &str| {
        std::fs::write(&roots, pem).unwrap();
        let mut command = command(&server);
        command.args([SERVICE, "--json", "--http", "/", "--tls", "--timeout", "30"]);
        command
            .env("SSL_CERT_FILE", &roots)
            .env_remove("SSL_CERT_DIR");
        let (code, text, _) = outcome(&mut command).await;
        std::fs::remove_file(&roots).unwrap();
        (code, serde_json::from_str::<Value>(&text).unwrap())
    };
    let fails_with = async |pem: &str, cause: &str| {
        let (code, report) = report(pem).await;
        assert!(
            code == 1 && report["error"].as_str().unwrap().contains(cause),
            "{report}"
        );
    };
    fails_with(&root, "not valid for name").await;
    server.zone().clear().target(0, 1, "b.test", port);
    fails_with(&Web::secure("b.test").await.1, "invalid peer certificate").await;
    fails_with("", "root").await;
    assert!(web.requests.lock().unwrap().is_empty());

    let (code, report) = report(&root).await;
    assert_eq!((code, &report["chosen"]["target"]), (0, &json!("b.test")));
    assert!(web.requests.lock().unwrap()[0].contains(&format!("host: b.test:{port}")));
}

#[tokio::test]
async fn bad_arguments_are_usage_errors() {
    let server = NameServer::start().await;
    for args in [
        &[][..],
        &[SERVICE, "--timeout", "NaN"],
        &[SERVICE, "--timeout", "0"],
        &[SERVICE, "--tls"],
    ] {
        let (code, output, error) = discover(&server, args).await;
        assert!(
            code == 2 && output.is_empty() && error.starts_with("error:"),
            "{args:?}: {error}"
        );
    }
}
