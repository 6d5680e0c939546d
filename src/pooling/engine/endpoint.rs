//! One host of a service: its record joined to its pool.

use std::error::Error;
use std::ops::{Deref, DerefMut};
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64};

use tokio::sync::Notify;

use super::lease::{Lease, Pooled, Slot};
use super::{Engine, background, dial, total_cap};
use crate::choice::record::{Exclusions, HostRecord};
use crate::choice::roster::Fleet;
use crate::driver::Driver;
use crate::driver::dial_context::{DialContext, next_serial};
use crate::error::{Cause, HostFailure, Step};
use crate::pooling::pool::{Demand, HostPool, PoolState};
use crate::pooling::queue::{Offer, QueueHost};
use crate::status::{HostStatus, describe};
use crate::support::clock::Nanos;
use crate::support::contain::contain;
use crate::support::sync::{AtomicUsize, Mutex, MutexGuard};
use crate::telemetry::Counter;
use crate::values::fault::Fault;

/// The wait published for a host that no dial can help: above any cost, yet finite.
const NO_DIAL: f32 = 1e30;

type PoolOf<D> = HostPool<Slot<D>, <D as Driver>::Error>;

pub(crate) struct Endpoint<D: Driver> {
    pub(super) engine: Arc<Engine<D>>,
    pub(super) record: Arc<HostRecord>,
    pool: Mutex<PoolOf<D>>,
    /// How many waiters have this host as their target.
    waiters: AtomicUsize,
    /// From when the end of an ordinary loan is next worth learning from.
    pub(super) next_sample: AtomicU64,
    /// A copy of `HostPool::is_limited`, which every return reads.
    is_limited: AtomicBool,
    retired: Notify,
    /// The serial of the last `renew`. Sockets from before it give no more shares.
    renewed_at: AtomicU64,
}

impl<D: Driver> Endpoint<D> {
    pub(super) fn new(engine: &Arc<Engine<D>>, record: &Arc<HostRecord>) -> Arc<Self> {
        Arc::new(Self {
            engine: engine.clone(),
            record: record.clone(),
            pool: Mutex::new(HostPool::new(engine.max_conns.load(SeqCst))),
            waiters: AtomicUsize::new(0),
            next_sample: AtomicU64::new(0),
            is_limited: AtomicBool::new(false),
            retired: Notify::new(),
            renewed_at: AtomicU64::new(next_serial()),
        })
    }

