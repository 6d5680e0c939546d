use std::sync::Mutex;

use banditpool::{CallError, CallOptions, Fault, GetErrorKind, RetryBudget, Service};
use tokio::time::{Instant, sleep};

use crate::kit::mock::{Mock, MockError};
use crate::kit::ms;
use crate::{closed, in_turn, letter};

/// Makes one call that fails with `fault` on the hosts in `bad`. Gives the hosts that it ran on.
async fn runs(
    service: &Service<Mock>,
    options: &CallOptions,
    bad: &str,
    fault: Fault,
) -> (String, bool) {
    let ran_on = Mutex::new(String::new());
    let result = service.call_with(options, async |conn| {
        ran_on.lock().unwrap().push(letter(conn));
        if bad.contains(letter(conn)) {
            Err(MockError::of_kind(fault))
        } else {
            Ok(())
        }
    });
    let succeeded = result.await.is_ok();
    (ran_on.into_inner().unwrap(), succeeded)
}

#[tokio::test(start_paused = true)]
async fn calls_work_in_a_spawned_task_with_closures_that_borrow() {
    let service = in_turn(&["a", "b"]).build().unwrap();
    let task = tokio::spawn(async move {
        let (mut seen, suffix) = (String::new(), String::from("!"));
        let suffix = suffix.as_str();
        let record = service.call(async |conn| {
            sleep(ms(1)).await;
            seen.push(letter(conn));
            Ok(())
        });
        record.await.unwrap();
        let options = CallOptions::new().hedged();
        let reply = service.call_with(&options, async |conn| {
            sleep(ms(1)).await;
            Ok(format!("{seen}{}{suffix}", letter(conn)))
        });
        reply.await.unwrap()
    });
    assert_eq!(task.await.unwrap(), "ab!");
}

