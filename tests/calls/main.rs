//! `call` and `call_with`: what runs, how often, and where, on the paused clock.

mod hedging;
mod retries;

use std::sync::{Arc, Mutex};
use std::time::Duration;

use banditpool::select::RoundRobin;
use banditpool::{Address, Driver, Fault, Service, ServiceBuilder};

#[derive(Debug, thiserror::Error)]
#[error("a fault of kind {0:?}")]
struct Failure(Fault);

/// Its connections are the first letter of their host. A host named "dead" refuses them,
/// and one named "mute" never answers.
#[derive(Clone, Default)]
struct Letters {
    closed: Arc<Mutex<String>>,
}

impl Driver for Letters {
    type Conn = char;
    type Error = Failure;

    async fn dial(&self, address: &Address) -> Result<char, Failure> {
        match address.host() {
            Some("dead") => Err(Failure(Fault::Fatal)),
            Some("mute") => std::future::pending().await,
            _ => Ok(address.as_str().chars().next().unwrap()),
        }
    }

    fn classify(&self, error: &Failure) -> Fault {
        error.0
    }

    async fn close(&self, conn: char) {
        self.closed.lock().unwrap().push(conn);
    }
}

fn in_turn(hosts: &[&str]) -> ServiceBuilder<Letters> {
    Service::builder("calls", Letters::default())
        .hosts(hosts.iter().map(|host| format!("{host}:1")))
        .selecter(RoundRobin::new())
        .seed(7)
}

fn ms(count: u64) -> Duration {
    Duration::from_millis(count)
}
