//! What a pool tells of itself to those who plan around it.

use crate::support::clock::Nanos;

/// What a caller can expect of a host.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Availability {
    /// A connection is idle, and may be lent.
    Idle,
    /// One can be dialled.
    CanDial,
    /// Our limit or the server's is reached. The host works, and is worth waiting for.
    Full,
    /// Dials fail or hang, but the connections that are lent seem to work.
    Degraded,
    /// Dials fail or hang, and nothing shows that the host works.
    Broken,
}

/// One pool at one moment.
#[derive(Clone, Copy, Debug)]
pub(crate) struct PoolState {
    pub(crate) availability: Availability,
    pub(crate) idle: usize,
    pub(crate) busy: usize,
    pub(crate) dialling: usize,
    /// How many more dials the limits leave room for.
    pub(crate) room: usize,
    /// The last dial failed.
    pub(crate) is_failing: bool,
    /// The last dial failed, or has stalled.
    pub(crate) is_troubled: bool,
    /// Dials have failed as often as a caller would wait for.
    pub(crate) is_exhausted: bool,
    /// The last dial failed in a way that waiting will not cure.
    pub(crate) is_permanent: bool,
    /// A dial is under way and has not stalled.
    pub(crate) has_fresh_dial: bool,
    /// When a degraded host counts as broken, unless a connection comes back first.
    pub(crate) breaks_at: Option<Nanos>,
}

impl PoolState {
    pub(crate) fn open(&self) -> usize {
        self.idle + self.busy
    }
}
