//! Several threads on the real clock, and runtimes that have gone. No test here is timed.

use std::thread;

use tokio::runtime::{Builder, Runtime};
use tokio::task::{JoinSet, yield_now};

use crate::support::*;

fn runtimes() -> [Runtime; 2] {
    let mut several = Builder::new_multi_thread();
    several.worker_threads(2);
    [Builder::new_current_thread(), several].map(|mut b| b.enable_all().build().unwrap())
}

#[tokio::test(flavor = "multi_thread", worker_threads = 4)]
async fn resizing_under_load_leaves_exactly_the_last_maximum() {
    let (mock, builder) = setup(&[A]);
    let service = builder.max_conns(10).build().unwrap();
    let mut borrowers = JoinSet::new();
    for service in vec![service.clone(); 20] {
        borrowers.spawn(async move {
            for _ in 0..300 {
                let conn = get(&service).await;
                yield_now().await;
                done(conn);
            }
        });
    }
    for size in [1, 10, 3, 7, 2, 9].into_iter().cycle() {
        service.set_max_conns(size).unwrap();
        yield_now().await;
        borrowers.try_join_next().transpose().unwrap();
        if borrowers.is_empty() {
            break;
        }
    }
    service.set_max_conns(4).unwrap();
    let _held = hold(&service, 4).await;
    until("the surplus is closed", || mock.total() == 4).await;
    assert!(service.get_conn_with(&within(ms(50))).await.is_err());
    assert!(mock.peak_total() <= 10);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 4)]
async fn adds_and_removes_from_many_threads_leave_no_host_and_no_connection() {
    let (mock, builder) = setup(&[]);
    let service = builder.build().unwrap();
    thread::scope(|scope| {
        for address in [A, B, A, B, C] {
            let service = &service;
            scope.spawn(move || {
                for _ in 0..200 {
                    service.add(address).unwrap();
                    service.remove(address);
                }
            });
        }
    });
    assert!(service.status().hosts.is_empty());
    until("all are closed", || {
        mock.total() + service.status().conns == 0
    })
    .await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 4)]
async fn closing_under_load_leaves_no_connection() {
    for _ in 0..50 {
        let (mock, builder) = setup(&[A, B]);
        let service = builder.max_conns(2).build().unwrap();
        let mut borrowers = JoinSet::new();
        for service in vec![service.clone(); 8] {
            borrowers.spawn(async move {
                loop {
                    match service.get_conn().await {
                        Ok(conn) => done(conn),
                        Err(error) => break error.kind(),
                    }
                }
            });
        }
        settle().await;
        assert_eq!((service.close().await.unreturned, mock.total()), (0, 0));
        assert_eq!(borrowers.join_all().await, [GetErrorKind::Closed; 8]);
    }
}

/// Overloads a service with callers who give up by themselves, among a few who do not. Returns
/// those few. With `closes`, the service is closed while many still wait.
async fn rush(
    service: &Service<Mock>,
    seed: u64,
    closes: bool,
) -> JoinSet<Result<(), GetErrorKind>> {
    let (mut hurried, mut patient) = (JoinSet::new(), JoinSet::new());
    for number in 0..600 {
        let (service, is_patient) = (service.clone(), number % 20 == seed % 20);
        let request = async move {
            let conn = service.get_conn().await.map_err(|error| error.kind())?;
            sleep(ms(4)).await;
            if number % 3 == 0 {
                conn.release(Some(&MockError::HungUp), Score::UP);
            } else {
                done(conn);
            }
            Ok(())
        };
        if is_patient {
            patient.spawn(request);
        } else {
            hurried.spawn(timeout(ms(20 + seed % 3 * 10), request));
        }
        if number % 4 == 0 {
            sleep(ms(1)).await;
        }
    }
    if closes {
        service.force_close();
    }
    hurried.join_all().await;
    patient
}

#[tokio::test(flavor = "multi_thread", worker_threads = 12)]
async fn after_an_overload_no_one_is_left_waiting_beside_a_connection_or_past_close() {
    for seed in 0..12 {
        let builder = setup(&[A, B, C]).1.seed(seed).wait_timeout(secs(3_600));
        let builder = builder.max_conns(1 + seed as usize % 2);
        let service = builder
            .max_total_conns(2 + seed as usize % 5)
            .build()
            .unwrap();
        let is_closed = seed % 4 != 0;
        let patient = rush(&service, seed, is_closed).await;
        let ends = timeout(secs(30), patient.join_all()).await;
        for end in ends.unwrap_or_else(|_| panic!("seed {seed}: {:?}", service.status())) {
            assert!(end.is_ok() || is_closed && end == Err(GetErrorKind::Closed));
        }
    }
}

#[tokio::test]
async fn a_thread_with_no_runtime_can_release_and_drop() {
    let (mock, builder) = setup(&[A]);
    let service = builder.max_conns(1).build().unwrap();
    for end in [done as fn(_), drop] {
        let held = get(&service).await;
        let waiter = caller(&service).await;
        thread::spawn(move || end(held)).join().unwrap();
        done(waiter.await.unwrap().unwrap());
    }
    thread::spawn(move || drop(service)).join().unwrap();
    until("the service lets go of its driver", || mock.handles() == 1).await;
}

#[test]
fn releasing_and_dropping_are_safe_after_the_runtime_has_gone() {
    for runtime in runtimes() {
        let (mock, builder) = setup(&[A, B]);
        mock.on_dial(B, Act::Hang);
        let (service, mut held) = runtime.block_on(async {
            let service = start(builder.prespawn_conns(6)).await;
            let held = hold(&service, 4).await;
            (service, held)
        });
        drop(runtime);
        assert_eq!(mock.total(), 4);
        done(held.pop().unwrap());
        held.pop()
            .unwrap()
            .release(Some(&MockError::Reset), Score::DOWN);
        drop(held.pop().unwrap().detach());
        assert!(service.status().is_closed && service.add(C).is_err());
        drop(service);
        drop(held);
        assert_eq!((mock.total(), mock.handles()), (0, 1));
    }
}

#[test]
fn a_caller_on_another_runtime_is_told_when_the_services_own_has_gone() {
    let [other, own] = runtimes();
    let service = own.block_on(start(setup(&[A]).1.max_conns(1)));
    let (_held, waiter) = other.block_on(async { (get(&service).await, caller(&service).await) });
    drop(own);
    for got in [
        other.block_on(waiter).unwrap(),
        other.block_on(service.get_conn()),
    ] {
        assert_eq!(got.unwrap_err().kind(), GetErrorKind::Closed);
    }
    assert_eq!(other.block_on(service.close()).unreturned, 1);
}

#[test]
fn a_runtime_that_goes_before_it_ever_ran_closes_the_service() {
    let [own, other] = runtimes();
    let (mock, builder) = setup(&[A]);
    let service = own.block_on(async { builder.build().unwrap() });
    drop(own);
    let error = other.block_on(service.get_conn()).unwrap_err();
    assert_eq!((error.kind(), mock.total()), (GetErrorKind::Closed, 0));
}
