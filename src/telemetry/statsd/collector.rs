//! The way to a statsd collector: lines packed into datagrams, on a socket that never blocks.

use std::io::{self, ErrorKind};
use std::net::{SocketAddr, ToSocketAddrs};
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use cadence::MetricSink;
use socket2::{SockAddr, Socket, Type};
use tokio::time::Instant;

use crate::values::address::Address;

/// What fits an Ethernet frame, with room for IPv6 and UDP headers.
const PACKET_SIZE: usize = 1432;
/// What DogStatsD reads at once. Linux may queue as few as ten datagrams on a Unix socket,
/// whatever their size, and a flush comes faster than they are read.
const UNIX_PACKET_SIZE: usize = 8192;
/// The most packets that wait for a name's first answer.
const BACKLOG: usize = 128;
const LOOKUP_INTERVAL: Duration = Duration::from_secs(10);
/// How long closing waits for a name's first answer.
const LOOKUP_GRACE: Duration = Duration::from_secs(1);

type Lookup = dyn Fn(&str) -> io::Result<Vec<SocketAddr>> + Send + Sync;

/// A cadence sink. Clones share one socket.
#[derive(Clone)]
pub(super) struct Collector(Arc<Shared>);

struct Shared {
    address: Address,
    lookup: Box<Lookup>,
    link: Mutex<Link>,
    looked_up: Condvar,
}

// Cadence asks this of a sink, and the state behind the lock is valid at every step.
impl std::panic::RefUnwindSafe for Collector {}

#[derive(Default)]
struct Link {
    target: Option<SockAddr>,
    socket: Option<Socket>,
    packet: Vec<u8>,
    backlog: Vec<Vec<u8>>,
    /// `None` for an address that needs no lookup.
    next_lookup: Option<Instant>,
    is_looking_up: bool,
    /// The kind of error last logged, so that a dead collector is logged once.
    trouble: Option<ErrorKind>,
}

impl Collector {
    pub(super) fn new(address: Address) -> io::Result<Self> {
        let lookup = |name: &str| name.to_socket_addrs().map(Iterator::collect);
        Self::with_lookup(address, Box::new(lookup))
    }

    fn with_lookup(address: Address, lookup: Box<Lookup>) -> io::Result<Self> {
        let target = match address.path() {
            Some(path) => Some(SockAddr::unix(path)?),
            None => address.socket_addr().map(SockAddr::from),
        };
        let link = Mutex::new(Link {
            next_lookup: target.is_none().then(Instant::now),
            target,
            ..Link::default()
        });
        Ok(Self(Arc::new(Shared {
            address,
            lookup,
            link,
            looked_up: Condvar::new(),
        })))
    }

    /// Waits a moment if packets are held back for a lookup that is under way.
    pub(super) async fn settle(&self) {
        let is_pending = |link: &mut Link| link.is_looking_up && !link.backlog.is_empty();
        let Ok(runtime) = tokio::runtime::Handle::try_current() else {
            return;
        };
        if is_pending(&mut self.0.link()) {
            let shared = self.0.clone();
            // The lookup takes real time, which a paused clock's timer would not give it.
            let wait = runtime.spawn_blocking(move || {
                let link = shared.link();
                drop((shared.looked_up).wait_timeout_while(link, LOOKUP_GRACE, is_pending));
            });
            // It fails only when the runtime is shutting down.
            let _ = wait.await;
        }
    }

    /// Starts a lookup if one is due. It gets a thread of its own because the system's
    /// resolver blocks, and a runtime's shutdown would wait for one of tokio's.
    fn look_up_if_due(&self, link: &mut Link) {
        let now = Instant::now();
        if link.is_looking_up || link.next_lookup.is_none_or(|due| now < due) {
            return;
        }
        link.next_lookup = Some(now + LOOKUP_INTERVAL);
        let shared = self.0.clone();
        let thread = std::thread::Builder::new().name("banditpool-statsd".to_owned());
        match thread.spawn(move || shared.look_up()) {
            Ok(_) => link.is_looking_up = true,
            Err(error) => link.complain(&self.0.address, &error),
        }
    }
}

impl Shared {
    fn link(&self) -> MutexGuard<'_, Link> {
        self.link.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn look_up(&self) {
        let answer = (self.lookup)(self.address.as_str());
        let mut link = self.link();
        match answer {
            Ok(found) => link.follow(&found),
            Err(error) => link.complain(&self.address, &error),
        }
        for packet in std::mem::take(&mut link.backlog) {
            link.send(&self.address, &packet);
        }
        link.is_looking_up = false;
        self.looked_up.notify_all();
    }
}

impl Link {
    /// Stays with the present address while it is listed, so that one collector sees whole sums.
    /// Otherwise prefers IPv4, which is all that statsd listens on unless told otherwise.
    fn follow(&mut self, found: &[SocketAddr]) {
        let present = self.target.as_ref().and_then(SockAddr::as_socket);
        let best = (found.iter()).min_by_key(|&&ip| (Some(ip) != present, ip.is_ipv6()));
        if let Some(&best) = best.filter(|&&best| Some(best) != present) {
            self.target = Some(best.into());
            self.socket = None;
            self.trouble = None;
        }
    }

