//! Connecting to a name with several addresses, after RFC 8305 ("Happy Eyeballs").
//!
//! The resolver's order is kept within each family, and the families take turns. Each
//! attempt gets a head start on the next, which it loses by failing. The first to succeed
//! wins, and the others are dropped.

use std::future::poll_fn;
use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::pin::{Pin, pin};
use std::task::Poll;
use std::time::Duration;

const HEAD_START: Duration = Duration::from_millis(250);
const MOST_ATTEMPTS: usize = 32;

fn interleave(addresses: Vec<SocketAddr>) -> Vec<SocketAddr> {
    let mut seen = [0, 0];
    let first_is_v6 = addresses.first().is_some_and(SocketAddr::is_ipv6);
    let rank = |address: SocketAddr| {
        let family = usize::from(address.is_ipv6() != first_is_v6);
        seen[family] += 1;
        ((seen[family], family), address)
    };
    let mut ranked: Vec<_> = addresses.into_iter().map(rank).collect();
    ranked.sort_unstable();
    let ordered = ranked.into_iter().map(|(_, address)| address);
    ordered.take(MOST_ATTEMPTS).collect()
}

/// The first connection made, or else the most telling error.
pub(super) async fn race<T, F: Future<Output = io::Result<T>>>(
    addresses: Vec<SocketAddr>,
    connect: impl Fn(SocketAddr) -> F,
) -> io::Result<T> {
    let mut waiting = interleave(addresses).into_iter();
    let mut attempts: Vec<Pin<Box<F>>> = Vec::new();
    let mut failure = None;
    loop {
        attempts.extend(waiting.next().map(|address| Box::pin(connect(address))));
        if attempts.is_empty() {
            return Err(failure.unwrap_or_else(|| ErrorKind::NotFound.into()));
        }
        let mut head_start = pin!(tokio::time::sleep(HEAD_START));
        let ended = poll_fn(|cx| {
            for index in 0..attempts.len() {
                if let Poll::Ready(result) = attempts[index].as_mut().poll(cx) {
                    drop(attempts.remove(index));
                    return Poll::Ready(Some(result));
                }
            }
            match waiting.len() {
                0 => Poll::Pending,
                _ => head_start.as_mut().poll(cx).map(|()| None),
            }
        });
        match ended.await {
            Some(Ok(conn)) => return Ok(conn),
            Some(Err(error)) if failure.as_ref().is_none_or(lacks_family) => failure = Some(error),
            _ => {}
        }
    }
}

/// Whether the error may only mean that this machine has no IPv6, or no IPv4.
fn lacks_family(error: &io::Error) -> bool {
    super::DialStep::of(error) == Some(super::DialStep::Open)
        || matches!(
            error.kind(),
            ErrorKind::AddrNotAvailable | ErrorKind::NetworkUnreachable
        )
}

#[cfg(test)]
mod tests {
    use tokio::time::{Instant, sleep};

    use super::*;

    fn addresses(texts: &[&str]) -> Vec<SocketAddr> {
        texts.iter().map(|text| text.parse().unwrap()).collect()
    }

    /// Races attempts that each take so many milliseconds and then give their error, if any.
    async fn run(plan: &[(u64, Option<ErrorKind>)]) -> (Result<u16, ErrorKind>, u128) {
        let ports = (0..plan.len() as u16).map(|port| SocketAddr::from(([127, 0, 0, 1], port)));
        let started = Instant::now();
        let result = race(ports.collect(), |address| async move {
            let (millis, error) = plan[usize::from(address.port())];
            sleep(Duration::from_millis(millis)).await;
            error.map_or(Ok(address.port()), |kind| Err(kind.into()))
        });
        let result = result.await.map_err(|error| error.kind());
        (result, started.elapsed().as_millis())
    }

    #[test]
    fn families_take_turns_starting_with_the_resolvers_first() {
        let given = ["[::9]:1", "[::2]:1", "[::5]:1", "127.0.0.7:1"];
        let tried = ["[::9]:1", "127.0.0.7:1", "[::2]:1", "[::5]:1"];
        assert_eq!(interleave(addresses(&given)), addresses(&tried));
    }

    #[tokio::test(start_paused = true)]
    async fn a_silent_address_costs_only_its_head_start() {
        assert_eq!(run(&[(60_000, None), (10, None)]).await, (Ok(1), 260));
    }

    #[tokio::test(start_paused = true)]
    async fn a_refusal_starts_the_next_attempt_at_once() {
        let refused = Some(ErrorKind::ConnectionRefused);
        assert_eq!(run(&[(5, refused), (10, None)]).await, (Ok(1), 15));
    }

    #[tokio::test(start_paused = true)]
    async fn a_slow_attempt_stays_in_the_race() {
        assert_eq!(run(&[(300, None), (200, None)]).await, (Ok(0), 300));
    }

    #[tokio::test(start_paused = true)]
    async fn a_missing_family_does_not_hide_a_refusal() {
        let missing = (1, Some(ErrorKind::NetworkUnreachable));
        let refused = (1, Some(ErrorKind::ConnectionRefused));
        for plan in [[missing, refused], [refused, missing]] {
            assert_eq!(run(&plan).await.0, Err(ErrorKind::ConnectionRefused));
        }
    }
}
