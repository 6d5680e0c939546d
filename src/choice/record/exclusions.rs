//! Whether a host is in rotation, and why not.

use std::fmt;
use std::sync::atomic::{AtomicU16, Ordering::SeqCst};

/// Whether a host gets requests.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum HostState {
    /// In rotation.
    Up,
    /// Back from an ejection, with one request at a time until one succeeds.
    Trial,
    /// Out of rotation for a time, after failed requests.
    Ejected,
    /// Out of rotation until a background dial succeeds.
    Unreachable,
    /// Out of rotation until its health checks pass.
    Down,
    /// Outside this client's subset, so neither dialled nor chosen.
    Spare,
    /// Out of rotation because it was [drained](crate::Service::drain).
    Drained,
    /// It answers, but has another role than the service wants, as a standby has in a pool for
    /// writes. It is dialled in the background until that changes.
    OtherRole,
}

impl fmt::Display for HostState {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Up => "up",
            Self::Trial => "trial",
            Self::Ejected => "ejected",
            Self::Unreachable => "unreachable",
            Self::Down => "down",
            Self::Spare => "spare",
            Self::Drained => "drained",
            Self::OtherRole => "other role",
        })
    }
}

/// The reasons that a host is held back. Each has one owner, who alone clears it, so a
/// passed health check cannot undo an ejection, nor a good dial a failed check.
#[derive(Debug, Default)]
pub(crate) struct Exclusions(AtomicU16);

impl Exclusions {
    pub(crate) const EJECTED: u16 = 1;
    pub(crate) const UNREACHABLE: u16 = 1 << 1;
    pub(crate) const DOWN: u16 = 1 << 2;
    pub(crate) const SPARE: u16 = 1 << 3;
    pub(crate) const REMOVED: u16 = 1 << 4;
    pub(crate) const TRIAL: u16 = 1 << 5;
    pub(crate) const TRIAL_TAKEN: u16 = 1 << 6;
    pub(crate) const DRAINED: u16 = 1 << 7;
    /// The last dial failed only for the host's role. It says why a host is out, and holds none back.
    pub(crate) const OTHER_ROLE: u16 = 1 << 8;

    pub(crate) const OUTAGE: u16 = Self::UNREACHABLE | Self::DOWN;
    pub(crate) const SICK: u16 = Self::EJECTED | Self::OUTAGE;
    pub(crate) const UNLISTED: u16 = Self::SPARE | Self::REMOVED | Self::DRAINED;
    pub(crate) const OUT: u16 = Self::SICK | Self::UNLISTED;

    /// Whether any of `flags` is set.
    #[inline]
    pub(crate) fn has(&self, flags: u16) -> bool {
        self.0.load(SeqCst) & flags != 0
    }

    /// Whether the host would take a request now.
    pub(crate) fn admits(&self) -> bool {
        // A trial request may outlast the trial, as when all hosts are forgiven.
        const BUSY: u16 = Exclusions::TRIAL | Exclusions::TRIAL_TAKEN;
        let flags = self.0.load(SeqCst);
        flags & Self::OUT == 0 && flags & BUSY != BUSY
    }

    /// Sets or clears `flags`, and tells whether that changed anything.
    pub(crate) fn put(&self, flags: u16, on: bool) -> bool {
        if on {
            self.0.fetch_or(flags, SeqCst) & flags != flags
        } else {
            self.0.fetch_and(!flags, SeqCst) & flags != 0
        }
    }

    pub(crate) fn state(&self) -> HostState {
        let flags = self.0.load(SeqCst);
        let has = |wanted: u16| flags & wanted != 0;
        // Nothing probes a drained or a spare host, so its other flags are out of date.
        if has(Self::DRAINED) {
            HostState::Drained
        } else if has(Self::SPARE) {
            HostState::Spare
        } else if has(Self::OUTAGE) && has(Self::OTHER_ROLE) {
            HostState::OtherRole
        } else if has(Self::UNREACHABLE) {
            HostState::Unreachable
        } else if has(Self::DOWN) {
            HostState::Down
        } else if has(Self::EJECTED) {
            HostState::Ejected
        } else if has(Self::TRIAL) {
            HostState::Trial
        } else {
            HostState::Up
        }
    }
}
