//! Waiting is fair.

use std::sync::{Arc, Mutex};

use banditpool::select::ConsistentHash;

use crate::support::*;

#[tokio::test(start_paused = true)]
async fn a_task_that_borrows_again_at_once_goes_to_the_back() {
    for hosts in [&[A][..], &[A, B, C]] {
        for (_, builder) in setups(hosts) {
            let service = start(builder.max_conns(1)).await;
            let mut held = hold(&service, hosts.len()).await;
            let order = Arc::new(Mutex::new(Vec::new()));
            for place in 0..10 {
                let (service, order) = (service.clone(), order.clone());
                tokio::spawn(async move {
                    let conn = get(&service).await;
                    order.lock().unwrap().push(place);
                    sleep(ms(100)).await;
                    done(conn);
                });
                settle().await;
            }
            done(held.pop().unwrap());
            let _again = get(&service).await;
            assert_eq!(*order.lock().unwrap(), Vec::from_iter(0..10));
        }
    }
}

#[tokio::test(start_paused = true)]
async fn order_is_kept_when_each_borrower_breaks_its_connection() {
    let (mock, builder) = setup(&[A]);
    mock.on_dial(A, Act::Take(ms(10)));
    let service = start(builder.max_conns(1)).await;
    let mut conn = get(&service).await;
    let mut waiters = Vec::new();
    for _ in 0..10 {
        waiters.push(caller(&service).await);
    }
    for waiter in waiters {
        conn.release(Some(&MockError::Reset), Score::DOWN);
        sleep(ms(10)).await;
        conn = at_once(waiter).await.unwrap();
    }
}

#[tokio::test(start_paused = true)]
async fn a_waiter_takes_the_connection_of_whichever_host_frees_first() {
    for freed in 0..3 {
        for (_, builder) in setups(&[A, B, C]) {
            let service = start(builder.max_conns(1)).await;
            let mut held = hold(&service, 3).await;
            let waiter = caller(&service).await;
            let id = held[freed].id;
            done(held.remove(freed));
            assert_eq!(at_once(waiter).await.unwrap().id, id);
        }
    }
}

#[tokio::test(start_paused = true)]
async fn no_caller_queues_while_some_host_has_room() {
    for (_, builder) in setups(&[A, B, C]) {
        let service = start(builder.max_conns(4)).await;
        let (_held, waited) = timed(hold(&service, 12)).await;
        assert_eq!(waited, ms(0));
    }
}

