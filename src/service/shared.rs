//! The state that a service's handles, connections and tasks share.
//!
//! Locks are taken in this order: the queue, then one host's stock. The roster's are never
//! taken under either. No task is spawned and no code of the user's runs under any of them.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed, Ordering::SeqCst};
use std::sync::{Arc, Weak};

use tokio::runtime::Handle;
use tokio::sync::{Notify, watch};

use super::call::Repeats;
use super::queue::Queue;
use super::seat::Seat;
use crate::clock::Nanos;
use crate::config::ConfigError;
use crate::discovery::Background;
use crate::driver::Driver;
use crate::host::{Host, Origin};
use crate::pool::Limits;
use crate::record::{HostId, Member};
use crate::roster::{Changes, Fleet, Roster};
use crate::status::Status;
use crate::sync::{AtomicUsize, Mutex};
use crate::telemetry::{Census, Glance, Meter, Reporter};

/// When each host that is backing off may dial again.
type Redials<D> = BTreeMap<(Nanos, HostId), Weak<Seat<D>>>;

pub(crate) struct Shared<D: Driver> {
    pub(super) driver: D,
    pub(crate) roster: Roster<Arc<Seat<D>>>,
    pub(crate) meter: Meter,
    pub(crate) reporter: Reporter,
    pub(crate) background: Background,
    pub(super) limits: Limits,
    pub(super) max_conns: std::sync::atomic::AtomicUsize,
    pub(super) max_total_conns: Option<usize>,
    /// Connections dialling, open or closing, those of removed hosts included.
    pub(super) conns: AtomicUsize,
    /// When a connection may next be moved between hosts for the selecter's sake.
    pub(super) next_rebalance: AtomicU64,
    pub(super) repeats: Repeats,
    pub(super) queue: Queue<D>,
    pub(super) redials: Mutex<Redials<D>>,
    /// Wakes the upkeep task when something falls due sooner than it planned.
    pub(super) upkeep: Notify,
    /// Wakes `ready` and `close`: a dial has ended, or the last connection has gone.
    pub(super) progress: Notify,
    pub(super) runtime: Handle,
    is_closed: AtomicBool,
    is_stopped: watch::Sender<bool>,
}

impl<D: Driver> Shared<D> {
    pub(super) fn new(
        driver: D,
        roster: Roster<Arc<Seat<D>>>,
        (meter, reporter): (Meter, Reporter),
        limits: Limits,
        max_total_conns: Option<usize>,
        repeats: Repeats,
        runtime: Handle,
    ) -> Self {
        Self {
            driver,
            roster,
            meter,
            reporter,
            background: Background::default(),
            max_conns: limits.max_conns.into(),
            limits,
            max_total_conns,
            conns: AtomicUsize::new(0),
            next_rebalance: AtomicU64::new(0),
            repeats,
            queue: Queue::new(),
            redials: Mutex::default(),
            upkeep: Notify::new(),
            progress: Notify::new(),
            runtime,
            is_closed: AtomicBool::new(false),
            is_stopped: watch::Sender::new(false),
        }
    }

    #[inline]
    pub(super) fn now(&self) -> Nanos {
        self.roster.clock.now()
    }

    #[inline]
    pub(super) fn max_conns(&self) -> usize {
        self.max_conns.load(Relaxed)
    }

    pub(super) fn is_closed(&self) -> bool {
        self.is_closed.load(SeqCst)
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
    pub(crate) fn stopped(&self) -> impl Future<Output = ()> + Send + use<D> {
        let mut is_stopped = self.is_stopped.subscribe();
        async move { drop(is_stopped.wait_for(|&is_stopped| is_stopped).await) }
    }

    /// Turns callers away, and lets every connection go as soon as it is free.
    pub(super) fn begin_close(&self) {
        if self.is_closed.swap(true, SeqCst) {
            return;
        }
        self.background.stop();
        // The last chance to read the hosts.
        Reporter::flush(self);
        let seats = self.roster.close();
        self.queue.nudge(|_| true);
        seats.iter().for_each(Seat::retire);
        self.progress.notify_waiters();
    }

    /// Closes, and ends the background tasks without waiting for lent connections.
    pub(super) fn stop(&self) {
        self.begin_close();
        self.reporter.finish(&self.meter);
        self.is_stopped.send_replace(true);
    }

    pub(super) fn add(self: &Arc<Self>, host: &Host) -> Result<(), ConfigError> {
        self.apply(&self.roster.add(host, |member| Seat::new(self, member))?);
        Ok(())
    }

    pub(super) fn apply(&self, changes: &Changes<Arc<Seat<D>>>) {
        changes.removed.iter().for_each(|(_, seat)| seat.retire());
        changes.added.iter().for_each(|(_, seat)| seat.settle());
        if !changes.is_empty() {
            self.changed();
        }
    }

    pub(crate) fn status(&self) -> Status {
        self.status_of(None)
    }

    /// With `only`, other hosts are left out.
    pub(crate) fn status_of(&self, only: Option<&[HostId]>) -> Status {
        let mut status = self.roster.status(self.now(), only, |seat, host| {
            let stock = seat.stock.lock();
            (host.idle, host.lent) = (stock.idle(), stock.busy());
            (host.dialling, host.dial_failures) = (stock.gate.pending(), stock.dial_failures);
            host.last_error.clone_from(&stock.last_error);
        });
        status.waiters = self.queue.len();
        status.conns = self.conns.load(SeqCst);
        self.background.complete(status)
    }

    pub(crate) fn take_census(&self) -> Census {
        let mut census = Census::default();
        for seat in self.roster.seats().iter() {
            census.hosts.push(Glance {
                id: seat.member.id,
                state: seat.member.standing().state(),
                priority: seat.member.priority(),
            });
            let stock = seat.stock.lock();
            census.idle += stock.idle();
            census.lent += stock.busy();
            census.dialling += stock.gate.pending();
        }
        census
    }
}

impl<D: Driver> Drop for Shared<D> {
    /// Reports the connections that came back after the service stopped.
    fn drop(&mut self) {
        self.reporter.finish(&self.meter);
    }
}

impl<D: Driver> Fleet for Shared<D> {
    type Seat = Arc<Seat<D>>;

    fn roster(&self) -> &Roster<Self::Seat> {
        &self.roster
    }

    fn set_hosts(self: &Arc<Self>, hosts: Vec<Host>, origin: Origin) -> Result<(), ConfigError> {
        self.apply(
            &self
                .roster
                .set_hosts(&hosts, origin, |member| Seat::new(self, member))?,
        );
        Ok(())
    }

    fn revived(&self, member: &Member) {
        let seats = self.roster.seats();
        if let Ok(index) = seats.binary_search_by_key(&member.id, |seat| seat.member.id) {
            seats[index].stock.lock().gate.hurry(&self.limits);
            seats[index].settle();
        }
    }

    fn changed(&self) {
        self.queue.nudge(|_| true);
        self.upkeep.notify_one();
        self.progress.notify_waiters();
    }
}
