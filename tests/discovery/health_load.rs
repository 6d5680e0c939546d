//! Health checks of large fleets, and in a process that stands still.

use banditpool::health::Health;
use banditpool::{Address, Chooser, HostState};
use tokio::time::{Instant, advance, sleep};

use crate::stage::{MS, SECOND, Stage};

#[tokio::test(start_paused = true)]
async fn a_large_fleet_is_not_checked_all_at_once() {
    let stage = Stage::default();
    let hosts: Vec<&str> = (0..1_000).map(|n| &*format!("h{n}:1").leak()).collect();
    (stage.script().check_times).extend(hosts.iter().map(|&host| (host, 10 * MS)));
    let _chooser = Chooser::builder("db")
        .hosts(hosts)
        .health(stage.health())
        .build()
        .unwrap();
    sleep(5 * MS).await;
    assert_eq!(stage.script().checks.len(), 32);
}

#[tokio::test(start_paused = true)]
async fn a_pause_of_our_own_process_fails_no_check() {
    let in_two_steps = |_: Address| async {
        sleep(10 * MS).await;
        sleep(10 * MS).await;
        std::io::Result::Ok(())
    };
    let builder = Chooser::builder("db").hosts(["a:1"]);
    let chooser = builder.health(Health::new(in_two_steps)).build().unwrap();
    let began = Instant::now();
    sleep(5 * MS).await;
    advance(10 * SECOND).await;
    sleep(SECOND).await;
    let health = chooser.status().hosts.remove(0).health.unwrap();
    assert!(
        health.results[0].passed(),
        "{health:?} after {:?}",
        began.elapsed()
    );
}

#[tokio::test(start_paused = true)]
async fn a_survey_waits_for_its_silent_hosts_together() {
    let hosts: Vec<&str> = (0..600).map(|n| &*format!("h{n}:1").leak()).collect();
    let stage = Stage::listing(&hosts);
    (stage.script().check_times).extend(hosts.iter().step_by(3).map(|&host| (host, 60 * SECOND)));
    let began = Instant::now();
    let survey = stage
        .discovery()
        .survey(Some(stage.health()))
        .await
        .unwrap();
    let checks = survey.targets().iter().flat_map(|target| &target.check);
    assert_eq!(checks.filter(|check| check.passed()).count(), 400);
    assert!(began.elapsed() < 3 * SECOND, "{:?}", began.elapsed());
}

#[cfg(unix)]
#[tokio::test(start_paused = true)]
async fn a_check_that_finds_us_out_of_descriptors_blames_no_host() {
    let too_many_files = |_: Address| async { Err::<(), _>(std::io::Error::from_raw_os_error(24)) };
    let builder = Chooser::builder("db").hosts(["a:1"]);
    let chooser = builder.health(Health::new(too_many_files)).build().unwrap();
    sleep(60 * SECOND).await;
    assert_eq!(chooser.status().hosts[0].state, HostState::Up);
}
