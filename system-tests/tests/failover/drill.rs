//! Runs seeded schedules of faults on a primary and two standbys, in the manner of Jepsen.
//!
//! `DRILL_SEEDS=0..100` chooses the seeds, and `DRILL_CLUSTERS=4` how many run at a time.

use std::ops::Range;
use std::sync::Mutex;
use std::thread::{scope, sleep};

use system_tests::mariadb::MariaDb;
use system_tests::namespace::{Namespace, isolate_blocking};
use system_tests::postgres::Postgres;

use crate::checker::{AFTER_CRASH, AFTER_HANG, History, Recovery};
use crate::load::Load;
use crate::node::{Node, ms};
use crate::schedule::{self, Episode, Failover, Fault, Moment};

struct Drill<'a, N> {
    namespace: &'a Namespace,
    /// The primary comes first.
    nodes: &'a mut [N; 3],
    /// In the order of the clients' URL.
    ports: [u16; 3],
    load: Load,
}

impl<'a, N: Node> Drill<'a, N> {
    fn run(namespace: &'a Namespace, nodes: &'a mut [N; 3], seed: u64) -> History {
        let ports = nodes.each_ref().map(N::port);
        let load = Load::new(ports[0]);
        let mut drill = Self {
            namespace,
            nodes,
            ports,
            load,
        };
        drill.start_clients();
        drill.load.await_writes(&drill.recovery(true));
        drill.load.history().recoveries.clear();
        for episode in schedule::draw(seed) {
            sleep(ms(300));
            drill.play(episode);
        }
        drill.load.finish();
        drill.load.note_rows(drill.nodes[0].rows());
        drill.nodes[0].sql("DELETE FROM app.writes");
        drill.load.history().clone()
    }

    fn start_clients(&mut self) {
        let writer = |&way| N::writer(way, &self.ports, "");
        self.load
            .start_clients(|| N::WAYS.iter().map(writer).collect());
    }

    fn recovery(&self, is_after_hang: bool) -> Recovery {
        let limit = if is_after_hang {
            AFTER_HANG
        } else {
            AFTER_CRASH
        };
        let primary = &self.nodes[0];
        self.load
            .note_recovery(primary.port(), limit, || drop(primary.sql("SELECT 1")))
    }

    fn play(&mut self, episode: Episode) {
        match episode {
            Episode::Outage(fault, length) => self.outage(fault, length),
            Episode::Switchover { successor } => {
                self.nodes[0].step_down();
                self.promote(1 + successor);
                self.load.await_writes(&self.recovery(false));
                self.nodes[1 + successor].reopen();
                self.rebuild_standbys();
            }
            Episode::Failover(failover) => self.fail_over(failover),
            Episode::MistakenPromotion { standby } => {
                self.nodes[1 + standby].promote();
                sleep(ms(2500));
                self.rebuild_standbys();
            }
        }
    }

    fn outage(&mut self, fault: Fault, length: std::time::Duration) {
        self.inflict(0, fault);
        sleep(length);
        self.mend(0, fault);
        self.load.await_writes(&self.recovery(fault.is_hang()));
    }

    fn fail_over(&mut self, plan: Failover) {
        // The promotion puts the old primary in its successor's place.
        let (old, other) = (1 + plan.successor, 2 - plan.successor);
        if plan.other_standby_hangs {
            self.nodes[other].freeze();
        }
        self.inflict(0, plan.fault);
        if plan.clients_restart == Moment::InOutage {
            self.start_clients();
        }
        sleep(plan.after);
        self.promote(old);
        let recovery = self.recovery(plan.fault.is_hang());
        if plan.returns_at_once {
            self.mend(old, plan.fault);
        }
        self.load.await_writes(&recovery);
        self.load
            .settle(|it| it.way.can_be_cut_short() || it.began > recovery.at);
        if !plan.returns_at_once {
            self.mend(old, plan.fault);
        }
        if plan.clients_restart == Moment::WithTwoPrimaries {
            self.start_clients();
        }
        sleep(ms(2000));
        if plan.other_standby_hangs {
            self.nodes[other].thaw();
        }
        if plan.successor_crashes {
            self.load.settle(|it| it.began > recovery.at);
            self.outage(Fault::Kill, ms(1500));
        }
        self.rebuild_standbys();
    }

