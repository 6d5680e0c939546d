//! Choice through a `Service`, where hosts can also be full or slow to dial.

use std::io;
use std::time::Duration;

use banditpool::driver::FnDriver;
use banditpool::select::{ConsistentHash, RoundRobin, UntilFailure};
use banditpool::{
    CallOptions, Fault, GetErrorKind, GetOptions, HostState, Score, Service, ServiceBuilder,
};
use tokio::time::{Instant, sleep};

use crate::rig::{assert_share, avoiding, host, name};

/// A connection is its host's name.
type Letters = FnDriver<char, io::Error>;

/// Host `z` refuses every dial.
fn builder(names: &str, dial_ms: u64) -> ServiceBuilder<Letters> {
    let driver = Letters::new(move |address| async move {
        sleep(Duration::from_millis(dial_ms)).await;
        match name(&address) {
            'z' => Err(io::ErrorKind::ConnectionRefused.into()),
            name => Ok(name),
        }
    });
    Service::builder("test", driver)
        .hosts(names.chars().map(host))
        .seed(7)
}

async fn warmed(builder: ServiceBuilder<Letters>) -> Service<Letters> {
    let service = builder.build().unwrap();
    sleep(Duration::from_secs(1)).await;
    service
}

async fn use_once(service: &Service<Letters>, options: &GetOptions) -> char {
    let conn = service.get_conn_with(options).await.unwrap();
    let name = *conn;
    sleep(Duration::from_millis(10)).await;
    conn.release(None, Score::UP);
    name
}

#[tokio::test(start_paused = true)]
async fn only_refused_dials_count_among_rejections_cancellations_and_full_pools() {
    let service = warmed(
        builder("az", 1)
            .max_conns(1)
            .wait_timeout(Duration::from_millis(50)),
    )
    .await;
    for turn in 0..40 {
        let conn = service.get_conn().await.unwrap();
        assert_eq!(
            service.get_conn().await.unwrap_err().kind(),
            GetErrorKind::Timeout
        );
        match turn % 2 {
            0 => conn.release_as(Some(Fault::Request), Score::DOWN),
            _ => drop(conn),
        }
    }
    let hosts = service.status().hosts;
    assert_eq!(
        (hosts[0].state, hosts[0].failures, hosts[0].ejections),
        (HostState::Up, 0, 0)
    );
    assert_eq!(hosts[1].state, HostState::Unreachable);
}

#[tokio::test(start_paused = true)]
async fn failures_over_several_connections_eject_once_and_a_cancelled_trial_is_repeated() {
    let service = warmed(builder("ab", 1).selecter(RoundRobin::new())).await;
    for _ in 0..2 {
        let mut conns = Vec::new();
        for _ in 0..4 {
            conns.push(service.get_conn_with(&avoiding("b")).await.unwrap());
        }
        conns
            .into_iter()
            .for_each(|conn| conn.release_as(Some(Fault::Temporary), Score::DOWN));
    }
    let standing = || {
        service
            .status()
            .hosts
            .first()
            .map(|host| (host.state, host.ejections))
    };
    assert_eq!(standing(), Some((HostState::Ejected, 1)));
    sleep(Duration::from_millis(1100)).await;
    drop(service.get_conn_with(&avoiding("b")).await.unwrap());
    assert_eq!(standing(), Some((HostState::Trial, 1)));
    for _ in 0..4 {
        use_once(&service, &GetOptions::new()).await;
    }
    assert_eq!(standing(), Some((HostState::Up, 1)));
}

#[tokio::test(start_paused = true)]
async fn a_key_waits_for_its_own_host_when_that_is_full() {
    let service = warmed(
        builder("abc", 1)
            .selecter(ConsistentHash::new())
            .max_conns(1),
    )
    .await;
    let options = GetOptions::new().key("session");
    let (first, second) = tokio::join!(use_once(&service, &options), use_once(&service, &options));
    assert_eq!(first, second);
}

#[tokio::test(start_paused = true)]
async fn overflow_from_a_full_host_does_not_move_a_strategy_off_it() {
    let service = warmed(builder("abc", 1).selecter(UntilFailure::new()).max_conns(1)).await;
    let plain = GetOptions::new();
    assert_eq!(
        tokio::join!(use_once(&service, &plain), use_once(&service, &plain)),
        ('a', 'b')
    );
    assert_eq!(use_once(&service, &plain).await, 'a');
}

#[tokio::test(start_paused = true)]
async fn adaptive_uses_a_ready_connection_while_it_dials_a_new_host() {
    let service = warmed(builder("a", 200).prespawn_conns(0)).await;
    let plain = GetOptions::new();
    use_once(&service, &plain).await;
    service.add(host('b')).unwrap();
    let (mut picks, began) = (String::new(), Instant::now());
    for _ in 0..200 {
        picks.push(use_once(&service, &plain).await);
    }
    assert!(
        began.elapsed() < Duration::from_millis(2050),
        "{:?}",
        began.elapsed()
    );
    assert_share(&picks[50..], 'b', 0.35..=0.65);
}

#[tokio::test(start_paused = true)]
async fn a_quiet_client_dials_a_busy_host_sooner_than_use_one_that_only_rejects() {
    let service = warmed(builder("ab", 1)).await;
    for _ in 0..20 {
        let conn = service.get_conn_with(&avoiding("b")).await.unwrap();
        conn.release_as(Some(Fault::Request), Score::DOWN);
        use_once(&service, &avoiding("a")).await;
    }
    let _held = service.get_conn_with(&avoiding("a").long()).await.unwrap();
    let mut picks = String::new();
    for _ in 0..12 {
        let conn = service.get_conn().await.unwrap();
        picks.push(*conn);
        let fault = (*conn == 'a').then_some(Fault::Request);
        conn.release_as(fault, Score::UP);
    }
    assert_share(&picks, 'b', 0.2..=0.8);
}

#[tokio::test(start_paused = true)]
async fn hosts_outside_the_subset_are_never_dialled() {
    let service = warmed(builder("abcdefghij", 1).subset(3, "web-1")).await;
    for _ in 0..100 {
        use_once(&service, &GetOptions::new()).await;
    }
    assert_eq!(
        service
            .status()
            .hosts
            .iter()
            .filter(|host| host.idle > 0)
            .count(),
        3
    );
}

#[tokio::test(start_paused = true)]
async fn each_way_of_saying_that_a_use_is_long_keeps_its_time_out() {
    let service = warmed(builder("a", 1)).await;
    use_once(&service, &GetOptions::new()).await;
    let usual = service.status().hosts[0].latency;

    let asked = service
        .get_conn_with(&GetOptions::new().long())
        .await
        .unwrap();
    let mut marked = service.get_conn().await.unwrap();
    marked.mark_long();
    let report = async |_: &mut char| {
        sleep(Duration::from_secs(5)).await;
        Ok(())
    };
    service
        .call_with(&CallOptions::new().long(), report)
        .await
        .unwrap();
    assert_eq!(service.status().hosts[0].in_flight, 2);
    asked.release(None, Score::UP);
    marked.release(None, Score::UP);

    let host = &service.status().hosts[0];
    assert_eq!((host.latency, host.requests, host.in_flight), (usual, 4, 0));
}
