//! The service's one standing task: waiters' deadlines, redials, the end of ejections, and
//! the sweep of idle connections.

use std::sync::Arc;
use std::time::Duration;

use super::seat::Seat;
use super::shared::Shared;
use crate::clock::{Nanos, nanos};
use crate::driver::Driver;
use crate::pool::PATIENCE;
use crate::roster::Fleet;

/// Stops the service when the task goes with its runtime, as nothing would end a wait then.
struct Upkeep<D: Driver>(Arc<Shared<D>>);

impl<D: Driver> Drop for Upkeep<D> {
    fn drop(&mut self) {
        self.0.stop();
    }
}

impl<D: Driver> Shared<D> {
    pub(super) fn start_upkeep(self: &Arc<Self>) {
        let upkeep = Upkeep(self.clone());
        self.spawn(async move { upkeep.0.keep_up().await });
    }

    async fn keep_up(&self) {
        let interval = nanos(self.limits.sweep_interval());
        let mut next_sweep = interval;
        let mut next_cap_review = self.max_total_conns.map_or(Nanos::MAX, |_| PATIENCE);
        loop {
            let now = self.now();
            if now >= self.roster.next_due() {
                let tick = self.roster.tick(now);
                tick.due.iter().for_each(Seat::probe);
                if tick.ejected_any {
                    self.changed();
                }
            }
            if now >= next_sweep {
                for seat in self.roster.seats().iter() {
                    seat.sweep(now);
                    tokio::task::coop::consume_budget().await;
                }
                next_sweep = now + interval;
            }
            if now >= next_cap_review {
                self.review_cap(now);
                next_cap_review = now + PATIENCE;
            }
            let soonest = self.redial(now).min(self.queue.ring(now));
            let soonest = soonest.min(next_cap_review);
            let soonest = soonest.min(next_sweep).min(self.roster.next_due());
            let wake_at = self.roster.clock.instant(soonest);
            let _ = tokio::time::timeout_at(wake_at, self.upkeep.notified()).await;
        }
    }

    /// Dials the hosts whose back-off has run out, and returns when the next one's does.
    fn redial(&self, now: Nanos) -> Nanos {
        loop {
            let mut redials = self.redials.lock();
            let Some(first) = redials.first_entry() else {
                return Nanos::MAX;
            };
            if first.key().0 > now {
                return first.key().0;
            }
            let seat = first.remove().upgrade();
            drop(redials);
            if let Some(seat) = seat {
                seat.stock.lock().alarm_at = None;
                seat.settle();
            }
        }
    }
}

impl<D: Driver> Seat<D> {
    fn sweep(self: &Arc<Self>, now: Nanos) {
        let (limits, minimum) = (&self.shared.limits, self.minimum());
        let max_conns = self.shared.max_conns();
        let mut stock = self.edit();
        let mut sweep = stock.sweep(limits.prespawn_conns, now, limits);
        if minimum.is_none() {
            sweep.expired.append(&mut sweep.to_test);
            sweep.expired.extend(stock.take_where(|_| true));
        }
        // With no room for a dial, none could ever show that the host has mended.
        let is_stuck = stock.gate.is_failing() && stock.open() >= max_conns;
        if is_stuck {
            stock.gate.clear();
        }
        let is_short = stock.gate.is_failing() || stock.open() < minimum.unwrap_or(0);
        let wants_probe = stock.wants_probe && stock.gate.pending() == 0 && minimum.is_some();
        let overdue: Vec<_> = limits.hold_warning.map_or(Vec::new(), |limit| {
            stock
                .loans
                .extract_if(.., |loan| now >= loan.since + nanos(limit))
                .collect()
        });
        drop(stock);

        self.discard_all(sweep.expired);
        sweep
            .to_test
            .into_iter()
            .for_each(|slot| self.inspect(slot));
        if is_stuck {
            self.note_reachable();
        }
        if wants_probe {
            self.probe();
        } else if is_short {
            self.settle();
        }
        for loan in overdue {
            let (service, host) = (&*self.shared.roster.name, self.member.address.as_str());
            let held = Duration::from_nanos(now - loan.since);
            let place = loan.borrowed_at;
            tracing::warn!(
                service,
                host,
                "a connection borrowed at {place} has been held for {held:.1?}"
            );
        }
    }
}
