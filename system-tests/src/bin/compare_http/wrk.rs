//! Runs wrk and reads its figures.

use std::process::Command;

/// Only `done` is defined, so no Lua runs while wrk measures.
const REPORT: &str = r#"
done = function(summary, latency)
    local errors = summary.errors
    print("figures", summary.requests, summary.duration, errors.status,
        errors.connect + errors.read + errors.write + errors.timeout,
        latency:percentile(50), latency:percentile(99))
end
"#;

pub struct Figures {
    pub per_second: f64,
    pub p50_millis: f64,
    pub p99_millis: f64,
    /// Responses with an error status, and requests that got none.
    pub failure_share: f64,
}

impl Figures {
    pub fn median(runs: &[Self]) -> Self {
        let median = |figure: fn(&Self) -> f64| {
            let mut values: Vec<_> = runs.iter().map(figure).collect();
            values.sort_by(f64::total_cmp);
            (values[(values.len() - 1) / 2] + values[values.len() / 2]) / 2.0
        };
        Self {
            per_second: median(|run| run.per_second),
            p50_millis: median(|run| run.p50_millis),
            p99_millis: median(|run| run.p99_millis),
            failure_share: median(|run| run.failure_share),
        }
    }
}

pub fn run(port: u16, connections: usize, seconds: usize) -> Figures {
    let script = tempfile::NamedTempFile::new().expect("a file can be made");
    std::fs::write(&script, REPORT).expect("the file can be written");
    let output = Command::new("wrk")
        .args([
            "-t1",
            &format!("-c{connections}"),
            &format!("-d{seconds}s"),
            "-s",
        ])
        .arg(script.path())
        .arg(format!("http://127.0.0.1:{port}/"))
        .output()
        .expect("wrk is installed");
    let text = String::from_utf8_lossy(&output.stdout);
    let line = text.lines().find_map(|line| line.strip_prefix("figures"));
    let words = line.unwrap_or_default().split_whitespace();
    let numbers: Vec<f64> = words.filter_map(|word| word.parse().ok()).collect();
    let [answered, micros, bad_statuses, unanswered, p50, p99] = numbers[..] else {
        panic!(
            "wrk failed:\n{text}{}",
            String::from_utf8_lossy(&output.stderr)
        );
    };
    Figures {
        per_second: answered / micros * 1e6,
        p50_millis: p50 / 1e3,
        p99_millis: p99 / 1e3,
        failure_share: (bad_statuses + unanswered) / (answered + unanswered),
    }
}
