//! deadpool and bb8 in front of the same servers. Each knows one address, so its connections are
//! spread over the servers in turn, as by a TCP balancer.

use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use deadpool::managed::{Metrics, RecycleError, RecycleResult};

use super::servers::{Server, Wire};

pub struct Manager {
    servers: Arc<[Arc<Server>]>,
    dials: AtomicUsize,
}

impl Manager {
    pub fn new(servers: &Arc<[Arc<Server>]>) -> Self {
        Self {
            servers: servers.clone(),
            dials: AtomicUsize::new(0),
        }
    }

    async fn dial(&self) -> Wire {
        let turn = self.dials.fetch_add(1, Relaxed);
        Wire::dial(&self.servers[turn % self.servers.len()]).await
    }
}

impl deadpool::managed::Manager for Manager {
    type Type = Wire;
    type Error = Infallible;

    async fn create(&self) -> Result<Wire, Infallible> {
        Ok(self.dial().await)
    }

    async fn recycle(&self, wire: &mut Wire, _: &Metrics) -> RecycleResult<Infallible> {
        if wire.is_clean() {
            return Ok(());
        }
        Err(RecycleError::message("in mid-exchange"))
    }
}

impl bb8::ManageConnection for Manager {
    type Connection = Wire;
    type Error = Infallible;

    async fn connect(&self) -> Result<Wire, Infallible> {
        Ok(self.dial().await)
    }

    async fn is_valid(&self, _: &mut Wire) -> Result<(), Infallible> {
        Ok(())
    }

    fn has_broken(&self, wire: &mut Wire) -> bool {
        !wire.is_clean()
    }
}
