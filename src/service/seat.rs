//! A host of a service: its record joined to its connections, and the ways that a
//! connection leaves and comes back.

use std::ops::{Deref, DerefMut};
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use tokio::sync::Notify;

use super::shared::Shared;
use super::wants::Offer;
use crate::clock::Nanos;
use crate::driver::Driver;
use crate::pool::{Outlook, Slot, Stock, calls};
use crate::record::Member;
use crate::sync::{AtomicBool, AtomicU64, AtomicUsize, Mutex, MutexGuard};

/// The wait published for a host that no dial can help: above any cost, yet finite.
const NO_DIAL: f32 = 1e30;

pub(super) type SlotOf<D> = Box<Slot<<D as Driver>::Conn>>;
type StockOf<D> = Stock<<D as Driver>::Conn, <D as Driver>::Error>;

pub(crate) struct Seat<D: Driver> {
    pub(super) shared: Arc<Shared<D>>,
    pub(super) member: Arc<Member>,
    /// Read it directly; change it through [`Seat::edit`].
    pub(super) stock: Mutex<StockOf<D>>,
    /// How many waiters have this host as their target.
    pub(super) wanted: AtomicUsize,
    /// The stock's generation, for a reader who holds only the queue's lock.
    pub(super) generation: AtomicU64,
    /// Whether the stock [is drained](Stock::is_drained).
    pub(super) is_drained: AtomicBool,
    retired: Notify,
}

/// A connection on its way to a caller. It has no `Drop`: a `Conn` or a `Place` guards it.
pub(super) struct Lease<D: Driver> {
    pub(super) seat: Arc<Seat<D>>,
    pub(super) slot: SlotOf<D>,
}

impl<D: Driver> Lease<D> {
    /// Passes on a connection that its caller never touched.
    pub(super) fn give_up(self) {
        self.report_nothing();
        self.seat
            .offer(self.slot, Offer::Returned, false, self.seat.shared.now());
    }

    /// Ends the use without a mark on the host's record.
    pub(super) fn report_nothing(&self) {
        self.seat.member.cancel(&self.slot.ticket);
        if self.slot.ticket.is_trial {
            self.seat.shared.queue.nudge(|_| true);
        }
    }
}

/// The locked stock. Unlocking publishes what is read of it without the lock.
pub(super) struct Edit<'a, D: Driver> {
    stock: MutexGuard<'a, StockOf<D>>,
    seat: &'a Seat<D>,
    had_idle: bool,
}

impl<D: Driver> Deref for Edit<'_, D> {
    type Target = StockOf<D>;

    fn deref(&self) -> &StockOf<D> {
        &self.stock
    }
}

impl<D: Driver> DerefMut for Edit<'_, D> {
    fn deref_mut(&mut self) -> &mut StockOf<D> {
        &mut self.stock
    }
}

impl<D: Driver> Drop for Edit<'_, D> {
    #[inline]
    fn drop(&mut self) {
        // While a connection is idle, nothing else affects what is published.
        if !self.had_idle || self.stock.idle() == 0 {
            self.publish();
        }
    }
}

impl<D: Driver> Edit<'_, D> {
    #[inline(never)]
    fn publish(&self) {
        let max_conns = self.seat.shared.max_conns();
        let is_drained = self.stock.is_drained(max_conns);
        self.seat.is_drained.store(is_drained, Relaxed);
        let wait = self.stock.dial_wait(max_conns);
        self.seat
            .member
            .gauges
            .dial_wait
            .set(wait.map_or(NO_DIAL, |wait| wait as i64 as f32));
    }
}

impl<D: Driver> Seat<D> {
    pub(super) fn new(shared: &Arc<Shared<D>>, member: &Arc<Member>) -> Arc<Self> {
        Arc::new(Self {
            shared: shared.clone(),
            member: member.clone(),
            stock: Mutex::new(Stock::new()),
            wanted: AtomicUsize::new(0),
            generation: AtomicU64::new(0),
            is_drained: AtomicBool::new(false),
            retired: Notify::new(),
        })
    }

    #[inline]
    pub(super) fn edit(&self) -> Edit<'_, D> {
        let stock = self.stock.lock();
        let had_idle = stock.idle() > 0;
        Edit {
            stock,
            seat: self,
            had_idle,
        }
    }

    /// `own` of the waiters who have this host as their target are the one who asks.
    pub(super) fn outlook(&self, own: usize, now: Nanos) -> Outlook {
        let stock = self.stock.lock();
        let promised = self.wanted.load(SeqCst).saturating_sub(own);
        stock.outlook(promised, self.shared.max_conns(), now)
    }

    /// Takes an idle connection, if there is one and the host admits a request.
    #[inline]
    pub(super) fn take_idle(&self, anyway: bool, now: Nanos) -> Option<SlotOf<D>> {
        let mut stock = self.edit();
        if stock.idle() == 0 {
            return None;
        }
        let ticket = self.member.begin(now, anyway)?;
        let mut slot = stock.take()?;
        slot.ticket = ticket;
        Some(slot)
    }

    /// Closes a busy connection in the background. It counts against the caps until then.
    #[cold]
    pub(super) fn discard(self: &Arc<Self>, slot: SlotOf<D>) {
        let closing = Closing::begin(self);
        self.shared.runtime.spawn(async move {
            let shared = &closing.0.shared;
            calls::close(&shared.driver, slot.conn, shared.limits.test_timeout).await;
            closing.finish();
        });
    }

    #[inline]
    pub(super) fn discard_all(self: &Arc<Self>, slots: impl IntoIterator<Item = SlotOf<D>>) {
        slots.into_iter().for_each(|slot| self.discard(slot));
    }

    /// Replaces all present connections: idle ones now, the rest as they come back.
    pub(super) fn renew(self: &Arc<Self>) {
        let mut stock = self.edit();
        let idle = stock.renew();
        self.generation.store(stock.generation(), SeqCst);
        drop(stock);
        self.discard_all(idle);
    }

    /// Ends the host's dials, tests and connections for good.
    pub(super) fn retire(self: &Arc<Self>) {
        self.edit().is_retired = true;
        self.retired.notify_waiters();
        self.renew();
    }

    /// Runs `work` unless the host is retired first.
    pub(super) async fn until_retired<F: Future>(&self, work: F) -> Option<F::Output> {
        let retired = self.retired.notified();
        if self.stock.lock().is_retired {
            return None;
        }
        tokio::select! {
            biased;
            () = retired => None,
            output = work => Some(output),
        }
    }
}

/// Holds a closing connection's place. If its task is dropped, the runtime is going: the
/// counts are put right, and nothing new is started.
pub(super) struct Closing<D: Driver>(Arc<Seat<D>>);

impl<D: Driver> Closing<D> {
    pub(super) fn begin(seat: &Arc<Seat<D>>) -> Self {
        let mut stock = seat.edit();
        stock.begin_close();
        let is_troubled = stock.gate.is_troubled();
        drop(stock);
        if is_troubled {
            // Its waiters may have been counting on this connection.
            seat.nudge_waiters();
        }
        Self(seat.clone())
    }

    pub(super) fn finish(self) {
        let seat = self.0.clone();
        drop(self);
        seat.use_freed_place();
    }
}

impl<D: Driver> Drop for Closing<D> {
    fn drop(&mut self) {
        self.0.edit().end_close();
        self.0.shared.free_place();
    }
}
