//! No caller waits on a bad host while a good one exists.

use banditpool::select::{First, RoundRobin};

use crate::support::*;

#[tokio::test(start_paused = true)]
async fn a_refused_dial_moves_the_caller_on_at_once() {
    for (mock, builder) in setups(&[A, B, C]) {
        mock.on_dial(A, REFUSE);
        mock.on_dial(B, REFUSE);
        let service = builder.prespawn_conns(0).build().unwrap();
        let (conn, waited) = timed(get(&service)).await;
        assert_eq!((conn.address().as_str(), waited), (C, ms(0)));
    }
}

#[tokio::test(start_paused = true)]
async fn a_dial_pending_for_250_ms_starts_one_on_the_next_choice() {
    let (mock, builder) = setup(&[A, B, C]);
    mock.on_dial(A, Act::Hang);
    mock.on_dial(B, Act::Hang);
    let service = start(builder.selecter(First::new()).prespawn_conns(0)).await;
    let (conn, waited) = timed(get(&service)).await;
    assert_eq!((conn.address().as_str(), waited), (C, ms(500)));
    let first_dial = |host| mock.at(host, |server| server.dials[0]);
    assert_eq!(first_dial(B) - first_dial(A), ms(250));
}

#[tokio::test(start_paused = true)]
async fn a_caller_who_moved_on_still_takes_the_first_dial_to_finish() {
    let (mock, builder) = setup(&[A, B]);
    mock.on_dial(A, Act::Take(ms(300)));
    mock.on_dial(B, Act::Take(ms(900)));
    let service = start(builder.selecter(First::new()).prespawn_conns(0)).await;
    let (conn, waited) = timed(get(&service)).await;
    assert_eq!((conn.address().as_str(), waited), (A, ms(300)));
}

#[tokio::test(start_paused = true)]
async fn a_mute_host_leaves_time_for_the_good_one_and_is_charged_alone() {
    for prespawn in [0, 1] {
        for (mock, builder) in setups(&[A, B]) {
            mock.on_dial(A, Act::Hang);
            let service = builder.prespawn_conns(prespawn).build().unwrap();
            for _ in 0..20 {
                let (got, waited) = timed(service.get_conn_with(&within(secs(1)))).await;
                assert_eq!(got.as_ref().unwrap().address().as_str(), B);
                assert!(waited <= ms(250), "{waited:?}");
                sleep(ms(1)).await;
                done(got.unwrap());
            }
            sleep(secs(6)).await;
            assert!(host(&service, A).dial_failures > 0);
            assert_unblamed(&service, B);
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_mute_first_tier_leaves_time_for_the_backup() {
    for limit in [ms(300), secs(1)] {
        for (mock, builder) in setups(&[]) {
            mock.on_dial(A, Act::Hang);
            let service = builder.hosts(tiers(A, B)).build().unwrap();
            let conn = service.get_conn_with(&within(limit)).await.unwrap();
            assert_eq!(conn.address().as_str(), B);
            assert_unblamed(&service, B);
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_dead_host_costs_no_call_and_its_dials_back_off() {
    for (mock, builder) in setups(&[A, B]) {
        mock.on_dial(A, REFUSE);
        let service = builder.build().unwrap();
        let uses = traffic(&service, 1, ms(50), secs(10)).await;
        assert_eq!((served_by(&uses, B), longest_wait(&uses)), (200, ms(0)));
        assert!(mock.dials(A) <= 12, "{:?}", mock.dial_gaps(A));
    }
}

#[tokio::test(start_paused = true)]
async fn an_ejected_host_is_probed_in_the_background() {
    let (mock, builder) = setup(&[A, B]);
    let service = start(builder.selecter(RoundRobin::new())).await;
    for _ in 0..5 {
        let conn = get_from(&service, A).await;
        conn.release(Some(&MockError::Loading), Score::DOWN);
    }
    assert_eq!(host(&service, A).state, HostState::Ejected);
    mock.freeze(A);
    let uses = traffic(&service, 2, ms(50), secs(20)).await;
    assert_eq!(served_by(&uses, B), uses.len());
    assert_eq!(longest_wait(&uses), ms(0));
    assert!(mock.dials(A) > 1);

    mock.on_dial(A, Act::Pass);
    let uses = traffic(&service, 2, ms(50), secs(20)).await;
    assert!(served_by(&uses, A) > 0);
    assert_eq!(host(&service, A).state, HostState::Up);
}

#[tokio::test(start_paused = true)]
async fn a_hung_handshake_is_cut_off_and_delays_no_other_refill() {
    let (mock, builder) = setup(&[A, B]);
    mock.on_next_dials(A, [Act::Hang]);
    let service = start(builder.prespawn_conns(3).dial_timeout(secs(2))).await;
    assert_eq!(host(&service, B).idle, 3);
    sleep(secs(3)).await;
    let a = host(&service, A);
    assert_eq!((a.state, a.idle, a.dialling), (HostState::Up, 3, 0));
    assert_eq!(mock.total(), 6);
}

#[tokio::test(start_paused = true)]
async fn a_lone_hosts_hung_handshake_does_not_hold_its_caller_until_the_dial_timeout() {
    let (mock, builder) = setup(&[A]);
    mock.on_next_dials(A, [Act::Hang]);
    let service = builder.build().unwrap();
    let (_conn, waited) = timed(get(&service)).await;
    assert!(waited <= ms(250), "{waited:?}");
}

#[tokio::test(start_paused = true)]
async fn a_host_that_refuses_new_connections_still_lends_those_it_has() {
    let (mock, builder) = setup(&[A]);
    let service = start(builder.prespawn_conns(2)).await;
    mock.on_dial(A, REFUSE);
    assert_all_served(&traffic(&service, 6, ms(20), secs(5)).await);
    assert!(mock.dials(A) < 25, "{}", mock.dials(A));
}
