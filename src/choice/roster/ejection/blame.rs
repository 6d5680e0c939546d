//! When a failure counts against a host.
//!
//! A host is held back only for what sets it apart from the others. Any use that is not answered
//! well is *trouble*, and a *run* is a host's troubles with no good answer between them. A run
//! of `consecutive_failures` ejects the host if both of these hold:
//!
//! 1. **It is no chance.** The other hosts of the tier have so little trouble that they would
//!    hardly ever have such a run.
//! 2. **There is a witness.** Another host has answered between the run's last two troubles. If the
//!    run is of one key's requests, another must have answered that key. If it is of requests
//!    that got no reply, the witness must have been much quicker than the time that they were given.
//!
//! The other hosts may have no traffic, as backups have none. Then one request is sent to one of
//! them as a *comparison*, and another each time that the run doubles. A run that any host would
//! have had thus moves only a few of its own requests, and ejects no one.
//!
//! A host whose rate of failure stands out is ejected too, by `outliers`. The same rule says what
//! goes into that rate: not one key's repeated failures, nor those of a time when no host answered.
//!
//! A pause of our own process is no trouble, and neither is a connection that went stale, or a
//! timeout behind a backlog that we sent. Failed dials and health checks are probes, which need no
//! witness and are not judged here.

use std::collections::HashMap;

use super::{Ejection, Reason};
use crate::choice::record::{Circumstances, HostId, Outcome, Sign, Verdict};
use crate::support::clock::Nanos;

/// A run that the other hosts' rate of trouble would give more often than this is chance.
const CHANCE: f32 = 1e-6;
/// The same for the host's own usual rate. It is lower, since that rate is known less well.
const OWN_CHANCE: f32 = 1e-9;
/// About how many uses the recent rate of trouble covers, and how many the usual one.
const RECENT_USES: f32 = 8.0;
const USUAL_USES: f32 = 64.0;
/// At this length a run that its whole tier shares is compared with the next tier.
pub(super) const LONG_RUN: u32 = 20;
/// A witness to a run of silence must have answered in this part of the time.
const QUICKER_BY: u64 = 4;
/// A run over fewer keys than this may be the keys' doing, as with a tenant over its quota.
const KEYS_KEPT: usize = 4;
/// A comparison is given up after this many answers that had no bearing on it.
const COMPARISON_PATIENCE: u32 = 64;

/// A use that has ended. It is not yet counted in `requests`.
pub(super) struct Use<'a> {
    pub(super) host: HostId,
    pub(super) rank: u32,
    pub(super) requests: u64,
    /// It took far longer than the host's uses do, as when a driver's own timeout ends it.
    pub(super) is_slow: bool,
    pub(super) sign: Sign,
    pub(super) outcome: &'a Outcome,
    pub(super) circumstances: &'a Circumstances,
}

/// The other hosts, as far as they bear on a run.
pub(super) struct Peers {
    /// A few of those in the tier that is in use, with their totals of requests.
    pub(super) sample: Vec<(HostId, u64)>,
    pub(super) has_backup: bool,
    pub(super) has_spare: bool,
}

/// A request that is to go to another host than `suspect`.
#[derive(Clone, Copy, Debug)]
pub(super) struct Comparison {
    pub(super) suspect: HostId,
    /// Only a request with this key will do.
    key: Option<u64>,
    /// Only a host of a worse tier than this will do.
    pub(super) beyond_rank: Option<u32>,
    is_sent: bool,
    /// A good answer ejects the suspect at once, without another failure of its own.
    is_decisive: bool,
    patience: u32,
}

#[derive(Clone, Copy, Debug)]
struct Witness {
    serial: u64,
    rank: u32,
    latency: Nanos,
}

#[derive(Debug, Default)]
struct Run {
    length: u32,
    /// The serial numbers of its first trouble, its last but one, and its last.
    began: u64,
    previous: u64,
    last: u64,
    keys: usize,
    /// Not all of it is errors that the host is blamed for.
    is_doubtful: bool,
    has_timeouts: bool,
    usual_rate_before: f32,
    compared_at: u32,
    is_key_served_elsewhere: bool,
}

/// A host that has had trouble. Its answers are not seen one by one, which would slow every
/// release; they are its requests less those that were not answered.
#[derive(Debug, Default)]
struct Suspect {
    unanswered: u64,
    /// Its answers as of its last trouble.
    answers: u64,
    /// The troubles that go into its failure rate.
    counted: u64,
    recent_rate: f32,
    usual_rate: f32,
    /// The keys of its latest troubles, and the serial number of each one's last.
    keys: [Option<(u64, u64)>; KEYS_KEPT],
    run: Run,
}

impl Suspect {
    fn new_answers(&self, requests: u64) -> u64 {
        requests.saturating_sub(self.unanswered + self.answers)
    }

