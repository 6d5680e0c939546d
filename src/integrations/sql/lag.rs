//! How far a standby is behind: the age of the oldest change that it lacks. It does no I/O, so
//! that it serves any client library.
//!
//! A standby does not say that age, so it is bounded in two ways, and the tighter bound counts.
//! All that it lacks is younger than the last commit that it replayed. And if it has now replayed
//! all that it had received at an earlier look, all that it lacks is younger than that look. The
//! second bound is what holds through a quiet spell or one long write, when no commit passes.
//!
//! A standby that has replayed everything and is not streaming lacks nothing if its primary is
//! gone, and ever more if it is only cut off. That is left in doubt, for the primary to settle.

use std::collections::{HashMap, VecDeque};
use std::time::Duration;

use tokio::time::{Instant, timeout};

use super::memory;
use crate::support::sync::Mutex;
use crate::values::address::Address;

/// The earlier looks that are kept. They are spaced so as to span twice the limit.
const MOST_LOOKS: u32 = 64;
/// How far past the limit the bound may be for a standby that has stopped streaming to get the
/// benefit of the doubt. It allows for a primary that was quiet while nobody looked.
const UNWATCHED_QUIET: Duration = Duration::from_secs(30);
/// The time between two looks at a standby that seems late. The first write after a quiet spell
/// looks as old as the spell, until it has been replayed.
pub(crate) const SECOND_LOOK_AFTER: Duration = Duration::from_millis(50);
/// How long a check may spend on asking the primary, well within the default `test_timeout`.
const PRIMARY_TIMEOUT: Duration = Duration::from_millis(400);

/// A position in the write-ahead log.
pub(crate) type Lsn = u64;

/// Reads a position such as `16/B374D848`.
pub(crate) fn read_lsn(text: &str) -> Option<Lsn> {
    let (high, low) = text.split_once('/')?;
    let half = |digits| u32::from_str_radix(digits, 16).ok().map(Lsn::from);
    Some(half(high)? << 32 | half(low)?)
}

/// Reads a count of seconds, which is negative when the standby's clock is behind the primary's.
pub(crate) fn read_seconds(text: &str) -> Option<Duration> {
    let seconds = text
        .parse::<f64>()
        .ok()
        .filter(|seconds| !seconds.is_nan())?;
    Duration::try_from_secs_f64(seconds.max(0.0)).ok()
}

/// Gives the end of a primary's log, or `NULL` on a standby.
pub(crate) const PRIMARY_END: &str = "SELECT CASE WHEN NOT pg_catalog.pg_is_in_recovery() \
                                      THEN pg_catalog.pg_current_wal_flush_lsn() END";

/// What a standby says of itself.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Progress {
    is_streaming: bool,
    /// `None` if it has not streamed since it started.
    received: Option<Lsn>,
    pub(crate) replayed: Lsn,
    commit_age: Option<Duration>,
}

impl Progress {
    /// It needs no privilege.
    pub(crate) const QUERY: &str = "SELECT EXISTS (SELECT FROM pg_catalog.pg_stat_wal_receiver), \
        pg_catalog.pg_last_wal_receive_lsn(), pg_catalog.pg_last_wal_replay_lsn(), \
        EXTRACT(epoch FROM pg_catalog.now() - pg_catalog.pg_last_xact_replay_timestamp())";

    /// Reads the row that [`QUERY`](Self::QUERY) gives, as text, in which `NULL` is empty.
    pub(crate) fn read(row: &[String]) -> Option<Self> {
        let [is_streaming, received, replayed, commit_age] = row else {
            return None;
        };
        Some(Self {
            is_streaming: is_streaming == "t",
            received: read_lsn(received),
            replayed: read_lsn(replayed)?,
            commit_age: read_seconds(commit_age),
        })
    }
}

#[derive(Debug, PartialEq, Eq)]
enum Lag {
    /// `None` if there is no bound at all.
    AtMost(Option<Duration>),
    /// The bound is past the limit, but nothing may be missing. See [`History::settle`].
    InDoubt(Duration),
}

/// What became of the primary of a standby that is in doubt.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Primary {
    Ahead,
    /// It is down, or has written nothing more.
    NotAhead,
    Unknown,
}

/// The looks that a driver has taken at its standbys.
#[derive(Default)]
pub(crate) struct Standbys(Mutex<HashMap<Address, History>>);

impl Standbys {
    /// The lag of a standby that has just told its `progress`; `None` if it has no bound.
    /// `ask_primary` is called only if the standby is in doubt.
    pub(crate) async fn lag<F: Future<Output = Primary>>(
        &self,
        standby: &Address,
        progress: Progress,
        limit: Duration,
        ask_primary: impl FnOnce() -> F,
    ) -> Option<Duration> {
        let look = memory::entry(&mut self.0.lock(), standby).look(progress, Instant::now(), limit);
        let bound = match look {
            Lag::AtMost(bound) => return bound,
            Lag::InDoubt(bound) => bound,
        };
        // Boxed, so that the future of every other check stays small.
        let asking = timeout(PRIMARY_TIMEOUT, Box::pin(ask_primary()));
        let primary = asking.await.unwrap_or(Primary::Unknown);
        Some(memory::entry(&mut self.0.lock(), standby).settle(bound, primary, Instant::now()))
    }
}

