//! Setting a proxy up.

use std::net::IpAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;
use std::{fmt, io};

use super::caddyfile::{self, CaddyfileError, Certificate};
use super::handler::Handler;
use super::lookup::Lookup;
use super::policy::{Policies, Policy};
use super::settings::{Settings, refused};
use super::sources::Sources;
use super::{Proxy, tls};
use crate::choice::select::Random;
use crate::{Chooser, ConfigError, Ejection};

/// The settings of a [`Proxy`]. A bad value is reported by [`build`](Self::build).
///
/// ```
/// use banditpool::proxy::{Policy, Proxy};
///
/// let proxy = Proxy::builder()
///     .basicauth("alice", "s3cret")
///     .ports([80, 443])
///     .source_addresses(["192.0.2.10".parse()?, "192.0.2.11".parse()?])
///     .policy(Policy::ip_hash())
///     .build()?;
/// assert_eq!(proxy.status().map(|status| status.hosts.len()), Some(2));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[must_use]
pub struct ProxyBuilder {
    settings: Settings,
    policy: Option<Policy>,
    policies: Policies,
    ejection: Option<Ejection>,
    seed: Option<u64>,
    lookup: Lookup,
    certificate: Option<Certificate>,
    caddyfile_certificate: Option<Result<Certificate, CaddyfileError>>,
    caddyfile_dir: PathBuf,
    caddyfile_notes: Vec<String>,
    ignored_lines: Vec<usize>,
    first_error: Option<ConfigError>,
}

impl ProxyBuilder {
    pub(super) fn new() -> Self {
        Self {
            settings: Settings::default(),
            policy: None,
            policies: Policies::default(),
            ejection: None,
            seed: None,
            lookup: Lookup::system(),
            certificate: None,
            caddyfile_certificate: None,
            caddyfile_dir: PathBuf::new(),
            caddyfile_notes: Vec::new(),
            ignored_lines: Vec::new(),
            first_error: None,
        }
    }

    fn checked(mut self, set: impl FnOnce(&mut Self) -> Result<(), ConfigError>) -> Self {
        if let Err(error) = set(&mut self) {
            self.first_error.get_or_insert(error);
        }
        self
    }

    /// Applies a Caddyfile that has a `forwardproxy` block, given as text or as the file's
    /// bytes in UTF-8, UTF-16 or UTF-32. It reads `{$NAME}` from the environment, and the
    /// files that `import`, `tls` and `acl` name from the disk.
    ///
    /// Whatever the file says to limit the proxy's clients is enforced, or is an error. What it
    /// says of the listener is enforced by [`Proxy::check_listen`] and [`Proxy::serve`].
    ///
    /// ```
    /// use banditpool::proxy::Proxy;
    ///
    /// let error = Proxy::builder().caddyfile("forwardproxy {\n ports 80 http\n}").unwrap_err();
    /// assert_eq!(error.line(), 2);
    /// ```
    ///
    /// # Errors
    /// At the first mistake, with its line and cause.
    pub fn caddyfile(mut self, file: impl AsRef<[u8]>) -> Result<Self, CaddyfileError> {
        let environment = |name: &str| std::env::var(name).ok();
        let context = caddyfile::Context {
            policies: &self.policies,
            environment: &environment,
            folder: &self.caddyfile_dir,
        };
        let read = caddyfile::parse(file.as_ref(), self.settings, &context)?;
        self.settings = read.settings;
        self.policy = read.policy.or(self.policy);
        self.caddyfile_certificate = read.certificate.or(self.caddyfile_certificate);
        self.caddyfile_notes = read.notes.sentences();
        self.ignored_lines = read.notes.ignored_lines();
        Ok(self)
    }

    /// The directory of the Caddyfile, where its relative paths start. Call it before
    /// [`caddyfile`](Self::caddyfile). Default: the working directory.
    pub fn caddyfile_dir(mut self, dir: impl Into<PathBuf>) -> Self {
        self.caddyfile_dir = dir.into();
        self
    }

    /// A sentence for each directive that the [`caddyfile`](Self::caddyfile) has outside the
    /// `forwardproxy` block. It gives the line, and whether the directive was applied or
    /// ignored. The wording is for people, and may change.
    pub fn caddyfile_notes(&self) -> &[String] {
        &self.caddyfile_notes
    }

