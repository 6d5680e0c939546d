//! The model: what the driver and the callers have seen.

use std::collections::{BTreeMap, HashMap};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use banditpool::{Address, HostState};
use tokio::task;
use tokio::time::Instant;

use crate::script::{Ask, Call, Conduct, HOSTS, Setup};

/// More calls and polls than this at one instant are a busy loop.
const MOST_AT_ONCE: usize = 3_000;

pub fn address(host: usize) -> Address {
    format!("host{host}:1").parse().unwrap()
}

pub fn host_at(address: &Address) -> usize {
    usize::from(address.as_str().as_bytes()[4] - b'0')
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Phase {
    Dialling,
    Pooled,
    Testing,
    Lent,
    Closing,
}

#[derive(Debug)]
pub struct Entry {
    pub host: usize,
    pub phase: Phase,
    /// It failed, or may hold half an exchange.
    pub is_spoilt: bool,
    /// Its host has just failed on it, so a waiter with a dial under way may pass it up.
    pub is_doubtful: bool,
    /// Callers numbered from this came after it was retired.
    pub retired_from: Option<usize>,
    /// Its host has been removed since it was dialled.
    pub is_orphan: bool,
}

#[derive(Debug, Default)]
pub struct HostNotes {
    pub is_listed: bool,
    pub conduct: [Conduct; 3],
    /// Its last dial to end did not succeed, so it may be backing off.
    pub is_shaky: bool,
    checked_at: Option<Instant>,
    /// A dial has begun that may be a check, and has yet to be entered.
    pub has_unknown_dial: bool,
    /// Checks of its silence that have not passed. After one, it may raise the total cap.
    pub unanswered_checks: usize,
}

/// A caller who has no answer yet.
#[derive(Debug)]
pub struct Waiting {
    pub number: usize,
    pub ask: Ask,
    pub since: Instant,
    /// Hosts whose borrow tests have failed it, and that it may therefore pass over.
    pub let_down_by: [bool; HOSTS],
    pub tests_under_way: usize,
    /// When each of its borrow tests began.
    pub tested_at: Vec<Instant>,
    /// A host whose connection went to a later caller, and when.
    pub overtaken_on: Option<(usize, Instant)>,
    pub idle_seen_since: Option<Instant>,
    pub room_seen_since: Option<Instant>,
}

#[derive(Debug)]
pub struct Ledger {
    pub hosts: [HostNotes; HOSTS],
    pub conns: BTreeMap<usize, Entry>,
    pub waiting: HashMap<task::Id, Waiting>,
    pub callers: usize,
    pub max_conns: usize,
    /// The highest `max_conns` since the service was last idle: a dial may have been
    /// decided on under it.
    pub lax_max_conns: usize,
    pub max_total_conns: usize,
    pub is_closed: bool,
    pub selecter_panics: bool,
    pub last_dial_at: Instant,
    /// Each host's number, priority and state when the service was last idle.
    pub standings: Vec<(usize, u16, HostState)>,
    pub standings_since: Instant,
    pub breach: Option<String>,
    /// Callers who have left unserved or been cut off.
    vain_waits: usize,
    started: Instant,
    next_conn: usize,
    activity: (Instant, usize),
}

#[derive(Clone, Debug)]
pub struct Books(Arc<Mutex<Ledger>>);

impl Books {
    pub fn new(setup: &Setup) -> Self {
        let now = Instant::now();
        let mut hosts: [HostNotes; HOSTS] = Default::default();
        for host in &mut hosts[..setup.priorities.len()] {
            host.is_listed = true;
        }
        Self(Arc::new(Mutex::new(Ledger {
            hosts,
            conns: BTreeMap::new(),
            waiting: HashMap::new(),
            callers: 0,
            max_conns: setup.max_conns,
            lax_max_conns: setup.max_conns,
            max_total_conns: setup.max_total_conns.unwrap_or(usize::MAX),
            is_closed: false,
            selecter_panics: false,
            last_dial_at: now,
            standings: Vec::new(),
            standings_since: now,
            breach: None,
            vain_waits: 0,
            started: now,
            next_conn: 0,
            activity: (now, 0),
        })))
    }

    pub fn open(&self) -> MutexGuard<'_, Ledger> {
        self.0.lock().unwrap()
    }
}

