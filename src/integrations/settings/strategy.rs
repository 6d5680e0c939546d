//! The built-in selecters, by name.

use std::fmt;

use super::table::{Entry, FromEntry, Invalid, Table, same_name};
use crate::choice::select::{
    Adaptive, Calculator, ConsistentHash, DecayingEpsilon, EpsilonGreedy, First, LeastInFlight,
    LowestLatency, PeakEwma, Random, RoundRobin, Selecter, SoftMax, Sticky, UntilFailure,
};
use crate::values::host::Host;

type Read = fn(&mut Table) -> Result<Box<dyn Selecter>, Invalid>;

pub(super) struct Strategy {
    name: &'static str,
    pub(super) selecter: Box<dyn Selecter>,
}

/// Each row gives the keys that `new` needs, and then the keys of the setters.
macro_rules! strategies {
    ($($name:literal => $type:ident($($needed:ident)?) $($setter:ident)*;)*) => {
        [$(($name, |_table| {
            #[allow(unused_mut)]
            let mut selecter = $type::new($(_table.require(stringify!($needed))?)?);
            set!(_table => selecter: $($setter),*);
            Ok(Box::new(selecter))
        })),*, ("sticky", sticky)]
    };
}

const STRATEGIES: &[(&str, Read)] = &strategies! {
    "adaptive" => Adaptive();
    "round_robin" => RoundRobin();
    "random" => Random();
    "first" => First();
    "least_in_flight" => LeastInFlight();
    "until_failure" => UntilFailure();
    "consistent_hash" => ConsistentHash() load_bound;
    "peak_ewma" => PeakEwma() decay_duration default_latency;
    "lowest_latency" => LowestLatency()
        reassess_after reassess_count reset_failed_after sample_every weight_for_latest;
    "epsilon_greedy" => EpsilonGreedy(epsilon);
    "decaying_epsilon" => DecayingEpsilon()
        calculator decay_duration epsilon epsilon_decay min_epsilon;
    "soft_max" => SoftMax(temperature);
};

fn sticky(table: &mut Table) -> Result<Box<dyn Selecter>, Invalid> {
    let mut sticky = Sticky::new();
    set!(table => sticky: stick_duration);
    if let Some(host) = table.take::<Host>("prefer")? {
        sticky = sticky.prefer(host.address().clone());
    }
    Ok(Box::new(sticky))
}

impl FromEntry for Calculator {
    fn from_entry(entry: Entry) -> Result<Self, Invalid> {
        entry.parse("linear, log or an exponent", |text| match text {
            "linear" => Some(Self::linear()),
            "log" => Some(Self::log()),
            exponent => exponent.parse().ok().map(Self::polynomial),
        })
    }
}

impl FromEntry for Strategy {
    fn from_entry(entry: Entry) -> Result<Self, Invalid> {
        let mut table = entry.into_table_or("name")?;
        let given: Entry = table.require("name")?;
        let names: Vec<_> = STRATEGIES.iter().map(|(name, _)| *name).collect();
        let find = |text: &str| STRATEGIES.iter().find(|(name, _)| same_name(name, text));
        let &(name, read) = given.parse(format_args!("one of {}", names.join(", ")), find)?;
        let selecter = read(&mut table)?;
        table.finish(Self { name, selecter })
    }
}

impl fmt::Debug for Strategy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name)
    }
}
