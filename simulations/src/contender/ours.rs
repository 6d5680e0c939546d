//! The real `Service`, with a driver that dials simulated hosts.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use banditpool::{
    Address, CallError, CallOptions, Driver, Fault, GetOptions, Host, Score, Service,
    ServiceBuilder,
};

use super::Client;
use crate::world::{Reply, Request, World};

#[derive(Debug)]
pub struct Unserved(Reply);

impl fmt::Display for Unserved {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?}", self.0)
    }
}

impl std::error::Error for Unserved {}

pub struct SimulatedDriver(Arc<World>);

impl Driver for SimulatedDriver {
    /// The host's index.
    type Conn = usize;
    type Error = Unserved;

    async fn dial(&self, address: &Address) -> Result<usize, Unserved> {
        let host = World::host_at(address.port().expect("simulated hosts have ports"));
        self.0.dial(host).await;
        Ok(host)
    }

    fn classify(&self, error: &Unserved) -> Fault {
        match error.0 {
            Reply::Refused => Fault::Temporary,
            Reply::Rejected => Fault::Request,
            _ => Fault::Fatal,
        }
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

            Reply::TimedOut if world.scenario.drops_on_timeout => drop(conn),
            _ => conn.release(Some(&Unserved(reply)), Score::DOWN),
        }
        reply
    }
}

/// The default strategy behind hedged calls, which are also retried when they fail.
struct Hedged(Service<SimulatedDriver>);

pub fn connect_hedged(world: Arc<World>, seed: u64) -> Arc<dyn Client> {
    Arc::new(Hedged(service(world, seed, |builder| builder)))
}

#[async_trait]
impl Client for Hedged {
    async fn send(self: Arc<Self>, request: Request) -> Reply {
        let world = &self.0.driver().0;
        let timeout = Duration::from_secs_f64(world.scenario.timeout);
        let options = CallOptions::new().hedged().timeout(timeout);
        let exchange = async |host: &mut usize| match world.exchange(*host, request).await {
            served @ Reply::Served { .. } => Ok(served),
            reply => Err(Unserved(reply)),
        };
        match self.0.call_with(&options, exchange).await {
            Ok(reply)
            | Err(CallError::Failed {
                error: Unserved(reply),
                ..
            }) => reply,
            Err(_) => Reply::TimedOut,
        }
    }
}
