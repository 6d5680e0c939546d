//! Overload costs only the excess.

use std::sync::Mutex;

use banditpool::{CallError, CallOptions};
use tokio::task::JoinSet;
use tokio::time::sleep_until;

use crate::support::*;

/// How a caller bounds its request.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Style {
    /// It tells `call_with` its deadline.
    Call,
    /// It borrows and releases inside a timeout of its own.
    Borrow,
    /// The same, but it drops a connection that the driver knows to be clean.
    Drop,
    /// It wraps `call` in a timeout of its own.
    WrappedCall,
}

const STYLES: [Style; 4] = [Style::Call, Style::Borrow, Style::Drop, Style::WrappedCall];

#[derive(Clone, Copy, Debug, PartialEq)]
enum Fate {
    Done,
    /// Told so by an error, with nothing sent.
    Shed,
    GaveUpWaiting,
    CutOff,
}

#[derive(Clone, Copy, Debug)]
struct Request {
    arrived: Duration,
    lent: Option<Instant>,
    took: Duration,
    deadline: Duration,
    fate: Fate,
}

async fn request(
    service: &Service<Mock>,
    style: Style,
    deadline: Duration,
    work: Duration,
) -> (Option<Instant>, Fate) {
    let lent = Mutex::new(None);
    let work = async |conn: &mut MockConn| {
        (*lent.lock().unwrap(), conn.claims_clean) = (Some(Instant::now()), false);
        sleep(work).await;
        conn.claims_clean = true;
        Ok(())
    };
    let options = CallOptions::new().timeout(deadline);
    let whole = async {
        match style {
            Style::Call => service.call_with(&options, work).await,
            Style::WrappedCall => service.call(work).await,
            Style::Borrow | Style::Drop => {
                let mut conn = service.get_conn().await?;
                work(&mut conn).await.unwrap();
                if style == Style::Borrow {
                    done(conn);
                }
                Ok(())
            }
        }
    };
    let limit = if style == Style::Call {
        secs(3_600)
    } else {
        deadline
    };
    let result = timeout(limit, whole).await;
    let lent = *lent.lock().unwrap();
    let fate = match result {
        Ok(Ok(())) => Fate::Done,
        Ok(Err(CallError::NoConn(error))) if error.is_shed() => Fate::Shed,
        _ if lent.is_some() => Fate::CutOff,
        _ => Fate::GaveUpWaiting,
    };
    (lent, fate)
}

/// Offers each phase's rate for its length. `shape` gives a request's deadline and work from a
/// number that is spread evenly from 0 to 1.
async fn offer(
    service: &Service<Mock>,
    style: Style,
    phases: &[(f64, Duration)],
    shape: impl Fn(f64) -> (Duration, Duration),
) -> Vec<Request> {
    let (began, mut tasks, mut at, mut end) = (Instant::now(), JoinSet::new(), ms(0), ms(0));
    let mut bits = 7_u64;
    let mut chance = move || {
        bits = bits
            .wrapping_mul(6_364_136_223_846_793_005)
            .wrapping_add(1_442_695_040_888_963_407);
        (bits >> 11) as f64 / (1_u64 << 53) as f64
    };
    for &(rate, length) in phases {
        end += length;
        while at < end {
            sleep_until(began + at).await;
            let (service, (deadline, work)) = (service.clone(), shape(chance()));
            tasks.spawn(async move {
                let arrived = began.elapsed();
                let ((lent, fate), took) = timed(request(&service, style, deadline, work)).await;
                Request {
                    arrived,
                    lent,
                    took,
                    deadline,
                    fate,
                }
            });
            at += Duration::from_secs_f64(-(1.0 - chance()).ln() / rate);
        }
    }
    let mut requests = tasks.join_all().await;
    requests.sort_by_key(|request| (request.arrived, request.lent));
    requests
}

fn count(requests: &[Request], fate: Fate) -> usize {
    requests
        .iter()
        .filter(|request| request.fate == fate)
        .count()
}

/// Those that were done within `span`, as a share of what `capacity` a second allows.
fn goodput(requests: &[Request], capacity: f64, span: Duration) -> f64 {
    let is_good = |one: &&Request| one.fate == Fate::Done && one.arrived + one.took <= span;
    requests.iter().filter(is_good).count() as f64 / capacity / span.as_secs_f64()
}

