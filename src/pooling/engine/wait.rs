//! A caller's wait: it carries out the planner's plans, and holds the place in the queue.

use std::future::poll_fn;
use std::sync::Arc;
use std::task::{Poll, Waker};

use tokio::time::sleep_until;

use super::lease::{WaiterRef, dispatch};
use super::mailbox::Mailbox;
use super::pick::{take_first_choice, warm};
use super::shared::{Endpoint, Engine, HostRef, Lease};
use super::total_cap;
use crate::choice::roster::Picked;
use crate::driver::Driver;
use crate::error::{GetErrorKind, Refusal};
use crate::pooling::pool::Availability;
use crate::pooling::queue::{
    Acceptable, CapPressure, Checkout, Notice, Offer, Place, Plan, Planner, Position, Purpose,
    QueueHost, WaitQueue,
};
use crate::support::clock::{MILLISECOND, Nanos};
use crate::support::contain::contain;
use crate::support::task::TaskId;
use crate::telemetry::Counter;

/// How often a caller who can reach no host, and waits all the same, tries them again.
const OUTAGE_RECHECK: Nanos = 250 * MILLISECOND;

type Waited<D> = Result<Lease<D>, Refusal>;
type CheckoutOf<'a, D> = Checkout<'a, <D as Driver>::Error>;

/// Gets a connection for a caller who has found none idle, or has not looked because others
/// wait. `first` is the selecter's pick, if it has been asked.
pub(super) async fn wait<D: Driver>(
    engine: &Engine<D>,
    checkout: &mut CheckoutOf<'_, D>,
    mut first: Option<Picked<HostRef<D>>>,
) -> Waited<D> {
    let mut guard = WaiterGuard::new(engine, checkout);
    checkout.borrower.request.task = Some(TaskId::current());
    let has_picked = first.is_some();
    // Only a pick tells whether the selecter places requests by their keys.
    let picks_first = checkout.may_be_pinned && !has_picked;
    if picks_first && let Some(lease) = take_first_choice(engine, checkout, &mut first) {
        return Ok(lease);
    }
    checkout.may_be_pinned &= first.as_ref().is_none_or(|picked| picked.is_pinned);
    // While all hosts are full, most callers end here, with no plan of their own.
    if !has_picked {
        if guard.follow(checkout, current_waker().await)? {
            first = None;
            match guard.news().await {
                Ok(lease) => return accept(engine, lease, checkout, true),
                Err(Notice::Refused(refusal)) => return Err(refusal),
                Err(Notice::Replan) => checkout.now = engine.now(),
            }
        } else if !picks_first && let Some(lease) = take_first_choice(engine, checkout, &mut first)
        {
            return Ok(lease);
        }
    }
    Box::pin(plan_and_wait(engine, checkout, &mut guard, first)).await
}

/// Plans and waits in turn, and keeps its place in the queue throughout.
async fn plan_and_wait<D: Driver>(
    engine: &Engine<D>,
    checkout: &mut CheckoutOf<'_, D>,
    guard: &mut WaiterGuard<'_, D>,
    mut first: Option<Picked<HostRef<D>>>,
) -> Waited<D> {
    let mut planner = Planner::new(&engine.roster, &engine.limits);
    let mut has_followed = guard.is_queued();
    let lease = loop {
        let waker = current_waker().await;
        let may_follow = guard.is_queued() && !planner.has_target();
        let mut replan_at = checkout.borrower.deadline;
        if may_follow && guard.follow(checkout, waker.clone())? {
            has_followed = true;
        } else {
            let epoch = engine.waiting.replan_epoch();
            let wants = match plan(
                engine,
                &mut planner,
                checkout,
                first.take(),
                guard.is_queued(),
            ) {
                Progress::Got(lease) => return Ok(lease),
                Progress::Wait(wants) => wants,
                Progress::Again => continue,
                Progress::Fail(kind) => break guard.leave(false).ok_or(Refusal::Of(kind))?,
            };
            let suppliers = Suppliers::of(engine, &wants);
            replan_at = wants.replan_at;
            guard.hold(checkout, wants, epoch, waker)?;
            suppliers.announce_waiter(engine, checkout.now);
        }
        match guard.news_by(replan_at).await {
            Ok(lease) => break lease,
            Err(Notice::Refused(Refusal::Of(GetErrorKind::Timeout))) => {
                return Err(Refusal::Of(planner.late_kind()));
            }
            Err(Notice::Refused(refusal)) => return Err(refusal),
            Err(Notice::Replan) => checkout.now = engine.now(),
        }
    };
    accept(
        engine,
        lease,
        checkout,
        has_followed || planner.found_full(),
    )
}

enum Progress<D: Driver> {
    Got(Lease<D>),
    Wait(Acceptable<HostRef<D>>),
    /// Another caller got there first.
    Again,
    Fail(GetErrorKind),
}

