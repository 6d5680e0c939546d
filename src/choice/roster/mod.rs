//! The hosts of a service and all that surrounds its selecter: membership, tiers, subsets,
//! slow start and ejection. `Service` and `Chooser` both stand on it. It does no I/O.

mod ailing;
mod ejection;
mod membership;
mod pick;
mod settings;
mod subset;
mod table;
mod view;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use arc_swap::ArcSwap;
use tokio::sync::Notify;

pub use ejection::Ejection;
pub(crate) use membership::Changes;
pub(crate) use pick::{Found, Picked, Room};
pub(crate) use settings::{ChoiceSettings, MOST_HOSTS, choice_setters, parse_hosts};

use self::ailing::Norms;
use self::ejection::SharedBlame;
use self::settings::Policy;
use self::table::{ChangeFeed, Table, TableGuard};
use self::view::View;
use crate::choice::record::{Exclusions, HostId, HostRecord, HostState, ScoreRules};
use crate::choice::select::Selecter;
use crate::status::{HostStatus, Status};
use crate::support::clock::{Clock, Nanos};
use crate::support::random::RngSource;
use crate::support::sync::Mutex;
use crate::values::address::Address;
use crate::values::config::ConfigError;
use crate::values::event::{Event, EventKind, EventSender, Events};
use crate::values::host::{Host, Origin};
use crate::values::host_role::HostRole;

/// A roster's owner, as background work sees it.
pub(crate) trait Fleet: Send + Sync + 'static {
    /// What the owner keeps for each host.
    type Handle: Clone + Send + Sync + 'static;

    fn roster(&self) -> &Roster<Self::Handle>;

    fn set_hosts(self: &Arc<Self>, hosts: Vec<Host>, origin: Origin) -> Result<(), ConfigError>;

    /// Tells that a host passes its health checks again, so its redial need not back off.
    fn revived(&self, record: &HostRecord) {
        let _ = record;
    }
}

/// `T` is what the owner keeps for each host: its "handle".
pub(crate) struct Roster<T> {
    pub(crate) name: Arc<str>,
    pub(crate) clock: Clock,
    pub(crate) rng_source: RngSource,
    /// Fired when a caller finds no host in rotation that can serve.
    pub(crate) exhausted: Arc<Notify>,
    pub(crate) is_strict: bool,
    selecter: Box<dyn Selecter>,
    rules: Arc<ScoreRules>,
    policy: Policy,
    table: Mutex<Table<T>>,
    view: ArcSwap<View<T>>,
    changes: ChangeFeed,
    /// When [`Roster::tick`] next has work.
    next_due: AtomicU64,
    /// When the last slow start ends, and the picks made while any was under way.
    ramps_until: AtomicU64,
    ramp_picks: AtomicU64,
    awaiting_hosts: AtomicBool,
    holds_back_unchecked: AtomicBool,
    blame: SharedBlame,
    /// A record's history may be locked under it, and nothing else.
    norms: Mutex<Norms>,
    events: EventSender,
}

impl<T: Clone> Roster<T> {
    /// Has `listener` called, with no lock held, after each change to the hosts on offer.
    pub(crate) fn set_listener(&mut self, listener: impl Fn() + Send + Sync + 'static) {
        self.changes.listener = Some(Box::new(listener));
    }

    /// Calls the listener, for a change that is not one to the table.
    pub(crate) fn notify_change(&self) {
        self.changes.notify();
    }

