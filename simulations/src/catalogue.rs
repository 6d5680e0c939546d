//! The scenarios.

use std::ops::Range;

use crate::fleets;
use crate::scenario::{ALWAYS, Kind, MS, Scenario, Sizes, Trouble};

const EQUAL: [f64; 10] = [10.0; 10];
const MIXED: [f64; 10] = [5.0, 5.0, 5.0, 10.0, 10.0, 10.0, 20.0, 20.0, 40.0, 40.0];
const MIDDLE: Range<f64> = 20.0..40.0;
const TEN_TIMES_SLOWER: Trouble = Trouble::Slow {
    share: 1.0,
    factor: 10.0,
};

/// The eight scenarios that the default strategy has targets for.
pub fn standard() -> Vec<Scenario> {
    let pauses = Scenario::new(
        "pauses",
        "each host stops for 300 ms in every 5 s",
        &EQUAL,
        2000.0,
    );
    let pause = Trouble::Pauses {
        length: 0.3,
        period: 5.0,
    };
    vec![
        Scenario::new("healthy", "10 hosts of 10 ms, 70% busy", &EQUAL, 2800.0),
        Scenario::new(
            "mixed",
            "hosts of 5, 5, 5, 10, 10, 10, 20, 20, 40 and 40 ms",
            &MIXED,
            2400.0,
        ),
        Scenario::new(
            "brownout",
            "two hosts 10 times slower from 20 s to 40 s",
            &EQUAL,
            2000.0,
        )
        .trouble(0..2, MIDDLE, TEN_TIMES_SLOWER),
        Scenario::new(
            "black-hole",
            "one host refuses everything from 20 s to 40 s",
            &EQUAL,
            2000.0,
        )
        .trouble(0..1, MIDDLE, Trouble::Refuses(1.0)),
        Scenario::new("flaky", "three hosts refuse 20%", &EQUAL, 1600.0).trouble(
            0..3,
            ALWAYS,
            Trouble::Refuses(0.2),
        ),
        (0..10).fold(pauses, |scenario, host| {
            scenario.trouble(host..host + 1, host as f64 * 0.5..f64::INFINITY, pause)
        }),
        Scenario::new(
            "herd-mixed",
            "as mixed, through 100 clients",
            &MIXED,
            3000.0,
        )
        .with(|scenario| scenario.clients = 100),
        Scenario::new(
            "herd-healthy",
            "as healthy, through 100 clients",
            &EQUAL,
            3000.0,
        )
        .with(|scenario| scenario.clients = 100),
    ]
}

/// Short requests beside reports, transactions and listeners, and hosts that are bad but needed.
pub fn mixed_workloads() -> Vec<Scenario> {
    let two_minutes =
        |scenario: &mut Scenario| (scenario.duration, scenario.warm_up) = (120.0, 10.0);
    let database = |name, summary, distances: &[f64], workers, rate| {
        let mut scenario = Scenario::new(name, summary, &vec![2.0; distances.len()], rate);
        for (host, distance) in scenario.hosts.iter_mut().zip(distances) {
            (host.distance, host.workers) = (distance * MS, workers);
        }
        scenario.with(two_minutes)
    };
    let cold = Trouble::Cold {
        factor: 6.0,
        requests: 1000.0,
    };
    vec![
        database(
            "reports",
            "three hosts of 2 ms; 1% of requests take 1 s",
            &[0.0; 3],
            8,
            1000.0,
        )
        .with(|scenario| scenario.long = Some((0.01, Kind::Long(1.0)))),
        database(
            "reports-near-far",
            "two hosts near, two 30 ms away; 0.5% take 2 s",
            &[0.0, 0.0, 30.0, 30.0],
            16,
            400.0,
        )
        .with(|scenario| scenario.long = Some((0.005, Kind::Long(2.0)))),
        database(
            "transactions-near-far",
            "one host near, two far; 10% are held for 200 ms",
            &[0.0, 30.0, 30.0],
            16,
            200.0,
        )
        .with(|scenario| scenario.long = Some((0.1, Kind::Held(0.2)))),
        database(
            "listener-near-far",
            "one host near, one far; each client holds a connection for good",
            &[0.0, 30.0],
            16,
            20.0,
        )
        .with(|scenario| (scenario.clients, scenario.listens_from) = (2, Some(6.0))),
        database(
            "reports-brownout",
            "1% take 500 ms; one host of three is 10 times slower for 40 s",
            &[0.0; 3],
            16,
            400.0,
        )
        .with(|scenario| scenario.long = Some((0.01, Kind::Long(0.5))))
        .trouble(0..1, 40.0..80.0, TEN_TIMES_SLOWER),
        Scenario::new(
            "cold-then-needed",
            "one host of three restarts with a cold cache; 75 s later all are needed",
            &[10.0; 3],
            300.0,
        )
        .trouble(0..1, 13.0..15.0, Trouble::Refuses(1.0))
        .trouble(0..1, 15.0..f64::INFINITY, cold)
        .with(two_minutes)
        .with(|scenario| (scenario.surge, scenario.warm_up) = (Some((90.0, 1000.0 / 300.0)), 90.0)),
        Scenario::new(
            "needed-flaky",
            "half the hosts refuse 20%, and the rest cannot cope alone",
            &EQUAL,
            2800.0,
        )
        .trouble(0..5, ALWAYS, Trouble::Refuses(0.2))
        .with(|scenario| scenario.warm_up = 10.0),
    ]
}

