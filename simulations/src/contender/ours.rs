//! The real `Service`, with a driver that dials simulated hosts.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use banditpool::{Address, Driver, Fault, GetOptions, Host, Score, Service, ServiceBuilder};

use super::Client;
use crate::world::{Reply, Request, World};

pub struct SimulatedDriver(Arc<World>);

impl Driver for SimulatedDriver {
    /// The host's index.
    type Conn = usize;
    type Error = Infallible;

    async fn dial(&self, address: &Address) -> Result<usize, Infallible> {
        let host = World::host_at(address.port().expect("simulated hosts have ports"));
        self.0.dial(host).await;
        Ok(host)
    }
}

type Builder = ServiceBuilder<SimulatedDriver>;

fn service(
    world: Arc<World>,
    seed: u64,
    configure: impl Fn(Builder) -> Builder,
) -> Service<SimulatedDriver> {
    let scenario = &world.scenario;
    let hosts = (world.addresses().zip(&scenario.hosts))
        .map(|(address, model)| Host::from(Address::from(address)).with_weight(model.weight));
    let builder = Service::builder("simulated", SimulatedDriver(world.clone()))
        .hosts(hosts)
        .max_conns(scenario.max_conns)
        .wait_timeout(Duration::from_secs_f64(scenario.timeout))
        .seed(seed);
    configure(builder).build().expect("valid settings")
}

pub fn connect(
    world: Arc<World>,
    seed: u64,
    configure: impl Fn(Builder) -> Builder,
) -> Arc<dyn Client> {
    Arc::new(service(world, seed, configure))
}

#[async_trait]
impl Client for Service<SimulatedDriver> {
    async fn send(self: Arc<Self>, request: Request) -> Reply {
        let world = &self.driver().0;
        // Only a hashing strategy reads the key.
        let options = GetOptions::new().key(request.size.to_le_bytes());
        let Ok(conn) = self.get_conn_with(&options).await else {
            return Reply::TimedOut;
        };
        let reply = world.exchange(*conn, request).await;
        match reply {
            Reply::Served { score } => conn.release_as(None, Score::new(score).expect("a score")),
            Reply::Refused => conn.release_as(Some(Fault::Temporary), Score::DOWN),
            Reply::Rejected => conn.release_as(Some(Fault::Request), Score::DOWN),
            Reply::TimedOut if world.scenario.drops_on_timeout => drop(conn),
            Reply::TimedOut => conn.release_as(Some(Fault::Fatal), Score::DOWN),
        }
        reply
    }
}