    #[inline]
    pub(super) fn pool(&self) -> PoolGuard<'_, D> {
        let pool = self.pool.lock();
        // Ahead of any return, so that a new waiter sees either this or the connection offered.
        if pool.idle() == 0 {
            self.engine.count_pool_with_idle(1);
        }
        PoolGuard {
            could_lend: pool.can_lend(),
            host: self,
            pool,
        }
    }

    /// As [`pool`](Self::pool), with nothing to publish.
    pub(super) fn read_pool(&self) -> impl Deref<Target = PoolOf<D>> {
        self.pool.lock()
    }

    /// The pool's state, with no regard to waiters.
    pub(super) fn state(&self, now: Nanos) -> PoolState {
        self.read_pool().state(0, now, &self.engine.limits)
    }

    pub(super) fn fill(&self, status: &mut HostStatus, now: Nanos) {
        let pool = self.read_pool();
        let state = pool.state(0, now, &self.engine.limits);
        (status.idle, status.lent, status.dialling) = (state.idle, state.busy, state.dialling);
        status.in_flight_limit = Some(pool.in_flight_limit());
        status.dial_failures = pool.dial_failures();
    }

    #[inline]
    pub(super) fn is_limited(&self) -> bool {
        self.is_limited.load(Relaxed)
    }

    pub(super) fn is_targeted(&self) -> bool {
        self.waiters.load(SeqCst) > 0
    }

    /// Whether any waiter may want a connection of this host.
    #[inline]
    pub(super) fn is_awaited(&self) -> bool {
        self.engine.waiters_span_hosts.load(SeqCst) || self.waiters.load(SeqCst) > 0
    }

    /// The connections to keep ready, as far as the process has descriptors to spare.
    pub(super) fn prespawn(&self) -> usize {
        match self.engine.conns() < self.engine.prespawn_budget {
            true => self.engine.limits.prespawn(),
            false => 0,
        }
    }

    /// The connections to keep open; `None` for a host that is left alone.
    pub(super) fn minimum(&self) -> Option<usize> {
        match self.record.exclusions() {
            exclusions if exclusions.has(Exclusions::UNLISTED) => None,
            exclusions if exclusions.has(Exclusions::SICK) => Some(0),
            _ => Some(self.prespawn()),
        }
    }

    /// Takes an idle connection, if there is one and the host admits a request.
    #[inline]
    pub(super) fn take_idle(&self, accepts_out: bool, now: Nanos) -> Option<Pooled<D>> {
        let mut pool = self.pool();
        if !pool.can_lend() {
            return None;
        }
        let ticket = self.record.begin(now, accepts_out)?;
        let mut pooled = pool.take()?;
        pooled.ticket = ticket;
        Some(pooled)
    }

    /// Lends idle connections to waiters, then dials for those left and for the minimum.
    /// Whatever changes a host's supply or demand ends with this.
    pub(super) fn dispatch(self: &Arc<Self>) {
        let (engine, now) = (&self.engine, self.engine.now());
        let mut grants = Vec::new();
        let mut waiting = engine.waiting();
        let mut pool = self.pool();
        while pool.can_lend()
            && let Some(taker) = waiting.queue.serve(&self.record, Offer::Spare, now)
            && let Some(pooled) = pool.take()
        {
            grants.push((taker, pooled));
        }
        // A host that waits on its trial has no use for more connections.
        let callers = match pool.idle() {
            0 => {
                let most = 2 * engine.limits.max_dials;
                self.waiters.load(SeqCst) + waiting.queue.untargeted_demand(&self.record, most)
            }
            _ => 0,
        };
        let minimum = self.minimum();
        let demand = Demand { callers, minimum };
        let plan = pool.plan_dials(demand, now, &engine.limits, || engine.take_place());
        drop(pool);
        drop(waiting);
        for (taker, pooled) in grants {
            let host = self.clone();
            Lease { host, pooled }.grant(taker);
        }
        dial::start(self, plan);
    }

    /// Has those who were counting on this host plan again.
    pub(super) fn replan_waiters(&self) {
        self.engine.replan(|wants| wants.counts_on(&self.record));
    }

    /// Starts a dial that no caller waits for, unless one is under way or cannot help.
    #[cold]
    pub(super) fn warm(self: &Arc<Self>, now: Nanos) {
        let state = self.state(now);
        if state.idle + state.dialling > 0 || state.is_troubled || state.room == 0 {
            return;
        }
        if self.engine.is_at_cap() {
            return total_cap::rebalance(self, now);
        }
        self.dial_spare();
    }

    pub(super) fn dial_spare(self: &Arc<Self>) {
        self.pool().want_spare();
        self.dispatch();
    }

    pub(super) fn hurry_redial(self: &Arc<Self>) {
        self.pool().hurry_redial(&self.engine.limits);
        self.dispatch();
    }

    /// Starts the background probe of a host whose ejection has run out.
    pub(super) fn probe(self: &Arc<Self>) {
        let pooled = self.pool().begin_probe();
        match pooled {
            Some(pooled) => background::test_thoroughly(self, pooled),
            None => self.dispatch(),
        }
    }

    /// Tells the roster what a working connection shows, and wakes waiters if that is news.
    pub(super) fn note_working(&self, is_backup: bool) {
        let roster = &self.engine.roster;
        let was_probed = self.pool().end_probe();
        if was_probed {
            roster.start_trial(&self.record);
        }
        if was_probed | roster.set_backup(&self.record, is_backup) {
            self.engine.changed();
        }
    }

    pub(super) fn note_reachable(&self) {
        if self.engine.roster.set_unreachable(&self.record, None) {
            self.engine.changed();
        }
    }

    pub(super) fn note_error(&self, error: &(dyn Error + 'static)) {
        let text = contain(|| describe(error));
        self.record.note_error(text, self.engine.now());
    }

    pub(super) fn failure(&self, step: Step, cause: Cause<D::Error>) -> HostFailure<D::Error> {
        HostFailure {
            address: self.record.address.clone(),
            failure: step.failed(cause),
        }
    }

    #[inline]
    pub(super) fn is_backup(&self, conn: &D::Conn) -> bool {
        contain(|| self.engine.driver.is_backup(conn)).unwrap_or(false)
    }

    /// The driver's view of an error that `pooled` gave, acted on if it retires the host.
    pub(super) fn classify(self: &Arc<Self>, error: &D::Error, pooled: &Pooled<D>) -> Fault {
        let driver = &self.engine.driver;
        let retires = contain(|| driver.retires_host(&pooled.conn, error)).unwrap_or(false);
        // An error from a retired connection says nothing of those dialled since.
        if retires && self.read_pool().is_current(pooled) {
            self.renew();
        }
        match contain(|| driver.classify(error)).unwrap_or(Fault::Fatal) {
            Fault::Request if retires => Fault::Stale,
            fault => fault,
        }
    }

    /// What a failed test means. A connection that has died while idle says little of its
    /// host, which the next dial will show up; a test that hangs does count against it.
    pub(super) fn classify_test(
        self: &Arc<Self>,
        cause: &Cause<D::Error>,
        pooled: &Pooled<D>,
    ) -> Fault {
        let fault = match cause {
            _ if self.is_full(cause) => Fault::Stale,
            Cause::Driver(error) => match self.classify(error, pooled) {
                Fault::Fatal => Fault::Stale,
                fault => fault,
            },
            Cause::Panicked => Fault::Stale,
            Cause::TimedOut(_) | Cause::Unanswered => Fault::Fatal,
        };
        if fault.blames_host() {
            self.note_error(&Step::Test.failed(cause.clone()));
        }
        if !fault.keeps_conn() {
            self.engine.meter.count(Counter::ConnFails);
        }
        fault
    }

    /// Whether a dial or a test failed only because the server takes no more work for now.
    pub(super) fn is_full(&self, cause: &Cause<D::Error>) -> bool {
        let is_full = |error: &D::Error| contain(|| self.engine.driver.is_full(error));
        matches!(cause, Cause::Driver(error) if is_full(error) == Some(true))
    }

    /// Has the connections that were idle before the one of this `order` tested. They stay out
    /// of callers' way meanwhile, so that none is paid for one by one.
    pub(super) fn test_older(self: &Arc<Self>, order: u64) {
        let older = self.pool().take_older_than(order);
        (older.into_iter()).for_each(|pooled| background::test_thoroughly(self, pooled));
    }

    /// Closes those connections: what ended the one of this `order` has ended them too.
    pub(super) fn close_older(self: &Arc<Self>, order: u64) {
        let older = self.pool().take_older_than(order);
        self.close_all(older);
    }

    pub(super) fn close_all(self: &Arc<Self>, conns: Vec<Pooled<D>>) {
        (conns.into_iter()).for_each(|pooled| background::close(self, pooled));
    }

    /// Replaces all present connections: idle ones now, the rest as they come back.
    pub(super) fn renew(self: &Arc<Self>) {
        self.renewed_at.fetch_max(next_serial(), SeqCst);
        let idle = self.pool().renew();
        self.close_all(idle);
    }

    pub(super) fn dial_context(&self) -> DialContext {
        let hosts = Arc::downgrade(&self.engine);
        DialContext::for_pool(self.renewed_at.load(SeqCst), hosts)
    }

    /// Gives the host the default `max_conns` for its kind of connection, unless the user set one.
    pub(super) fn suit_max_conns(self: &Arc<Self>, is_shared: bool) {
        let mut pool = self.pool();
        // Read under the lock, so that a `set_max_conns` at the same time always wins.
        if self.engine.has_max_conns.load(SeqCst) {
            return;
        }
        let surplus = pool.set_max_conns(self.engine.limits.max_conns(is_shared));
        drop(pool);
        self.close_all(surplus);
    }

    /// Ends the host's dials, tests and connections for good.
    pub(super) fn retire(self: &Arc<Self>) {
        let idle = self.pool().retire();
        self.retired.notify_waiters();
        self.close_all(idle);
    }

    /// Runs `work` unless the host is retired first.
    pub(super) async fn until_retired<F: Future>(&self, work: F) -> Option<F::Output> {
        let retired = self.retired.notified();
        if self.read_pool().is_retired() {
            return None;
        }
        tokio::select! {
            biased;
            () = retired => None,
            output = work => Some(output),
        }
    }
}

