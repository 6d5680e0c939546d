//! Work does not grow with the size of the fleet. It is counted here, and timed by a benchmark.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::task::{Context, Wake, Waker};

use banditpool::Selecter;
use banditpool::select::{Choice, ConsistentHash, RoundRobin};

use crate::support::*;

struct Wakes(AtomicUsize);

impl Wake for Wakes {
    fn wake(self: Arc<Self>) {
        self.0.fetch_add(1, Relaxed);
    }
}

#[tokio::test(start_paused = true)]
async fn a_list_of_hosts_that_changes_nothing_wakes_no_waiter() {
    let hosts = names(20);
    let service = start(setup(&[]).1.hosts(&hosts).max_conns(1)).await;
    let _held = hold(&service, 20).await;
    let wakes = Arc::new(Wakes(AtomicUsize::new(0)));
    let waker = Waker::from(wakes.clone());
    let mut waiter = Box::pin(tokio::task::unconstrained(service.get_conn()));
    assert!(
        waiter
            .as_mut()
            .poll(&mut Context::from_waker(&waker))
            .is_pending()
    );
    service.set_hosts(&hosts).unwrap();
    service.add(&hosts[3]).unwrap();
    settle().await;
    assert_eq!(wakes.0.load(Relaxed), 0);
    service.add(A).unwrap();
    assert_eq!(wakes.0.load(Relaxed), 1);
}

#[tokio::test(start_paused = true)]
async fn a_list_of_hosts_is_refused_when_it_reaches_the_limit() {
    let service = start(setup(&[A]).1.max_hosts(10)).await;
    let read = AtomicUsize::new(0);
    let endless = std::iter::repeat_with(|| format!("h{}.test:1", read.fetch_add(1, Relaxed)));
    let error = service.set_hosts(endless.take(1_000_000)).unwrap_err();
    assert!(error.to_string().contains("10"), "{error}");
    assert_eq!((read.into_inner(), service.status().hosts.len()), (11, 1));
}

/// Counts the picks of the selecter inside it. A caller who looks at the hosts begins with one.
struct Counted<S>(S, Arc<AtomicUsize>);

impl<S: Selecter> Selecter for Counted<S> {
    fn select(&self, choice: &mut Choice<'_>) -> usize {
        self.1.fetch_add(1, Relaxed);
        self.0.select(choice)
    }
}

/// Queues 30 more callers, and returns the picks made meanwhile. All must be served in the end.
async fn picks_of_a_crowd(
    service: &Service<Mock>,
    picks: &AtomicUsize,
    held: Vec<Conn<Mock>>,
    options: GetOptions,
) -> usize {
    let borrow = |options: GetOptions| {
        let service = service.clone();
        tokio::spawn(async move { done(service.get_conn_with(&options).await.unwrap()) })
    };
    let first = borrow(GetOptions::new());
    settle().await;
    picks.store(0, Relaxed);
    let crowd: Vec<_> = std::iter::repeat_n(options, 30).map(borrow).collect();
    settle().await;
    let made = picks.load(Relaxed);
    assert_eq!(service.status().waiters, 31);
    all_done(held);
    for caller in crowd.into_iter().chain([first]) {
        timeout(secs(1), caller).await.unwrap().unwrap();
    }
    made
}

#[tokio::test(start_paused = true)]
async fn one_of_a_crowd_looks_at_the_hosts_at_the_total_cap_or_beside_failing_dials() {
    for is_capped in [true, false] {
        let picks = Arc::new(AtomicUsize::new(0));
        let (mock, builder) = setup(&[A, B, C]);
        let builder = (builder.max_conns(2)).selecter(Counted(RoundRobin::new(), picks.clone()));
        let service = start(builder.max_total_conns(if is_capped { 3 } else { 100 })).await;
        if !is_capped {
            mock.on_dial(C, REFUSE);
        }
        let held = hold(&service, if is_capped { 3 } else { 5 }).await;
        let made = picks_of_a_crowd(&service, &picks, held, GetOptions::new()).await;
        assert!(made <= 1, "capped: {is_capped}; {made} picks");
    }
}

#[tokio::test(start_paused = true)]
async fn a_key_that_is_on_a_full_host_costs_one_pick() {
    let picks = Arc::new(AtomicUsize::new(0));
    let builder = setup(&[A, B, C]).1.max_conns(1);
    let service = start(builder.selecter(Counted(ConsistentHash::new(), picks.clone()))).await;
    let (held, keyed) = (hold(&service, 3).await, GetOptions::new().key("k"));
    assert_eq!(picks_of_a_crowd(&service, &picks, held, keyed).await, 30);
}

#[tokio::test(start_paused = true)]
async fn a_caller_who_waits_behind_others_still_avoids_its_hosts() {
    let hosts = tiers(A, B);
    let service = start(setup(&[]).1.hosts(hosts).max_conns(1)).await;
    let _held = get(&service).await;
    let _first = caller(&service).await;
    let retry = caller_with(&service, GetOptions::new().avoid(A.parse().unwrap())).await;
    assert_eq!(at_once(retry).await.unwrap().host(), B);

    let service = start(setup(&[A, B]).1.max_conns(1)).await;
    let (a, b) = (get_from(&service, A).await, get_from(&service, B).await);
    let first = caller(&service).await;
    let retry = caller_with(&service, GetOptions::new().avoid(A.parse().unwrap())).await;
    done(a);
    done(at_once(first).await.unwrap());
    settle().await;
    assert!(!retry.is_finished());
    done(b);
    assert_eq!(at_once(retry).await.unwrap().host(), B);
}
