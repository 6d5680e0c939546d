//! What a service's handles, connections and tasks share.
//!
//! These types refer to one another: an engine lists its endpoints, each endpoint holds its engine,
//! and a connection's test holds a lease. So they are defined together. The methods of
//! [`Endpoint`] and [`Lease`] have files of their own.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use tokio::runtime::{Handle, RuntimeFlavor};
use tokio::sync::{Notify, watch};

use super::conn_count::ConnCount;
use super::ending::{DropWatch, UsualEnding};
use super::heartbeat::Heartbeat;
use super::overview::OverviewCache;
use super::redials::Redials;
use super::reusable::Reusable;
use super::waiting::Waiting;
use crate::choice::record::{HostId, HostRecord, Ticket};
use crate::choice::roster::Roster;
use crate::discovery::Background;
use crate::driver::Driver;
use crate::driver::dial_context::HostList;
use crate::error::Cause;
use crate::pooling::pool::{Actions, HostPool, Limits, PooledConn};
use crate::pooling::queue::{Acceptable, Borrower, Outage};
use crate::support::clock::Nanos;
use crate::support::open_files;
use crate::support::sync::{self, Mutex};
use crate::telemetry::{Meter, Reporter};
use crate::values::address::Address;

pub(super) type HostRef<D> = Arc<Endpoint<D>>;
pub(super) type Pooled<D> = Box<PooledConn<Slot<D>>>;
pub(super) type PoolOf<D> = HostPool<Slot<D>, <D as Driver>::Error>;
pub(super) type ActionsOf<D> = Actions<Slot<D>, <D as Driver>::Error>;

/// Tests a connection that has been idle for so long.
pub(super) type Tester<D> = Box<dyn Reusable<(Lease<D>, Duration), Tested<D>>>;
/// A test that has ended; `None` if the host was retired first.
pub(super) type Tested<D> = Option<(Lease<D>, Result<(), Cause<<D as Driver>::Error>>)>;

/// One host of a service: its record joined to its pool.
pub(crate) struct Endpoint<D: Driver> {
    pub(super) engine: Arc<Engine<D>>,
    pub(super) record: Arc<HostRecord>,
    /// Only the endpoint's own methods lock it.
    pub(super) pool_lock: Mutex<PoolOf<D>>,
    /// How many waiters have this host as their target.
    pub(super) waiters: sync::AtomicUsize,
    /// From when the end of an ordinary loan is next worth learning from.
    pub(super) next_sample: AtomicU64,
    /// A copy of `HostPool::is_limited`, which every return reads.
    pub(super) is_limited: AtomicBool,
    pub(super) retired: Notify,
    /// The serial of the last `renew`. Sockets from before it give no more shares.
    pub(super) renewed_at: AtomicU64,
}

/// A driver's connection, and what the engine keeps with it. All of it lives in one box, so that
/// what moves about stays small.
pub(crate) struct Slot<D: Driver> {
    pub(super) conn: D::Conn,
    /// `None` if connections are lent untested.
    pub(super) tester: Option<Tester<D>>,
    /// The use under way, and for whom, while it is lent.
    pub(super) ticket: Ticket,
    pub(super) borrower: Borrower,
    /// It goes straight from its dial or its test to a caller, so it needs no other.
    pub(super) is_fresh: bool,
    pub(super) is_reused: bool,
    /// Its borrower always ends the loan itself, unless it is cancelled.
    pub(super) expects_report: bool,
}

/// A busy connection on its way from its pool to a caller, or back. It has no `Drop`, so only a
/// guard may hold it across an await.
pub(super) struct Lease<D: Driver> {
    pub(super) host: HostRef<D>,
    pub(super) pooled: Pooled<D>,
}

/// What an engine is built from.
pub(crate) struct Parts<D: Driver> {
    pub(crate) driver: D,
    pub(crate) roster: Roster<HostRef<D>>,
    pub(crate) meter: Meter,
    pub(crate) reporter: Reporter,
    pub(crate) limits: Limits,
    pub(crate) max_total_conns: Option<usize>,
    pub(crate) runtime: Handle,
}

pub(crate) struct Engine<D: Driver> {
    pub(crate) driver: D,
    pub(crate) roster: Roster<HostRef<D>>,
    pub(crate) meter: Meter,
    pub(crate) background: Background,
    pub(crate) limits: Limits,
    pub(crate) conns: ConnCount,
    pub(super) reporter: Reporter,
    /// Does what a pool has asked for. It is called with no lock held.
    pub(super) carry_out: fn(&HostRef<D>, ActionsOf<D>),
    /// What a new host's pool starts with.
    pub(super) max_conns: AtomicUsize,
    /// Whether the user has set that.
    pub(super) has_max_conns: AtomicBool,
    /// With this many connections, no more are opened only to be kept ready.
    prespawn_budget: usize,
    pub(super) waiting: Waiting<HostRef<D>, Lease<D>>,
    outage: Mutex<Outage>,
    pub(super) redials: Redials<Endpoint<D>>,
    pub(super) overview: OverviewCache<D::Error>,
    pub(super) usual_ending: UsualEnding,
    pub(super) drops: DropWatch,
    pub(super) heartbeat: Heartbeat,
    /// Wakes `ready` and `close`: a dial has ended, or the last connection has gone.
    pub(super) progress: Notify,
    pub(super) runtime: Handle,
    /// Such a runtime runs our tasks only while someone blocks on it.
    is_single_threaded: bool,
    pub(super) is_closed: AtomicBool,
    pub(super) has_lost_runtime: AtomicBool,
    pub(super) is_stopped: watch::Sender<bool>,
}

