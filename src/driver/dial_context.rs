//! What a service and the crate's own drivers tell each other in a dial.
//!
//! This goes with the dial's task rather than through the [`Driver`](super::Driver) trait, so
//! that no driver, and no wrapper of one, has to pass it on.

use std::cell::Cell;
use std::pin::pin;
use std::sync::Weak;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use crate::values::address::Address;
use crate::values::host_role::HostRole;

tokio::task_local! {
    static CONTEXT: DialContext;
}

/// A place in the order of events. Unlike the times of a paused clock, no two are equal.
pub(crate) fn next_serial() -> u64 {
    static NEXT: AtomicU64 = AtomicU64::new(1);
    NEXT.fetch_add(1, SeqCst)
}

/// A service's hosts, for a driver that must compare them.
#[allow(dead_code, reason = "only some features' drivers know roles")]
pub(crate) trait HostList: Send + Sync {
    /// In the order added.
    fn addresses(&self) -> Vec<Address>;
}

#[derive(Clone, Default)]
pub(crate) struct DialContext {
    /// The serial of the last time that the host's connections were retired.
    pub(crate) retired_at: u64,
    pub(crate) is_health_check: bool,
    #[allow(dead_code, reason = "only some features' drivers know roles")]
    pub(crate) hosts: Option<Weak<dyn HostList>>,
    report: Cell<DialReport>,
}

/// What the driver has told of a dial, whether or not it succeeded.
#[derive(Clone, Copy, Default)]
pub(crate) struct DialReport {
    /// It took a share of a socket.
    pub(crate) is_shared: bool,
    pub(crate) role: Option<HostRole>,
    /// The server was refused only for that role.
    pub(crate) is_role_unwanted: bool,
}

impl DialContext {
    pub(crate) fn for_pool(retired_at: u64, hosts: Weak<dyn HostList>) -> Self {
        Self {
            retired_at,
            hosts: Some(hosts),
            ..Self::default()
        }
    }

    pub(crate) fn for_health_check(hosts: Weak<dyn HostList>) -> Self {
        Self {
            is_health_check: true,
            hosts: Some(hosts),
            ..Self::default()
        }
    }

    pub(crate) async fn run<F: Future>(self, dial: F) -> (F::Output, DialReport) {
        let mut scoped = pin!(CONTEXT.scope(self, dial));
        let output = scoped.as_mut().await;
        let context = scoped.take_value().unwrap_or_default();
        (output, context.report.get())
    }

    /// That of the dial under way, or the default outside one.
    pub(crate) fn current() -> Self {
        CONTEXT.try_with(Self::clone).unwrap_or_default()
    }

    pub(crate) fn note_share() {
        Self::edit_report(|report| report.is_shared = true);
    }

    /// A host's name may lead to several servers. The last one counts, but none hides a second
    /// primary.
    #[allow(dead_code, reason = "only some features' drivers know roles")]
    pub(crate) fn note_role(role: HostRole) {
        Self::edit_report(|report| {
            if report.role != Some(HostRole::SecondPrimary) {
                report.role = Some(role);
            }
            report.is_role_unwanted = false;
        });
    }

    /// Tells that the server whose role was just noted is sound, but not what the service wants.
    #[allow(dead_code, reason = "only some features' drivers know roles")]
    pub(crate) fn note_unwanted_role() {
        Self::edit_report(|report| {
            report.is_role_unwanted = report.role != Some(HostRole::SecondPrimary);
        });
    }

    fn edit_report(edit: impl FnOnce(&mut DialReport)) {
        let _ = CONTEXT.try_with(|context| {
            let mut report = context.report.get();
            edit(&mut report);
            context.report.set(report);
        });
    }
}