fn plan<D: Driver>(
    engine: &Engine<D>,
    planner: &mut Planner<'_, HostRef<D>>,
    checkout: &mut CheckoutOf<'_, D>,
    first: Option<Picked<HostRef<D>>>,
    is_queued: bool,
) -> Progress<D> {
    let now = checkout.now;
    if engine.is_closed() {
        return Progress::Fail(GetErrorKind::Closed);
    }
    let mut plan = match engine.change_outage(|outage| outage.advise(now)) {
        None => planner.plan(checkout, first, is_queued, engine.conns.is_at_cap()),
        Some(advice) => {
            if !advice.to_dial.is_empty() {
                let hosts = engine.roster.handles();
                let batch = hosts.iter().cycle().skip(advice.to_dial.start);
                for host in batch.take(advice.to_dial.len()) {
                    host.hurry_redial();
                    warm(host, now);
                }
            }
            planner.await_outage(checkout, advice.wait_until)
        }
    };
    for host in &planner.take_hosts_to_warm() {
        warm(host, now);
    }
    loop {
        plan = match plan {
            Plan::Take(Picked {
                handle: host,
                accepts_out,
                ..
            }) => {
                let Some(pooled) = host.take_idle(accepts_out, now) else {
                    return Progress::Again;
                };
                return Progress::Got(Lease { host, pooled });
            }
            Plan::Wait(mut wants) => {
                // Each caller then has an idle connection closed to make room for it.
                if wants.cap_pressure != CapPressure::None && engine.conns.may_have_idle() {
                    wants.keep_private();
                }
                return Progress::Wait(wants);
            }
            Plan::Fail(GetErrorKind::Unreachable) if awaits_lookup(engine, checkout) => {
                planner.await_outage(checkout, Some(now + OUTAGE_RECHECK))
            }
            Plan::Fail(kind) if planner.waits_for_hosts(checkout, kind) => {
                checkout.forgive_tests();
                planner.await_outage(checkout, Some(now + OUTAGE_RECHECK))
            }
            Plan::Fail(kind) => return Progress::Fail(kind),
            Plan::Redial => {
                let candidates = planner.candidates(checkout);
                candidates.iter().for_each(Endpoint::hurry_redial);
                planner.await_redials(checkout, &candidates, engine.conns.is_at_cap())
            }
        }
    }
}

/// Whether a caller who can reach no host should wait for discovery, which is then asked to look
/// for new ones.
fn awaits_lookup<D: Driver>(engine: &Engine<D>, checkout: &CheckoutOf<'_, D>) -> bool {
    checkout.now < checkout.borrower.deadline
        && checkout.options.avoid.is_empty()
        && !engine.roster.fails_fast()
        && engine.background.claim_lookup()
}

/// Ends a wait with the connection that it was granted, which tells the time too.
fn accept<D: Driver>(
    engine: &Engine<D>,
    lease: Lease<D>,
    checkout: &mut CheckoutOf<'_, D>,
    found_full: bool,
) -> Waited<D> {
    if engine.is_closed() {
        lease.pass_on();
        return Err(Refusal::Of(GetErrorKind::Closed));
    }
    checkout.now = checkout.now.max(lease.pooled.ticket.began_at);
    if found_full {
        engine.meter.queued(checkout.borrower.age(checkout.now));
    }
    Ok(lease)
}

fn current_waker() -> impl Future<Output = Waker> {
    poll_fn(|cx| Poll::Ready(cx.waker().clone()))
}

/// The hosts that a waiter counts on.
struct Suppliers<D: Driver> {
    target: Option<HostRef<D>>,
    may_leave_target: bool,
    others: Vec<HostRef<D>>,
    cap_pressure: CapPressure,
}

impl<D: Driver> Suppliers<D> {
    fn of(engine: &Engine<D>, wants: &Acceptable<HostRef<D>>) -> Self {
        let mut others = Vec::new();
        if wants.target.is_none() && !engine.is_in_outage() {
            let accepted = |host: &&HostRef<D>| wants.accepts(&host.record, Offer::Spare);
            others.extend(engine.roster.handles().iter().filter(accepted).cloned());
        }
        Self {
            target: wants.target.clone(),
            may_leave_target: !wants.is_pinned() && wants.cap_pressure == CapPressure::None,
            others,
            cap_pressure: wants.cap_pressure,
        }
    }

    /// Looks again at the hosts, now that they can see the waiter. This starts its dial, and
    /// catches a connection that came back while it planned.
    fn announce_waiter(self, engine: &Engine<D>, now: Nanos) {
        (self.target.iter().chain(&self.others)).for_each(dispatch);
        if self.cap_pressure != CapPressure::None && engine.conns.is_at_cap() {
            total_cap::evict(engine, self.target.as_ref());
        }
        // Other callers may have filled the target in the meantime.
        if let Some(target) = self.target.filter(|_| self.may_leave_target)
            && target.waiters() > 0
            && target.pool_state(1, now).availability == Availability::Full
        {
            engine.replan(|wants| wants.targets(&target.record) && !wants.is_pinned());
        }
    }
}