impl<D: Driver> QueueHost for Arc<Endpoint<D>> {
    #[inline]
    fn record(&self) -> &HostRecord {
        &self.record
    }

    fn pool_state(&self, own: usize, now: Nanos) -> PoolState {
        let pool = self.read_pool();
        let promised = self.waiters.load(SeqCst).saturating_sub(own);
        pool.state(promised, now, &self.engine.limits)
    }

    fn count_waiter(&self, step: isize) {
        self.waiters.fetch_add(step as usize, SeqCst);
    }
}

/// The locked pool. Dropping it tells the selecter how long a caller would wait for a dial.
pub(super) struct PoolGuard<'a, D: Driver> {
    pool: MutexGuard<'a, PoolOf<D>>,
    host: &'a Endpoint<D>,
    could_lend: bool,
}

impl<D: Driver> Deref for PoolGuard<'_, D> {
    type Target = PoolOf<D>;

    #[inline]
    fn deref(&self) -> &PoolOf<D> {
        &self.pool
    }
}

impl<D: Driver> DerefMut for PoolGuard<'_, D> {
    #[inline]
    fn deref_mut(&mut self) -> &mut PoolOf<D> {
        &mut self.pool
    }
}

impl<D: Driver> Drop for PoolGuard<'_, D> {
    #[inline]
    fn drop(&mut self) {
        // While a connection can be lent, nothing else affects the wait.
        if !self.could_lend || !self.pool.can_lend() {
            let wait = (self.pool.dial_wait()).map_or(NO_DIAL, |wait| wait as i64 as f32);
            self.host.record.signals.dial_wait.set(wait);
        }
        if self.pool.is_limited() != self.host.is_limited() {
            self.host.is_limited.store(self.pool.is_limited(), Relaxed);
        }
        if self.pool.idle() == 0 {
            self.host.engine.count_pool_with_idle(-1);
        }
    }
}
