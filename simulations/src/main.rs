//! Runs the simulations, printing tables as they fill, and writes them with plots to a folder.

use std::error::Error;
use std::fs::{self, File};
use std::io::Write;
use std::ops::Range;
use std::path::PathBuf;
use std::process::ExitCode;

use simulations::contender::{self, ADAPTIVE, Contender, LIMIT, PROXY, RIVALS, SUBSET};
use simulations::monte_carlo::{self, PARAMETERS, Player};
use simulations::scenario::Scenario;
use simulations::{catalogue, fleets, generator, plot, subsets, traffic};

const USAGE: &str = "\
usage: simulations [STUDY ...] [--only CONTENDER,...] [--seeds N,...] [--out FOLDER]

A study is monte-carlo, subsets, standard, workloads, small-clients, varied, random, fleets, or
the name of one scenario. random-7 is one generated workload, and random-0..100 a search among
many. fleet-7 and fleet-0..100 are the same for fleets of small clients. The defaults are every
study, seeds 1,2,3, and the folder target/simulations. A standard scenario runs every
contender; any other runs adaptive, its rivals, one shared proxy and the limit.";
/// The generated workloads that `random` searches. Some below 9000 were used for tuning.
const RANDOM_WORKLOADS: Range<u64> = 9000..9200;
/// The generated fleets that `fleets` runs. Some below 3000 were used for tuning.
const FLEETS: Range<u64> = 3000..3200;
/// A search lists the workloads on which the default is behind by more than this ratio.
const TOLERANCE: f64 = 1.1;
const MONTE_CARLO_RUNS: u64 = 1000;

type Outcome<T = ()> = Result<T, Box<dyn Error>>;

enum Study {
    MonteCarlo,
    Subsets,
    Search(Range<u64>),
    Fleets(Range<u64>),
    Scenario(Box<Scenario>),
}

struct Plan {
    studies: Vec<Study>,
    only: Option<Vec<Contender>>,
    seeds: Vec<u64>,
    folder: PathBuf,
}

fn studies_named(name: &str) -> Outcome<Vec<Study>> {
    let number = |text: &str| {
        text.parse()
            .map_err(|_| format!("{text:?} is not a workload's number"))
    };
    if let Some(numbers) = name.strip_prefix("fleet-") {
        return Ok(vec![match numbers.split_once("..") {
            Some((first, end)) => Study::Fleets(number(first)?..number(end)?),
            None => Study::Scenario(Box::new(fleets::generated(number(numbers)?))),
        }]);
    }
    if let Some(numbers) = name.strip_prefix("random-") {
        return Ok(vec![match numbers.split_once("..") {
            Some((first, end)) => Study::Search(number(first)?..number(end)?),
            None => Study::Scenario(Box::new(generator::workload(number(numbers)?))),
        }]);
    }
    let scenarios = match name {
        "random" => return Ok(vec![Study::Search(RANDOM_WORKLOADS)]),
        "fleets" => return Ok(vec![Study::Fleets(FLEETS)]),
        "small-clients" => fleets::scenarios(),
        "workloads" => catalogue::mixed_workloads(),
        "monte-carlo" => return Ok(vec![Study::MonteCarlo]),
        "subsets" => return Ok(vec![Study::Subsets]),
        "standard" => catalogue::standard(),
        "varied" => catalogue::varied(),
        _ => vec![catalogue::find(name).ok_or_else(|| {
            let names: Vec<_> = catalogue::all()
                .iter()
                .map(|scenario| scenario.name)
                .collect();
            format!(
                "no study is named {name:?}; the scenarios are {}",
                names.join(", ")
            )
        })?],
    };
    Ok(scenarios
        .into_iter()
        .map(Box::new)
        .map(Study::Scenario)
        .collect())
}

fn contender_named(name: &str) -> Outcome<Contender> {
    let all = contender::all();
    let names: Vec<_> = all.iter().map(|contender| contender.name).collect();
    let found = all.into_iter().find(|contender| contender.name == name);
    Ok(found.ok_or(format!(
        "no contender is named {name:?}; there are {}",
        names.join(", ")
    ))?)
}

