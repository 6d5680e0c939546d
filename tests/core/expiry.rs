//! How connections end: idleness, age, background tests, retirement and resizing.

use crate::kit::logs;
use crate::support::*;

fn lifetimes(mock: &Mock, count: usize) -> Vec<Duration> {
    let lives = mock.lives().into_iter().take(count);
    lives
        .map(|life| life.ended.unwrap() - life.opened)
        .collect()
}

#[tokio::test(start_paused = true)]
async fn idle_connections_beyond_the_minimum_go_after_10_minutes() {
    let (mock, builder) = setup(&[A]);
    let service = start(builder.prespawn_conns(2)).await;
    all_done(hold(&service, 10).await);
    sleep(secs(599)).await;
    assert_eq!(mock.open(A), 10);
    sleep(secs(3)).await;
    assert_eq!((mock.open(A), mock.dials(A)), (2, 10));
}

#[tokio::test(start_paused = true)]
async fn light_traffic_lets_a_surplus_expire() {
    let (mock, builder) = setup(&[A]);
    let service = start(builder.idle_timeout(secs(10)).test_interval(secs(1))).await;
    all_done(hold(&service, 10).await);
    traffic(&service, 2, ms(50), secs(12)).await;
    assert_eq!(mock.open(A), 2);
}

#[tokio::test(start_paused = true)]
async fn connections_stay_for_good_with_expiry_and_tests_off() {
    let (mock, builder) = setup(&[A]);
    let builder = builder.idle_timeout(None).max_lifetime(None);
    let service = start(builder.test_interval(None)).await;
    all_done(hold(&service, 3).await);
    mock.at(A, |server| server.tests.clear());
    sleep(secs(3_600)).await;
    assert_eq!((mock.open(A), mock.dials(A)), (3, 3));
    assert_eq!(mock.at(A, |server| server.tests.len()), 0);
}

#[tokio::test(start_paused = true)]
async fn a_lifetime_is_30_minutes_less_up_to_a_quarter() {
    let (mock, builder) = setup(&[A]);
    let _service = start(builder.prespawn_conns(30)).await;
    sleep(secs(1_802)).await;
    let spans = lifetimes(&mock, 30);
    let (shortest, longest) = (spans.iter().min().unwrap(), spans.iter().max().unwrap());
    assert!(
        (secs(1_350)..secs(1_450)).contains(shortest),
        "{shortest:?}"
    );
    assert!((secs(1_700)..secs(1_802)).contains(longest), "{longest:?}");
    assert_eq!(mock.open(A), 30);
}

#[tokio::test(start_paused = true)]
async fn busy_connections_opened_together_end_spread_over_the_jitter_window() {
    let (mock, builder) = setup(&[A]);
    let builder = builder.max_conns(50).prespawn_conns(50);
    let service = start(builder.max_lifetime(secs(10)).lifetime_jitter(0.5)).await;
    assert_all_served(&traffic(&service, 50, ms(50), secs(11)).await);
    let mut each_second = [0; 5];
    for span in lifetimes(&mock, 50) {
        assert!((secs(5)..ms(10_060)).contains(&span), "{span:?}");
        each_second[span.as_secs().min(9) as usize - 5] += 1;
    }
    assert!(
        each_second.iter().all(|n| (3..=20).contains(n)),
        "{each_second:?}"
    );
}

#[tokio::test(start_paused = true)]
async fn a_connection_past_its_lifetime_is_closed_only_once_it_is_back() {
    let (mock, builder) = setup(&[A]);
    let service = start(builder.max_conns(1).max_lifetime(secs(1))).await;
    let held = get(&service).await;
    let waiter = caller(&service).await;
    sleep(secs(10)).await;
    assert!(!mock.lives()[0].saw_close);
    done(held);
    assert_ne!(at_once(waiter).await.unwrap().id, 0);
    assert!(mock.lives()[0].saw_close);
}

#[tokio::test(start_paused = true)]
async fn no_connection_is_lent_past_its_lifetime() {
    let (mock, builder) = setup(&[A]);
    let service = start(builder.max_lifetime(ms(500))).await;
    for _ in 0..2_000 {
        let id = cycle(&service).await;
        assert!(mock.lives()[id].opened.elapsed() <= ms(500));
        sleep(ms(7)).await;
    }
}