/// Other time scales, rates, fleet sizes, latency shapes and faults.
pub fn varied() -> Vec<Scenario> {
    [scales(), shapes(), faults()].concat()
}

pub fn all() -> Vec<Scenario> {
    [standard(), mixed_workloads(), fleets::scenarios(), varied()].concat()
}

pub fn find(name: &str) -> Option<Scenario> {
    all().into_iter().find(|scenario| scenario.name == name)
}

fn scales() -> Vec<Scenario> {
    let brownout = |name, summary, means: &[f64], slow, rate| {
        Scenario::new(name, summary, means, rate).trouble(0..slow, MIDDLE, TEN_TIMES_SLOWER)
    };
    let trickle = |scenario: &mut Scenario| (scenario.clients, scenario.duration) = (1, 6000.0);
    vec![
        brownout(
            "microseconds",
            "brownout at 50 µs a request, 400,000 a second",
            &EQUAL,
            2,
            2000.0,
        )
        .stretched(0.005),
        brownout(
            "seconds",
            "brownout at 5 s a request, 4 a second",
            &EQUAL,
            2,
            2000.0,
        )
        .stretched(500.0),
        Scenario::new("trickle", "as mixed, one request a second", &MIXED, 1.0).with(trickle),
        Scenario::new(
            "trickle-flaky",
            "as flaky, one request a second",
            &EQUAL,
            1.0,
        )
        .trouble(0..3, ALWAYS, Trouble::Refuses(0.2))
        .with(trickle),
        brownout("pair", "brownout of one host of two", &[10.0; 2], 1, 240.0),
        brownout(
            "thousand",
            "brownout of 100 hosts of 1,000",
            &[10.0; 1000],
            100,
            5000.0,
        )
        .with(|scenario| scenario.clients = 1),
        brownout(
            "herd-brownout",
            "as brownout, through 100 clients",
            &EQUAL,
            2,
            2000.0,
        )
        .with(|scenario| scenario.clients = 100),
        Scenario::new(
            "small-fast",
            "two hosts take 2 ms but have one worker; four take 10 ms and have 16",
            &[2.0, 2.0, 10.0, 10.0, 10.0, 10.0],
            3000.0,
        )
        .with(|scenario| {
            scenario.clients = 20;
            for (index, host) in scenario.hosts.iter_mut().enumerate() {
                host.workers = if index < 2 { 1 } else { 16 };
            }
        }),
        Scenario::new("mixed-full", "as mixed, 93% busy", &MIXED, 3900.0),
        Scenario::new("near-full", "as healthy, 92% busy", &EQUAL, 3680.0),
        Scenario::new(
            "weighted",
            "three hosts have 4 times the workers, and weight 4",
            &[10.0; 6],
            4200.0,
        )
        .with(|scenario| {
            for host in &mut scenario.hosts[..3] {
                (host.workers, host.weight) = (16, 4);
            }
        }),
    ]
}

