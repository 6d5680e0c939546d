//! What the checks need of a client library.

use std::time::Duration;

use super::check::Cluster;
use super::role::Target;
use crate::integrations::primary::Server;
use crate::values::address::Address;

/// What a driver asks of its servers.
#[derive(Clone, Debug)]
pub(crate) struct Requirements {
    pub(crate) target: Target,
    /// Only drivers for PostgreSQL set these two.
    pub(crate) max_lag: Option<Duration>,
    pub(crate) lag_query: Option<String>,
}

impl Requirements {
    pub(crate) fn new(target: Target) -> Self {
        Self {
            target,
            max_lag: None,
            lag_query: None,
        }
    }

    pub(crate) fn depend_on_role(&self) -> bool {
        self.target != Target::Any || self.max_lag.is_some()
    }
}

/// The statements that tell what a kind of server is. Those of a list are tried in turn, until
/// one is not refused. None needs a privilege.
pub(crate) struct Queries {
    /// For [`Role::read`](super::role::Role::read).
    pub(crate) role: &'static [&'static str],
    /// For [`Lineage::read`](super::lineage::Lineage::read).
    pub(crate) lineage: &'static [&'static str],
}

/// Why a dial or a statement of the driver's own failed.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Failure {
    /// The server does not have the statement, or does not allow it. The session is sound.
    Refused,
    Full,
    /// Nothing is running at the address. Silence, by contrast, could be a partition.
    NotListening,
    Other,
}

/// A driver, as the checks see it.
pub(crate) trait Client: Sync {
    type Session: Send + 'static;
    type Error: Send;

    const QUERIES: Queries;

    fn requirements(&self) -> &Requirements;

    fn cluster(&self) -> &Cluster<Self::Session>;

    /// The hosts of the connection string, which need not be those of the service.
    fn listed_hosts(&self) -> Vec<Address>;

    /// The servers that a host's name leads to; none if it cannot be looked up.
    fn resolve(&self, host: &Address) -> impl Future<Output = Vec<Server>> + Send {
        async { vec![host.clone().into()] }
    }

    /// A session for the driver's own statements.
    fn open(
        &self,
        server: &Server,
    ) -> impl Future<Output = Result<Self::Session, Self::Error>> + Send;

    fn end(&self, session: Self::Session) -> impl Future<Output = ()> + Send;

    /// The cells of a query's first row as text, in which `NULL` is empty.
    fn first_row(
        session: &mut Self::Session,
        sql: &str,
    ) -> impl Future<Output = Result<Vec<String>, Self::Error>> + Send;

    fn failure(error: &Self::Error) -> Failure;
}

/// The first row of the first of `queries` that the server does not refuse; empty if there is none.
pub(super) async fn first_answer<C: Client>(
    session: &mut C::Session,
    queries: &[&str],
) -> Result<Vec<String>, C::Error> {
    for query in queries {
        match C::first_row(session, query).await {
            Err(error) if C::failure(&error) == Failure::Refused => {}
            result => return result,
        }
    }
    Ok(Vec::new())
}
