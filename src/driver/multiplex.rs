//! Lets many borrowers use one socket at once, for protocols such as HTTP/2.
//!
//! The connections that such a driver gives to the pool are [`Share`]s. Each is the right to
//! one exchange at a time on a [`Socket`], so every request is still chosen, counted and scored
//! by itself. `max_conns` bounds the requests in flight to a host, and is 1,000 for such a host
//! unless you set it. A [`Multiplexer`] fills the sockets that a host has before it opens another.
//!
//! The pool closes a connection that is too old, idle, retired or broken, and the same then holds
//! for the socket behind it. So closing one share *retires* its socket: the socket gives no new
//! shares, its other shares finish their exchanges and are not lent again, and it is dropped with
//! the last of them. The share of a health check is the exception, and retires nothing.
//! [`retire_conns`](crate::Service::retire_conns) retires every socket, even one whose shares are
//! all lent.
//!
//! ```
//! use std::io;
//! use std::time::Duration;
//!
//! use banditpool::driver::multiplex::{Multiplexer, Share, Socket};
//! use banditpool::{Address, Driver, Fault};
//! use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufStream};
//! use tokio::net::TcpStream;
//! use tokio::sync::{mpsc, oneshot};
//!
//! /// A handle to the task that sends lines and pairs them with their replies.
//! struct Lines(mpsc::Sender<(String, oneshot::Sender<String>)>);
//!
//! impl Socket for Lines {
//!     fn is_open(&self) -> bool {
//!         !self.0.is_closed()
//!     }
//!
//!     fn max_shares(&self) -> usize {
//!         100
//!     }
//! }
//!
//! async fn open(address: &Address) -> io::Result<Lines> {
//!     let mut stream = BufStream::new(TcpStream::connect(address.as_str()).await?);
//!     let (sender, mut requests) = mpsc::channel::<(String, oneshot::Sender<String>)>(100);
//!     tokio::spawn(async move {
//!         while let Some((line, caller)) = requests.recv().await {
//!             stream.write_all(line.as_bytes()).await?;
//!             stream.flush().await?;
//!             let mut reply = String::new();
//!             if stream.read_line(&mut reply).await? == 0 {
//!                 break;
//!             }
//!             let _ = caller.send(reply);
//!         }
//!         io::Result::Ok(())
//!     });
//!     Ok(Lines(sender))
//! }
//!
//! #[derive(Default)]
//! struct LineDriver(Multiplexer<Lines>);
//!
//! impl Driver for LineDriver {
//!     type Conn = Share<Lines>;
//!     type Error = io::Error;
//!
//!     async fn dial(&self, address: &Address) -> io::Result<Share<Lines>> {
//!         self.0.share(address, open(address)).await
//!     }
//!
//!     async fn test_on_borrow(&self, share: &mut Share<Lines>, _: Duration) -> io::Result<()> {
//!         share.is_usable().then_some(()).ok_or(io::ErrorKind::NotConnected.into())
//!     }
//!
//!     fn classify(&self, error: &io::Error) -> Fault {
//!         match error.kind() {
//!             io::ErrorKind::NotConnected => Fault::Stale,
//!             _ => Fault::Fatal,
//!         }
//!     }
//!
//!     // The socket's task takes the reply of a caller who left, so a share is always clean.
//!     fn is_clean(&self, _: &mut Share<Lines>) -> bool {
//!         true
//!     }
//!
//!     fn is_reusable(&self, share: &mut Share<Lines>) -> bool {
//!         share.is_usable()
//!     }
//! }
//! ```

use std::collections::HashMap;
use std::fmt;
use std::ops::Deref;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};
use std::time::Duration;

use tokio::time::timeout;

use super::dial_context::{DialContext, next_serial};
use crate::values::address::Address;

/// How long a dial waits to share the socket that another is opening, before it opens its own.
const OPENING_WAIT: Duration = Duration::from_secs(1);

/// A connection that carries several exchanges at once. Dropping it should close it.
pub trait Socket: Send + Sync + 'static {
    /// Whether it can start another exchange. This is asked at each borrow, so keep it cheap.
    fn is_open(&self) -> bool;

    /// The most exchanges that it carries at once. Zero counts as one.
    fn max_shares(&self) -> usize;
}

/// The open sockets of every host. A driver keeps one, and calls [`share`](Self::share) to dial.
pub struct Multiplexer<S> {
    hosts: Mutex<HashMap<Address, Weak<HostSockets<S>>>>,
}

/// The sockets of one host. It lives while one of them does, or one is being opened.
struct HostSockets<S> {
    open: Mutex<Vec<Weak<SharedSocket<S>>>>,
    /// Held while a socket is opened. It tells the next holder whether that failed.
    opening: tokio::sync::Mutex<bool>,
}

struct SharedSocket<S> {
    socket: S,
    /// The serial of the time when it began to be opened.
    opened_at: u64,
    /// Raised only under the lock of [`HostSockets::open`], so it never passes `max_shares`.
    shares: AtomicUsize,
    is_retired: AtomicBool,
    _host: Arc<HostSockets<S>>,
}

/// The right to one exchange at a time on a socket, which it derefs to.
pub struct Share<S> {
    shared: Arc<SharedSocket<S>>,
    is_health_check: bool,
}

