//! Drives a `Service` through random scripts in virtual time, and holds it against a ledger
//! that the driver keeps. A failing script is shrunk and printed.
//!
//! `MODEL_CASES` sets how many scripts each test runs, and `MODEL_SEED` which.

mod caller;
mod checks;
mod driver;
mod known;
mod ledger;
mod run;
mod script;

use proptest::prelude::*;
use proptest::test_runner::{RngSeed, TestRunner};

use script::{Mix, script};

fn setting<T: std::str::FromStr>(name: &str, default: T) -> T {
    std::env::var(name).map_or(default, |text| {
        text.parse()
            .unwrap_or_else(|_| panic!("{name} must be a whole number, not {text:?}"))
    })
}

fn explore(mix: Mix) {
    let config = ProptestConfig {
        cases: setting("MODEL_CASES", 300),
        rng_seed: RngSeed::Fixed(setting("MODEL_SEED", 1)),
        failure_persistence: None,
        max_shrink_iters: 3_000,
        ..ProptestConfig::default()
    };
    let verdict = TestRunner::new(config).run(&script(mix), |script| {
        run::run(&script).map_err(TestCaseError::fail)
    });
    if let Err(proptest::test_runner::TestError::Fail(why, script)) = &verdict {
        panic!("{why}\n{script}");
    }
    verdict.unwrap();
}

#[test]
fn sound_while_every_host_works() {
    explore(Mix {
        faults: false,
        total_cap: false,
    });
}

#[test]
fn sound_while_hosts_fail() {
    explore(Mix {
        faults: true,
        total_cap: false,
    });
}

#[test]
fn sound_under_a_total_cap() {
    explore(Mix {
        faults: false,
        total_cap: true,
    });
}

#[test]
fn sound_under_a_total_cap_while_hosts_fail() {
    explore(Mix {
        faults: true,
        total_cap: true,
    });
}
