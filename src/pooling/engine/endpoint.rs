//! One host of a service, and the guard of its pool's lock.

use std::error::Error;
use std::ops::{Deref, DerefMut};
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64};

use tokio::sync::Notify;

use super::driver_calls::is_full;
use super::shared::{ActionsOf, Endpoint, Engine, HostRef, Lease, PoolOf, Pooled};
use super::waiting::WaitingState;
use crate::choice::record::{Exclusions, HostRecord};
use crate::driver::Driver;
use crate::driver::dial_context::{DialContext, next_serial};
use crate::error::{Cause, HostFailure, Step};
use crate::pooling::pool::{HostPool, PoolState};
use crate::pooling::queue::QueueHost;
use crate::status::describe;
use crate::support::clock::Nanos;
use crate::support::contain::contain;
use crate::support::lock_order::{Held, Lock};
use crate::support::sync::{AtomicUsize, Mutex, MutexGuard};
use crate::telemetry::Counter;
use crate::values::fault::Fault;

/// The wait published for a host that no dial can help: above any cost, yet finite.
const NO_DIAL: f32 = 1e30;

impl<D: Driver> Endpoint<D> {
    pub(super) fn new(engine: &Arc<Engine<D>>, record: &Arc<HostRecord>) -> Arc<Self> {
        Arc::new(Self {
            engine: engine.clone(),
            record: record.clone(),
            pool_lock: Mutex::new(HostPool::new(engine.max_conns.load(SeqCst))),
            waiters: AtomicUsize::new(0),
            next_sample: AtomicU64::new(0),
            is_limited: AtomicBool::new(false),
            retired: Notify::new(),
            renewed_at: AtomicU64::new(next_serial()),
        })
    }

