//! Who is served, passed over and shed when deadlines are being missed.

use super::super::requests::Request;
use super::*;

#[test]
fn a_waiter_with_less_time_than_any_use_takes_is_shed_and_the_next_is_served() {
    let (mut queue, host) = (experienced(), TestHost::new(0));
    join(&mut queue, 0, borrower(0, Some(100 * MS))).unwrap();
    join(&mut queue, 1, borrower(0, Some(110 * MS))).unwrap();
    assert_eq!(serve(&mut queue, &host, 70 * MS), Some(1));
    assert_eq!(notices(&mut queue), [(0, SHED)]);
}

#[test]
fn use_times_are_forgotten_within_two_seconds() {
    for (now, is_shed) in [(1_900, true), (2_000, false)] {
        let mut queue = experienced();
        join(&mut queue, 0, borrower((now - 70) * MS, Some(100 * MS))).unwrap();
        assert_eq!(serve_all(&mut queue, now * MS).is_empty(), is_shed);
    }
}

#[test]
fn use_times_are_kept_for_at_least_a_second() {
    let mut queue = experienced();
    for _ in 0..4 {
        note_loan(&mut queue, [960, 960, 1_000], Finish::InTime);
    }
    join(&mut queue, 0, borrower(1_930 * MS, Some(100 * MS))).unwrap();
    assert_eq!(serve_all(&mut queue, 2_000 * MS), [0; 0]);
}

#[test]
fn three_vain_waits_pass_over_those_who_have_waited_half_as_long() {
    for (misses, order) in [(2, [800, 810, 820, 830]), (3, [820, 830, 810, 800])] {
        let mut queue = after_misses(misses);
        join_at(&mut queue, [800, 810, 820, 830]);
        assert_eq!(serve_all(&mut queue, 1_120 * MS), order);
    }
}

#[test]
fn work_that_was_too_long_by_itself_shows_no_overload() {
    for (wait, is_overload) in [(80, false), (81, true)] {
        let mut queue = experienced();
        for _ in 0..10 {
            note_loan(&mut queue, [0, wait, wait + 640], Finish::OutOfTime);
        }
        assert_eq!(queue.overloaded_until() > 0, is_overload);
    }
}

#[test]
fn clean_drops_show_an_overload_only_if_callers_who_came_apart_leave_at_one_age() {
    for (arrival_gap, end_gap, is_overload) in [(10, 12, true), (10, 13, false), (0, 0, false)] {
        let mut queue = experienced();
        for nth in 1..=4 {
            let times = [nth * arrival_gap, 600, 700 + nth * end_gap];
            note_loan(&mut queue, times, Finish::Unclear);
        }
        assert_eq!(queue.overloaded_until() > 0, is_overload);
    }
}

#[test]
fn a_waiter_who_has_clearly_outlasted_those_who_gave_up_goes_first() {
    for (now, order) in [(1_675, [1_600, 800]), (1_676, [800, 1_600])] {
        let mut queue = after_misses(3);
        join_at(&mut queue, [800, 1_600]);
        assert_eq!(serve_all(&mut queue, now * MS), order);
    }
}

#[test]
fn a_task_that_has_just_had_a_connection_goes_first_once_and_only_under_overload() {
    for (misses, order) in [(0, [800, 810, 820]), (3, [810, 800, 820])] {
        let mut queue = after_misses(misses);
        join_at(&mut queue, [800]);
        note_loan(&mut queue, [750, 760, 810], Finish::InTime);
        for time in [810, 820] {
            let mut again = borrower(time as Nanos * MS, None);
            again.request.task = Some(TaskId::default());
            join(&mut queue, time, again).unwrap();
        }
        assert_eq!(serve_all(&mut queue, 830 * MS), order);
    }
}

#[test]
fn a_task_that_has_borrowed_for_longer_than_a_request_lasts_takes_its_turn() {
    for (began_at, order) in [(2, [1_402, 1_401]), (1, [1_401, 1_402])] {
        let mut queue = after_misses(3);
        join_at(&mut queue, [1_401]);
        note_loan(&mut queue, [began_at, 1_360, 1_402], Finish::InTime);
        let mut again = borrower(1_402 * MS, None);
        again.request.task = Some(TaskId::default());
        join(&mut queue, 1_402, again).unwrap();
        assert_eq!(serve_all(&mut queue, 1_402 * MS), order);
    }
}

