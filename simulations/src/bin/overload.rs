//! Prints goodput under overload.
//!
//! With no argument it prints the tables, and plots them to `target/simulations/overload.svg`.
//! With `FIRST_SEED COUNT` it runs so many random overloads, and prints the worst, and any that
//! eject a host that works.

use std::error::Error;
use std::path::Path;

use simulations::overload::{Abandoned, Case, Contender, Deadlines, generator, run};
use simulations::plot;

const SECONDS: usize = 40;
/// By this second a server has worked off what it was sent before the first deadline passed.
const SETTLED: usize = 15;
const LOADS: [f64; 8] = [0.5, 0.9, 1.2, 2.0, 3.0, 5.0, 7.0, 10.0];
const OVERLOADS: [f64; 3] = [1.2, 3.0, 10.0];
/// A load of 0.6 with a spike of 2 s.
const SPIKE: [(f64, usize); 3] = [(0.6, 4), (3.0, 2), (0.6, 14)];
const WORST_SHOWN: usize = 8;

fn main() -> Result<(), Box<dyn Error>> {
    match &std::env::args().skip(1).collect::<Vec<_>>()[..] {
        [] => {
            beside_peers()?;
            by_kind();
        }
        [first, count] => at_random(first.parse()?, count.parse()?),
        _ => return Err("usage: overload [FIRST_SEED COUNT]".into()),
    }
    Ok(())
}

fn beside_peers() -> Result<(), Box<dyn Error>> {
    let loads = LOADS.map(|load| load.to_string()).join(" | ");
    println!(
        "| Offered load | {loads} |\n{}|",
        "|---".repeat(LOADS.len() + 1)
    );
    let mut runs = Vec::new();
    for contender in Contender::ALL {
        let steady = |name: &str, case: fn(f64, usize) -> Case| {
            let goodput = |load| run(contender, &case(load, SECONDS)).goodput_from(0);
            let curve = LOADS.map(|load| (load, goodput(load)));
            let cells = curve.map(|(_, goodput)| format!("{goodput:.2}"));
            println!("| {name}: {} | {} |", contender.name(), cells.join(" | "));
            curve.to_vec()
        };
        let spike = Case {
            phases: SPIKE.to_vec(),
            ..Case::small_pool(0.0, 0)
        };
        let curves = [
            steady("small pool", Case::small_pool),
            steady("small servers", Case::small_servers),
            (1..)
                .map(f64::from)
                .zip(run(contender, &spike).goodput)
                .collect(),
        ];
        runs.push((contender.name(), curves));
    }
    let folder = Path::new("target/simulations");
    std::fs::create_dir_all(folder)?;
    plot::overload(&folder.join("overload.svg"), &runs)
}

/// Each cell is the worst of its kind, over the whole run and once it has settled.
fn by_kind() {
    println!(
        "\n| Worst goodput, whole run / settled | 1.2 | 3 | 10 | Ejections |\n|---|---|---|---|---|"
    );
    for (sockets, shares_sockets) in [("own", false), ("shared", true)] {
        for clients in [1, 10] {
            let servers = [
                Abandoned::IsFinished,
                Abandoned::IsSkipped,
                Abandoned::IsCancelled,
            ];
            let cases = servers.map(|abandoned| Case {
                abandoned,
                clients,
                shares_sockets,
                ..Case::small_servers(0.0, 0)
            });
            print_worst(
                &format!("small servers, {sockets} sockets, clients: {clients}"),
                &cases,
            );
        }
    }
    for (name, case) in [
        ("pool", Case::small_pool(0.0, 0)),
        ("servers", Case::small_servers(0.0, 0)),
    ] {
        let cases = [2, 3, 5].map(|borrows| Case {
            borrows,
            deadlines: Deadlines::Fixed(1_000),
            ..case.clone()
        });
        print_worst(&format!("small {name}, 2 to 5 borrows"), &cases);
    }
}

fn print_worst(name: &str, cases: &[Case]) {
    let mut ejections = 0;
    let cells = OVERLOADS.map(|load| {
        let (mut whole, mut settled) = (f64::MAX, f64::MAX);
        for case in cases {
            let case = Case {
                phases: vec![(load, SECONDS)],
                ..case.clone()
            };
            for contender in Contender::OURS {
                let run = run(contender, &case);
                whole = whole.min(run.goodput_from(0));
                settled = settled.min(run.goodput_from(SETTLED));
                ejections += run.ejections;
            }
        }
        format!("{whole:.2} / {settled:.2}")
    });
    println!("| {name} | {} | {ejections} |", cells.join(" | "));
}

fn at_random(first_seed: u64, count: u64) {
    let mut results = Vec::new();
    for seed in first_seed..first_seed + count {
        let (contender, case) = generator::draw(seed);
        let run = run(contender, &case);
        results.push((run.goodput_from(SETTLED), run.ejections, contender, case));
    }
    results.sort_by(|a, b| a.0.total_cmp(&b.0));
    let above = |least| results.iter().filter(|result| result.0 >= least).count();
    let ejecting = results.iter().filter(|result| result.1 > 0).count();
    println!(
        "Of {count}, {} reach 0.9 once settled, and {} reach 0.8. {ejecting} eject a host that works.",
        above(0.9),
        above(0.8)
    );
    for (rank, (goodput, ejections, contender, case)) in results.iter().enumerate() {
        if rank < WORST_SHOWN || *ejections > 0 {
            println!("{goodput:.2}, {ejections} ejections: {contender:?} {case:?}");
        }
    }
}
