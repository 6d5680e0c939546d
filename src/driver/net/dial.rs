//! From an address to an open socket.

use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::path::Path;

use socket2::{Domain, TcpKeepalive, Type};
use tokio::net::{TcpSocket, UdpSocket};

use super::error::{DialStep, unsuitable};
use super::race::{Race, alternate_families, lacks_family};
use super::socket::Socket;
use super::{NetDriver, Protocol};
use crate::values::address::Address;

/// The most addresses of one name that a dial tries.
pub(crate) const MOST_ADDRESSES: usize = 32;

/// The addresses of a `host:port`, in the resolver's order; never none.
pub(crate) async fn look_up(address: &Address) -> io::Result<Vec<SocketAddr>> {
    if let Some(peer) = address.socket_addr() {
        return Ok(vec![peer]);
    }
    let unresolved = |error| DialStep::Resolve.failed(address, error);
    let found = tokio::net::lookup_host(address.as_str()).await;
    let peers: Vec<_> = found.map_err(unresolved)?.collect();
    if peers.is_empty() {
        let error = io::Error::new(ErrorKind::NotFound, "the name has no addresses");
        return Err(unresolved(error));
    }
    Ok(peers)
}

impl NetDriver {
    pub(super) async fn open(&self, address: &Address) -> io::Result<Socket> {
        match (address.path(), self.protocol) {
            (Some(_), Protocol::Udp) => Err(unsuitable(
                address,
                "NetDriver::udp() needs host:port; a socket's path needs NetDriver::unix()",
            )),
            (Some(path), _) => connect_unix(path)
                .await
                .map_err(|error| DialStep::Connect.failed(address, error)),
            (None, Protocol::Unix) => Err(unsuitable(
                address,
                "NetDriver::unix() needs a socket's path; host:port needs NetDriver::tcp()",
            )),
            (None, _) => {
                let peers = alternate_families(&self.resolve(address).await?, MOST_ADDRESSES);
                let race = Race::new(peers.into_iter().map(|peer| self.connect(peer)));
                match race.first_success(lacks_family).await {
                    Ok((_, socket)) => Ok(socket),
                    Err(error) => Err(error.unwrap_or_else(|| ErrorKind::NotFound.into())),
                }
            }
        }
    }

    /// The host's addresses that the source address can reach; never none.
    async fn resolve(&self, address: &Address) -> io::Result<Vec<SocketAddr>> {
        let mut peers = look_up(address).await?;
        if let Some(source) = self.source_address {
            peers.retain(|peer| peer.is_ipv4() == source.is_ipv4());
            if peers.is_empty() {
                let why = format!("{address} has no address of that family");
                let error = io::Error::new(ErrorKind::AddrNotAvailable, why);
                return Err(DialStep::Bind.failed(source, error));
            }
        }
        Ok(peers)
    }

    async fn connect(&self, peer: SocketAddr) -> io::Result<Socket> {
        let socket = self.new_socket(peer);
        let socket = socket.map_err(|error| DialStep::Open.failed(peer, error))?;
        if let Some(source) = self.source_address {
            let bound = socket.bind(&SocketAddr::new(source, 0).into());
            bound.map_err(|error| DialStep::Bind.failed(source, error))?;
        }
        let connected = match self.protocol {
            Protocol::Udp => connect_udp(socket, peer),
            _ => connect_tcp(socket, peer).await,
        };
        connected.map_err(|error| DialStep::Connect.failed(peer, error))
    }

    fn new_socket(&self, peer: SocketAddr) -> io::Result<socket2::Socket> {
        let is_udp = self.protocol == Protocol::Udp;
        let kind = if is_udp { Type::DGRAM } else { Type::STREAM };
        let socket = socket2::Socket::new(Domain::for_address(peer), kind, None)?;
        socket.set_nonblocking(true)?;
        if is_udp {
            return Ok(socket);
        }
        socket.set_tcp_nodelay(self.nodelay)?;
        if let Some(idle) = self.keepalive {
            let probes = TcpKeepalive::new().with_time(idle);
            #[cfg(any(
                target_os = "linux",
                target_os = "macos",
                target_os = "freebsd",
                windows
            ))]
            let probes = probes
                .with_interval(self.keepalive_interval)
                .with_retries(self.keepalive_retries);
            socket.set_tcp_keepalive(&probes)?;
        }
        #[cfg(target_os = "linux")]
        if self.user_timeout.is_some() {
            socket.set_tcp_user_timeout(self.user_timeout)?;
        }
        #[cfg(target_os = "linux")]
        if self.is_probe {
            // The handshake's last packet is held back, and the close sends a reset in its place.
            socket.set_tcp_quickack(false)?;
            socket.set_linger(Some(std::time::Duration::ZERO))?;
        }
        Ok(socket)
    }
}

async fn connect_tcp(socket: socket2::Socket, peer: SocketAddr) -> io::Result<Socket> {
    let socket = TcpSocket::from_std_stream(socket.into());
    let stream = socket.connect(peer).await?;
    // Redial a dead local port for long enough and the kernel picks it as the source port.
    if stream.local_addr()? == peer {
        return Err(ErrorKind::ConnectionRefused.into());
    }
    Ok(Socket::Tcp(stream))
}

fn connect_udp(socket: socket2::Socket, peer: SocketAddr) -> io::Result<Socket> {
    socket.connect(&peer.into())?;
    UdpSocket::from_std(socket.into()).map(Socket::Udp)
}

#[cfg(unix)]
async fn connect_unix(path: &Path) -> io::Result<Socket> {
    let stream = tokio::net::UnixStream::connect(path).await?;
    Ok(Socket::Unix(stream))
}

#[cfg(not(unix))]
async fn connect_unix(_: &Path) -> io::Result<Socket> {
    let why = "this system has no Unix sockets";
    Err(io::Error::new(ErrorKind::Unsupported, why))
}