/// The looks taken at one standby.
#[derive(Debug, Default)]
struct History {
    /// When it had received up to each position that it has yet to replay, oldest first.
    unreplayed: VecDeque<(Instant, Lsn)>,
    /// It lacks nothing that was written before this.
    complete_at: Option<Instant>,
    /// When it was first seen not to be streaming, if it still is not.
    stopped_at: Option<Instant>,
    /// Its primary has been seen ahead of it since then.
    is_cut_off: bool,
}

impl History {
    fn look(&mut self, progress: Progress, now: Instant, limit: Duration) -> Lag {
        let has_replayed_all = progress
            .received
            .is_some_and(|end| end <= progress.replayed);
        if progress.is_streaming {
            (self.stopped_at, self.is_cut_off) = (None, false);
            self.note_received(progress.received, now, limit);
            if has_replayed_all {
                self.unreplayed.clear();
                self.complete_at = Some(now);
            }
        } else {
            self.stopped_at.get_or_insert(now);
        }
        while let Some(&(at, end)) = self.unreplayed.front()
            && end <= progress.replayed
        {
            self.complete_at = self.complete_at.max(Some(at));
            self.unreplayed.pop_front();
        }
        let since_complete = self.complete_at.map(|at| now.saturating_duration_since(at));
        let bound = since_complete.into_iter().chain(progress.commit_age).min();
        let may_lack_nothing = has_replayed_all && !self.is_cut_off;
        let doubtful = limit..=limit.saturating_add(UNWATCHED_QUIET);
        match bound {
            Some(bound) if may_lack_nothing && bound > limit && doubtful.contains(&bound) => {
                Lag::InDoubt(bound)
            }
            bound => Lag::AtMost(bound),
        }
    }

    fn note_received(&mut self, received: Option<Lsn>, now: Instant, limit: Duration) {
        let spacing = limit / (MOST_LOOKS / 2);
        let is_due = |(at, _): &(Instant, Lsn)| now.saturating_duration_since(*at) >= spacing;
        if let Some(end) = received.filter(|_| self.unreplayed.back().is_none_or(is_due)) {
            if self.unreplayed.len() == MOST_LOOKS as usize {
                self.unreplayed.pop_front();
            }
            self.unreplayed.push_back((now, end));
        }
    }

    /// The lag of a standby that was in doubt with this `bound`.
    fn settle(&mut self, bound: Duration, primary: Primary, now: Instant) -> Duration {
        match primary {
            Primary::Ahead => {
                self.is_cut_off = true;
                bound
            }
            Primary::NotAhead => {
                self.complete_at = Some(now);
                Duration::ZERO
            }
            Primary::Unknown => now.saturating_duration_since(self.stopped_at.unwrap_or(now)),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const fn secs(count: u64) -> Duration {
        Duration::from_secs(count)
    }

    /// A standby under a limit of 5 s, whose last commit was 7 s before the clock started.
    struct Standby(History, Instant);

    impl Standby {
        fn new() -> Self {
            Self(History::default(), Instant::now())
        }

        fn look(&mut self, at: u64, is_streaming: bool, received: Lsn, replayed: Lsn) -> Lag {
            let progress = Progress {
                is_streaming,
                received: Some(received),
                replayed,
                commit_age: Some(secs(7 + at)),
            };
            self.0.look(progress, self.1 + secs(at), secs(5))
        }

        fn stopped(&mut self, at: u64, primary: Primary) -> u64 {
            match self.look(at, false, 9, 9) {
                Lag::InDoubt(bound) => self.0.settle(bound, primary, self.1 + secs(at)),
                Lag::AtMost(bound) => bound.unwrap(),
            }
            .as_secs()
        }
    }

    #[test]
    fn in_one_long_write_the_lag_is_how_far_replay_trails() {
        let mut standby = Standby::new();
        assert_eq!(standby.look(0, true, 2, 0), Lag::AtMost(Some(secs(7))));
        standby.look(1, true, 3, 1);
        for at in 2..200 {
            assert_eq!(
                standby.look(at, true, at + 2, at),
                Lag::AtMost(Some(secs(2)))
            );
        }
    }

    #[test]
    fn stalled_replay_counts_from_the_last_look_that_found_it_level() {
        let mut standby = Standby::new();
        assert_eq!(standby.look(100, true, 9, 9), Lag::AtMost(Some(secs(0))));
        for late in 1..200 {
            assert_eq!(
                standby.look(100 + late, true, 10, 9),
                Lag::AtMost(Some(secs(late)))
            );
        }
        assert!(standby.0.unreplayed.len() <= MOST_LOOKS as usize);
    }

    #[test]
    fn a_standby_whose_primary_is_down_lacks_nothing_however_long_that_lasts() {
        let mut standby = Standby::new();
        assert!((0..200).all(|at| standby.stopped(at, Primary::NotAhead) <= 5));
    }

    #[test]
    fn a_standby_that_was_cut_off_stays_behind_when_its_primary_goes() {
        let mut standby = Standby::new();
        assert_eq!(standby.stopped(0, Primary::Ahead), 7);
        assert_eq!(standby.stopped(1, Primary::NotAhead), 8);
        assert_eq!(standby.look(2, true, 12, 12), Lag::AtMost(Some(secs(0))));
    }

    #[test]
    fn with_no_word_of_the_primary_the_lag_runs_from_when_the_stream_was_missed() {
        let mut standby = Standby::new();
        assert_eq!(standby.stopped(1, Primary::Unknown), 0);
        assert_eq!(standby.stopped(7, Primary::Unknown), 6);
        assert_eq!(Standby::new().stopped(3600, Primary::Unknown), 3607);
    }
}
