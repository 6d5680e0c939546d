//! A selecter that keeps requests in the caller's own zone until its hosts are busy.
//!
//! ```text
//! cargo run --example custom_selecter
//! ```
//!
//! It has no code for failures: the service offers it only hosts that can be used.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::error::Error;

use banditpool::select::{Candidate, Choice};
use banditpool::{Address, ConfigError, Driver, Score, Selecter, Service};

struct NearFirst {
    /// How the names of near hosts begin.
    zone: &'static str,
    /// Crossing zones is as bad as queueing behind this many requests.
    toll: usize,
}

impl NearFirst {
    fn cost(&self, host: Candidate<'_>) -> usize {
        let is_near = host.address().as_str().starts_with(self.zone);
        host.in_flight() + if is_near { 0 } else { self.toll }
    }
}

impl Selecter for NearFirst {
    fn select(&self, choice: &mut Choice<'_>) -> usize {
        // A random start breaks ties evenly. Drawn from `choice`, it follows the service's seed.
        let start = choice.draw();
        let indexes = (start..choice.count()).chain(0..start);
        indexes
            .min_by_key(|&index| self.cost(choice.host(index)))
            .unwrap_or(start)
    }

    fn validate(&self) -> Result<(), ConfigError> {
        match self.zone {
            "" => Err(ConfigError::setting("zone", "some text", self.zone)),
            _ => Ok(()),
        }
    }
}

/// Opens no socket, so that the example needs no servers.
struct Pretend;

impl Driver for Pretend {
    type Conn = ();
    type Error = Infallible;

    async fn dial(&self, _: &Address) -> Result<(), Infallible> {
        Ok(())
    }
}

/// Holds `count` connections at once, and prints where they lead.
async fn burst(service: &Service<Pretend>, count: usize) -> Result<(), Box<dyn Error>> {
    let (mut held, mut tally) = (Vec::new(), BTreeMap::new());
    for _ in 0..count {
        let conn = service.get_conn().await?;
        *tally.entry(conn.address().to_string()).or_insert(0) += 1;
        held.push(conn);
    }
    println!("{count:>3} requests at once: {tally:?}");
    for conn in held {
        conn.release(None, Score::UP);
    }
    Ok(())
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn Error>> {
    let service = Service::builder("cache", Pretend)
        .hosts(["east1.test:80", "east2.test:80", "west1.test:80"])
        .selecter(NearFirst {
            zone: "east",
            toll: 4,
        })
        .seed(7)
        .build()?;

    println!("Light traffic stays in the east:");
    burst(&service, 6).await?;
    println!("Heavy traffic overflows to the west:");
    burst(&service, 20).await?;
    println!("With east2 gone, it overflows sooner:");
    service.remove("east2.test:80");
    burst(&service, 6).await?;
    service.close().await;
    Ok(())
}
