//! The rule of blame by itself, with the default settings.

use super::*;
use crate::choice::record::Circumstances;
use crate::support::clock::MILLISECOND as MS;

const SUSPECT: HostId = HostId(0);
const PEER: HostId = HostId(1);
const OTHER_PEER: HostId = HostId(2);
const BACKUP: HostId = HostId(3);

struct Fleet {
    blame: SharedBlame,
    requests: [u64; 4],
    peers: Vec<HostId>,
    has_backup: bool,
    /// Those of the uses that end from now on.
    key: Option<u64>,
    latency: Nanos,
}

impl Fleet {
    fn new() -> Self {
        Self {
            blame: SharedBlame::default(),
            requests: [0; 4],
            peers: vec![PEER, OTHER_PEER],
            has_backup: false,
            key: None,
            latency: 100 * MS,
        }
    }

    /// Ends a use, and tells why the suspect is to be ejected, if it is.
    fn end(&mut self, host: HostId, sign: Sign) -> Option<Reason> {
        let used = Use {
            host,
            rank: u32::from(host == BACKUP),
            requests: self.requests_of(host),
            is_slow: false,
            sign,
            outcome: &Outcome::unscored(Verdict::Abandoned, self.latency, 0),
            circumstances: &Circumstances {
                key: self.key,
                ..Circumstances::default()
            },
        };
        self.requests[host.0 as usize] += 1;
        let sample = self.peers.iter().map(|&id| (id, self.requests_of(id)));
        let peers = Peers {
            sample: sample.collect(),
            has_backup: self.has_backup,
            has_spare: false,
        };
        self.blame.with(|blame| {
            let (sign, run) = blame.note(&used);
            let compared = blame.compare(&used, sign).map(|(_, reason)| reason);
            if host != SUSPECT || run < 5 {
                return compared;
            }
            blame.judge((&used, sign), &peers, &Ejection::new())
        })
    }

    /// Ends so many uses, none of which may eject the suspect.
    #[track_caller]
    fn repeat(&mut self, count: usize, host: HostId, sign: Sign) {
        for _ in 0..count {
            assert_eq!(self.end(host, sign), None);
        }
    }

    fn requests_of(&self, host: HostId) -> u64 {
        self.requests[host.0 as usize]
    }

    fn answer_in(&mut self, latency: Nanos) {
        let usual = std::mem::replace(&mut self.latency, latency);
        self.repeat(1, PEER, Sign::Answer);
        self.latency = usual;
    }

    /// Sends the comparison if one is awaited, and tells beyond which rank it is to go.
    fn compare(&self) -> Option<Option<u32>> {
        let comparison = self.blame.with(|blame| blame.send_comparison(self.key))?;
        Some(comparison.beyond_rank)
    }

    /// The lengths of the run at which a comparison is sent, in its first 50 troubles.
    fn comparisons(&mut self, sign: Sign) -> Vec<u32> {
        let is_compared = |_: &u32| {
            self.repeat(1, SUSPECT, sign);
            self.compare().is_some()
        };
        (1..=50).filter(is_compared).collect()
    }

    fn tally(&self) -> (u64, u64) {
        let requests = self.requests_of(SUSPECT);
        self.blame.with(|blame| blame.tally(SUSPECT, requests))
    }
}

#[test]
fn a_run_ejects_if_another_host_has_answered_between_its_last_two_failures() {
    for (before, expected) in [(4, Some(Reason::Errors(5))), (3, None), (0, None)] {
        let mut fleet = Fleet::new();
        fleet.repeat(before, SUSPECT, Sign::Error);
        fleet.repeat(1, PEER, Sign::Answer);
        fleet.repeat(4 - before, SUSPECT, Sign::Error);
        assert_eq!(fleet.end(SUSPECT, Sign::Error), expected);
    }
}

#[test]
fn an_answer_ends_a_run_and_a_use_that_shows_nothing_does_not() {
    for (sign, expected) in [
        (Sign::Answer, None),
        (Sign::Nothing, Some(Reason::Errors(5))),
    ] {
        let mut fleet = Fleet::new();
        fleet.repeat(3, SUSPECT, Sign::Error);
        fleet.repeat(1, SUSPECT, sign);
        fleet.repeat(1, SUSPECT, Sign::Error);
        fleet.repeat(1, PEER, Sign::Answer);
        assert_eq!(fleet.end(SUSPECT, Sign::Error), expected);
    }
}

#[test]
fn silence_counts_only_beside_a_host_that_answers_in_a_quarter_of_the_time() {
    for sign in [Sign::Timeout, Sign::Dropped] {
        for (latency, expected) in [(24, Some(Reason::Silence(5))), (25, None), (26, None)] {
            let mut fleet = Fleet::new();
            fleet.answer_in(latency * MS);
            fleet.repeat(4, SUSPECT, sign);
            fleet.answer_in(latency * MS);
            assert_eq!(fleet.end(SUSPECT, sign), expected);
        }
    }
}