fn shapes() -> Vec<Scenario> {
    let (mut spiky, spikes) = (
        EQUAL,
        Trouble::Slow {
            share: 0.1,
            factor: 50.0,
        },
    );
    spiky[..3].fill(4.0);
    vec![
        Scenario::new("heavy-tail", "as healthy, with sigma 1.5", &EQUAL, 2400.0)
            .with(|scenario| scenario.sizes = Sizes::LogNormal { sigma: 1.5 }),
        Scenario::new(
            "bimodal",
            "as mixed; 5% of requests are 20 times the rest",
            &MIXED,
            2400.0,
        )
        .with(|scenario| {
            scenario.sizes = Sizes::Bimodal {
                share: 0.05,
                factor: 20.0,
            }
        }),
        Scenario::new(
            "spiky",
            "three hosts take 4 ms, but 200 ms one time in ten",
            &spiky,
            1600.0,
        )
        .trouble(0..3, ALWAYS, spikes),
        Scenario::new(
            "reports-busy",
            "one client, three hosts of 6 ms; the 2% that take 1 s hold 10 of 24 workers",
            &[6.0; 3],
            500.0,
        )
        .with(|scenario| {
            (scenario.clients, scenario.long) = (1, Some((0.02, Kind::Long(1.0))));
            scenario.sizes = Sizes::LogNormal { sigma: 0.1 };
            for host in &mut scenario.hosts {
                host.workers = 8;
            }
        }),
        Scenario::new(
            "reports-busy-near-far",
            "one client; two hosts of 6 ms are near, two 30 ms away; 1% take 1 s",
            &[6.0; 4],
            500.0,
        )
        .with(|scenario| {
            scenario.clients = 1;
            scenario.long = Some((0.01, Kind::Long(1.0)));
            scenario.sizes = Sizes::LogNormal { sigma: 0.2 };
            for (index, host) in scenario.hosts.iter_mut().enumerate() {
                host.workers = 8;
                host.distance = if index < 2 { 0.0 } else { 30.0 * MS };
            }
        }),
        Scenario::new(
            "slow-dials",
            "as brownout; a dial takes 200 ms",
            &EQUAL,
            2000.0,
        )
        .trouble(0..2, MIDDLE, TEN_TIMES_SLOWER)
        .with(|scenario| scenario.dial = 200.0 * MS),
        Scenario::new(
            "scored",
            "as mixed; callers score the 5 ms hosts 0.2, the rest 0.9",
            &MIXED,
            600.0,
        )
        .with(|scenario| {
            for (index, host) in scenario.hosts.iter_mut().enumerate() {
                host.score = if index < 3 { 0.2 } else { 0.9 };
            }
        }),
    ]
}

fn faults() -> Vec<Scenario> {
    vec![
        Scenario::new(
            "hung",
            "two hosts hang from 20 s to 40 s; callers just drop out",
            &EQUAL,
            2000.0,
        )
        .trouble(0..2, MIDDLE, Trouble::Hangs)
        .with(|scenario| scenario.drops_on_timeout = true),
        (0..12).fold(
            Scenario::new(
                "roaming",
                "each host in turn is 5 times slower for 5 s",
                &EQUAL,
                2800.0,
            ),
            |scenario, turn| {
                let (host, from) = (turn % 10, turn as f64 * 5.0);
                scenario.trouble(
                    host..host + 1,
                    from..from + 5.0,
                    Trouble::Slow {
                        share: 1.0,
                        factor: 5.0,
                    },
                )
            },
        ),
        Scenario::new("slightly-flaky", "half the hosts refuse 3%", &EQUAL, 2800.0).trouble(
            0..5,
            ALWAYS,
            Trouble::Refuses(0.03),
        ),
        Scenario::new(
            "rejecting",
            "one host calls every request wrong, at once",
            &EQUAL,
            2000.0,
        )
        .trouble(0..1, ALWAYS, Trouble::Rejects),
        Scenario::new("all-flaky", "every host refuses 5%", &EQUAL, 3000.0).trouble(
            0..10,
            ALWAYS,
            Trouble::Refuses(0.05),
        ),
        Scenario::new(
            "all-failing",
            "every host refuses half from 20 s to 40 s",
            &EQUAL,
            3000.0,
        )
        .trouble(0..10, MIDDLE, Trouble::Refuses(0.5)),
        Scenario::new(
            "outage",
            "every host refuses everything from 20 s to 25 s",
            &EQUAL,
            3000.0,
        )
        .trouble(0..10, 20.0..25.0, Trouble::Refuses(1.0)),
        Scenario::new(
            "most-failing",
            "seven hosts refuse half from 20 s to 40 s",
            &EQUAL,
            800.0,
        )
        .trouble(0..7, MIDDLE, Trouble::Refuses(0.5)),
        Scenario::new(
            "herd-flaky",
            "as flaky, through 100 clients",
            &EQUAL,
            1600.0,
        )
        .trouble(0..3, ALWAYS, Trouble::Refuses(0.2))
        .with(|scenario| scenario.clients = 100),
    ]
}
