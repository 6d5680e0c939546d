//! A chooser's metrics. A pick counts as a get, and its mark as a put.

use std::sync::Arc;
use std::thread::Thread;

use tokio::task::AbortHandle;

use super::Shared;
use crate::choice::record::{HostId, HostRecord};
use crate::status::Status;
use crate::telemetry::{ConnLimits, FleetSummary, HostSummary, Meter, Reported, Reporter};
use crate::values::config::{ConfigError, current_runtime};

/// What flushes a chooser's metrics. It ends when this is dropped.
pub(super) enum Flusher {
    Task(AbortHandle),
    Thread(Thread),
}

impl Flusher {
    /// Uses the runtime if there is one. Without one, only statsd is worth a thread.
    pub(super) fn start(
        shared: &Arc<Shared>,
        has_statsd: bool,
    ) -> Result<Option<Self>, ConfigError> {
        let shared = Arc::downgrade(shared);
        if let Ok(runtime) = current_runtime() {
            let task = runtime.spawn(Reporter::run_while_alive(shared));
            return Ok(Some(Self::Task(task.abort_handle())));
        }
        if !has_statsd {
            return Ok(None);
        }
        let thread = std::thread::Builder::new().name("banditpool-statsd".to_owned());
        match thread.spawn(move || Reporter::run_blocking(&shared)) {
            Ok(handle) => Ok(Some(Self::Thread(handle.thread().clone()))),
            Err(error) => {
                let valid = "set where a thread can start";
                Err(ConfigError::setting(
                    "statsd",
                    valid,
                    format_args!("here ({error})"),
                ))
            }
        }
    }
}

impl Drop for Flusher {
    fn drop(&mut self) {
        match self {
            Self::Task(task) => task.abort(),
            Self::Thread(thread) => thread.unpark(),
        }
    }
}

impl Reported for Shared {
    fn instruments(&self) -> (&Reporter, &Meter) {
        (&self.reporter, &self.meter)
    }

    fn summary(&self) -> FleetSummary {
        let host_summary = |record: &Arc<HostRecord>| HostSummary::of(record);
        FleetSummary {
            hosts: self.roster.handles().iter().map(host_summary).collect(),
            ..FleetSummary::default()
        }
    }

    fn conn_limits(&self) -> ConnLimits {
        ConnLimits::default()
    }

    fn status_with(&self, hosts: &[HostId]) -> Status {
        self.status(Some(hosts))
    }

    fn records(&self) -> Vec<Arc<HostRecord>> {
        self.roster.records()
    }
}

impl Drop for Shared {
    fn drop(&mut self) {
        if self.flusher.get().is_some() {
            // So that hosts which came since the last flush have their requests sent too.
            Reporter::flush(self);
            self.reporter.finish(&self.meter);
        }
    }
}
