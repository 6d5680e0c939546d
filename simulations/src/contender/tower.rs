//! The real tower crate: `Balance` over `PeakEwma`, with the settings of its own example.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use rand::SeedableRng;
use rand::rngs::StdRng;
use tokio::sync::Mutex;
use tower::balance::p2c::Balance;
use tower::discover::ServiceList;
use tower::load::{CompleteOnResponse, PeakEwmaDiscover};
use tower::util::BoxService;
use tower::{Service, ServiceExt, service_fn};

use super::Client;
use super::plain_pool::PlainPool;
use crate::world::{Reply, Request, World};

type Endpoint = BoxService<Request, Reply, Infallible>;

struct Tower(Mutex<Balance<PeakEwmaDiscover<ServiceList<Vec<Endpoint>>>, Request>>);

struct Seeded(StdRng);

impl tower::util::rng::Rng for Seeded {
    fn next_u64(&mut self) -> u64 {
        rand::Rng::next_u64(&mut self.0)
    }
}

pub fn connect(world: Arc<World>, seed: u64) -> Arc<dyn Client> {
    let endpoint = |pool| {
        let pool: Arc<PlainPool> = Arc::new(pool);
        BoxService::new(service_fn(move |request| {
            let pool = pool.clone();
            async move { Ok(pool.send(request).await) }
        }))
    };
    let endpoints: Vec<Endpoint> = PlainPool::for_each_host(&world)
        .into_iter()
        .map(endpoint)
        .collect();
    let discover = PeakEwmaDiscover::new::<Request>(
        ServiceList::new::<Request>(endpoints),
        Duration::from_millis(30),
        Duration::from_secs(10),
        CompleteOnResponse::default(),
    );
    let rng = Seeded(StdRng::seed_from_u64(seed));
    Arc::new(Tower(Mutex::new(Balance::from_rng(discover, rng))))
}

#[async_trait]
impl Client for Tower {
    async fn send(self: Arc<Self>, request: Request) -> Reply {
        let reply = {
            let mut balance = self.0.lock().await;
            let ready = balance.ready().await.expect("endpoints are always ready");
            ready.call(request)
        };
        reply.await.expect("endpoints give failures as replies")
    }
}
