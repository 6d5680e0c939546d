//! Starting and stopping the tasks of discovery and health checks, and reading what they found.

use std::collections::VecDeque;
use std::sync::{Arc, OnceLock};

use tokio::sync::watch;
use tokio::task::AbortHandle;
use tokio::time::Instant;

use super::last_chance::LastChance;
use super::listing::Listing;
use super::refresher::{LookupReport, Refresher};
use super::settings::Discovery;
use crate::choice::roster::Fleet;
use crate::health::{Checker, Health, Histories};
use crate::status::Status;
use crate::support::sync::Mutex;
use crate::values::config::ConfigError;
use crate::values::config::current_runtime;
use crate::values::discovery_error::{DiscoveryError, DiscoveryErrorKind};

const ERRORS_KEPT: usize = 64;

/// A builder's settings for background work.
#[derive(Default)]
pub(crate) struct BackgroundSettings {
    pub(crate) discovery: Option<Discovery>,
    pub(crate) health: Option<Health>,
}

impl BackgroundSettings {
    pub(crate) fn validate(&self) -> Result<(), ConfigError> {
        self.discovery
            .as_ref()
            .map_or(Ok(()), Discovery::validate)?;
        self.health
            .clone()
            .map(Health::into_probe)
            .transpose()
            .map(drop)
    }
}

/// What the tasks write, and the service or chooser reads.
#[derive(Default)]
pub(super) struct SharedState {
    pub(super) listing: Mutex<Listing>,
    pub(super) last_chance: LastChance,
    errors: Mutex<VecDeque<DiscoveryError>>,
}

impl SharedState {
    pub(super) fn keep_error(&self, error: DiscoveryError) {
        let mut errors = self.errors.lock();
        if errors.len() == ERRORS_KEPT {
            errors.pop_front();
        }
        errors.push_back(error);
    }
}

/// The background work of one service or chooser. Dropping it ends the tasks.
#[derive(Default)]
pub(crate) struct Background(OnceLock<Box<Running>>);

#[derive(Default)]
struct Running {
    state: Arc<SharedState>,
    histories: Arc<Histories>,
    /// Present if there is discovery.
    refreshes: Option<(watch::Sender<u64>, watch::Receiver<LookupReport>)>,
    tasks: Vec<AbortHandle>,
}

impl Background {
    /// Sets going the work that valid `settings` ask for. With none, it needs no runtime.
    pub(crate) fn start(
        &self,
        fleet: &Arc<impl Fleet>,
        settings: BackgroundSettings,
    ) -> Result<(), ConfigError> {
        let probe = settings.health.map(Health::into_probe).transpose()?;
        if settings.discovery.is_none() && probe.is_none() {
            return Ok(());
        }
        let runtime = current_runtime()?;
        let mut running = Running::default();
        if probe.is_some() {
            fleet.roster().hold_back_unchecked_hosts();
        }
        if let Some(discovery) = settings.discovery {
            let (demand, demands) = watch::channel(0);
            let (report, reports) = watch::channel((0, None));
            let state = running.state.clone();
            let refresher = Refresher::new(fleet, discovery, state, demands, report)?;
            running.refreshes = Some((demand, reports));
            running
                .tasks
                .push(runtime.spawn(refresher.run()).abort_handle());
        }
        if let Some(probe) = probe {
            let state = running.state.clone();
            let checker = Checker::new(
                fleet,
                probe,
                running.histories.clone(),
                move |address, error| {
                    state.keep_error(DiscoveryError::failed_check(address, error));
                },
            );
            running
                .tasks
                .push(runtime.spawn(checker.run()).abort_handle());
        }
        self.0.get_or_init(|| Box::new(running));
        Ok(())
    }

    pub(crate) fn stop(&self) {
        if let Some(running) = self.0.get() {
            running.tasks.iter().for_each(AbortHandle::abort);
        }
    }

    /// Adds what discovery and the checks know.
    pub(crate) fn complete(&self, mut status: Status) -> Status {
        if let Some(running) = self.0.get() {
            let listing = running
                .refreshes
                .as_ref()
                .map(|_| running.state.listing.lock());
            status.discovery = listing.map(|listing| listing.status(Instant::now()));
            for host in &mut status.hosts {
                host.health = running.histories.status(&host.address);
            }
        }
        status
    }

    /// For a caller who can reach no host: asks for a lookup, and tells whether to wait for it.
    pub(crate) fn claim_lookup(&self) -> bool {
        (self.0.get()).is_some_and(|running| running.state.last_chance.claim())
    }

    /// Why discovery has given no hosts of late, for a caller who got none.
    pub(crate) fn failure(&self) -> Option<DiscoveryError> {
        let running = self.0.get().filter(|running| running.refreshes.is_some())?;
        running.state.listing.lock().failure()
    }

    pub(crate) async fn refresh(&self) -> Result<(), DiscoveryError> {
        let Some((demands, reports)) = self.0.get().and_then(|r| r.refreshes.as_ref()) else {
            let valid = "set before there is anything to refresh";
            return Err(
                ConfigError::setting("discovery", valid, format_args!("left unset")).into(),
            );
        };
        let mut ours = 0;
        demands.send_modify(|count| (*count, ours) = (*count + 1, *count + 1));
        match reports
            .clone()
            .wait_for(|&(served, _)| served >= ours)
            .await
        {
            Ok(report) => report.1.clone().map_or(Ok(()), Err),
            Err(_) => Err(DiscoveryError::new(
                DiscoveryErrorKind::Closed,
                "discovery has stopped",
            )),
        }
    }

    pub(crate) fn drain_errors(&self) -> Vec<DiscoveryError> {
        let errors = self.0.get().map(|running| running.state.errors.lock());
        errors.map_or_else(Vec::new, |mut errors| errors.drain(..).collect())
    }
}

impl Drop for Background {
    fn drop(&mut self) {
        self.stop();
    }
}