#[tokio::test(start_paused = true)]
async fn freed_capacity_leads_to_a_dial_for_a_waiter() {
    type Way = fn(&Service<Mock>, Conn<Mock>);
    let ways: [Way; 6] = [
        |_, conn| conn.release(Some(&MockError::Reset), Score::DOWN),
        |_, conn| conn.release(Some(&MockError::HungUp), Score::DOWN),
        |_, conn| drop(conn),
        |_, conn| drop(conn.detach()),
        |_, mut conn| {
            conn.is_broken = true;
            done(conn);
        },
        |service, conn| {
            service.retire_conns();
            done(conn);
        },
    ];
    for free in ways {
        for (_, builder) in setups(&[A, B]) {
            let service = start(builder.max_conns(1).prespawn_conns(0)).await;
            let mut held = hold(&service, 2).await;
            let waiter = caller(&service).await;
            free(&service, held.pop().unwrap());
            assert!(!at_once(waiter).await.unwrap().is_reused());
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_higher_max_conns_serves_those_who_already_wait() {
    let (_, builder) = setup(&[A]);
    let service = start(builder.max_conns(1)).await;
    let _held = get(&service).await;
    let (first, second) = (caller(&service).await, caller(&service).await);
    let third = caller(&service).await;
    service.set_max_conns(3).unwrap();
    let _served = (
        at_once(first).await.unwrap(),
        at_once(second).await.unwrap(),
    );
    assert!(!third.is_finished());
}

#[tokio::test(start_paused = true)]
async fn a_lower_max_conns_takes_effect_though_callers_never_stop_waiting() {
    let (mock, builder) = setup(&[A]);
    let service = start(builder.max_conns(3)).await;
    let mut held = hold(&service, 3).await;
    let waiter = caller(&service).await;
    service.set_max_conns(1).unwrap();
    let last = held.pop().unwrap();
    all_done(held);
    settle().await;
    assert_eq!((mock.open(A), waiter.is_finished()), (1, false));
    let id = last.id;
    done(last);
    assert_eq!(at_once(waiter).await.unwrap().id, id);
}

#[tokio::test(start_paused = true)]
async fn a_connection_that_no_waiter_would_take_counts_as_just_used() {
    let (mock, builder) = setup(&[A, B]);
    let service = start(builder.max_conns(2)).await;
    let (first, second) = (get_from(&service, A).await, get_from(&service, A).await);
    let _full = (get_from(&service, B).await, get_from(&service, B).await);
    let _waiter = caller_with(&service, GetOptions::new().avoid(first.address().clone())).await;
    let id = first.id;
    done(first);
    // This closes the connections that were idle before it was lent.
    second.release_as(Some(Fault::Stale), Score::UP);
    settle().await;
    assert!(mock.is_open(id));
}

#[tokio::test(start_paused = true)]
async fn a_waiter_who_rules_a_host_out_holds_up_nobody_behind_it() {
    let (_, builder) = setup(&[A, B]);
    let service = start(builder.max_conns(1)).await;
    let (a, b) = (get_from(&service, A).await, get_from(&service, B).await);
    let choosy = caller_with(&service, GetOptions::new().avoid(a.address().clone())).await;
    let easy = caller(&service).await;
    done(a);
    let conn = at_once(easy).await.unwrap();
    assert_eq!(conn.address().as_str(), A);
    done(b);
    assert_eq!(at_once(choosy).await.unwrap().address().as_str(), B);
}

#[tokio::test(start_paused = true)]
async fn waiters_with_and_without_a_key_are_served_in_one_order() {
    let (_, builder) = setup(&[A]);
    let service = start(builder.max_conns(1).selecter(ConsistentHash::new())).await;
    let mut conn = get(&service).await;
    let mut waiters = Vec::new();
    for options in [GetOptions::new(), GetOptions::new().key("k")]
        .iter()
        .cycle()
        .take(6)
    {
        waiters.push(caller_with(&service, options.clone()).await);
    }
    for waiter in waiters {
        done(conn);
        conn = at_once(waiter).await.unwrap();
    }
}

#[tokio::test(start_paused = true)]
async fn a_waiter_whose_connection_fails_its_test_keeps_its_turn() {
    let (mock, builder) = setup(&[A]);
    let service = start(builder.max_conns(1)).await;
    let held = get(&service).await;
    let (first, second) = (caller(&service).await, caller(&service).await);
    mock.spoil(A, Act::Fail(MockError::HungUp));
    done(held);
    let _conn = at_once(first).await.unwrap();
    assert!(!second.is_finished());
}

#[tokio::test(start_paused = true)]
async fn a_waiter_whose_host_is_removed_during_its_test_keeps_its_turn() {
    let (mock, builder) = setup(&[A, B]);
    let service = start(builder.max_conns(1)).await;
    let (a, b) = (get_from(&service, A).await, get_from(&service, B).await);
    let (first, second) = (caller(&service).await, caller(&service).await);
    mock.on_test(A, Act::Take(ms(100)));
    done(a);
    settle().await;
    service.remove(A);
    settle().await;
    done(b);
    let _served = at_once(first).await.unwrap();
    assert!(!second.is_finished());
}

#[tokio::test(start_paused = true)]
async fn under_overload_every_caller_waits_about_as_long() {
    for (_, builder) in setups(&[A, B, C]) {
        let service = start(builder.max_conns(2)).await;
        let uses = traffic(&service, 60, ms(10), secs(1)).await;
        assert_all_served(&uses);
        assert_eq!(longest_wait(&uses), ms(90));
    }
}

#[tokio::test(start_paused = true)]
async fn order_is_kept_when_waiters_give_up_on_a_host_that_refuses_dials() {
    for gap in [10, 60, 130, 240].map(ms) {
        for (mock, builder) in setups(&[]) {
            let builder = builder.hosts(tiers(A, B)).prespawn_conns(0).max_conns(2);
            // Each failed dial would wake all waiters in step.
            let service = start(builder.retry_delay(secs(5))).await;
            let _held = get(&service).await;
            mock.on_dial(A, REFUSE);
            let order = Arc::new(Mutex::new(Vec::new()));
            for place in 0..4 {
                let (service, order) = (service.clone(), order.clone());
                tokio::spawn(async move {
                    let conn = get(&service).await;
                    order.lock().unwrap().push(place);
                    sleep(ms(100)).await;
                    done(conn);
                });
                sleep(gap).await;
            }
            sleep(secs(2)).await;
            assert_eq!(*order.lock().unwrap(), [0, 1, 2, 3], "{gap:?} apart");
        }
    }
}
