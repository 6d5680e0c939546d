//! The block of global options.

use super::error::{CaddyfileError, Mistake};
use super::notes::Notes;
use super::tree::{Directive, same_name};
use super::{Context, catalog, values};

const MAX_OPTIONS: usize = 1_000;

/// These concern Caddy's own process, its logs, and how it gets certificates.
const HARMLESS: &str = "debug admin persist_config log metrics events grace_period \
    shutdown_delay storage storage_check storage_clean_interval filesystem auto_https email \
    default_sni fallback_sni local_certs skip_install_trust acme_ca acme_ca_root acme_dns \
    acme_eab cert_issuer cert_lifetime key_type on_demand_tls renew_interval \
    renewal_window_ratio ocsp_interval ocsp_stapling preferred_chains pki dns tls_resolvers ech \
    experimental_http3";
const HARMLESS_FOR_SERVERS: &str = "name timeouts keepalive_interval keepalive_idle \
    keepalive_count enable_full_duplex log_credentials metrics trace 0rtt client_ip_headers \
    trusted_proxies_strict experimental_http3 allow_h2c";
const NO_BEARING: &str = "it has no bearing on who can use the proxy";
const REMOVE: &str = "remove it if the proxy may run without it";

pub(super) struct Options {
    pub(super) http_port: u16,
    pub(super) https_port: u16,
    pub(super) default_binds: Vec<Directive>,
    /// The names of handlers, in the order that they run in outside a `route`.
    pub(super) order: Vec<String>,
    /// Whether `client_ip` may be read from a header, and so differ from `remote_ip`.
    pub(super) trusts_proxies: bool,
}

impl Options {
    /// Reads the options among a file's top-level directives, and returns the others.
    pub(super) fn take_from(
        top: Vec<Directive>,
        context: &Context<'_>,
        notes: &mut Notes,
    ) -> Result<(Self, Vec<Directive>), CaddyfileError> {
        let mut options = Self {
            http_port: 80,
            https_port: 443,
            default_binds: Vec::new(),
            order: catalog::ORDER.split(' ').map(str::to_owned).collect(),
            trusts_proxies: false,
        };
        // Around the proxy, a block with no name is a site with no address.
        let is_options = |block: &Directive| block.words.is_empty() && !block.holds_proxy();
        let (blocks, rest): (Vec<_>, _) = top.into_iter().partition(is_options);
        for (count, option) in blocks.iter().flat_map(Directive::children).enumerate() {
            if count == MAX_OPTIONS {
                return Err(Mistake::limit("global options", MAX_OPTIONS).at(&option.line));
            }
            options.read(option, context, notes)?;
        }
        Ok((options, rest))
    }

    fn read(
        &mut self,
        option: &Directive,
        context: &Context<'_>,
        notes: &mut Notes,
    ) -> Result<(), CaddyfileError> {
        if option.is_any(HARMLESS) {
            notes.ignored(option, NO_BEARING);
        } else if option.is_any("http_port https_port") {
            let port = match &context.arguments(option)?[..] {
                [port] => values::port(port).ok(),
                _ => None,
            };
            let port = port.ok_or_else(|| option.misused("this option", "one port number"))?;
            if option.is("http_port") {
                self.http_port = port
            } else {
                self.https_port = port
            }
            notes.applied(option, "as the port of a site that gives none");
        } else if option.is("default_bind") {
            notes.ignored(option, "the site has a bind of its own");
            self.default_binds.push(option.clone());
        } else if option.is("order") {
            let usage = "a directive, and then first, last, before OTHER or after OTHER";
            let reordered = self.reorder(&context.arguments(option)?);
            reordered.ok_or_else(|| option.misused("order", usage))?;
            notes.applied(option, "to tell what runs before the proxy");
        } else if option.is("servers") {
            notes.ignored(option, NO_BEARING);
            let mut settings = option.children().iter();
            settings.try_for_each(|setting| self.read_for_servers(setting))?;
        } else {
            return Err(option.unenforced(REMOVE));
        }
        Ok(())
    }

    fn reorder(&mut self, arguments: &[String]) -> Option<()> {
        let (name, place) = arguments.split_first()?;
        self.order.retain(|other| !same_name(other, name));
        let find = |name: &str| {
            let name = name.strip_suffix("_path").unwrap_or(name);
            self.order.iter().position(|other| same_name(other, name))
        };
        let index = match (place.first()?.to_ascii_lowercase().as_str(), &place[1..]) {
            ("first", []) => 0,
            ("last", []) => self.order.len(),
            ("before", [other]) => find(other)?,
            ("after", [other]) => find(other)? + 1,
            _ => return None,
        };
        self.order.insert(index, name.clone());
        Some(())
    }

    /// Reads a line of `servers`, whichever listener that block is for.
    fn read_for_servers(&mut self, setting: &Directive) -> Result<(), CaddyfileError> {
        let has = |word| setting.arguments().iter().any(|given| given == word);
        let mut inside = setting.children().iter();
        if setting.is("protocol") {
            return inside.try_for_each(|setting| self.read_for_servers(setting));
        }
        self.trusts_proxies |= setting.is("trusted_proxies");
        let is_harmless = setting.is_any(HARMLESS_FOR_SERVERS)
            || setting.is("trusted_proxies")
            || (setting.is("protocols") && has("h1") && (has("h2") || has("h2c")))
            || (setting.is("strict_sni_host") && has("insecure_off"))
            || (setting.is("listener_wrappers") && inside.all(|w| w.is_any("tls http_redirect")));
        if is_harmless {
            Ok(())
        } else {
            Err(setting.unenforced(REMOVE))
        }
    }
}
