//! How far a standby is behind: the age of the oldest change that it lacks. It does no I/O.
//!
//! The driver notes now and then where the primary's log ends. A standby that has replayed up to
//! one of those samples lacks nothing older than the sample. It also lacks nothing older than the
//! last commit that it replayed. The tighter bound counts, and with neither it is left out.
//!
//! Both hold only for a standby on the primary's timeline. One that was ahead of a promoted server
//! cannot follow it, and its position then means something else.
//!
//! If the driver has no sample of the standby's primary, what the standby receives stands in for
//! the primary's log.

use std::collections::{HashMap, VecDeque};
use std::time::Duration;

use tokio::time::Instant;

use super::memory;
use crate::values::address::Address;
use crate::values::position::Position;

/// The samples that are kept. They are spaced so as to span twice the limit.
const MOST_SAMPLES: u32 = 64;
/// For how long past the limit a primary may have gone unwatched, and be taken to have been quiet.
const UNWATCHED_QUIET: Duration = Duration::from_secs(30);
/// The least and the most time between two looks that show a standby to follow the primary.
const FOLLOWING_SPAN: (Duration, Duration) = (Duration::from_millis(500), Duration::from_secs(5));

/// Reads a count of seconds. A negative one is taken for zero.
pub(super) fn read_seconds(text: &str) -> Option<Duration> {
    let seconds = text.parse::<f64>().ok().filter(|it| !it.is_nan())?;
    Duration::try_from_secs_f64(seconds.max(0.0)).ok()
}

/// What a standby says of itself.
#[derive(Clone, Debug)]
pub(super) struct Progress {
    pub(super) replayed: Position,
    /// The user may read statistics. Otherwise the timeline may be some minutes out of date.
    is_timeline_current: bool,
    received: u64,
    is_streaming: bool,
    commit_age: Option<Duration>,
    started_at: String,
}

impl Progress {
    /// It needs no privilege.
    pub(super) const QUERY: &str = "SELECT system_identifier, \
        GREATEST(timeline_id, min_recovery_end_timeline, received_tli), \
        pg_catalog.pg_last_wal_replay_lsn() - '0/0', pg_catalog.pg_last_wal_receive_lsn() - '0/0', \
        pid IS NOT NULL AND COALESCE(status = 'streaming', true), \
        EXTRACT(epoch FROM pg_catalog.now() - pg_catalog.pg_last_xact_replay_timestamp()), \
        EXTRACT(epoch FROM pg_catalog.pg_postmaster_start_time()), \
        pg_catalog.pg_has_role('pg_read_all_stats', 'USAGE') \
        FROM pg_catalog.pg_control_system(), pg_catalog.pg_control_checkpoint(), \
        pg_catalog.pg_control_recovery() LEFT JOIN pg_catalog.pg_stat_wal_receiver ON true";

    /// Reads the row that [`QUERY`](Self::QUERY) gives, as text, in which `NULL` is empty.
    pub(super) fn read(row: &[String]) -> Option<Self> {
        let [
            _,
            _,
            _,
            received,
            is_streaming,
            commit_age,
            started_at,
            reads_stats,
        ] = row
        else {
            return None;
        };
        let replayed = read_position(row)?;
        Some(Self {
            replayed,
            is_timeline_current: reads_stats == "t",
            received: received.parse().unwrap_or(0).max(replayed.offset),
            is_streaming: is_streaming == "t",
            // A commit from the future shows only that the standby's clock is behind.
            commit_age: read_seconds(commit_age).filter(|_| !commit_age.starts_with('-')),
            started_at: started_at.clone(),
        })
    }
}

/// Reads a system identifier, a timeline and an offset from the start of a row.
pub(super) fn read_position(row: &[String]) -> Option<Position> {
    let [cluster, timeline, offset] = row.first_chunk()?;
    let cluster = cluster.parse::<i64>().ok()?.cast_unsigned();
    Some(Position::new(
        cluster,
        timeline.parse().ok()?,
        offset.parse().ok()?,
    ))
}

