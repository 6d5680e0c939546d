//! Random workloads, for finding those on which the default strategy is behind a simpler one.
//!
//! A number names a workload for good. It draws a fleet, a request mix and a fault, and then
//! a rate that the fleet can carry throughout, given good choices.

use std::ops::Range;

use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use crate::report::Figures;
use crate::scenario::{ALWAYS, Kind, MS, Scenario, Sizes, Trouble};

/// A workload is drawn with hosts of this many seconds, and then stretched.
const UNIT: f64 = 10.0 * MS;
/// About how many requests a workload has.
const REQUESTS: f64 = 40_000.0;
/// Failures that differ by less than this many percent of the requests count as equal.
const FAILURE_NOISE: f64 = 0.05;

struct Draw {
    rng: StdRng,
    words: Vec<String>,
}

/// The workload of this number. Its summary says what was drawn.
pub fn workload(number: u64) -> Scenario {
    let mut draw = Draw {
        rng: StdRng::seed_from_u64(number),
        words: Vec::new(),
    };
    let mut scenario = draw.fleet();
    let busy = draw.rng.random_range(0.05..0.85);
    let work = draw.requests(&mut scenario);
    let fault = draw.fault(scenario.hosts.len());
    let spared = &scenario.hosts[fault.as_ref().map_or(0, |fault| fault.0)..];
    let capacity: f64 = spared
        .iter()
        .map(|host| host.workers as f64 / (host.mean * work))
        .sum();
    scenario.rate = busy * capacity;
    scenario.duration = (REQUESTS / scenario.rate).max(2000.0 * UNIT);
    scenario.warm_up = scenario.duration / 10.0;
    scenario.listens_from = scenario.listens_from.map(|_| scenario.duration / 20.0);
    if let Some((hosts, trouble)) = fault {
        let middle = scenario.duration / 3.0..scenario.duration * 2.0 / 3.0;
        scenario = match trouble {
            Trouble::Pauses { period, .. } => (0..hosts).fold(scenario, |scenario, host| {
                let from = period * host as f64 / hosts as f64;
                scenario.trouble(host..host + 1, from..f64::INFINITY, trouble)
            }),
            Trouble::Cold { .. } => scenario
                .trouble(
                    0..hosts,
                    middle.start * 0.9..middle.start,
                    Trouble::Refuses(1.0),
                )
                .trouble(0..hosts, middle.start..f64::INFINITY, trouble),
            Trouble::Slow { share: ..1.0, .. } | Trouble::Refuses(..0.5) => {
                scenario.trouble(0..hosts, ALWAYS, trouble)
            }
            _ => scenario.trouble(0..hosts, middle, trouble),
        };
    }
    // No run is shorter than the default decay window, over which a host is tried again.
    let stretch = draw.between(0.1..10.0).max(60.0 / scenario.duration);
    let mut scenario = scenario.stretched(stretch);
    draw.words.push(format!(
        "{:.1} ms, {:.0} a second for {:.0} s, {:.0}% busy",
        UNIT * stretch / MS,
        scenario.rate,
        scenario.duration,
        busy * 100.0
    ));
    scenario.name = format!("random-{number}").leak();
    scenario.summary = draw.words.join("; ").leak();
    scenario
}

impl Draw {
    /// Uniform in the logarithm.
    fn between(&mut self, range: Range<f64>) -> f64 {
        self.rng
            .random_range(range.start.ln()..range.end.ln())
            .exp()
    }

    fn one_of<T: Copy>(&mut self, options: &[T]) -> T {
        *options.choose(&mut self.rng).expect("there are options")
    }

