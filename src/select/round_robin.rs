//! Each host in turn.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::{Choice, HostId, Selecter};

/// Takes the hosts in turn, in the order that they were added.
#[derive(Debug, Default)]
pub struct RoundRobin {
    /// An id and not an index, so that a change of hosts skips and repeats none.
    next_id: AtomicU64,
}

impl RoundRobin {
    /// Starts with the first host.
    pub fn new() -> Self {
        Self::default()
    }
}

impl Selecter for RoundRobin {
    fn select(&self, choice: &mut Choice<'_>) -> usize {
        let mut index = 0;
        let _ = self.next_id.fetch_update(Relaxed, Relaxed, |next| {
            let (Ok(found) | Err(found)) = choice.position(HostId(next));
            index = found % choice.count();
            Some(choice.host(index).id().0 + 1)
        });
        index
    }
}
