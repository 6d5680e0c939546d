//! What a run does, and how scripts are drawn.

use std::fmt;

use banditpool::Fault;
use proptest::collection::vec;
use proptest::option::weighted;
use proptest::prelude::*;
use proptest::sample::select;

pub const HOSTS: usize = 4;
pub const KEYS: u8 = 6;

#[derive(Clone, Copy, Debug)]
pub struct Mix {
    pub faults: bool,
    pub total_cap: bool,
}

#[derive(Clone, Debug)]
pub struct Script {
    pub setup: Setup,
    pub steps: Vec<(Step, Pause)>,
}

#[derive(Clone, Debug)]
pub struct Setup {
    pub seed: u64,
    /// The first hosts, by priority.
    pub priorities: Vec<u16>,
    pub selecter: Picker,
    pub max_conns: usize,
    pub max_total_conns: Option<usize>,
    pub prespawn: bool,
    pub max_dials: usize,
    pub max_waiters: Option<usize>,
    pub subset: Option<usize>,
    pub ejects: bool,
    pub fail_fast: bool,
    pub spill_when_full: bool,
    /// Connections expire and are tested within the length of a run.
    pub short_lived: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Picker {
    Adaptive,
    RoundRobin,
    First,
    ConsistentHash,
}

/// How one of the driver's calls goes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Conduct {
    pub millis: u64,
    pub end: End,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum End {
    #[default]
    Pass,
    Fail(Fault),
    /// An error that is permanent in a dial, and retires the host in a test.
    Condemn,
    Panic,
    Hang,
    /// Hangs, and panics when it is cancelled.
    HangThenPanic,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Call {
    Dial,
    Test,
    Close,
}

#[derive(Clone, Copy, Debug)]
pub struct Ask {
    pub millis: u64,
    /// The time is for its work too, so it may be shed.
    pub is_total: bool,
    pub key: Option<u8>,
    pub avoid: Option<usize>,
}

#[derive(Clone, Copy, Debug)]
pub enum Parting {
    Release(Option<Fault>),
    /// A release with an error that retires the host's connections.
    Condemn,
    /// A release of a connection that the driver calls unfit.
    Unfit,
    DropClean,
    DropDirty,
    Panic,
    Detach,
}

/// Callers and loans are counted from the oldest, and wrap around.
#[derive(Clone, Copy, Debug)]
pub enum Step {
    Get(Ask),
    /// So many callers, one soon after another, with a deadline for their work, while each loan
    /// lasts 40 ms.
    Flood(usize),
    /// The same, but they keep their deadlines to themselves, and every eighth has none.
    Rush(usize),
    Cancel(usize),
    Part(usize, Parting),
    Set(usize, Call, Conduct),
    Add(usize, u16),
    Remove(usize),
    Resize(usize),
    RetireConns,
    Reset,
    PanicInSelecter,
    Close,
    ForceClose,
}

/// How far the service gets before the next step.
#[derive(Clone, Copy, Debug)]
pub enum Pause {
    UntilIdle,
    Millis(u64),
    /// The next step lands in the middle of this one's consequences.
    Yields(u8),
}

pub fn script(mix: Mix) -> impl Strategy<Value = Script> {
    let pause = prop_oneof![
        4 => Just(Pause::UntilIdle),
        3 => select(&[1, 10, 40, 120, 260, 600, 1100][..]).prop_map(Pause::Millis),
        3 => (0..3u8).prop_map(Pause::Yields),
    ];
    (setup(mix), vec((step(mix), pause), 0..80)).prop_map(|(setup, steps)| Script { setup, steps })
}

fn setup(mix: Mix) -> impl Strategy<Value = Setup> {
    use Picker::*;
    let hosts = (
        any::<u64>().no_shrink(),
        vec(priority(), 1..=HOSTS),
        select(&[First, RoundRobin, Adaptive, ConsistentHash][..]),
        weighted(0.2, 1..=2usize),
    );
    let limits = (1..=3usize, 1..=5usize, 1..=3usize, weighted(0.1, 1..4usize));
    let flag = proptest::bool::weighted;
    let flags = (flag(0.6), flag(0.7), flag(0.2), flag(0.2), flag(0.3));
    (hosts, limits, flags).prop_map(move |(hosts, limits, flags)| Setup {
        seed: hosts.0,
        priorities: hosts.1,
        selecter: hosts.2,
        subset: hosts.3,
        max_conns: limits.0,
        max_total_conns: mix.total_cap.then_some(limits.1),
        max_dials: limits.2,
        max_waiters: limits.3,
        prespawn: flags.0,
        ejects: flags.1,
        fail_fast: flags.2,
        spill_when_full: flags.3,
        short_lived: flags.4,
    })
}

fn priority() -> impl Strategy<Value = u16> {
    select(&[0, 0, 0, 1][..])
}

fn fault() -> impl Strategy<Value = Fault> {
    select(&[Fault::Request, Fault::Temporary, Fault::Stale, Fault::Fatal][..])
}

fn step(mix: Mix) -> impl Strategy<Value = Step> {
    let ask = (
        select(&[5_000, 5_000, 5_000, 5_000, 700, 100, 0][..]),
        weighted(0.4, 0..KEYS),
        weighted(0.2, 0..HOSTS),
        proptest::bool::weighted(0.3),
    );
    let parting = prop_oneof![
        5 => Just(Parting::Release(None)),
        5 => fault().prop_map(|fault| Parting::Release(Some(fault))),
        3 => select(&[
            Parting::DropClean,
            Parting::DropDirty,
            Parting::Unfit,
            Parting::Condemn,
            Parting::Panic,
            Parting::Detach,
        ][..]),
    ];
    let call = select(&[Call::Dial, Call::Dial, Call::Test, Call::Close][..]);
    prop_oneof![
        140 => ask.prop_map(|(millis, key, avoid, is_total)| Step::Get(Ask { millis, is_total, key, avoid })),
        3 => (10..60usize).prop_map(Step::Flood),
        3 => (20..100usize).prop_map(Step::Rush),
        25 => (0..4usize).prop_map(Step::Cancel),
        100 => (0..6usize, parting).prop_map(|(loan, how)| Step::Part(loan, how)),
        50 => (0..HOSTS, call, conduct(mix)).prop_map(|(host, call, how)| Step::Set(host, call, how)),
        12 => (0..HOSTS, priority()).prop_map(|(host, priority)| Step::Add(host, priority)),
        8 => (0..HOSTS).prop_map(Step::Remove),
        8 => (1..=4usize).prop_map(Step::Resize),
        9 => select(&[Step::RetireConns, Step::Reset, Step::PanicInSelecter][..]),
        1 => select(&[Step::Close, Step::ForceClose][..]),
    ]
}

fn conduct(mix: Mix) -> impl Strategy<Value = Conduct> {
    let end = prop_oneof![
        3 => Just(End::Pass),
        4 => fault().prop_map(End::Fail),
        3 => select(&[End::Hang, End::Hang, End::Condemn, End::Panic, End::HangThenPanic][..]),
    ];
    (select(&[0, 0, 0, 5, 100, 200, 400][..]), end).prop_map(move |(millis, end)| Conduct {
        millis,
        end: if mix.faults { end } else { End::Pass },
    })
}

impl fmt::Display for Script {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "{:?}", self.setup)?;
        (self.steps.iter()).try_for_each(|(step, pause)| writeln!(f, "  {step:?}, {pause:?}"))
    }
}