    /// Tells whether `key` has troubled the host lately, and counts it in the run.
    fn note_key(&mut self, key: u64, serial: u64) -> bool {
        let known = (self.keys.iter()).position(|kept| kept.is_some_and(|(k, _)| k == key));
        let oldest = (0..KEYS_KEPT).min_by_key(|&i| self.keys[i].map(|(_, serial)| serial));
        let former = self.keys[known.or(oldest).unwrap_or(0)].replace((key, serial));
        let is_in_run = known.is_some() && former.is_some_and(|(_, at)| at >= self.run.began);
        self.run.keys += usize::from(!is_in_run);
        known.is_some()
    }
}

/// `rate` after so many more good answers.
fn faded(rate: f32, uses: f32, answers: u64) -> f32 {
    rate * (1.0 - 1.0 / uses).powf(answers as f32)
}

#[derive(Debug, Default)]
pub(in crate::choice::roster) struct Blame {
    suspects: HashMap<HostId, Suspect>,
    /// Counts troubles and witnesses, to tell their order on a stopped clock too.
    serial: u64,
    /// The first answer after the latest trouble.
    witness: Option<Witness>,
    /// Whether there has been an answer since that trouble.
    is_witnessed: bool,
    comparison: Option<Comparison>,
}

impl Blame {
    /// Whether an answer would change nothing, and so need not be shown to `note`.
    pub(super) fn is_at_rest(&self) -> bool {
        self.is_witnessed && self.comparison.is_none()
    }

    /// Takes in a use. Returns what it shows, and the length of its host's run.
    pub(super) fn note(&mut self, used: &Use<'_>) -> (Sign, u32) {
        let sign = match used.sign {
            // No host would have answered much sooner.
            Sign::Dropped if !self.is_witness_quicker(used.outcome) => Sign::Nothing,
            sign => sign,
        };
        if sign == Sign::Answer {
            self.serial += 1;
            self.is_witnessed = true;
            self.witness = Some(Witness {
                serial: self.serial,
                rank: used.rank,
                latency: used.outcome.latency,
            });
            return (sign, 0);
        }
        let suspect = self.suspects.entry(used.host).or_default();
        let answers = suspect.new_answers(used.requests);
        suspect.unanswered += 1;
        if sign == Sign::Nothing {
            return (sign, 0);
        }
        self.serial += 1;
        self.is_witnessed = false;
        suspect.answers += answers;
        let recent = faded(suspect.recent_rate, RECENT_USES, answers);
        let usual = faded(suspect.usual_rate, USUAL_USES, answers);
        suspect.recent_rate = recent + (1.0 - recent) / RECENT_USES;
        suspect.usual_rate = usual + (1.0 - usual) / USUAL_USES;
        if answers > 0 || suspect.run.length == 0 {
            suspect.run = Run {
                began: self.serial,
                usual_rate_before: usual,
                ..Run::default()
            };
        }
        suspect.run.length = suspect.run.length.saturating_add(1);
        suspect.run.previous = std::mem::replace(&mut suspect.run.last, self.serial);
        suspect.run.is_doubtful |= sign != Sign::Error;
        suspect.run.has_timeouts |= sign == Sign::Timeout || used.is_slow;
        let key = used.circumstances.key;
        let is_same_key = key.is_some_and(|key| suspect.note_key(key, self.serial));
        // While no host answers, the one that happens to get the requests is no worse for it.
        let is_shared = suspect.run.length > 1
            && (self.witness).is_none_or(|witness| witness.serial < suspect.run.previous);
        suspect.counted += u64::from(!is_same_key && !is_shared && sign != Sign::Dropped);
        (sign, suspect.run.length)
    }

    /// Lets a use that `note` has taken in settle the comparison. Returns the host that it ejects.
    pub(super) fn compare(&mut self, used: &Use<'_>, sign: Sign) -> Option<(HostId, Reason)> {
        let comparison = self.comparison.as_mut()?;
        let is_alike = comparison
            .key
            .is_none_or(|k| used.circumstances.key == Some(k));
        let is_over = if used.host == comparison.suspect {
            sign == Sign::Answer
        } else {
            comparison.is_sent && is_alike
        };
        comparison.patience -= u32::from(sign == Sign::Answer);
        if !is_over && comparison.patience > 0 {
            return None;
        }
        let comparison = self.comparison.take()?;
        if !is_over || used.host == comparison.suspect || sign != Sign::Answer {
            return None;
        }
        let run = &mut self.suspects.get_mut(&comparison.suspect)?.run;
        run.is_key_served_elsewhere = true;
        (comparison.is_decisive).then_some((comparison.suspect, Reason::Errors(run.length)))
    }