    fn send_packet(&mut self, address: &Address) {
        let mut packet = std::mem::take(&mut self.packet);
        if !packet.is_empty() {
            self.send(address, &packet);
        }
        packet.clear();
        self.packet = packet;
    }

    fn send(&mut self, address: &Address, packet: &[u8]) {
        if self.target.is_none() {
            if self.backlog.len() < BACKLOG {
                self.backlog.push(packet.to_owned());
            }
        } else if let Err(error) = self.try_send(packet) {
            self.complain(address, &error);
            // The error may be an earlier packet's, or the socket may be tied to a collector
            // that has restarted or to an interface that has gone.
            if error.kind() != ErrorKind::WouldBlock {
                self.socket = None;
                let _ = self.try_send(packet);
            }
        }
    }

    fn try_send(&mut self, packet: &[u8]) -> io::Result<()> {
        if let (None, Some(target)) = (&self.socket, &self.target) {
            let socket = Socket::new(target.domain(), Type::DGRAM, None)?;
            socket.set_nonblocking(true)?;
            socket.connect(target)?;
            self.socket = Some(socket);
        }
        (self.socket.iter()).try_for_each(|socket| socket.send(packet).map(drop))
    }

    fn complain(&mut self, collector: &Address, error: &io::Error) {
        if self.trouble.replace(error.kind()) != Some(error.kind()) {
            tracing::warn!(%collector, %error, "metrics are not reaching statsd");
        }
    }
}

impl MetricSink for Collector {
    fn emit(&self, line: &str) -> io::Result<usize> {
        let mut link = self.0.link();
        let size = match self.0.address.path() {
            Some(_) if cfg!(target_os = "linux") => UNIX_PACKET_SIZE,
            _ => PACKET_SIZE,
        };
        if link.packet.len() + line.len() >= size {
            link.send_packet(&self.0.address);
        }
        link.packet.extend_from_slice(line.as_bytes());
        link.packet.push(b'\n');
        Ok(line.len())
    }

    fn flush(&self) -> io::Result<()> {
        let mut link = self.0.link();
        link.send_packet(&self.0.address);
        self.look_up_if_due(&mut link);
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use std::net::UdpSocket;
    use std::sync::mpsc::{Sender, channel};

    use super::*;

    type Answer = io::Result<Vec<SocketAddr>>;

    /// A collector whose lookups block until the test sends their answers.
    fn named() -> (Collector, Sender<Answer>) {
        let (answers, next) = channel::<Answer>();
        let next = Mutex::new(next);
        let lookup = move |_: &str| next.lock().unwrap().recv().map_err(io::Error::other)?;
        let address = "statsd.test:8125".parse().unwrap();
        let collector = Collector::with_lookup(address, Box::new(lookup));
        (collector.unwrap(), answers)
    }

    fn listener() -> (UdpSocket, SocketAddr) {
        let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
        let patience = Duration::from_secs(30);
        socket.set_read_timeout(Some(patience)).unwrap();
        let address = socket.local_addr().unwrap();
        (socket, address)
    }

    fn send(collector: &Collector, line: &str) {
        collector.emit(line).unwrap();
        collector.flush().unwrap();
    }

    fn receive(socket: &UdpSocket) -> String {
        let mut packet = [0; PACKET_SIZE];
        let length = socket.recv(&mut packet).unwrap();
        String::from_utf8_lossy(&packet[..length]).trim().to_owned()
    }

    async fn look_up_again(collector: &Collector, answers: &Sender<Answer>, answer: Answer) {
        tokio::time::advance(LOOKUP_INTERVAL).await;
        answers.send(answer).unwrap();
        collector.flush().unwrap();
        let (shared, link) = (&collector.0, collector.0.link());
        drop(shared.looked_up.wait_while(link, |link| link.is_looking_up));
    }

    #[tokio::test(start_paused = true)]
    async fn a_name_is_followed_when_it_moves_and_only_then() {
        let (collector, answers) = named();
        let ((old, old_ip), (new, new_ip)) = (listener(), listener());
        send(&collector, "before the first answer");
        let ipv6 = SocketAddr::from((std::net::Ipv6Addr::LOCALHOST, old_ip.port()));
        look_up_again(&collector, &answers, Ok(vec![ipv6, old_ip])).await;
        assert_eq!(receive(&old), "before the first answer");

        let failure = Err(io::Error::other("no answer"));
        for answer in [failure, Ok(vec![]), Ok(vec![new_ip, old_ip])] {
            look_up_again(&collector, &answers, answer).await;
            send(&collector, "stays");
            assert_eq!(receive(&old), "stays");
        }

        look_up_again(&collector, &answers, Ok(vec![new_ip])).await;
        send(&collector, "moved");
        assert_eq!(receive(&new), "moved");
    }

    #[tokio::test(start_paused = true)]
    async fn a_hung_look_up_holds_a_bounded_backlog_and_does_not_hold_up_closing() {
        let (collector, _answers) = named();
        for _ in 0..BACKLOG * 3 {
            send(&collector, "line");
            tokio::time::advance(LOOKUP_INTERVAL).await;
        }
        assert_eq!(collector.0.link().backlog.len(), BACKLOG);
        assert_eq!(Arc::strong_count(&collector.0), 2, "one thread at a time");
        collector.settle().await;
        assert!(collector.0.link().is_looking_up);
    }
}
