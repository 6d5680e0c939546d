//! Finds the site that holds the proxy, and reads its addresses and `bind` as the listener.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use super::address::{SiteAddress, local_ip};
use super::catalog::{self, Kind};
use super::error::{CaddyfileError, Line, Mistake};
use super::notes::Notes;
use super::options::Options;
use super::tree::Directive;
use super::{Context, directives};
use crate::integrations::proxy::acl::is_name;
use crate::integrations::proxy::listen::{Binding, Listen};
use crate::integrations::proxy::settings::Settings;

const MAX_ADDRESSES: usize = 256;
const MAX_LISTENERS: usize = 64;
const EVERY_INTERFACE: [IpAddr; 2] = [
    IpAddr::V4(Ipv4Addr::UNSPECIFIED),
    IpAddr::V6(Ipv6Addr::UNSPECIFIED),
];
const ADDRESS_USAGE: &str =
    "addresses such as :3128, proxy.example.com or http://127.0.0.1:3128, with no path";

/// The proxy's site. A file with no address is a site with none.
pub(super) struct Site {
    pub(super) line: Line,
    pub(super) addresses: Vec<SiteAddress>,
    pub(super) body: Vec<Directive>,
    /// Whether the block is spelled `forwardproxy`, which only Caddy 1 accepts.
    pub(super) is_caddy1: bool,
}

impl Site {
    /// `top` is a file's top level, with the proxy somewhere in it and no global options.
    pub(super) fn find(
        top: Vec<Directive>,
        is_caddy1: bool,
        options: &Options,
        settings: &Settings,
        context: &Context<'_>,
        notes: &mut Notes,
    ) -> Result<Self, CaddyfileError> {
        let (sites, mut body): (Vec<_>, Vec<_>) =
            join_addresses(top).into_iter().partition(is_site);
        let (mut own, mut others): (Vec<_>, Vec<_>) =
            sites.into_iter().partition(Directive::holds_proxy);
        let mut head = own.pop();
        if let Some(block) = head.as_mut().and_then(|head| head.block.take()) {
            for stray in std::mem::replace(&mut body, block) {
                directives::check_not_misplaced(&stray, settings)?;
                // A named route runs only where it is invoked.
                if catalog::kind(&stray) != Kind::Harmless && !stray.name().starts_with("&(") {
                    return Err(Mistake::OutsideSite(stray.shown()).at(&stray.line));
                }
                notes.ignored(&stray, "it is outside the proxy's site");
            }
        } else if let Some(first) = others.iter().position(|other| other.block.is_none()) {
            // A file's only site needs no braces.
            head = Some(others.remove(first));
        }

        let mut site = Self {
            line: head.as_ref().map_or(Line::main(1), |h| h.line.clone()),
            addresses: Vec::new(),
            body,
            is_caddy1,
        };
        if let Some(head) = &head {
            site.addresses = site.addresses_of(head, options, context)?;
            if site.addresses.iter().any(|address| address.has_path) {
                return Err(head.misused("a site", ADDRESS_USAGE));
            }
        }
        for other in &others {
            site.check_other(other, options, context)?;
            notes.ignored_as(&other.line, "another site", "it has no proxy");
        }
        Ok(site)
    }

    fn addresses_of(
        &self,
        head: &Directive,
        options: &Options,
        context: &Context<'_>,
    ) -> Result<Vec<SiteAddress>, CaddyfileError> {
        let words = context.expand(&head.words, &head.line)?.join(" ");
        let words: Vec<_> = (words.split([',', ' ']).filter(|word| !word.is_empty())).collect();
        if words.len() > MAX_ADDRESSES {
            return Err(Mistake::limit("a site's addresses", MAX_ADDRESSES).at(&head.line));
        }
        let tls = self.all("tls").map(|tls| !is_off(tls)).max();
        let parse = |word: &&str| SiteAddress::parse(word, tls, self.is_caddy1, options);
        let addresses: Option<_> = words.iter().map(parse).collect();
        addresses.ok_or_else(|| head.misused("a site", ADDRESS_USAGE))
    }

    /// Caddy gives a request to the site that names its host. So a site on our port that
    /// refuses every request keeps that destination from the proxy's clients.
    fn check_other(
        &self,
        other: &Directive,
        options: &Options,
        context: &Context<'_>,
    ) -> Result<(), CaddyfileError> {
        if other.block.is_none() {
            let advice = "if it is an address, put it on the site's first line";
            return Err(other.unenforced(advice));
        }
        let only_refuses =
            |d: &Directive| matches!(catalog::kind(d), Kind::Denial | Kind::Harmless);
        let denial = (other.children().iter()).find(|d| catalog::kind(d) == Kind::Denial);
        let Some(denial) = denial.filter(|_| other.children().iter().all(only_refuses)) else {
            return Ok(());
        };
        let is_on_our_port = |theirs: &SiteAddress| {
            !theirs.host.is_empty() && self.addresses.iter().any(|ours| ours.port == theirs.port)
        };
        let addresses = self.addresses_of(other, options, context)?;
        if addresses.iter().any(is_on_our_port) {
            Err(denial.unenforced("deny this site's hosts in the proxy's acl instead"))
        } else {
            Ok(())
        }
    }

