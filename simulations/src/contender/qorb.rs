//! The real qorb crate. It takes its chance from the thread, so its runs vary a little.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use qorb::backend::{Backend, Connector, Error};
use qorb::policy::{Policy, SetConfig};
use qorb::pool::Pool;
use qorb::resolvers::fixed::FixedResolver;

use super::Client;
use crate::world::{Reply, Request, World};

struct Conn {
    host: usize,
    is_broken: bool,
}

struct Dialler(Arc<World>);

#[async_trait]
impl Connector for Dialler {
    type Connection = Conn;

    async fn connect(&self, backend: &Backend) -> Result<Conn, Error> {
        let host = World::host_at(backend.address.port());
        self.0.dial(host).await;
        Ok(Conn {
            host,
            is_broken: false,
        })
    }

    async fn is_valid(&self, conn: &mut Conn) -> Result<(), Error> {
        match conn.is_broken {
            true => Err(Error::Io(std::io::ErrorKind::TimedOut.into())),
            false => Ok(()),
        }
    }
}

struct Qorb {
    world: Arc<World>,
    pool: Pool<Conn>,
}

pub fn connect(world: Arc<World>, _seed: u64) -> Arc<dyn Client> {
    let scenario = &world.scenario;
    let policy = Policy {
        // Its default of 8 would leave some hosts without a connection.
        spares_wanted: 2 * scenario.hosts.len(),
        max_slots: scenario.max_conns * scenario.hosts.len(),
        claim_timeout: Duration::from_secs_f64(scenario.timeout),
        set_config: SetConfig {
            max_count: scenario.max_conns,
            ..SetConfig::default()
        },
        ..Policy::default()
    };
    let resolver = Box::new(FixedResolver::new(world.addresses()));
    let pool = Pool::new(
        "simulated".into(),
        resolver,
        Arc::new(Dialler(world.clone())),
        policy,
    );
    // The error only says that DTrace probes are missing, and holds the pool.
    let pool = pool.unwrap_or_else(|error| error.into_inner());
    Arc::new(Qorb { world, pool })
}

#[async_trait]
impl Client for Qorb {
    async fn send(self: Arc<Self>, request: Request) -> Reply {
        let Ok(mut conn) = self.pool.claim().await else {
            return Reply::TimedOut;
        };
        let reply = self.world.exchange(conn.host, request).await;
        conn.is_broken = reply == Reply::TimedOut;
        reply
    }
}