/// A caller's place in the queue. Dropping it passes on whatever was granted meanwhile.
struct WaiterGuard<'a, D: Driver> {
    engine: &'a Engine<D>,
    queued: Option<(Place, WaiterRef<D>)>,
    /// If it is dropped, a caller has given up; a hedge, say, has only been outrun.
    is_callers_own: bool,
}

impl<'a, D: Driver> WaiterGuard<'a, D> {
    fn new(engine: &'a Engine<D>, checkout: &CheckoutOf<'_, D>) -> Self {
        Self {
            engine,
            queued: None,
            is_callers_own: matches!(checkout.purpose, Purpose::Caller),
        }
    }

    fn is_queued(&self) -> bool {
        self.queued.is_some()
    }

    /// The mailbox, which will wake `waker`.
    fn mailbox(&self, waker: Waker) -> WaiterRef<D> {
        let Some((_, mailbox)) = &self.queued else {
            return Arc::new(Mailbox::new(waker));
        };
        mailbox.listen(waker);
        mailbox.clone()
    }

    /// Waits for the same as another waiter, if that will do. Tells whether it will.
    fn follow(&mut self, checkout: &mut CheckoutOf<'_, D>, waker: Waker) -> Result<bool, Refusal> {
        if !checkout.takes_any_host() || checkout.is_late() || self.engine.cannot_rely_on_upkeep() {
            return Ok(false);
        }
        let mailbox = self.mailbox(waker);
        let queue = &mut self.engine.waiting.lock().queue;
        let Some(wants) = queue.follow(&checkout.options.avoid, checkout.borrower.deadline) else {
            return Ok(false);
        };
        self.enter(queue, checkout, wants, mailbox)?;
        Ok(true)
    }

    /// Waits for `wants`. `epoch` was read before that plan was made.
    fn hold(
        &mut self,
        checkout: &mut CheckoutOf<'_, D>,
        wants: Acceptable<HostRef<D>>,
        epoch: u64,
        waker: Waker,
    ) -> Result<(), Refusal> {
        let (engine, mailbox) = (self.engine, self.mailbox(waker));
        let queue = &mut engine.waiting.lock().queue;
        let place = self.enter(queue, checkout, wants, mailbox)?;
        if engine.waiting.replan_epoch() != epoch {
            queue.replan_one(place);
        }
        Ok(())
    }

    fn enter(
        &mut self,
        queue: &mut WaitQueue<HostRef<D>, WaiterRef<D>>,
        checkout: &mut CheckoutOf<'_, D>,
        wants: Acceptable<HostRef<D>>,
        mailbox: WaiterRef<D>,
    ) -> Result<Place, Refusal> {
        let place = match self.queued {
            Some((place, _)) => queue.revise(place, wants),
            None => {
                let (position, borrower) = (checkout.position, &mut checkout.borrower);
                queue.join(position, wants, borrower, mailbox.clone(), checkout.now)?
            }
        };
        checkout.position = Position::At(place);
        self.queued = Some((place, mailbox));
        Ok(place)
    }

    /// Waits for a connection, or a notice. It must be first polled by the poll that queued,
    /// whose waker is the one on file. It then always yields, so that a run of notices cannot
    /// hold up the thread.
    fn news(&mut self) -> impl Future<Output = Result<Lease<D>, Notice>> {
        let mut is_first = true;
        poll_fn(move |cx| {
            let Some((_, mailbox)) = self.queued.as_ref().filter(|_| !is_first) else {
                is_first = false;
                return Poll::Pending;
            };
            let news = mailbox.poll(cx.waker());
            if let Poll::Ready(Ok(_) | Err(Notice::Refused(_))) = news {
                self.queued = None;
            }
            news
        })
    }

    /// As `news`, with a timer of its own where the upkeep task may not be running.
    async fn news_by(&mut self, replan_at: Nanos) -> Result<Lease<D>, Notice> {
        let needs_timer = self.engine.cannot_rely_on_upkeep();
        let clock = self.engine.roster.clock;
        // Making a timer panics on a runtime that has them turned off.
        let timer = || contain(|| sleep_until(clock.instant(replan_at)));
        let Some(timer) = needs_timer.then(timer).flatten() else {
            return self.news().await;
        };
        tokio::select! {
            biased;
            news = self.news() => news,
            () = timer => Err(Notice::Replan),
        }
    }

    /// Leaves the queue, with the connection if one was granted meanwhile.
    fn leave(&mut self, has_given_up: bool) -> Option<Lease<D>> {
        let (place, mailbox) = self.queued.take()?;
        let now = self.engine.now();
        self.engine
            .waiting
            .lock()
            .queue
            .leave(place, has_given_up, now);
        mailbox.close()
    }

    #[cold]
    fn cancel(&mut self) {
        if self.is_callers_own {
            self.engine.meter.count(Counter::GetCancelled);
        }
        if let Some(lease) = self.leave(self.is_callers_own) {
            lease.pass_on();
        }
    }
}

impl<D: Driver> Drop for WaiterGuard<'_, D> {
    fn drop(&mut self) {
        if self.is_queued() {
            self.cancel();
        }
    }
}
