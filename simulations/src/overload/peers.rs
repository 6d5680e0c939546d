//! deadpool and bb8 in front of the same servers. Each knows one host, so each server has a pool.

use std::convert::Infallible;
use std::sync::Arc;

use deadpool::managed::{Metrics, RecycleError, RecycleResult};

use super::servers::{Server, Wire};

pub struct Manager(pub Arc<Server>);

impl deadpool::managed::Manager for Manager {
    type Type = Wire;
    type Error = Infallible;

    async fn create(&self) -> Result<Wire, Infallible> {
        Ok(Wire::dial(&self.0).await)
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
        Ok(Wire::dial(&self.0).await)
    }

    async fn is_valid(&self, _: &mut Wire) -> Result<(), Infallible> {
        Ok(())
    }

    fn has_broken(&self, wire: &mut Wire) -> bool {
        !wire.is_clean()
    }
}
