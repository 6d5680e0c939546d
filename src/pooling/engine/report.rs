//! What a service tells of itself, in its status and its metrics.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use super::shared::{Engine, HostRef};
use crate::choice::record::{HostId, HostRecord};
use crate::driver::Driver;
use crate::status::{HostStatus, Status};
use crate::support::clock::Nanos;
use crate::telemetry::{ConnLimits, FleetSummary, HostSummary, Meter, Reported, Reporter};

pub(crate) fn status<D: Driver>(engine: &Engine<D>) -> Status {
    status_of(engine, None)
}

/// With `only`, other hosts are left out.
fn status_of<D: Driver>(engine: &Engine<D>, only: Option<&[HostId]>) -> Status {
    let now = engine.now();
    let mut status = (engine.roster).status(now, only, |host, status| fill(host, status, now));
    status.waiters = engine.waiting.lock().queue.len();
    status.conns = engine.conns.get();
    engine.background.complete(status)
}

fn fill<D: Driver>(host: &HostRef<D>, status: &mut HostStatus, now: Nanos) {
    host.read_pool(|pool| {
        let state = pool.state(0, now, &host.engine.limits);
        status.idle = state.idle;
        status.lent = state.busy;
        status.dialling = state.dialling;
        status.in_flight_limit = Some(pool.in_flight_limit());
        status.dial_failures = pool.dial_failures();
    });
}

impl<D: Driver> Reported for Engine<D> {
    fn instruments(&self) -> (&Reporter, &Meter) {
        (&self.reporter, &self.meter)
    }

    fn summary(&self) -> FleetSummary {
        let mut summary = FleetSummary::default();
        let now = self.now();
        for host in self.roster.handles().iter() {
            summary.hosts.push(HostSummary::of(&host.record));
            let state = host.state(now);
            summary.idle += state.idle;
            summary.lent += state.busy;
            summary.dialling += state.dialling;
        }
        summary
    }

    fn conn_limits(&self) -> ConnLimits {
        ConnLimits {
            least_per_host: self.limits.prespawn(),
            most_per_host: self.max_conns.load(SeqCst),
            most_in_all: self.conns.cap,
        }
    }

    fn status_with(&self, hosts: &[HostId]) -> Status {
        status_of(self, Some(hosts))
    }

    fn records(&self) -> Vec<Arc<HostRecord>> {
        self.roster.records()
    }
}