    fn promote(&mut self, standby: usize) {
        let ordered = self.load.now();
        self.nodes[standby].promote();
        self.nodes.swap(0, standby);
        self.load.note_promotion(self.nodes[0].port(), ordered);
    }

    fn inflict(&mut self, node: usize, fault: Fault) {
        let node = &mut self.nodes[node];
        match fault {
            Fault::Kill => node.kill(),
            Fault::Stop => node.stop(),
            Fault::Freeze => node.freeze(),
            Fault::DropPackets => self.namespace.cut_off_port(node.port()),
        }
    }

    fn mend(&mut self, node: usize, fault: Fault) {
        let node = &mut self.nodes[node];
        match fault {
            Fault::Kill | Fault::Stop => node.launch(),
            Fault::Freeze => node.thaw(),
            Fault::DropPackets => self.namespace.heal_port(node.port()),
        }
    }

    /// Reads what the other two servers hold, and makes them follow the primary.
    fn rebuild_standbys(&mut self) {
        self.load.settle(|_| true);
        let [primary, standbys @ ..] = &mut *self.nodes;
        for standby in standbys {
            self.load.note_rows(standby.rows());
            standby.follow(primary);
        }
    }
}

fn setting(name: &str) -> Option<String> {
    std::env::var(name).ok()
}

fn run_seeds<N: Node>(usual: Range<u64>) {
    let seeds = setting("DRILL_SEEDS").map_or(usual, |text| {
        let (first, end) = text.split_once("..").expect("DRILL_SEEDS is like 0..100");
        first.parse().unwrap()..end.parse().unwrap()
    });
    let clusters = setting("DRILL_CLUSTERS").map_or(3, |text| text.parse().unwrap());
    isolate_blocking(|namespace| {
        let (seeds, failed) = (Mutex::new(seeds), Mutex::new(Vec::new()));
        let next_seed = || seeds.lock().unwrap().next();
        scope(|scope| {
            for _ in 0..clusters {
                scope.spawn(|| {
                    let primary = N::primary();
                    let (second, third) = (primary.standby(), primary.standby());
                    let mut nodes = [primary, second, third];
                    while let Some(seed) = next_seed() {
                        let history = Drill::run(&namespace, &mut nodes, seed);
                        if !report(&format!("seed {seed}"), &history) {
                            println!("seed {seed} is {:?}", schedule::draw(seed));
                            failed.lock().unwrap().push(seed);
                        }
                    }
                });
            }
        });
        assert_eq!(*failed.lock().unwrap(), [0; 0], "these seeds failed");
    });
}

/// Prints what the checker found, and tells whether all was well.
pub fn report(name: &str, history: &History) -> bool {
    let failed = history.writes.iter().filter(|it| it.port.is_none());
    let mut text = format!(
        "{name}: {} writes, {} failed, resumed in {} ms after a crash and {} ms after a hang",
        history.writes.len(),
        failed.count(),
        history.slowest_recovery(AFTER_CRASH).as_millis(),
        history.slowest_recovery(AFTER_HANG).as_millis(),
    );
    let violations = history.check();
    for (kind, cases) in &violations {
        text += &format!("\n  {kind:?}: {}, such as {}", cases.len(), cases[0]);
    }
    if !violations.is_empty() {
        text += &format!("\n  {:?}", history.reigns);
    }
    println!("{text}");
    violations.is_empty()
}

#[test]
fn writes_follow_a_postgres_primary() {
    run_seeds::<Postgres>(0..3);
}

#[test]
fn writes_follow_a_mariadb_primary() {
    run_seeds::<MariaDb>(3..6);
}
