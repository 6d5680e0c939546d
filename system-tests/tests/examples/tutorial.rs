//! Follows `docs/tutorial.md`, with the page's own commands. Its ports are fixed, so the test has
//! a network namespace of its own.

use std::collections::BTreeMap;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::path::Path;
use std::process::Command;

use system_tests::namespace::isolate_blocking;
use system_tests::process::Process;

use crate::{example, output_of};

const PAGE: &str = include_str!("../../../docs/tutorial.md");
const HOSTS: [&str; 2] = ["127.0.0.1:7001", "127.0.0.1:7002"];

/// The page's only command that contains `words`, as a single process where it can be one.
fn command(words: &str, folder: &Path) -> Command {
    let blocks = PAGE.split("```sh\n").skip(1);
    let lines = blocks.flat_map(|block| block.lines().take_while(|line| *line != "```"));
    let found: Vec<_> = lines.filter(|line| line.contains(words)).collect();
    assert_eq!(found.len(), 1, "{words}: {found:?}");
    let mut command = Command::new("sh");
    command.args(["-c", &format!("exec {}", found[0])]);
    command.current_dir(folder);
    command
}

/// Waits until the program prints a line with no error, whose counts for `HOSTS` are as wanted.
fn await_shares(program: &mut Process, log: &Path, wanted: impl Fn([u64; 2]) -> bool) {
    let printed = program.output().lines().count();
    program.wait_until(|| {
        let output = std::fs::read_to_string(log).unwrap();
        let mut seconds = (output.lines().skip(printed))
            .filter_map(|line| serde_json::from_str::<BTreeMap<String, u64>>(line).ok());
        seconds.any(|mut answers| {
            let counts = HOSTS.map(|host| answers.remove(host).unwrap_or(0));
            answers.is_empty() && wanted(counts)
        })
    });
}

fn page_data() -> String {
    let mut socket = TcpStream::connect("127.0.0.1:9000").unwrap();
    let request = "GET /?format=json HTTP/1.1\r\nHost: 127.0.0.1:9000\r\nConnection: close\r\n\r\n";
    socket.write_all(request.as_bytes()).unwrap();
    let mut reply = String::new();
    socket.read_to_string(&mut reply).unwrap();
    reply
}

#[test]
fn the_tutorial_shows_the_example_as_it_is() {
    let source = include_str!("../../../examples/tutorial.rs");
    let (_, code) = source.split_once("\n\n").unwrap();
    assert!(PAGE.contains(&format!("```rust,no_run\n{code}```")));
}

#[test]
fn each_step_of_the_tutorial_does_what_it_says() {
    isolate_blocking(|_| {
        let folder = tempfile::tempdir().unwrap();
        let folder = folder.path();
        let start = |words| Process::start(&mut command(words, folder), &folder.join(words));
        let both_serve = |[first, second]: [u64; 2]| first > 0 && second > 0;

        let mut servers = [start("--port 7001"), start("--port 7002")];
        servers[0].wait_for_port(7001);
        servers[1].wait_for_port(7002);
        let log = folder.join("program");
        let mut program = Process::start(&mut example("tutorial"), &log);
        await_shares(&mut program, &log, both_serve);

        output_of(&mut command("shutdown", folder));
        await_shares(&mut program, &log, |[first, _]| first == 0);
        program.wait_until(|| page_data().contains(r#""state":"unreachable""#));
        servers[0] = start("--port 7001");
        await_shares(&mut program, &log, both_serve);

        let mut pauses = start("client pause");
        await_shares(&mut program, &log, |[first, second]| second * 10 < first);
        program.wait_until(|| page_data().contains(r#""traffic_note":""#));
        pauses.kill();

        let metrics = output_of(&mut command("nc -klu", folder));
        let name = "service.cache.host.127_0_0_1_700";
        assert!(metrics.contains(name) && PAGE.contains(name), "{metrics}");
    });
}
