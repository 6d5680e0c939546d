//! Overload costs only the excess, and a host is blamed only for what sets it apart.
//!
//! These run on the paused clock, which takes a step whenever a socket is waited for.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use banditpool::http::{HttpClient, HttpErrorKind, Protocol, RequestOptions};
use banditpool::select::RoundRobin;
use banditpool::{Host, HostState};
use http::{Request, Response};
use hyper::body::Incoming;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, sleep_until};

use crate::support::*;
use crate::wire::*;

const WORK: Duration = ms(40);
const CONNS: usize = 4;
/// Requests a second that two hosts can serve.
const CAPACITY: f64 = 2.0 * CONNS as f64 / WORK.as_secs_f64();
const SPAN: Duration = ms(10_000);

/// A host that takes 30 ms to accept a connection, and `WORK` to answer.
async fn working() -> Server {
    Server::raw(|stream, _| async {
        sleep(ms(30)).await;
        let work = |_| async {
            sleep(WORK).await;
            reply(200, "")
        };
        serve(stream, work).await
    })
    .await
}

/// Offers `load` times the capacity, with deadlines. Gives the share of the capacity that is
/// served in time, and the sockets opened.
async fn goodput(protocol: Protocol, load: f64) -> (f64, usize) {
    let (a, b) = (working().await, working().await);
    let service = builder(driver(protocol), &[&a, &b]).max_conns(CONNS);
    let client = HttpClient::builder(service.build().unwrap());
    let client = client.request_options(RequestOptions::new().timeout(ms(700)));
    let (client, began) = (client.build().unwrap(), Instant::now());
    let mut requests = JoinSet::new();
    let count = (load * CAPACITY * SPAN.as_secs_f64()) as u32;
    for index in 0..count {
        sleep_until(began + SPAN * index / count).await;
        let client = client.clone();
        requests.spawn(async move {
            let answer = client.get("/").await;
            answer
                .inspect_err(|error| assert_eq!(error.kind(), HttpErrorKind::Deadline))
                .is_ok()
                && began.elapsed() <= SPAN
        });
    }
    let served = requests
        .join_all()
        .await
        .into_iter()
        .filter(|&is_served| is_served);
    let share = served.count() as f64 / (CAPACITY * SPAN.as_secs_f64());
    (share, a.accepted.get() + b.accepted.get())
}

#[tokio::test(start_paused = true)]
async fn goodput_holds_however_far_the_load_passes_the_capacity() {
    keep_steps_short();
    for protocol in BOTH {
        for load in [1.2, 3.0, 10.0] {
            let (share, sockets) = goodput(protocol, load).await;
            println!("{protocol:?} at {load}: goodput {share:.3} on {sockets} sockets");
            assert!(share >= 0.9 && sockets <= 8 * CONNS);
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_hung_grpc_host_is_left_even_under_round_robin() {
    keep_steps_short();
    let start = |is_hung: Arc<AtomicBool>| {
        Server::http(move |_| {
            let work = ms(if is_hung.load(SeqCst) { 1_000_000 } else { 5 });
            async move {
                sleep(work).await;
                Response::builder()
                    .header("grpc-status", "0")
                    .body(streamed(&[]))
                    .unwrap()
            }
        })
    };
    // One call at a time, and then calls that do not wait for each other.
    for gap in [None, Some(ms(50))] {
        let is_hung = Arc::<AtomicBool>::default();
        let servers = [
            &start(is_hung.clone()).await,
            &start(Arc::default()).await,
            &start(Arc::default()).await,
        ];
        let service = builder(driver(Protocol::Http2), &servers).selecter(RoundRobin::new());
        let client = HttpClient::new(service.build().unwrap());
        let call = || {
            let (client, request) = (
                client.clone(),
                grpc_request().header("grpc-timeout", "500m"),
            );
            async move { grpc_outcome(grpc_call(&client, request).await).await.0 }
        };
        for _ in 0..30 {
            assert_eq!(call().await, 0);
        }
        is_hung.store(true, SeqCst);
        let (mut calls, mut statuses) = (JoinSet::new(), Vec::new());
        for _ in 0..120 {
            calls.spawn(call());
            match gap {
                Some(gap) => sleep(gap).await,
                None => statuses.extend(calls.join_next().await.map(Result::unwrap)),
            }
        }
        statuses.extend(calls.join_all().await);
        let lost = statuses.iter().filter(|&&status| status != 0).count();
        println!("{lost} of 120 lost with a gap of {gap:?}");
        assert!((1..=20).contains(&lost));
    }
}

#[tokio::test(start_paused = true)]
async fn a_route_that_fails_everywhere_sends_no_good_request_to_the_backup() {
    keep_steps_short();
    let start = |name| {
        Server::http(move |request: Request<Incoming>| async move {
            reply(
                if request.uri().path() == "/broken" {
                    500
                } else {
                    200
                },
                name,
            )
        })
    };
    for protocol in BOTH {
        let (a, b, backup) = (
            start("main").await,
            start("main").await,
            start("backup").await,
        );
        let client = HttpClient::new(builder(driver(protocol), &[&a, &b]).build().unwrap());
        let backup_host = Host::new(&backup.address).unwrap().with_priority(1);
        client.service().add(backup_host).unwrap();
        for path in [["/"; 60], ["/broken"; 60], ["/"; 60]].concat() {
            // A failing request may try the backup, which is how we learn that it fails there too.
            assert!(text(client.get(path)).await == "main" || path == "/broken");
            assert!((0..2).all(|index| host(&client, index).state == HostState::Up));
        }
    }
}