#[test]
fn a_caller_who_left_before_any_host_would_have_answered_adds_nothing_to_a_run() {
    let mut fleet = Fleet::new();
    fleet.answer_in(100 * MS);
    fleet.repeat(4, SUSPECT, Sign::Dropped);
    fleet.answer_in(100 * MS);
    assert_eq!(fleet.end(SUSPECT, Sign::Error), None);
}

/// Each length is the least at which the peers' mean rate gives the run once in a million times.
#[test]
fn the_more_trouble_the_other_hosts_have_had_lately_the_longer_a_run_must_be() {
    for (failures, answers_since, length) in [
        (1, 0, 5),
        (2, 0, 7),
        (8, 0, 13),
        (8, 8, 7),
        (64, 32, 9),
        (64, 200, 5),
    ] {
        let mut fleet = Fleet::new();
        fleet.repeat(failures, OTHER_PEER, Sign::Error);
        fleet.repeat(answers_since, OTHER_PEER, Sign::Answer);
        let ejection = (0..50).find_map(|_| {
            let compared = fleet.end(PEER, Sign::Answer);
            compared.or_else(|| fleet.end(SUSPECT, Sign::Error))
        });
        assert_eq!(ejection, Some(Reason::Errors(length)));
    }
}

/// Fails the suspect with each of these keys, while another host answers other keys.
fn fail_keys(fleet: &mut Fleet, keys: &[u64]) -> Option<Reason> {
    keys.iter().find_map(|&key| {
        fleet.key = None;
        fleet.repeat(1, PEER, Sign::Answer);
        fleet.key = Some(key);
        fleet.end(SUSPECT, Sign::Error)
    })
}

#[test]
fn a_run_over_fewer_than_four_keys_may_be_the_keys_doing() {
    for (keys, expected) in [
        ([1, 2, 3, 1, 2], None),
        ([1, 2, 3, 4, 1], Some(Reason::Errors(5))),
    ] {
        let mut fleet = Fleet::new();
        assert_eq!(fail_keys(&mut fleet, &keys), expected);
        // The keys of an earlier run count afresh.
        fleet.repeat(1, SUSPECT, Sign::Answer);
        assert_eq!(fail_keys(&mut fleet, &keys), expected);
    }
}

#[test]
fn one_keys_run_ejects_once_another_host_has_served_that_key() {
    for (sign, expected) in [(Sign::Answer, Some(Reason::Errors(6))), (Sign::Error, None)] {
        let mut fleet = Fleet::new();
        assert_eq!(fail_keys(&mut fleet, &[1; 5]), None);
        fleet.key = Some(2);
        assert_eq!(fleet.compare(), None);
        fleet.key = Some(1);
        assert_eq!(fleet.compare(), Some(None));
        fleet.key = Some(2);
        fleet.repeat(1, PEER, Sign::Answer);
        fleet.key = Some(1);
        fleet.repeat(1, PEER, sign);
        assert_eq!(fail_keys(&mut fleet, &[1]), expected);
    }
}

#[test]
fn a_comparison_is_sent_each_time_that_a_run_doubles_and_later_for_a_doubtful_one() {
    assert_eq!(Fleet::new().comparisons(Sign::Error), [5, 10, 20, 40]);
    assert_eq!(Fleet::new().comparisons(Sign::Doubt), [10, 20, 40]);
}

/// The suspect has failed five times, and no other host has had a request.
fn awaiting_comparison() -> Fleet {
    let mut fleet = Fleet::new();
    assert!(!fleet.blame.awaits_request());
    fleet.repeat(5, SUSPECT, Sign::Error);
    assert!(fleet.blame.awaits_request());
    fleet
}

#[test]
fn a_comparison_that_is_answered_ejects_unless_the_suspect_has_answered_first() {
    for (own, other, expected) in [
        (Sign::Error, Sign::Answer, Some(Reason::Errors(6))),
        (Sign::Error, Sign::Error, None),
        (Sign::Answer, Sign::Answer, None),
    ] {
        let mut fleet = awaiting_comparison();
        assert_eq!([fleet.compare(), fleet.compare()], [Some(None), None]);
        fleet.repeat(1, SUSPECT, own);
        assert_eq!(fleet.end(PEER, other), expected);
    }
}

