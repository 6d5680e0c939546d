//! A yardstick that no real client can match: it sees every queue and fault, and never dials.

use std::sync::Arc;

use async_trait::async_trait;

use super::Client;
use crate::world::{Reply, Request, World};

struct Limit(Arc<World>);

pub fn connect(world: Arc<World>, _seed: u64) -> Arc<dyn Client> {
    Arc::new(Limit(world))
}

#[async_trait]
impl Client for Limit {
    async fn send(self: Arc<Self>, request: Request) -> Reply {
        let world = &self.0;
        let host = world.servers.lock().unwrap().best(world.timeline.now());
        world.exchange(host, request).await
    }
}
