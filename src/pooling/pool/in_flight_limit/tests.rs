//! The limit by itself, beside a host that ends one use every 10 ms. Times are in milliseconds.

use super::*;
use crate::support::clock::MILLISECOND as MS;

struct Host {
    limit: InFlightLimit,
    now: Nanos,
    budget: Option<Nanos>,
}

impl Host {
    /// It has been answering in 40 ms.
    fn new() -> Self {
        let mut host = Self {
            limit: InFlightLimit::default(),
            now: 0,
            budget: None,
        };
        host.answer(200, 40);
        host
    }

    /// As many are in flight as its rate and the latency imply.
    fn end(&mut self, count: usize, latency: Nanos, is_missed: bool) {
        for _ in 0..count {
            self.now += 10 * MS;
            let in_flight = (latency / 10) as usize;
            let used = UseEnd {
                lent_at: self.now.saturating_sub(latency * MS),
                latency: Some(latency * MS),
                in_flight,
                missed_after: is_missed.then_some(latency * MS),
                budget: self.budget,
            };
            let others = self.limit.get().unwrap_or(in_flight);
            self.limit.note_use(&used, others, 100, self.now);
        }
    }

    fn answer(&mut self, count: usize, latency: Nanos) {
        self.end(count, latency, false);
    }

    fn miss(&mut self, count: usize) {
        self.end(count, 700, true);
    }

    /// Its answers have grown slower until they come too late.
    fn backlogged() -> Self {
        let mut host = Self::new();
        for latency in (50..700).step_by(2) {
            host.answer(1, latency);
        }
        host.miss(8);
        host
    }
}

#[test]
fn slow_answers_start_no_limit_until_deadlines_are_missed() {
    let mut host = Host::new();
    host.answer(500, 690);
    host.miss(7);
    assert_eq!(host.limit.get(), None);
    host.miss(1);
    assert_eq!(host.limit.get(), Some(55));
}

#[test]
fn a_backlog_starts_a_limit_before_any_miss_if_the_deadline_is_known() {
    for (others, is_limited) in [(70, false), (71, true)] {
        let mut host = Host::new();
        host.answer(3, 100);
        let used = UseEnd {
            lent_at: host.now - 90 * MS,
            latency: Some(100 * MS),
            in_flight: 10,
            missed_after: None,
            budget: Some(700 * MS),
        };
        host.limit.note_use(&used, others, 100, host.now + 10 * MS);
        assert_eq!(host.limit.get().is_some(), is_limited);
    }
}

#[test]
fn a_limit_that_makes_the_host_no_quicker_keeps_four_fifths_of_its_rate() {
    let mut host = Host::backlogged();
    host.answer(1_000, 505);
    assert_eq!(host.limit.get(), Some(40));
}

#[test]
fn silence_takes_the_limit_to_one_and_quick_answers_back_to_the_ceiling() {
    let mut host = Host::backlogged();
    host.miss(200);
    assert_eq!(host.limit.get(), Some(1));
    host.answer(10, 40);
    assert_eq!(host.limit.get(), Some(5));
    host.answer(300, 40);
    assert_eq!(host.limit.get(), Some(100));
}

#[test]
fn a_limit_of_one_rises_in_time_though_the_host_stays_slower_than_the_target() {
    let mut host = Host::backlogged();
    host.miss(200);
    host.answer(10, 500);
    assert_eq!(host.limit.get(), Some(1));
    host.answer(40, 500);
    assert!(host.limit.get() > Some(1));
}

#[test]
fn callers_with_hardly_more_time_than_the_host_needs_start_no_limit() {
    let mut host = Host::new();
    for _ in 0..50 {
        host.answer(3, 45);
        host.end(1, 50, true);
    }
    assert_eq!(host.limit.get(), None);
}

#[test]
fn a_limit_lapses_when_no_deadline_is_missed_at_the_host_or_in_the_queue() {
    for (is_overloaded, after, is_limited) in [
        (false, 2_099, true),
        (false, 2_100, false),
        (true, 9_000, true),
    ] {
        let mut host = Host::backlogged();
        host.limit.review(0, is_overloaded, host.now + after * MS);
        assert_eq!(host.limit.get().is_some(), is_limited);
    }
}

#[test]
fn a_host_that_stops_at_once_shows_no_backlog_and_one_that_slowed_does_for_a_time() {
    let mut hung = Host::new();
    hung.miss(100);
    assert!(!hung.limit.was_backlogged(hung.now - 700 * MS, hung.now));
    let slowed = Host::backlogged();
    assert!(
        slowed
            .limit
            .was_backlogged(slowed.now, slowed.now + 29 * SECOND)
    );
    assert!(
        !slowed
            .limit
            .was_backlogged(slowed.now, slowed.now + 30 * SECOND)
    );
}