    /// The lines of the [`caddyfile`](Self::caddyfile), counted from 1, that hold directives
    /// with no effect here, such as `log` and `file_server`.
    pub fn ignored_lines(&self) -> &[usize] {
        &self.ignored_lines
    }

    /// Adds a user; with any, clients must authenticate. The name cannot be empty or hold
    /// a colon. The password may be empty.
    pub fn basicauth(self, user: &str, password: &str) -> Self {
        self.checked(|this| this.settings.add_credentials(user, password))
    }

    /// The only destination ports allowed, for plain requests and tunnels. Default: all.
    pub fn ports(mut self, ports: impl IntoIterator<Item = u16>) -> Self {
        self.settings.ports = Some(ports.into_iter().collect());
        self
    }

    /// Whether to add no `Forwarded` header. Default: `false`.
    pub fn hide_ip(mut self, hide: bool) -> Self {
        self.settings.hide_ip = hide;
        self
    }

    /// Whether to add no `Via` header, to requests or to responses. Default: `false`.
    pub fn hide_via(mut self, hide: bool) -> Self {
        self.settings.hide_via = hide;
        self
    }

    /// Answers missing or wrong credentials with a web server's 404. Only a request for
    /// `secret_name` gets the 407 that makes a browser ask for them. It needs
    /// [`basicauth`](Self::basicauth). Default: off.
    pub fn probe_resistance(mut self, secret_name: Option<&str>) -> Self {
        self.settings.probe_resistance = true;
        self.settings.secret_name = None;
        self.checked(|this| secret_name.map_or(Ok(()), |name| this.settings.set_secret_name(name)))
    }

    /// Serves a proxy auto-configuration file at `path`, to anyone. Default: off.
    pub fn serve_pac(self, path: &str) -> Self {
        self.checked(|this| this.settings.set_pac_path(path))
    }

    /// How long a destination may take to send a response's headers, from the last byte of
    /// the request. Not for tunnels. Default: no limit but [`idle_timeout`](Self::idle_timeout).
    pub fn response_timeout(mut self, timeout: Duration) -> Self {
        self.settings.response_timeout = Some(timeout);
        self
    }

    /// How long reaching a destination may take, with the lookup of its name. Default: 20 s.
    pub fn dial_timeout(mut self, timeout: Duration) -> Self {
        self.settings.dial_timeout = timeout;
        self
    }

    /// Adds an address, or a range such as `10.0.0.0/8`, that clients may reach although
    /// it is loopback, private, link-local or otherwise not public. Default: none.
    pub fn allow(self, range: &str) -> Self {
        self.checked(|this| this.settings.add_allowed(range))
    }

    /// Adds local addresses to dial from. Default: none, and the system chooses.
    pub fn source_addresses(self, ips: impl IntoIterator<Item = IpAddr>) -> Self {
        let mut ips = ips.into_iter();
        self.checked(|this| ips.try_for_each(|ip| this.settings.add_source_address(ip)))
    }

    /// How to choose among the source addresses. Default: at random.
    pub fn policy(mut self, policy: Policy) -> Self {
        self.settings.policy_name.clone_from(&policy.name);
        self.policy = Some(policy);
        self
    }

    /// Lets a Caddyfile say `policy NAME ARGUMENTS...`; `make` is given the arguments.
    /// Call it before [`caddyfile`](Self::caddyfile). Letter case in the name does not
    /// matter, and a built-in name is replaced.
    ///
    /// ```
    /// use banditpool::proxy::{Policy, Proxy};
    /// use banditpool::select::ConsistentHash;
    ///
    /// Proxy::builder()
    ///     .register_policy("by_method", |_arguments| {
    ///         Ok(Policy::new(ConsistentHash::new()).key(|request, _| request.method.to_string()))
    ///     })
    ///     .caddyfile("forwardproxy {\n outgoing {\n ips 192.0.2.10\n policy by_method\n }\n}")?
    ///     .build()?;
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn register_policy(
        mut self,
        name: &str,
        make: impl Fn(&[&str]) -> Result<Policy, ConfigError> + Send + Sync + 'static,
    ) -> Self {
        self.policies.register(name, Box::new(make));
        self
    }

