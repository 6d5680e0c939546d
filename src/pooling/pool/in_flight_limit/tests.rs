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
fn a_lone_caller_raises_a_limit_of_one() {
    let mut host = Host::backlogged();
    host.miss(200);
    let quick = UseEnd {
        missed_after: None,
        ..missed(&host, 40, 700)
    };
    for _ in 0..3 {
        host.limit.note_use(&quick, 0, 100, host.now);
    }
    assert_eq!(host.limit.get(), Some(2));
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

/// A use that was lent so long ago, beside ten others, and has just missed its deadline.
fn missed(host: &Host, latency: Nanos, patience: Nanos) -> UseEnd {
    UseEnd {
        lent_at: host.now - latency * MS,
        latency: Some(latency * MS),
        in_flight: 10,
        missed_after: Some(patience * MS),
        budget: None,
    }
}

/// Whether such a miss puts the host on watch.
fn is_heeded(mut host: Host, latency: Nanos, patience: Nanos) -> bool {
    let used = missed(&host, latency, patience);
    host.limit.note_use(&used, 10, 100, host.now);
    host.limit.watch.is_some()
}

/// Its answers have slowed to 400 ms, and the last took `last`.
fn slowed(last: Nanos) -> Host {
    let mut host = Host::new();
    host.answer(300, 400);
    host.answer(1, last);
    host
}

#[test]
fn a_miss_is_ignored_if_the_caller_had_too_little_time_for_an_idle_host() {
    let heeded = [45, 47].map(|patience| is_heeded(Host::new(), 30, patience));
    assert_eq!(heeded, [false, true]);
}

#[test]
fn a_miss_is_ignored_if_a_later_use_was_answered_in_a_third_of_its_time() {
    let heeded = [139, 140].map(|last| is_heeded(slowed(last), 420, 420));
    assert_eq!(heeded, [false, true]);
    assert!(is_heeded(slowed(139), 139, 420), "it began no later");
}

#[test]
fn a_miss_that_took_much_longer_than_the_answers_is_heeded_only_if_those_have_stopped() {
    let heeded = [450, 470].map(|latency| is_heeded(slowed(400), latency, latency));
    assert_eq!(heeded, [true, false]);
    for (silence, expected) in [(700, false), (701, true)] {
        let mut host = slowed(400);
        host.now += silence * MS;
        assert_eq!(is_heeded(host, 700, 700), expected);
    }
}

#[test]
fn such_misses_are_heeded_too_once_they_are_most_of_the_uses() {
    for (misses, answers, expected) in [(2, 3, false), (3, 2, true)] {
        let mut host = slowed(400);
        for _ in 0..40 {
            host.miss(misses);
            host.answer(answers, 400);
        }
        assert_eq!(host.limit.watch.is_some(), expected);
    }
}

#[test]
fn a_watch_lasts_two_seconds_however_short_the_deadline() {
    for (after, is_watched) in [(1_999, true), (2_000, false)] {
        let mut limit = InFlightLimit::default();
        limit.note_deadline(MS as f64, 0);
        limit.review(0, false, after * MS);
        assert_eq!(limit.watch.is_some(), is_watched);
    }
}

#[test]
fn the_target_follows_the_callers_patience_but_no_single_caller() {
    for (patience, target) in [(160.0, 140.0), (640.0, 180.0), (60_000.0, 193.0)] {
        let mut limit = InFlightLimit::default();
        limit.note_deadline(400.0, 0);
        limit.note_deadline(patience, 0);
        assert_eq!(limit.watch.unwrap().target(40.0).round(), target);
    }
}

#[test]
fn misses_with_next_to_nothing_else_in_flight_start_no_limit() {
    for (in_flight, limit) in [(2, None), (3, Some(1)), (20, Some(6))] {
        let mut host = Host::new();
        host.limit = InFlightLimit::default();
        let used = UseEnd {
            in_flight,
            ..missed(&host, 700, 700)
        };
        for _ in 0..8 {
            host.limit.note_use(&used, in_flight, 100, host.now);
        }
        assert_eq!(host.limit.get(), limit);
    }
}

#[test]
fn a_miss_lowers_the_rate_that_a_limit_keeps_up_and_silence_drops_it() {
    for (silence, limit) in [(700, 37), (701, 1)] {
        let mut host = Host::backlogged();
        host.now = host.limit.answers.last_at + silence * MS;
        let used = missed(&host, 700, 700);
        for _ in 0..2 {
            host.limit.note_use(&used, 50, 100, host.now);
        }
        let limits = (0..300).map(|_| {
            host.answer(1, 505);
            host.limit.get()
        });
        assert_eq!(limits.min(), Some(Some(limit)));
    }
}

#[test]
fn a_limit_that_is_not_half_used_falls_with_slow_answers_and_does_not_rise_with_quick_ones() {
    for (lent, latency, expected) in [(4, 0.0, 10), (4, 300.0, 9), (5, 0.0, 11)] {
        let mut answers = Answers::default();
        answers.add(latency, 1, true, 0);
        let mut limit = Limit::new(10.5, &answers, 20, 0);
        for _ in 0..2 {
            limit.note_answer(&answers, 100.0, lent);
        }
        assert_eq!(limit.get(), expected);
    }
}

#[test]
fn connections_that_are_held_for_longer_than_callers_wait_do_not_count() {
    let mut limit = Limit::new(3.0, &Answers::default(), 6, 1_000);
    for lent_at in 998..=1_001 {
        limit.held.note_return(lent_at);
    }
    limit.held.recount(6, 700, 1_699);
    assert_eq!(limit.get(), 3);
    limit.held.recount(6, 700, 1_700);
    assert_eq!(limit.get(), 3 + 4);
    for (lent_at, held) in [(1_001, 4), (1_000, 4), (999, 3)] {
        limit.held.note_return(lent_at);
        assert_eq!(limit.get(), 3 + held);
    }
}

#[test]
fn the_best_latency_starts_as_the_mean_of_a_few_lone_answers() {
    for (in_flight, best) in [(1, 25.0), (2, 10.0)] {
        let mut answers = Answers::default();
        for latency in [10.0, 20.0, 30.0, 40.0, 90.0] {
            answers.add(latency, in_flight, true, 0);
        }
        assert_eq!(answers.best, best);
    }
}

#[test]
fn the_best_latency_falls_at_once_and_rises_over_a_minute_in_which_nothing_is_missed() {
    for (latency, is_calm, best) in [
        (20.0, false, 60.0),
        (300.0, true, 150.0),
        (300.0, false, 100.0),
    ] {
        let mut answers = Answers::default();
        answers.add(100.0, 2, true, 0);
        answers.add(latency, 2, is_calm, 30 * SECOND);
        assert_eq!(answers.best, best);
    }
}

#[test]
fn only_answers_that_had_company_and_took_over_twice_the_best_show_a_backlog() {
    for (latency, in_flight, expected) in [(201.0, 2, true), (200.0, 2, false), (900.0, 1, false)] {
        let mut answers = Answers::default();
        (0..4).for_each(|_| answers.add(100.0, 1, false, 0));
        (0..4).for_each(|_| answers.add(latency, in_flight, false, 0));
        assert_eq!(answers.show_backlog(30 * SECOND - 1), expected);
        assert!(!answers.show_backlog(30 * SECOND));
    }
}

#[test]
fn the_rate_is_the_mean_over_at_least_32_answers() {
    let mut answers = Answers::default();
    let mut now = 0;
    for gap in [5 * MS, 15 * MS].repeat(16) {
        assert_eq!(answers.rate(), 0.0);
        now += gap;
        answers.add(1.0, 1, true, now);
    }
    assert_eq!((answers.rate() * SECOND as f64).round(), 100.0);
}
