//! Connects to a destination, and finds out whose fault a failure is.
//!
//! Attempts are staggered as in Happy Eyeballs (RFC 8305): over the destination's
//! addresses, and for each of those over source addresses. A failed dial alone cannot tell
//! a broken source from a destination that is down. So a source is blamed only when it
//! cannot be bound, or when another source, starting later, reaches the same address first.

use std::iter;
use std::net::{IpAddr, SocketAddr};

use tokio::net::{TcpSocket, TcpStream};

use super::reply::Refusal;
use super::sources::{Source, Sources};
use crate::GetOptions;
use crate::driver::net::race::{Race, alternate_families};

/// The most source addresses that dial one destination address for one request.
const MAX_SOURCES: usize = 3;
const MAX_DESTINATIONS: usize = 8;

/// The two ends of a connection. With no source, the system chose one.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct Ends {
    pub(super) source: Option<IpAddr>,
    destination: SocketAddr,
}

/// How one request may reach its destination.
pub(super) struct Route<'a> {
    /// Addresses that the guard has passed. Nothing else is dialled.
    destinations: Vec<SocketAddr>,
    sources: Option<(&'a Sources, GetOptions)>,
    chosen: Option<Source>,
}

impl<'a> Route<'a> {
    /// Lets the policy choose a source address that can reach one of `destinations`.
    pub(super) fn new(
        mut destinations: Vec<SocketAddr>,
        sources: Option<(&'a Sources, GetOptions)>,
    ) -> Result<Self, Refusal> {
        let mut chosen = None;
        if let Some((sources, options)) = &sources {
            let suits = |ip| destinations.iter().any(|&to| can_reach(ip, to));
            let source = sources.pick(options, suits).ok_or(Refusal::NoSource)?;
            destinations.sort_by_key(|&to| !can_reach(source.ip, to));
            chosen = Some(source);
        }
        Ok(Self {
            destinations,
            sources,
            chosen,
        })
    }

    /// The policy's choice. A dial that fails from it ends up with another.
    pub(super) fn source(&self) -> Option<IpAddr> {
        self.chosen.as_ref().map(|source| source.ip)
    }

    /// The ends of the open connections that would do as well as a new one.
    pub(super) fn ends(&self) -> impl Iterator<Item = Ends> {
        let source = self.source();
        let destinations = self.destinations.iter();
        destinations.map(move |&destination| Ends {
            source,
            destination,
        })
    }

    pub(super) async fn dial(mut self) -> Result<(TcpStream, Ends), Refusal> {
        let destinations = alternate_families(&self.destinations, MAX_DESTINATIONS);
        let sources = self.sources.as_ref();
        let attempts = destinations.into_iter().map(|to| {
            let chosen = self.chosen.take();
            async move {
                match sources {
                    Some((sources, options)) => from_any(sources, options, chosen, to).await,
                    None => connect(socket(to)?, None, to).await,
                }
            }
        });
        let is_vague = |refusal: &Refusal| matches!(refusal, Refusal::NoSource);
        match Race::new(attempts).first_success(is_vague).await {
            Ok((_, reached)) => Ok(reached),
            Err(refusal) => Err(refusal.unwrap_or(Refusal::NoSource)),
        }
    }
}

fn can_reach(source: IpAddr, destination: SocketAddr) -> bool {
    source.is_ipv4() == destination.is_ipv4()
}

async fn from_any(
    sources: &Sources,
    options: &GetOptions,
    mut chosen: Option<Source>,
    to: SocketAddr,
) -> Result<(TcpStream, Ends), Refusal> {
    let mut tried = Vec::new();
    let mut dialling = Vec::new();
    let mut local_failure = None;
    let attempts = iter::from_fn(|| {
        while dialling.len() < MAX_SOURCES {
            let suits = |ip| can_reach(ip, to) && !tried.contains(&ip);
            let source = chosen.take().or_else(|| sources.pick(options, suits))?;
            let ip = source.ip;
            tried.push(ip);
            let socket = socket(to).map_err(|no| local_failure = Some(no)).ok()?;
            if let Err(error) = socket.bind(SocketAddr::new(ip, 0)) {
                source.failed();
                local_failure = Some(Refusal::Bind(error));
                continue;
            }
            dialling.push(source);
            return Some(connect(socket, Some(ip), to));
        }
        None
    });
    let raced = Race::new(attempts).first_success(|_| false).await;
    let (winner, reached) =
        raced.map_err(|refusal| refusal.or(local_failure).unwrap_or(Refusal::NoSource))?;
    let mut dialling = dialling.into_iter();
    dialling.by_ref().take(winner).for_each(Source::failed);
    dialling.take(1).for_each(Source::worked);
    Ok(reached)
}

fn socket(to: SocketAddr) -> Result<TcpSocket, Refusal> {
    match to {
        SocketAddr::V4(_) => TcpSocket::new_v4(),
        SocketAddr::V6(_) => TcpSocket::new_v6(),
    }
    .map_err(Refusal::Dial)
}

async fn connect(
    socket: TcpSocket,
    source: Option<IpAddr>,
    destination: SocketAddr,
) -> Result<(TcpStream, Ends), Refusal> {
    socket.set_nodelay(true).map_err(Refusal::Dial)?;
    let stream = socket.connect(destination).await.map_err(Refusal::Dial)?;
    let ends = Ends {
        source,
        destination,
    };
    Ok((stream, ends))
}
