//! Blame needs evidence.

use banditpool::select::{Adaptive, ConsistentHash, First, LeastInFlight, RoundRobin};
use banditpool::{CallOptions, Selecter};

use crate::support::*;

fn strategies() -> [Box<dyn Selecter>; 4] {
    [
        Box::new(Adaptive::new()),
        Box::new(RoundRobin::new()),
        Box::new(LeastInFlight::new()),
        Box::new(First::new()),
    ]
}

fn ejections(service: &Service<Mock>) -> u64 {
    service.status().hosts.iter().map(|h| h.ejections).sum()
}

/// One request that takes 5 ms and fails where `fails` says. Returns its host.
async fn ask(
    service: &Service<Mock>,
    options: &GetOptions,
    fails: impl Fn(&str) -> bool,
) -> String {
    let conn = service.get_conn_with(options).await.unwrap();
    let host = conn.host().to_owned();
    sleep(ms(5)).await;
    conn.release(fails(&host).then_some(&MockError::Loading), Score::UP);
    host
}

/// One call with a deadline, on hosts that take as long as `time` says. Returns who answered.
async fn call(
    service: &Service<Mock>,
    limit: Duration,
    time: impl Fn(&str) -> Duration,
) -> Option<String> {
    let options = CallOptions::new().timeout(limit);
    let answer = service.call_with(&options, async |conn| {
        sleep(time(conn.host())).await;
        Ok(conn.host().to_owned())
    });
    answer.await.ok()
}

#[tokio::test(start_paused = true)]
async fn slow_queries_do_not_move_writes_to_the_standby() {
    let in_order = setup(&[A, B]).1.selecter(First::new());
    for builder in [in_order, setup(&[]).1.hosts(tiers(A, B))] {
        let service = start(builder).await;
        for _ in 0..6 {
            assert_eq!(call(&service, secs(3), |_| secs(4)).await, None);
        }
        for _ in 0..20 {
            assert_eq!(call(&service, secs(3), |_| ms(5)).await.unwrap(), A);
        }
        assert_unblamed(&service, A);
    }
}

#[tokio::test(start_paused = true)]
async fn requests_that_are_slow_on_every_host_eject_none() {
    for (index, selecter) in strategies().into_iter().enumerate() {
        let service = start(setup(&[A, B, C]).1.selecter(selecter)).await;
        let mut events = service.subscribe();
        for turn in 0..400 {
            let is_slow = turn % 100 < 40 || turn % 7 == 0;
            call(&service, ms(500), |_| ms(if is_slow { 900 } else { 5 })).await;
            let event = events.try_next();
            assert!(event.is_none(), "strategy {index}, turn {turn}: {event:?}");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_host_that_hangs_is_left_quickly_whoever_keeps_the_deadline() {
    let time = |host: &str| if host == A { secs(3_600) } else { ms(20) };
    for is_told in [true, false] {
        for selecter in strategies() {
            let service = start(setup(&[A, B, C]).1.selecter(selecter)).await;
            call(&service, ms(500), |_| ms(20)).await.unwrap();
            let mut timeouts = 0;
            for _ in 0..120 {
                let limit = if is_told { ms(500) } else { secs(30) };
                let answer = timeout(ms(501), call(&service, limit, time)).await;
                timeouts += usize::from(answer.ok().flatten().is_none());
            }
            assert!(timeouts <= 15, "{timeouts} timed out");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_route_that_fails_everywhere_ejects_none_and_sends_no_other_request_to_the_backup() {
    let backup = || Host::new(C).unwrap().with_priority(1);
    for first_tier in [&[A][..], &[A, B]] {
        for selecter in strategies() {
            let builder = setup(&[]).1.selecter(selecter);
            let hosts = first_tier.iter().map(|host| Host::new(host).unwrap());
            let service = start(builder.hosts(hosts.chain([backup()]))).await;
            let any = GetOptions::new();
            for _ in 0..60 {
                ask(&service, &any, |_| true).await;
            }
            for _ in 0..100 {
                assert_ne!(ask(&service, &any, |_| false).await, C);
            }
            assert_eq!(ejections(&service), 0);
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_broken_route_among_good_ones_leaves_the_backup_unused() {
    let service = start(setup(&[]).1.hosts(tiers(A, B))).await;
    for turn in 0..3_000_u32 {
        let is_broken = turn % 3 == 0 || turn > 200 && turn % 50 < 7;
        assert_eq!(ask(&service, &GetOptions::new(), |_| is_broken).await, A);
    }
}

#[tokio::test(start_paused = true)]
async fn a_primary_that_alone_fails_gives_way_to_its_backup() {
    let service = start(setup(&[]).1.hosts(tiers(A, B))).await;
    let mut hosts = String::new();
    for _ in 0..10 {
        hosts += &ask(&service, &GetOptions::new(), |host| host == A).await[..1];
    }
    assert_eq!(hosts, "aaaaababbb");
}

#[tokio::test(start_paused = true)]
async fn a_tenant_over_its_quota_moves_no_other_key() {
    let service = start(setup(&[A, B, C]).1.selecter(ConsistentHash::new())).await;
    let key = |tenant: u32| GetOptions::new().key(tenant.to_string());
    let mut homes = Vec::new();
    for tenant in 0..20 {
        homes.push(ask(&service, &key(tenant), |_| false).await);
    }
    for _ in 0..100 {
        for tenant in 1..20 {
            let home = ask(&service, &key(tenant), |_| false).await;
            assert_eq!(home, homes[tenant as usize]);
            for _ in 0..tenant % 8 {
                ask(&service, &key(0), |_| true).await;
            }
        }
    }
    assert_eq!(ejections(&service), 0);
}

#[tokio::test(start_paused = true)]
async fn a_key_leaves_a_host_that_alone_fails_it() {
    let service = start(setup(&[A, B, C]).1.selecter(ConsistentHash::new())).await;
    let key = GetOptions::new().key("basket 12");
    let home = ask(&service, &key, |_| false).await;
    let mut failures = 0;
    for _ in 0..50 {
        failures += usize::from(ask(&service, &key, |host| host == home).await == home);
    }
    assert_eq!(failures, 6);
}

/// A and B under round robin, with A back on trial after an ejection.
async fn on_trial() -> Service<Mock> {
    let service = start(setup(&[A, B]).1.selecter(RoundRobin::new())).await;
    while host(&service, A).state != HostState::Ejected {
        ask(&service, &GetOptions::new(), |host| host == A).await;
    }
    sleep(ms(1_010)).await;
    assert_eq!(host(&service, A).state, HostState::Trial);
    service
}

#[tokio::test(start_paused = true)]
async fn an_answer_ends_a_trial_though_its_stream_goes_on() {
    let service = on_trial().await;
    let mut stream = get_from(&service, A).await;
    stream.answered();
    let uses = traffic(&service, 1, ms(1), ms(100)).await;
    assert_eq!(served_by(&uses, A), 50);
}

#[tokio::test(start_paused = true)]
async fn a_trial_that_is_held_for_good_makes_way_for_another() {
    let service = on_trial().await;
    let _listener = get_from(&service, A).await;
    traffic(&service, 1, ms(10), secs(3)).await;
    assert_eq!(host(&service, A).state, HostState::Up);
}
