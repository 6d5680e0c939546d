//! The strategies that go by the order of the hosts, and by weight alone.

use banditpool::HostState;
use banditpool::select::{First, RoundRobin, UntilFailure};

use crate::rig::Reply::*;
use crate::rig::*;

#[tokio::test(start_paused = true)]
async fn round_robin_keeps_its_place_as_hosts_leave_and_return() {
    let chooser = chooser("abc", RoundRobin::new());
    assert_eq!(play(&chooser, 4, all_good).await, "abca");
    chooser.remove(host('b'));
    assert_eq!(play(&chooser, 3, all_good).await, "cac");
    chooser.add(host('b')).unwrap();
    assert_eq!(play(&chooser, 4, all_good).await, "bacb");
}

#[tokio::test(start_paused = true)]
async fn weighted_round_robin_is_smooth() {
    let picks = play(&weighted(&[5, 1, 1], RoundRobin::new()), 700, all_good).await;
    assert_eq!(picks, "aabacaa".repeat(100));
}

#[test]
fn round_robin_is_exact_across_threads() {
    let chooser = weighted(&[2, 1, 1], RoundRobin::new());
    let take = || {
        (0..1000)
            .map(|_| name(chooser.get().unwrap().address()))
            .collect::<String>()
    };
    let picks: String = std::thread::scope(|scope| {
        let threads = [(); 4].map(|()| scope.spawn(take));
        threads.map(|thread| thread.join().unwrap()).concat()
    });
    assert_eq!(
        ['a', 'b', 'c'].map(|name| share(&picks, name)),
        [0.5, 0.25, 0.25]
    );
}

#[tokio::test(start_paused = true)]
async fn first_returns_to_a_host_that_recovers() {
    let chooser = chooser("abc", First::new());
    assert_eq!(play(&chooser, 8, only("a", Fails(1.0))).await, "aaaaabbb");
    wait(1000.0).await;
    assert_eq!(play(&chooser, 3, all_good).await, "aaa");
    assert_eq!(state(&chooser, 'a'), HostState::Up);
}

#[tokio::test(start_paused = true)]
async fn until_failure_moves_on_wraps_and_never_goes_back_unprompted() {
    let chooser = chooser("abc", UntilFailure::new());
    assert_eq!(play(&chooser, 3, only("a", Fails(1.0))).await, "abb");
    wait(3_600_000.0).await;
    assert_eq!(play(&chooser, 2, all_good).await, "bb");
    assert_eq!(play(&chooser, 4, only("bc", Fails(1.0))).await, "bcaa");
    chooser.remove(host('a'));
    assert_eq!(play(&chooser, 2, all_good).await, "bb");
}

#[tokio::test(start_paused = true)]
async fn until_failure_moves_once_for_a_burst_of_failures() {
    let chooser = chooser("abc", UntilFailure::new());
    for pick in [(); 3].map(|()| chooser.get().unwrap()) {
        finish(pick, Fails(1.0)).await;
        assert_eq!(play(&chooser, 1, all_good).await, "b");
    }
}
