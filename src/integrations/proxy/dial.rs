//! Connects to a destination, and finds out whose fault a failure is.
//!
//! Attempts are staggered as in Happy Eyeballs (RFC 8305): over the destination's
//! addresses, and for each of those over source addresses. A failed dial alone cannot tell
//! a broken source from a destination that is down. So a source is blamed only when it
//! cannot be bound, or when another source, starting later, reaches the same address first.

use std::future::poll_fn;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::pin::{Pin, pin};
use std::task::Poll;
use std::time::Duration;

use tokio::net::{TcpSocket, TcpStream};
use tokio::time::{Instant, sleep};

use super::reply::Refusal;
use super::sources::{Source, Sources};
use crate::GetOptions;

const STAGGER: Duration = Duration::from_millis(250);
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
        let mut destinations = alternate_families(&self.destinations).into_iter();
        let sources = self.sources.as_ref();
        let (_, reached) = race(|| {
            let (to, chosen) = (destinations.next()?, self.chosen.take());
            Some(async move {
                match sources {
                    Some((sources, options)) => from_any(sources, options, chosen, to).await,
                    None => connect(socket(to)?, None, to).await,
                }
            })
        })
        .await?;
        Ok(reached)
    }
}

fn can_reach(source: IpAddr, destination: SocketAddr) -> bool {
    source.is_ipv4() == destination.is_ipv4()
}

/// Keeps the first address first, and then takes turns, as a whole family may be broken.
fn alternate_families(destinations: &[SocketAddr]) -> Vec<SocketAddr> {
    let first_is_v4 = destinations.first().is_some_and(SocketAddr::is_ipv4);
    let family = |is_v4| destinations.iter().filter(move |to| to.is_ipv4() == is_v4);
    let (mut first, mut second) = (family(first_is_v4), family(!first_is_v4));
    let turns = (0..MAX_DESTINATIONS).flat_map(|_| [first.next(), second.next()]);
    turns.flatten().copied().take(MAX_DESTINATIONS).collect()
}

async fn from_any(
    sources: &Sources,
    options: &GetOptions,
    mut chosen: Option<Source>,
    to: SocketAddr,
) -> Result<(TcpStream, Ends), Refusal> {
    let (mut tried, mut dialling) = (Vec::new(), Vec::new());
    let mut local_failure = None;
    let raced = race(|| {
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
    })
    .await;
    let (winner, reached) = raced.map_err(|refusal| match refusal {
        Refusal::NoSource => local_failure.unwrap_or(refusal),
        _ => refusal,
    })?;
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
    let connected: io::Result<_> = async {
        socket.set_nodelay(true)?;
        socket.connect(destination).await
    }
    .await;
    let ends = Ends {
        source,
        destination,
    };
    Ok((connected.map_err(Refusal::Dial)?, ends))
}

/// The first attempt to succeed, with its place in the order of starting, or else the
/// first failure. The next starts when one fails, or after [`STAGGER`].
async fn race<T, F>(mut start: impl FnMut() -> Option<F>) -> Result<(usize, T), Refusal>
where
    F: Future<Output = Result<T, Refusal>>,
{
    let mut attempts: Vec<Option<Pin<Box<F>>>> = Vec::new();
    let mut failure = Refusal::NoSource;
    let mut stagger = pin!(sleep(STAGGER));
    let (mut is_due, mut has_more) = (true, true);
    poll_fn(|cx| {
        loop {
            if std::mem::take(&mut is_due) && has_more {
                let attempt = start().map(Box::pin);
                has_more = attempt.is_some();
                attempts.push(attempt);
                stagger.as_mut().reset(Instant::now() + STAGGER);
            }
            for (place, slot) in attempts.iter_mut().enumerate() {
                match slot.as_mut().map(|attempt| attempt.as_mut().poll(cx)) {
                    Some(Poll::Ready(Ok(won))) => return Poll::Ready(Ok((place, won))),
                    Some(Poll::Ready(Err(refusal))) => {
                        if let Refusal::NoSource = failure {
                            failure = refusal;
                        }
                        (*slot, is_due) = (None, true);
                    }
                    Some(Poll::Pending) | None => {}
                }
            }
            if !has_more && attempts.iter().all(Option::is_none) {
                return Poll::Ready(Err(std::mem::replace(&mut failure, Refusal::NoSource)));
            }
            is_due = has_more && (is_due || stagger.as_mut().poll(cx).is_ready());
            if !is_due {
                return Poll::Pending;
            }
        }
    })
    .await
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Races attempts that each take some milliseconds and then succeed or not.
    async fn winner_and_time(attempts: &[(u64, bool)]) -> (Option<usize>, u128) {
        let (started, mut attempts) = (Instant::now(), attempts.iter());
        let raced = race(|| {
            let &(millis, succeeds) = attempts.next()?;
            Some(async move {
                sleep(Duration::from_millis(millis)).await;
                succeeds.then_some(()).ok_or(Refusal::DialTimeout)
            })
        });
        let winner = raced.await.ok().map(|(place, ())| place);
        (winner, started.elapsed().as_millis())
    }

    #[tokio::test(start_paused = true)]
    async fn the_next_attempt_starts_on_a_failure_or_after_a_quarter_second() {
        assert_eq!(
            winner_and_time(&[(10, false), (10, true)]).await,
            (Some(1), 20)
        );
        assert_eq!(
            winner_and_time(&[(9000, true), (10, true)]).await,
            (Some(1), 260)
        );
        assert_eq!(
            winner_and_time(&[(900, false), (10, false)]).await,
            (None, 900)
        );
        assert_eq!(winner_and_time(&[]).await, (None, 0));
    }

    #[tokio::test(start_paused = true)]
    async fn a_distant_destination_is_still_reached_by_the_first_attempt() {
        assert_eq!(winner_and_time(&[(600, true); 3]).await, (Some(0), 600));
    }

    #[test]
    fn address_families_take_turns() {
        let read = |list: &str| -> Vec<_> { list.split(' ').map(|a| a.parse().unwrap()).collect() };
        let sorted = alternate_families(&read("[::1]:1 [::1]:2 [::1]:3 127.0.0.1:4"));
        assert_eq!(sorted, read("[::1]:1 127.0.0.1:4 [::1]:2 [::1]:3"));
    }

    #[test]
    fn at_most_eight_addresses_of_a_name_are_dialled() {
        let many: Vec<_> = (1..20).map(|port| ([127, 0, 0, 1], port).into()).collect();
        assert_eq!(alternate_families(&many), many[..8]);
    }
}
