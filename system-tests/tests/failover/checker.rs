//! The history of a drill, and what must be true of it. Times count from the drill's start.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use crate::node::ms;
use crate::writers::Way;

pub const AFTER_CRASH: Duration = ms(2000);
pub const AFTER_HANG: Duration = ms(10_000);
/// The logins that a recovery is allowed on top of its limit, so that a slow machine fails no drill.
/// The writers make about so many between them, on one thread.
const LOGINS: u32 = 20;
/// A little more than the writers' `wait_timeout`.
pub const LONGEST_WRITE: Duration = ms(15_000);

#[derive(Clone, Debug)]
pub struct Write {
    pub id: u64,
    pub way: Way,
    pub began: Duration,
    pub ended: Option<Duration>,
    /// The server that acknowledged it.
    pub port: Option<u16>,
}

/// The time for which a server was the rightful primary: from the order to promote it, until the
/// next promotion was complete.
#[derive(Clone, Debug)]
pub struct Reign {
    pub port: u16,
    pub from: Duration,
    pub until: Duration,
}

/// A server has begun to take writes, and each way must reach it within `limit`.
#[derive(Clone, Debug)]
pub struct Recovery {
    pub port: u16,
    pub at: Duration,
    pub limit: Duration,
    /// What a command-line client's login and query took just then. It is some 10 ms, unless the
    /// machine is overloaded.
    pub login_time: Duration,
}

#[derive(Clone, Debug, Default)]
pub struct History {
    pub ways: Vec<Way>,
    pub writes: Vec<Write>,
    pub reigns: Vec<Reign>,
    pub recoveries: Vec<Recovery>,
    /// When new clients took the place of those that were running.
    pub restarts: Vec<Duration>,
    /// For each id, the runs of its statement that some server holds.
    pub applied: BTreeMap<u64, BTreeSet<String>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Violation {
    AcknowledgedByWrongServer,
    AcknowledgedButNotApplied,
    AppliedTwice,
    Hung,
    ResumedLate,
}

impl History {
    /// How long `way` took to get a write through; `None` if it has not.
    pub fn time_to_resume(&self, recovery: &Recovery, way: Way) -> Option<Duration> {
        let writes = self.writes.iter();
        let served = writes.filter(|it| it.way == way && it.port == Some(recovery.port));
        served
            .filter_map(|it| it.ended?.checked_sub(recovery.at))
            .min()
    }

    /// The longest that any way took, over the recoveries that have this limit.
    pub fn slowest_recovery(&self, limit: Duration) -> Duration {
        let mut slowest = Duration::ZERO;
        for recovery in self.recoveries.iter().filter(|it| it.limit == limit) {
            for &way in &self.ways {
                slowest = slowest.max(self.time_to_resume(recovery, way).unwrap_or(Duration::MAX));
            }
        }
        slowest
    }

    /// A write may wait for a connection, and then be caught by a hang, so its time starts again at
    /// a promotion. It may have to wait for the old primary's return if the pool cannot cut it
    /// short, or if its client has been replaced, and so has no callers left to notice the hang.
    fn is_in_time(&self, write: &Write, ended: Duration) -> bool {
        let is_within = |at: &Duration| (write.began..ended).contains(at);
        let is_stranded = !write.way.can_be_cut_short() || self.restarts.iter().any(is_within);
        let promotions = self.reigns.iter().map(|reign| reign.until);
        match promotions.filter(is_within).max() {
            Some(at) => is_stranded || ended - at <= LONGEST_WRITE,
            None => ended - write.began <= LONGEST_WRITE,
        }
    }

    fn violation_by(&self, write: &Write) -> Option<Violation> {
        let runs = self.applied.get(&write.id).map_or(0, BTreeSet::len);
        if runs > 1 {
            return Some(Violation::AppliedTwice);
        }
        let Some(ended) = write.ended.filter(|&at| self.is_in_time(write, at)) else {
            return Some(Violation::Hung);
        };
        let port = write.port?;
        let covers = |it: &Reign| it.port == port && write.began < it.until && ended > it.from;
        if !self.reigns.iter().any(covers) {
            return Some(Violation::AcknowledgedByWrongServer);
        }
        (runs == 0).then_some(Violation::AcknowledgedButNotApplied)
    }

    /// Each kind of violation, with its cases.
    pub fn check(&self) -> BTreeMap<Violation, Vec<String>> {
        let mut found = BTreeMap::<_, Vec<_>>::new();
        for write in &self.writes {
            if let Some(violation) = self.violation_by(write) {
                found
                    .entry(violation)
                    .or_default()
                    .push(format!("{write:?}"));
            }
        }
        for recovery in &self.recoveries {
            for &way in &self.ways {
                let time = self.time_to_resume(recovery, way);
                if time.is_none_or(|time| time > recovery.limit + recovery.login_time * LOGINS) {
                    let case = format!("{way:?} took {time:?} after {recovery:?}");
                    found.entry(Violation::ResumedLate).or_default().push(case);
                }
            }
        }
        found
    }
}

#[test]
fn the_checker_finds_each_kind_of_violation() {
    let write = |id, began, port| Write {
        id,
        way: Way::SqlxPool,
        began: ms(began),
        ended: Some(ms(began + 10)),
        port: Some(port),
    };
    let reign = |port, from, until| Reign {
        port,
        from: ms(from),
        until: ms(until),
    };
    let sound = History {
        ways: vec![Way::SqlxPool],
        writes: vec![write(0, 100, 1), write(1, 1500, 2), write(2, 5000, 2)],
        reigns: vec![reign(1, 0, 1000), reign(2, 900, 9000)],
        recoveries: vec![Recovery {
            port: 2,
            at: ms(1000),
            limit: AFTER_CRASH,
            login_time: ms(10),
        }],
        restarts: Vec::new(),
        applied: (0..3).map(|id| (id, ["once".to_owned()].into())).collect(),
    };
    assert!(sound.check().is_empty());
    let found_after = |spoil: fn(&mut History)| {
        let mut history = sound.clone();
        spoil(&mut history);
        history.check().into_keys().collect::<Vec<_>>()
    };
    let wrong_server = [Violation::AcknowledgedByWrongServer];
    assert_eq!(found_after(|it| it.writes[2].port = Some(1)), wrong_server);
    assert_eq!(found_after(|it| it.writes[0].port = Some(2)), wrong_server);
    assert_eq!(
        found_after(|it| it.writes[2].ended = None),
        [Violation::Hung]
    );
    assert_eq!(
        found_after(|it| it.writes[0].ended = Some(ms(25_000))),
        [Violation::Hung]
    );
    assert_eq!(
        found_after(|it| it.writes[1].port = None),
        [Violation::ResumedLate]
    );
    assert_eq!(
        found_after(|it| drop(it.applied.remove(&0))),
        [Violation::AcknowledgedButNotApplied]
    );
    assert_eq!(
        found_after(|it| _ = it.applied.entry(0).or_default().insert("again".to_owned())),
        [Violation::AppliedTwice]
    );
}
