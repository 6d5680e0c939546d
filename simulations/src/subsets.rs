//! A large fleet with and without subsets: how many connections hosts hold, and how
//! evenly they are loaded.

use crate::contender::Contender;
use crate::report::{Figures, SLICES};
use crate::scenario::Scenario;
use crate::traffic;

/// By host, in ascending order.
pub struct Spread {
    pub name: &'static str,
    pub conns: Vec<f64>,
    /// Requests, as a multiple of the mean.
    pub load: Vec<f64>,
    pub figures: Figures,
}

/// 1,000 clients and 200 hosts of 10 ms, a quarter busy.
pub fn fleet() -> Scenario {
    Scenario::new(
        "fleet",
        "1,000 clients and 200 hosts",
        &[10.0; 200],
        20_000.0,
    )
    .with(|scenario| (scenario.clients, scenario.duration) = (1000, 30.0))
}

pub fn measure(scenario: &Scenario, contender: &Contender) -> Spread {
    let report = traffic::run(scenario, contender, 1);
    let sorted = |mut values: Vec<f64>| {
        values.sort_by(f64::total_cmp);
        values
    };
    let shares = report.shares(0..SLICES);
    Spread {
        name: contender.name,
        // No connection is closed in so short a run, so each dial is one held.
        conns: sorted(report.dials.iter().map(|&dials| dials.into()).collect()),
        load: sorted(
            shares
                .iter()
                .map(|share| share * shares.len() as f64)
                .collect(),
        ),
        figures: report.figures(),
    }
}