#[test]
fn a_comparison_that_is_never_sent_is_given_up_after_64_answers() {
    let mut fleet = awaiting_comparison();
    fleet.repeat(2, PEER, Sign::Error);
    fleet.repeat(63, PEER, Sign::Answer);
    assert!(fleet.blame.awaits_request() && !fleet.blame.is_at_rest());
    fleet.repeat(1, PEER, Sign::Answer);
    assert!(!fleet.blame.awaits_request() && fleet.blame.is_at_rest());
    fleet.repeat(1, PEER, Sign::Error);
    assert!(!fleet.blame.is_at_rest());
}

/// Its peers fail every request.
fn failing_tier(has_backup: bool) -> Fleet {
    let mut fleet = Fleet::new();
    fleet.has_backup = has_backup;
    fleet.repeat(30, PEER, Sign::Error);
    fleet.repeat(30, OTHER_PEER, Sign::Error);
    fleet
}

#[test]
fn a_run_that_the_whole_tier_shares_is_compared_with_a_backup_once_it_is_long() {
    assert_eq!(failing_tier(true).comparisons(Sign::Error), [20, 40]);
    assert_eq!(failing_tier(false).comparisons(Sign::Error), [0; 0]);
}

#[test]
fn such_a_run_ejects_if_the_backup_answers_and_not_if_the_tier_does() {
    for (witness, expected) in [(BACKUP, Some(Reason::Errors(20))), (PEER, None)] {
        for before in [1, 19] {
            let mut fleet = failing_tier(true);
            fleet.repeat(before, SUSPECT, Sign::Error);
            fleet.repeat(1, witness, Sign::Answer);
            fleet.repeat(19 - before, SUSPECT, Sign::Error);
            assert_eq!(fleet.end(SUSPECT, Sign::Error), expected);
            assert_eq!(fleet.compare(), None);
        }
    }
}

#[test]
fn a_backups_answer_from_before_the_run_is_no_witness() {
    let mut fleet = failing_tier(true);
    fleet.repeat(1, BACKUP, Sign::Answer);
    fleet.repeat(20, SUSPECT, Sign::Error);
    assert_eq!(fleet.compare(), Some(Some(0)));
}

#[test]
fn a_lone_host_that_often_has_runs_is_compared_with_its_backup_only_for_a_longer_one() {
    let mut fleet = Fleet::new();
    fleet.peers.clear();
    fleet.has_backup = true;
    for _ in 0..100 {
        fleet.repeat(1, SUSPECT, Sign::Error);
        fleet.repeat(3, SUSPECT, Sign::Answer);
    }
    // A rate of a quarter gives a run of 15 once in a billion times.
    assert_eq!(fleet.comparisons(Sign::Error), [15, 30]);
}

#[test]
fn a_failure_rate_holds_each_failure_that_came_while_another_host_answered() {
    let mut fleet = Fleet::new();
    fleet.repeat(2, SUSPECT, Sign::Answer);
    assert_eq!(fleet.tally(), (2, 0));
    for (is_witnessed, failed) in [(false, 1), (false, 1), (true, 2), (false, 2)] {
        fleet.repeat(usize::from(is_witnessed), PEER, Sign::Answer);
        fleet.repeat(1, SUSPECT, Sign::Error);
        assert_eq!(fleet.tally(), (2 + failed, failed));
    }
    fleet.repeat(3, SUSPECT, Sign::Answer);
    assert_eq!(fleet.tally(), (7, 2));
}

#[test]
fn a_failure_rate_holds_only_the_first_of_a_run_when_no_host_has_ever_answered() {
    let mut fleet = Fleet::new();
    fleet.repeat(3, SUSPECT, Sign::Error);
    assert_eq!(fleet.tally(), (1, 1));
}

#[test]
fn a_failure_rate_holds_no_keys_repeated_failures_and_no_drops() {
    let mut fleet = Fleet::new();
    fail_keys(&mut fleet, &[1, 2, 1, 2]);
    assert_eq!(fleet.tally(), (2, 2));
    fleet.key = None;
    fleet.answer_in(MS);
    fleet.end(SUSPECT, Sign::Dropped);
    assert_eq!(fleet.tally(), (2, 2));
}

#[test]
fn forgiving_a_host_ends_its_run_and_its_comparison_and_forgetting_it_its_totals_too() {
    let mut fleet = awaiting_comparison();
    fleet.blame.with(|blame| blame.forgive(PEER));
    assert!(fleet.blame.awaits_request());
    fleet.blame.with(|blame| blame.forgive(SUSPECT));
    assert!(!fleet.blame.awaits_request());
    fleet.repeat(1, PEER, Sign::Answer);
    fleet.repeat(1, SUSPECT, Sign::Error);
    assert_eq!(fleet.tally(), (2, 2));
    fleet.blame.with(|blame| blame.forget(SUSPECT));
    assert_eq!(fleet.tally(), (6, 0));
}