async fn two_hosts(conns: usize, dial: Duration) -> (Mock, Service<Mock>) {
    let (mock, builder) = setup(&[A, B]);
    [A, B]
        .into_iter()
        .for_each(|host| mock.on_dial(host, Act::Take(dial)));
    let service = start(builder.max_conns(conns)).await;
    sleep(dial).await;
    (mock, service)
}

fn whole_ms(millis: f64) -> Duration {
    ms(millis.round() as u64)
}

async fn assert_goodput_holds(scale: u32, shape: fn(f64) -> (Duration, Duration)) {
    let (capacity, span) = (200.0 / f64::from(scale), secs(12) * scale);
    for style in STYLES {
        for load in [1.2, 3.0, 10.0] {
            let (mock, service) = two_hosts(4, ms(30) * scale).await;
            let scaled = |chance| (shape(chance).0 * scale, shape(chance).1 * scale);
            let requests = offer(&service, style, &[(load * capacity, span)], scaled).await;
            let (share, dials) = (
                goodput(&requests, capacity, span),
                mock.dials(A) + mock.dials(B),
            );
            let case = format!("{style:?} at {load}: goodput {share:.3}, {dials} dials");
            println!("{case}");
            assert!(share >= 0.9 && dials < 100, "{case}");
            // Once callers stop coming, those who were passed over have their turn.
            let steady = requests
                .iter()
                .filter(|one| one.arrived + one.deadline < span);
            let lent: Vec<_> = steady.filter_map(|request| request.lent).collect();
            // In the first moments, each caller waits for a dial of its own.
            assert!(lent[50..].is_sorted(), "{case}: not served in order");
            [A, B]
                .into_iter()
                .for_each(|host| assert_unblamed(&service, host));
        }
    }
}

#[tokio::test(start_paused = true)]
async fn goodput_holds_at_any_overload() {
    assert_goodput_holds(1, |_| (ms(700), ms(40))).await;
}

#[tokio::test(start_paused = true)]
async fn goodput_holds_when_work_varies() {
    assert_goodput_holds(1, |chance| (ms(700), whole_ms(10.0 + 60.0 * chance))).await;
}

#[tokio::test(start_paused = true)]
async fn goodput_holds_at_another_time_scale() {
    assert_goodput_holds(20, |chance| (ms(700), whole_ms(10.0 + 60.0 * chance))).await;
}

