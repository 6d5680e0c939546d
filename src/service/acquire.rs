//! One borrow, from the selecter's pick to a tested connection.
//!
//! A borrow that finds an idle connection, and whose test needs no wait, allocates nothing,
//! sets no timer and takes only its host's lock. All else is boxed, so that its state does
//! not weigh on every borrow.

use std::future::poll_fn;
use std::panic::Location;
use std::pin::{Pin, pin};
use std::sync::atomic::Ordering::Relaxed;
use std::task::Poll;
use std::time::Duration;

use super::conn::Conn;
use super::hunt::Hunt;
use super::place::Place;
use super::seat::Lease;
use super::shared::Shared;
use super::vet::{Trying, Vetted};
use super::wait::PickedSeat;
use crate::clock::Nanos;
use crate::contain::contain;
use crate::driver::Driver;
use crate::error::{GetError, GetErrorKind};
use crate::options::GetOptions;
use crate::pool::calls;
use crate::roster::Fleet;

/// One in this many borrows draws on the task's budget, so that a loop of borrows that
/// never waits still lets other tasks run.
const BORROWS_PER_BUDGET: u64 = 16;

impl<D: Driver> Shared<D> {
    /// `detour` is the start and the deadline of a borrow that this one runs beside.
    #[inline]
    pub(super) async fn get(
        &self,
        options: &GetOptions,
        borrowed_at: &'static Location<'static>,
        detour: Option<&(Nanos, Nanos)>,
    ) -> Result<Conn<D>, GetError<D::Error>> {
        if self.roster.entropy.is_one_in(BORROWS_PER_BUDGET) {
            tokio::task::coop::consume_budget().await;
        }
        let mut hunt = Hunt::new(
            options,
            self.now(),
            self.limits.wait_timeout,
            detour.copied(),
        );
        let mut has_had_turn = false;
        let kind = loop {
            let mut first = None;
            let is_crowded = self.queue.is_watched.load(Relaxed);
            let mut lease = None;
            if !is_crowded {
                lease = self.take_picked(&hunt, &mut first);
            }
            let lease = match lease {
                Some(lease) => lease,
                None => {
                    let mut place = Place::new(self, has_had_turn);
                    let follow = poll_fn(|cx| Poll::Ready(place.follow(&hunt, cx.waker())));
                    if is_crowded && follow.await {
                        lease = place.next().await;
                    } else if is_crowded {
                        lease = self.take_picked(&hunt, &mut first);
                    }
                    let waited = match lease {
                        Some(lease) => self.accept(lease, &mut hunt, place.has_followed()),
                        None => Box::pin(self.wait(&mut hunt, &mut place, first)).await,
                    };
                    match waited {
                        Ok(lease) => lease,
                        Err(kind) => break kind,
                    }
                }
            };

            has_had_turn = true;
            let mut trying = Trying::new(lease);
            let Lease { seat, slot } = trying.lease();
            if !std::mem::take(&mut slot.is_fresh) {
                if hunt.now >= slot.expires_at {
                    trying.expire();
                    continue;
                }
                if self.limits.test_on_borrow {
                    let idle = Duration::from_nanos(hunt.now.saturating_sub(slot.idle_since));
                    // Not the block's value, which would leak if dropping the test panicked.
                    let vetted;
                    {
                        let conn = &mut slot.conn;
                        let test = pin!(contain(move || self.driver.test_on_borrow(conn, idle)));
                        let mut test = calls::Test(test);
                        // With its error boxed, the result comes back in registers.
                        let first = poll_fn(|cx| {
                            Poll::Ready(Pin::new(&mut test).poll(cx).map_err(Box::new))
                        });
                        vetted = match first.await {
                            Poll::Ready(Ok(())) => None,
                            Poll::Ready(Err(cause)) => Some(Vetted::Failed(*cause)),
                            Poll::Pending => {
                                Box::pin(self.await_test(test, seat, &mut hunt, borrowed_at)).await
                            }
                        };
                    }
                    match vetted {
                        None => {}
                        Some(Vetted::Overtaken(conn)) => return Ok(conn),
                        Some(Vetted::OutOfTime) => break GetErrorKind::Timeout,
                        Some(Vetted::Retired) => {
                            trying.expire();
                            continue;
                        }
                        Some(Vetted::Failed(cause)) => match trying.fail(cause, &mut hunt) {
                            Some(spared) => trying = spared,
                            None => continue,
                        },
                    }
                }
            }
            let lease = trying.pass();
            if !self.turns_out_backup(&lease) {
                return Ok(self.lend(lease, &hunt, borrowed_at));
            }
            lease.give_up();
        };
        Err(self.fail(kind, hunt))
    }

    /// An idle connection of the host that the selecter picks. If that host has none, it is
    /// left in `first`.
    #[inline]
    fn take_picked(
        &self,
        hunt: &Hunt<'_, D::Error>,
        first: &mut Option<PickedSeat<D>>,
    ) -> Option<Lease<D>> {
        if !hunt.setbacks.is_empty() {
            return None;
        }
        let mut picked = self.roster.first_choice(hunt.options, hunt.now)?;
        if let Some(better) = picked.warm.take() {
            better.warm(hunt.now);
        }
        let Some(slot) = picked.seat.take_idle(false, hunt.now) else {
            *first = Some(picked);
            return None;
        };
        let seat = picked.seat;
        Some(Lease { seat, slot })
    }

    /// Whether the test has just shown the host to be a last resort, so that another may be
    /// the better pick.
    #[inline]
    fn turns_out_backup(&self, lease: &Lease<D>) -> bool {
        let is_backup = contain(|| self.driver.is_backup(&lease.slot.conn)).unwrap_or(false);
        let is_news = self.roster.set_backup(&lease.seat.member, is_backup);
        if is_news {
            self.changed();
        }
        is_news && is_backup
    }

    #[inline]
    fn lend(
        &self,
        mut lease: Lease<D>,
        hunt: &Hunt<'_, D::Error>,
        borrowed_at: &'static Location<'static>,
    ) -> Conn<D> {
        let member = &lease.seat.member;
        // The host's latency starts here, not with the caller's wait or our test. A waiter's
        // starts at its grant, which saves reading the clock, and so includes its waking.
        lease.slot.ticket.began_at = hunt.now;
        let delay = hunt.now.saturating_sub(hunt.started);
        self.meter.lent(delay, || member.score(hunt.now));
        Conn::new(lease, borrowed_at)
    }
}
