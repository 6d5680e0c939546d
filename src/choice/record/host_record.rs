//! One host's record: figures that a pick reads without a lock, and the history behind them.

use std::fmt::Display;
use std::sync::Arc;
use std::sync::atomic::{
    AtomicBool, AtomicU8, AtomicU32, AtomicU64, AtomicUsize, Ordering::Relaxed,
};
use std::time::Duration;

use super::ailment::Watch;
use super::average::{Average, BUCKETS};
use super::circumstances::Circumstances;
use super::conduct::Conduct;
use super::estimate::{Baseline, Estimate, Sample, Summary};
use super::exclusions::{Exclusions, HostState};
use super::load::Load;
use super::outcome::{Outcome, Verdict};
use crate::support::clock::{Nanos, SECOND};
use crate::support::contain::contain;
use crate::support::random::stable_hash;
use crate::support::sync::{Apart, AtomicF32, Mutex, MutexGuard};
use crate::values::address::Address;
use crate::values::event::EventKind;
use crate::values::host::{Host, Origin};
use crate::values::host_role::HostRole;
use crate::values::score::{Computer, Score};

/// What a weight of 0 counts as: RFC 2782 gives such a host a very small share.
pub(crate) const LEAST_WEIGHT: f64 = 0.01;
/// An older error is not given as the cause of an event.
const RECENT: Nanos = 30 * SECOND;
/// Added to the priority of a host that its driver calls a last resort.
const BACKUP_RANK: u32 = 1 << 17;
/// Added to the priority of a fallback, which comes after even those.
const FALLBACK_RANK: u32 = 1 << 18;

/// Tells a service's hosts apart. A host added later has a greater id, and an address
/// that is removed and added again gets a new one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct HostId(pub(crate) u64);

/// How every host of a service is scored.
pub(crate) struct ScoreRules {
    pub(crate) window: Nanos,
    bucket: Nanos,
    memo: Nanos,
    computer: Option<Box<dyn Computer>>,
    pub(crate) baseline: Apart<Baseline>,
}

impl ScoreRules {
    pub(crate) fn new(window: Nanos, memo: Nanos, computer: Option<Box<dyn Computer>>) -> Self {
        let bucket = (window / BUCKETS).max(1);
        Self {
            window,
            bucket,
            memo,
            computer,
            baseline: Apart::default(),
        }
    }
}

/// One use of a host, from [`HostRecord::begin`] to [`HostRecord::finish`].
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Ticket {
    pub(crate) began_at: Nanos,
    /// When the reply came, if the caller said so before the use ended.
    answered_at: Option<Nanos>,
    /// Its place among the host's uses, and how many others awaited a reply as it began.
    number: u32,
    pub(crate) queued: u32,
    pub(crate) is_trial: bool,
    /// Whether the caller said that its time is not to be compared with others'.
    pub(crate) is_long: bool,
    pub(crate) circumstances: Circumstances,
}

impl Ticket {
    pub(crate) fn is_answered(&self) -> bool {
        self.answered_at.is_some()
    }

    fn awaits_reply(&self) -> bool {
        self.answered_at.is_none() && !self.is_long
    }

    pub(crate) fn latency(&self, now: Nanos) -> Nanos {
        self.answered_at
            .unwrap_or(now)
            .saturating_sub(self.began_at)
    }
}

/// All that a pick reads of a host, on two cache lines.
#[derive(Debug, Default)]
#[repr(align(64))]
pub(crate) struct Signals {
    pub(crate) estimate: Summary,
    pub(crate) load: Load,
    /// The total weight in the host's tier divided by its own.
    pub(crate) turn_length: AtomicF32,
    /// The mean weight in the host's tier divided by its own.
    pub(crate) inverse_weight: AtomicF32,
    /// The nanoseconds that a caller would wait for a dial; 0 while a connection is idle.
    pub(crate) dial_wait: AtomicF32,
    pub(crate) exclusions: Exclusions,
}

const _: () = assert!(size_of::<Signals>() == 128);

