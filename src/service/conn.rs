//! A lent connection, and what its return teaches.

use std::fmt;
use std::ops::{Deref, DerefMut};
use std::panic::Location;

use super::seat::{Closing, Lease};
use super::wants::Offer;
use crate::address::Address;
use crate::clock::{Nanos, nanos};
use crate::contain::contain;
use crate::driver::{Driver, Evidence};
use crate::fault::Fault;
use crate::pool::Loan;
use crate::record::{Outcome, Verdict};
use crate::roster::Fleet;
use crate::score::Score;
use crate::telemetry::Counter;

const HELD: &str = "a Conn holds its lease until it is consumed";

/// A borrowed connection. It derefs to the driver's own.
///
/// End it with [`release`](Self::release). Dropped without that (cancelled, `?`, a panic),
/// it may hold half an exchange, so it is closed unless [`Driver::is_clean`] says otherwise.
/// That counts as neither success nor failure, but the time that it was held is a lower
/// bound on the host's latency. Both are safe on any thread, even after the runtime has gone.
#[must_use = "release the connection, or it is closed"]
pub struct Conn<D: Driver> {
    lease: Option<Lease<D>>,
}

impl<D: Driver> Conn<D> {
    #[inline]
    pub(super) fn new(lease: Lease<D>, borrowed_at: &'static Location<'static>) -> Self {
        if lease.seat.shared.limits.hold_warning.is_some() {
            lease.seat.stock.lock().loans.push(Loan {
                order: lease.slot.order,
                since: lease.slot.ticket.began_at,
                borrowed_at,
            });
        }
        Self { lease: Some(lease) }
    }

    #[inline]
    fn lease(&self) -> &Lease<D> {
        self.lease.as_ref().expect(HELD)
    }

    /// The host that it leads to.
    pub fn address(&self) -> &Address {
        &self.lease().seat.member.address
    }

    pub(super) fn lent_at(&self) -> Nanos {
        self.lease().slot.ticket.began_at
    }

    pub(super) fn note_error(&self, error: &(dyn std::error::Error + 'static)) {
        self.lease().seat.note_error(error);
    }

    /// Whether it has been lent before. Only then can its peer have closed it for idleness.
    pub fn is_reused(&self) -> bool {
        self.lease().slot.is_reused
    }

    /// Stops the latency clock: the reply has begun, and the rest, such as a long download,
    /// is not the host's delay. A later error still counts.
    pub fn answered(&mut self) {
        if let Some(Lease { seat, slot }) = &mut self.lease {
            seat.member.answer(&mut slot.ticket, seat.shared.now());
        }
    }

    /// Gives the connection back, with the error that its use ended in, if any, and a score.
    ///
    /// The driver classifies the error, and its [`Fault`] decides whether the connection is
    /// kept and whether the host is blamed.
    #[inline]
    pub fn release(self, error: Option<&D::Error>, score: Score) {
        let fault = error.map(|error| self.diagnose(error));
        self.release_as(fault, score);
    }

    #[cold]
    pub(super) fn diagnose(&self, error: &D::Error) -> Fault {
        let Lease { seat, slot } = self.lease();
        let fault = seat.classify(error, slot);
        if fault.blames_host() {
            seat.note_error(error);
        }
        fault
    }

    /// [`release`](Self::release), for a caller who has classified the outcome itself, such
    /// as a reply that is no error to the driver.
    #[inline]
    pub fn release_as(mut self, fault: Option<Fault>, score: Score) {
        let Some(mut lease) = self.lease.take() else {
            return;
        };
        let now = lease.end_loan();
        let (seen, latency) = lease.evidence(now);
        let (fault, score) = match (fault, seen) {
            (None, Some(Err(seen))) if seen != Fault::Request => (Some(seen), Score::DOWN),
            _ => (fault, score),
        };
        lease.report(&Outcome::new(fault, score, latency, now));
        let Lease { seat, slot } = &mut lease;
        let offer = match fault {
            None | Some(Fault::Request) => Offer::Returned,
            Some(Fault::Temporary) => Offer::Doubtful,
            Some(fault @ (Fault::Stale | Fault::Fatal)) => return lease.end_broken(fault),
        };
        match contain(|| seat.shared.driver.is_reusable(&mut slot.conn)) {
            Some(true) => lease.keep(offer, now),
            _ => lease.seat.discard(lease.slot),
        }
    }

    /// Takes the connection out of the pool for good. Its place is freed, and the host is
    /// neither credited nor blamed.
    pub fn detach(mut self) -> D::Conn {
        let mut lease = self.lease.take().expect(HELD);
        let now = lease.end_loan();
        lease.report(&Outcome::unscored(Verdict::Void, 0, now));
        Closing::begin(&lease.seat).finish();
        lease.slot.conn
    }
}

impl<D: Driver> Lease<D> {
    /// Returns the time.
    #[inline]
    fn end_loan(&mut self) -> Nanos {
        let shared = &self.seat.shared;
        let now = shared.now();
        shared
            .meter
            .returned(now.saturating_sub(self.slot.ticket.began_at));
        if shared.limits.hold_warning.is_some() {
            self.seat
                .stock
                .lock()
                .loans
                .retain(|loan| loan.order != self.slot.order);
        }
        self.slot.is_reused = true;
        now
    }

