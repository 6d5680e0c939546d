//! Who is shed from the queue, and who keeps a place in it.

use std::sync::{Arc, Mutex};

use banditpool::{CallError, CallOptions};

use crate::support::*;

#[tokio::test(start_paused = true)]
async fn a_waiter_is_shed_as_soon_as_no_recent_use_would_fit_its_time() {
    let (_, builder) = setup(&[A]);
    let service = start(builder.max_conns(1)).await;
    assert_all_served(&traffic(&service, 1, ms(40), ms(400)).await);
    let _held = get(&service).await;
    let options = CallOptions::new().timeout(ms(100));
    let (result, waited) = timed(service.call_with(&options, async |_| Ok(()))).await;
    let error = result.unwrap_err();
    assert!(!error.may_have_arrived() && error.to_string().contains("nothing was sent"));
    assert!(matches!(error, CallError::NoConn(e) if e.kind() == GetErrorKind::Timeout));
    assert_eq!(waited, ms(61));
}

#[tokio::test(start_paused = true)]
async fn a_requeued_caller_keeps_its_place_even_in_a_full_queue() {
    let (mock, builder) = setup(&[A]);
    let service = start(builder.max_conns(2).max_waiters(2)).await;
    let held = hold(&service, 2).await;
    let order = Arc::new(Mutex::new(Vec::new()));
    let join = async |place| {
        let (service, order) = (service.clone(), order.clone());
        tokio::spawn(async move {
            let conn = get(&service).await;
            order.lock().unwrap().push(place);
            sleep(ms(100)).await;
            done(conn);
        });
        settle().await;
    };
    join(0).await;
    join(1).await;
    // The first two are handed connections whose tests hang, and two more fill the queue.
    mock.spoil(A, Act::Hang);
    mock.on_dial(A, Act::Take(ms(10)));
    all_done(held);
    join(2).await;
    join(3).await;
    sleep(secs(5)).await;
    assert_eq!(*order.lock().unwrap(), [0, 1, 2, 3]);
}
