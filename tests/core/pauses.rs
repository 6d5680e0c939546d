//! A pause of our own process blames no one.
//!
//! `advance` moves the clock while no task runs, as a stopped process sees it on waking.

use banditpool::CallOptions;
use banditpool::driver::FnDriver;
use banditpool::select::First;
use tokio::task::yield_now;
use tokio::time::advance;

use crate::support::*;

/// A reply that is there on waking still has to pass through other tasks.
async fn exchange() {
    sleep(ms(20)).await;
    for _ in 0..10 {
        yield_now().await;
    }
}

async fn round_trips() -> Result<(), MockError> {
    for _ in 0..3 {
        exchange().await;
    }
    Ok(())
}

#[tokio::test(start_paused = true)]
async fn a_dial_or_a_test_that_a_pause_interrupts_goes_on() {
    for before in [ms(10), ms(70)] {
        let driver = FnDriver::new(|_| round_trips()).test(|_, _| Box::pin(round_trips()));
        let builder = Service::builder("chatty", driver).hosts(tiers(A, B));
        let service = builder.build().unwrap();
        sleep(before).await;
        let borrower = service.clone();
        let caller = tokio::spawn(async move { borrower.get_conn().await });
        settle().await;
        advance(secs(6)).await;
        assert_eq!(caller.await.unwrap().unwrap().address().as_str(), A);
        for host in service.status().hosts {
            let charges = (host.failures, host.dial_failures);
            assert_eq!((host.state, charges), (HostState::Up, (0, 0)));
        }
    }
}

#[tokio::test(start_paused = true)]
async fn replies_that_came_during_a_pause_are_delivered_and_slow_no_host() {
    let (_, builder) = setup(&[A, B]);
    let service = start(builder.selecter(First::new())).await;
    traffic(&service, 1, ms(20), secs(1)).await;
    let calls: Vec<_> = (0..20)
        .map(|_| service.clone())
        .map(|service| {
            tokio::spawn(async move {
                let options = CallOptions::new().timeout(secs(3)).attempt_timeout(secs(1));
                let call = service.call_with(&options, async |_| {
                    exchange().await;
                    Ok(())
                });
                call.await
            })
        })
        .collect();
    sleep(ms(5)).await;
    advance(secs(6)).await;
    for call in calls {
        call.await.unwrap().unwrap();
    }
    assert_unblamed(&service, A);
    assert!(host(&service, A).latency.unwrap() < ms(30));
}

#[tokio::test(start_paused = true)]
async fn a_callers_own_timeouts_after_a_pause_eject_no_host() {
    let (_, builder) = setup(&[A, B]);
    let service = start(builder.selecter(First::new())).await;
    let held = hold(&service, 20).await;
    advance(secs(6)).await;
    for conn in held {
        conn.release(Some(&MockError::Reset), Score::DOWN);
        done(get_from(&service, B).await);
    }
    assert_eq!(host(&service, A).ejections, 0);
}
