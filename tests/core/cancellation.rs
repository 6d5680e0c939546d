//! Cancel anywhere, or panic: no place is lost and no dirty connection is lent.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use banditpool::Selecter;
use banditpool::select::{Candidate, Choice, Outcome};

use crate::kit::mock::Hook;
use crate::support::*;

async fn two_conns() -> (Mock, Service<Mock>) {
    let (mock, builder) = setup(&[A]);
    (mock, start(builder.max_conns(2).prespawn_conns(0)).await)
}

#[tokio::test(start_paused = true)]
async fn cancelling_while_queued_loses_nothing() {
    let (_, service) = two_conns().await;
    let held = hold(&service, 2).await;
    for _ in 0..100 {
        assert!(timeout(ms(5), service.get_conn()).await.is_err());
    }
    all_done(held);
    assert_at_rest(&service, 2).await;
}

#[tokio::test(start_paused = true)]
async fn cancelling_while_dialling_loses_nothing() {
    let (mock, service) = two_conns().await;
    mock.on_dial(A, Act::Take(ms(20)));
    for _ in 0..100 {
        assert!(timeout(ms(5), service.get_conn()).await.is_err());
        sleep(ms(20)).await;
        service.retire_conns();
    }
    assert_at_rest(&service, 2).await;
    assert_unblamed(&service, A);
}

#[tokio::test(start_paused = true)]
async fn a_test_whose_caller_leaves_ends_in_the_background_and_its_connection_stays() {
    let (mock, service) = two_conns().await;
    mock.on_test(A, Act::Take(ms(5)));
    cycle(&service).await;
    let dials = mock.dials(A);
    for round in 0..100 {
        match round % 2 {
            0 => assert!(timeout(ms(2), service.get_conn()).await.is_err()),
            _ => assert!(service.get_conn_with(&within(ms(2))).await.is_err()),
        }
        sleep(ms(10)).await;
    }
    assert_eq!(mock.dials(A), dials);
    assert!(mock.lives().iter().all(|life| life.ended.is_none()));
    assert_at_rest(&service, 2).await;
    assert_unblamed(&service, A);
}

#[tokio::test(start_paused = true)]
async fn cancelling_when_just_woken_passes_the_connection_on() {
    let (mock, service) = two_conns().await;
    let mut held = hold(&service, 2).await;
    for _ in 0..100 {
        let mut woken = Box::pin(service.get_conn());
        assert!(poll_once(&mut woken).await.is_pending());
        let next = caller(&service).await;
        done(held.pop().unwrap());
        drop(woken);
        held.push(at_once(next).await.unwrap());
    }
    all_done(held);
    assert_at_rest(&service, 2).await;
    assert_eq!(mock.dials(A), 2);
}

#[tokio::test(start_paused = true)]
async fn cancelling_at_any_moment_of_a_troubled_borrow_loses_nothing() {
    for after in (0..700).step_by(25) {
        for (mock, builder) in setups(&[A, B]) {
            let service = start(builder.max_conns(1)).await;
            for host in [A, B] {
                mock.spoil(host, Act::Hang);
                mock.on_next_dials(host, [REFUSE, Act::Take(ms(300))]);
            }
            drop(timeout(ms(after), service.get_conn()).await);
            assert_at_rest(&service, 2).await;
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_borrower_who_is_cancelled_or_panics_mid_exchange_leaves_nothing_dirty() {
    for panics in [false, true] {
        let (mock, builder) = setup(&[A]);
        let service = start(builder.max_conns(1)).await;
        let mut conn = get(&service).await;
        let (id, next) = (conn.id, caller(&service).await);
        let borrower = tokio::spawn(async move {
            conn.is_mid_exchange = true;
            assert!(!panics, "a scripted panic");
            sleep(secs(60)).await;
            done(conn);
        });
        settle().await;
        borrower.abort();
        assert_eq!(borrower.await.unwrap_err().is_panic(), panics);
        let conn = at_once(next).await.unwrap();
        assert!(!conn.is_mid_exchange && !mock.is_open(id));
        assert_unblamed(&service, A);
    }
}

#[tokio::test(start_paused = true)]
async fn a_panic_in_a_dial_a_test_or_a_close_reaches_no_caller() {
    let (mock, service) = two_conns().await;
    mock.on_next_dials(A, [Act::Panic]);
    mock.at(A, |server| server.close = Act::Panic);
    let first = cycle(&service).await;
    mock.spoil(A, Act::Panic);
    assert_ne!(cycle(&service).await, first);
    assert_at_rest(&service, 2).await;
    assert!(!mock.is_open(first));
}

#[tokio::test(start_paused = true)]
async fn a_dial_that_always_panics_is_named_in_the_error() {
    let (mock, service) = two_conns().await;
    mock.on_dial(A, Act::Panic);
    let error = service.get_conn().await.unwrap_err();
    assert!(error.to_string().contains("panicked"), "{error}");
}

#[tokio::test(start_paused = true)]
async fn a_panic_in_any_other_driver_method_reaches_no_caller() {
    use Hook::*;
    for hook in [
        Classify,
        IsClean,
        IsReusable,
        IsPermanent,
        RetiresHost,
        IsBackup,
    ] {
        let (mock, service) = two_conns().await;
        mock.panic_in(hook);
        mock.on_next_dials(A, [REFUSE]);
        cycle(&service).await;
        drop(get(&service).await);
        let conn = get(&service).await;
        conn.release(Some(&MockError::Syntax), Score::UP);
        mock.spoil(A, Act::Fail(MockError::HungUp));
        cycle(&service).await;
        mock.panic_in(None);
        assert_at_rest(&service, 2).await;
    }
}

/// Panics at every third pick, and at every lesson.
struct Nervous(AtomicUsize);

impl Selecter for Nervous {
    fn select(&self, _: &mut Choice<'_>) -> usize {
        let pick = self.0.fetch_add(1, Relaxed);
        assert!(pick >= 60 || pick % 3 != 2, "a scripted panic");
        pick
    }

    fn observe(&self, _: Candidate<'_>, _: &Outcome) {
        panic!("a scripted panic");
    }
}

#[tokio::test(start_paused = true)]
async fn a_panic_in_the_selecter_or_the_computer_leaves_the_service_whole() {
    let (_, builder) = setup(&[A, B]);
    let builder = builder.selecter(Nervous(AtomicUsize::new(0))).max_conns(1);
    let service = start(builder.computer(|_| panic!("a scripted panic"))).await;
    let mut panics = 0;
    for _ in 0..60 {
        match caller(&service).await.await {
            Ok(got) => done(got.unwrap()),
            Err(_) => panics += 1,
        }
    }
    assert_eq!(panics, 20);
    assert_eq!(host(&service, A).score, Some(Score::UP));
    assert_at_rest(&service, 2).await;
}
