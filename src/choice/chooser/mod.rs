//! Host choice without pooling, for those who bring their own client.

mod builder;
mod metrics;
mod pick;

use std::fmt;
use std::sync::{Arc, OnceLock};

pub use builder::ChooserBuilder;
pub use pick::Pick;

use self::metrics::Flusher;
use crate::choice::record::{Circumstances, HostId, HostRecord};
use crate::choice::roster::{Fleet, Found, Picked, Room, Roster, parse_hosts};
use crate::discovery::background_methods;
use crate::discovery::{Background, DiscoveryError};
use crate::error::GetErrorKind;
use crate::status::Status;
use crate::telemetry::{Counter, Meter, Reporter};
use crate::values::config::ConfigError;
use crate::values::event::Events;
use crate::values::host::{Host, Origin, ToHost};
use crate::values::options::GetOptions;

/// Picks hosts and learns from their outcomes, with the selecters and the ejection of a
/// [`Service`](crate::Service), but with no driver and no need of a runtime.
///
/// Clones share one set of hosts. It sends a service's [metrics](crate::telemetry) if it is built
/// on a tokio runtime or given a statsd collector.
///
/// ```
/// use banditpool::{Chooser, Fault, Score};
///
/// let chooser = Chooser::builder("search").hosts(["10.0.0.1:9200", "10.0.0.2:9200"]).build()?;
/// let pick = chooser.get()?;
/// # let send = |_: &banditpool::Address| Ok::<(), std::io::Error>(());
/// let reply = send(pick.address());
/// pick.mark(reply.is_err().then_some(Fault::Fatal), Score::UP);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone)]
pub struct Chooser {
    pub(crate) shared: Arc<Shared>,
}

pub(crate) struct Shared {
    roster: Roster<Arc<HostRecord>>,
    pub(crate) background: Background,
    meter: Meter,
    reporter: Reporter,
    /// Unset if metrics are not sent.
    flusher: OnceLock<Flusher>,
}

impl Shared {
    /// With `only`, other hosts are left out.
    pub(crate) fn status(&self, only: Option<&[HostId]>) -> Status {
        let status = self.roster.status(self.roster.clock.now(), only, |_, _| {});
        self.background.complete(status)
    }
}

impl Fleet for Shared {
    type Handle = Arc<HostRecord>;

    fn roster(&self) -> &Roster<Arc<HostRecord>> {
        &self.roster
    }

    fn set_hosts(self: &Arc<Self>, hosts: Vec<Host>, origin: Origin) -> Result<(), ConfigError> {
        self.roster.set_hosts(&hosts, origin, Arc::clone).map(drop)
    }
}

impl Chooser {
    /// Starts to build a chooser. `name` appears in errors and logs.
    pub fn builder(name: impl Into<String>) -> ChooserBuilder {
        ChooserBuilder::new(name.into())
    }

    /// Picks a host. It never waits.
    ///
    /// # Errors
    /// When there is no host, or all are out of rotation and `fail_fast` is set.
    pub fn get(&self) -> Result<Pick, NoHostError> {
        self.get_with(&GetOptions::new())
    }

    /// Picks a host by a key, or avoiding some.
    ///
    /// # Errors
    /// As [`get`](Self::get).
    pub fn get_with(&self, options: &GetOptions) -> Result<Pick, NoHostError> {
        let roster = &self.shared.roster;
        let now = roster.clock.now();
        if now >= roster.next_due() {
            for record in roster.tick(now) {
                roster.start_trial(&record);
            }
        }
        let mut picked = roster.first_choice(options, now);
        // Each further turn means that another thread took the host out in between.
        loop {
            if let Some(Picked {
                handle,
                accepts_out,
                ..
            }) = picked
                && let Some(mut ticket) = handle.begin(now, accepts_out)
            {
                if options.is_long {
                    handle.mark_long(&mut ticket);
                }
                ticket.circumstances = Circumstances::of(options);
                let is_reported = || self.shared.flusher.get().is_some();
                (self.shared.meter).lent(0, || is_reported().then(|| handle.score(now))?);
                return Ok(Pick::new(self.shared.clone(), handle, ticket));
            }
            picked = match roster.search(options, now, |_| Room::Open) {
                Found::Host(picked) => Some(picked),
                Found::Full { .. } | Found::Nothing => return Err(self.no_host(options)),
            };
        }
    }