/// What looking for the primary gave.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) enum Primary {
    EndsAt(Position),
    /// The current primary is not running or is now a standby, and no other was found.
    Down,
    /// Every host has answered, and none has ever been a primary.
    NotListed,
    #[default]
    Unknown,
}

/// Where a log ended at some times, oldest first.
#[derive(Default)]
struct Samples(VecDeque<(Instant, Position)>);

impl Samples {
    fn push(&mut self, at: Instant, end: Position, limit: Duration) {
        let spacing = limit / (MOST_SAMPLES / 2);
        let mut newest = self.0.iter().rev();
        if let (Some(last), Some(before)) = (newest.next(), newest.next())
            && last.0 - before.0 < spacing
        {
            self.0.pop_back();
        }
        if self.0.len() == MOST_SAMPLES as usize {
            self.0.pop_front();
        }
        self.0.push_back((at, end));
    }

    /// The time before which a server at `position` lacks nothing.
    fn complete_at(&self, position: Position) -> Option<Instant> {
        let included = self.0.iter().rfind(|(_, end)| position.includes(*end));
        included.map(|(at, _)| *at)
    }
}

/// What is known of one run of a standby.
#[derive(Default)]
struct Standby {
    started_at: String,
    timeline: u64,
    /// When it was looked at, what it had received, and where the primary's log ended.
    earlier: Option<(Instant, u64, Position)>,
    received: Samples,
    has_stopped_streaming: bool,
}

impl Standby {
    /// Whether it receives the very log that ends at `end`. It does if it is level with that, or
    /// has moved on in step with it.
    fn follows(&mut self, received: u64, end: Position, now: Instant) -> bool {
        let (at, received_then, end_then) = *self.earlier.get_or_insert((now, received, end));
        if now - at >= FOLLOWING_SPAN.0 {
            self.earlier = Some((now, received, end));
        }
        let keeps_step = now - at <= FOLLOWING_SPAN.1
            && end_then.timeline == end.timeline
            && received > received_then
            && (end_then.offset..=end.offset).contains(&received);
        received == end.offset || keeps_step
    }
}

/// What a driver has seen of a primary and its standbys.
#[derive(Default)]
pub(super) struct Replication {
    samples: Samples,
    primary: Primary,
    /// When the primary was first found to be down, if it still is.
    down_at: Option<Instant>,
    standbys: HashMap<Address, Standby>,
}

impl Replication {
    /// `asked_at` is when the question was put. `limit` is the longest lag that matters.
    pub(super) fn note_primary(&mut self, primary: Primary, asked_at: Instant, limit: Duration) {
        self.primary = primary;
        match primary {
            Primary::EndsAt(end) => {
                self.samples.push(asked_at, end, limit);
                self.down_at = None;
            }
            Primary::Down => _ = self.down_at.get_or_insert(asked_at),
            Primary::NotListed | Primary::Unknown => {}
        }
    }

    fn last_sample(&self, cluster: u64) -> Option<(Instant, Position)> {
        let mut samples = self.samples.0.iter().copied();
        samples.rfind(|(_, end)| end.cluster == cluster)
    }

    /// What a standby has replayed, on the newest timeline that it is known to follow.
    pub(super) fn position(
        &mut self,
        peer: &Address,
        progress: &Progress,
        now: Instant,
    ) -> Position {
        let sample = self.last_sample(progress.replayed.cluster);
        let standby = memory::entry(&mut self.standbys, peer);
        if standby.started_at != progress.started_at {
            *standby = Standby::default();
            standby.started_at.clone_from(&progress.started_at);
        }
        standby.timeline = standby.timeline.max(progress.replayed.timeline);
        if let Some((_, end)) = sample
            && end.timeline > standby.timeline
            && !progress.is_timeline_current
            && standby.follows(progress.received, end, now)
        {
            standby.timeline = end.timeline;
        }
        Position {
            timeline: standby.timeline,
            ..progress.replayed
        }
    }