impl Plan {
    fn parse(mut args: impl Iterator<Item = String>) -> Outcome<Self> {
        let mut plan = Self {
            studies: Vec::new(),
            only: None,
            seeds: vec![1, 2, 3],
            folder: "target/simulations".into(),
        };
        let seed = |text: &str| text.parse().map_err(|_| format!("{text:?} is not a seed"));
        while let Some(arg) = args.next() {
            let mut value = || args.next().ok_or(format!("{arg} needs a value"));
            match arg.as_str() {
                "--only" => {
                    let named: Outcome<_> = value()?.split(',').map(contender_named).collect();
                    plan.only = Some(named?);
                }
                "--seeds" => {
                    plan.seeds = value()?.split(',').map(seed).collect::<Result<_, _>>()?
                }
                "--out" => plan.folder = value()?.into(),
                name => plan.studies.extend(studies_named(name)?),
            }
        }
        if plan.studies.is_empty() {
            for name in [
                "monte-carlo",
                "standard",
                "workloads",
                "small-clients",
                "varied",
                "random",
                "fleets",
                "subsets",
            ] {
                plan.studies.extend(studies_named(name)?);
            }
        }
        Ok(plan)
    }

    fn run(&self) -> Outcome {
        fs::create_dir_all(&self.folder)
            .map_err(|error| format!("{}: {error}", self.folder.display()))?;
        let mut tables = Tables(File::create(self.folder.join("tables.md"))?);
        for (done, study) in self.studies.iter().enumerate() {
            eprintln!("[{} of {}]", done + 1, self.studies.len());
            match study {
                Study::MonteCarlo => self.monte_carlo(&mut tables)?,
                Study::Subsets => self.subsets(&mut tables)?,
                Study::Search(numbers) => self.search(numbers.clone(), &mut tables)?,
                Study::Fleets(numbers) => self.fleets(numbers.clone(), &mut tables)?,
                Study::Scenario(scenario) => self.scenario(scenario, &mut tables)?,
            }
        }
        eprintln!("Tables and plots are in {}", self.folder.display());
        Ok(())
    }

    fn contenders(&self, scenario: &Scenario) -> Vec<Contender> {
        let is_standard = catalogue::standard()
            .iter()
            .any(|one| one.name == scenario.name);
        match &self.only {
            Some(only) => only.clone(),
            None if is_standard => contender::all(),
            None => [&[ADAPTIVE][..], &RIVALS, &[PROXY, LIMIT]].concat(),
        }
    }

    fn scenario(&self, scenario: &Scenario, tables: &mut Tables) -> Outcome {
        let columns = [
            "mean ms", "p50 ms", "p99 ms", "p99.9 ms", "% failed", "% extra", "score",
        ];
        tables.begin(
            &format!("{}: {}", scenario.name, scenario.summary),
            &columns,
        )?;
        let mut runs = Vec::new();
        for contender in &self.contenders(scenario) {
            let (got, report) = traffic::average(scenario, contender, &self.seeds);
            let cells = [
                got.mean,
                got.p50,
                got.p99,
                got.p999,
                got.failed,
                got.extra.max(0.0),
                got.score,
            ];
            tables.row(contender.name, &cells)?;
            let (name, p99, failed) = (contender.name, short(got.p99), got.failed);
            runs.push((format!("{name}: p99 {p99} ms, {failed:.2}% failed"), report));
        }
        plot::shares(
            &self.folder.join(format!("{}.svg", scenario.name)),
            scenario,
            &runs,
        )
    }

    /// Lists the generated workloads on which the default is behind the best of its rivals.
    fn search(&self, numbers: Range<u64>, tables: &mut Tables) -> Outcome {
        let title =
            format!("random-{numbers:?}: adaptive over the best rival, where above {TOLERANCE}");
        tables.begin(&title, &["mean", "p99", "failures"])?;
        let mut worst = Vec::new();
        for scenario in numbers.map(generator::workload) {
            let run = |contender| traffic::average(&scenario, &contender, &self.seeds).0;
            let ratios = generator::behind(run(ADAPTIVE), &RIVALS.map(run));
            let ratio = ratios.into_iter().fold(0.0, f64::max);
            if ratio > TOLERANCE {
                tables.row(&format!("{}: {}", scenario.name, scenario.summary), &ratios)?;
            }
            worst.push(ratio);
        }
        let within = worst.iter().filter(|&&ratio| ratio <= TOLERANCE).count();
        tables.write(&format!("\n{within} of {} are within it.", worst.len()))
    }

    /// Sets the default's p99 beside one shared proxy's, for each kind of generated fleet.
    fn fleets(&self, numbers: Range<u64>, tables: &mut Tables) -> Outcome {
        let title = format!("fleet-{numbers:?}: adaptive's p99 over one proxy's");
        tables.begin(&title, &["geo. mean", "least", "greatest"])?;
        let ratio = |number| {
            let scenario = fleets::generated(number);
            let p99 = |contender| traffic::average(&scenario, &contender, &self.seeds).0.p99;
            p99(ADAPTIVE) / p99(PROXY)
        };
        let kinds = fleets::scenarios();
        let mut by_kind = vec![Vec::new(); kinds.len()];
        for number in numbers {
            by_kind[number as usize % kinds.len()].push(ratio(number));
        }
        let summary = |ratios: &[f64]| {
            let logs: f64 = ratios.iter().map(|ratio| ratio.ln()).sum();
            [
                (logs / ratios.len() as f64).exp(),
                ratios.iter().copied().fold(f64::NAN, f64::min),
                ratios.iter().copied().fold(f64::NAN, f64::max),
            ]
        };
        for (kind, ratios) in kinds.iter().zip(&by_kind) {
            tables.row(kind.name, &summary(ratios))?;
        }
        tables.row("all", &summary(&by_kind.concat()))
    }

