//! Choice without pooling.

use banditpool::select::RoundRobin;
use banditpool::{Fault, GetErrorKind, Score};

use crate::rig::Reply::*;
use crate::rig::*;

#[test]
fn it_needs_no_runtime() {
    let chooser = chooser("ab", RoundRobin::new());
    let picks: String = (0..14)
        .map(|_| {
            let pick = chooser.get().unwrap();
            let name = name(pick.address());
            pick.mark((name == 'a').then_some(Fault::Fatal), Score::UP);
            name
        })
        .collect();
    assert!(picks.starts_with("ababababab"), "{picks}");
    assert!(chooser.status().hosts[0].ejections > 0);
}

#[test]
fn with_no_host_to_give_it_says_so() {
    let error = builder("").build().unwrap().get().unwrap_err();
    assert_eq!(error.kind(), GetErrorKind::NoHosts);
    assert!(error.to_string().contains("test"), "{error}");
    assert!(
        builder("a")
            .build()
            .unwrap()
            .get_with(&avoiding("a"))
            .is_err()
    );
}

#[tokio::test(start_paused = true)]
async fn a_host_that_stays_keeps_its_record_and_a_late_mark_charges_no_one() {
    let chooser = chooser("ab", RoundRobin::new());
    play(&chooser, 4, |_| Scored(10.0, 0.5)).await;
    let late = pick_of(&chooser, 'b');
    chooser.set_hosts([host('a')]).unwrap();
    chooser.add(host('b')).unwrap();
    finish(late, Fails(1.0)).await;
    let hosts = chooser.status().hosts;
    assert_eq!(
        (hosts[0].requests, hosts[0].score),
        (2, Score::new(0.5).ok())
    );
    assert_eq!(
        (hosts[1].requests, hosts[1].failures, hosts[1].in_flight),
        (0, 0, 0)
    );
}

#[tokio::test(start_paused = true)]
async fn a_download_after_the_answer_is_not_latency() {
    let chooser = builder("a").build().unwrap();
    let mut pick = chooser.get().unwrap();
    wait(10.0).await;
    pick.answered();
    finish(pick, Good(5000.0)).await;
    assert_eq!(chooser.status().hosts[0].latency.unwrap().as_millis(), 10);
}