impl<S: Socket> Multiplexer<S> {
    /// A multiplexer with no sockets.
    pub fn new() -> Self {
        let hosts = Mutex::default();
        Self { hosts }
    }

    /// Gives a share of a socket to `address`, and awaits `open` only if none has room.
    ///
    /// Dials made together wait up to a second for the first one's socket. Cancelling a dial
    /// drops its `open`, and leaves the others to go on. Await this in
    /// [`Driver::dial`](super::Driver::dial) itself and not in a task that it spawns, or the service
    /// cannot tell that sockets are shared.
    ///
    /// # Errors
    /// When `open` fails.
    pub async fn share<E>(
        &self,
        address: &Address,
        open: impl Future<Output = Result<S, E>>,
    ) -> Result<Share<S>, E> {
        let host = self.host(address);
        if let Some(share) = host.spare_share() {
            return Ok(share);
        }
        let mut turn = match host.opening.try_lock() {
            Ok(turn) => Some(turn),
            // After a failure the waiters all try at once, rather than fail one by one.
            Err(_) => (timeout(OPENING_WAIT, host.opening.lock()).await.ok())
                .filter(|has_failed| !**has_failed),
        };
        if let Some(share) = host.spare_share() {
            return Ok(share);
        }
        let opened_at = next_serial();
        let opened = open.await;
        if let Some(has_failed) = &mut turn {
            **has_failed = opened.is_err();
        }
        opened.map(|socket| host.add(socket, opened_at))
    }

    /// A share of a socket that is open already, if one has room.
    #[cfg(feature = "http")]
    pub(crate) fn spare_share(&self, address: &Address) -> Option<Share<S>> {
        let host = lock(&self.hosts).get(address)?.upgrade()?;
        host.spare_share()
    }

    fn host(&self, address: &Address) -> Arc<HostSockets<S>> {
        let mut hosts = lock(&self.hosts);
        if let Some(host) = hosts.get(address).and_then(Weak::upgrade) {
            return host;
        }
        // Hosts that have gone are forgotten whenever the map would grow.
        if hosts.len() == hosts.capacity() {
            hosts.retain(|_, host| host.strong_count() > 0);
            let room = hosts.len();
            hosts.reserve(room);
        }
        let host = Arc::new(HostSockets {
            open: Mutex::default(),
            opening: tokio::sync::Mutex::default(),
        });
        hosts.insert(address.clone(), Arc::downgrade(&host));
        host
    }
}

impl<S: Socket> Default for Multiplexer<S> {
    fn default() -> Self {
        Self::new()
    }
}

impl<S> fmt::Debug for Multiplexer<S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Multiplexer").finish_non_exhaustive()
    }
}

impl<S: Socket> HostSockets<S> {
    fn spare_share(&self) -> Option<Share<S>> {
        let mut open = lock(&self.open);
        open.retain(|shared| shared.strong_count() > 0);
        let retired_at = DialContext::current().retired_at;
        let has_room = |shared: &Arc<SharedSocket<S>>| {
            shared.opened_at > retired_at
                && shared.is_usable()
                && shared.shares.load(Relaxed) < shared.socket.max_shares()
        };
        let shared = open.iter().filter_map(Weak::upgrade).find(has_room)?;
        Some(Share::new(shared))
    }

    fn add(self: &Arc<Self>, socket: S, opened_at: u64) -> Share<S> {
        let share = Share::new(Arc::new(SharedSocket {
            socket,
            opened_at,
            shares: AtomicUsize::new(0),
            is_retired: AtomicBool::new(false),
            _host: self.clone(),
        }));
        lock(&self.open).push(Arc::downgrade(&share.shared));
        share
    }
}

impl<S: Socket> SharedSocket<S> {
    fn is_usable(&self) -> bool {
        !self.is_retired.load(Relaxed) && self.socket.is_open()
    }
}

impl<S: Socket> Share<S> {
    fn new(shared: Arc<SharedSocket<S>>) -> Self {
        shared.shares.fetch_add(1, Relaxed);
        DialContext::note_share();
        let is_health_check = DialContext::current().is_health_check;
        Self {
            shared,
            is_health_check,
        }
    }

    /// Whether its socket is open and not retired. Ask this in the driver's `test_on_borrow`
    /// and `is_reusable`, so that a socket that ends takes all its shares with it.
    pub fn is_usable(&self) -> bool {
        self.shared.is_usable()
    }

    /// Retires its socket now, without waiting for the pool to close this share.
    pub fn retire(&self) {
        self.shared.is_retired.store(true, Relaxed);
    }
}

impl<S> Deref for Share<S> {
    type Target = S;

    fn deref(&self) -> &S {
        &self.shared.socket
    }
}

impl<S> Drop for Share<S> {
    fn drop(&mut self) {
        if !self.is_health_check {
            self.shared.is_retired.store(true, Relaxed);
        }
        self.shared.shares.fetch_sub(1, Relaxed);
    }
}

impl<S> fmt::Debug for Share<S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Share")
            .field("shares", &self.shared.shares)
            .field("is_retired", &self.shared.is_retired)
            .finish_non_exhaustive()
    }
}

/// Locks a mutex that a panic in a [`Socket`]'s method may have poisoned.
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
