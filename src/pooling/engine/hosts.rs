//! Changes to a running service's hosts and their pools.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use super::lease::dispatch;
use super::shared::{Endpoint, Engine, HostRef};
use crate::choice::record::HostRecord;
use crate::choice::roster::{Changes, Fleet, Roster};
use crate::driver::Driver;
use crate::pooling::queue::Outage;
use crate::values::config::ConfigError;
use crate::values::host::{Host, Origin};

pub(crate) fn add<D: Driver>(engine: &Arc<Engine<D>>, host: &Host) -> Result<(), ConfigError> {
    let endpoint = |record: &_| Endpoint::new(engine, record);
    apply(engine, &engine.roster.add(host, endpoint)?);
    Ok(())
}

/// Tells whether the host was there.
pub(crate) fn remove<D: Driver>(engine: &Engine<D>, host: &Host) -> bool {
    let changes = engine.roster.remove(host.address());
    apply(engine, &changes);
    !changes.is_empty()
}

fn apply<D: Driver>(engine: &Engine<D>, changes: &Changes<HostRef<D>>) {
    let (added, removed) = (&changes.added, &changes.removed);
    engine.change_outage(|outage| outage.hosts_changed(added.len(), removed.len()));
    for (_, host) in removed {
        host.retire();
    }
    for (_, host) in added {
        dispatch(host);
    }
}

pub(crate) fn set_max_conns<D: Driver>(engine: &Engine<D>, count: usize) {
    engine.has_max_conns.store(true, SeqCst);
    engine.max_conns.store(count, SeqCst);
    for host in engine.roster.handles().iter() {
        // Read again under the lock, so that of two calls at once the same one wins everywhere.
        host.pool().set_max_conns(engine.max_conns.load(SeqCst));
    }
    engine.roster.notify_change();
}

pub(crate) fn retire_conns<D: Driver>(engine: &Engine<D>) {
    engine.roster.handles().iter().for_each(Endpoint::renew);
    redial_now(engine);
}

/// Ends every back-off, since what failed may have been mended.
pub(crate) fn redial_now<D: Driver>(engine: &Engine<D>) {
    for host in engine.roster.handles().iter() {
        host.pool().forgive_dials(&engine.limits);
    }
    engine.change_outage(Outage::forget);
    engine.roster.notify_change();
}

impl<D: Driver> Fleet for Engine<D> {
    type Handle = HostRef<D>;

    fn roster(&self) -> &Roster<Self::Handle> {
        &self.roster
    }

    fn set_hosts(self: &Arc<Self>, hosts: Vec<Host>, origin: Origin) -> Result<(), ConfigError> {
        let endpoint = |record: &_| Endpoint::new(self, record);
        apply(self, &self.roster.set_hosts(&hosts, origin, endpoint)?);
        Ok(())
    }

    fn revived(&self, record: &HostRecord) {
        if let Some(host) = self.endpoint(record.id) {
            host.hurry_redial();
        }
    }
}