    /// `None` if the standby's lag has no bound.
    pub(super) fn lag(
        &mut self,
        peer: &Address,
        progress: &Progress,
        now: Instant,
        limit: Duration,
    ) -> Option<Duration> {
        let position = self.position(peer, progress, now);
        let has_replayed_all = progress.received == position.offset;
        let is_recent = |age: Duration| age <= limit.saturating_add(UNWATCHED_QUIET);
        let mut commit_age = progress.commit_age;
        let (mut sample, mut primary) = (self.last_sample(position.cluster), self.primary);
        // The standby follows a newer primary than the one that was watched.
        if sample.is_some_and(|(_, end)| end.timeline < position.timeline) {
            sample = None;
            primary = Primary::Unknown;
        }
        let complete_at = if let Some((sampled_at, end)) = sample {
            let has_ended = primary == Primary::Down
                && self.down_at.is_some_and(|at| is_recent(at - sampled_at));
            if has_ended && has_replayed_all && position.includes(end) {
                return Some(Duration::ZERO);
            }
            commit_age = commit_age.filter(|_| position.timeline >= end.timeline);
            self.samples.complete_at(position)
        } else {
            let standby = memory::entry(&mut self.standbys, peer);
            let complete_at = standby.received.complete_at(position);
            let was_fresh = complete_at
                .map(|at| now - at)
                .or(commit_age)
                .is_some_and(is_recent);
            let has_all_there_is = match primary {
                _ if progress.is_streaming => true,
                Primary::Down => was_fresh,
                // A stream that ends may mean that the primary has, so that starts the clock.
                Primary::NotListed => was_fresh && !standby.has_stopped_streaming,
                _ => false,
            };
            if has_all_there_is {
                let offset = progress.received;
                standby
                    .received
                    .push(now, Position { offset, ..position }, limit);
                standby.has_stopped_streaming = !progress.is_streaming;
            }
            standby.received.complete_at(position)
        };
        let since_complete = complete_at.map(|at| now - at);
        [since_complete, commit_age].into_iter().flatten().min()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const fn secs(count: u64) -> Duration {
        Duration::from_secs(count)
    }

    const fn ends_at(timeline: u64, offset: u64) -> Primary {
        Primary::EndsAt(Position::new(0, timeline, offset))
    }

    /// One standby, which at first says that it is on timeline 1, under a limit of 5 s. Its last
    /// commit was 7 s before the clock started.
    struct Rig {
        replication: Replication,
        start: Instant,
        is_streaming: bool,
        timeline: u64,
        reads_stats: bool,
    }

    impl Rig {
        fn new(is_streaming: bool) -> Self {
            Self {
                replication: Replication::default(),
                start: Instant::now(),
                is_streaming,
                timeline: 1,
                reads_stats: false,
            }
        }

        fn lag(&mut self, at: u64, primary: Primary, received: u64, replayed: u64) -> Option<u64> {
            let progress = Progress {
                replayed: Position::new(0, self.timeline, replayed),
                is_timeline_current: self.reads_stats,
                received,
                is_streaming: self.is_streaming,
                commit_age: Some(secs(7 + at)),
                started_at: String::new(),
            };
            let (peer, now) = ("a:1".parse().unwrap(), self.start + secs(at));
            self.replication.note_primary(primary, now, secs(5));
            let lag = self.replication.lag(&peer, &progress, now, secs(5));
            lag.map(|lag| lag.as_secs())
        }
    }

    #[test]
    fn in_one_long_write_the_lag_is_how_far_replay_trails() {
        for is_listed in [true, false] {
            let mut rig = Rig::new(true);
            for at in 0..200 {
                let primary = if is_listed {
                    ends_at(1, at + 2)
                } else {
                    Primary::NotListed
                };
                let expected = if at < 2 { 7 + at } else { 2 };
                assert_eq!(rig.lag(at, primary, at + 2, at), Some(expected));
            }
            assert!(rig.replication.samples.0.len() <= MOST_SAMPLES as usize);
        }
    }

    #[test]
    fn a_stream_that_brings_nothing_is_no_sign_of_being_up_to_date() {
        let mut rig = Rig::new(true);
        assert_eq!(rig.lag(0, ends_at(1, 9), 9, 9), Some(0));
        assert_eq!(rig.lag(6, ends_at(1, 10), 9, 9), Some(6));
        assert_eq!(rig.lag(7, Primary::Unknown, 9, 9), Some(7));
        assert_eq!(rig.lag(8, Primary::Down, 9, 9), Some(8));
    }

    #[test]
    fn a_standby_that_a_promotion_left_ahead_is_never_up_to_date() {
        let mut rig = Rig::new(true);
        for at in 0..20 {
            assert_eq!(rig.lag(at, ends_at(2, 10 * at), 95, 95), None);
        }
    }

    #[test]
    fn a_standby_that_keeps_step_with_a_new_timeline_is_on_it() {
        let mut rig = Rig::new(true);
        assert_eq!(rig.lag(0, ends_at(2, 100), 95, 90), None);
        assert_eq!(rig.lag(1, ends_at(2, 200), 195, 190), Some(1));
        assert_eq!(Rig::new(true).lag(0, ends_at(2, 100), 100, 100), Some(0));
    }

    #[test]
    fn a_standby_that_is_known_to_be_on_the_old_timeline_is_not_judged_by_its_steps() {
        let mut rig = Rig::new(true);
        rig.reads_stats = true;
        assert_eq!(rig.lag(0, ends_at(2, 100), 95, 90), None);
        assert_eq!(rig.lag(1, ends_at(2, 200), 195, 190), None);
        assert_eq!(rig.lag(2, ends_at(2, 300), 300, 300), None);
    }

    #[test]
    fn the_end_of_a_superseded_primary_says_nothing_of_a_standby_that_has_left_it() {
        let mut rig = Rig::new(true);
        rig.lag(0, ends_at(1, 9), 9, 9);
        rig.timeline = 2;
        assert_eq!(rig.lag(1, Primary::Down, 20, 20), Some(0));
        rig.is_streaming = false;
        for at in 2..60 {
            assert_eq!(rig.lag(at, Primary::Down, 20, 20), Some(at - 1));
        }
    }

    #[test]
    fn a_commit_from_the_future_has_no_age() {
        let age_of = |text| {
            let row = ["1", "1", "9", "9", "t", text, "0", "f"].map(String::from);
            Progress::read(&row).unwrap().commit_age
        };
        assert_eq!((age_of("2.0"), age_of("-59.5")), (Some(secs(2)), None));
    }

    #[test]
    fn a_standby_whose_primary_is_down_lacks_nothing_if_that_was_watched_to_the_end() {
        let mut rig = Rig::new(false);
        rig.lag(0, ends_at(1, 9), 9, 9);
        assert!((1..200).all(|at| rig.lag(at, Primary::Down, 9, 9) == Some(0)));
        let mut rig = Rig::new(false);
        rig.lag(0, ends_at(1, 9), 9, 9);
        assert_eq!(rig.lag(3600, Primary::Down, 9, 9), Some(3600));
    }

    #[test]
    fn with_no_primary_to_ask_the_lag_runs_from_when_the_stream_was_missed() {
        let mut rig = Rig::new(false);
        assert_eq!(rig.lag(1, Primary::NotListed, 9, 9), Some(0));
        assert_eq!(rig.lag(7, Primary::NotListed, 9, 9), Some(6));
        assert_eq!(
            Rig::new(false).lag(3600, Primary::NotListed, 9, 9),
            Some(3607)
        );
        assert_eq!(Rig::new(false).lag(1, Primary::Unknown, 9, 9), Some(8));
    }
}
