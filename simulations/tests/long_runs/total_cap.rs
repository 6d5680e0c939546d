//! Steady traffic at `max_total_conns`.

use crate::support::*;

#[tokio::test(start_paused = true)]
async fn the_cap_holds_under_load_and_is_fully_used() {
    for cap in [1, 2, 7] {
        for (mock, builder) in setups(&[A, B, C]) {
            let service = start(builder.max_total_conns(cap)).await;
            let uses = traffic(&service, 20, ms(10), secs(1)).await;
            assert_all_served(&uses);
            assert!(uses.len() >= 100 * cap);
            assert!(mock.lives().len() <= cap + 10, "{}", mock.lives().len());
            assert_at_rest(&service, cap).await;
            assert_eq!(mock.peak_total(), cap);
        }
    }
}

#[tokio::test(start_paused = true)]
async fn traffic_fails_over_and_back_at_the_cap() {
    for cap in [1, 3] {
        for (mock, builder) in setups(&[]) {
            let service = start(builder.hosts(tiers(A, B)).max_total_conns(cap)).await;
            traffic(&service, 6, ms(20), secs(1)).await;
            mock.kill(A);
            let uses = traffic(&service, 6, ms(20), secs(2)).await;
            assert_eq!(served_by(&uses, B), uses.len());

            mock.on_dial(A, Act::Pass);
            assert_all_served(&traffic(&service, 6, ms(20), secs(10)).await);
            let uses = traffic(&service, 6, ms(20), secs(1)).await;
            assert_eq!((served_by(&uses, A), mock.peak_total()), (uses.len(), cap));
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_mute_hosts_dial_does_not_keep_the_last_place_from_a_good_host() {
    for (mock, builder) in setups(&[A, B]) {
        mock.on_dial(A, Act::Hang);
        let service = start(builder.max_total_conns(1)).await;
        let uses = traffic(&service, 2, ms(20), secs(20)).await;
        assert_eq!(served_by(&uses, B), uses.len());
        assert!(longest_wait(&uses) <= ms(550), "{:?}", longest_wait(&uses));
    }
}

#[tokio::test(start_paused = true)]
async fn slow_dials_do_not_take_the_last_place_from_each_other_for_ever() {
    for (mock, builder) in setups(&[A, B]) {
        mock.on_dial(A, Act::Take(ms(800)));
        mock.on_dial(B, Act::Take(ms(800)));
        let service = start(builder.max_total_conns(1)).await;
        let uses = traffic(&service, 2, ms(20), secs(20)).await;
        assert_all_served(&uses);
        assert!(uses.len() > 800, "{}", uses.len());
    }
}
