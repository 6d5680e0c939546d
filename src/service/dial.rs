//! Background dials. They belong to the host, and outlive the caller who prompted them.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use super::seat::{Edit, Seat};
use super::wants::Offer;
use crate::clock::{Nanos, nanos};
use crate::contain::contain;
use crate::driver::Driver;
use crate::error::{Cause, HostFailure, Step};
use crate::pool::{Attempt, Demand, PATIENCE, calls};
use crate::record::Standing;
use crate::roster::Fleet;
use crate::score::Score;
use crate::status::describe;
use crate::telemetry::Counter;

/// What [`Seat::plan_dials`] decided under the locks, to be carried out after them.
#[must_use]
pub(super) struct Dials {
    attempts: Vec<Attempt>,
    generation: u64,
    /// The time of the host's former alarm, if any, and of its new one.
    alarm: Option<(Option<Nanos>, Nanos)>,
}

impl<D: Driver> Seat<D> {
    /// The connections to keep open; `None` for a host that is left alone.
    pub(super) fn minimum(&self) -> Option<usize> {
        let standing = self.member.standing();
        let is_resting = standing.has(Standing::SICK);
        let minimum = if is_resting {
            0
        } else {
            self.shared.limits.prespawn_conns
        };
        (!standing.has(Standing::UNLISTED)).then_some(minimum)
    }

    pub(super) fn plan_dials(&self, stock: &mut Edit<'_, D>, callers: usize, now: Nanos) -> Dials {
        let shared = &self.shared;
        let demand = Demand {
            callers,
            minimum: self.minimum(),
        };
        let mut dials = Dials {
            attempts: Vec::new(),
            generation: stock.generation(),
            alarm: None,
        };
        match stock.plan_dials(demand, shared.max_conns(), now, &shared.limits) {
            Ok(count) => {
                let allowed = (0..count).take_while(|_| shared.take_place());
                dials
                    .attempts
                    .extend(allowed.map(|_| stock.gate.begin(now)));
            }
            Err(at) if stock.alarm_at != Some(at) => {
                dials.alarm = Some((stock.alarm_at.replace(at), at))
            }
            Err(_) => {}
        }
        dials
    }

    pub(super) fn launch(self: &Arc<Self>, dials: Dials) {
        if let Some((former, at)) = dials.alarm {
            let mut redials = self.shared.redials.lock();
            former.and_then(|former| redials.remove(&(former, self.member.id)));
            redials.insert((at, self.member.id), Arc::downgrade(self));
            drop(redials);
            self.shared.upkeep.notify_one();
        }
        for attempt in dials.attempts {
            let dial = Dial {
                seat: self.clone(),
                attempt,
                generation: dials.generation,
                is_over: false,
            };
            self.shared.runtime.spawn(dial.run());
        }
    }

    /// Starts a dial that no caller waits for, unless one is under way or cannot help.
    #[cold]
    pub(super) fn warm(self: &Arc<Self>, now: Nanos) {
        let mut stock = self.stock.lock();
        let is_idle = stock.idle() == 0 && stock.gate.pending() == 0 && !stock.gate.is_troubled();
        if !is_idle || stock.room(self.shared.max_conns()) == 0 {
            return;
        }
        let is_at_cap = self.shared.is_at_cap();
        stock.wants_spare = !is_at_cap;
        drop(stock);
        if is_at_cap {
            self.rebalance(now)
        } else {
            self.settle()
        }
    }

    /// Tells the roster what a working connection shows, and wakes waiters if that is news.
    pub(super) fn note_working(&self, is_backup: bool) {
        let roster = &self.shared.roster;
        let was_probed = std::mem::take(&mut self.stock.lock().wants_probe);
        if was_probed {
            roster.start_trial(&self.member);
        }
        if was_probed | roster.set_backup(&self.member, is_backup) {
            self.shared.changed();
        }
    }

    pub(super) fn note_reachable(&self) {
        if self.shared.roster.set_unreachable(&self.member, None) {
            self.shared.changed();
        }
    }

    pub(super) fn failure(&self, step: Step, cause: Cause<D::Error>) -> HostFailure<D::Error> {
        HostFailure {
            address: self.member.address.clone(),
            failure: step.failed(cause),
        }
    }
}

/// One dial. Dropped early, it gives back its places and starts nothing.
struct Dial<D: Driver> {
    seat: Arc<Seat<D>>,
    attempt: Attempt,
    generation: u64,
    is_over: bool,
}

