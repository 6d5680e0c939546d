//! Connections to destinations that wait for another request.

use std::collections::{HashMap, VecDeque};
use std::net::IpAddr;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};
use std::time::Duration;

use tokio::runtime::Handle;
use tokio::task::AbortHandle;
use tokio::time::{Instant, sleep};

use super::origin::{Key, OriginConn};

const MAX_IDLE: usize = 512;
const KEEP: Duration = Duration::from_secs(30);
const SWEEP_INTERVAL: Duration = Duration::from_secs(2);

#[derive(Default)]
pub(super) struct Idle(Mutex<Store>);

#[derive(Default)]
struct Store {
    /// Oldest first. Emptied queues stay until the next sweep, to be filled again.
    queues: HashMap<Key, VecDeque<(Instant, OriginConn)>>,
    count: usize,
    sweeper: Option<AbortHandle>,
}

impl Idle {
    /// The most recently used connection with this key that is still open.
    pub(super) fn take(&self, key: Key) -> Option<OriginConn> {
        loop {
            let mut store = self.store();
            let (_, mut origin) = store.queues.get_mut(&key)?.pop_back()?;
            store.count -= 1;
            drop(store);
            if origin.is_reusable() {
                return Some(origin);
            }
        }
    }

    pub(super) fn put(self: &Arc<Self>, origin: OriginConn) {
        let now = Instant::now();
        let mut store = self.store();
        if store.sweeper.as_ref().is_none_or(AbortHandle::is_finished) {
            let Ok(runtime) = Handle::try_current() else {
                return;
            };
            store.sweeper = Some(runtime.spawn(sweep(Arc::downgrade(self))).abort_handle());
        }
        if store.count == MAX_IDLE {
            store.close_oldest();
        }
        store.count += 1;
        let queue = store.queues.entry(origin.key).or_default();
        queue.push_back((now, origin));
    }

    pub(super) fn close_from(&self, source: IpAddr) {
        let mut store = self.store();
        store
            .queues
            .retain(|key, _| key.ends.source != Some(source));
        store.recount();
    }

    pub(super) fn clear(&self) {
        *self.store() = Store::default();
    }

    fn store(&self) -> MutexGuard<'_, Store> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Store {
    fn close_oldest(&mut self) {
        self.queues.retain(|_, queue| !queue.is_empty());
        let queues = self.queues.values_mut();
        let oldest = queues.min_by_key(|queue| queue.front().map(|(since, _)| *since));
        if oldest.and_then(VecDeque::pop_front).is_some() {
            self.count -= 1;
        }
    }

    fn close_stale(&mut self) {
        self.queues.retain(|_, queue| {
            queue.retain_mut(|(since, origin)| since.elapsed() < KEEP && origin.is_reusable());
            !queue.is_empty()
        });
        self.recount();
    }

    fn recount(&mut self) {
        self.count = self.queues.values().map(VecDeque::len).sum();
    }
}

impl Drop for Store {
    fn drop(&mut self) {
        if let Some(sweeper) = &self.sweeper {
            sweeper.abort();
        }
    }
}

/// Runs for as long as there is something to sweep.
async fn sweep(idle: Weak<Idle>) {
    loop {
        sleep(SWEEP_INTERVAL).await;
        let Some(idle) = idle.upgrade() else { return };
        // Once out of its budget, tokio would make every closed socket look open.
        let is_empty = tokio::task::unconstrained(async {
            let mut store = idle.store();
            store.close_stale();
            store.count == 0 && store.sweeper.take().is_some()
        });
        if is_empty.await {
            return;
        }
    }
}

#[cfg(test)]
mod tests {
    use tokio::net::TcpListener;

    use super::*;
    use crate::integrations::proxy::dial::Route;

    #[tokio::test]
    async fn the_oldest_connection_makes_way_for_the_513th() {
        let (idle, mut origins) = (Arc::<Idle>::default(), Vec::new());
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        for seconds in 1..=513 {
            let route = Route::new(vec![listener.local_addr().unwrap()], None).unwrap();
            let (stream, ends) = route.dial().await.unwrap();
            // The far end is not kept, to stay under the usual limit on open files.
            drop(listener.accept().await);
            let ack_timeout = Some(Duration::from_secs(seconds));
            let key = Key { ends, ack_timeout };
            origins.push((key, OriginConn::new(stream, key).await.unwrap()));
        }
        let put = |(key, origin)| {
            idle.put(origin);
            key
        };
        let keys: Vec<_> = origins.into_iter().map(put).collect();
        let store = idle.store();
        let is_kept = |key| store.queues.get(key).is_some_and(|queue| queue.len() == 1);
        assert!(!is_kept(&keys[0]) && keys[1..].iter().all(is_kept));
        assert_eq!(store.count, 512);
    }
}
