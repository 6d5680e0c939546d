//! Trying a name's addresses side by side, after RFC 8305 ("Happy Eyeballs").
//!
//! Each attempt gets a head start on the next, which it loses by ending. Those still running are
//! dropped with the race.

use std::future::poll_fn;
use std::io::{self, ErrorKind};
use std::iter::Fuse;
use std::net::SocketAddr;
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use tokio::time::{Instant, timeout_at};

use super::DialStep;

pub(crate) const HEAD_START: Duration = Duration::from_millis(250);

/// Attempts that start one after another. Each is known by its place in that order.
pub(crate) struct Race<I: Iterator> {
    waiting: Fuse<I>,
    /// By place, and `None` once ended.
    started: Vec<Option<Pin<Box<I::Item>>>>,
    latest_start: Instant,
}

impl<T, E, F: Future<Output = Result<T, E>>, I: Iterator<Item = F>> Race<I> {
    /// An attempt is taken from `attempts` only when its turn comes.
    pub(crate) fn new(attempts: I) -> Self {
        Self {
            waiting: attempts.fuse(),
            started: Vec::new(),
            latest_start: Instant::now(),
        }
    }

    /// The place and result of the next attempt to end, or `None` when all have. `head_start` is
    /// asked about a place again when its time is up, and may then allow more.
    pub(crate) async fn next(
        &mut self,
        head_start: impl Fn(usize) -> Duration,
    ) -> Option<(usize, Result<T, E>)> {
        loop {
            let due_at = match self.started.last() {
                Some(Some(_)) => self.latest_start + head_start(self.started.len() - 1),
                _ => self.latest_start,
            };
            if Instant::now() < due_at {
                if let Ok(ended) = timeout_at(due_at, poll_fn(|cx| self.poll_ended(cx))).await {
                    return ended;
                }
            } else if let Some(attempt) = self.waiting.next() {
                self.started.push(Some(Box::pin(attempt)));
                self.latest_start = Instant::now();
            } else {
                return poll_fn(|cx| self.poll_ended(cx)).await;
            }
        }
    }

    fn poll_ended(&mut self, cx: &mut Context<'_>) -> Poll<Option<(usize, Result<T, E>)>> {
        for (place, slot) in self.started.iter_mut().enumerate() {
            if let Some(attempt) = slot
                && let Poll::Ready(result) = attempt.as_mut().poll(cx)
            {
                *slot = None;
                return Poll::Ready(Some((place, result)));
            }
        }
        if self.started.iter().any(Option::is_some) {
            Poll::Pending
        } else {
            Poll::Ready(None)
        }
    }

    /// The first success, with its place. Otherwise the first error that is not vague, or the last
    /// of all, or `None` if there was no attempt.
    pub(crate) async fn first_success(
        mut self,
        is_vague: impl Fn(&E) -> bool,
    ) -> Result<(usize, T), Option<E>> {
        let mut failure = None;
        while let Some((place, result)) = self.next(|_| HEAD_START).await {
            match result {
                Ok(won) => return Ok((place, won)),
                Err(error) if failure.as_ref().is_none_or(&is_vague) => failure = Some(error),
                Err(_) => {}
            }
        }
        Err(failure)
    }
}

/// The order in which to try `addresses`. The first stays first, and then the families take turns,
/// as a whole family may be broken.
pub(crate) fn alternate_families(addresses: &[SocketAddr], most: usize) -> Vec<SocketAddr> {
    let first_is_v4 = addresses.first().is_some_and(SocketAddr::is_ipv4);
    let mut first = addresses.iter().filter(|to| to.is_ipv4() == first_is_v4);
    let mut second = addresses.iter().filter(|to| to.is_ipv4() != first_is_v4);
    let turns = (0..most).flat_map(|_| [first.next(), second.next()]);
    turns.flatten().copied().take(most).collect()
}

/// Whether the error may only mean that this machine has no IPv6, or no IPv4.
pub(crate) fn lacks_family(error: &io::Error) -> bool {
    DialStep::of(error) == Some(DialStep::Open)
        || matches!(
            error.kind(),
            ErrorKind::AddrNotAvailable | ErrorKind::NetworkUnreachable
        )
}

#[cfg(test)]
mod tests {
    use tokio::time::sleep;

    use super::*;

    fn addresses(texts: &[&str]) -> Vec<SocketAddr> {
        texts.iter().map(|text| text.parse().unwrap()).collect()
    }

    /// Races attempts that each take so many milliseconds and then give their error, if any.
    async fn run(plan: &[(u64, Option<ErrorKind>)]) -> (Result<usize, ErrorKind>, u128) {
        let started = Instant::now();
        let attempts = plan.iter().map(|&(millis, error)| async move {
            sleep(Duration::from_millis(millis)).await;
            error.map_or(Ok(()), |kind| Err(io::Error::from(kind)))
        });
        let result = match Race::new(attempts).first_success(lacks_family).await {
            Ok((place, ())) => Ok(place),
            Err(error) => Err(error.map_or(ErrorKind::NotFound, |error| error.kind())),
        };
        (result, started.elapsed().as_millis())
    }

    #[test]
    fn families_take_turns_starting_with_the_resolvers_first() {
        let given = ["[::9]:1", "[::2]:1", "[::5]:1", "127.0.0.7:1"];
        let tried = ["[::9]:1", "127.0.0.7:1", "[::2]:1", "[::5]:1"];
        assert_eq!(alternate_families(&addresses(&given), 9), addresses(&tried));
        assert_eq!(
            alternate_families(&addresses(&given), 3),
            addresses(&tried[..3])
        );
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
    async fn the_race_is_lost_only_when_every_attempt_has_failed() {
        let refused = ErrorKind::ConnectionRefused;
        let plan = [(900, Some(refused)), (10, Some(refused))];
        assert_eq!(run(&plan).await, (Err(refused), 900));
        assert_eq!(run(&[]).await, (Err(ErrorKind::NotFound), 0));
    }

    #[tokio::test(start_paused = true)]
    async fn a_head_start_can_be_lengthened_while_it_runs() {
        let started = Instant::now();
        let mut race = Race::new([9000, 10].into_iter().map(|millis| async move {
            sleep(Duration::from_millis(millis)).await;
            io::Result::Ok(())
        }));
        let head_start = |_| HEAD_START * if started.elapsed().is_zero() { 1 } else { 4 };
        let (place, _) = race.next(head_start).await.unwrap();
        assert_eq!((place, started.elapsed().as_millis()), (1, 1010));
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
