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
const MAX_NAMES: usize = 4096;
const MAX_THREADS: usize = 128;
const MAX_ADDRESSES: usize = 64;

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
        Self::blocking(|name| {
            let found = (name, 0).to_socket_addrs()?;
            Ok(found.map(|address| address.ip()).collect())
        })
    }

    fn blocking(
        ask: impl Fn(String) -> io::Result<Vec<IpAddr>> + Clone + Send + Sync + 'static,
    ) -> Self {
        let threads = Arc::new(Semaphore::new(MAX_THREADS));
        Self::new(move |name| {
            let thread = Arc::clone(&threads).acquire_owned();
            let ask = ask.clone();
            async move {
                let thread = thread.await.map_err(io::Error::other)?;
                // The call cannot be cancelled, so it keeps its place after its client has left.
                let found = spawn_blocking(move || {
                    let _thread = thread;
                    ask(name)
                });
                found.await?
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
        let found = found.iter().take(MAX_ADDRESSES);
        let ips: Arc<[IpAddr]> = found.map(IpAddr::to_canonical).collect();
        if ips.is_empty() {
            return Err(io::Error::new(io::ErrorKind::NotFound, "it has no address"));
        }
        let mut answers = self.answers();
        if answers.len() >= MAX_NAMES {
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

    use tokio::sync::{RwLock, mpsc};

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

    #[tokio::test]
    async fn names_and_their_addresses_are_kept_up_to_a_limit() {
        let lookup = Lookup::new(|_| std::future::ready(Ok(vec![[127, 0, 0, 1].into(); 65])));
        let mut most = 0;
        for name in 0..5000 {
            assert_eq!(lookup.resolve(&name.to_string()).await.unwrap().len(), 64);
            most = lookup.answers().len().max(most);
        }
        assert_eq!(most, 4096);
    }

    #[tokio::test]
    async fn blocking_calls_are_limited_even_when_their_clients_have_left() {
        let gate = Arc::new(RwLock::new(()));
        let shut = Arc::clone(&gate).write_owned().await;
        let (began, mut calls) = mpsc::unbounded_channel();
        let lookup = Lookup::blocking(move |name| {
            let _ = began.send(name);
            drop(gate.blocking_read());
            Ok(vec![[127, 0, 0, 1].into()])
        });
        for _ in 0..128 {
            tokio::select! {
                _ = lookup.resolve("abandoned") => panic!("the gate is shut"),
                _ = calls.recv() => {}
            }
        }
        let mut last = std::pin::pin!(lookup.resolve("last"));
        let waited = tokio::time::timeout(Duration::from_millis(50), &mut last).await;
        assert!(waited.is_err() && calls.is_empty());
        drop(shut);
        last.await.unwrap();
    }
}