    /// Ends the use in the host's record.
    #[inline]
    pub(super) fn report(&self, outcome: &Outcome) {
        let shared = &self.seat.shared;
        if shared
            .roster
            .finish(&self.seat.member, &self.slot.ticket, outcome)
        {
            shared.changed();
        }
    }

    #[cold]
    fn end_broken(self, fault: Fault) {
        let Self { seat, slot } = self;
        seat.shared.meter.count(Counter::ConnFails);
        // A test may be blind to what broke it, so a second break closes the siblings untested.
        let broke_before = seat.edit().note_break();
        if fault == Fault::Stale || broke_before {
            seat.discard_older(&slot);
        } else {
            seat.suspect_older(&slot);
        }
        seat.discard(slot);
    }

    #[cold]
    fn abandon(mut self) {
        let now = self.end_loan();
        let (seen, latency) = self.evidence(now);
        self.report(&match seen {
            None => Outcome::unscored(Verdict::Abandoned, latency, now),
            Some(Ok(())) => Outcome::new(None, Score::UP, latency, now),
            Some(Err(fault)) => Outcome::new(Some(fault), Score::DOWN, latency, now),
        });
        let offer = match seen {
            Some(Err(fault @ (Fault::Stale | Fault::Fatal))) => return self.end_broken(fault),
            Some(Err(Fault::Temporary)) => Offer::Doubtful,
            _ => Offer::Returned,
        };
        let (driver, conn) = (&self.seat.shared.driver, &mut self.slot.conn);
        match contain(|| driver.is_clean(conn) && driver.is_reusable(conn)) {
            Some(true) => self.keep(offer, now),
            _ => self.seat.discard(self.slot),
        }
    }

    /// How the driver saw the exchanges end, and the host's latency.
    #[inline]
    fn evidence(&mut self, now: Nanos) -> (Option<Result<(), Fault>>, Nanos) {
        let Self { seat, slot } = self;
        let evidence = contain(|| seat.shared.driver.evidence(&mut slot.conn));
        let evidence = evidence.unwrap_or(Evidence::none());
        let diagnose = |error| {
            let fault = seat.classify(&error, slot);
            if fault.blames_host() {
                seat.note_error(&error);
            }
            fault
        };
        let seen = evidence.result.map(|result| result.map_err(diagnose));
        let held = slot.ticket.latency(now);
        (seen, evidence.server_time.map_or(held, nanos))
    }

    /// Takes back a connection that is fit for more, after a reset if it needs one.
    #[inline]
    fn keep(mut self, offer: Offer, now: Nanos) {
        match contain(|| self.seat.shared.driver.needs_reset(&mut self.slot.conn)) {
            Some(false) => self.give_back(offer, now),
            Some(true) => self.seat.reset(self.slot, offer),
            None => self.seat.discard(self.slot),
        }
    }
}

impl<D: Driver> Drop for Conn<D> {
    #[inline]
    fn drop(&mut self) {
        if let Some(lease) = self.lease.take() {
            lease.abandon();
        }
    }
}

impl<D: Driver> Deref for Conn<D> {
    type Target = D::Conn;

    #[inline]
    fn deref(&self) -> &D::Conn {
        &self.lease().slot.conn
    }
}

impl<D: Driver> DerefMut for Conn<D> {
    #[inline]
    fn deref_mut(&mut self) -> &mut D::Conn {
        &mut self.lease.as_mut().expect(HELD).slot.conn
    }
}

impl<D: Driver> fmt::Debug for Conn<D> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Conn").field(self.address()).finish()
    }
}
