//! Resolves destinations' names, and remembers the answers briefly.

use std::collections::HashMap;
use std::io;
use std::net::{IpAddr, ToSocketAddrs};
use std::pin::Pin;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use tokio::sync::Semaphore;
use tokio::task::spawn_blocking;
use tokio::time::Instant;

/// The system's resolver does not tell a record's lifetime, so this is shorter than most.
const KEEP: Duration = Duration::from_secs(5);
const MOST_NAMES: usize = 4096;
const MOST_THREADS: usize = 128;
const MOST_ADDRESSES: usize = 64;

type Pending = Pin<Box<dyn Future<Output = io::Result<Vec<IpAddr>>> + Send>>;
type Answers = HashMap<String, (Instant, Arc<[IpAddr]>)>;

pub(super) struct Lookup {
    ask: Box<dyn Fn(String) -> Pending + Send + Sync>,
    answers: Mutex<Answers>,
}

impl Lookup {
    pub(super) fn new<F>(ask: impl Fn(String) -> F + Send + Sync + 'static) -> Self
    where
        F: Future<Output = io::Result<Vec<IpAddr>>> + Send + 'static,
    {
        Self {
            ask: Box::new(move |name| Box::pin(ask(name))),
            answers: Mutex::default(),
        }
    }

    pub(super) fn system() -> Self {
        let threads = Arc::new(Semaphore::new(MOST_THREADS));
        Self::new(move |name| {
            let thread = Arc::clone(&threads).acquire_owned();
            async move {
                let thread = thread.await.map_err(io::Error::other)?;
                // The call cannot be cancelled, so it keeps its place after its client has left.
                let found = spawn_blocking(move || {
                    let _thread = thread;
                    (name, 0).to_socket_addrs()
                });
                Ok(found.await??.map(|address| address.ip()).collect())
            }
        })
    }

    /// At least one address, with IPv4-mapped ones as IPv4.
    pub(super) async fn resolve(&self, name: &str) -> io::Result<Arc<[IpAddr]>> {
        if let Some((at, ips)) = self.answers().get(name)
            && at.elapsed() < KEEP
        {
            return Ok(Arc::clone(ips));
        }
        let found = (self.ask)(name.to_owned()).await?;
        let found = found.iter().take(MOST_ADDRESSES);
        let ips: Arc<[IpAddr]> = found.map(IpAddr::to_canonical).collect();
        if ips.is_empty() {
            return Err(io::Error::new(io::ErrorKind::NotFound, "it has no address"));
        }
        let mut answers = self.answers();
        if answers.len() >= MOST_NAMES {
            answers.clear();
        }
        answers.insert(name.to_owned(), (Instant::now(), Arc::clone(&ips)));
        Ok(ips)
    }

    fn answers(&self) -> MutexGuard<'_, Answers> {
        self.answers.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicU8, Ordering::Relaxed};

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn an_answer_is_kept_for_five_seconds() {
        let asked = AtomicU8::new(1);
        let lookup = Lookup::new(move |_| {
            std::future::ready(Ok(vec![[127, 0, 0, asked.fetch_add(1, Relaxed)].into()]))
        });
        for (wait, expected) in [(0, "127.0.0.1"), (4, "127.0.0.1"), (1, "127.0.0.2")] {
            tokio::time::advance(Duration::from_secs(wait)).await;
            assert_eq!(lookup.resolve("a").await.unwrap()[0].to_string(), expected);
        }
    }
}
