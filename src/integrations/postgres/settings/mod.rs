//! Making a driver from a connection string, and its further settings.

use std::error::Error;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use tokio_postgres::Config;
use tokio_postgres::config::ChannelBinding;

use super::options::Options;
use super::passfile::Passfile;
use super::require_auth::AllowedMethods;
use super::role::{TARGETS, Target};
use super::ssl::{Library, Ssl};
use super::{Credentials, PostgresConn, PostgresDriver, PostgresError, Releasing, hosts};
use crate::driver::{Driver, NetDriver, Tls};
use crate::integrations::sql::client::Requirements;
use crate::values::address::Address;
use crate::values::config::ConfigError;
use crate::values::host::Host;
use crate::{Service, ServiceBuilder};

impl PostgresDriver {
    /// Reads a libpq connection string or URL.
    ///
    /// As in libpq, `PG*` variables fill in what it leaves out, and `~/.pgpass` and
    /// `~/.postgresql` are consulted. All files are read now.
    ///
    /// # Errors
    /// When it is malformed, has an option that is unknown or not supported, or names a file
    /// that cannot be used. The error never shows the password.
    pub fn new(connection_string: &str) -> Result<Self, ConfigError> {
        Self::read(connection_string, environment, Library::default())
    }

    /// [`new`](Self::new), but TLS is left to rustls even if some crate in the build has turned
    /// the `postgres-openssl` feature on.
    ///
    /// # Errors
    /// As `new`.
    pub fn with_rustls(connection_string: &str) -> Result<Self, ConfigError> {
        Self::read(connection_string, environment, Library::Rustls)
    }

    fn read(
        text: &str,
        variable: impl Fn(&str) -> Option<String>,
        library: Library,
    ) -> Result<Self, ConfigError> {
        let options = Options::parse(text, &variable)?;
        let home = variable("HOME").map(PathBuf::from);
        let passfile = options.get("passfile").map(PathBuf::from);
        let passfile = passfile.or_else(|| Some(home.as_ref()?.join(".pgpass")));
        let target = options.choice("target_session_attrs", TARGETS)?;
        let driver = Self {
            hosts: hosts::read(&options)?,
            login: read_login(&options)?,
            startup_parameters: startup_parameters(&variable),
            allowed_methods: AllowedMethods::read(&options)?,
            is_in_order: hosts::is_in_order(&options)?,
            passfile: passfile
                .map(|path| Passfile::read(&path))
                .unwrap_or_default(),
            net: read_net(&options)?,
            ssl: Ssl::read(&options, home.as_deref(), library)?,
            wanted: Requirements::new(target.unwrap_or(Target::Any)),
            dial_timeout: options.positive("connect_timeout")?.map(seconds),
            check_interval: Duration::from_secs(1),
            max_cached_statements: 256,
            credentials: None,
            setup: None,
            after_release: None,
            resets_sessions: false,
            rotation: Default::default(),
            poolers: Default::default(),
            cluster: Default::default(),
        };
        driver.validate()?;
        Ok(driver)
    }

    /// The string's hosts. Each is a backup for those before it, unless
    /// `load_balance_hosts=random` puts them all in one tier.
    pub fn hosts(&self) -> &[Host] {
        &self.hosts
    }

    /// Starts a service on the string's [`hosts`](Self::hosts), with its `connect_timeout`,
    /// if it has one, as the `dial_timeout`.
    pub fn into_builder(self, name: &str) -> ServiceBuilder<Self> {
        let (hosts, dial_timeout) = (self.hosts.clone(), self.dial_timeout);
        let is_in_order = self.is_in_order;
        let mut builder = Service::builder(name, self).hosts(hosts);
        builder.choice.is_in_url_order = is_in_order;
        match dial_timeout {
            Some(timeout) => builder.dial_timeout(timeout),
            None => builder,
        }
    }

    /// Requires TLS with these settings, whatever the string's `ssl*` options say. A Unix
    /// socket still has none.
    pub fn tls(mut self, tls: Tls) -> Self {
        self.ssl.require(tls);
        self
    }

    /// Leaves out a standby while the oldest change that it lacks may be older than this. By
    /// default there is no limit.
    pub fn max_replica_lag(mut self, lag: Duration) -> Self {
        self.wanted.max_lag = Some(lag);
        self
    }

    /// Measures a standby's lag for [`max_replica_lag`](Self::max_replica_lag) with this query,
    /// on servers that lack PostgreSQL's own functions for it. The first column of its first row
    /// is the lag in seconds. No row, or `NULL`, leaves the standby out.
    pub fn lag_query(mut self, query: impl Into<String>) -> Self {
        self.wanted.lag_query = Some(query.into());
        self
    }

    /// Sets how long a connection is lent without a round trip to check its server's life,
    /// role and lag. The default is 1 s; zero checks at every borrow.
    pub fn check_interval(mut self, interval: Duration) -> Self {
        self.check_interval = interval;
        self
    }

    /// Sets how many statements [`PostgresConn::prepare_cached`] keeps on each connection.
    /// The default is 256; zero keeps none.
    pub fn max_cached_statements(mut self, count: usize) -> Self {
        self.max_cached_statements = count;
        self
    }

