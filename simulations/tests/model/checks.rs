//! What must hold whenever the service has nothing left to do but wait.

use std::time::Duration;

use banditpool::select::ConsistentHash;
use banditpool::{Chooser, GetOptions, HostState, HostStatus, Status};
use tokio::time::Instant;

use crate::ledger::{Ledger, Phase, Waiting, address, host_at};
use crate::script::{HOSTS, KEYS, Picker, Setup};

/// Tokio rounds timers up to the millisecond.
pub const ROUNDING: Duration = Duration::from_millis(3);
/// How long a caller may wait on its own host while another could serve it.
pub const PATIENCE: Duration = Duration::from_millis(250);

pub struct Checks {
    /// For each key, the hosts from its first choice to its last; empty if keys pin no one.
    homes: Vec<Vec<usize>>,
    max_waiters: usize,
}

impl Checks {
    pub fn new(setup: &Setup) -> Self {
        let pins = setup.selecter == Picker::ConsistentHash && !setup.spill_when_full;
        Self {
            homes: (0..KEYS).filter(|_| pins).map(homes_of).collect(),
            // The ledger does not see who finds an expired connection, and so may pass the limit.
            max_waiters: (setup.max_waiters.filter(|_| !setup.short_lived)).unwrap_or(usize::MAX),
        }
    }

    pub fn run(&self, ledger: &mut Ledger, status: &Status) {
        ledger.lax_max_conns = ledger.max_conns;
        self.compare_totals(ledger, status);
        for host in &status.hosts {
            compare_host(ledger, host);
        }
        let stray = (ledger.conns.iter()).find(|(_, conn)| {
            conn.phase == Phase::Pooled && (conn.is_spoilt || conn.retired_from.is_some())
        });
        let stray = stray.map(|(&id, _)| id);
        ledger.require(stray.is_none(), |_| format!("{stray:?} was not closed"));

        let mut waiting = std::mem::take(&mut ledger.waiting);
        let mut callers: Vec<_> = waiting.values_mut().collect();
        callers.sort_by_key(|caller| caller.number);
        let standings = status
            .hosts
            .iter()
            .map(|host| (host_at(&host.address), host.priority, host.state));
        let standings: Vec<_> = standings.collect();
        if standings != ledger.standings {
            (ledger.standings, ledger.standings_since) = (standings, Instant::now());
        }
        for caller in callers {
            self.watch(ledger, status, caller);
        }
        ledger.waiting = waiting;
    }

    fn compare_totals(&self, ledger: &mut Ledger, status: &Status) {
        let listed = ledger.hosts.iter().filter(|host| host.is_listed).count();
        let callers = ledger.waiting.values();
        let untested = callers.filter(|caller| caller.tests_under_way == 0).count();
        // A caller whose test is slow may also be queued for another host.
        // One whose connection proved unfit keeps its place, even past `max_waiters`.
        let callers = ledger.waiting.values();
        let returned = callers
            .filter(|caller| !caller.tested_at.is_empty())
            .count();
        let most = self.max_waiters.saturating_add(returned);
        let waiters = untested..=ledger.waiting.len().min(most);
        let agrees = status.conns == ledger.conns.len()
            && status.hosts.len() == listed
            && status.is_closed == ledger.is_closed
            && waiters.contains(&status.waiters)
            && !(ledger.is_closed && status.waiters > 0);
        ledger.require(agrees, |_| format!("{waiters:?} wait, but {status:?}"));
    }

