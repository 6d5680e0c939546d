//! Locks, tasks and timers: it carries out what `pool` and `queue` decide.
//!
//! # Which lock guards what
//!
//! | Lock | Taken through | Guards |
//! |---|---|---|
//! | waiting, one a service | [`Engine::waiting`] | the `WaitQueue` and the `TotalCap` |
//! | pool, one a host | [`Endpoint::pool`] | that host's `HostPool` |
//! | outage, redials, survey | methods of [`Engine`] | one small value each |
//! | mailbox, one a waiter | [`Mailbox`] | the news for that waiter |
//!
//! Only the first two are ever held together: waiting, then one pool. The roster's locks are
//! never taken under any of these. No task is spawned, no waiter woken and no code of the user's
//! run under them.
//!
//! # No wake-up is lost
//!
//! A connection goes idle either under the waiting lock, or under its pool's lock with no waiter
//! counted. A waiter counts itself in, and then looks at the pools under their locks. So one of
//! the two sees the other. A waiter also reads [`Engine::replan_epoch`] before it plans, and plans
//! again if that has moved by the time it is in line.
//!
//! # Every await has a guard
//!
//! `WaiterGuard`, `TestGuard`, `DialGuard`, `BackgroundGuard`, `CloseGuard` and [`Loan`] put the
//! counts right when they are dropped. So a future can be cancelled anywhere.

mod background;
mod borrow;
mod borrow_test;
mod dial;
mod driver_calls;
mod driver_check;
mod ending;
mod endpoint;
mod explain;
mod heartbeat;
mod lease;
mod lifecycle;
mod loan;
mod mailbox;
mod total_cap;
mod upkeep;
mod wait;
mod waiting;

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
use std::sync::{Arc, Weak};

use tokio::runtime::{Handle, RuntimeFlavor};
use tokio::sync::{Notify, watch};

pub(crate) use borrow::borrow;
pub(crate) use driver_check::DriverCheck;
pub(crate) use ending::Report;
pub(crate) use explain::count_failure;
pub(crate) use lifecycle::{close, ready};
pub(crate) use loan::Loan;
pub(crate) use upkeep::start_upkeep;

use self::ending::UsualEnding;
use self::endpoint::Endpoint;
use self::explain::Survey;
use self::heartbeat::Heartbeat;
use self::waiting::{Waiting, WaitingGuard};
use crate::choice::record::{HostId, HostRecord};
use crate::choice::roster::{Changes, Fleet, Roster};
use crate::discovery::Background;
use crate::driver::Driver;
use crate::pooling::pool::Limits;
use crate::pooling::queue::{Acceptable, Outage};
use crate::status::Status;
use crate::support::clock::Nanos;
use crate::support::open_files;
use crate::support::sync::{self, Apart, Mutex};
use crate::telemetry::{ConnLimits, FleetSummary, HostSummary, Meter, Reported, Reporter};
use crate::values::config::ConfigError;
use crate::values::host::{Host, Origin};

/// The warning about dropped connections takes at least this many of them.
const DROPS_TO_WARN: u64 = 20;

type HostRef<D> = Arc<Endpoint<D>>;
/// When each host that is backing off may dial again.
type Redials<D> = BTreeMap<(Nanos, HostId), Weak<Endpoint<D>>>;

/// What a service's handles, connections and tasks share.
pub(crate) struct Engine<D: Driver> {
    pub(crate) driver: D,
    pub(crate) roster: Roster<HostRef<D>>,
    pub(crate) meter: Meter,
    pub(crate) background: Background,
    pub(crate) limits: Limits,
    reporter: Reporter,
    /// What a new host's pool starts with.
    max_conns: AtomicUsize,
    /// Whether the user has set that.
    has_max_conns: AtomicBool,
    max_total_conns: Option<usize>,
    /// With this many connections, no more are opened only to be kept ready.
    prespawn_budget: usize,
    /// Connections dialling, open or closing, those of removed hosts included.
    conns: sync::AtomicUsize,
    /// Under `max_total_conns`, the pools that have an idle connection or are locked for a change.
    pools_with_idle: sync::AtomicUsize,
    waiting: Apart<Mutex<Waiting<D>>>,
    /// A copy of `WaitQueue::spans_hosts`, which every borrow and return reads.
    waiters_span_hosts: sync::AtomicBool,
    replan_epoch: sync::AtomicU64,
    outage: Mutex<Outage>,
    redials: Mutex<Redials<D>>,
    survey: Mutex<Option<Survey<D::Error>>>,
    /// A copy of `WaitQueue::overloaded_until`, which every return reads.
    overloaded_until: AtomicU64,
    usual_ending: UsualEnding,
    /// Connections that were ever opened, and those closed because their first loan was dropped.
    opened: AtomicU64,
    dropped_unused: AtomicU64,
    has_warned_of_drops: AtomicBool,
    heartbeat: Heartbeat,
    /// Wakes the upkeep task when something falls due sooner than it planned.
    upkeep: Notify,
    /// Wakes `ready` and `close`: a dial has ended, or the last connection has gone.
    progress: Notify,
    runtime: Handle,
    /// Such a runtime runs our tasks only while someone blocks on it.
    is_single_threaded: bool,
    is_closed: AtomicBool,
    has_lost_runtime: AtomicBool,
    is_stopped: watch::Sender<bool>,
}

