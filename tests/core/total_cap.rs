//! `max_total_conns`: a cap over all hosts that starves nobody.

use banditpool::select::ConsistentHash;

use crate::support::*;

#[tokio::test(start_paused = true)]
async fn under_a_cap_that_is_not_reached_a_close_wakes_only_the_next_waiter() {
    let service = start(setup(&[A, B]).1.max_conns(4).max_total_conns(100)).await;
    let caller = |service: Service<Mock>| async move {
        let (mut borrow, mut polls) = (std::pin::pin!(get(&service)), 0);
        let conn = std::future::poll_fn(|cx| {
            polls += 1;
            borrow.as_mut().poll(cx)
        });
        let conn = conn.await;
        sleep(ms(5)).await;
        conn.release(Some(&MockError::HungUp), Score::UP);
        polls
    };
    let callers = vec![service.clone(); 1_600].into_iter().map(caller);
    let polls = callers
        .collect::<tokio::task::JoinSet<u32>>()
        .join_all()
        .await;
    assert!(polls.iter().sum::<u32>() < 3 * 1_600);
}

#[tokio::test(start_paused = true)]
async fn a_cap_below_the_hosts_minimums_causes_no_churn() {
    let (mock, builder) = setup(&[A, B, C]);
    let _service = start(builder.prespawn_conns(2).max_total_conns(4)).await;
    sleep(secs(120)).await;
    assert_eq!((mock.total(), mock.lives().len()), (4, 4));
}

#[tokio::test(start_paused = true)]
async fn a_key_reaches_its_own_host_whichever_has_the_connections() {
    let build = || setup(&[A, B, C, D, E]).1.selecter(ConsistentHash::new());
    let (free, capped) = (
        start(build()).await,
        start(build().max_total_conns(2)).await,
    );
    for key in 0..60_u8 {
        let options = GetOptions::new().key([key]);
        let home = free.get_conn_with(&options).await.unwrap();
        let (conn, waited) = timed(capped.get_conn_with(&options)).await;
        assert_eq!(
            (conn.as_ref().unwrap().address(), waited),
            (home.address(), ms(0))
        );
        all_done(vec![home, conn.unwrap()]);
    }
    assert_eq!(capped.driver().peak_total(), 2);
}

#[tokio::test(start_paused = true)]
async fn a_key_is_not_starved_by_busy_callers_of_other_hosts() {
    let (mock, builder) = setup(&[A, B, C, D, E]);
    let service = start(builder.selecter(ConsistentHash::new()).max_total_conns(2)).await;
    let keyed = async {
        for key in 0..20_u8 {
            let options = within(ms(200)).key([key]);
            done(service.get_conn_with(&options).await.unwrap());
        }
    };
    let (uses, ()) = tokio::join!(traffic(&service, 8, ms(10), secs(2)), keyed);
    assert_all_served(&uses);
    assert_eq!(mock.peak_total(), 2);
}

#[tokio::test(start_paused = true)]
async fn a_backups_idle_connection_makes_way_for_the_first_tier() {
    for (mock, builder) in setups(&[]) {
        let service = start(builder.hosts(tiers(A, B)).max_total_conns(3)).await;
        let (held, waited) = timed(hold(&service, 3)).await;
        assert!(held.iter().all(|conn| conn.address().as_str() == A));
        assert_eq!((waited, mock.peak_total()), (ms(0), 3));
    }
}

#[tokio::test(start_paused = true)]
async fn a_removed_hosts_lent_connection_counts_until_it_is_back() {
    let (mock, builder) = setup(&[A]);
    let service = start(builder.max_total_conns(1)).await;
    let held = get(&service).await;
    service.set_hosts([B]).unwrap();
    let waiter = caller(&service).await;
    sleep(secs(2)).await;
    done(held);
    assert_eq!(at_once(waiter).await.unwrap().address().as_str(), B);
    assert_eq!(mock.peak_total(), 1);
}

#[tokio::test(start_paused = true)]
async fn the_cap_does_not_hide_a_faster_host_from_the_default_selecter() {
    let (_, builder) = setup(&[A, B, C]);
    let service = start(builder.max_total_conns(2)).await;
    let mut fast = 0;
    for _ in 0..500 {
        let conn = get(&service).await;
        let is_fast = conn.address().as_str() == C;
        fast += usize::from(is_fast);
        sleep(ms(if is_fast { 2 } else { 20 })).await;
        done(conn);
    }
    assert!(fast > 400, "{fast}");
}
