//! What the status says of a host that gets little traffic.

use std::time::Duration;

use banditpool::select::RoundRobin;
use banditpool::{Chooser, Ejection};

use crate::rig::Reply::*;
use crate::rig::*;

fn notes(chooser: &Chooser) -> Vec<String> {
    let hosts = chooser.status().hosts.into_iter();
    hosts
        .map(|host| host.traffic_note.unwrap_or_default())
        .collect()
}

async fn settled() -> Chooser {
    let chooser = builder("ab").ejection(Ejection::never()).build().unwrap();
    play(&chooser, 200, all_good).await;
    assert_eq!(notes(&chooser), ["", ""]);
    chooser
}

#[tokio::test(start_paused = true)]
async fn each_fault_is_named() {
    let faults: [(&[Reply], &str); 6] = [
        (
            &[Good(80.0); 3],
            "slower: takes 8.0 times as long as the best host",
        ),
        (
            &[Good(80.0)],
            "just turned slow: its last reply took 80.0ms",
        ),
        (&[Fails(1.0)], "its last request failed"),
        (&[Fails(1.0); 3], "its last 3 requests failed"),
        (
            &[Scored(10.0, 0.3); 50],
            "fails more often, or scores lower, than other hosts",
        ),
        (
            &[[Good(900.0), Good(10.0)]; 30].concat(),
            "often slow: at least 14% of replies take about 900.0ms",
        ),
    ];
    for (replies, note) in faults {
        let chooser = settled().await;
        for &reply in replies {
            finish(pick_of(&chooser, 'a'), reply).await;
        }
        assert_eq!(notes(&chooser), [note, ""]);
    }
}

#[tokio::test(start_paused = true)]
async fn a_stall_is_named_while_it_lasts() {
    let chooser = settled().await;
    let stuck = pick_of(&chooser, 'b');
    wait(500.0).await;
    assert_eq!(notes(&chooser), ["", "stalled: no reply for 500.0ms"]);
    finish(pick_of(&chooser, 'b'), Good(10.0)).await;
    assert_eq!(notes(&chooser), ["", ""]);
    drop(stuck);
}

#[tokio::test(start_paused = true)]
async fn a_warm_up_is_named() {
    let chooser = settled().await;
    for reply in [Fails(1.0), Fails(1.0), Good(60.0)] {
        finish(pick_of(&chooser, 'a'), reply).await;
    }
    assert_eq!(
        notes(&chooser),
        [
            "warming up after an outage: takes 60.0ms, and took 10.0ms",
            ""
        ]
    );
}

#[tokio::test(start_paused = true)]
async fn backups_and_slow_starts_are_named_under_any_strategy() {
    let builder = builder("a")
        .selecter(RoundRobin::new())
        .slow_start(Duration::from_secs(1));
    let chooser = builder.build().unwrap();
    chooser.add(host('b')).unwrap();
    chooser.add(host('c').with_priority(1)).unwrap();
    let backup = "a backup: hosts that come before it are in rotation";
    assert_eq!(
        notes(&chooser),
        ["", "in slow start: its share is rising", backup]
    );
    wait(1000.0).await;
    assert_eq!(notes(&chooser), ["", "", backup]);
}