impl Ledger {
    /// Notes the first breach. A panic would not do: the service contains those.
    pub fn require(&mut self, holds: bool, breach: impl FnOnce(&Self) -> String) {
        if !holds && self.breach.is_none() {
            let (when, what) = (self.started.elapsed(), breach(self));
            self.breach = Some(format!("after {when:?}: {what}\n{:?}", self.conns));
        }
    }

    /// Counts a call or a poll, and tells whether it may go on.
    pub fn note_activity(&mut self) -> bool {
        let (now, (at, count)) = (Instant::now(), self.activity);
        self.activity = (now, if at == now { count + 1 } else { 1 });
        let is_calm = self.activity.1 < MOST_AT_ONCE;
        self.require(is_calm, |_| "a busy loop".into());
        is_calm
    }

    pub fn conduct(&self, host: usize, call: Call) -> Conduct {
        self.hosts[host].conduct[call as usize]
    }

    pub fn of_host(&self, host: usize) -> impl Iterator<Item = &Entry> {
        (self.conns.values()).filter(move |conn| conn.host == host && !conn.is_orphan)
    }

    pub fn count(&self, host: usize, phase: Phase) -> usize {
        self.of_host(host).filter(|c| c.phase == phase).count()
    }

    pub fn any_in(&self, phase: Phase) -> bool {
        self.conns.values().any(|conn| conn.phase == phase)
    }

    /// Returns the new connection's number, or `None` if it is to check a silent host. The two look
    /// alike, so `dials_in_status` tells whether the service counts this dial.
    pub fn begin_dial(&mut self, host: usize, dials_in_status: usize) -> Option<usize> {
        let is_wanted = self.hosts[host].is_listed && !self.is_closed;
        self.require(is_wanted, |_| format!("host {host} is dialled, but gone"));
        let (own, all) = (self.of_host(host).count(), self.conns.len());
        if dials_in_status <= self.count(host, Phase::Dialling) {
            let checked_at = self.hosts[host].checked_at;
            let is_due = checked_at.is_none_or(|at| at.elapsed() >= Duration::from_secs(1));
            self.require(is_due, |_| format!("host {host} is checked too often"));
            self.hosts[host].checked_at = Some(Instant::now());
            self.hosts[host].unanswered_checks += 1;
            self.hosts[host].is_shaky = true;
            return None;
        }
        self.require(own < self.lax_max_conns, |_| {
            format!("host {host} is over max_conns")
        });
        let hung = self.hosts.iter().filter(|it| it.unanswered_checks > 0);
        let cap = self.max_total_conns.saturating_add(hung.count());
        self.require(all < cap, |_| "over max_total_conns".into());
        self.last_dial_at = Instant::now();
        self.next_conn += 1;
        let entry = Entry {
            host,
            phase: Phase::Dialling,
            is_spoilt: false,
            is_doubtful: false,
            retired_from: None,
            is_orphan: false,
        };
        self.conns.insert(self.next_conn, entry);
        Some(self.next_conn)
    }

    pub fn note_vain_wait(&mut self) {
        self.vain_waits += 1;
    }

    /// Only an overload may change the order in which callers are served, and it takes three.
    pub fn may_be_overloaded(&self) -> bool {
        self.vain_waits >= 3
    }

    pub fn entry(&mut self, conn: usize) -> &mut Entry {
        self.conns.get_mut(&conn).expect("an open connection")
    }

    /// Moves a connection on, and objects unless it was in the phase `from`.
    pub fn shift(&mut self, conn: usize, from: Phase, to: Phase) {
        let was = std::mem::replace(&mut self.entry(conn).phase, to);
        self.require(was == from, |_| {
            format!("connection {conn} went from {was:?} to {to:?}")
        });
    }

    pub fn retire(&mut self, picks: impl Fn(&Entry) -> bool) {
        for conn in self.conns.values_mut().filter(|conn| picks(conn)) {
            conn.retired_from.get_or_insert(self.callers);
        }
    }

    pub fn remove_host(&mut self, host: usize) {
        self.retire(|conn| conn.host == host);
        for conn in self.conns.values_mut() {
            conn.is_orphan |= conn.host == host;
        }
        self.hosts[host].is_listed = false;
        self.hosts[host].is_shaky = false;
    }
}
