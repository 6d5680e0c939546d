//! Where waiters stand, and when they are attended to.

use super::*;

#[test]
fn a_waiter_who_never_plans_again_is_still_taken_out_at_its_deadline_and_at_close() {
    let mut queue = Queue::new(100);
    join_at(&mut queue, [0, 5]);
    queue.replan(|_| true);
    assert_eq!(notices(&mut queue).len(), 2);
    assert_eq!(queue.tick(30 * SECOND), 30 * SECOND + 5 * MS);
    queue.close(30 * SECOND);
    let closed = Refusal::Of(GetErrorKind::Closed);
    let expected = [(0, TIMED_OUT), (5, Notice::Refused(closed))];
    assert_eq!(notices(&mut queue), expected);
    assert_eq!(join(&mut queue, 0, borrower(0, None)), Err(closed));
}

#[test]
fn callers_follow_a_leader_only_while_it_is_in_line_and_up_to_date() {
    let (mut queue, hosts) = (Queue::new(100), [TestHost::new(0), TestHost::new(1)]);
    let both = hosts.each_ref().map(|host| host.record().address.clone());
    let can_follow = |queue: &Queue, avoid| queue.follow(&both[..avoid], SECOND).is_some();
    let [leader] = join_at(&mut queue, [0]);
    let borrower = borrower(0, None);
    let pinned = wanting(Some(&hosts[0]), borrower);
    join_wanting(&mut queue, 1, pinned);
    assert_eq!(
        [0, 1, 2].map(|avoid| can_follow(&queue, avoid)),
        [true, true, false]
    );

    queue.replan_one(leader);
    assert!(!can_follow(&queue, 0));
    queue.revise(leader, wanting(None, borrower));
    assert!(can_follow(&queue, 0));
    queue.leave(leader, true, 0);
    assert!(!can_follow(&queue, 0));
}

#[test]
fn a_follower_can_lead_in_its_turn_unless_it_avoids_hosts() {
    let mut queue = Queue::new(100);
    join_at(&mut queue, [0]);
    let avoided = [TestHost::new(0).record.address.clone()];
    assert!(queue.follow(&[], SECOND).unwrap().finds_all_full());
    assert!(!queue.follow(&avoided, SECOND).unwrap().finds_all_full());
}

#[test]
fn a_caller_whose_idle_connection_proved_unfit_goes_ahead_of_all_who_wait() {
    let (mut queue, mut late) = (Queue::new(2), borrower(0, None));
    join_at(&mut queue, [1, 2]);
    let wants = wanting(None, late);
    queue.join(Position::Front, wants, &mut late, 0, 0).unwrap();
    assert_eq!(serve_all(&mut queue, 2 * MS), [0, 1, 2]);
}

#[test]
fn waiters_who_are_pinned_to_one_host_concern_no_other() {
    let (mut queue, host) = (Queue::new(100), TestHost::new(0));
    let pinned = || wanting(Some(&host), borrower(0, None));
    let places = [0, 1].map(|number| join_wanting(&mut queue, number, pinned()));
    assert!(!queue.spans_hosts());
    assert_eq!(serve(&mut queue, &TestHost::new(1), 0), None);

    let place = queue.revise(places[0], awaiting_dial(None, CapPressure::None));
    assert!(queue.spans_hosts());
    queue.leave(place, false, 0);
    assert_eq!(serve(&mut queue, &host, 0), Some(1));
}

#[test]
fn waiters_with_no_target_are_demand_on_each_host_that_they_accept() {
    let (mut queue, host) = (Queue::new(100), TestHost::new(0));
    let mut avoiding = awaiting_dial(None, CapPressure::None);
    avoiding.avoid = [host.record.address.clone()].into();
    join_wanting(&mut queue, 0, avoiding);
    join_wanting(&mut queue, 0, awaiting_dial(Some(&host), CapPressure::None));
    join_at(&mut queue, [0, 0, 0]);
    let demand = |most| queue.untargeted_demand(&host.record, most);
    assert_eq!([2, 10].map(demand), [2, 3]);
}

#[test]
fn the_queue_remembers_when_it_last_had_waiters() {
    let mut queue = Queue::new(100);
    let [place] = join_at(&mut queue, [5]);
    assert!(queue.has_had_waiters_since(SECOND));
    queue.leave(place, false, SECOND);
    let has_had = |since| queue.has_had_waiters_since(since * MS);
    assert_eq!([5, 6].map(has_had), [true, false]);
}

#[test]
fn the_upkeep_is_woken_only_by_a_waiter_who_is_due_before_all_others() {
    let mut queue = Queue::new(100);
    for (arrival, is_woken) in [(5, true), (5, false), (6, false), (4, true)] {
        join_at(&mut queue, [arrival]);
        assert_eq!(queue.take_effects().is_some(), is_woken);
    }
}

#[test]
fn every_waiter_times_out_whenever_it_joined_and_however_it_stands() {
    let mut queue = after_misses(3);
    let mut hurried = borrower(800 * MS, None);
    hurried.deadline = 801 * MS;
    join(&mut queue, 0, hurried).unwrap();
    let [first] = join_at(&mut queue, [800]);
    queue.tick(801 * MS);
    queue.revise(first, wanting(None, borrower(800 * MS, None)));
    join_at(&mut queue, [802]);
    let mut begun = borrower(803 * MS, None);
    begun.request.loans = 1;
    join(&mut queue, 803, begun).unwrap();
    queue.check();
    assert_eq!(queue.tick(31 * SECOND), Nanos::MAX);
    let expected = [0, 800, 802, 803].map(|number| (number, TIMED_OUT));
    assert_eq!(notices(&mut queue), expected);
}