#[tokio::test(start_paused = true)]
async fn dead_idle_connections_are_found_and_replaced_in_the_background() {
    for fault in [Act::Fail(MockError::HungUp), Act::Hang, Act::Panic] {
        let (mock, builder) = setup(&[A]);
        let service = start(builder.prespawn_conns(20)).await;
        mock.spoil(A, fault);
        sleep(secs(29)).await;
        assert_eq!(mock.dials(A), 20);
        sleep(secs(9)).await;
        assert_eq!((host(&service, A).idle, mock.dials(A)), (20, 40));
    }
}

#[tokio::test(start_paused = true)]
async fn a_test_is_told_how_long_the_connection_was_idle() {
    let (mock, builder) = setup(&[A]);
    let service = start(builder.prespawn_conns(0)).await;
    cycle(&service).await;
    sleep(secs(7)).await;
    cycle(&service).await;
    assert_eq!(mock.at(A, |server| server.tests.clone()), [secs(7)]);
}

#[tokio::test(start_paused = true)]
async fn retiring_replaces_idle_lent_and_half_dialled_connections() {
    let (mock, builder) = setup(&[A]);
    mock.on_next_dials(A, [Act::Pass, Act::Pass, Act::Take(ms(100))]);
    let service = start(builder.prespawn_conns(3).max_conns(3)).await;
    let held = get(&service).await;
    service.retire_conns();
    sleep(secs(1)).await;
    assert!(mock.is_open(held.id));
    done(held);
    settle().await;
    assert_eq!((mock.open(A), mock.dials(A)), (3, 6));
    assert_unblamed(&service, A);
}

#[tokio::test(start_paused = true)]
async fn retiring_after_a_password_change_redials_at_once() {
    let (mock, builder) = setup(&[A]);
    mock.on_dial(A, Act::Fail(MockError::WrongPassword));
    let service = start(builder).await;
    assert!(service.get_conn().await.is_err());
    mock.on_dial(A, Act::Take(ms(400)));
    service.retire_conns();
    assert_eq!(timed(get(&service)).await.1, ms(400));
}

#[tokio::test(start_paused = true)]
async fn a_lower_max_conns_closes_idle_connections_now_and_lent_ones_on_return() {
    let (mock, builder) = setup(&[A]);
    let service = start(builder.prespawn_conns(8)).await;
    let held = hold(&service, 5).await;
    service.set_max_conns(2).unwrap();
    settle().await;
    assert_eq!(mock.open(A), 5);
    all_done(held);
    assert_at_rest(&service, 2).await;
    assert_eq!((mock.open(A), mock.dials(A)), (2, 8));
}

#[tokio::test(start_paused = true)]
async fn a_connection_held_too_long_is_reported_once_with_the_line_that_borrowed_it() {
    let (_, builder) = setup(&[A]);
    let service = start(builder.hold_warning(secs(5))).await;
    let pool = banditpool::Pool::builder(B, Mock::new()).hold_warning(secs(5));
    let (pool, options) = (pool.build().unwrap(), GetOptions::new());
    let (_first, first) = (service.get_conn().await, line!());
    let (_second, second) = (service.get_conn_with(&options).await, line!());
    let (_third, third) = (pool.get().await, line!());
    let (prompt, detached) = (get(&service).await, get(&service).await);
    logs::take();
    sleep(ms(4_900)).await;
    done(prompt);
    let _detached = detached.detach();
    assert_eq!(logs::take(), [""; 0]);

    sleep(secs(60)).await;
    let lines = logs::take();
    assert_eq!(lines.len(), 3, "{lines:#?}");
    for (line, host) in [(first, A), (second, A), (third, B)] {
        let parts = ["WARN", host, &format!("{}:{line}:", file!())];
        let names_it = |text: &String| parts.iter().all(|part| text.contains(part));
        assert!(lines.iter().any(names_it), "{parts:?} in {lines:#?}");
    }
}
