//! What a pool asks to have done once its lock is released.

use super::Attempt;
use super::host_pool::Conn;
use crate::error::Cause;
use crate::support::clock::Nanos;

/// Why an idle connection is tested.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Test {
    Routine,
    /// The connection or its host is in doubt, so the driver must not skip the test.
    Thorough,
}

/// A pool adds to these as it changes, so that no caller has to know what a change calls for.
pub(crate) struct Actions<C, E> {
    /// These count as closing already.
    pub(crate) to_close: Vec<Conn<C>>,
    /// These count as busy.
    pub(crate) to_test: Vec<(Conn<C>, Test)>,
    pub(crate) to_dial: Vec<Attempt>,
    pub(crate) redial: Option<Redial>,
    /// The host has every connection lent and is silent, so it is to be checked, as of this time.
    pub(crate) check_at: Option<Nanos>,
    /// Supply or demand has changed, so there may be a connection to lend or a dial to start.
    pub(crate) dispatch: bool,
    /// Waiters who count on this host may be better off with another.
    pub(crate) has_worsened: bool,
    /// Waiters who passed this host over may now be better off with it.
    pub(crate) has_mended: bool,
    /// `why_unreachable` has a new answer.
    pub(crate) is_reachability_new: bool,
    /// Connections that have gone, and dials that have ended with none. Each leaves a place free.
    pub(crate) closed_conns: usize,
    pub(crate) ended_dials: usize,
    /// A free place is to be put to use. It is not when the runtime is going, since a dial would
    /// be dropped at once, and free its place again.
    pub(crate) refill: bool,
    /// An error that is no longer needed. Its `Drop` is the driver's code.
    pub(super) former_cause: Option<Cause<E>>,
}

/// When the host's back-off ends.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Redial {
    pub(crate) at: Nanos,
    /// The time that this one replaces.
    pub(crate) former: Option<Nanos>,
}

impl<C, E> Default for Actions<C, E> {
    fn default() -> Self {
        Self {
            to_close: Vec::new(),
            to_test: Vec::new(),
            to_dial: Vec::new(),
            redial: None,
            check_at: None,
            dispatch: false,
            has_worsened: false,
            has_mended: false,
            is_reachability_new: false,
            closed_conns: 0,
            ended_dials: 0,
            refill: false,
            former_cause: None,
        }
    }
}
