//! Imports run down the layers, the engine's have no circle, and the state machines do no I/O.

use std::collections::{BTreeMap, BTreeSet};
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

/// The names that `code` takes from its parent module.
fn sibling_imports(code: &str) -> BTreeSet<String> {
    let first_word = |text: &str| -> String {
        let is_in_word = |c: &char| c.is_alphanumeric() || *c == '_';
        text.trim_start().chars().take_while(is_in_word).collect()
    };
    let mut names = BTreeSet::new();
    for rest in code.split("super::").skip(1) {
        match rest.strip_prefix('{').and_then(|rest| rest.split_once('}')) {
            Some((list, _)) => names.extend(list.split(',').map(first_word)),
            None => names.extend([first_word(rest)]),
        }
    }
    names.remove("");
    names
}

/// The files that are left once those that import no others have been taken away, again and again.
fn files_in_circles(mut imports: BTreeMap<String, BTreeSet<String>>) -> Vec<String> {
    let mut settled = BTreeSet::new();
    while let Some((file, _)) = imports.iter().find(|(_, used)| used.is_subset(&settled)) {
        let file = file.clone();
        imports.remove(&file);
        settled.insert(file);
    }
    imports.into_keys().collect()
}

/// A name that is taken from `engine/mod.rs` counts as a circle, since that imports every file.
#[test]
fn the_engine_has_no_circle_of_imports() {
    let mut imports = BTreeMap::new();
    for (path, code) in sources() {
        if let Some(file) = path.strip_prefix("pooling/engine/") {
            assert!(!code.contains("crate::pooling::engine"), "{path}");
            imports.insert(file.to_owned(), sibling_imports(&code));
        }
    }
    assert!(imports["borrow"].contains("wait"));
    assert_eq!(files_in_circles(imports), [""; 0]);
}

#[test]
fn the_check_sees_a_circle() {
    let files = [
        ("a", "use super::{b, leaf};"),
        ("b", "use super::a::Thing;"),
        ("c", "use super::leaf::{One, Two};"),
        ("d", "use super::Engine;"),
        ("leaf", ""),
    ];
    let imports = files.map(|(file, code)| (file.to_owned(), sibling_imports(code)));
    assert_eq!(files_in_circles(imports.into()), ["a", "b", "d"]);
}

/// Which locks may be held together, and when, is checked as the code runs, by
/// `support::lock_order`.
#[test]
fn the_state_machines_have_no_runtime_clock_or_driver_and_own_no_lock() {
    for (path, code) in sources() {
        if is_within(&path, "pooling/pool") || is_within(&path, "pooling/queue") {
            for word in ["tokio", "Mutex", "Instant", "crate::driver", "async "] {
                assert!(!code.contains(word), "{path} uses {word}");
            }
        }
    }
}