#[derive(Debug, Default)]
pub(crate) struct History {
    estimate: Estimate,
    average: Average,
    /// The latest time measured without a caller's request.
    check_latency: Option<Nanos>,
    /// Finished uses, whatever their verdict.
    pub(crate) requests: u64,
    pub(crate) failures: u64,
    pub(crate) role: Option<HostRole>,
    pub(crate) conduct: Conduct,
    pub(crate) watch: Watch,
    /// The text of its last dial error or blamed error, and when that was.
    pub(crate) last_error: Option<(String, Nanos)>,
    /// The last event, and when the first of its kind in a row was.
    pub(crate) last_event: Option<(EventKind, Nanos)>,
    /// Whether the memoized score stands for "no feedback", and so must yield to the first.
    memo_is_blank: bool,
}

pub(crate) struct HostRecord {
    pub(crate) signals: Signals,
    history: Mutex<History>,
    pub(crate) rules: Arc<ScoreRules>,
    /// When slow start ends, and the bits of the count of picks at which its next turn falls.
    pub(crate) ramp_until: AtomicU64,
    pub(crate) ramp_turn: AtomicU64,
    /// Where it was last put among the hosts in rotation of its tier.
    pub(crate) index: AtomicUsize,
    priority: AtomicU32,
    origin: AtomicU8,
    is_backup: AtomicBool,
    /// Whether the host is held back until its first health check.
    is_unchecked: AtomicBool,
    weight: AtomicU32,
    /// The bits of the score; NaN when unscored.
    memo: AtomicU64,
    memo_until: AtomicU64,
    pub(crate) id: HostId,
    pub(crate) address: Address,
    /// The stable hash of the address.
    pub(crate) hash: u64,
}

impl History {
    /// The role to report. A host that is left alone is no longer dialled, so nothing would end
    /// an alarm about it.
    pub(crate) fn role_in(&self, state: HostState) -> Option<HostRole> {
        let is_left_alone = matches!(state, HostState::Spare | HostState::Drained);
        (self.role).filter(|role| !is_left_alone || *role != HostRole::SecondPrimary)
    }
}

impl HostRecord {
    pub(crate) fn new(id: HostId, host: &Host, rules: Arc<ScoreRules>) -> Self {
        Self {
            signals: Signals {
                turn_length: AtomicF32::new(1.0),
                inverse_weight: AtomicF32::new(1.0),
                ..Signals::default()
            },
            history: Mutex::default(),
            rules,
            ramp_until: AtomicU64::new(0),
            ramp_turn: AtomicU64::new(0),
            index: AtomicUsize::new(0),
            priority: AtomicU32::new(host.priority().into()),
            origin: AtomicU8::new(host.origin() as u8),
            is_backup: AtomicBool::new(false),
            is_unchecked: AtomicBool::new(false),
            weight: AtomicU32::new(host.weight()),
            memo: AtomicU64::new(0),
            memo_until: AtomicU64::new(0),
            id,
            address: host.address().clone(),
            hash: stable_hash(host.address().as_str().as_bytes()),
        }
    }

    pub(crate) fn exclusions(&self) -> &Exclusions {
        &self.signals.exclusions
    }

