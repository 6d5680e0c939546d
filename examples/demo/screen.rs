//! The table of hosts and the summary. On a terminal the table is redrawn in place;
//! anywhere else it is printed once for each phase.

use std::io::{self, IsTerminal, Stdout, Write};
use std::time::Duration;

use banditpool::HostStatus;

use crate::load::{Load, REQUESTS_PER_SECOND, Sample, TARGET};
use crate::server::{SLOW_DELAY, USUAL_DELAY};
use crate::{NAMES, Phase};

const BAR: usize = 10;

pub struct Screen {
    out: Stdout,
    is_live: bool,
    table: Vec<String>,
}

impl Screen {
    pub fn open() -> io::Result<Self> {
        let mut out = io::stdout();
        writeln!(
            out,
            "Four echo servers on loopback wait {USUAL_DELAY:?} before each reply, or {SLOW_DELAY:?} when slow.\n\
             Two services each send them {REQUESTS_PER_SECOND} requests a second, and retry none.\n\
             share: of the last second's requests.  score: a decaying average, in which a\n\
             reply within {TARGET:?} counts as 1.  latency: as the service estimates it.\n"
        )?;
        let is_dumb = std::env::var_os("TERM").is_some_and(|term| term == "dumb");
        let is_live = out.is_terminal() && !is_dumb;
        Ok(Self {
            out,
            is_live,
            table: Vec::new(),
        })
    }

    pub fn draw(&mut self, time: Duration, phase: &Phase, loads: &[Load; 2]) -> io::Result<()> {
        let former = std::mem::replace(&mut self.table, table(time, phase, loads));
        if !self.is_live {
            return Ok(());
        }
        // Up to the top of the former table; each line then erases what it overwrites.
        let up = "\x1b[A".repeat(former.len());
        writeln!(self.out, "{up}{}\x1b[K", self.table.join("\x1b[K\n"))
    }

    /// Leaves the present table on the screen for good.
    pub fn keep(&mut self) -> io::Result<()> {
        let table = std::mem::take(&mut self.table);
        if !self.is_live {
            writeln!(self.out, "{}", table.join("\n"))?;
        }
        writeln!(self.out)
    }

    pub fn summarize(&mut self, runs: &[(String, Vec<Sample>)]) -> io::Result<()> {
        let out = &mut self.out;
        writeln!(
            out,
            "whole run    requests  failures       p50       p99      mean"
        )?;
        for (name, samples) in runs {
            let failures = samples.iter().filter(|sample| sample.failed).count();
            let mut times: Vec<_> = samples.iter().map(|sample| sample.took).collect();
            times.sort();
            let count = times.len();
            let [p50, p99] = [50, 99].map(|p| millis(times.get(count * p / 100).copied()));
            let mean = millis(times.iter().sum::<Duration>().checked_div(count as u32));
            writeln!(
                out,
                "{name:<12} {count:>8} {failures:>9} {p50:>9} {p99:>9} {mean:>9}"
            )?;
        }
        writeln!(
            out,
            "\nA dead host fails only the requests that it holds as it dies: under either\n\
             selecter, a caller whose dial is refused moves to another host."
        )
    }
}

fn table(time: Duration, phase: &Phase, loads: &[Load; 2]) -> Vec<String> {
    let [ours, theirs] = loads.each_ref().map(Load::status);
    let columns = format!("{:<15} score  latency", "share");
    let mut lines = vec![
        format!("{:.1} s: {}", time.as_secs_f64(), phase.title),
        format!("{:16}{:<33}{}", "", ours.name, theirs.name),
        format!("{:16}{columns}   {columns}", "  host"),
    ];
    for (name, (a, b)) in NAMES.iter().zip(ours.hosts.iter().zip(&theirs.hosts)) {
        let (left, right) = (cells(&loads[0], a), cells(&loads[1], b));
        lines.push(format!("  {name} {:<12}{left}   {right}", a.state));
    }
    lines
}

fn cells(load: &Load, host: &HostStatus) -> String {
    let share = load.share(&host.address);
    let bar = "#".repeat((share * BAR as f64).round() as usize);
    let score = host.score.map_or("-".into(), |score| format!("{score:.2}"));
    let (percent, latency) = (share * 100.0, millis(host.latency));
    format!("{percent:>3.0}% {bar:<BAR$} {score:>5} {latency:>8}")
}

fn millis(time: Option<Duration>) -> String {
    time.map_or("-".into(), |time| {
        format!("{:.1} ms", time.as_secs_f64() * 1e3)
    })
}