    /// The site's directives of one name.
    pub(super) fn all<'a>(&'a self, name: &'a str) -> impl Iterator<Item = &'a Directive> {
        self.body.iter().filter(move |directive| directive.is(name))
    }

    pub(super) fn apply_listener(
        &self,
        listen: &mut Listen,
        options: &Options,
        context: &Context<'_>,
        notes: &mut Notes,
    ) -> Result<(), CaddyfileError> {
        let mut binds: Vec<_> = self.all("bind").collect();
        if binds.is_empty() {
            binds.extend(&options.default_binds);
        }
        let mut bound = Vec::new();
        for bind in &binds {
            bound.extend(bind_addresses(bind, context)?);
            if bound.len() > MAX_LISTENERS {
                return Err(Mistake::limit("listeners", MAX_LISTENERS).at(&bind.line));
            }
            notes.applied(bind, "as the only addresses to listen on, beside loopback");
        }

        // The proxy speaks TLS on all of its listeners or on none.
        let has_https = self.addresses.iter().any(|address| address.is_https);
        let served = || (self.addresses.iter()).filter(|address| address.is_https == has_https);
        let mut listeners = Vec::new();
        for address in served() {
            let ips = match local_ip(&address.host) {
                _ if !binds.is_empty() => bound.clone(),
                Some(ip) => vec![ip],
                None => EVERY_INTERFACE.to_vec(),
            };
            listeners.extend(ips.into_iter().map(|ip| SocketAddr::new(ip, address.port)));
            listeners = without_overlaps(listeners);
            if listeners.len() > MAX_LISTENERS {
                return Err(Mistake::limit("listeners", MAX_LISTENERS).at(&self.line));
            }
        }

        let (ips, line) = match binds.first() {
            Some(first) => (bound, &first.line),
            None => (listeners.iter().map(SocketAddr::ip).collect(), &self.line),
        };
        let is_limited = !binds.is_empty() || !self.addresses.is_empty();
        if is_limited && !ips.iter().any(IpAddr::is_unspecified) {
            let line = line.to_string();
            listen.bindings.push(Binding { ips, line });
        }
        if !self.addresses.is_empty() {
            let effect = if served().count() < self.addresses.len() {
                "as the default listener, with its plain HTTP addresses left out"
            } else {
                "as the default listener"
            };
            notes.applied_as(&self.line, "the site's address", effect);
            listen.addresses = listeners;
        }
        Ok(())
    }
}

/// Whether a `tls` directive is Caddy 1's `tls off`.
pub(super) fn is_off(tls: &Directive) -> bool {
    matches!(tls.arguments(), [word] if word.eq_ignore_ascii_case("off")) && tls.block.is_none()
}

/// Joins a line of addresses that ends in a comma to the next.
fn join_addresses(top: Vec<Directive>) -> Vec<Directive> {
    let mut joined: Vec<Directive> = Vec::new();
    for directive in top {
        let goes_on = |last: &&mut Directive| {
            let ends_in_comma = last.words.last().is_some_and(|word| word.ends_with(','));
            ends_in_comma && last.block.is_none() && is_site(last) && is_site(&directive)
        };
        match joined.last_mut().filter(goes_on) {
            Some(last) => {
                last.words.extend(directive.words);
                last.block = directive.block;
            }
            None => joined.push(directive),
        }
    }
    joined
}

/// Tells a site from a directive. A plain word is taken for a directive, although Caddy would
/// take it for a host, because a guard mistaken for a host would be dropped.
fn is_site(directive: &Directive) -> bool {
    let first = directive.name().trim_end_matches(',');
    let is_address = first.contains(['.', ':', '*', '{']) || local_ip(first).is_some();
    directive.words.is_empty() || (is_address && !first.starts_with(['@', '&']))
}

/// The IP addresses of a `bind`. A host name gives none, which leaves only loopback allowed.
fn bind_addresses(bind: &Directive, context: &Context<'_>) -> Result<Vec<IpAddr>, CaddyfileError> {
    let usage = || bind.misused("bind", "IP addresses or host names, with no port");
    if let Some(setting) = bind.children().first() {
        return Err(setting.unenforced("the proxy always speaks HTTP/1.1 and HTTP/2"));
    }
    let hosts = context.list(bind)?;
    if hosts.is_empty() {
        return Err(usage());
    }
    let mut ips = Vec::new();
    for host in &hosts {
        let host = match host.split_once('/') {
            Some(("tcp" | "tcp4" | "tcp6", host)) => host,
            Some((network, _)) if local_ip(network).is_none() => {
                return Err(bind.unenforced("the proxy listens only on TCP, so give an IP address"));
            }
            _ => host,
        };
        match local_ip(host) {
            Some(ip) => ips.push(ip),
            None if is_name(host) => {}
            None => return Err(usage()),
        }
    }
    Ok(ips)
}

/// Leaves out the addresses that could not be bound beside the others.
fn without_overlaps(mut listeners: Vec<SocketAddr>) -> Vec<SocketAddr> {
    // The unspecified address of a family sorts first in it.
    listeners.sort_by_key(|address| (address.port(), address.ip()));
    listeners.dedup_by(|next, kept| {
        let covers = kept.ip().is_unspecified() && kept.is_ipv4() == next.is_ipv4();
        next.port() == kept.port() && (covers || next == kept)
    });
    listeners
}
