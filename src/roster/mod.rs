//! The hosts of a service and all that surrounds its selecter: membership, tiers, subsets,
//! slow start and ejection. `Service` and `Chooser` both stand on it. It does no I/O.

mod ejection;
mod membership;
mod pick;
mod settings;
mod subset;
mod table;
mod view;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::SeqCst};

use arc_swap::ArcSwap;
use tokio::sync::Notify;

pub use ejection::Ejection;
pub(crate) use membership::Changes;
pub(crate) use pick::{Found, Picked, Room};
pub(crate) use settings::{ChoiceSettings, MOST_HOSTS, choice_setters, parse_hosts};

use self::ejection::SharedBlame;
use self::settings::Policy;
use self::table::Table;
use self::view::View;
use crate::clock::{Clock, Nanos};
use crate::config::ConfigError;
use crate::event::{Event, EventKind, Events, Herald};
use crate::host::{Host, Origin};
use crate::random::Entropy;
use crate::record::{HostId, Member, ScoreRules, Standing};
use crate::select::Selecter;
use crate::status::{HostStatus, Status};
use crate::sync::Mutex;

/// A roster's owner, as background work sees it.
pub(crate) trait Fleet: Send + Sync + 'static {
    /// What the owner keeps for each host.
    type Seat: Clone + Send + Sync + 'static;

    fn roster(&self) -> &Roster<Self::Seat>;

    fn set_hosts(self: &Arc<Self>, hosts: Vec<Host>, origin: Origin) -> Result<(), ConfigError>;

    /// Lets waiting callers choose again, after a change made on the roster itself.
    fn changed(&self);

    /// Tells that a host passes its health checks again, so its redial need not back off.
    fn revived(&self, member: &Member) {
        let _ = member;
    }
}

/// `T` is what the owner keeps for each host: its "seat".
pub(crate) struct Roster<T> {
    pub(crate) name: Arc<str>,
    pub(crate) clock: Clock,
    pub(crate) entropy: Entropy,
    /// Fired when a caller finds no host in rotation that can serve.
    pub(crate) exhausted: Arc<Notify>,
    pub(crate) is_strict: bool,
    selecter: Box<dyn Selecter>,
    rules: Arc<ScoreRules>,
    policy: Policy,
    table: Mutex<Table<T>>,
    view: ArcSwap<View<T>>,
    /// 0 while the view matches the table; then 1 more than the picks that it has served.
    staleness: AtomicUsize,
    /// When [`Roster::tick`] next has work.
    next_due: AtomicU64,
    /// When the last slow start ends, and the picks made while any was under way.
    ramps_until: AtomicU64,
    ramp_picks: AtomicU64,
    awaiting_hosts: AtomicBool,
    holds_back_unchecked: AtomicBool,
    blame: SharedBlame,
    herald: Herald,
}

impl<T: Clone> Roster<T> {
    pub(crate) fn subscribe(&self) -> Events {
        self.herald.subscribe()
    }

    fn announce(&self, member: &Member, kind: EventKind, reason: Option<String>) {
        let address = member.address.clone();
        let event = Event {
            address,
            kind,
            reason,
        };
        self.herald.announce(&self.name, event);
    }

    /// Every host, spare ones too, in the order added.
    pub(crate) fn members(&self) -> Vec<Arc<Member>> {
        let table = self.table.lock();
        table
            .entries
            .values()
            .map(|entry| entry.member.clone())
            .collect()
    }

    /// Every host's seat, in the order added.
    pub(crate) fn seats(&self) -> Arc<[T]> {
        self.fresh_view().everyone.clone()
    }

    pub(crate) fn max_hosts(&self) -> usize {
        self.policy.max_hosts
    }

    /// While set, a caller who finds no host waits for one.
    pub(crate) fn set_awaiting_hosts(&self, awaiting: bool) {
        self.awaiting_hosts.store(awaiting, SeqCst);
    }

    pub(crate) fn is_awaiting_hosts(&self) -> bool {
        self.awaiting_hosts.load(SeqCst)
    }

    /// From now on, a host that joins others ranks behind them until it has been checked.
    pub(crate) fn hold_back_unchecked_hosts(&self) {
        self.holds_back_unchecked.store(true, SeqCst);
    }