    fn table(&self) -> TableGuard<'_, T> {
        TableGuard::lock(&self.table, &self.changes)
    }

    pub(crate) fn subscribe(&self) -> Events {
        self.events.subscribe()
    }

    fn announce(&self, record: &HostRecord, kind: EventKind, reason: Option<String>) {
        let mut history = record.history();
        if history.last_event.is_none_or(|(last, _)| last != kind) {
            history.last_event = Some((kind, self.clock.now()));
        }
        drop(history);
        let address = record.address.clone();
        let event = Event {
            address,
            kind,
            reason,
        };
        self.events.announce(&self.name, event);
    }

    /// Every host, spare ones too, in the order added.
    pub(crate) fn records(&self) -> Vec<Arc<HostRecord>> {
        let table = self.table();
        table
            .entries
            .values()
            .map(|entry| entry.record.clone())
            .collect()
    }

    /// Every host's handle, in the order added.
    pub(crate) fn handles(&self) -> Arc<[T]> {
        self.fresh_view().everyone.clone()
    }

    pub(crate) fn record_of(&self, address: &Address) -> Option<Arc<HostRecord>> {
        let table = self.table();
        let entry = table.entries.get(table.ids.get(address)?)?;
        Some(entry.record.clone())
    }

    pub(crate) fn max_hosts(&self) -> usize {
        self.policy.max_hosts
    }

    /// While set, a caller who finds no host waits for one.
    pub(crate) fn set_awaiting_hosts(&self, awaiting: bool) {
        if self.awaiting_hosts.swap(awaiting, SeqCst) != awaiting {
            self.notify_change();
        }
    }

    pub(crate) fn is_awaiting_hosts(&self) -> bool {
        self.awaiting_hosts.load(SeqCst)
    }

    /// From now on, a host that joins others ranks behind them until it has been checked.
    pub(crate) fn hold_back_unchecked_hosts(&self) {
        self.holds_back_unchecked.store(true, SeqCst);
    }

    /// Lets a host that was held back take its rank.
    pub(crate) fn mark_checked(&self, record: &HostRecord) {
        if record.is_unchecked() {
            let mut table = self.table();
            record.set_unchecked(false);
            table.has_changed = true;
        }
    }

    /// Records the verdict of a host's health checks, and tells whether it is new.
    pub(crate) fn set_down(&self, record: &HostRecord, down: bool, reason: Option<String>) -> bool {
        self.set_outage(record, Exclusions::DOWN, down, reason)
    }

    /// Records whether a host can be dialled.
    pub(crate) fn set_unreachable(&self, record: &HostRecord, reason: Option<String>) {
        self.set_outage(record, Exclusions::UNREACHABLE, reason.is_some(), reason);
    }

    fn set_outage(&self, record: &HostRecord, flag: u16, on: bool, reason: Option<String>) -> bool {
        if !on && !record.exclusions().has(flag) {
            return false;
        }
        let mut table = self.table();
        let Some(entry) = table.entries.get_mut(&record.id) else {
            return false;
        };
        match flag {
            Exclusions::DOWN => entry.why_down = reason,
            _ => entry.why_unreachable = reason,
        }
        let is_new = table.set_flag(record, flag, on);
        if is_new && !record.exclusions().has(Exclusions::OUTAGE) {
            let now = self.clock.now();
            record.revive(now);
            self.begin_ramp(record, now);
        }
        self.announce_outage(table, record);
        is_new
    }

    /// Announces that an outage has begun, ended or changed its kind, if it has. Nothing is said
    /// of a drained host, which is expected to go down.
    fn announce_outage(&self, mut table: TableGuard<'_, T>, record: &HostRecord) {
        let Some(entry) = table.entries.get_mut(&record.id) else {
            return;
        };
        let outage = match record.exclusions().state() {
            HostState::Drained => return,
            HostState::OtherRole => Some(EventKind::OtherRole),
            _ => record
                .exclusions()
                .has(Exclusions::OUTAGE)
                .then_some(EventKind::Down),
        };
        if std::mem::replace(&mut entry.announced_outage, outage) != outage {
            let reason = entry.why_unreachable.clone().or(entry.why_down.clone());
            drop(table);
            self.announce(record, outage.unwrap_or(EventKind::Up), reason);
        }
    }

    /// Records the role that a dial found, and whether the dial failed only for that.
    pub(crate) fn set_role(&self, record: &HostRecord, role: Option<HostRole>, is_unwanted: bool) {
        record.exclusions().put(Exclusions::OTHER_ROLE, is_unwanted);
        let former = record.replace_role(role);
        if role == Some(HostRole::SecondPrimary) && former != role {
            let reason = "it takes writes, but another server of its cluster is the primary in use";
            self.announce(record, EventKind::SecondPrimary, Some(reason.to_owned()));
        }
    }

    /// Drains a host or brings it back, and tells whether it is listed.
    pub(crate) fn set_drained(&self, address: &Address, is_drained: bool) -> bool {
        let mut table = self.table();
        if !is_drained {
            table.drained.remove(address);
        }
        let Some(entry) = table.ids.get(address).and_then(|id| table.entries.get(id)) else {
            return false;
        };
        let record = entry.record.clone();
        if is_drained {
            // Hosts that were drained and never came back must not add up without end.
            if table.drained.len() >= self.policy.max_hosts {
                let Table { drained, ids, .. } = &mut *table;
                drained.retain(|address| ids.contains_key(address));
            }
            table.drained.insert(address.clone());
        }
        let is_new = table.set_flag(&record, Exclusions::DRAINED, is_drained);
        drop(table);
        if is_new && is_drained {
            record.history().conduct.drop_evidence();
            self.announce(&record, EventKind::Drained, None);
        } else if is_new {
            self.begin_ramp(&record, self.clock.now());
            self.announce(&record, EventKind::Undrained, None);
            self.announce_outage(self.table(), &record);
        }
        true
    }

    /// Moves a host behind every tier or back, and tells whether that is new.
    #[inline]
    pub(crate) fn set_backup(&self, record: &HostRecord, is_backup: bool) -> bool {
        let is_new = record.is_backup() != is_backup;
        if is_new {
            let mut table = self.table();
            record.set_backup(is_backup);
            table.has_changed = true;
        }
        is_new
    }

    /// `fill` adds what the owner knows of each host.
    /// With `only`, other hosts are left out.
    pub(crate) fn status(
        &self,
        now: Nanos,
        only: Option<&[HostId]>,
        fill: impl Fn(&T, &mut HostStatus),
    ) -> Status {
        let table = self.table();
        let is_closed = table.is_closed;
        let wanted: Vec<_> = match only {
            Some(ids) => ids.iter().filter_map(|id| table.entries.get(id)).collect(),
            None => table.entries.values().collect(),
        };
        let entries: Vec<_> = wanted
            .into_iter()
            .map(|e| {
                (
                    e.record.clone(),
                    e.handle.clone(),
                    e.reason(),
                    e.ejections.total,
                )
            })
            .collect();
        // Scores run the user's computer, which must not happen under the lock.
        drop(table);
        let view = self.fresh_view();
        let hosts = entries
            .into_iter()
            .map(|(record, handle, reason, ejections)| {
                let score = record.score(now);
                let traffic_note = self.traffic_note(&view, &record, now);
                let history = record.history();
                let state = record.exclusions().state();
                let changed_at = history.last_event.map_or(0, |(_, at)| at);
                let ailment = history.watch.ailment.filter(|_| state == HostState::Up);
                let mut host = HostStatus {
                    id: record.id,
                    address: record.address.clone(),
                    priority: record.priority(),
                    weight: record.weight(),
                    state,
                    unchanged_for: Duration::from_nanos(now.saturating_sub(changed_at)),
                    role: history.role_in(state),
                    reason,
                    ailment: ailment.map(|ailment| ailment.to_string()),
                    ailment_kind: ailment,
                    traffic_note,
                    score,
                    latency: record.latency(),
                    in_flight: record.in_flight(),
                    in_flight_limit: None,
                    requests: history.requests,
                    failures: history.failures,
                    dial_failures: 0,
                    ejections,
                    idle: 0,
                    lent: 0,
                    dialling: 0,
                    last_error: history.last_error.as_ref().map(|(text, _)| text.clone()),
                    health: None,
                };
                drop(history);
                fill(&handle, &mut host);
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
