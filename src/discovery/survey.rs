//! One lookup and one round of checks, with no service.

use tokio::task::JoinSet;
use tokio::time::timeout;

use super::settings::Discovery;
use crate::choice::record::LEAST_WEIGHT;
use crate::health::{CheckResult, Health, Probe};
use crate::support::clock::YEAR;
use crate::support::random::{Rng, mix, seed_from_os};
use crate::values::discovery_error::{DiscoveryError, DiscoveryErrorKind};
use crate::values::host::Host;

/// The hosts that one lookup found, and how their checks went. See [`Discovery::survey`].
#[derive(Clone, Debug)]
pub struct Survey {
    targets: Vec<Target>,
    problems: Vec<DiscoveryError>,
    fallback: Option<Host>,
}

/// One host of a [`Survey`].
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Target {
    /// The host. Its address keeps the DNS name as its `server_name`.
    pub host: Host,
    /// How its round of checks went; `None` if it was not checked.
    pub check: Option<CheckResult>,
}

impl Target {
    fn failure(&self) -> Option<DiscoveryError> {
        let error = self.check.as_ref()?.error.clone()?;
        Some(DiscoveryError::failed_check(self.host.address(), error))
    }
}

impl Survey {
    /// The listed hosts, in the order that a client should try them: the preferred, then
    /// by priority, and within a priority at random by weight, as RFC 2782 asks.
    pub fn targets(&self) -> &[Target] {
        &self.targets
    }

    /// What went wrong without ending the survey, such as a target with no address.
    pub fn warnings(&self) -> &[DiscoveryError] {
        &self.problems
    }

    /// The first target that did not fail its checks, or else the fallback.
    ///
    /// # Errors
    /// When all failed and there is no fallback. The source is the first one's failure.
    pub fn chosen(&self) -> Result<&Host, DiscoveryError> {
        let healthy = self
            .targets
            .iter()
            .find(|target| target.failure().is_none());
        let host = healthy
            .map(|target| &target.host)
            .or(self.fallback.as_ref());
        host.ok_or_else(|| {
            let what = format!("no target is healthy, of {} found", self.targets.len());
            let error = DiscoveryError::new(DiscoveryErrorKind::Unhealthy, what);
            match self.targets.first().and_then(Target::failure) {
                Some(failure) => error.because(failure),
                None => error,
            }
        })
    }
}

/// How much of a survey to carry out.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Extent {
    AllTargets,
    #[cfg(feature = "dns")]
    UntilChosen,
}

impl Discovery {
    /// Looks the hosts up once and, given `health`, runs one round of checks on each.
    /// Dropping the future ends them all.
    ///
    /// ```
    /// # #[tokio::main(flavor = "current_thread")]
    /// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// use banditpool::{discovery::Discovery, health::Health};
    ///
    /// let server = std::net::TcpListener::bind("127.0.0.1:0")?;
    /// let address = server.local_addr()?;
    /// let resolver = move || async move { std::io::Result::Ok(vec![address]) };
    /// let survey = Discovery::new(resolver).survey(Some(Health::tcp())).await?;
    /// assert_eq!(survey.chosen()?.address().socket_addr(), Some(address));
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    /// When a setting is refused, or when the lookup fails or lists no host and there is
    /// no fallback.
    pub async fn survey(self, health: Option<Health>) -> Result<Survey, DiscoveryError> {
        self.survey_to(Extent::AllTargets, health).await
    }

    pub(super) async fn survey_to(
        mut self,
        extent: Extent,
        health: Option<Health>,
    ) -> Result<Survey, DiscoveryError> {
        self.validate()?;
        let probe = health.map(Health::into_probe).transpose()?;
        let mut rng = Rng::new(mix(self.seed.unwrap_or_else(seed_from_os)));
        let fallback = self.in_order(self.fallbacks.clone(), &mut rng).next();
        let found = self
            .look_up_first()
            .await
            .and_then(|answer| match answer.absence {
                Some(absence) if answer.hosts.is_empty() => Err(absence),
                _ => Ok((answer.hosts, answer.problems)),
            });
        let (hosts, problems) = match found {
            Ok(found) => found,
            Err(error) if fallback.is_some() => (Vec::new(), vec![error]),
            Err(error) => return Err(error),
        };
        let unchecked = |host| Target { host, check: None };
        let mut targets: Vec<_> = self.in_order(hosts, &mut rng).map(unchecked).collect();
        if let Some(probe) = probe {
            check(&mut targets, &probe, extent).await;
        }
        Ok(Survey {
            targets,
            problems,
            fallback,
        })
    }

    /// Sorting by an exponential draw over the weight is the same as drawing hosts one by
    /// one in proportion to their weights (Efraimidis and Spirakis).
    fn in_order(&self, hosts: Vec<Host>, rng: &mut Rng) -> impl Iterator<Item = Host> + use<> {
        let draw = |host: Host| {
            let tier = (!self.prefers(host.address())).then_some(host.priority());
            let weight = f64::from(host.weight()).max(LEAST_WEIGHT);
            (tier, -(1.0 - rng.unit()).ln() / weight, host)
        };
        let mut drawn: Vec<_> = hosts.into_iter().map(draw).collect();
        drawn.sort_by(|a, b| a.0.cmp(&b.0).then(a.1.total_cmp(&b.1)));
        drawn.into_iter().map(|(_, _, host)| host)
    }
}

async fn check(targets: &mut [Target], probe: &Probe, extent: Extent) {
    let mut rounds = JoinSet::new();
    // Targets before `failed` have all failed; those before `begun` have had a round begun.
    let (mut failed, mut begun) = (0, 0);
    // Rounds that have waited long enough to give up their slots.
    let mut silent = 0;
    loop {
        silent = rounds.len().min(silent);
        while begun < targets.len() && rounds.len() < silent + probe.rules.concurrency {
            let (probe, address) = (probe.clone(), targets[begun].host.address().clone());
            rounds.spawn(async move { (begun, probe.round(&address).await) });
            begun += 1;
        }
        let slot_time = probe.rules.slot_time.filter(|_| begun < targets.len());
        let Ok(ended) = timeout(slot_time.unwrap_or(YEAR), rounds.join_next()).await else {
            silent = rounds.len();
            continue;
        };
        match ended {
            Some(Ok((index, result))) => targets[index].check = Some(result),
            // A round catches its check's panics, so the runtime is shutting down.
            Some(Err(_)) => std::future::pending().await,
            None => return,
        }
        while let Some(result) = targets.get(failed).and_then(|target| target.check.as_ref()) {
            match result.passed() {
                true if extent == Extent::AllTargets => break,
                true => return,
                false => failed += 1,
            }
        }
    }
}