    /// No caller outstays its deadline, is overtaken, or sleeps beside capacity that it could use.
    fn watch(&self, ledger: &mut Ledger, status: &Status, caller: &mut Waiting) {
        let now = Instant::now();
        let deadline = caller.since + Duration::from_millis(caller.ask.millis) + ROUNDING;
        ledger.require(now <= deadline, |_| format!("{caller:?} is overdue"));

        let hosts = self.usable_hosts(status, caller, ledger.max_conns);
        // A key may have been bound to another host a moment ago.
        let is_free = caller.ask.key.is_none() && caller.tested_at.is_empty();
        // At a change of hosts, waiters and newcomers all choose afresh.
        let overtaken_on = (caller.overtaken_on.take())
            .filter(|&(_, at)| is_free && at > ledger.standings_since)
            .map(|(host, _)| host);
        ledger.require(
            overtaken_on.is_none_or(|host| !hosts.contains(&host)),
            |_| format!("{caller:?} was overtaken on host {overtaken_on:?}\n{status:?}"),
        );
        let sees_idle = hosts.iter().any(|&h| ledger.count(h, Phase::Pooled) > 0);
        // At the total cap, an idle connection can make way, unless one is doing so already.
        let has_place = ledger.conns.len() < ledger.max_total_conns
            || ledger.any_in(Phase::Pooled) && !ledger.any_in(Phase::Closing);
        let could_dial = |&host: &usize| {
            ledger.of_host(host).count() < ledger.max_conns
                && ledger.count(host, Phase::Dialling) == 0
                && !ledger.hosts[host].is_shaky
        };
        let sees_room = has_place && hosts.iter().any(could_dial);

        let since = |seen: Option<Instant>| seen.unwrap_or(now);
        caller.idle_seen_since = sees_idle.then(|| since(caller.idle_seen_since));
        caller.room_seen_since =
            sees_room.then(|| since(caller.room_seen_since).max(ledger.last_dial_at));
        for (seen, what) in [
            (caller.idle_seen_since, "an idle connection"),
            (caller.room_seen_since, "room for a dial"),
        ] {
            ledger.require(now - since(seen) <= PATIENCE + ROUNDING, |_| {
                format!("{caller:?} sleeps beside {what} on one of {hosts:?}\n{status:?}")
            });
        }
    }

    /// Hosts that the caller has no reason to pass over.
    fn usable_hosts(&self, status: &Status, caller: &Waiting, max_conns: usize) -> Vec<usize> {
        if caller.tests_under_way > 0 {
            return Vec::new();
        }
        let in_rotation = status.hosts.iter().filter(|host| {
            matches!(host.state, HostState::Up | HostState::Trial)
                && caller.ask.avoid != Some(host_at(&host.address))
        });
        let best = in_rotation.clone().map(|host| host.priority).min();
        let mut tier: Vec<_> = in_rotation.filter(|h| Some(h.priority) == best).collect();
        let homes = (caller.ask.key).and_then(|key| self.homes.get(usize::from(key)));
        if let Some(homes) = homes {
            tier.sort_by_key(|host| homes.iter().position(|&h| h == host_at(&host.address)));
            tier.truncate(1);
        }
        let is_held_back = |host: &HostStatus| {
            (host.in_flight_limit).is_some_and(|limit| limit < max_conns && host.lent >= limit)
        };
        let sound = tier
            .iter()
            .filter(|host| host.state == HostState::Up && !is_held_back(host));
        let sound = sound.map(|host| host_at(&host.address));
        sound.filter(|&host| !caller.let_down_by[host]).collect()
    }
}

fn compare_host(ledger: &mut Ledger, status: &HostStatus) {
    let count = |phase| ledger.count(host_at(&status.address), phase);
    let (lent, testing) = (count(Phase::Lent), count(Phase::Testing));
    let agrees = status.idle == count(Phase::Pooled)
        && status.dialling == count(Phase::Dialling)
        && status.lent == lent + testing
        && (lent..=lent + testing).contains(&status.in_flight)
        && (status.idle == 0 || status.idle + status.lent <= ledger.max_conns);
    ledger.require(agrees, |_| format!("the counts differ: {status:?}"));
}

pub fn homes_of(key: u8) -> Vec<usize> {
    let chooser = Chooser::builder("homes")
        .hosts((0..HOSTS).map(address))
        .selecter(ConsistentHash::new())
        .build()
        .unwrap();
    let options = GetOptions::new().key([key]);
    let next_home = || {
        let home = chooser.get_with(&options).unwrap().address().clone();
        chooser.remove(&home);
        host_at(&home)
    };
    std::iter::repeat_with(next_home).take(HOSTS).collect()
}
