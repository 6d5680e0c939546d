//! Membership is live.

use banditpool::select::RoundRobin;
use banditpool::{ConfigError, EventKind};

use crate::support::*;

fn listed(service: &Service<Mock>) -> Vec<String> {
    let hosts = service.status().hosts.into_iter();
    hosts.map(|host| host.address.to_string()).collect()
}

/// The first letters of the next hosts chosen.
async fn turns(service: &Service<Mock>, count: usize) -> String {
    let mut letters = String::new();
    for _ in 0..count {
        let conn = get(service).await;
        letters.push_str(&conn.address().as_str()[..1]);
        done(conn);
    }
    letters
}

#[tokio::test(start_paused = true)]
async fn round_robin_skips_a_removed_host_and_puts_it_last_when_it_returns() {
    let (_, builder) = setup(&[A, B, C]);
    let service = builder.selecter(RoundRobin::new()).build().unwrap();
    assert_eq!(turns(&service, 6).await, "abcabc");
    service.remove(B);
    assert_eq!(turns(&service, 4).await, "acac");
    service.add(B).unwrap();
    assert_eq!(turns(&service, 6).await, "bacbac");
}

#[tokio::test(start_paused = true)]
async fn an_add_and_a_remove_take_effect_at_once() {
    for (_, builder) in setups(&[A]) {
        let service = start(builder).await;
        assert_eq!(turns(&service, 1).await, "a");
        service.add(B).unwrap();
        assert!(service.remove(A));
        assert_eq!(turns(&service, 5).await, "bbbbb");
    }
}

#[tokio::test(start_paused = true)]
async fn a_new_host_gets_its_share_of_traffic() {
    for (_, builder) in setups(&[A]) {
        let service = start(builder).await;
        traffic(&service, 4, ms(10), secs(1)).await;
        service.add(B).unwrap();
        let uses = traffic(&service, 4, ms(10), secs(1)).await;
        assert!(served_by(&uses, B) > uses.len() / 4);
    }
}

#[tokio::test(start_paused = true)]
async fn adding_twice_and_removing_a_stranger_change_nothing() {
    let (mock, builder) = setup(&[A]);
    let service = start(builder).await;
    let mut events = service.subscribe();
    service.add(" A.test.:1").unwrap();
    assert!(!service.remove(B) && !service.remove("not an address"));
    settle().await;
    assert_eq!((listed(&service), mock.dials(A)), (vec![A.into()], 1));
    assert_eq!(events.try_next(), None);
}

#[tokio::test(start_paused = true)]
async fn a_host_that_stays_keeps_its_record_and_connections() {
    let (mock, builder) = setup(&[A, B]);
    let service = start(builder).await;
    let conn = get_from(&service, A).await;
    let (id, mut events) = (conn.id, service.subscribe());
    sleep(ms(20)).await;
    conn.release(None, Score::new(0.5).unwrap());
    let before = host(&service, A);

    let heavier = Host::new(A).unwrap().with_weight(5);
    service.set_hosts([Host::new(C).unwrap(), heavier]).unwrap();
    settle().await;
    let after = host(&service, A);
    assert_eq!((after.score, after.latency), (before.score, before.latency));
    assert_eq!((after.requests, after.weight), (1, 5));
    assert_eq!((get_from(&service, A).await.id, mock.open(B)), (id, 0));
    let kinds: Vec<_> = std::iter::from_fn(|| events.try_next())
        .map(|e| e.kind)
        .collect();
    assert_eq!(kinds, [EventKind::Removed, EventKind::Added]);
}

#[tokio::test(start_paused = true)]
async fn a_list_that_is_refused_changes_nothing() {
    let (_, builder) = setup(&[A]);
    let service = start(builder.max_hosts(2)).await;
    let error = service.set_hosts([B, "c.test"]).unwrap_err();
    assert!(matches!(error, ConfigError::Address(_)), "{error}");
    let error = service.set_hosts([B, C, D]).unwrap_err();
    assert!(error.to_string().contains("max_hosts is 2"), "{error}");
    assert_eq!(listed(&service), [A]);
    service.set_hosts([B, C, C]).unwrap();
    assert!(service.add(D).is_err() && service.add(C).is_ok());
}

#[tokio::test(start_paused = true)]
async fn a_removed_host_drains() {
    let (mock, builder) = setup(&[A]);
    mock.on_next_dials(A, [Act::Pass, Act::Pass, Act::Hang]);
    let service = start(builder.prespawn_conns(3)).await;
    let held = get(&service).await;
    assert_eq!(mock.total(), 3);
    service.remove(A);
    sleep(secs(60)).await;
    assert_eq!((mock.total(), service.status().conns), (1, 1));
    done(held);
    settle().await;
    assert_eq!((mock.total(), mock.dials(A)), (0, 3));
}

#[tokio::test(start_paused = true)]
async fn late_feedback_charges_no_one_not_even_the_same_address_added_again() {
    let (_, builder) = setup(&[A]);
    let service = start(builder).await;
    let held = hold(&service, 10).await;
    service.set_hosts([B]).unwrap();
    service.add(A).unwrap();
    for conn in held {
        conn.release(Some(&MockError::Reset), Score::DOWN);
    }
    for host in service.status().hosts {
        assert_eq!((host.requests, host.in_flight, host.score), (0, 0, None));
        assert_eq!((host.state, host.last_error), (HostState::Up, None));
    }
}

#[tokio::test(start_paused = true)]
async fn a_waiter_is_served_by_a_host_added_meanwhile() {
    for (_, builder) in setups(&[A]) {
        let service = start(builder.max_conns(1).prespawn_conns(0)).await;
        let _held = get(&service).await;
        let waiter = caller(&service).await;
        service.add(B).unwrap();
        assert_eq!(at_once(waiter).await.unwrap().address().as_str(), B);
    }
}

#[tokio::test(start_paused = true)]
async fn a_waiter_leaves_a_host_that_is_removed() {
    for hangs_in_test in [false, true] {
        for (mock, builder) in setups(&[A]) {
            let service = start(builder.prespawn_conns(hangs_in_test.into())).await;
            mock.freeze(A);
            let waiter = caller(&service).await;
            service.set_hosts([B]).unwrap();
            assert_eq!(at_once(waiter).await.unwrap().address().as_str(), B);
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_waiter_is_told_when_the_last_host_goes() {
    let (_, builder) = setup(&[A]);
    let service = start(builder.max_conns(1)).await;
    let _held = get(&service).await;
    let waiter = caller(&service).await;
    service.remove(A);
    assert_eq!(
        at_once(waiter).await.unwrap_err().kind(),
        GetErrorKind::NoHosts
    );
}

#[tokio::test(start_paused = true)]
async fn an_address_given_again_under_another_server_name_is_dialled_by_that_name() {
    let named = |name| {
        Host::from(
            A.parse::<banditpool::Address>()
                .unwrap()
                .with_server_name(name),
        )
    };
    let service = start(setup(&[]).1.hosts([named("old.test")])).await;
    service.set_hosts([named("new.test")]).unwrap();
    assert_eq!(
        get(&service).await.address().server_name(),
        Some("new.test")
    );
    service.add(named("newer.test")).unwrap();
    assert_eq!(
        get(&service).await.address().server_name(),
        Some("newer.test")
    );
}
