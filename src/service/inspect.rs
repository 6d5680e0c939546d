//! Background tests of idle connections, and what one connection's failure means for its
//! siblings.

use std::sync::Arc;
use std::time::Duration;

use super::seat::{Lease, Seat, SlotOf};
use super::wants::Offer;
use crate::contain::{contain, contain_async};
use crate::driver::Driver;
use crate::error::{Cause, Step};
use crate::fault::Fault;
use crate::pool::{Slot, calls};
use crate::status::describe;
use crate::telemetry::Counter;

/// The least idle time that a driver is told when its test must be thorough, as it may skip
/// the test of a connection used a moment ago.
pub(super) const CLAIMED_IDLE: Duration = Duration::from_secs(24 * 60 * 60);

impl<D: Driver> Seat<D> {
    /// Tests a busy connection in the background, and offers it again if it passes.
    pub(super) fn inspect(self: &Arc<Self>, slot: SlotOf<D>) {
        self.start_inspection(slot, Duration::ZERO);
    }

    /// Resets a returned connection in the background, and offers it again if that works.
    pub(super) fn reset(self: &Arc<Self>, slot: SlotOf<D>, offer: Offer) {
        let mut guard = Inspection {
            least_idle: Duration::ZERO,
            seat: self.clone(),
            slot: Some(slot),
        };
        self.shared.runtime.spawn(async move {
            let Inspection { seat, slot, .. } = &mut guard;
            let (shared, Some(held)) = (&seat.shared, slot.as_mut()) else {
                return;
            };
            let reset = contain_async(|| shared.driver.reset(&mut held.conn));
            let result = tokio::time::timeout(shared.limits.test_timeout, reset).await;
            if let Some(slot) = slot.take_if(|_| matches!(result, Ok(Some(Ok(()))))) {
                let seat = seat.clone();
                Lease { seat, slot }.give_back(offer, shared.now());
            }
        });
    }

    fn start_inspection(self: &Arc<Self>, slot: SlotOf<D>, least_idle: Duration) {
        let inspection = Inspection {
            least_idle,
            seat: self.clone(),
            slot: Some(slot),
        };
        self.shared.runtime.spawn(inspection.run());
    }

    /// Has the connections that were idle before `failed` tested. They stay out of callers'
    /// way meanwhile, so that none is paid for one by one.
    pub(super) fn suspect_older(self: &Arc<Self>, failed: &Slot<D::Conn>) {
        let older = self.edit().take_where(|slot| slot.order < failed.order);
        for slot in older {
            self.start_inspection(slot, CLAIMED_IDLE);
        }
    }

    /// Closes the connections that were idle before `failed`: what ended it has ended them.
    pub(super) fn discard_older(self: &Arc<Self>, failed: &Slot<D::Conn>) {
        let older = self.edit().take_where(|slot| slot.order < failed.order);
        self.discard_all(older);
    }

    /// The driver's view of an error that `slot` gave, acted on if it retires the host.
    pub(super) fn classify(self: &Arc<Self>, error: &D::Error, slot: &Slot<D::Conn>) -> Fault {
        let driver = &self.shared.driver;
        let retires = contain(|| driver.retires_host(&slot.conn, error)).unwrap_or(false);
        // An error from a retired connection says nothing of those dialled since.
        if retires && self.stock.lock().is_current(slot) {
            self.renew();
        }
        match contain(|| driver.classify(error)).unwrap_or(Fault::Fatal) {
            Fault::Request if retires => Fault::Stale,
            fault => fault,
        }
    }

    pub(super) fn note_error(&self, error: &(dyn std::error::Error + 'static)) {
        let text = contain(|| describe(error));
        self.stock.lock().last_error = text;
    }

    /// What a failed test means. A connection that has died while idle says little of its
    /// host, which the next dial will show up; a test that hangs does count against it.
    pub(super) fn judge_test(
        self: &Arc<Self>,
        cause: &Cause<D::Error>,
        slot: &Slot<D::Conn>,
    ) -> Fault {
        let fault = match cause {
            Cause::Driver(error) => match self.classify(error, slot) {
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
            self.shared.meter.count(Counter::ConnFails);
        }
        fault
    }

    /// Starts the background probe of a host whose ejection has run out.
    pub(super) fn probe(self: &Arc<Self>) {
        let mut stock = self.edit();
        stock.wants_probe = true;
        let slot = stock.take();
        drop(stock);
        match slot {
            Some(slot) => self.start_inspection(slot, CLAIMED_IDLE),
            None => self.settle(),
        }
    }
}

/// Holds a connection under test, and closes it if the test is cut short.
struct Inspection<D: Driver> {
    seat: Arc<Seat<D>>,
    slot: Option<SlotOf<D>>,
    least_idle: Duration,
}

impl<D: Driver> Inspection<D> {
    async fn run(mut self) {
        let (seat, shared) = (&self.seat, &self.seat.shared);
        let Some(slot) = &mut self.slot else { return };
        let idle = Duration::from_nanos(shared.now().saturating_sub(slot.idle_since));
        let test = calls::test(
            &shared.driver,
            &mut slot.conn,
            idle.max(self.least_idle),
            shared.limits.test_timeout,
        );
        let Some(result) = seat.until_retired(test).await else {
            return;
        };
        let now = shared.now();
        slot.tested_at = now;
        let offer = match result.err().map(|cause| seat.judge_test(&cause, slot)) {
            None | Some(Fault::Request) => {
                seat.note_working(contain(|| shared.driver.is_backup(&slot.conn)).unwrap_or(false));
                Offer::Returned
            }
            Some(Fault::Temporary) => Offer::Doubtful,
            Some(Fault::Stale | Fault::Fatal) => return seat.suspect_older(slot),
        };
        if let Some(slot) = self.slot.take() {
            seat.offer(slot, offer, false, now);
        }
    }
}

impl<D: Driver> Drop for Inspection<D> {
    fn drop(&mut self) {
        self.seat.discard_all(self.slot.take());
    }
}
