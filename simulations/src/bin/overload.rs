//! Prints goodput under overload, and plots it to `target/simulations/overload.svg`.

use std::error::Error;
use std::path::Path;

use simulations::overload::{self, Contender, LOADS};
use simulations::plot;

const SEED: u64 = 1;
/// The last seconds of the spike's run, which show whether a pool has recovered.
const AFTERMATH: usize = 10;

fn main() -> Result<(), Box<dyn Error>> {
    let loads = LOADS.map(|load| load.to_string()).join(" | ");
    println!("| Offered load | {loads} | 0.6, after a spike |");
    println!("{}|", "|---".repeat(LOADS.len() + 2));
    let mut runs = Vec::new();
    for contender in Contender::ALL {
        let steady = LOADS.map(|load| (load, overload::steady(contender, load, SEED)));
        let spike = overload::spike(contender, SEED);
        let after = spike.iter().rev().take(AFTERMATH).sum::<f64>() / AFTERMATH as f64;
        let cells = steady
            .map(|(_, goodput)| format!("{goodput:.2}"))
            .join(" | ");
        println!("| {} | {cells} | {after:.2} |", contender.name());
        let spike = (1..).map(f64::from).zip(spike).collect();
        runs.push((contender.name(), [steady.to_vec(), spike]));
    }
    let folder = Path::new("target/simulations");
    std::fs::create_dir_all(folder)?;
    plot::overload(&folder.join("overload.svg"), &runs)
}