    #[inline]
    pub(crate) fn history(&self) -> MutexGuard<'_, History> {
        self.history.lock()
    }

    pub(crate) fn priority(&self) -> u16 {
        self.priority.load(Relaxed) as u16
    }

    pub(crate) fn origin(&self) -> Origin {
        Origin::ALL[usize::from(self.origin.load(Relaxed))]
    }

    /// The tier that the host is listed in: its priority, unless discovery says otherwise.
    pub(crate) fn tier(&self) -> u32 {
        match self.origin() {
            Origin::Preferred => 0,
            Origin::Given | Origin::Listed => 1 + self.priority.load(Relaxed),
            Origin::Fallback => FALLBACK_RANK + self.priority.load(Relaxed),
        }
    }

    /// The tier that the host is chosen in; the lowest is used first. An unchecked host
    /// comes just after the others of its tier.
    pub(crate) fn rank(&self) -> u32 {
        let tier = self.tier() + BACKUP_RANK * u32::from(self.is_backup());
        2 * tier + u32::from(self.is_unchecked())
    }

    pub(crate) fn is_unchecked(&self) -> bool {
        self.is_unchecked.load(Relaxed)
    }

    pub(crate) fn set_unchecked(&self, is_unchecked: bool) {
        self.is_unchecked.store(is_unchecked, Relaxed);
    }

    #[inline]
    pub(crate) fn is_backup(&self) -> bool {
        self.is_backup.load(Relaxed)
    }

    pub(crate) fn set_backup(&self, is_backup: bool) {
        self.is_backup.store(is_backup, Relaxed);
    }

    /// `None` if the driver knows no roles, or its last dial did not get so far.
    pub(crate) fn role(&self) -> Option<HostRole> {
        self.history().role
    }

    /// Returns the former role.
    pub(crate) fn replace_role(&self, role: Option<HostRole>) -> Option<HostRole> {
        std::mem::replace(&mut self.history().role, role)
    }

    pub(crate) fn note_error(&self, text: Option<String>, now: Nanos) {
        self.history().last_error = text.map(|text| (text, now));
    }

    /// `reason`, and the host's last error unless that is too old to bear on it.
    pub(crate) fn with_recent_error(&self, reason: impl Display, now: Nanos) -> String {
        match &self.history().last_error {
            Some((text, at)) if now < at + RECENT => format!("{reason}; last error: {text}"),
            _ => reason.to_string(),
        }
    }

    pub(crate) fn weight(&self) -> u32 {
        self.weight.load(Relaxed)
    }

    /// The weight as a positive number.
    pub(crate) fn effective_weight(&self) -> f64 {
        f64::from(self.weight()).max(LEAST_WEIGHT)
    }

    /// Takes on the priority, weight and origin of `host`, and tells whether they differed.
    pub(crate) fn update(&self, host: &Host) -> bool {
        let priority = self.priority.swap(host.priority().into(), Relaxed);
        let weight = self.weight.swap(host.weight(), Relaxed);
        let origin = self.origin.swap(host.origin() as u8, Relaxed);
        (priority, weight, origin) != (host.priority().into(), host.weight(), host.origin() as u8)
    }

    pub(crate) fn in_flight(&self) -> usize {
        self.signals.load.in_flight() as usize
    }

    pub(crate) fn latency(&self) -> Option<Duration> {
        let latency = self.signals.estimate.mean_latency.get();
        (latency > 0.0).then(|| Duration::from_nanos(latency as u64))
    }

    /// The decaying average, through the computer; `None` with no feedback in the window.
    pub(crate) fn score(&self, now: Nanos) -> Option<Score> {
        if now >= self.memo_until.load(std::sync::atomic::Ordering::Acquire) {
            return self.refresh_score(now);
        }
        Score::new(f64::from_bits(self.memo.load(Relaxed))).ok()
    }

    fn refresh_score(&self, now: Nanos) -> Option<Score> {
        let memoize = |score: f64| {
            self.memo.store(score.to_bits(), Relaxed);
            let until = now + self.rules.memo;
            self.memo_until
                .store(until, std::sync::atomic::Ordering::Release);
        };
        let mut history = self.history();
        let Some(average) = history.average.value(now, self.rules.bucket) else {
            history.memo_is_blank = true;
            memoize(f64::NAN);
            return None;
        };
        drop(history);
        let average = Score::clamped(average);
        let computed = (self.rules.computer.as_ref())
            .and_then(|computer| contain(|| computer.compute(average)));
        let score = computed.unwrap_or(average);
        memoize(score.value());
        Some(score)
    }

    /// Starts a use, unless the host is out or busy with its trial and `accepts_out` is false.
    #[inline]
    pub(crate) fn begin(&self, now: Nanos, accepts_out: bool) -> Option<Ticket> {
        let exclusions = self.exclusions();
        let mut is_trial = false;
        if exclusions.has(Exclusions::OUT | Exclusions::TRIAL) {
            let is_out = exclusions.has(Exclusions::OUT);
            is_trial = !is_out && exclusions.put(Exclusions::TRIAL_TAKEN, true);
            let is_barred = exclusions.has(Exclusions::REMOVED | Exclusions::DRAINED);
            if !is_trial && (!accepts_out || is_barred) {
                return None;
            }
        }
        let (number, queued) = self.signals.load.begin(now);
        Some(Ticket {
            began_at: now,
            answered_at: None,
            number,
            queued,
            is_trial,
            is_long: false,
            circumstances: Circumstances::default(),
        })
    }

    /// Stops a use's latency clock, so that the rest of it does not look like a stall.
    pub(crate) fn answer(&self, ticket: &mut Ticket, now: Nanos) {
        if ticket.awaits_reply() {
            self.signals.load.note_answer(ticket.number, now);
            self.signals.load.linger();
        }
        ticket.answered_at.get_or_insert(now);
    }

    /// Keeps a use's time out of the host's latency. It still counts as load, and as a success
    /// or a failure.
    pub(crate) fn mark_long(&self, ticket: &mut Ticket) {
        if ticket.awaits_reply() {
            self.signals.load.linger();
        }
        ticket.is_long = true;
    }

    /// Ends a use that tells nothing, because the host was never put to work.
    pub(crate) fn cancel(&self, ticket: &Ticket) {
        self.signals.load.end(!ticket.awaits_reply());
        if ticket.is_trial {
            self.exclusions().put(Exclusions::TRIAL_TAKEN, false);
        }
    }

    /// Records a use. The caller then cancels the ticket.
    #[inline]
    pub(crate) fn finish(&self, ticket: &Ticket, outcome: &Outcome) {
        let is_reply = !matches!(outcome.verdict, Verdict::Void | Verdict::Abandoned);
        if is_reply && ticket.awaits_reply() {
            self.signals.load.note_answer(ticket.number, outcome.now);
        }
        // What scores are worth is for the computer to say, which must not run under the lock.
        let score = match self.rules.computer {
            None => outcome.score,
            Some(_) => self.score(outcome.now),
        };
        let sample = Sample {
            outcome,
            began_at: ticket.began_at,
            score: score.map_or(1.0, |score| score.value() as f32),
            turn_length: self.signals.turn_length.get(),
            load: &self.signals.load,
        };
        let mut history = self.history();
        history.requests += 1;
        history.conduct.add(ticket, outcome);
        history.failures += u64::from(outcome.verdict == Verdict::Failure);
        if let Some(score) = outcome.score {
            self.add_score(&mut history, score, outcome.now);
        }
        (history.estimate).add(&sample, &self.rules, &self.signals.estimate);
    }

    #[inline]
    pub(crate) fn add_score(&self, history: &mut History, score: Score, now: Nanos) {
        history.average.add(score.value(), now, self.rules.bucket);
        if std::mem::take(&mut history.memo_is_blank) {
            self.memo_until.store(0, Relaxed);
        }
    }

    /// Gives a host with no traffic yet a first estimate of its latency.
    pub(crate) fn suggest_latency(&self, latency: Nanos) {
        let mut history = self.history();
        history.check_latency = Some(latency);
        // A check is no request, so only the latency that is shown takes it, and only for now.
        if !self.signals.estimate.is_measured() {
            self.signals
                .estimate
                .mean_latency
                .set(latency.max(1) as f32);
        }
    }

    /// The latency last given to [`suggest_latency`](Self::suggest_latency).
    pub(crate) fn check_latency(&self) -> Option<Nanos> {
        self.history().check_latency
    }

    /// Notes that an outage is over, after which the host may need warming.
    pub(crate) fn revive(&self, now: Nanos) {
        (self.history().estimate).revive(now, self.rules.window, &self.signals.estimate);
    }

    /// Forgets the host's failures and scores. Its latency and its totals stay.
    pub(crate) fn forgive(&self) {
        let mut history = self.history();
        history.average = Average::default();
        history.conduct.drop_evidence();
        history.estimate.forgive(&self.signals.estimate);
        self.memo_until.store(0, Relaxed);
    }
}
