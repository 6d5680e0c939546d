//! Imports run down the layers, and the state machines do no I/O.

use std::fs;
use std::path::{Path, PathBuf};

/// From the bottom up. A module may import only those before it, so there can be no cycle.
const ORDER: &str = "support values choice/record choice/select status error choice/roster driver \
    pooling/pool pooling/queue telemetry health discovery pooling/engine choice/chooser \
    pooling/service";

/// What is built on a service, and the files that only list modules. They may import anything,
/// and nothing in `ORDER` may import them.
const ON_TOP: &str = "lib manual bin integrations telemetry/page choice/mod pooling/mod";

/// Each source file's path under `src/`, and its code without comments and unit tests.
fn sources() -> Vec<(String, String)> {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    let (mut paths, mut found): (Vec<PathBuf>, _) = (vec![root.clone()], Vec::new());
    while let Some(path) = paths.pop() {
        if path.is_dir() {
            paths.extend(
                fs::read_dir(path)
                    .unwrap()
                    .map(|entry| entry.unwrap().path()),
            );
        } else if path.extension().is_some_and(|end| end == "rs") && !path.ends_with("tests.rs") {
            let text = fs::read_to_string(&path).unwrap();
            let code = text
                .split("#[cfg(test)]\nmod tests {")
                .next()
                .unwrap()
                .lines();
            let code: Vec<_> = code.filter(|line| !line.trim().starts_with("//")).collect();
            let name = path.strip_prefix(&root).unwrap().with_extension("");
            found.push((name.to_str().unwrap().replace('\\', "/"), code.join("\n")));
        }
    }
    assert!(found.len() > 100);
    found
}

fn is_within(path: &str, module: &str) -> bool {
    (path.strip_prefix(module)).is_some_and(|rest| rest.is_empty() || rest.starts_with('/'))
}

/// `None` for what is on top, or is not known.
fn layer(path: &str) -> Option<usize> {
    let is_on_top = ON_TOP.split(' ').any(|top| is_within(path, top));
    let layer = ORDER.split_whitespace().position(|m| is_within(path, m));
    layer.filter(|_| !is_on_top)
}

/// What `code` imports from above `own`. A name from the crate's root counts as above.
fn upward_imports(own: usize, code: &str) -> Vec<String> {
    // A macro's `$crate` paths belong to where it is used, and a re-export only gives a public path.
    let code = code.replace("$crate::", "").replace("pub use crate::", "");
    let paths = code.split("crate::").skip(1).map(|rest| {
        let path = rest.split(|c: char| !c.is_alphanumeric() && c != '_' && c != ':');
        path.take(1).collect::<String>().replace("::", "/")
    });
    paths
        .filter(|path| layer(path).is_none_or(|layer| layer > own))
        .collect()
}

#[test]
fn no_import_points_up() {
    let mut faults = Vec::new();
    for (path, code) in sources() {
        match layer(&path) {
            Some(own) => faults.extend(
                upward_imports(own, &code)
                    .iter()
                    .map(|to| format!("{path} imports crate::{to}")),
            ),
            None if ON_TOP.split(' ').any(|top| is_within(&path, top)) => {}
            None => faults.push(format!("{path} has no layer")),
        }
    }
    assert!(faults.is_empty(), "{faults:#?}");
}

#[test]
fn the_check_sees_each_kind_of_upward_import() {
    let code = "use crate::pooling::engine::Engine; use crate::{Score}; \
        crate::integrations::redis::Role; crate::support::clock::Nanos";
    assert_eq!(
        upward_imports(layer("pooling/pool/mod").unwrap(), code).len(),
        3
    );
}

#[test]
fn the_state_machines_have_no_runtime_lock_or_driver() {
    for (path, code) in sources() {
        if is_within(&path, "pooling/pool") || is_within(&path, "pooling/queue") {
            for word in ["tokio", "Mutex", "Instant", "crate::driver", "async "] {
                assert!(!code.contains(word), "{path} uses {word}");
            }
        }
    }
}