impl<D: Driver> Dial<D> {
    async fn run(mut self) {
        let seat = self.seat.clone();
        match seat.until_retired(self.dial()).await {
            Some(Ok(conn)) => self.succeed(conn),
            Some(Err(cause)) => self.fail(cause),
            None => {
                drop(self);
                seat.use_freed_place();
            }
        }
        seat.shared.progress.notify_waiters();
    }

    async fn dial(&mut self) -> Result<D::Conn, Cause<D::Error>> {
        let (seat, shared) = (&self.seat, &self.seat.shared);
        let limit = shared.limits.dial_timeout;
        let mut dial = pin!(calls::dial(&shared.driver, &seat.member.address, limit));
        if let Ok(result) = tokio::time::timeout(Duration::from_nanos(PATIENCE), &mut dial).await {
            return result;
        }
        seat.edit().gate.stall(&mut self.attempt);
        seat.nudge_waiters();
        tokio::select! {
            biased;
            result = dial => result,
            () = seat.until_dial_must_yield() => Err(Cause::Unanswered),
        }
    }

    fn succeed(mut self, conn: D::Conn) {
        self.is_over = true;
        let (seat, shared) = (&self.seat, &self.seat.shared);
        let (limits, now) = (&shared.limits, shared.now());
        let is_backup = contain(|| shared.driver.is_backup(&conn)).unwrap_or(false);
        let expires_at = limits.max_lifetime.map_or(Nanos::MAX, |lifetime| {
            now + shared
                .roster
                .entropy
                .dice()
                .shorten(nanos(lifetime), limits.lifetime_jitter)
        });
        let mut stock = seat.edit();
        let was_troubled = stock.gate.is_troubled();
        stock.gate.end(&self.attempt);
        let took = stock.gate.succeed(&self.attempt, now, limits);
        let former_cause = stock.dial_cause.take();
        let mut slot = stock.admit(conn, self.generation, expires_at);
        stock.refresh(&mut slot, now);
        drop(stock);
        drop(former_cause);
        shared.meter.dialled(took);
        seat.note_reachable();
        seat.note_working(is_backup);
        seat.offer(slot, Offer::Spare, true, now);
        seat.settle();
        if was_troubled {
            // Waiters who passed this host over may now be better off with it.
            shared
                .queue
                .nudge(|wants| !wants.is_typical || wants.anyway);
        }
    }

    fn fail(mut self, cause: Cause<D::Error>) {
        self.is_over = true;
        let (seat, shared) = (&self.seat, &self.seat.shared);
        let (limits, now) = (&shared.limits, shared.now());
        let is_final = match &cause {
            Cause::Driver(error) => contain(|| shared.driver.is_permanent(error)).unwrap_or(false),
            Cause::TimedOut(_) => true,
            Cause::Unanswered | Cause::Panicked => false,
        };
        let text = contain(|| describe(&Step::Dial.failed(cause.clone())));
        let (service, host) = (&*shared.roster.name, seat.member.address.as_str());
        tracing::debug!(service, host, error = text.as_deref(), "dial failed");
        shared.meter.count(Counter::ConnFails);
        seat.member
            .add_score(&mut seat.member.history(), Score::DOWN, now);

        let mut stock = seat.edit();
        stock.gate.end(&self.attempt);
        stock.gate.fail(
            &self.attempt,
            is_final,
            now,
            limits,
            &mut shared.roster.entropy.dice(),
        );
        stock.dial_failures += 1;
        stock.last_error.clone_from(&text);
        let former_cause = stock.dial_cause.replace(cause);
        let is_unreachable = stock.gate.is_unreachable(limits) && !stock.seems_alive(now);
        drop(stock);
        drop(former_cause);
        shared.free_place();

        if is_unreachable
            && shared
                .roster
                .set_unreachable(&seat.member, Some(text.unwrap_or_default()))
        {
            shared.changed();
            // Another dial may have succeeded since the stock was read.
            if !seat.stock.lock().gate.is_failing() {
                seat.note_reachable();
            }
        }
        seat.nudge_waiters();
        seat.use_freed_place();
    }
}

impl<D: Driver> Drop for Dial<D> {
    fn drop(&mut self) {
        if !self.is_over {
            self.seat.edit().gate.end(&self.attempt);
            self.seat.shared.free_place();
        }
    }
}