#[tokio::test(start_paused = true)]
async fn an_operation_that_began_is_not_run_again_by_default() {
    for fault in [Fault::Request, Fault::Temporary, Fault::Stale, Fault::Fatal] {
        let service = in_turn(&["a", "b"]).build().unwrap();
        assert_eq!(
            runs(&service, &CallOptions::new(), "a", fault).await,
            ("a".into(), false)
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_broken_call_says_that_it_may_have_been_processed() {
    let service = in_turn(&["a"]).build().unwrap();
    let error = service
        .call(async |_| Err::<(), _>(MockError::Reset))
        .await
        .unwrap_err();
    assert!(error.may_have_arrived());
    assert_eq!(
        error.to_string(),
        "a:1: connection reset (the request may have been processed)"
    );
    assert_eq!(service.status().hosts[0].failures, 1);
}

#[tokio::test(start_paused = true)]
async fn a_host_that_cannot_be_dialled_costs_no_run() {
    let service = in_turn(&["dead", "b"]).build().unwrap();
    assert_eq!(
        runs(&service, &CallOptions::new(), "", Fault::Fatal).await,
        ("b".into(), true)
    );

    service.remove("b:1");
    let error = service.call(async |_| Ok(())).await.unwrap_err();
    assert!(!error.may_have_arrived());
    assert!(matches!(error, CallError::NoConn(error) if error.kind() == GetErrorKind::Unreachable));
}

#[tokio::test(start_paused = true)]
async fn an_idempotent_call_moves_to_hosts_that_it_has_not_tried() {
    let idempotent = CallOptions::new().idempotent();
    for fault in [Fault::Temporary, Fault::Stale, Fault::Fatal] {
        let service = in_turn(&["a", "b", "c", "d"]).selecter(banditpool::select::First::new());
        let service = service.build().unwrap();
        assert_eq!(
            runs(&service, &idempotent, "ab", fault).await,
            ("abc".into(), true)
        );
        assert_eq!(
            runs(&service, &idempotent, "abc", fault).await,
            ("abc".into(), false)
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_wrong_request_is_not_retried() {
    let service = in_turn(&["a", "b"]).build().unwrap();
    let options = CallOptions::new().idempotent();
    assert_eq!(
        runs(&service, &options, "a", Fault::Request).await,
        ("a".into(), false)
    );
}

#[tokio::test(start_paused = true)]
async fn with_no_other_host_a_retry_returns_to_the_same_one() {
    let service = in_turn(&["a", "dead"]).build().unwrap();
    let options = CallOptions::new().idempotent().max_attempts(4);
    assert_eq!(
        runs(&service, &options, "a", Fault::Temporary).await,
        ("aaaa".into(), false)
    );
}

#[tokio::test(start_paused = true)]
async fn an_outage_adds_a_fifth_plus_ten_a_second() {
    let service = in_turn(&["a", "b", "c", "d"]).build().unwrap();
    let (options, started) = (CallOptions::new().idempotent(), Instant::now());
    let mut retries = 0;
    for _ in 0..5_000 {
        retries += runs(&service, &options, "abcd", Fault::Temporary)
            .await
            .0
            .len()
            - 1;
        sleep(ms(1)).await;
    }
    let allowed = 1_000.0 + 10.0 * (started.elapsed().as_secs_f64() + 1.0);
    assert!(
        (950.0..=allowed).contains(&(retries as f64)),
        "{retries} of {allowed}"
    );
}

#[tokio::test(start_paused = true)]
async fn a_quiet_spell_does_not_save_up_a_storm() {
    let budget = RetryBudget::default();
    for _ in 0..3_600 {
        (0..100).for_each(|_| budget.deposit());
        sleep(ms(1_000)).await;
    }
    let saved = std::iter::repeat_with(|| budget.try_withdraw())
        .take_while(|&allowed| allowed)
        .count();
    assert!((295..=300).contains(&saved), "{saved}");
}

#[tokio::test(start_paused = true)]
async fn a_hung_run_is_blamed_and_retried_within_the_deadline() {
    let service = in_turn(&["a", "b"]).build().unwrap();
    let options = CallOptions::new()
        .idempotent()
        .timeout(ms(1_000))
        .attempt_timeout(ms(300));
    let started = Instant::now();
    let reply = service.call_with(&options, async |conn| {
        sleep(ms(if letter(conn) == 'a' { 60_000 } else { 10 })).await;
        Ok(letter(conn))
    });
    assert_eq!(reply.await.unwrap(), 'b');
    assert!((ms(310)..ms(315)).contains(&started.elapsed()));
    assert_eq!(closed(&service), ["a:1"]);
    let failures: Vec<_> = service
        .status()
        .hosts
        .iter()
        .map(|host| host.failures)
        .collect();
    assert_eq!(failures, [1, 0]);
}

#[tokio::test(start_paused = true)]
async fn one_deadline_covers_all_runs_and_its_last_scrap_blames_no_host() {
    let service = in_turn(&["a", "b"]).build().unwrap();
    let options = CallOptions::new()
        .idempotent()
        .timeout(ms(100))
        .attempt_timeout(ms(90));
    let started = Instant::now();
    let hung = service.call_with(&options, async |_| {
        std::future::pending::<Result<(), _>>().await
    });
    assert!(
        matches!(hung.await, Err(CallError::TimedOut { address, .. }) if address.as_str() == "b:1")
    );
    assert_eq!(started.elapsed(), ms(100));
    let failures: Vec<_> = service
        .status()
        .hosts
        .iter()
        .map(|host| host.failures)
        .collect();
    assert_eq!(failures, [1, 0]);
}

#[tokio::test(start_paused = true)]
async fn a_deadline_that_runs_out_with_no_other_host_to_compare_blames_none() {
    for timeout in [0, 5, 1_000] {
        let service = in_turn(&["a"]).build().unwrap();
        service.ready().await.unwrap();
        let options = CallOptions::new().timeout(ms(timeout));
        let slow = service.call_with(&options, async |_| {
            sleep(ms(2_000)).await;
            Ok(())
        });
        assert!(matches!(slow.await, Err(CallError::TimedOut { .. })));
        assert_eq!(service.status().hosts[0].failures, 0, "{timeout}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_stale_connection_is_not_paid_for_by_waiting_on_a_mute_host() {
    let service = in_turn(&["a", "mute"]).build().unwrap();
    sleep(ms(500)).await;
    let (options, started) = (
        CallOptions::new().idempotent().max_attempts(2),
        Instant::now(),
    );
    assert_eq!(runs(&service, &options, "a", Fault::Stale).await.0, "aa");
    assert!(started.elapsed() < ms(300), "{:?}", started.elapsed());
}