impl<D: Driver> Engine<D> {
    pub(crate) fn new(parts: Parts<D>, carry_out: fn(&HostRef<D>, ActionsOf<D>)) -> Arc<Self> {
        let (mut roster, limits, runtime) = (parts.roster, parts.limits, parts.runtime);
        Arc::new_cyclic(|engine: &std::sync::Weak<Self>| {
            let engine = engine.clone();
            roster.set_listener(move || {
                if let Some(engine) = engine.upgrade() {
                    engine.note_hosts_changed();
                }
            });
            Self {
                driver: parts.driver,
                roster,
                meter: parts.meter,
                background: Background::default(),
                conns: ConnCount::new(parts.max_total_conns),
                reporter: parts.reporter,
                carry_out,
                max_conns: limits.max_conns(false).into(),
                has_max_conns: limits.max_conns.is_some().into(),
                prespawn_budget: match limits.prespawn_conns {
                    Some(_) => usize::MAX,
                    None => open_files::prespawn_budget(),
                },
                waiting: Waiting::new(limits.max_waiters),
                limits,
                outage: Mutex::default(),
                redials: Redials::new(),
                overview: OverviewCache::new(),
                usual_ending: UsualEnding::default(),
                drops: DropWatch::default(),
                heartbeat: Heartbeat::default(),
                progress: Notify::new(),
                is_single_threaded: runtime.runtime_flavor() == RuntimeFlavor::CurrentThread,
                runtime,
                is_closed: AtomicBool::new(false),
                has_lost_runtime: AtomicBool::new(false),
                is_stopped: watch::Sender::new(false),
            }
        })
    }

    pub(crate) fn now(&self) -> Nanos {
        self.roster.clock.now()
    }

    pub(super) fn is_closed(&self) -> bool {
        self.is_closed.load(SeqCst)
    }

    /// Whether the caller runs on another runtime than ours, and ours may be standing still.
    pub(super) fn cannot_rely_on_upkeep(&self) -> bool {
        self.is_single_threaded && Handle::try_current().is_ok_and(|h| h.id() != self.runtime.id())
    }

    /// The connections to keep ready on each host, as far as the process has descriptors to spare.
    pub(super) fn prespawn(&self) -> usize {
        if self.conns.get() >= self.prespawn_budget {
            return 0;
        }
        self.limits.prespawn()
    }

    /// `None` once the host has been removed.
    pub(super) fn endpoint(&self, id: HostId) -> Option<HostRef<D>> {
        let hosts = self.roster.handles();
        let index = hosts.binary_search_by_key(&id, |host| host.record.id);
        Some(hosts[index.ok()?].clone())
    }

    pub(super) fn is_in_outage(&self) -> bool {
        self.outage.lock().is_suspected()
    }

    /// If `change` begins or ends an outage, every waiter plans again.
    pub(super) fn change_outage<R>(&self, change: impl FnOnce(&mut Outage) -> R) -> R {
        let mut outage = self.outage.lock();
        let was_suspected = outage.is_suspected();
        let result = change(&mut outage);
        let has_turned = outage.is_suspected() != was_suspected;
        drop(outage);
        if has_turned {
            self.waiting.replan(|_| true);
        }
        result
    }

    /// Has the waiters whom news of a host affects plan again. During an outage, when thousands of
    /// hosts bring news, none is affected: no plan rests on any one host, and each is brief.
    pub(super) fn replan(&self, is_affected: impl Fn(&Acceptable<HostRef<D>>) -> bool) {
        if !self.is_in_outage() {
            self.waiting.replan(is_affected);
        }
    }

    fn note_hosts_changed(&self) {
        self.replan(|_| true);
        self.waiting.alarm.notify_one();
        self.progress.notify_waiters();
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
    pub(super) fn stopped(&self) -> impl Future<Output = ()> + Send + use<D> {
        let mut is_stopped = self.is_stopped.subscribe();
        async move { drop(is_stopped.wait_for(|&is_stopped| is_stopped).await) }
    }
}

impl<D: Driver> Drop for Engine<D> {
    /// Reports the connections that came back after the service stopped.
    fn drop(&mut self) {
        self.reporter.finish(&self.meter);
    }
}

impl<D: Driver> HostList for Engine<D> {
    fn addresses(&self) -> Vec<Address> {
        let hosts = self.roster.handles();
        let addresses = hosts.iter().map(|host| host.record.address.clone());
        addresses.collect()
    }
}
