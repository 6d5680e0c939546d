//! The hosts that `host`, `hostaddr` and `port` list.

use std::net::IpAddr;
use std::path::Path;

use super::options::{Options, bad_value};
use crate::integrations::url;
use crate::values::address::Address;
use crate::values::config::ConfigError;
use crate::values::host::Host;

const DEFAULT_PORT: u16 = 5432;
pub(super) const SOCKET_PREFIX: &str = "/.s.PGSQL.";

/// Whether `load_balance_hosts` asks for hosts and addresses to be tried in their order.
pub(super) fn is_in_order(options: &Options) -> Result<bool, ConfigError> {
    let orders = [("disable", true), ("random", false)];
    Ok(options
        .choice("load_balance_hosts", &orders)?
        .unwrap_or(true))
}

/// Where Linux distributions keep the socket, or else where PostgreSQL itself does.
pub(super) fn default_socket_directory() -> &'static str {
    const PACKAGED: &str = "/var/run/postgresql";
    if Path::new(PACKAGED).is_dir() {
        PACKAGED
    } else {
        "/tmp"
    }
}

pub(super) fn read(options: &Options) -> Result<Vec<Host>, ConfigError> {
    let list = |name| -> Vec<&str> {
        let items = options
            .get(name)
            .into_iter()
            .flat_map(|text| text.split(','));
        items.map(str::trim).collect()
    };
    let (names, ips, ports) = (list("host"), list("hostaddr"), list("port"));
    let count = names.len().max(ips.len()).max(1);
    if !names.is_empty() && !ips.is_empty() && names.len() != ips.len() {
        let valid = format!("a list of {}, one for each host", names.len());
        return Err(ConfigError::setting("hostaddr", valid, ips.len()));
    }
    if ports.len() > 1 && ports.len() != count {
        let valid = format!("one port, or a list of {count}, one for each host");
        return Err(ConfigError::setting("port", valid, ports.len()));
    }
    let in_order = is_in_order(options)?;

    let mut hosts: Vec<Host> = Vec::new();
    for index in 0..count {
        let port = ports.get(index).or(ports.first()).unwrap_or(&"");
        let name = names.get(index).unwrap_or(&"");
        let ip = ips.get(index).unwrap_or(&"");
        let address = locate(name, ip, url::port(port, DEFAULT_PORT)?)?;
        if hosts.iter().all(|host| *host.address() != address) {
            let place = u16::try_from(hosts.len()).unwrap_or(u16::MAX);
            hosts.push(Host::from(address).with_priority(if in_order { place } else { 0 }));
        }
    }
    Ok(hosts)
}

fn locate(name: &str, ip: &str, port: u16) -> Result<Address, ConfigError> {
    if !ip.is_empty() {
        let parsed = ip.parse::<IpAddr>();
        let ip = parsed.map_err(|_| bad_value("hostaddr", "a list of IP addresses", ip))?;
        let address = Address::from(std::net::SocketAddr::new(ip, port));
        return Ok(if name.is_empty() || name.starts_with('/') {
            address
        } else {
            address.with_server_name(name)
        });
    }
    let directory = match name {
        "" if cfg!(unix) => default_socket_directory(),
        "" => return url::address("localhost", port),
        path if path.starts_with('/') => path.trim_end_matches('/'),
        name => return url::address(name, port),
    };
    Ok(format!("{directory}{SOCKET_PREFIX}{port}").parse()?)
}
