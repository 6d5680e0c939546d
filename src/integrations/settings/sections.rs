//! The settings that are tables of their own, but for the strategy.
//!
//! Where text alone is short for a table, the key that it stands for is required. A variable that
//! adds another key replaces the file's text, which would otherwise be lost without a word.

use super::table::{Entry, FromEntry, Invalid, Table};
use crate::discovery::Discovery;
use crate::health::Health;
use crate::telemetry::Statsd;
use crate::{Ejection, RetryBudget};

impl FromEntry for Ejection {
    fn from_entry(entry: Entry) -> Result<Self, Invalid> {
        if entry.is_off() {
            return Ok(Self::never());
        }
        let (mut table, mut ejection) = (entry.into_table()?, Self::new());
        set!(table => ejection:
            consecutive_failures, failure_rate_lead, min_requests, max_share, duration);
        table.finish(ejection)
    }
}

impl FromEntry for RetryBudget {
    fn from_entry(entry: Entry) -> Result<Self, Invalid> {
        let mut table = entry.clone().into_table()?;
        let budget = Self::new(table.require("share")?, table.require("per_second")?);
        table.finish(budget.map_err(|error| entry.error(error))?)
    }
}

#[derive(Clone, Debug)]
pub(super) struct Subset {
    pub(super) size: usize,
    pub(super) client: String,
}

impl FromEntry for Subset {
    fn from_entry(entry: Entry) -> Result<Self, Invalid> {
        let mut table = entry.into_table()?;
        let (size, client) = (table.require("size")?, table.require("client")?);
        table.finish(Self { size, client })
    }
}

#[cfg(feature = "dns")]
impl FromEntry for Discovery {
    fn from_entry(entry: Entry) -> Result<Self, Invalid> {
        let mut table = entry.into_table()?;
        let mut discovery = Self::new(dns(&mut table)?);
        set!(table => discovery:
            interval, min_interval, max_interval, jitter, lookup_timeout, empty_grace, quick);
        let preferred: Vec<crate::Host> = table.take("prefer")?.unwrap_or_default();
        let fallbacks: Vec<crate::Host> = table.take("fallback")?.unwrap_or_default();
        discovery = preferred.into_iter().fold(discovery, Self::prefer);
        table.finish(fallbacks.into_iter().fold(discovery, Self::fallback))
    }
}

#[cfg(feature = "dns")]
fn dns(table: &mut Table) -> Result<crate::discovery::Dns, Invalid> {
    use std::net::SocketAddr;

    use crate::discovery::Dns;

    let mut dns = match (table.take::<String>("srv")?, table.take::<String>("host")?) {
        (Some(name), None) => Dns::srv_name(&name),
        (None, Some(name)) => Dns::host(&name),
        _ => return Err(table.error("srv", "give either this key or host")),
    };
    set!(table => dns: optional);
    for server in table.take::<Vec<Entry>>("name_server")?.unwrap_or_default() {
        let read = |text: &str| text.parse::<SocketAddr>().ok();
        dns = dns.name_server(server.parse("an IP address and a port, as in 10.0.0.2:53", read)?);
    }
    let domains: Vec<String> = table.take("search_domain")?.unwrap_or_default();
    dns = (domains.iter()).fold(dns, |dns, domain| dns.search_domain(domain));
    match (table.take("ipv4_only")?, table.take("ipv6_only")?) {
        (Some(true), Some(true)) => Err(table.error("ipv6_only", "ipv4_only is set too")),
        (Some(true), _) => Ok(dns.ipv4_only()),
        (_, Some(true)) => Ok(dns.ipv6_only()),
        _ => Ok(dns),
    }
}

#[cfg(not(feature = "dns"))]
impl FromEntry for Discovery {
    fn from_entry(entry: Entry) -> Result<Self, Invalid> {
        Err(entry.error("it needs banditpool's feature `dns`"))
    }
}

impl FromEntry for Health {
    fn from_entry(entry: Entry) -> Result<Self, Invalid> {
        let mut table = entry.into_table_or("check")?;
        let check: Entry = table.require("check")?;
        let mut health = match check.text().map(str::to_lowercase).as_deref() {
            Some("driver") => Self::driver(),
            Some("tcp") => Self::tcp(),
            Some("http") => http_check(&mut table, false)?,
            Some("https") => http_check(&mut table, true)?,
            _ => return Err(check.expected("driver, tcp, http or https")),
        };
        set!(table => health: interval, check_timeout, checks_per_round, check_delay);
        set!(table => health: concurrency, down_after, up_after);
        table.finish(health)
    }
}

#[cfg(feature = "http")]
fn http_check(table: &mut Table, is_https: bool) -> Result<Health, Invalid> {
    let mut get = crate::health::HttpCheck::get(&table.require::<String>("path")?);
    set!(table => get: port, max_body);
    if let Some(host) = table.take::<String>("host_header")? {
        get = get.host_header(&host);
    }
    if let Some(statuses) = table.take::<Vec<u16>>("statuses")? {
        get = get.statuses(statuses);
    }
    match is_https {
        false => Ok(Health::new(get)),
        #[cfg(feature = "tls")]
        true => match crate::driver::Tls::with_system_roots() {
            Ok(tls) => Ok(Health::new(get.tls(tls))),
            Err(error) => Err(table.error("check", error)),
        },
        #[cfg(not(feature = "tls"))]
        true => Err(table.error("check", "https needs banditpool's feature `tls`")),
    }
}

#[cfg(not(feature = "http"))]
fn http_check(table: &mut Table, _: bool) -> Result<Health, Invalid> {
    Err(table.error("check", "it needs banditpool's feature `http`"))
}

impl FromEntry for Statsd {
    fn from_entry(entry: Entry) -> Result<Self, Invalid> {
        // It would pass for a host's name, since the port may be left out.
        if bool::from_entry(entry.clone()).is_ok() {
            return Err(entry.expected("the collector's address"));
        }
        let mut table = entry.into_table_or("address")?;
        let is_datadog = table.take("from_datadog_env")?.unwrap_or(false);
        let mut statsd = match (table.take::<String>("address")?, is_datadog) {
            (Some(address), false) => Self::new(address),
            (None, true) => Self::from_datadog_env(),
            _ => return Err(table.error("address", "give either this key or from_datadog_env")),
        };
        set!(table => statsd: tags);
        if let Some(prefix) = table.take::<String>("prefix")? {
            statsd = statsd.prefix(prefix);
        }
        if let Some(tags) = table.take::<Entry>("constant_tags")? {
            for (key, value) in tags.into_table()?.take_all::<String>()? {
                statsd = statsd.tag(key, value);
            }
        }
        table.finish(statsd)
    }
}