    fn fleet(&mut self) -> Scenario {
        let count = self.one_of(&[2, 3, 3, 4, 5, 8, 12, 30]);
        let workers = self.one_of(&[2, 4, 8, 16]).min(128 / count);
        let mut scenario = Scenario::new("", "", &vec![UNIT / MS; count], 0.0);
        scenario.clients = self.one_of(&[1, 2, 4, 4, 10, 40]);
        let (shape, distance) = (
            self.one_of(&["equal", "equal", "unequal", "near and far"]),
            self.between(1.0..20.0),
        );
        for (index, host) in scenario.hosts.iter_mut().enumerate() {
            host.workers = workers;
            match shape {
                "unequal" => host.mean *= self.between(0.5..4.0),
                "near and far" => host.distance = (index % 2) as f64 * distance * UNIT,
                _ => {}
            }
        }
        let clients = scenario.clients;
        self.words.push(format!(
            "{count} {shape} hosts of {workers} workers, {clients} clients"
        ));
        scenario
    }

    /// Draws the mix, and returns the mean work of a request as a multiple of a short one's.
    fn requests(&mut self, scenario: &mut Scenario) -> f64 {
        let sigma = self.one_of(&[0.1, 0.5, 0.5, 1.0, 1.5]);
        scenario.sizes = Sizes::LogNormal { sigma };
        self.words.push(format!("sigma {sigma}"));
        match self.rng.random_range(0..6) {
            0 | 1 => {
                let (share, times) = (self.between(0.002..0.05), self.between(20.0..300.0));
                scenario.long = Some((share, Kind::Long(times * UNIT)));
                self.words
                    .push(format!("{:.1}% are {times:.0} times longer", share * 100.0));
                return 1.0 + share * times;
            }
            2 => {
                let (share, times) = (self.between(0.01..0.3), self.between(5.0..100.0));
                scenario.long = Some((share, Kind::Held(times * UNIT)));
                // Held connections must not fill the pools, which no strategy could help.
                scenario.max_conns = 1000;
                self.words.push(format!(
                    "{:.0}% are held {times:.0} times longer",
                    share * 100.0
                ));
            }
            3 => {
                scenario.listens_from = Some(0.0);
                self.words.push("listeners".into());
            }
            _ => {}
        }
        1.0
    }

    /// A trouble, and how many hosts have it.
    fn fault(&mut self, count: usize) -> Option<(usize, Trouble)> {
        let hosts = self.rng.random_range(1..=count.div_ceil(3));
        let (factor, share) = (self.between(2.0..20.0), self.between(0.03..0.4));
        let length = self.between(10.0..60.0) * UNIT;
        let (trouble, words) = match self.rng.random_range(0..10) {
            0 | 1 => (
                Trouble::Slow { share: 1.0, factor },
                format!("{factor:.0} times slower for a time"),
            ),
            2 => (Trouble::Refuses(1.0), "refuse all for a time".into()),
            3 => (
                Trouble::Refuses(share),
                format!("refuse {:.0}%", share * 100.0),
            ),
            4 => (
                Trouble::Pauses {
                    length,
                    period: 15.0 * length,
                },
                "pause".into(),
            ),
            5 => (Trouble::Hangs, "hang for a time".into()),
            6 => (
                Trouble::Slow {
                    share,
                    factor: 3.0 * factor,
                },
                format!(
                    "are {:.0} times slower for {:.0}%",
                    3.0 * factor,
                    share * 100.0
                ),
            ),
            7 => (
                Trouble::Cold {
                    factor: factor.min(8.0),
                    requests: 300.0,
                },
                "restart cold".into(),
            ),
            _ => return None,
        };
        self.words.push(format!("{hosts} {words}"));
        Some((hosts, trouble))
    }
}

/// How far `ours` is behind the best of `rivals` in mean, in p99 and in failures, as ratios.
///
/// Against a rival that fails clearly more often, our latency counts half.
pub fn behind(ours: Figures, rivals: &[Figures]) -> [f64; 3] {
    let failures = |figures: &Figures| figures.failed + 10.0 * FAILURE_NOISE;
    rivals.iter().fold([0.0; 3], |worst, rival| {
        let is_bought = ours.failed + FAILURE_NOISE < 0.8 * rival.failed;
        let allowance = if is_bought { 2.0 } else { 1.0 };
        [
            worst[0].max(ours.mean / rival.mean / allowance),
            worst[1].max(ours.p99 / rival.p99 / allowance),
            worst[2].max(failures(&ours) / failures(rival)),
        ]
    })
}