impl<D: Driver> Engine<D> {
    pub(crate) fn new(
        driver: D,
        roster: Roster<HostRef<D>>,
        (meter, reporter): (Meter, Reporter),
        limits: Limits,
        max_total_conns: Option<usize>,
        runtime: Handle,
    ) -> Self {
        Self {
            driver,
            roster,
            meter,
            reporter,
            background: Background::default(),
            max_conns: limits.max_conns(false).into(),
            has_max_conns: limits.max_conns.is_some().into(),
            max_total_conns,
            prespawn_budget: match limits.prespawn_conns {
                Some(_) => usize::MAX,
                None => open_files::prespawn_budget(),
            },
            conns: sync::AtomicUsize::new(0),
            pools_with_idle: sync::AtomicUsize::new(0),
            waiting: Apart(Mutex::new(Waiting::new(limits.max_waiters))),
            waiters_span_hosts: sync::AtomicBool::new(false),
            replan_epoch: sync::AtomicU64::new(0),
            limits,
            outage: Mutex::default(),
            redials: Mutex::default(),
            survey: Mutex::default(),
            overloaded_until: AtomicU64::new(0),
            usual_ending: UsualEnding::default(),
            opened: AtomicU64::new(0),
            dropped_unused: AtomicU64::new(0),
            has_warned_of_drops: AtomicBool::new(false),
            heartbeat: Heartbeat::default(),
            upkeep: Notify::new(),
            progress: Notify::new(),
            is_single_threaded: runtime.runtime_flavor() == RuntimeFlavor::CurrentThread,
            runtime,
            is_closed: AtomicBool::new(false),
            has_lost_runtime: AtomicBool::new(false),
            is_stopped: watch::Sender::new(false),
        }
    }

    #[inline]
    pub(crate) fn now(&self) -> Nanos {
        self.roster.clock.now()
    }

    /// Whether the caller runs on another runtime than ours, and ours may be standing still.
    #[inline]
    fn cannot_rely_on_upkeep(&self) -> bool {
        self.is_single_threaded && Handle::try_current().is_ok_and(|h| h.id() != self.runtime.id())
    }