#[test]
fn an_overload_ends_with_an_empty_line_after_a_second_or_with_many_served() {
    for (arrival, is_over) in [(1_699, false), (1_700, true)] {
        let mut queue = after_misses(3);
        assert_eq!(queue.overloaded_until(), 2_100 * MS);
        join_at(&mut queue, [arrival]);
        assert_eq!(queue.overloaded_until() == 0, is_over);
    }
    for (misses, served, is_over) in [(3, 95, false), (3, 96, true), (50, 256, true)] {
        let mut queue = after_misses(misses);
        for _ in 0..served {
            join_at(&mut queue, [800]);
        }
        serve_all(&mut queue, 800 * MS);
        assert_eq!(queue.overloaded_until() == 0, is_over);
    }
}

#[test]
fn under_overload_a_newcomer_is_refused_by_a_forecast_of_the_last_second() {
    for (now, admitted) in [(900, 4), (1_899, 4), (1_900, 10)] {
        let (mut queue, host) = (after_misses(3), TestHost::new(0));
        join_at(&mut queue, [800, 800]);
        // One waiter in 100 ms, where half of what a caller can spare is 330 ms.
        serve(&mut queue, &host, 900 * MS);
        let newcomer = borrower(now * MS, Some(700 * MS));
        let joined = (0..9).filter(|_| join(&mut queue, 0, newcomer).is_ok());
        assert_eq!(joined.count() + 1, admitted);
    }
}

#[test]
fn waiters_who_give_up_show_an_overload_and_those_whose_plans_fail_do_not() {
    for has_given_up in [true, false] {
        let mut queue = experienced();
        for place in join_at(&mut queue, [0, 1, 2]) {
            queue.leave(place, has_given_up, 700 * MS);
        }
        assert_eq!(queue.overloaded_until() > 0, has_given_up);
    }
}

#[test]
fn no_one_is_shed_on_the_evidence_of_a_few_uses_or_of_uses_longer_than_its_whole_time() {
    for (uses, budget, is_shed) in [(4, 41, true), (3, 41, false), (4, 40, false)] {
        let mut queue = Queue::new(10);
        for _ in 0..uses {
            note_loan(&mut queue, [0, 0, 40], Finish::InTime);
        }
        join(&mut queue, 0, borrower(40 * MS, Some(budget * MS))).unwrap();
        assert_eq!(serve_all(&mut queue, 70 * MS).is_empty(), is_shed);
    }
}

/// It is overloaded, and at 900 ms its line of `ahead` waiters moves by one in 100 ms.
fn backed_up(ahead: usize) -> Queue {
    let mut queue = after_misses(3);
    join_at(&mut queue, [700, 700]);
    serve_all(&mut queue, 700 * MS);
    join_at(&mut queue, [700, 700]);
    serve_all(&mut queue, 900 * MS);
    for _ in 0..ahead {
        join_at(&mut queue, [900]);
    }
    queue
}

#[test]
fn a_newcomer_is_refused_if_it_would_wait_for_over_half_the_time_that_it_can_spare() {
    for (budget, is_refused) in [(640, false), (639, true)] {
        let newcomer = borrower(900 * MS, Some(budget * MS));
        assert_eq!(join(&mut backed_up(3), 0, newcomer).is_err(), is_refused);
    }
}

#[test]
fn one_who_will_go_first_is_not_refused() {
    for (budget, loans, is_refused) in [(875, 0, true), (876, 0, false), (875, 1, false)] {
        let mut newcomer = borrower(900 * MS, Some(budget * MS));
        newcomer.request.loans = loans;
        assert_eq!(join(&mut backed_up(20), 0, newcomer).is_err(), is_refused);
    }
}

/// It is in the third borrow of a request that began at 0, and waited for `first_wait` then.
fn third_borrow(first_wait: Nanos, arrived_at: Nanos) -> Borrower {
    let request = Request {
        loans: 2,
        first_wait,
        ..Request::default()
    };
    Borrower {
        request,
        ..borrower(arrived_at, None)
    }
}

#[test]
fn a_request_is_believed_to_be_no_older_than_its_first_wait_makes_likely() {
    let ages = [50, 900].map(|now| third_borrow(30, now - 10).request_age(now));
    assert_eq!(ages, [50, 70]);
}

#[test]
fn a_request_tells_its_time_for_each_borrow_unless_it_mostly_waited() {
    let times = [300, 301].map(|wait| third_borrow(wait, 500).time_per_borrow(500, 600));
    assert_eq!(times, [Some(200), None]);
}

#[test]
fn a_caller_is_out_of_time_within_a_millisecond_of_its_deadline() {
    let caller = borrower(0, Some(100 * MS));
    let times = [99 * MS, 99 * MS + 1];
    assert_eq!(times.map(|now| caller.is_out_of_time(now)), [false, true]);
}