    /// Judges the run that `used` has just lengthened to `consecutive_failures` or more.
    pub(super) fn judge(
        &mut self,
        (used, sign): (&Use<'_>, Sign),
        peers: &Peers,
        rules: &Ejection,
    ) -> Option<Reason> {
        let peers_rate = self.mean_rate(&peers.sample);
        let is_quicker = self.is_witness_quicker(used.outcome);
        let run = &mut self.suspects.get_mut(&used.host)?.run;
        let reason = match sign {
            Sign::Timeout | Sign::Dropped => Reason::Silence(run.length),
            _ => Reason::Errors(run.length),
        };
        let is_chance = peers_rate.powf(run.length as f32) > CHANCE;
        let is_long = run.length >= LONG_RUN;
        let key = (used.circumstances.key).filter(|_| run.keys < KEYS_KEPT);
        let witness = (self.witness).filter(|witness| witness.serial > run.began);
        let is_backup_witness = witness.is_some_and(|witness| witness.rank > used.rank);
        let is_tier_alive = witness.is_some() && !is_backup_witness;
        let is_recent = witness.is_some_and(|witness| witness.serial > run.previous);
        // A whole tier leaves on one comparison, as its backup gets nothing until all have.
        let is_witnessed = (is_recent || is_backup_witness && is_long)
            && (key.is_none() || run.is_key_served_elsewhere)
            && (is_quicker || matches!(reason, Reason::Errors(_)));
        let is_set_apart = if is_chance {
            is_long && is_witnessed && is_backup_witness
        } else {
            is_witnessed || (!run.is_doubtful && used.circumstances.has_ruled_out_hosts)
        };
        // A spare cannot be compared with, and takes over at no cost to anyone.
        let is_replaceable = is_long && peers.has_spare && key.is_none() && !run.is_doubtful;
        let is_always_ejected = rules.max_share >= 1.0 && used.outcome.verdict == Verdict::Failure;
        if is_set_apart || is_replaceable || is_always_ejected {
            return Some(reason);
        }

        let first = rules
            .consecutive_failures
            .saturating_mul(1 + u32::from(run.is_doubtful));
        let is_due = run.length >= first.max(run.compared_at.saturating_mul(2));
        let stays_in_tier = !is_chance && key.is_none() && !peers.sample.is_empty();
        // A host that often has such runs serves some route that fails, or is flaky. Its failure
        // rate will tell which, but good requests may be spent on that only within the tier.
        let is_usual = run.usual_rate_before.powf(run.length as f32) > OWN_CHANCE;
        let can_tell = if is_chance {
            peers.has_backup && is_long && !is_tier_alive
        } else {
            peers.has_backup || !peers.sample.is_empty()
        };
        if is_due && can_tell && sign != Sign::Dropped && (stays_in_tier || !is_usual) {
            run.compared_at = run.length;
            self.comparison = Some(Comparison {
                suspect: used.host,
                key,
                beyond_rank: is_chance.then_some(used.rank),
                is_sent: false,
                is_decisive: stays_in_tier && !is_usual && !run.is_doubtful,
                patience: COMPARISON_PATIENCE,
            });
        }
        None
    }

    /// Whether the host's last run has timeouts in it.
    pub(super) fn is_timing_out(&self, host: HostId) -> bool {
        (self.suspects.get(&host)).is_some_and(|suspect| suspect.run.has_timeouts)
    }

    /// Whether another host has answered in much less time than this use went without a reply.
    pub(super) fn is_witness_quicker(&self, outcome: &Outcome) -> bool {
        (self.witness).is_some_and(|w| w.latency.saturating_mul(QUICKER_BY) < outcome.latency)
    }

    /// The recent rate sees a shared fault begin, and the usual one is not swayed by a lucky spell.
    fn mean_rate(&self, hosts: &[(HostId, u64)]) -> f32 {
        let rates = hosts.iter().filter_map(|(host, requests)| {
            let suspect = self.suspects.get(host)?;
            let answers = suspect.new_answers(*requests);
            let recent = faded(suspect.recent_rate, RECENT_USES, answers);
            Some(recent.max(faded(suspect.usual_rate, USUAL_USES, answers)))
        });
        rates.sum::<f32>() / hosts.len().max(1) as f32
    }

    pub(super) fn awaits_request(&self) -> bool {
        self.comparison
            .is_some_and(|comparison| !comparison.is_sent)
    }

    /// The comparison, if a request with this key is to be it.
    pub(super) fn send_comparison(&mut self, key: Option<u64>) -> Option<Comparison> {
        let is_wanted = |c: &&mut Comparison| !c.is_sent && c.key.is_none_or(|k| key == Some(k));
        let comparison = self.comparison.as_mut().filter(is_wanted)?;
        comparison.is_sent = true;
        Some(*comparison)
    }

    /// Of a host's `requests`, how many go into its failure rate, and how many of those failed.
    pub(super) fn tally(&self, host: HostId, requests: u64) -> (u64, u64) {
        self.suspects.get(&host).map_or((requests, 0), |suspect| {
            let answers = suspect.answers + suspect.new_answers(requests);
            (answers + suspect.counted, suspect.counted)
        })
    }

    /// Ends a host's run and forgets its rates, but keeps its totals.
    pub(super) fn forgive(&mut self, host: HostId) {
        self.comparison
            .take_if(|comparison| comparison.suspect == host);
        if let Some(suspect) = self.suspects.get_mut(&host) {
            suspect.recent_rate = 0.0;
            suspect.usual_rate = 0.0;
            suspect.run = Run::default();
        }
    }

    pub(super) fn forget(&mut self, host: HostId) {
        self.forgive(host);
        self.suspects.remove(&host);
    }
}
