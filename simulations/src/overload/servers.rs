//! The servers of a [`Case`], and connections to them.

use std::sync::Arc;
use std::time::Duration;

use banditpool::driver::multiplex::{Multiplexer, Share, Socket};
use banditpool::{Address, Driver, Fault};
use tokio::sync::Semaphore;
use tokio::time::sleep;

use super::case::{Abandoned, Case};

const DIAL: Duration = Duration::from_millis(30);

#[derive(Debug)]
pub struct Failed;

impl std::fmt::Display for Failed {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("the server failed")
    }
}

impl std::error::Error for Failed {}

pub struct Server {
    /// Requests queue for these in the order that they came.
    workers: Arc<Semaphore>,
    abandoned: Abandoned,
    round_trip: Duration,
    is_failing: bool,
}

impl Server {
    /// The failing host, if there is one, is the last.
    pub fn all_of(case: &Case) -> Arc<[Arc<Self>]> {
        let server = |index| Self {
            workers: Arc::new(Semaphore::new(
                case.workers.unwrap_or(Semaphore::MAX_PERMITS),
            )),
            abandoned: case.abandoned,
            round_trip: Duration::from_millis(case.round_trip),
            is_failing: index == case.hosts,
        };
        let count = case.hosts + usize::from(case.has_failing_host);
        (0..count).map(server).map(Arc::new).collect()
    }

    async fn serve(&self, time: Duration) -> Result<(), Failed> {
        if !self.round_trip.is_zero() {
            sleep(self.round_trip).await;
        }
        if self.is_failing {
            sleep(time).await;
            return Err(Failed);
        }
        let worker = self.workers.clone().acquire_owned();
        let work = move |worker| async move {
            sleep(time).await;
            drop(worker);
        };
        let ended = match self.abandoned {
            Abandoned::IsFinished => tokio::spawn(async move { work(worker.await).await }).await,
            Abandoned::IsSkipped => tokio::spawn(work(worker.await)).await,
            Abandoned::IsCancelled => {
                work(worker.await).await;
                Ok(())
            }
        };
        ended.map_err(|_| Failed)
    }
}

pub struct SharedSocket;

impl Socket for SharedSocket {
    fn is_open(&self) -> bool {
        true
    }

    fn max_shares(&self) -> usize {
        usize::MAX
    }
}

pub struct Wire {
    server: Arc<Server>,
    share: Option<Share<SharedSocket>>,
    is_mid_exchange: bool,
}

impl Wire {
    pub async fn dial(server: &Arc<Server>) -> Self {
        sleep(DIAL).await;
        Self::new(server, None)
    }

    fn new(server: &Arc<Server>, share: Option<Share<SharedSocket>>) -> Self {
        Self {
            server: server.clone(),
            share,
            is_mid_exchange: false,
        }
    }

    /// With no `time`, it is held until it is cut off.
    pub async fn work(&mut self, time: Option<Duration>) -> Result<(), Failed> {
        self.is_mid_exchange = true;
        let result = match time {
            Some(time) => self.server.serve(time).await,
            None => std::future::pending().await,
        };
        self.is_mid_exchange = false;
        result
    }

    /// A socket of its own holds half an exchange once its request is cut off.
    pub fn is_clean(&self) -> bool {
        self.share.is_some() || !self.is_mid_exchange
    }
}

/// Dials the server whose index is the address's port, less one.
pub struct Wires {
    servers: Arc<[Arc<Server>]>,
    multiplexer: Option<Multiplexer<SharedSocket>>,
}

impl Wires {
    pub fn new(servers: &Arc<[Arc<Server>]>, shares_sockets: bool) -> Self {
        Self {
            servers: servers.clone(),
            multiplexer: shares_sockets.then(Multiplexer::new),
        }
    }

    pub fn addresses(&self) -> Vec<String> {
        let ports = 1..=self.servers.len();
        ports.map(|port| format!("server:{port}")).collect()
    }
}

impl Driver for Wires {
    type Conn = Wire;
    type Error = Failed;

    async fn dial(&self, address: &Address) -> Result<Wire, Failed> {
        let server = &self.servers[usize::from(address.port().ok_or(Failed)?) - 1];
        let Some(multiplexer) = &self.multiplexer else {
            return Ok(Wire::dial(server).await);
        };
        let open = async {
            sleep(DIAL).await;
            Ok(SharedSocket)
        };
        Ok(Wire::new(
            server,
            Some(multiplexer.share(address, open).await?),
        ))
    }

    fn classify(&self, _: &Failed) -> Fault {
        Fault::Temporary
    }

    fn is_clean(&self, wire: &mut Wire) -> bool {
        wire.is_clean()
    }
}