    /// Lets a host that was held back take its rank, and tells whether it was.
    pub(crate) fn mark_checked(&self, member: &Member) -> bool {
        let was_held = member.is_unchecked();
        if was_held {
            let _table = self.table.lock();
            member.set_unchecked(false);
            self.mark_stale();
        }
        was_held
    }

    /// Records the verdict of a host's health checks, and tells whether it is new.
    pub(crate) fn set_down(&self, member: &Member, down: bool, reason: Option<String>) -> bool {
        self.set_outage(member, Standing::DOWN, down, reason)
    }

    /// Records whether a host can be dialled, and tells whether that is new.
    pub(crate) fn set_unreachable(&self, member: &Member, reason: Option<String>) -> bool {
        self.set_outage(member, Standing::UNREACHABLE, reason.is_some(), reason)
    }

    fn set_outage(&self, member: &Member, flag: u8, on: bool, reason: Option<String>) -> bool {
        const OUTAGE: u8 = Standing::DOWN | Standing::UNREACHABLE;
        if !on && !member.standing().has(flag) {
            return false;
        }
        let mut table = self.table.lock();
        let Some(entry) = table.entries.get_mut(&member.id) else {
            return false;
        };
        match flag {
            Standing::DOWN => entry.why_down.clone_from(&reason),
            _ => entry.why_unreachable.clone_from(&reason),
        }
        let was_out = member.standing().has(OUTAGE);
        if !self.put_flag(&mut table, member, flag, on) {
            return false;
        }
        let is_out = member.standing().has(OUTAGE);
        drop(table);
        match (was_out, is_out) {
            (false, true) => self.announce(member, EventKind::Down, reason),
            (true, false) => {
                let now = self.clock.now();
                member.revive(now);
                self.begin_ramp(member, now);
                self.announce(member, EventKind::Up, None);
            }
            _ => {}
        }
        true
    }

    /// Moves a host behind every tier or back, and tells whether that is new.
    #[inline]
    pub(crate) fn set_backup(&self, member: &Member, is_backup: bool) -> bool {
        let is_new = member.is_backup() != is_backup;
        if is_new {
            let _table = self.table.lock();
            member.set_backup(is_backup);
            self.mark_stale();
        }
        is_new
    }

    /// Changes a host's standing, with the counts, the subset and the view that follow it.
    fn put_flag(&self, table: &mut Table<T>, member: &Member, flags: u8, on: bool) -> bool {
        let changed = table.put_flag(member, flags, on);
        if changed {
            table.redraw_subset();
            self.mark_stale();
        }
        changed
    }

    /// `fill` adds what the owner knows of each host.
    /// With `only`, other hosts are left out.
    pub(crate) fn status(
        &self,
        now: Nanos,
        only: Option<&[HostId]>,
        fill: impl Fn(&T, &mut HostStatus),
    ) -> Status {
        let table = self.table.lock();
        let is_closed = table.is_closed;
        let wanted: Vec<_> = match only {
            Some(ids) => ids.iter().filter_map(|id| table.entries.get(id)).collect(),
            None => table.entries.values().collect(),
        };
        let entries: Vec<_> = wanted
            .into_iter()
            .map(|e| {
                (
                    e.member.clone(),
                    e.seat.clone(),
                    e.reason(),
                    e.sentence.total,
                )
            })
            .collect();
        // Scores run the user's computer, which must not happen under the lock.
        drop(table);
        let view = self.fresh_view();
        let hosts = entries
            .into_iter()
            .map(|(member, seat, reason, ejections)| {
                let score = member.score(now);
                let traffic_note = self.traffic_note(&view, &member, now);
                let history = member.history();
                let mut host = HostStatus {
                    id: member.id,
                    address: member.address.clone(),
                    priority: member.priority(),
                    weight: member.weight(),
                    state: member.standing().state(),
                    reason,
                    traffic_note,
                    score,
                    latency: member.latency(),
                    in_flight: member.in_flight(),
                    requests: history.requests,
                    failures: history.failures,
                    dial_failures: 0,
                    ejections,
                    idle: 0,
                    lent: 0,
                    dialling: 0,
                    last_error: None,
                    health: None,
                };
                drop(history);
                fill(&seat, &mut host);
                host
            });
        Status {
            name: self.name.to_string(),
            hosts: hosts.collect(),
            waiters: 0,
            conns: 0,
            is_closed,
            discovery: None,
        }
    }
}