#[tokio::test(start_paused = true)]
async fn goodput_holds_whatever_the_shape_of_deadlines_and_work() {
    type Shape = fn(f64) -> (Duration, Duration);
    let shapes: [(&str, Shape); 4] = [
        ("two deadlines", |chance| {
            (ms(if chance < 0.5 { 300 } else { 700 }), ms(40))
        }),
        ("spread deadlines", |chance| {
            (whole_ms(500.0 + 400.0 * chance), ms(40))
        }),
        ("a long tail", |chance| {
            (ms(700), whole_ms(-40.0 * (1.0 - chance).ln()))
        }),
        ("little slack", |_| (ms(150), ms(40))),
    ];
    for (name, shape) in shapes {
        for (style, load) in [
            (Style::Call, 3.0),
            (Style::Borrow, 1.2),
            (Style::Borrow, 5.0),
        ] {
            let (_, service) = two_hosts(4, ms(30)).await;
            let requests = offer(&service, style, &[(load * 200.0, secs(12))], shape).await;
            let share = goodput(&requests, 200.0, secs(12));
            println!("{name}, {style:?} at {load}: {share:.3}");
            assert!(share >= 0.9, "{name}, {style:?} at {load}: {share}");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn goodput_holds_when_callers_give_up_during_the_borrow_test() {
    let (mock, service) = two_hosts(4, ms(30)).await;
    [A, B]
        .into_iter()
        .for_each(|host| mock.on_test(host, Act::Take(ms(5))));
    let phases = [(2_000.0, secs(12))];
    let requests = offer(&service, Style::Borrow, &phases, |_| (ms(700), ms(35))).await;
    let share = goodput(&requests, 200.0, secs(12));
    assert!(share >= 0.9, "{share}");
}

#[tokio::test(start_paused = true)]
async fn the_service_is_whole_again_within_three_seconds_of_a_spike() {
    for style in STYLES {
        let (_, service) = two_hosts(2, ms(50)).await;
        let phases = [(110.0, secs(3)), (400.0, secs(2)), (110.0, secs(8))];
        let requests = offer(&service, style, &phases, |_| (secs(1), ms(20))).await;
        let failed = requests.iter().filter(|request| request.fate != Fate::Done);
        let last = failed
            .map(|request| request.arrived + request.took)
            .max()
            .unwrap();
        assert!(last < secs(8), "{style:?}: {last:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn most_who_cannot_finish_are_told_at_once_and_none_is_lent_a_connection() {
    let (_, service) = two_hosts(4, ms(30)).await;
    let phases = [(2_000.0, secs(10))];
    let requests = offer(&service, Style::Call, &phases, |_| (ms(700), ms(40))).await;
    let shed = count(&requests, Fate::Shed);
    assert_eq!(shed + count(&requests, Fate::Done), requests.len());
    let at_once = requests
        .iter()
        .filter(|one| one.fate == Fate::Shed && one.took.is_zero());
    assert!(at_once.count() > shed * 9 / 10);
}

#[tokio::test(start_paused = true)]
async fn a_burst_that_all_can_wait_out_sheds_no_one_even_soon_after_an_overload() {
    for style in STYLES {
        let (_, service) = two_hosts(4, ms(30)).await;
        let shape = |_| (ms(700), ms(40));
        offer(&service, style, &[(600.0, secs(3))], shape).await;
        sleep(secs(3)).await;
        all_done(hold(&service, 8).await);
        // The last of 17 rounds ends at 680 ms.
        let burst = (0..17 * 8).map(|_| {
            let service = service.clone();
            tokio::spawn(async move { request(&service, style, ms(700), ms(40)).await })
        });
        let mut lent_at = Vec::new();
        for caller in burst.collect::<Vec<_>>() {
            let (lent, fate) = caller.await.unwrap();
            assert_eq!(fate, Fate::Done, "{style:?}");
            lent_at.push(lent);
        }
        assert!(lent_at.is_sorted(), "{style:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_patient_caller_is_not_shed_because_hurried_ones_are() {
    for style in STYLES {
        let (_, service) = two_hosts(4, ms(30)).await;
        let shape = |chance| (if chance < 0.02 { secs(2) } else { ms(700) }, ms(40));
        let requests = offer(&service, style, &[(2_000.0, secs(10))], shape).await;
        let mut patient = requests
            .iter()
            .filter(|request| request.deadline == secs(2));
        assert!(
            patient.all(|request| request.fate == Fate::Done),
            "{style:?}"
        );
        assert!(goodput(&requests, 200.0, secs(10)) >= 0.9, "{style:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn patient_callers_outlast_bursts_that_fail_hurried_ones() {
    for style in [Style::Borrow, Style::WrappedCall] {
        let (_, service) = two_hosts(4, ms(30)).await;
        // One request waits for its connection, and is cut off at its long deadline.
        let held = hold(&service, 8).await;
        let cut_off = request(&service, style, secs(10), secs(60));
        let ((_, fate), ()) = tokio::join!(cut_off, async {
            settle().await;
            all_done(held);
        });
        assert_eq!(fate, Fate::CutOff);
        let phases = [(60.0, secs(12)), (320.0, secs(1))].repeat(3);
        let shape = |chance| (if chance < 0.1 { secs(10) } else { ms(200) }, ms(40));
        let requests = offer(&service, style, &phases, shape).await;
        assert!(count(&requests, Fate::Done) < requests.len());
        for patient in requests.iter().filter(|one| one.deadline == secs(10)) {
            assert!(
                patient.fate == Fate::Done && patient.took < secs(1),
                "{patient:?}"
            );
        }
    }
}

#[tokio::test(start_paused = true)]
async fn shedding_ends_within_three_seconds_of_the_long_jobs_that_caused_it() {
    for style in STYLES {
        let (_, service) = two_hosts(4, ms(30)).await;
        let jobs = async {
            let began = Instant::now();
            sleep(secs(2)).await;
            let job = |service| async move { request(&service, style, secs(600), secs(12)).await };
            let jobs: JoinSet<_> = vec![service.clone(); 20].into_iter().map(job).collect();
            jobs.join_all().await;
            began.elapsed()
        };
        let phases = [(140.0, secs(50))];
        let calls = offer(&service, style, &phases, |_| (secs(1), ms(40)));
        let (ended, requests) = tokio::join!(jobs, calls);
        let failed = requests.iter().filter(|one| one.fate != Fate::Done);
        let last = failed.map(|one| one.arrived + one.took).max().unwrap();
        assert!(
            last < ended + secs(3) && ended < secs(40),
            "{style:?}: {last:?}, {ended:?}"
        );
    }
}
