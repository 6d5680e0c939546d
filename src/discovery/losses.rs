//! Notices when discovered hosts are lost, which is a sign that the list is out of date.
//!
//! A loss prompts a lookup. The replacement may not be listed yet, so a few more follow at
//! doubling pauses, until as many hosts work as before. A further loss starts them again.

use std::collections::HashSet;
use std::future::pending;
use std::sync::Weak;
use std::time::Duration;

use tokio::time::sleep;

use crate::choice::record::Exclusions;
use crate::choice::roster::Fleet;
use crate::values::address::Address;
use crate::values::event::{EventKind, Events};
use crate::values::host::Origin;

/// With the default `min_interval`, these cover a minute.
const FOLLOW_UPS: u32 = 6;
/// The least time between two readings of the roster, so that a run of failures costs few.
const RECOUNT_PAUSE: Duration = Duration::from_millis(10);

/// How the discovered hosts stand. Fallbacks are not among them.
#[derive(Default)]
pub(super) struct HostCount {
    pub(super) working: usize,
    pub(super) out: HashSet<Address>,
}

impl HostCount {
    pub(super) fn of(fleet: &impl Fleet) -> Self {
        let mut count = Self::default();
        for record in fleet.roster().records() {
            match record.origin() {
                Origin::Given | Origin::Fallback => {}
                _ if record.exclusions().has(Exclusions::SICK) => {
                    count.out.insert(record.address.clone());
                }
                _ => count.working += 1,
            }
        }
        count
    }

    fn out_since(&self, earlier: &Self) -> usize {
        self.out.difference(&earlier.out).count()
    }

    /// Whether there are hosts, and none works. A fallback may then be serving, so that no
    /// caller complains.
    pub(super) fn are_all_out(&self) -> bool {
        self.working == 0 && !self.out.is_empty()
    }
}

#[derive(Default)]
pub(super) struct Losses {
    /// As the last lookup left them.
    hosts: HostCount,
    /// The hosts that worked before the losses began.
    usually_working: usize,
    follow_ups: u32,
}

impl Losses {
    /// Notes how the hosts stand after a lookup. If too few work, gives the longest pause before
    /// the next lookup, in multiples of the shortest.
    pub(super) fn after_lookup(&mut self, hosts: HostCount) -> Option<u32> {
        let (working, newly_out) = (hosts.working, hosts.out_since(&self.hosts));
        if newly_out > 0 || working < self.hosts.working {
            self.follow_ups = 0;
        }
        self.usually_working = self.usually_working.max(working + newly_out);
        self.hosts = hosts;
        if working == self.usually_working || self.follow_ups == FOLLOW_UPS {
            self.usually_working = working;
            return None;
        }
        self.follow_ups += 1;
        Some(1 << (self.follow_ups - 1))
    }

    /// Waits until a host is out that was not after the last lookup.
    pub(super) async fn next(&self, fleet: &Weak<impl Fleet>, events: &mut Events) {
        while let Some(event) = events.next().await {
            if matches!(event.kind, EventKind::Down | EventKind::Ejected) {
                sleep(RECOUNT_PAUSE).await;
                while events.try_next().is_some() {}
                let count = fleet.upgrade().map(|fleet| HostCount::of(&*fleet));
                if count.is_some_and(|count| count.out_since(&self.hosts) > 0) {
                    return;
                }
            }
        }
        pending().await
    }
}
