//! Which connections a waiter takes, and which news it needs.

use super::*;

#[test]
fn a_waiter_leaves_its_target_as_readily_as_its_affinity_says() {
    let (target, other) = (TestHost::new(0), TestHost::new(1));
    let offers = [Offer::Returned, Offer::Spare, Offer::Doubtful];
    for (target, affinity, expected) in [
        (None, Affinity::Loose, [true, true, true]),
        (Some(&target), Affinity::Loose, [true, true, false]),
        (Some(&target), Affinity::Strict, [true, false, false]),
        (Some(&target), Affinity::Pinned, [false, false, false]),
    ] {
        let wants = Acceptable {
            affinity,
            ..awaiting_dial(target, CapPressure::None)
        };
        let accepts = |offer| wants.accepts(&other.record, offer);
        assert_eq!(offers.map(accepts), expected);
    }
}

#[test]
fn a_host_that_is_out_serves_only_those_who_settle_for_it_and_an_unlisted_one_no_one() {
    let rank = TestHost::new(0).record.rank();
    for (flag, rank, accepts_out, expected) in [
        (Exclusions::EJECTED, rank, true, true),
        (Exclusions::EJECTED, rank, false, false),
        (Exclusions::EJECTED, rank - 1, true, false),
        (Exclusions::DRAINED, rank, true, false),
    ] {
        let host = TestHost::new(0);
        host.record.exclusions().put(flag, true);
        let wants = Acceptable::<TestHost>::any_host(rank, accepts_out, SECOND);
        assert_eq!(wants.accepts(&host.record, Offer::Spare), expected);
    }
}

#[test]
fn a_plan_rests_on_its_target_or_on_the_hosts_that_it_accepts_or_under_the_cap_on_all() {
    let hosts = [0, 1].map(TestHost::new);
    for (target, cap_pressure, expected) in [
        (Some(&hosts[0]), CapPressure::None, [true, false]),
        (None, CapPressure::None, [true, false]),
        (None, CapPressure::NeedsRoom, [true, true]),
    ] {
        let mut wants = awaiting_dial(target, cap_pressure);
        wants.avoid = [hosts[1].record.address.clone()].into();
        let counts_on = |host: &TestHost| wants.counts_on(&host.record);
        assert_eq!(hosts.each_ref().map(counts_on), expected);
    }
}

#[test]
fn only_a_pinned_waiter_whom_the_cap_does_not_hold_up_cares_for_one_host() {
    let host = TestHost::new(7);
    for (affinity, cap_pressure, expected) in [
        (Affinity::Pinned, CapPressure::None, Some(HostId(7))),
        (Affinity::Pinned, CapPressure::NeedsRoom, None),
        (Affinity::Strict, CapPressure::None, None),
    ] {
        let wants = Acceptable {
            affinity,
            ..awaiting_dial(Some(&host), cap_pressure)
        };
        assert_eq!(wants.only_host(), expected);
    }
}

#[test]
fn a_private_plan_has_no_followers() {
    let mut queue = Queue::new(100);
    let mut wants = wanting(None, borrower(0, None));
    wants.keep_private();
    join_wanting(&mut queue, 0, wants);
    assert!(queue.follow(&[], SECOND).is_none());
}
