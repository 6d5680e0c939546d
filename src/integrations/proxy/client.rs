//! What is known of one client's connection.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::time::Duration;

use http::HeaderValue;
use tokio::sync::{OwnedSemaphorePermit, watch};

use super::activity::Activity;
use super::headers;

/// Lives as long as the connection, or any request or tunnel that came over it.
pub(super) struct Client {
    pub(super) address: SocketAddr,
    pub(super) forwarded: HeaderValue,
    /// `None` when the connection belongs to an embedder's server.
    pub(super) accepted: Option<Accepted>,
    requests: AtomicUsize,
    last_request: Activity,
}

/// A connection's place at one of the proxy's own listeners.
pub(super) struct Accepted {
    pub(super) local: Option<SocketAddr>,
    /// Changes when the listener drains, and closes when it stops.
    pub(super) stop: watch::Receiver<()>,
    pub(super) _permit: OwnedSemaphorePermit,
}

impl Client {
    pub(super) fn new(address: SocketAddr, accepted: Option<Accepted>) -> Self {
        let address = SocketAddr::new(address.ip().to_canonical(), address.port());
        Self {
            address,
            forwarded: headers::forwarded_for(address),
            accepted,
            requests: AtomicUsize::new(0),
            last_request: Activity::new(),
        }
    }

    /// Completes when the listener has stopped, and whatever remains must close.
    pub(super) async fn cut_off(&self) {
        let Some(accepted) = &self.accepted else {
            return std::future::pending().await;
        };
        let mut stop = accepted.stop.clone();
        while stop.changed().await.is_ok() {}
    }

    /// Completes once no request or tunnel has been under way for `limit`, and starts counting anew.
    pub(super) async fn unused_for(&self, limit: Duration) {
        loop {
            self.last_request.silent_for(limit).await;
            let is_unused = self.requests.load(Acquire) == 0;
            self.last_request.touch();
            if is_unused {
                return;
            }
        }
    }
}

/// Held by a request or a tunnel while it is under way.
pub(super) struct InFlight {
    client: Arc<Client>,
    _permit: OwnedSemaphorePermit,
}

impl InFlight {
    pub(super) fn new(client: &Arc<Client>, permit: OwnedSemaphorePermit) -> Self {
        client.requests.fetch_add(1, Relaxed);
        Self {
            client: Arc::clone(client),
            _permit: permit,
        }
    }

    pub(super) fn client(&self) -> &Client {
        &self.client
    }
}

impl Drop for InFlight {
    fn drop(&mut self) {
        self.client.last_request.touch();
        self.client.requests.fetch_sub(1, Release);
    }
}
