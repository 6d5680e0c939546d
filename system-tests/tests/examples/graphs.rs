//! `scripts/graphs`, with the real statsd, carbon and graphite-web.

use std::ffi::OsStr;
use std::fs;
use std::path::Path;
use std::process::Command;

use system_tests::chromium::Chromium;
use system_tests::process::Process;
use system_tests::prometheus::get_json;
use tempfile::NamedTempFile;

/// Asks the script to end when dropped, since it could not stop its servers if it were killed.
struct Script(Process);

impl Drop for Script {
    fn drop(&mut self) {
        let id = self.0.id().to_string();
        let _ = Command::new("kill").arg(&id).status();
        let children = format!("/proc/{id}/task/{id}/children");
        for _ in 0..200 {
            if fs::read(&children).unwrap_or_default().is_empty() {
                break;
            }
            std::thread::sleep(std::time::Duration::from_millis(50));
        }
    }
}

/// Runs the demo under the script, checks its graphs, and gives what the demo printed.
pub fn run_demo(demo: &OsStr) -> String {
    let path = Path::new(env!("CARGO_MANIFEST_DIR")).join("../scripts/graphs");
    let log = NamedTempFile::new().unwrap();
    let mut script = Script(Process::start(Command::new(path).arg(demo), log.path()));
    let output = || fs::read_to_string(log.path()).unwrap();
    for stage in ["all four are well", "both are revived", "Ctrl-C"] {
        script.0.wait_until(|| output().contains(stage));
    }
    let output = output();
    let (printed, rest) = output.split_once("\nGraphs: ").unwrap();

    let mut browser = Chromium::start();
    browser.open(rest.split(' ').next().unwrap()).unwrap();
    let drawn = browser.eval(
        "[...document.images].filter(image => image.naturalWidth > 0).map(image => new URL(image.src))
            .map(url => [Number(url.port), url.searchParams.get('target')])",
    );
    assert_eq!(drawn.as_array().unwrap().len(), 8, "{drawn}");
    for graph in drawn.as_array().unwrap() {
        let target = format!("maximumAbove({}, 0)", graph[1].as_str().unwrap());
        let query = [("target", &*target), ("from", "-10min"), ("format", "json")];
        let series = get_json(graph[0].as_u64().unwrap() as u16, "/render", &query);
        assert!(series[0].is_object(), "{target} is empty");
    }
    printed.to_owned()
}
