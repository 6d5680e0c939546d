//! What one caller has been through in its search for a connection.

use std::time::Duration;

use crate::address::Address;
use crate::clock::{Nanos, nanos};
use crate::error::HostFailure;
use crate::options::GetOptions;

pub(super) struct Hunt<'a, E> {
    pub(super) options: &'a GetOptions,
    pub(super) started: Nanos,
    /// The time as last read.
    pub(super) now: Nanos,
    pub(super) deadline: Nanos,
    pub(super) setbacks: Vec<Setback<E>>,
    /// A hunt that runs beside a slow test starts no other, and its failure is not counted.
    pub(super) is_detour: bool,
}

/// The borrow tests that one host has failed this caller.
pub(super) struct Setback<E> {
    pub(super) failure: HostFailure<E>,
    pub(super) count: u32,
    /// The host was to blame, so any other is better.
    pub(super) is_blamed: bool,
}

impl<'a, E> Hunt<'a, E> {
    #[inline]
    pub(super) fn new(
        options: &'a GetOptions,
        now: Nanos,
        wait_timeout: Duration,
        detour: Option<(Nanos, Nanos)>,
    ) -> Self {
        let timeout = options.timeout.unwrap_or(wait_timeout);
        let (started, deadline) = detour.unwrap_or((now, now + nanos(timeout)));
        Self {
            options,
            started,
            now,
            deadline,
            setbacks: Vec::new(),
            is_detour: detour.is_some(),
        }
    }

    pub(super) fn setback(&self, address: &Address) -> Option<&Setback<E>> {
        self.setbacks
            .iter()
            .find(|setback| setback.failure.address == *address)
    }

    pub(super) fn note(&mut self, failure: HostFailure<E>, is_blamed: bool) {
        let count = self
            .setback(&failure.address)
            .map_or(0, |setback| setback.count)
            + 1;
        self.setbacks
            .retain(|setback| setback.failure.address != failure.address);
        self.setbacks.push(Setback {
            failure,
            count,
            is_blamed,
        });
    }
}