    #[inline]
    fn waiting(&self) -> WaitingGuard<'_, D> {
        WaitingGuard::new(self, self.waiting.lock())
    }

    fn replan_epoch(&self) -> u64 {
        self.replan_epoch.load(SeqCst)
    }

    /// Has the waiters that `is_affected` picks plan again, and any caller who is planning now.
    fn replan(&self, is_affected: impl Fn(&Acceptable<HostRef<D>>) -> bool) {
        self.replan_epoch.fetch_add(1, SeqCst);
        self.waiting().queue.replan(is_affected);
    }

    /// Has the waiters whom `max_total_conns` holds up plan again, and any caller who is planning.
    fn replan_capped(&self) {
        self.replan_epoch.fetch_add(1, SeqCst);
        self.waiting().queue.replan_capped();
    }

    /// Whether callers have lately missed their deadlines for lack of capacity.
    fn is_overloaded(&self, now: Nanos) -> bool {
        now < self.overloaded_until.load(Relaxed)
    }

    /// A connection is closed because its first borrower dropped it.
    fn note_dropped_unused(&self) {
        let dropped = self.dropped_unused.fetch_add(1, Relaxed) + 1;
        let is_most = dropped >= DROPS_TO_WARN && 2 * dropped > self.opened.load(Relaxed);
        if is_most && !self.has_warned_of_drops.swap(true, Relaxed) {
            tracing::warn!(
                service = &*self.roster.name,
                "most connections are closed after one use, because they are dropped without a \
                 release; use `run`, call `release`, implement `Driver::is_clean`, or set \
                 `keep_on_drop`"
            );
        }
    }

    pub(crate) fn conns(&self) -> usize {
        self.conns.load(SeqCst)
    }

    #[inline]
    fn is_at_cap(&self) -> bool {
        self.max_total_conns.is_some_and(|cap| self.conns() >= cap)
    }

    /// Under `max_total_conns`, whether a look at every pool could find an idle connection.
    fn may_have_idle(&self) -> bool {
        self.pools_with_idle.load(SeqCst) > 0
    }

    /// Counts a pool in (1) or out (-1) of those with an idle connection.
    #[inline]
    fn count_pool_with_idle(&self, step: isize) {
        if self.max_total_conns.is_some() {
            self.pools_with_idle.fetch_add(step as usize, SeqCst);
        }
    }

    /// Counts a dial in, if `max_total_conns` allows.
    fn take_place(&self) -> bool {
        let cap = self.max_total_conns.unwrap_or(usize::MAX);
        let take = |conns| (conns < cap).then_some(conns + 1);
        self.conns.fetch_update(SeqCst, SeqCst, take).is_ok()
    }

    fn free_place(&self) {
        if self.conns.fetch_sub(1, SeqCst) == 1 {
            self.progress.notify_waiters();
        }
    }

    fn outage<R>(&self, visit: impl FnOnce(&mut Outage) -> R) -> R {
        visit(&mut self.outage.lock())
    }

    /// Has `host` plan its dials again at the time `at`, in place of the `former`.
    fn schedule_redial(&self, host: &HostRef<D>, former: Option<Nanos>, at: Nanos) {
        let mut redials = self.redials.lock();
        former.and_then(|former| redials.remove(&(former, host.record.id)));
        redials.insert((at, host.record.id), Arc::downgrade(host));
        drop(redials);
        self.upkeep.notify_one();
    }

    /// A host whose back-off has run out, or else when the next one's does.
    fn next_redial(&self, now: Nanos) -> Result<Weak<Endpoint<D>>, Nanos> {
        let mut redials = self.redials.lock();
        match redials.first_entry() {
            Some(first) if first.key().0 <= now => Ok(first.remove()),
            first => Err(first.map_or(Nanos::MAX, |first| first.key().0)),
        }
    }

    /// The hosts as an error tells of them. A large fleet's survey serves several errors.
    fn survey(&self, now: Nanos) -> Survey<D::Error> {
        let recent = (self.survey.lock().as_mut()).and_then(|survey| survey.reuse(now));
        recent.unwrap_or_else(|| {
            let survey = Survey::of(&self.roster.handles(), now);
            let former = self.survey.lock().replace(survey.clone());
            drop(former);
            survey
        })
    }

    /// `None` once the host has been removed.
    fn endpoint(&self, id: HostId) -> Option<HostRef<D>> {
        let hosts = self.roster.handles();
        let index = hosts.binary_search_by_key(&id, |host| host.record.id);
        Some(hosts[index.ok()?].clone())
    }

    pub(crate) fn add(self: &Arc<Self>, host: &Host) -> Result<(), ConfigError> {
        self.apply(
            &self
                .roster
                .add(host, |record| Endpoint::new(self, record))?,
        );
        Ok(())
    }

    /// Tells whether the host was there.
    pub(crate) fn remove(&self, host: &Host) -> bool {
        let changes = self.roster.remove(host.address());
        self.apply(&changes);
        !changes.is_empty()
    }

    fn apply(&self, changes: &Changes<HostRef<D>>) {
        if changes.is_empty() {
            return;
        }
        self.outage(|outage| outage.hosts_changed(changes.added.len(), changes.removed.len()));
        changes.removed.iter().for_each(|(_, host)| host.retire());
        changes.added.iter().for_each(|(_, host)| host.dispatch());
        self.changed();
    }

    pub(crate) fn set_max_conns(&self, count: usize) {
        self.has_max_conns.store(true, SeqCst);
        self.max_conns.store(count, SeqCst);
        for host in self.roster.handles().iter() {
            // Read again under the lock, so that of two calls at once the same one wins everywhere.
            let surplus = host.pool().set_max_conns(self.max_conns.load(SeqCst));
            host.close_all(surplus);
            host.dispatch();
        }
        self.changed();
    }

    pub(crate) fn retire_conns(&self) {
        self.roster.handles().iter().for_each(Endpoint::renew);
        self.redial_now();
    }

    /// Ends every back-off, since what failed may have been mended.
    pub(crate) fn redial_now(&self) {
        self.outage(Outage::forget);
        for host in self.roster.handles().iter() {
            host.pool().forgive_dials(&self.limits);
            host.dispatch();
        }
        self.changed();
    }

    pub(crate) fn status(&self) -> Status {
        self.status_of(None)
    }

    /// With `only`, other hosts are left out.
    fn status_of(&self, only: Option<&[HostId]>) -> Status {
        let now = self.now();
        let mut status = (self.roster).status(now, only, |host, status| host.fill(status, now));
        status.waiters = self.waiting().queue.len();
        status.conns = self.conns();
        self.background.complete(status)
    }

    /// Runs `task` until it ends or the service stops.
    pub(crate) fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        let stopped = self.stopped();
        self.runtime.spawn(async move {
            tokio::select! {
                biased;
                () = stopped => {}
                () = task => {}
            }
        });
    }

    /// Ends once `close` has drained, or the service is forced closed or dropped.
    fn stopped(&self) -> impl Future<Output = ()> + Send + use<D> {
        let mut is_stopped = self.is_stopped.subscribe();
        async move { drop(is_stopped.wait_for(|&is_stopped| is_stopped).await) }
    }

    #[inline]
    fn is_closed(&self) -> bool {
        self.is_closed.load(SeqCst)
    }

    /// Turns callers away, and lets every connection go as soon as it is free.
    fn begin_close(&self) {
        if self.is_closed.swap(true, SeqCst) {
            return;
        }
        self.background.stop();
        // The last chance to read the hosts.
        Reporter::flush(self);
        let hosts = self.roster.close();
        let now = self.now();
        self.waiting().queue.close(now);
        hosts.iter().for_each(Endpoint::retire);
        self.progress.notify_waiters();
    }

    /// Closes, and ends the background tasks without waiting for lent connections.
    pub(crate) fn stop(&self) {
        self.begin_close();
        self.reporter.finish(&self.meter);
        self.is_stopped.send_replace(true);
    }

    /// Stops, since nothing would end a wait now.
    fn lose_runtime(&self) {
        self.has_lost_runtime.store(!self.is_closed(), SeqCst);
        self.stop();
    }
}

