//! Choice by key.

use banditpool::select::ConsistentHash;
use banditpool::{Chooser, GetOptions, Pick};

use crate::rig::Reply::*;
use crate::rig::*;

fn pick(chooser: &Chooser, key: usize) -> Pick {
    chooser
        .get_with(&GetOptions::new().key(format!("user-{key}")))
        .unwrap()
}

fn placement(chooser: &Chooser, keys: usize) -> String {
    (0..keys)
        .map(|key| name(pick(chooser, key).address()))
        .collect()
}

#[test]
fn keys_are_placed_the_same_in_every_process_and_release() {
    for names in ["abcde", "edcba"] {
        let chooser = builder(names).seed(names.as_bytes()[0].into());
        let chooser = chooser.selecter(ConsistentHash::new()).build().unwrap();
        assert_eq!(placement(&chooser, 24), "dcdbeebddbcabdedaeedcbda");
    }
    assert_eq!(
        placement(&weighted(&[1, 2, 5], ConsistentHash::new()), 24),
        "cccbaabcbccabcccabbccccc"
    );
}

#[test]
fn keys_are_spread_by_weight() {
    let even = placement(&chooser("abcde", ConsistentHash::new()), 10_000);
    "abcde"
        .chars()
        .for_each(|name| assert_share(&even, name, 0.185..=0.215));
    let uneven = placement(&weighted(&[1, 3], ConsistentHash::new()), 10_000);
    assert_share(&uneven, 'b', 0.735..=0.765);
}

#[tokio::test(start_paused = true)]
async fn only_the_keys_of_a_host_that_leaves_move_and_they_return_with_it() {
    // Without `c`, the second set has equal weights, which takes a shorter path.
    for weights in [[1, 1, 1, 1], [2, 2, 5, 2]] {
        let chooser = weighted(&weights, ConsistentHash::new());
        let before = placement(&chooser, 2000);
        let assert_only_c_moved = || {
            for (old, new) in before.chars().zip(placement(&chooser, 2000).chars()) {
                assert_eq!(old == new, old != 'c');
            }
        };
        chooser.remove(host('c'));
        assert_only_c_moved();
        chooser.add(host('c').with_weight(weights[2])).unwrap();
        assert_eq!(placement(&chooser, 2000), before);
        for _ in 0..5 {
            finish(pick_of(&chooser, 'c'), Fails(1.0)).await;
        }
        assert_only_c_moved();
    }
}

#[test]
fn a_load_bound_spreads_a_hot_key() {
    let busiest = |selecter| {
        let chooser = chooser("abcd", selecter);
        let _held: Vec<_> = (0..80).map(|_| pick(&chooser, 1)).collect();
        chooser
            .status()
            .hosts
            .iter()
            .map(|host| host.in_flight)
            .max()
    };
    assert_eq!(busiest(ConsistentHash::new()), Some(80));
    assert_eq!(busiest(ConsistentHash::new().load_bound(1.25)), Some(25));
}

#[test]
fn a_key_moves_off_a_host_that_the_caller_avoids() {
    let chooser = chooser("abc", ConsistentHash::new());
    let options = GetOptions::new().key("session");
    let home = chooser.get_with(&options).unwrap().address().clone();
    let away = chooser
        .get_with(&options.clone().avoid(home.clone()))
        .unwrap();
    assert_ne!(*away.address(), home);
    assert_eq!(*chooser.get_with(&options).unwrap().address(), home);
}
