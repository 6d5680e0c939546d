use std::io;
use std::sync::{Arc, Mutex};

use banditpool::driver::deadpool::DeadpoolDriver;
use banditpool::{Address, Score, Service};
use deadpool::managed::{Manager, Metrics, RecycleError, RecycleResult};

type Log = Arc<Mutex<Vec<String>>>;

/// Its connections can be recycled once.
struct Brief(Address, Log);

impl Manager for Brief {
    type Type = String;
    type Error = io::Error;

    async fn create(&self) -> io::Result<String> {
        Ok(self.0.to_string())
    }

    async fn recycle(&self, _: &mut String, metrics: &Metrics) -> RecycleResult<io::Error> {
        match metrics.recycle_count {
            0 => Ok(()),
            _ => Err(RecycleError::message("worn out")),
        }
    }

    fn detach(&self, conn: &mut String) {
        self.1.lock().unwrap().push(format!("detach {conn}"));
    }
}

#[tokio::test(start_paused = true)]
async fn one_manager_creates_recycles_and_detaches_a_hosts_connections() {
    let log = Log::default();
    let shared = log.clone();
    let driver = DeadpoolDriver::new(move |address| {
        shared.lock().unwrap().push(format!("manage {address}"));
        Brief(address.clone(), shared.clone())
    });
    let service = Service::builder("brief", driver)
        .hosts(["a:1"])
        .max_conns(2)
        .build()
        .unwrap();
    let held = service.get_conn().await.unwrap();
    assert_eq!(held.as_str(), "a:1");
    let mut reused = Vec::new();
    for _ in 0..3 {
        let conn = service.get_conn().await.unwrap();
        reused.push(conn.is_reused());
        conn.release(None, Score::UP);
    }
    assert_eq!(reused, [false, true, false]);
    assert_eq!(*log.lock().unwrap(), ["manage a:1", "detach a:1"]);
    assert_eq!(service.status().hosts[0].failures, 0);
}

#[tokio::test(start_paused = true)]
async fn a_manager_that_cannot_be_made_fails_the_dial() {
    let driver = DeadpoolDriver::<Brief>::try_new(|_| Err(io::Error::other("no such scheme")));
    let service = Service::builder("none", driver)
        .hosts(["a:1"])
        .build()
        .unwrap();
    let error = service.get_conn().await.unwrap_err();
    assert!(error.to_string().contains("no such scheme"), "{error}");
}