    /// Locks the pool for a change. No other lock may be held.
    #[inline]
    pub(super) fn pool(self: &Arc<Self>) -> PoolGuard<'_, D> {
        let held = Held::new(Lock::Pool);
        let pool = self.pool_lock.lock();
        // Ahead of any return, so that a new waiter sees either this or the connection offered.
        if pool.idle() == 0 {
            self.engine.conns.add_pool_with_idle();
        }
        PoolGuard {
            could_lend: pool.can_lend(),
            pool,
            _held: held,
            pending: PendingActions {
                host: self,
                actions: None,
            },
        }
    }

    /// Runs `change` under both the waiting lock and the pool's.
    pub(super) fn with_queue<R>(
        self: &Arc<Self>,
        change: impl FnOnce(&mut PoolOf<D>, &mut WaitingState<HostRef<D>, Lease<D>>) -> R,
    ) -> R {
        // Declared first, so that it is dropped after both locks.
        let mut pending = PendingActions {
            host: self,
            actions: None,
        };
        let mut waiting = self.engine.waiting.lock();
        let mut pool = self.pool();
        let result = change(&mut pool, &mut waiting);
        pending.actions = pool.take_actions();
        result
    }

    pub(super) fn read_pool<R>(&self, read: impl FnOnce(&PoolOf<D>) -> R) -> R {
        let _held = Held::new(Lock::Pool);
        read(&self.pool_lock.lock())
    }

    /// The pool's state, with no regard to waiters.
    pub(super) fn state(&self, now: Nanos) -> PoolState {
        self.read_pool(|pool| pool.state(0, now, &self.engine.limits))
    }

    pub(super) fn is_limited(&self) -> bool {
        self.is_limited.load(Relaxed)
    }

    /// How many waiters have this host as their target.
    pub(super) fn waiters(&self) -> usize {
        self.waiters.load(SeqCst)
    }

    /// Whether any waiter may want a connection of this host.
    pub(super) fn is_awaited(&self) -> bool {
        self.engine.waiting.spans_hosts.load(SeqCst) || self.waiters() > 0
    }

    /// The connections to keep open; `None` for a host that is left alone.
    pub(super) fn minimum(&self) -> Option<usize> {
        let exclusions = self.record.exclusions();
        if exclusions.has(Exclusions::UNLISTED) {
            None
        } else if exclusions.has(Exclusions::SICK) {
            Some(0)
        } else {
            Some(self.engine.prespawn())
        }
    }

    /// Takes an idle connection, if there is one and the host admits a request.
    #[inline]
    pub(super) fn take_idle(self: &Arc<Self>, accepts_out: bool, now: Nanos) -> Option<Pooled<D>> {
        let mut pool = self.pool();
        if !pool.can_lend() {
            return None;
        }
        let ticket = self.record.begin(now, accepts_out)?;
        let mut pooled = pool.take()?;
        pooled.ticket = ticket;
        Some(pooled)
    }

    pub(super) fn hurry_redial(self: &Arc<Self>) {
        self.pool().hurry_redial(&self.engine.limits);
    }

    /// Tells the roster what a connection that has just been dialled or tested shows.
    pub(super) fn note_working(self: &Arc<Self>, conn: &D::Conn) {
        let roster = &self.engine.roster;
        roster.set_backup(&self.record, self.is_backup(conn));
        let was_probed = self.pool().end_probe();
        if was_probed {
            roster.start_trial(&self.record);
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

    pub(super) fn is_backup(&self, conn: &D::Conn) -> bool {
        contain(|| self.engine.driver.is_backup(conn)).unwrap_or(false)
    }

    /// The driver's view of an error that `pooled` gave, acted on if it retires the host.
    pub(super) fn classify(self: &Arc<Self>, error: &D::Error, pooled: &Pooled<D>) -> Fault {
        let driver = &self.engine.driver;
        let retires = contain(|| driver.retires_host(&pooled.conn, error)).unwrap_or(false);
        // An error from a retired connection says nothing of those dialled since.
        if retires && self.read_pool(|pool| pool.is_current(pooled)) {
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
            _ if is_full(&self.engine.driver, cause) => Fault::Stale,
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

    /// Replaces all present connections: idle ones now, the rest as they come back.
    pub(super) fn renew(self: &Arc<Self>) {
        self.renewed_at.fetch_max(next_serial(), SeqCst);
        self.pool().renew();
    }

    pub(super) fn dial_context(&self) -> DialContext {
        let hosts = Arc::downgrade(&self.engine);
        DialContext::for_pool(self.renewed_at.load(SeqCst), hosts)
    }

    /// Gives the host the default `max_conns` for its kind of connection, unless the user set one.
    pub(super) fn suit_max_conns(self: &Arc<Self>, is_shared: bool) {
        let mut pool = self.pool();
        // Read under the lock, so that a `set_max_conns` at the same time always wins.
        if !self.engine.has_max_conns.load(SeqCst) {
            pool.set_max_conns(self.engine.limits.max_conns(is_shared));
        }
    }

    /// Ends the host's dials, tests and connections for good.
    pub(super) fn retire(self: &Arc<Self>) {
        self.pool().retire();
        self.retired.notify_waiters();
    }

    /// Runs `work` unless the host is retired first.
    pub(super) async fn until_retired<F: Future>(&self, work: F) -> Option<F::Output> {
        let retired = self.retired.notified();
        if self.read_pool(HostPool::is_retired) {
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
    fn record(&self) -> &HostRecord {
        &self.record
    }

    fn pool_state(&self, own: usize, now: Nanos) -> PoolState {
        self.read_pool(|pool| {
            let promised = self.waiters().saturating_sub(own);
            pool.state(promised, now, &self.engine.limits)
        })
    }

    fn count_waiter(&self, step: isize) {
        self.waiters.fetch_add(step as usize, SeqCst);
    }
}

/// The locked pool. Dropping it publishes what is read without the lock, unlocks, and then carries
/// out the pool's actions. The order of the fields sees to that.
pub(super) struct PoolGuard<'a, D: Driver> {
    pool: MutexGuard<'a, PoolOf<D>>,
    _held: Held,
    pending: PendingActions<'a, D>,
    could_lend: bool,
}

impl<D: Driver> Deref for PoolGuard<'_, D> {
    type Target = PoolOf<D>;

    fn deref(&self) -> &PoolOf<D> {
        &self.pool
    }
}

impl<D: Driver> DerefMut for PoolGuard<'_, D> {
    fn deref_mut(&mut self) -> &mut PoolOf<D> {
        &mut self.pool
    }
}

impl<D: Driver> Drop for PoolGuard<'_, D> {
    #[inline]
    fn drop(&mut self) {
        let host = self.pending.host;
        // The selecter is told how long a caller would wait for a dial. While a connection can be
        // lent, nothing else affects that.
        if !self.could_lend || !self.pool.can_lend() {
            let wait = (self.pool.dial_wait()).map_or(NO_DIAL, |wait| wait as i64 as f32);
            host.record.signals.dial_wait.set(wait);
        }
        if self.pool.is_limited() != host.is_limited() {
            host.is_limited.store(self.pool.is_limited(), Relaxed);
        }
        if self.pool.idle() == 0 {
            host.engine.conns.remove_pool_with_idle();
        }
        self.pending.actions = self.pool.take_actions();
    }
}

/// Dropping it carries them out.
struct PendingActions<'a, D: Driver> {
    host: &'a HostRef<D>,
    actions: Option<Box<ActionsOf<D>>>,
}

impl<D: Driver> Drop for PendingActions<'_, D> {
    #[inline]
    fn drop(&mut self) {
        if let Some(actions) = self.actions.take() {
            (self.host.engine.carry_out)(self.host, *actions);
        }
    }
}
