//! The default strategy in a client with little traffic.

use std::collections::BTreeSet;

use banditpool::{Chooser, HostState};

use crate::rig::Reply::*;
use crate::rig::*;

const HOSTS: &str = "abcdefghijklmnopqrst";
const WINDOW_MS: f64 = 60_000.0;

fn client(names: &str, seed: u64) -> Chooser {
    builder(names).seed(seed).build().unwrap()
}

fn used(picks: &str) -> BTreeSet<char> {
    picks.chars().collect()
}

/// One decay window of requests, with `gap` milliseconds after each.
async fn a_window(chooser: &Chooser, gap: f64, reply: impl Fn(char) -> Reply) -> String {
    let mut picks = String::new();
    for _ in 0..(WINDOW_MS / (10.0 + gap)) as usize {
        picks += &play(chooser, 1, &reply).await;
        wait(gap).await;
    }
    picks
}

/// Makes requests `at_once` at a time, each batch taking 10 ms.
async fn in_batches(chooser: &Chooser, at_once: usize, count: usize) -> String {
    let mut picks = String::new();
    while picks.len() < count {
        let batch: Vec<_> = (0..at_once).map(|_| chooser.get().unwrap()).collect();
        wait(10.0).await;
        for pick in batch {
            picks.push(name(pick.address()));
            finish(pick, Good(0.0)).await;
        }
    }
    picks
}

#[tokio::test(start_paused = true)]
async fn the_hosts_in_use_follow_the_clients_load() {
    for seed in 0..5 {
        let chooser = client(HOSTS, seed);
        for (at_once, expected) in [(1, 3..=8), (6, 9..=16), (20, 20..=20), (1, 3..=8)] {
            in_batches(&chooser, at_once, 300).await;
            let count = used(&in_batches(&chooser, at_once, 60).await).len();
            assert!(expected.contains(&count), "{at_once} at once: {count}");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_new_host_is_reached_within_a_decay_window_at_five_requests_a_second() {
    for (seed, gap) in (0..).zip([40.0, 90.0, 190.0].repeat(4)) {
        let chooser = client(HOSTS, seed);
        a_window(&chooser, gap, all_good).await;
        chooser.add(host('z')).unwrap();
        let picks = a_window(&chooser, gap, all_good).await;
        assert_eq!(used(&picks).len(), HOSTS.len() + 1, "gap {gap}");
        assert_share(&picks, 'z', 0.01..=0.12);
    }
}

#[tokio::test(start_paused = true)]
async fn a_recovered_host_has_its_share_back_within_a_decay_window() {
    for (seed, fault) in (0..).zip([Good(100.0), Fails(1.0), Dropped(1000.0)].repeat(3)) {
        let chooser = client(HOSTS, seed);
        a_window(&chooser, 40.0, all_good).await;
        let picks = a_window(&chooser, 40.0, only("a", fault)).await;
        assert_share(&picks, 'a', 0.0..=0.01);
        a_window(&chooser, 40.0, all_good).await;
        assert_share(&a_window(&chooser, 40.0, all_good).await, 'a', 0.025..=0.1);
    }
}

#[tokio::test(start_paused = true)]
async fn a_few_good_hosts_among_many_are_found_and_kept() {
    let reply = |name| Good(if "gq".contains(name) { 2.0 } else { 30.0 });
    for seed in 0..5 {
        let picks = play(&client(HOSTS, seed), 3000, reply).await;
        let near = share(&picks[1000..], 'g') + share(&picks[1000..], 'q');
        assert!(near > 0.96, "{near}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_fleet_of_quiet_clients_honours_weights() {
    let weight = |name| if name < 'f' { 3 } else { 1 };
    let mut picks = String::new();
    for seed in 0..20 {
        let hosts = HOSTS
            .chars()
            .map(|name| host(name).with_weight(weight(name)));
        let chooser = builder("").hosts(hosts).seed(seed).build().unwrap();
        picks += &play(&chooser, 1200, all_good).await;
    }
    for name in HOSTS.chars() {
        let fair = f64::from(weight(name)) / 30.0;
        assert_share(&picks, name, 0.8 * fair..=1.2 * fair);
    }
}

#[tokio::test(start_paused = true)]
async fn hosts_that_wait_their_turn_are_said_to_be_up_and_waiting() {
    let chooser = client(HOSTS, 1);
    let mut chance = chance(1);
    play(&chooser, 2000, |_| Good(5.0 + 10.0 * chance())).await;
    let hosts = chooser.status().hosts;
    assert!(hosts.iter().all(|host| host.state == HostState::Up));
    let notes: Vec<_> = hosts
        .into_iter()
        .filter_map(|host| host.traffic_note)
        .collect();
    let waiting = "waits its turn: this client is quiet, so it uses a few hosts at a time";
    assert!((16..=18).contains(&notes.len()), "{notes:?}");
    assert!(notes.iter().all(|note| note == waiting), "{notes:?}");

    in_batches(&chooser, 20, 2000).await;
    let hosts = chooser.status().hosts;
    assert!(hosts.iter().all(|host| host.traffic_note.is_none()));
}
