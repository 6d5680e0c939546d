//! The last phase: far more is asked than the servers can do.

use std::error::Error;
use std::time::Duration;

use banditpool::{CallError, NetDriver, Service};
use tokio::task::JoinSet;
use tokio::time::{Instant, interval};

use crate::load::exchange;
use crate::server::{Mood, SLOW_DELAY, Server};

const CONNS_PER_SERVER: usize = 4;
const DEADLINE: Duration = Duration::from_millis(500);
/// The requests offered in each second of the phase.
const RATES: [u32; 5] = [100, 1_000, 1_000, 100, 100];

pub async fn show(servers: &mut [Server]) -> Result<(), Box<dyn Error>> {
    for server in servers.iter_mut() {
        server.set(Mood::Slow).await?;
    }
    let service = Service::builder("overloaded", NetDriver::tcp())
        .hosts(servers.iter().map(Server::address))
        .max_conns(CONNS_PER_SERVER)
        .call_timeout(DEADLINE)
        .build()?;
    let capacity = (servers.len() * CONNS_PER_SERVER) as f64 / SLOW_DELAY.as_secs_f64();
    println!(
        "\nOverload: all four are slow and have {CONNS_PER_SERVER} connections each, so they can do \
         {capacity:.0} requests\na second. Each request has {DEADLINE:?}. One that is shed was \
         never sent.\n\nsecond  offered  done  shed  timed out"
    );

    let (began, mut requests) = (Instant::now(), JoinSet::new());
    for rate in RATES {
        let mut schedule = interval(Duration::from_secs(1) / rate);
        for number in 0..rate.into() {
            schedule.tick().await;
            let service = service.clone();
            requests.spawn(async move {
                let result = service
                    .call(async |conn| exchange(conn, number).await)
                    .await;
                (began.elapsed(), result)
            });
        }
    }
    let mut ends = [[0; 3]; RATES.len()];
    for (at, result) in requests.join_all().await {
        let column = match result {
            Ok(()) => 0,
            Err(CallError::NoConn(error)) if error.is_shed() => 1,
            Err(_) => 2,
        };
        ends[(at.as_secs() as usize).min(RATES.len() - 1)][column] += 1;
    }
    for (second, (rate, [done, shed, late])) in (1..).zip(RATES.iter().zip(ends)) {
        println!("{second:>6} {rate:>8} {done:>5} {shed:>5} {late:>10}");
    }
    service.close().await;
    Ok(())
}
