//! Fleets of many small clients, which are measured against one shared proxy.
//!
//! There are five kinds. Each has a scenario, and [`generated`] draws others of the same kinds.

use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use crate::scenario::{MS, Scenario, Trouble};

/// The chance that a host has a noisy neighbour in one period.
const NOISY_CHANCE: f64 = 0.15;

pub fn scenarios() -> Vec<Scenario> {
    let quiet = "200 clients; every 3 s, another fifth of 20 hosts is 4 times slower";
    let noisy = "60 clients; each of 30 hosts is now and then 3 times slower for 5 s";
    let busy = "100 clients; 10 hosts, 90% busy";
    let replicas = "50 clients; each of three hosts in turn is 5 times slower for 10 s";
    let zones = "40 clients; three hosts are 15 ms away, and the near three cannot cope alone";
    let rng = &mut StdRng::seed_from_u64(1);
    vec![
        fleet(20, 4, 200, 0.5)
            .named("quiet-clients", quiet)
            .slow_in_turn(4, 3.0, 4.0),
        fleet(30, 4, 60, 0.5)
            .named("noisy-neighbours", noisy)
            .slow_by_chance(5.0, 3.0, rng),
        fleet(10, 4, 100, 0.9).named("busy-fleet", busy),
        fleet(3, 8, 50, 0.5)
            .named("three-replicas", replicas)
            .slow_in_turn(1, 10.0, 5.0)
            .with(|scenario| {
                scenario.rate = 3000.0;
                for host in &mut scenario.hosts {
                    host.mean = 4.0 * MS;
                }
            }),
        fleet(6, 4, 40, 2.0 / 3.0)
            .named("busy-zones", zones)
            .half_far(15.0 * MS),
    ]
}

/// The fleet of this number, with sizes, rates and a time scale of its own.
pub fn generated(number: u64) -> Scenario {
    let rng = &mut StdRng::seed_from_u64(number);
    let workers = *[2, 4, 4, 8].choose(rng).expect("there are options");
    let hosts = rng.random_range(5..=(128 / workers).min(40));
    let clients = log_uniform(rng, 20.0, 300.0) as usize;
    let busy = rng.random_range(0.35..0.6);
    let period = log_uniform(rng, 2.0, 10.0);
    let factor = rng.random_range(2.5..6.0);
    let (scenario, kind) = match number % 5 {
        0 => (
            fleet(hosts, workers, clients, busy).slow_in_turn(hosts / 5, period, factor),
            format!("every {period:.0} s another fifth is {factor:.0} times slower"),
        ),
        1 => (
            fleet(hosts, workers, clients, busy).slow_by_chance(period, factor, rng),
            format!("some are {factor:.0} times slower for {period:.0} s"),
        ),
        2 => (
            fleet(hosts, workers, clients, rng.random_range(0.75..0.92)),
            "all are busy".into(),
        ),
        3 => (
            fleet(3 + hosts % 2, 2 * workers, clients, busy).slow_in_turn(1, period, factor),
            format!("each in turn is {factor:.0} times slower for {period:.0} s"),
        ),
        _ => (
            fleet(hosts / 4 * 2 + 2, workers, clients, busy + 0.2).half_far(factor * 5.0 * MS),
            format!("half are {:.0} ms away", factor * 5.0),
        ),
    };
    let stretch = log_uniform(rng, 0.1, 10.0);
    let summary = format!(
        "{clients} clients, {} hosts of {} workers, {:.0} a second; {kind}; all times x {stretch:.1}",
        scenario.hosts.len(),
        scenario.hosts[0].workers,
        scenario.rate,
    );
    scenario
        .named(format!("fleet-{number}").leak(), summary.leak())
        .with(|scenario| scenario.duration = 30.0)
        .stretched(stretch)
}

fn log_uniform(rng: &mut StdRng, least: f64, most: f64) -> f64 {
    rng.random_range(least.ln()..most.ln()).exp()
}

/// Equal hosts of 10 ms, with the share `busy` of their workers in use.
fn fleet(hosts: usize, workers: usize, clients: usize, busy: f64) -> Scenario {
    let rate = busy * (hosts * workers) as f64 / (10.0 * MS);
    Scenario::new("", "", &vec![10.0; hosts], rate).with(|scenario| {
        scenario.clients = clients;
        scenario.duration = 45.0;
        scenario.warm_up = 10.0;
        for host in &mut scenario.hosts {
            host.workers = workers;
        }
    })
}

impl Scenario {
    fn named(self, name: &'static str, summary: &'static str) -> Self {
        Self {
            name,
            summary,
            ..self
        }
    }

    /// In each `period`, the next `group` hosts are `factor` times slower.
    fn slow_in_turn(mut self, group: usize, period: f64, factor: f64) -> Self {
        let groups = self.hosts.len() / group;
        let slower = Trouble::Slow { share: 1.0, factor };
        for turn in 0..(self.duration / period).ceil() as usize {
            let first = turn % groups * group;
            let from = turn as f64 * period;
            self = self.trouble(first..first + group, from..from + period, slower);
        }
        self
    }

    /// In each `period`, at an offset of its own, a host may be `factor` times slower.
    fn slow_by_chance(mut self, period: f64, factor: f64, rng: &mut StdRng) -> Self {
        let slower = Trouble::Slow { share: 1.0, factor };
        for host in 0..self.hosts.len() {
            let mut from = -rng.random_range(0.0..period);
            while from < self.duration {
                if rng.random_bool(NOISY_CHANCE) {
                    self = self.trouble(host..host + 1, from..from + period, slower);
                }
                from += period;
            }
        }
        self
    }

    fn half_far(mut self, distance: f64) -> Self {
        let near = self.hosts.len() / 2;
        for host in &mut self.hosts[near..] {
            host.distance = distance;
        }
        self
    }
}