    /// When a failing source address leaves the rotation. Default: as for a [`Chooser`].
    pub fn ejection(mut self, ejection: Ejection) -> Self {
        self.ejection = Some(ejection);
        self
    }

    /// Seeds the policy's random choices. Default: from the operating system.
    pub fn seed(mut self, seed: u64) -> Self {
        self.seed = Some(seed);
        self
    }

    /// Resolves destinations' names, which it is given in lower case. An answer is kept
    /// for 5 s, and passes the same guard as any other. Default: the system's resolver.
    pub fn lookup<F>(mut self, lookup: impl Fn(String) -> F + Send + Sync + 'static) -> Self
    where
        F: Future<Output = io::Result<Vec<IpAddr>>> + Send + 'static,
    {
        self.lookup = Lookup::new(lookup);
        self
    }

    /// Makes the listener speak TLS, offering HTTP/2 and HTTP/1.1. Both values are PEM;
    /// the chain starts with the proxy's own certificate. Default: the Caddyfile's
    /// certificate, or else off.
    pub fn tls(mut self, cert_chain: impl AsRef<[u8]>, key: impl AsRef<[u8]>) -> Self {
        let (chain, key) = (cert_chain.as_ref().to_vec(), key.as_ref().to_vec());
        self.certificate = Some(Certificate { chain, key });
        self
    }

    /// Whether a proxy with no credentials may serve clients beyond loopback, which lets
    /// anyone who can reach it use it. Default: `false`.
    pub fn allow_anyone(mut self, allow: bool) -> Self {
        self.settings.allow_anyone = allow;
        self
    }

    /// How long a client may take to send a request's headers, from connecting or from the
    /// last response. Default: 30 s.
    pub fn header_timeout(mut self, timeout: Duration) -> Self {
        self.settings.header_timeout = timeout;
        self
    }

    /// How long a tunnel or a transfer may pass no byte either way. Default: 10 min.
    pub fn idle_timeout(mut self, timeout: Duration) -> Self {
        self.settings.idle_timeout = timeout;
        self
    }

    /// How long a drain waits before it cuts the connections that remain. Default: 30 s.
    pub fn close_deadline(mut self, deadline: Duration) -> Self {
        self.settings.close_deadline = deadline;
        self
    }

    /// The most client connections on a listener; more wait in its backlog. Also the most
    /// requests and tunnels under way; more wait for up to the dial timeout, then get 503.
    /// Default: 4,096.
    pub fn max_conns(mut self, max: usize) -> Self {
        self.settings.max_conns = max;
        self
    }

    /// Makes the proxy. It opens no socket and needs no runtime.
    ///
    /// # Errors
    /// When a setting makes no sense, the certificate cannot be used, or a policy or an
    /// ejection has no source addresses.
    pub fn build(self) -> Result<Proxy, ConfigError> {
        self.first_error.map_or(Ok(()), Err)?;
        let certificate = self.certificate.map(Ok).or(self.caddyfile_certificate);
        let certificate = certificate.transpose().map_err(|error| {
            let given = format!("the Caddyfile's: {error}");
            refused("the TLS certificate", "one that can be used", &given)
        })?;
        let only_tls13 = self.settings.listen.needs_tls13;
        let tls = certificate.map(|pem| tls::acceptor(&pem.chain, &pem.key, only_tls13));
        let tls = tls.transpose()?;
        self.settings.validate()?;
        let mut sources = None;
        if !self.settings.source_addresses.is_empty() {
            let mut chooser = Chooser::builder("proxy");
            if let Some(seed) = self.seed {
                chooser = chooser.seed(seed);
            }
            if let Some(ejection) = self.ejection {
                chooser = chooser.ejection(ejection);
            }
            let policy = self.policy.unwrap_or_else(|| Policy::new(Random::new()));
            let ips = &self.settings.source_addresses;
            sources = Some(Sources::new(chooser, ips, policy)?);
        } else if self.policy.is_some() {
            return Err(refused("policy", "used with source_addresses", "alone"));
        } else if self.ejection.is_some() {
            return Err(refused("ejection", "used with source_addresses", "alone"));
        }
        let handler = Handler::new(self.settings, sources, self.lookup, tls);
        Ok(Proxy(Arc::new(handler)))
    }
}

impl fmt::Debug for ProxyBuilder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("ProxyBuilder").field(&self.settings).finish()
    }
}