    /// Gets a fresh password for each dial, as short-lived tokens need. The callback runs
    /// within `dial_timeout`, and its error, which must hold no secret, fails the dial.
    ///
    /// ```
    /// use banditpool::driver::postgres::{Credentials, PostgresDriver};
    ///
    /// let driver = PostgresDriver::new("host=db1,db2 user=app")?.credentials(|_address| async {
    ///     tokio::fs::read_to_string("/run/secrets/db").await.map(Credentials::new)
    /// });
    /// # Ok::<(), banditpool::ConfigError>(())
    /// ```
    pub fn credentials<F, E>(mut self, fetch: impl Fn(Address) -> F + Send + Sync + 'static) -> Self
    where
        F: Future<Output = Result<Credentials, E>> + Send + 'static,
        E: Into<Box<dyn Error + Send + Sync>>,
    {
        self.credentials = Some(crate::integrations::credentials::boxed(fetch));
        self
    }

    /// Prepares each new session, once its server is known to be of the right role. The hook
    /// runs within `dial_timeout`, and its error fails the dial.
    ///
    /// ```
    /// use banditpool::driver::postgres::PostgresDriver;
    ///
    /// let driver = PostgresDriver::new("host=db1,db2")?.setup(|conn| async {
    ///     conn.batch_execute("SET statement_timeout = '5s'").await?;
    ///     Ok(conn)
    /// });
    /// # Ok::<(), banditpool::ConfigError>(())
    /// ```
    pub fn setup<F>(mut self, hook: impl Fn(PostgresConn) -> F + Send + Sync + 'static) -> Self
    where
        F: Future<Output = Result<PostgresConn, PostgresError>> + Send + 'static,
    {
        self.setup = Some(Arc::new(move |conn| Box::pin(hook(conn))));
        self
    }

    /// Gives each borrower a clean session, for one more round trip as a connection comes back.
    ///
    /// That ends the last borrower's settings, role, advisory locks, temporary tables, cursors and
    /// `LISTEN`s. Prepared statements stay. So do the role and the settings that
    /// [`setup`](Self::setup) made, but not variables of your own such as `app.region`: give those
    /// in the string's `options`. Do not use it behind a pooler in transaction mode, where the
    /// reset would reach other clients' sessions.
    pub fn reset_sessions(mut self) -> Self {
        self.resets_sessions = true;
        self
    }

    /// Runs `hook` on each connection that comes back, in the background and within
    /// `test_timeout`, after any rollback and reset. If it fails, the connection is closed.
    ///
    /// ```
    /// use banditpool::driver::postgres::PostgresDriver;
    ///
    /// let driver = PostgresDriver::new("host=db1,db2")?.after_release(|conn| {
    ///     Box::pin(async { Ok(conn.batch_execute("RESET app.tenant").await?) })
    /// });
    /// # Ok::<(), banditpool::ConfigError>(())
    /// ```
    pub fn after_release(
        mut self,
        hook: impl Fn(&mut PostgresConn) -> Releasing<'_> + Send + Sync + 'static,
    ) -> Self {
        self.after_release = Some(Arc::new(hook));
        self
    }
}

fn environment(name: &str) -> Option<String> {
    match name {
        // Asks the system when the variable is not set, as in a daemon.
        "HOME" => std::env::home_dir()?.into_os_string().into_string().ok(),
        _ => std::env::var(name).ok(),
    }
}

fn seconds(count: u32) -> Duration {
    Duration::from_secs(count.into())
}

/// The session parameters that variables set, as the names and values of a start-up packet.
/// libpq sends each by itself, and PgBouncer would refuse them inside `options`.
fn startup_parameters(variable: impl Fn(&str) -> Option<String>) -> Vec<u8> {
    let parameters = [
        ("PGDATESTYLE", "datestyle"),
        ("PGTZ", "timezone"),
        ("PGGEQO", "geqo"),
    ];
    let is_set = |value: &String| !value.is_empty() && !value.eq_ignore_ascii_case("default");
    let pairs = parameters.iter().filter_map(|(name, parameter)| {
        let value = variable(name).filter(is_set)?;
        Some(format!("{parameter}\0{value}\0"))
    });
    pairs.collect::<String>().into_bytes()
}

fn read_login(options: &Options) -> Result<Config, ConfigError> {
    let mut login = Config::new();
    let user = options.get("user").map(str::to_owned);
    user.or_else(|| whoami::username().ok())
        .map(|user| login.user(user));
    options
        .get("password")
        .map(|password| login.password(password));
    options.get("dbname").map(|name| login.dbname(name));
    options.get("options").map(|flags| login.options(flags));
    let application = options.get("application_name");
    if let Some(name) = application.or(options.get("fallback_application_name")) {
        login.application_name(name);
    }
    let bindings = [
        ("disable", ChannelBinding::Disable),
        ("prefer", ChannelBinding::Prefer),
        ("require", ChannelBinding::Require),
    ];
    if let Some(binding) = options.choice("channel_binding", &bindings)? {
        login.channel_binding(binding);
    }
    Ok(login)
}

fn read_net(options: &Options) -> Result<NetDriver, ConfigError> {
    let mut net = NetDriver::tcp();
    if let Some(idle) = options.positive("keepalives_idle")? {
        net = net.keepalive(seconds(idle));
    }
    if let Some(interval) = options.positive("keepalives_interval")? {
        net = net.keepalive_interval(seconds(interval));
    }
    if let Some(count) = options.positive("keepalives_count")? {
        net = net.keepalive_retries(count);
    }
    if options.integer("keepalives")? == Some(0) {
        net = net.keepalive(None);
    }
    if let Some(millis) = options.positive("tcp_user_timeout")? {
        net = net.user_timeout(Duration::from_millis(millis.into()));
    }
    Ok(net)
}

#[cfg(test)]
mod tests;