impl<D: Driver> Drop for Engine<D> {
    /// Reports the connections that came back after the service stopped.
    fn drop(&mut self) {
        self.reporter.finish(&self.meter);
    }
}

impl<D: Driver> Fleet for Engine<D> {
    type Handle = HostRef<D>;

    fn roster(&self) -> &Roster<Self::Handle> {
        &self.roster
    }

    fn set_hosts(self: &Arc<Self>, hosts: Vec<Host>, origin: Origin) -> Result<(), ConfigError> {
        let endpoint = |record: &_| Endpoint::new(self, record);
        self.apply(&self.roster.set_hosts(&hosts, origin, endpoint)?);
        Ok(())
    }

    fn revived(&self, record: &HostRecord) {
        if let Some(host) = self.endpoint(record.id) {
            host.hurry_redial();
        }
    }

    fn changed(&self) {
        self.replan(|_| true);
        self.upkeep.notify_one();
        self.progress.notify_waiters();
    }
}

impl<D: Driver> Reported for Engine<D> {
    fn instruments(&self) -> (&Reporter, &Meter) {
        (&self.reporter, &self.meter)
    }

    fn summary(&self) -> FleetSummary {
        let (mut summary, now) = (FleetSummary::default(), self.now());
        for host in self.roster.handles().iter() {
            summary.hosts.push(HostSummary::of(&host.record));
            let state = host.state(now);
            summary.idle += state.idle;
            summary.lent += state.busy;
            summary.dialling += state.dialling;
        }
        summary
    }

    fn conn_limits(&self) -> ConnLimits {
        ConnLimits {
            least_per_host: self.limits.prespawn(),
            most_per_host: self.max_conns.load(SeqCst),
            most_in_all: self.max_total_conns,
        }
    }

    fn status_with(&self, hosts: &[HostId]) -> Status {
        self.status_of(Some(hosts))
    }

    fn records(&self) -> Vec<Arc<HostRecord>> {
        self.roster.records()
    }
}
