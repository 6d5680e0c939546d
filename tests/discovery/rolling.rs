//! Hosts that are replaced sooner than their TTL says.

use std::time::Duration;

use banditpool::discovery::Answer;
use banditpool::{Score, Service};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep};

use crate::stage::{MS, SECOND, Stage, addresses, used};

const OLD: [&str; 4] = ["a:1", "b:1", "c:1", "d:1"];
const NEW: [&str; 4] = ["e:1", "f:1", "g:1", "h:1"];

fn publish(stage: &Stage, hosts: &[&str], ttl: Duration) {
    stage.script().answer = Some(Answer::new(hosts).with_ttl(ttl));
}

fn kill(stage: &Stage, host: &'static str) {
    stage.script().dead.insert(host);
    stage.script().ill.insert(host);
}

fn follower(stage: &Stage, seed: u64) -> Service<Stage> {
    let builder = stage.service().seed(seed).max_conns(5);
    let discovery = stage.discovery().jitter(0.1);
    builder.discovery(discovery).build().unwrap()
}

/// Keeps 8 connections busy for `span`, and panics if a borrow fails.
fn load(service: &Service<Stage>, span: Duration) -> JoinSet<()> {
    let end = Instant::now() + span;
    let caller = |service: Service<Stage>| async move {
        while Instant::now() < end {
            let conn = service.get_conn().await.unwrap();
            sleep(50 * MS).await;
            conn.release(None, Score::UP);
        }
    };
    vec![service.clone(); 8].into_iter().map(caller).collect()
}

#[tokio::test(start_paused = true)]
async fn a_rolling_update_loses_no_call_whatever_the_ttl_even_if_the_records_lag() {
    for (ttl, lag) in [(0, 0), (30, 0), (3_600, 0), (30, 2), (3_600, 2)] {
        let (stage, ttl) = (Stage::default(), ttl * SECOND);
        let mut hosts = OLD;
        publish(&stage, &hosts, ttl);
        let service = follower(&stage, 1);
        let callers = load(&service, 20 * SECOND);
        for turn in 0..4 {
            sleep((3 - lag) * SECOND).await;
            kill(&stage, OLD[turn]);
            sleep(lag * SECOND).await;
            hosts[turn] = NEW[turn];
            publish(&stage, &hosts, ttl);
        }
        callers.join_all().await;
        assert_eq!(addresses(&service.status()), NEW, "{ttl:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_replacement_that_is_listed_after_its_predecessor_left_is_found_early() {
    let (stage, ttl) = (Stage::default(), 300 * SECOND);
    publish(&stage, &OLD, ttl);
    let service = follower(&stage, 1);
    let callers = load(&service, 25 * SECOND);
    sleep(5 * SECOND).await;
    kill(&stage, "a:1");
    publish(&stage, &OLD[1..], ttl);
    sleep(10 * SECOND).await;
    assert_eq!(addresses(&service.status()), OLD[1..]);
    publish(&stage, &["b:1", "c:1", "d:1", "e:1"], ttl);
    callers.join_all().await;
    assert_eq!(used(&service).await, ["b:1", "c:1", "d:1", "e:1"]);
}

#[tokio::test(start_paused = true)]
async fn a_host_that_stays_dead_and_listed_costs_only_a_few_lookups() {
    let stage = Stage::default();
    publish(&stage, &OLD, 300 * SECOND);
    kill(&stage, "a:1");
    let builder = stage.service().discovery(stage.discovery());
    let _service = builder.build().unwrap();
    sleep(700 * SECOND).await;
    assert_eq!(stage.lookup_gaps(), [1, 1, 2, 4, 8, 16, 32, 300, 300]);
}

#[tokio::test(start_paused = true)]
async fn many_losses_prompt_at_most_one_lookup_each_min_interval() {
    let stage = Stage::default();
    let hosts: Vec<&str> = (0..100).map(|n| &*format!("h{n}:1").leak()).collect();
    publish(&stage, &hosts, 300 * SECOND);
    let health = stage.health().down_after(1);
    let builder = stage.service().discovery(stage.discovery()).health(health);
    let _service = builder.build().unwrap();
    for host in hosts {
        sleep(100 * MS).await;
        kill(&stage, host);
    }
    let lookups = stage.script().lookups.clone();
    assert!(lookups.len() >= 8, "{}", lookups.len());
    assert!(lookups.windows(2).all(|pair| pair[1] - pair[0] >= SECOND));
}

#[tokio::test(start_paused = true)]
async fn clients_that_lose_a_host_together_do_not_look_up_together() {
    let stage = Stage::default();
    publish(&stage, &OLD, 300 * SECOND);
    let clients: Vec<_> = (0..100).map(|seed| follower(&stage, seed)).collect();
    sleep(10 * SECOND).await;
    stage.script().lookups.clear();
    kill(&stage, "a:1");
    clients.iter().for_each(Service::retire_conns);
    sleep(950 * MS).await;
    let lookups = stage.script().lookups.clone();
    assert_eq!(lookups.len(), 100);
    let crowd = |from: &Instant| {
        (lookups.iter())
            .filter(|at| (*from..*from + 50 * MS).contains(at))
            .count()
    };
    assert!(lookups.iter().map(crowd).max() <= Some(25));
}

#[tokio::test(start_paused = true)]
async fn a_client_that_was_idle_while_every_host_was_replaced_loses_no_call() {
    for count in [1, 4] {
        let stage = Stage::default();
        publish(&stage, &OLD[..count], 300 * SECOND);
        let service = follower(&stage, 1);
        used(&service).await;
        for (gone, come) in [(OLD, NEW), (NEW, OLD)] {
            stage.script().dead = gone.into();
            stage.script().ill = gone.into();
            publish(&stage, &come[..count], 300 * SECOND);
            let began = Instant::now();
            let conn = service.get_conn().await.unwrap();
            assert!(come.contains(&conn.address().as_str()));
            assert!(began.elapsed() <= 1_200 * MS, "{:?}", began.elapsed());
        }
    }
}

#[tokio::test(start_paused = true)]
async fn in_a_real_outage_only_the_first_callers_wait_for_a_lookup() {
    let stage = Stage::default();
    publish(&stage, &OLD, 300 * SECOND);
    let service = follower(&stage, 1);
    used(&service).await;
    OLD.into_iter().for_each(|host| kill(&stage, host));
    let mut most = 1_200 * MS;
    for _ in 0..50 {
        let error = service.get_conn().await.unwrap_err();
        assert_eq!(error.kind(), banditpool::GetErrorKind::Unreachable);
        assert!(error.waited() <= most, "{error}");
        most = 300 * MS;
        sleep(100 * MS).await;
    }
}
