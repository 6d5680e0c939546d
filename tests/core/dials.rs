//! Dials belong to the pool.

use std::collections::BTreeSet;

use crate::support::*;

#[tokio::test(start_paused = true)]
async fn prespawning_does_not_hold_up_the_build() {
    let (mock, builder) = setup(&[A, B]);
    mock.on_dial(A, Act::Take(ms(100)));
    let service = start(builder.prespawn_conns(5)).await;
    assert_eq!((host(&service, A).idle, host(&service, B).idle), (0, 5));
    sleep(secs(1)).await;
    assert_eq!((host(&service, A).idle, mock.dials(A)), (5, 5));
}

#[tokio::test(start_paused = true)]
async fn nothing_is_dialled_unasked_without_prespawning() {
    let (mock, builder) = setup(&[A, B]);
    let _service = start(builder.prespawn_conns(0)).await;
    sleep(secs(120)).await;
    assert_eq!(mock.dials(A) + mock.dials(B), 0);
}

#[tokio::test(start_paused = true)]
async fn a_dial_outlives_the_caller_who_prompted_it() {
    let (mock, builder) = setup(&[A]);
    mock.on_dial(A, Act::Take(ms(200)));
    let service = start(builder.prespawn_conns(0)).await;
    assert!(timeout(ms(50), service.get_conn()).await.is_err());
    sleep(ms(151)).await;
    assert_eq!((host(&service, A).idle, mock.dials(A)), (1, 1));
}

#[tokio::test(start_paused = true)]
async fn callers_with_deadlines_shorter_than_the_handshake_are_served_in_the_end() {
    for cancels in [false, true] {
        for (mock, builder) in setups(&[A, B]) {
            mock.on_dial(A, Act::Take(ms(200)));
            mock.on_dial(B, Act::Take(ms(200)));
            let service = start(builder.prespawn_conns(0)).await;
            let mut served = Vec::new();
            for _ in 0..40 {
                let conn = match cancels {
                    true => timeout(ms(50), get(&service)).await.ok(),
                    false => service.get_conn_with(&within(ms(50))).await.ok(),
                };
                served.push(conn.map(done).is_some());
                sleep(ms(5)).await;
            }
            assert!(!served[0] && !served[6..].contains(&false), "{served:?}");
            assert!(mock.dials(A) + mock.dials(B) <= 4);
            assert_unblamed(&service, A);
            assert_unblamed(&service, B);
        }
    }
}

#[tokio::test(start_paused = true)]
async fn dials_under_way_are_limited_for_each_host() {
    let (mock, builder) = setup(&[A]);
    mock.on_dial(A, Act::Take(ms(20)));
    let service = start(builder.max_conns(100).max_dials(3)).await;
    assert_all_served(&traffic(&service, 100, secs(5), secs(1)).await);
    assert_eq!(mock.at(A, |server| server.peak_dialling), 3);
    assert_eq!(mock.dials(A), 100);
}

#[tokio::test(start_paused = true)]
async fn dials_under_way_count_against_max_conns() {
    let (mock, builder) = setup(&[A]);
    mock.on_dial(A, Act::Take(ms(400)));
    let service = start(builder.max_conns(3)).await;
    assert_all_served(&traffic(&service, 20, ms(100), secs(3)).await);
    assert_eq!(mock.at(A, |server| server.peak), 3);
}

#[tokio::test(start_paused = true)]
async fn a_dial_is_retried_as_set_before_its_host_counts_as_unreachable() {
    let (mock, builder) = setup(&[A]);
    mock.on_next_dials(A, [REFUSE; 4]);
    let builder = builder.conn_retries(5).retry_delay(ms(100));
    let service = builder.get_attempts(1).build().unwrap();
    let mut events = service.subscribe();
    done(get(&service).await);
    let gaps = mock.dial_gaps(A);
    assert_eq!(gaps.len(), 4);
    assert!(gaps.iter().all(|gap| (ms(75)..=ms(101)).contains(gap)));
    assert_eq!(events.try_next(), None);
}

#[tokio::test(start_paused = true)]
async fn redials_back_off_with_jitter_up_to_30_s() {
    let (mock, builder) = setup(&[A, B]);
    mock.on_dial(A, REFUSE);
    mock.on_dial(B, REFUSE);
    let _service = start(builder).await;
    sleep(secs(600)).await;
    let gaps = mock.dial_gaps(A);
    assert!(gaps[1..12].is_sorted(), "{gaps:?}");
    let longest = &gaps[13..];
    let is_near_limit = |gap| (secs(22)..=ms(30_001)).contains(gap);
    assert!(longest.iter().all(is_near_limit), "{gaps:?}");
    assert!(BTreeSet::from_iter(longest).len() > 10);
    assert_ne!(gaps, mock.dial_gaps(B));
}

#[tokio::test(start_paused = true)]
async fn a_waiter_takes_a_returned_connection_before_its_dial_ends() {
    let (mock, builder) = setup(&[A]);
    let service = start(builder).await;
    mock.on_dial(A, Act::Take(ms(200)));
    let held = get(&service).await;
    let (id, waiter) = (held.id, caller(&service).await);
    assert_eq!(host(&service, A).dialling, 1);
    done(held);
    let conn = at_once(waiter).await.unwrap();
    assert_eq!(conn.id, id);
    sleep(ms(200)).await;
    assert_eq!(host(&service, A).idle, 1);
}

#[tokio::test(start_paused = true)]
async fn a_waiter_takes_a_new_connection_before_one_is_returned() {
    let (mock, builder) = setup(&[A]);
    let service = start(builder).await;
    mock.on_dial(A, Act::Take(ms(200)));
    let held = get(&service).await;
    let (conn, waited) = timed(get(&service)).await;
    assert_eq!((conn.id == held.id, waited), (false, ms(200)));
}

/// The case of HikariCP's spike study: returned connections absorb the burst long before
/// any dial ends, so a dial for each caller would only leave a surplus behind.
#[tokio::test(start_paused = true)]
async fn a_spike_is_served_in_25_ms_and_leaves_at_most_10_connections() {
    for hosts in [&[A][..], &[A, B, C, D, E]] {
        for (mock, builder) in setups(hosts) {
            hosts
                .iter()
                .for_each(|h| mock.on_dial(h, Act::Take(ms(150))));
            let builder = builder.prespawn_conns(5 / hosts.len()).max_conns(50);
            let service = start(builder).await;
            sleep(secs(2)).await;
            assert_eq!(mock.total(), 5);

            let (uses, took) = timed(traffic(&service, 50, ms(2), ms(1))).await;
            assert_all_served(&uses);
            assert_eq!(uses.len(), 50);
            sleep(secs(5)).await;
            println!("{took:?}, {} connections", mock.total());
            assert!(took <= ms(25) && mock.total() <= 10);
        }
    }
}

#[tokio::test(start_paused = true)]
async fn lasting_demand_fills_the_pool_in_a_few_round_trips() {
    let (mock, builder) = setup(&[A]);
    mock.on_dial(A, Act::Take(ms(50)));
    let service = builder.build().unwrap();
    let uses = traffic(&service, 30, secs(10), ms(1)).await;
    assert!(longest_wait(&uses) <= ms(300), "{:?}", longest_wait(&uses));
    assert_eq!(mock.dials(A), 30);
}

#[tokio::test(start_paused = true)]
async fn the_minimum_is_restored_without_a_caller() {
    let (mock, builder) = setup(&[A]);
    let service = start(builder.prespawn_conns(3)).await;
    drop(hold(&service, 3).await);
    settle().await;
    assert_eq!((host(&service, A).idle, mock.dials(A)), (3, 6));
}
