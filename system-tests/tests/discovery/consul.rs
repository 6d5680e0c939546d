//! A real Consul with its default DNS settings, which cut an answer short without saying so.

use std::net::ToSocketAddrs;
use std::path::Path;
use std::process::Command;

use banditpool::discovery::{Dns, Resolver};
use serde_json::json;
use system_tests::namespace::isolate;
use system_tests::process::Process;
use system_tests::wait::PATIENCE;

use crate::system::cover;

#[test]
fn every_instance_is_found_with_only_a_nameserver_line() {
    isolate(async |namespace| {
        let _file = cover(&namespace, "/etc/resolv.conf", "nameserver 127.0.0.1\n");
        let sizes = [("few", 40), ("many", 200)];
        let instances = sizes.into_iter().flat_map(|(name, size)| {
            (1..=size).map(move |n| {
                json!({"id": format!("{name}-{n}"), "name": name, "address": format!("127.0.1.{n}"), "port": 7000})
            })
        });
        let config = json!({
            "services": instances.collect::<Vec<_>>(),
            "ports": {"dns": 53},
            "node_name": "test",
            "disable_update_check": true,
        });
        let folder = tempfile::tempdir().unwrap();
        let file = folder.path().join("consul.json");
        std::fs::write(&file, config.to_string()).unwrap();
        let program =
            Path::new(env!("CARGO_MANIFEST_DIR")).join("../target/conda/consul/bin/consul");
        let mut command = Command::new(program);
        command.args(["agent", "-dev", "-config-file"]).arg(file);
        let mut consul = Process::start(&mut command, &folder.path().join("log"));
        let log = folder.path().join("log");
        let registered = || {
            std::fs::read_to_string(&log)
                .unwrap()
                .matches("Synced service")
                .count()
        };
        consul.wait_until(|| registered() >= 240);

        for (name, size) in sizes {
            let name = format!("{name}.service.consul");
            let by_the_c_library = (name.as_str(), 7000).to_socket_addrs().unwrap();
            assert_eq!(by_the_c_library.count(), 3);
            for mut dns in [Dns::host(&format!("{name}:7000")), Dns::srv_name(&name)] {
                let answer = dns.resolve(PATIENCE).await.unwrap();
                assert_eq!(answer.hosts().len(), size, "{dns:?}");
            }
        }
    });
}
