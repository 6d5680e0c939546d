//! The trait that every strategy implements.

use super::choice::{Candidate, Choice};
use crate::choice::record::{HostId, Outcome};
use crate::values::config::ConfigError;

/// A strategy that picks a host.
///
/// Ejection, health, priority tiers, subsets and slow start are applied around it: it
/// only sees hosts that may be used. Its methods are called from many threads at once and
/// must not block. Take time and chance from the [`Choice`], so that a seed repeats a run.
///
/// ```
/// use banditpool::Selecter;
/// use banditpool::select::Choice;
///
/// struct LeastBusy;
///
/// impl Selecter for LeastBusy {
///     fn select(&self, choice: &mut Choice<'_>) -> usize {
///         let hosts = choice.hosts().enumerate();
///         hosts.min_by_key(|(_, host)| host.in_flight()).map_or(0, |(index, _)| index)
///     }
/// }
/// ```
pub trait Selecter: Send + Sync + 'static {
    /// Returns the index of one of `choice`'s hosts. An index past the end wraps around.
    ///
    /// It is asked again, with fewer hosts, when the one that it picked cannot serve. It
    /// is not asked for a caller who queues because all hosts are full. A panic reaches
    /// the caller, and leaves the service intact.
    fn select(&self, choice: &mut Choice<'_>) -> usize;

    /// Learns from a finished use, after the host's own record has. A panic is contained.
    fn observe(&self, host: Candidate<'_>, outcome: &Outcome) {
        let _ = (host, outcome);
    }

    /// Drops what is known of a host, because it was removed or all hosts were forgiven.
    fn forget(&self, host: HostId) {
        let _ = host;
    }

    /// Says why the host at `index` gets less traffic than others, for people to read in
    /// [`HostStatus::traffic_note`](crate::HostStatus::traffic_note). A panic is contained.
    fn explain(&self, choice: &Choice<'_>, index: usize) -> Option<String> {
        let _ = (choice, index);
        None
    }

    /// Whether a caller waits for a dial to the picked host (for up to 250 ms) even when
    /// another host finishes one first. The default is `true`. A connection that another
    /// borrower returns is taken either way.
    fn is_strict(&self) -> bool {
        true
    }

    /// Checks the strategy's parameters when the service is built.
    ///
    /// # Errors
    /// When one makes no sense; see [`ConfigError::setting`].
    fn validate(&self) -> Result<(), ConfigError> {
        Ok(())
    }
}

impl<S: Selecter + ?Sized> Selecter for Box<S> {
    fn select(&self, choice: &mut Choice<'_>) -> usize {
        (**self).select(choice)
    }

    fn observe(&self, host: Candidate<'_>, outcome: &Outcome) {
        (**self).observe(host, outcome);
    }

    fn forget(&self, host: HostId) {
        (**self).forget(host);
    }

    fn explain(&self, choice: &Choice<'_>, index: usize) -> Option<String> {
        (**self).explain(choice, index)
    }

    fn is_strict(&self) -> bool {
        (**self).is_strict()
    }

    fn validate(&self) -> Result<(), ConfigError> {
        (**self).validate()
    }
}
