//! Connections for the balancers that have no pool of their own.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use tokio::sync::Semaphore;

use crate::world::{Reply, Request, World};

/// One client's connections to one host. It starts with one open, and dials on demand.
pub struct PlainPool {
    world: Arc<World>,
    host: usize,
    slots: Semaphore,
    idle: AtomicUsize,
}

impl PlainPool {
    pub fn for_each_host(world: &Arc<World>) -> Vec<Self> {
        let pool = |host| Self {
            world: world.clone(),
            host,
            slots: Semaphore::new(world.scenario.max_conns),
            idle: AtomicUsize::new(1),
        };
        (0..world.scenario.hosts.len()).map(pool).collect()
    }

    pub async fn send(&self, request: Request) -> Reply {
        // Those ahead in the queue time out earlier, so this wait needs no timer.
        let _slot = self.slots.acquire().await;
        if self.world.timeline.now() >= self.world.deadline(request) {
            return Reply::TimedOut;
        }
        let taken = self
            .idle
            .fetch_update(Relaxed, Relaxed, |idle| idle.checked_sub(1));
        if taken.is_err() {
            self.world.dial(self.host).await;
        }
        let reply = self.world.exchange(self.host, request).await;
        self.idle
            .fetch_add(usize::from(reply != Reply::TimedOut), Relaxed);
        reply
    }
}
