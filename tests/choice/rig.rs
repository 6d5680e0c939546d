//! Hosts are named by one letter, so that a run of picks reads as a string.

use std::ops::RangeInclusive;
use std::time::Duration;

use banditpool::select::{
    Adaptive, DecayingEpsilon, EpsilonGreedy, LowestLatency, PeakEwma, SoftMax, Sticky,
};
use banditpool::{
    Address, Chooser, ChooserBuilder, Fault, GetOptions, Host, HostState, Pick, Score, Selecter,
};

pub fn address(name: char) -> Address {
    format!("{name}:1").parse().unwrap()
}

pub fn host(name: char) -> Host {
    address(name).into()
}

pub fn name(address: &Address) -> char {
    address.as_str().chars().next().unwrap()
}

pub fn builder(names: &str) -> ChooserBuilder {
    Chooser::builder("test")
        .hosts(names.chars().map(host))
        .seed(7)
}

pub fn chooser(names: &str, selecter: impl Selecter) -> Chooser {
    builder(names).selecter(selecter).build().unwrap()
}

/// Hosts `a`, `b` and so on, with these weights.
pub fn weighted(weights: &[u32], selecter: impl Selecter) -> Chooser {
    let hosts = ('a'..)
        .zip(weights)
        .map(|(name, &weight)| host(name).with_weight(weight));
    builder("").hosts(hosts).selecter(selecter).build().unwrap()
}

pub fn avoiding(names: &str) -> GetOptions {
    names
        .chars()
        .map(address)
        .fold(GetOptions::new(), GetOptions::avoid)
}

/// Sends the next request to `target`, by avoiding all the others.
pub fn pick_of(chooser: &Chooser, target: char) -> Pick {
    let hosts = chooser.status().hosts;
    let others = hosts
        .iter()
        .map(|host| name(&host.address))
        .filter(|&name| name != target);
    chooser
        .get_with(&avoiding(&others.collect::<String>()))
        .unwrap()
}

pub fn state(chooser: &Chooser, target: char) -> HostState {
    let hosts = chooser.status().hosts;
    hosts
        .iter()
        .find(|host| name(&host.address) == target)
        .unwrap()
        .state
}

/// How a use ends, and after how many milliseconds.
#[derive(Clone, Copy)]
pub enum Reply {
    Good(f64),
    Scored(f64, f64),
    Fails(f64),
    Rejects(f64),
    Dropped(f64),
}

pub async fn wait(milliseconds: f64) {
    tokio::time::advance(Duration::from_secs_f64(milliseconds / 1e3)).await;
}

pub async fn finish(pick: Pick, reply: Reply) {
    use Reply::*;
    let (Good(time) | Scored(time, _) | Fails(time) | Rejects(time) | Dropped(time)) = reply;
    wait(time).await;
    match reply {
        Good(_) => pick.mark(None, Score::UP),
        Scored(_, score) => pick.mark(None, Score::new(score).unwrap()),
        Fails(_) => pick.mark(Some(Fault::Temporary), Score::DOWN),
        Rejects(_) => pick.mark(Some(Fault::Request), Score::DOWN),
        Dropped(_) => drop(pick),
    }
}

/// Makes `count` requests, one after another, and returns the hosts picked.
pub async fn play(chooser: &Chooser, count: usize, mut reply: impl FnMut(char) -> Reply) -> String {
    let mut picks = String::new();
    for _ in 0..count {
        let pick = chooser.get().unwrap();
        let name = name(pick.address());
        picks.push(name);
        finish(pick, reply(name)).await;
    }
    picks
}

pub fn all_good(_: char) -> Reply {
    Reply::Good(10.0)
}

/// The hosts in `names` reply with `reply`, and the rest in 10 ms.
pub fn only(names: &str, reply: Reply) -> impl Fn(char) -> Reply {
    move |name| {
        if names.contains(name) {
            reply
        } else {
            all_good(name)
        }
    }
}

pub fn share(picks: &str, name: char) -> f64 {
    picks.matches(name).count() as f64 / picks.len() as f64
}

#[track_caller]
pub fn assert_share(picks: &str, name: char, expected: RangeInclusive<f64>) {
    let share = share(picks, name);
    assert!(
        expected.contains(&share),
        "{name} got {share}, not {expected:?}"
    );
}

/// Seeded numbers from 0 to 1.
pub fn chance(mut state: u64) -> impl FnMut() -> f64 {
    move || {
        state = state
            .wrapping_mul(6364136223846793005)
            .wrapping_add(1442695040888963407);
        (state >> 11) as f64 / (1u64 << 53) as f64
    }
}

pub fn adaptive(names: &str) -> Chooser {
    builder(names).build().unwrap()
}

/// Hosts `a`, `b` and so on reply in these times.
pub fn times(times: &[f64]) -> impl Fn(char) -> Reply {
    |name| Reply::Good(times[name as usize - 'a' as usize])
}

pub type Named = Vec<(&'static str, Box<dyn Selecter>)>;

macro_rules! named {
    ($($selecter:expr),* $(,)?) => {
        vec![$((stringify!($selecter), Box::new($selecter) as Box<dyn Selecter>)),*]
    };
}
pub(crate) use named;

pub fn learners() -> Named {
    named![
        Adaptive::new(),
        EpsilonGreedy::new(0.1),
        SoftMax::new(0.1),
        DecayingEpsilon::new(),
        PeakEwma::new(),
        LowestLatency::new(),
        Sticky::new(),
    ]
}
