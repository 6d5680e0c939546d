//! Errors name the cause.

use std::collections::HashSet;
use std::error::Error;

use banditpool::Pool;

use crate::kit::logs;
use crate::support::*;

#[track_caller]
fn assert_mentions(error: &impl ToString, parts: &[&str]) {
    let text = error.to_string();
    for part in parts {
        assert!(text.contains(part), "{part:?} is not in {text:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_timeout_names_the_service_the_wait_and_the_counts() {
    let (_, builder) = setup(&[A]);
    let service = start(builder.max_conns(2)).await;
    let _held = hold(&service, 2).await;
    let _other = caller(&service).await;
    let error = service.get_conn_with(&within(ms(1_500))).await.unwrap_err();
    assert_eq!((error.service(), error.waited()), ("shop", ms(1_500)));
    let counts = "idle 0, lent 2, dialling 0, waiters 1";
    assert_mentions(&error, &["shop", "timed out", "1.5s", counts]);
    assert!(error.source().is_none());
}

#[tokio::test(start_paused = true)]
async fn each_host_is_named_with_its_last_error() {
    for (mock, builder) in setups(&[A, B]) {
        mock.on_next_dials(A, [Act::Fail(MockError::Reset)]);
        mock.on_dial(A, REFUSE);
        mock.on_dial(B, Act::Fail(MockError::NoRecords));
        let error = builder.build().unwrap().get_conn().await.unwrap_err();
        let failures = error.failures().iter();
        let causes: Vec<_> = failures
            .map(|f| (f.address().as_str(), f.error()))
            .collect();
        assert_eq!(
            causes,
            [
                (A, Some(&MockError::Refused)),
                (B, Some(&MockError::NoRecords))
            ]
        );
        assert_mentions(&error, &[A, "connection refused", B, "no such name"]);
        let root = error.source().and_then(Error::source).unwrap();
        assert_eq!(root.downcast_ref(), Some(&MockError::Refused));
    }
}

#[tokio::test(start_paused = true)]
async fn different_causes_give_different_errors_without_waiting_out_the_timeout() {
    use MockError::*;
    let mut texts = HashSet::new();
    for cause in [Refused, WrongPassword, BadCertificate, NoRecords] {
        let (mock, builder) = setup(&[A]);
        mock.on_dial(A, Act::Fail(cause));
        let error = builder.build().unwrap().get_conn().await.unwrap_err();
        assert_eq!(error.kind(), GetErrorKind::Unreachable);
        assert_eq!(error.failures()[0].error(), Some(&cause));
        assert!(error.waited() < ms(300), "{error}");
        assert!(texts.insert(error.to_string()));
    }
}

#[tokio::test(start_paused = true)]
async fn a_wrong_password_is_not_retried_for_the_caller() {
    let (mock, builder) = setup(&[A]);
    mock.on_dial(A, Act::Fail(MockError::WrongPassword));
    let error = builder.build().unwrap().get_conn().await.unwrap_err();
    assert_eq!((error.waited(), mock.dials(A)), (ms(0), 1));
}

#[tokio::test(start_paused = true)]
async fn with_no_hosts_the_error_comes_at_once() {
    let service = start(setup(&[]).1).await;
    let error = service.get_conn().await.unwrap_err();
    assert_eq!(
        (error.kind(), error.waited()),
        (GetErrorKind::NoHosts, ms(0))
    );
    service.add(A).unwrap();
    let options = GetOptions::new().avoid(A.parse().unwrap());
    let error = service.get_conn_with(&options).await.unwrap_err();
    assert_eq!(
        (error.kind(), error.waited()),
        (GetErrorKind::NoHosts, ms(0))
    );
}

#[tokio::test(start_paused = true)]
async fn an_error_over_many_hosts_stays_short() {
    let (mock, builder) = setup(&[]);
    let hosts: Vec<_> = (1..=200).map(|port| format!("a.test:{port}")).collect();
    hosts.iter().for_each(|host| mock.on_dial(host, REFUSE));
    let service = builder.hosts(hosts).build().unwrap();
    let error = service.get_conn().await.unwrap_err();
    assert_eq!(error.failures().len(), 16);
    assert_mentions(&error, &["hosts 200", "184 more"]);
}

#[tokio::test(start_paused = true)]
async fn the_first_caller_after_a_quiet_outage_is_served() {
    let (mock, builder) = setup(&[A]);
    mock.on_dial(A, REFUSE);
    let service = start(builder).await;
    sleep(secs(300)).await;
    mock.on_dial(A, Act::Take(ms(30)));
    let (_conn, waited) = timed(get(&service)).await;
    assert!(waited <= ms(30));
}

#[tokio::test(start_paused = true)]
async fn those_already_queued_learn_of_an_outage_without_waiting_out_their_timeout() {
    for (mock, builder) in setups(&[A, B]) {
        let service = start(builder.max_conns(1)).await;
        let held = hold(&service, 2).await;
        let waiters = [caller(&service).await, caller(&service).await];
        mock.kill(A);
        mock.kill(B);
        drop(held);
        for waiter in waiters {
            let error = waiter.await.unwrap().unwrap_err();
            assert_eq!(error.kind(), GetErrorKind::Unreachable);
            assert!(error.waited() < ms(500), "{error}");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn status_and_the_log_tell_why_a_host_is_out() {
    let (mock, builder) = setup(&[A, B]);
    mock.on_dial(A, REFUSE);
    let service = start(builder).await;
    sleep(secs(1)).await;
    let a = host(&service, A);
    assert_eq!(a.state, HostState::Unreachable);
    assert_eq!(a.reason.as_deref(), Some("dial failed: connection refused"));
    assert_eq!(a.last_error, a.reason);
    let mut warnings = logs::take();
    warnings.retain(|line| line.starts_with("WARN"));
    assert_eq!(warnings.len(), 1, "{warnings:?}");
    assert_mentions(&warnings[0], &["shop", A, "connection refused"]);
}

#[tokio::test(start_paused = true)]
async fn a_password_in_an_address_is_never_repeated() {
    let service = start(setup(&[A]).1).await;
    for url in [
        "postgres://ann:s3cret@db.test:5432/shop",
        "redis://:s3cret@db.test",
        "postgres:/ann:s3cret@db.test:x",
        "ann:s3cret@db.test:5432",
        "ann:s3cret",
        "postgres://ann:a/b@s3cret@db.test:5432",
        "db.test:5432/shop?password=s3cret",
        "host=db.test password=s3cret",
    ] {
        let (builder, pool) = (setup(&[url]).1, Pool::builder(url, Mock::new()));
        let mut texts = vec![format!("{builder:?} {pool:?}")];
        let errors = [
            builder.build().unwrap_err(),
            pool.build().unwrap_err(),
            service.add(url).unwrap_err(),
            service.set_hosts([url]).unwrap_err(),
        ];
        texts.extend(errors.map(|error| format!("{error} {error:?}")));
        texts.extend(logs::take());
        assert!(!texts.concat().contains("s3cret"), "{texts:#?}");
    }
}

#[tokio::test(start_paused = true)]
async fn debug_output_shows_nothing_of_the_driver_its_connections_or_a_key() {
    let (mock, builder) = setup(&[A]);
    mock.on_dial("s3cret", Act::Pass);
    let mut texts = vec![format!("{builder:?}")];
    let service = start(builder.max_conns(1)).await;
    let (conn, options) = (get(&service).await, within(ms(1)).key("s3cret"));
    let error = service.get_conn_with(&options).await.unwrap_err();
    assert_mentions(&format!("{:?}", *conn), &["s3cret"]);
    let status = service.status();
    texts.push(format!(
        "{service:?} {conn:?} {error:?} {error} {options:?} {status:?}"
    ));
    texts.extend(logs::take());
    assert!(!texts.concat().contains("s3cret"), "{texts:#?}");
}
