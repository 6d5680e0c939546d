//! Full is not broken.

use banditpool::select::ConsistentHash;

use crate::support::*;

#[tokio::test(start_paused = true)]
async fn timing_out_in_the_queue_counts_against_no_host() {
    for (_, builder) in setups(&[A, B]) {
        let service = start(builder.max_conns(1).wait_timeout(secs(1))).await;
        let _held = hold(&service, 2).await;
        for _ in 0..50 {
            let error = service.get_conn().await.unwrap_err();
            assert_eq!(error.kind(), GetErrorKind::Timeout);
            assert!(error.failures().is_empty());
        }
        assert_unblamed(&service, A);
        assert_unblamed(&service, B);
    }
}

#[tokio::test(start_paused = true)]
async fn cancellations_and_wrong_requests_neither_blame_a_host_nor_reach_the_backup() {
    for (_, builder) in setups(&[]) {
        let service = start(builder.hosts(tiers(A, B)).max_conns(1)).await;
        for round in 0..100 {
            let conn = get(&service).await;
            assert_eq!(conn.address().as_str(), A);
            assert!(timeout(ms(300), service.get_conn()).await.is_err());
            match round / 50 {
                0 => drop(conn),
                _ => conn.release(Some(&MockError::Syntax), Score::DOWN),
            }
        }
        assert_unblamed(&service, A);
    }
}

#[tokio::test(start_paused = true)]
async fn a_full_first_tier_sends_nothing_to_the_backup() {
    for (mock, builder) in setups(&[]) {
        mock.on_dial(A, Act::Take(ms(100)));
        let service = start(builder.hosts(tiers(A, B)).max_conns(8)).await;
        let uses = traffic(&service, 40, ms(700), secs(5)).await;
        assert_eq!(served_by(&uses, A), uses.len());
    }
}

#[tokio::test(start_paused = true)]
async fn spill_when_full_uses_the_backup_only_while_the_first_tier_is_full() {
    for (_, builder) in setups(&[]) {
        let builder = builder.hosts(tiers(A, B)).spill_when_full(true);
        let service = start(builder.max_conns(2)).await;
        let (held, waited) = timed(hold(&service, 4)).await;
        let hosts: Vec<_> = held.iter().map(|conn| conn.address().as_str()).collect();
        assert_eq!((hosts, waited), (vec![A, A, B, B], ms(0)));
        all_done(held);
        assert_eq!(
            served_by(&traffic(&service, 2, ms(10), secs(1)).await, B),
            0
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_key_waits_for_its_full_host() {
    let (_, builder) = setup(&[A, B, C]);
    let service = start(builder.max_conns(1).selecter(ConsistentHash::new())).await;
    let key = GetOptions::new().key("basket 12");
    let held = service.get_conn_with(&key).await.unwrap();
    let (id, waiter) = (held.id, caller_with(&service, key).await);
    assert_all_served(&traffic(&service, 4, ms(50), secs(5)).await);
    assert!(!waiter.is_finished());
    done(held);
    assert_eq!(at_once(waiter).await.unwrap().id, id);
}

#[tokio::test(start_paused = true)]
async fn a_burst_on_one_key_stays_on_its_host_while_the_pool_grows() {
    let (mock, builder) = setup(&[A, B, C]);
    let service = start(builder.selecter(ConsistentHash::new())).await;
    for host in [A, B, C] {
        mock.on_dial(host, Act::Take(ms(100)));
    }
    let mut callers = Vec::new();
    for _ in 0..30 {
        callers.push(caller_with(&service, GetOptions::new().key("basket 12")).await);
    }
    let mut held = Vec::new();
    for caller in callers {
        held.push(caller.await.unwrap().unwrap());
    }
    assert!(held.iter().all(|conn| conn.address() == held[0].address()));
}

#[tokio::test(start_paused = true)]
async fn spill_when_full_moves_a_key_off_its_full_host() {
    let (_, builder) = setup(&[A, B]);
    let builder = builder
        .selecter(ConsistentHash::new())
        .spill_when_full(true);
    let service = start(builder.max_conns(1)).await;
    let key = GetOptions::new().key("basket 12");
    let held = service.get_conn_with(&key).await.unwrap();
    let spilled = at_once(caller_with(&service, key).await).await.unwrap();
    assert_ne!(spilled.address(), held.address());
}

#[tokio::test(start_paused = true)]
async fn those_queued_on_a_first_tier_that_dies_go_to_the_backup() {
    for (mock, builder) in setups(&[]) {
        let service = start(builder.hosts(tiers(A, B)).max_conns(1)).await;
        let held = get(&service).await;
        let waiter = caller(&service).await;
        mock.kill(A);
        held.release(Some(&MockError::Reset), Score::DOWN);
        assert_eq!(at_once(waiter).await.unwrap().address().as_str(), B);
    }
}
