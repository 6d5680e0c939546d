//! Borrow, use `?`, and drop: the plain way pools, learns and fails over.

use std::error::Error;

use banditpool::select::First;
use banditpool::{Address, Driver};

use crate::kit::logs;
use crate::kit::mock::Hook;
use crate::support::*;

fn reply(host: &str) -> Result<(), MockError> {
    (host != A).then_some(()).ok_or(MockError::Loading)
}

#[tokio::test(start_paused = true)]
async fn what_the_driver_saw_is_learnt_however_the_loan_ends() {
    type Ending = fn(Conn<Mock>);
    let endings: [Ending; 2] = [drop, done];
    for end in endings {
        let (mock, builder) = setup(&[A, B]);
        let service = start(builder.selecter(First::new())).await;
        let mut failures = 0;
        for _ in 0..400 {
            let mut conn = get(&service).await;
            let result = reply(conn.host());
            failures += usize::from(conn.query(result).is_err());
            end(conn);
            sleep(ms(10)).await;
        }
        assert!((5..=10).contains(&failures), "{failures}");
        assert_eq!((mock.dials(A), mock.dials(B)), (1, 1));
        assert_eq!(host(&service, A).last_error.unwrap(), "still loading");
    }
}

#[tokio::test(start_paused = true)]
async fn a_callers_own_error_or_score_counts_over_a_success_that_the_driver_saw() {
    let service = start(setup(&[A]).1.memoize_score_duration(ms(0))).await;
    let mut conn = get(&service).await;
    conn.query(Ok(())).unwrap();
    conn.release(None, Score::new(0.25).unwrap());
    assert_eq!(host(&service, A).score.unwrap().value(), 0.25);
    let mut conn = get(&service).await;
    conn.query(Ok(())).unwrap();
    assert_eq!(conn.release_with(reply(A)), Err(MockError::Loading));
    assert_eq!(host(&service, A).failures, 1);
}

#[tokio::test(start_paused = true)]
async fn the_time_spent_on_the_server_is_the_latency_and_not_the_time_held() {
    let service = start(setup(&[A]).1).await;
    for _ in 0..20 {
        let mut conn = get(&service).await;
        sleep(ms(200)).await;
        conn.server_time = Some(ms(2));
        done(conn);
    }
    assert!(host(&service, A).latency.unwrap() < ms(3));
}

#[tokio::test(start_paused = true)]
async fn a_borrower_stops_the_clock_though_the_driver_times_the_whole_reply() {
    let service = start(setup(&[A]).1).await;
    for _ in 0..20 {
        let mut conn = get(&service).await;
        sleep(ms(2)).await;
        conn.answered();
        sleep(ms(200)).await;
        conn.server_time = Some(ms(202));
        done(conn);
    }
    assert!(host(&service, A).latency.unwrap() < ms(3));
}

#[tokio::test(start_paused = true)]
async fn a_connection_is_reset_at_once_and_not_lent_until_that_ends() {
    let (mock, builder) = setup(&[A]);
    mock.at(A, |server| server.reset = Some(Act::Take(ms(30))));
    let service = start(builder.max_conns(1)).await;
    let id = cycle(&service).await;
    let (conn, waited) = timed(get(&service)).await;
    assert_eq!((conn.id, conn.resets, waited), (id, 1, ms(30)));
}

#[tokio::test(start_paused = true)]
async fn a_reset_that_fails_hangs_or_panics_costs_only_its_connection() {
    for act in [Act::Fail(MockError::Reset), Act::Hang, Act::Panic] {
        let (mock, builder) = setup(&[A]);
        mock.at(A, |server| server.reset = Some(act));
        let service = start(builder.max_conns(1)).await;
        let id = cycle(&service).await;
        let (conn, waited) = timed(get(&service)).await;
        assert!(conn.id != id && waited <= secs(1), "{act:?}");
        assert_unblamed(&service, A);
    }
}

#[tokio::test(start_paused = true)]
async fn a_panic_in_a_hook_of_the_return_loses_no_place() {
    for hook in [Hook::Evidence, Hook::NeedsReset, Hook::IsFull] {
        let (mock, builder) = setup(&[A]);
        mock.on_next_dials(A, [REFUSE]);
        mock.panic_in(hook);
        let service = start(builder.max_conns(1)).await;
        cycle(&service).await;
        mock.panic_in(None);
        assert_at_rest(&service, 1).await;
    }
}

/// It has a reset, and leaves `needs_reset` alone. A connection counts its resets.
struct Resetting;

impl Driver for Resetting {
    type Conn = usize;
    type Error = MockError;

    async fn dial(&self, _: &Address) -> Result<usize, MockError> {
        Ok(0)
    }

    /// It acts when it is called, and not when it is awaited.
    fn reset(&self, conn: &mut usize) -> impl Future<Output = Result<(), MockError>> {
        *conn += 1;
        std::future::ready(Ok(()))
    }
}

#[tokio::test(start_paused = true)]
async fn a_reset_alone_is_enough_for_it_to_run_once_for_each_return() -> Result<(), Box<dyn Error>>
{
    let builder = Service::builder("resetting", Resetting).hosts([A]);
    let service = builder.max_conns(1).keep_on_drop(true).build()?;
    for resets in 0..5 {
        assert_eq!(*service.get_conn().await?, resets);
    }
    Ok(())
}

#[tokio::test(start_paused = true)]
async fn dropping_most_connections_warns_once_and_the_cure_that_it_names_works() {
    for (keeps, dials, warnings) in [(false, 100, 1), (true, 1, 0)] {
        let (mock, builder) = setup(&[A]);
        let service = start(builder.max_conns(1).keep_on_drop(keeps)).await;
        logs::take();
        for _ in 0..100 {
            drop(get(&service).await);
        }
        let lines = logs::take();
        let warned = lines.iter().filter(|line| line.contains("keep_on_drop"));
        assert_eq!((mock.dials(A), warned.count()), (dials, warnings));
    }
}

#[tokio::test(start_paused = true)]
async fn keep_on_drop_does_not_keep_what_a_cancelled_call_held() {
    let (mock, builder) = setup(&[A]);
    let service = start(builder.keep_on_drop(true)).await;
    let call = service.call(async |_| std::future::pending::<Result<(), _>>().await);
    assert!(timeout(ms(5), call).await.is_err());
    settle().await;
    assert!(!mock.is_open(0));
}

#[tokio::test(start_paused = true)]
async fn a_borrow_and_a_call_each_have_a_span_with_the_host_and_the_wait() {
    let (mock, builder) = setup(&[A]);
    mock.on_dial(A, Act::Take(ms(7)));
    let service = start(builder.prespawn_conns(0)).await;
    logs::take_spans();
    service.call(async |_| Ok(())).await.unwrap();
    let fields = r#"service="shop" wait=7ms host="a.test:1""#;
    assert_eq!(
        logs::take_spans(),
        [format!("call {fields}"), format!("borrow {fields}")]
    );
}