    fn no_host(&self, options: &GetOptions) -> NoHostError {
        let roster = &self.shared.roster;
        self.shared.meter.count(Counter::GetFails);
        self.shared.meter.count(Counter::GetErrors);
        let has_any = roster
            .handles()
            .iter()
            .any(|host| !options.avoid.contains(&host.address));
        NoHostError {
            name: roster.name.clone(),
            lookup: self.shared.background.failure(),
            kind: if has_any && roster.fails_fast() {
                GetErrorKind::AllOut
            } else {
                GetErrorKind::NoHosts
            },
        }
    }

    /// Adds a host, or gives one that is there the priority and weight of `host`.
    ///
    /// # Errors
    /// When the address is invalid, or `max_hosts` are listed.
    pub fn add(&self, host: impl ToHost) -> Result<(), ConfigError> {
        self.shared
            .roster
            .add(&host.to_host()?, Arc::clone)
            .map(drop)
    }

    /// Removes a host, and tells whether it was there. Later marks for it are ignored.
    pub fn remove(&self, host: impl ToHost) -> bool {
        host.to_host()
            .is_ok_and(|host| !self.shared.roster.remove(host.address()).is_empty())
    }

    /// Takes a host out of rotation for maintenance, and tells whether it is listed.
    ///
    /// It is never picked. It stays drained until [`undrain`](Self::undrain),
    /// even if it leaves the list and comes back.
    pub fn drain(&self, host: impl ToHost) -> bool {
        self.set_drained(host, true)
    }

    /// Brings a drained host back, and tells whether it is listed.
    pub fn undrain(&self, host: impl ToHost) -> bool {
        self.set_drained(host, false)
    }

    fn set_drained(&self, host: impl ToHost, is_drained: bool) -> bool {
        let roster = &self.shared.roster;
        host.to_host()
            .is_ok_and(|host| roster.set_drained(host.address(), is_drained))
    }

    /// Makes `hosts` the whole list, apart from any that discovery finds. Those that stay
    /// keep their records.
    ///
    /// # Errors
    /// When an address is invalid, or there are more than `max_hosts`. Nothing then changes.
    pub fn set_hosts(
        &self,
        hosts: impl IntoIterator<Item = impl ToHost>,
    ) -> Result<(), ConfigError> {
        let hosts = parse_hosts(hosts, self.shared.roster.max_hosts())?;
        self.shared.set_hosts(hosts, Origin::Given)
    }

    /// Forgives every host: ends ejections, and forgets failures and scores.
    pub fn reset(&self) {
        self.shared.roster.reset();
    }

    background_methods!();

    fn background(&self) -> &crate::discovery::Background {
        &self.shared.background
    }

    /// The name that it was built with.
    pub fn name(&self) -> &str {
        &self.shared.roster.name
    }

    /// What is known of each host now.
    pub fn status(&self) -> Status {
        self.shared.status(None)
    }

    /// Follows what happens to the hosts from now on.
    pub fn subscribe(&self) -> Events {
        self.shared.roster.subscribe()
    }
}

impl fmt::Debug for Chooser {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Chooser")
            .field("name", &self.name())
            .finish_non_exhaustive()
    }
}

/// A [`Chooser`] had no host to offer. If discovery is failing, its error is the source.
#[derive(Clone, Debug, thiserror::Error)]
#[error("service {name:?}: {kind}{}", lookup.as_ref().map_or(String::new(), |error| format!("; {error}")))]
pub struct NoHostError {
    name: Arc<str>,
    kind: GetErrorKind,
    #[source]
    lookup: Option<DiscoveryError>,
}

impl NoHostError {
    /// [`GetErrorKind::NoHosts`] or [`GetErrorKind::AllOut`].
    pub fn kind(&self) -> GetErrorKind {
        self.kind
    }
}
