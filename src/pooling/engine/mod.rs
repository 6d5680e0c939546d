//! Locks, tasks and timers: it carries out what `pool` and `queue` decide.
//!
//! # Unlocking carries out the consequences
//!
//! No caller has to remember what a change calls for. Each of the three main locks has a guard that
//! sees to it, once the lock has been released:
//!
//! | Lock | Guards | Its guard then |
//! |---|---|---|
//! | waiting, one a service | the `WaitQueue` and the `TotalCap` | wakes the waiters who have news |
//! | pool, one a host | that host's `HostPool` | hands the pool's `Actions` to `actions.rs` |
//! | table, in the roster | the list of hosts | has every waiter plan again, if the list has changed |
//!
//! Only the first two are ever held together: waiting, then one pool. None is held while a task is
//! spawned or the user's code runs. `support::lock_order` checks this in every debug build. The
//! other locks each guard one small value, and none of the three is taken under them.
//!
//! # No wake-up is lost
//!
//! A connection goes idle either under the waiting lock, or under its pool's lock with no waiter
//! counted. A waiter counts itself in, and then looks at the pools under their locks. So one of
//! the two sees the other. A waiter also reads `Waiting::replan_epoch` before it plans, and plans
//! again if that has moved by the time it is in line.
//!
//! # Every await has a guard
//!
//! `WaiterGuard`, `TestGuard`, `DialGuard`, `BackgroundGuard`, `CloseGuard` and [`Loan`] put the
//! counts right when they are dropped. So a future can be cancelled anywhere.
//!
//! # The files
//!
//! Each group below imports only from itself and those before it, and with no circle. The one call
//! upwards is from a pool's guard to `actions.rs`, through `Engine::carry_out`.

// Parts that know nothing of the engine.
mod conn_count;
mod driver_calls;
mod ending;
mod heartbeat;
mod mailbox;
mod overview;
mod redials;
mod reusable;
mod waiting;

// The shared state, and how a connection changes hands.
mod endpoint;
mod lease;
mod shared;
mod tester;
mod total_cap;

// The tasks that a pool asks for.
mod background;
mod dial;
mod driver_check;

// One borrow.
mod borrow;
mod explain;
mod loan;
mod pick;
mod validation;
mod wait;

// The service as a whole.
mod actions;
mod hosts;
mod lifecycle;
mod report;
mod upkeep;

pub(crate) use actions::carry_out;
pub(crate) use borrow::borrow;
pub(crate) use driver_check::DriverCheck;
pub(crate) use ending::Report;
pub(crate) use explain::count_failure;
pub(crate) use hosts::{add, redial_now, remove, retire_conns, set_max_conns};
pub(crate) use lifecycle::{close, ready, stop};
pub(crate) use loan::Loan;
pub(crate) use report::status;
pub(crate) use shared::{Engine, Parts};
pub(crate) use upkeep::start_upkeep;
