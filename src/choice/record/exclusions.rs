//! Whether a host is in rotation, and why not.

use std::fmt;
use std::sync::atomic::{AtomicU8, Ordering::SeqCst};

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
        })
    }
}

/// The reasons that a host is held back. Each has one owner, who alone clears it, so a
/// passed health check cannot undo an ejection, nor a good dial a failed check.
#[derive(Debug, Default)]
pub(crate) struct Exclusions(AtomicU8);

impl Exclusions {
    pub(crate) const EJECTED: u8 = 1;
    pub(crate) const UNREACHABLE: u8 = 1 << 1;
    pub(crate) const DOWN: u8 = 1 << 2;
    pub(crate) const SPARE: u8 = 1 << 3;
    pub(crate) const REMOVED: u8 = 1 << 4;
    pub(crate) const TRIAL: u8 = 1 << 5;
    pub(crate) const TRIAL_TAKEN: u8 = 1 << 6;

    pub(crate) const SICK: u8 = Self::EJECTED | Self::UNREACHABLE | Self::DOWN;
    pub(crate) const UNLISTED: u8 = Self::SPARE | Self::REMOVED;
    pub(crate) const OUT: u8 = Self::SICK | Self::UNLISTED;

    /// Whether any of `flags` is set.
    #[inline]
    pub(crate) fn has(&self, flags: u8) -> bool {
        self.0.load(SeqCst) & flags != 0
    }

    /// Whether the host would take a request now.
    #[inline]
    pub(crate) fn admits(&self) -> bool {
        // A trial request may outlast the trial, as when all hosts are forgiven.
        const BUSY: u8 = Exclusions::TRIAL | Exclusions::TRIAL_TAKEN;
        let flags = self.0.load(SeqCst);
        flags & Self::OUT == 0 && flags & BUSY != BUSY
    }

    /// Sets or clears `flags`, and tells whether that changed anything.
    pub(crate) fn put(&self, flags: u8, on: bool) -> bool {
        match on {
            true => self.0.fetch_or(flags, SeqCst) & flags != flags,
            false => self.0.fetch_and(!flags, SeqCst) & flags != 0,
        }
    }

    pub(crate) fn state(&self) -> HostState {
        [
            // First, as nothing probes a spare host, and so its other flags are out of date.
            (Self::SPARE, HostState::Spare),
            (Self::UNREACHABLE, HostState::Unreachable),
            (Self::DOWN, HostState::Down),
            (Self::EJECTED, HostState::Ejected),
            (Self::TRIAL, HostState::Trial),
        ]
        .into_iter()
        .find_map(|(flag, state)| self.has(flag).then_some(state))
        .unwrap_or(HostState::Up)
    }
}