    fn monte_carlo(&self, tables: &mut Tables) -> Outcome {
        let columns = ["score", "regret", "best arm", "±", "its limit"];
        tables.begin("monte-carlo: arms of 0.1, 0.1 and 0.9", &columns)?;
        let mut study = |player: Player| {
            let study = monte_carlo::study(player, MONTE_CARLO_RUNS);
            let last = monte_carlo::TRIALS - 1;
            let (score, regret) = (study.average_score[last].mean, study.regret[last].mean);
            let (share, limit) = (study.final_share, player.limit().unwrap_or(f64::NAN));
            tables.row(
                &player.label(),
                &[score, regret, share.mean, share.margin, limit],
            )?;
            Outcome::Ok(study)
        };
        let adaptive = study(Player::Adaptive)?;
        for (name, players) in [
            ("epsilon-greedy", PARAMETERS.map(Player::EpsilonGreedy)),
            ("soft-max", PARAMETERS.map(Player::SoftMax)),
        ] {
            let studies: Vec<_> = players
                .map(&mut study)
                .into_iter()
                .collect::<Outcome<_>>()?;
            let studies: Vec<_> = studies.iter().chain([&adaptive]).collect();
            let title =
                format!("{name}: means of {MONTE_CARLO_RUNS} runs, with 95% confidence bands");
            plot::monte_carlo(&self.folder.join(format!("{name}.svg")), &title, &studies)?;
        }
        Ok(())
    }

    fn subsets(&self, tables: &mut Tables) -> Outcome {
        let fleet = subsets::fleet();
        let columns = [
            "mean conns",
            "most conns",
            "least load",
            "most load",
            "p99 ms",
        ];
        tables.begin(&format!("subsets: {}", fleet.summary), &columns)?;
        let mut spreads = Vec::new();
        for contender in [ADAPTIVE, SUBSET] {
            let spread = subsets::measure(&fleet, &contender);
            let (conns, load, last) = (&spread.conns, &spread.load, spread.load.len() - 1);
            let mean = conns.iter().sum::<f64>() / conns.len() as f64;
            tables.row(
                spread.name,
                &[mean, conns[last], load[0], load[last], spread.figures.p99],
            )?;
            spreads.push(spread);
        }
        plot::subsets(&self.folder.join("subsets.svg"), fleet.summary, &spreads)
    }
}

/// Markdown tables, which go to the terminal and to a file.
struct Tables(File);

impl Tables {
    fn begin(&mut self, title: &str, columns: &[&str]) -> Outcome {
        self.write(&format!("\n## {title}\n"))?;
        self.line("", columns.iter().map(|column| column.to_string()))?;
        self.line("---", columns.iter().map(|_| "---:".into()))
    }

    fn row(&mut self, name: &str, cells: &[f64]) -> Outcome {
        self.line(name, cells.iter().copied().map(short))
    }

    fn line(&mut self, name: &str, cells: impl Iterator<Item = String>) -> Outcome {
        let cells: String = cells.map(|cell| format!(" {cell:>10} |")).collect();
        self.write(&format!("| {name:<16} |{cells}"))
    }

    fn write(&mut self, text: &str) -> Outcome {
        writeln!(std::io::stdout(), "{text}")?;
        Ok(writeln!(self.0, "{text}")?)
    }
}

/// About three significant digits.
fn short(value: f64) -> String {
    match value {
        0.0 => "0".into(),
        ..1.0 => format!("{value:.3}"),
        ..10.0 => format!("{value:.2}"),
        ..100.0 => format!("{value:.1}"),
        100.0.. => format!("{value:.0}"),
        _ => "-".into(),
    }
}

fn main() -> ExitCode {
    if std::env::args().any(|arg| arg == "--help" || arg == "-h") {
        println!("{USAGE}");
        return ExitCode::SUCCESS;
    }
    let plan = Plan::parse(std::env::args().skip(1));
    let plan = plan.map_err(|error| format!("{error}\n\n{USAGE}").into());
    match plan.and_then(|plan| plan.run()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("{error}");
            ExitCode::FAILURE
        }
    }
}
