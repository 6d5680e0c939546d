//! The timing of lookups over hours, and of health checks over a large fleet.

use std::time::Duration;

use banditpool::discovery::Answer;
use banditpool::{Chooser, HostState};
use tokio::time::sleep;

use crate::stage::{MS, SECOND, Stage, chooser};

#[tokio::test(start_paused = true)]
async fn a_fixed_interval_overrides_the_ttl_and_jitter_spreads_it() {
    let stage = Stage::default();
    stage.script().answer = Some(Answer::new(["a:1"]).with_ttl(SECOND));
    let _chooser = chooser(stage.discovery().interval(100 * SECOND).jitter(0.2));
    sleep(10_000 * SECOND).await;
    let gaps = stage.lookup_gaps();
    let (least, most) = (*gaps.iter().min().unwrap(), *gaps.iter().max().unwrap());
    assert!(
        (80..=82).contains(&least) && (98..=100).contains(&most),
        "{least} to {most}"
    );
}

#[tokio::test(start_paused = true)]
async fn jitter_spreads_lookups_at_the_floor_without_going_under_it() {
    let stage = Stage::default();
    stage.script().answer = Some(Answer::new(["a:1"]).with_ttl(Duration::ZERO));
    let _chooser = chooser(stage.discovery().min_interval(100 * SECOND).jitter(0.1));
    sleep(10_000 * SECOND).await;
    let gaps = stage.lookup_gaps();
    assert_eq!(
        (gaps.iter().min(), gaps.iter().max()),
        (Some(&100), Some(&110))
    );
}

#[tokio::test(start_paused = true)]
async fn a_silent_zone_goes_down_on_time_and_delays_no_other_host() {
    let hosts: Vec<&str> = (0..1_000).map(|n| &*format!("h{n}:1").leak()).collect();
    for (onset, every) in [(1, 3), (12, 3), (12, 2)] {
        let stage = Stage::default();
        let builder = Chooser::builder("db").seed(1).hosts(&hosts);
        let chooser = builder
            .health(stage.health().interval(5 * SECOND))
            .build()
            .unwrap();
        sleep(onset * SECOND).await;
        let silent: Vec<_> = hosts.iter().copied().step_by(every).collect();
        (stage.script().check_times).extend(silent.iter().map(|&host| (host, 3_600 * SECOND)));
        sleep(21 * SECOND).await;

        let down = chooser
            .status()
            .hosts
            .into_iter()
            .filter(|host| host.state == HostState::Down);
        assert_eq!(
            down.map(|host| host.address.to_string())
                .collect::<Vec<_>>(),
            silent
        );
        for host in hosts.iter().skip(1).step_by(every * 5) {
            let checks = stage.checks_of(host);
            let longest = checks.windows(2).map(|pair| pair[1] - pair[0]).max();
            assert!(longest.unwrap() <= 5_050 * MS, "{host}: {longest:?}");
        }
    }
}
