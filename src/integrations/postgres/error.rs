//! The driver's error.

use std::error::Error;
use std::io;
use std::time::Duration;

use tokio_postgres::error::{DbError, Severity, SqlState};

use super::sqlstate::{READ_ONLY, Report};
use super::ssl;
use crate::driver::net;
use crate::values::address::Address;
use crate::values::fault::Fault;

/// An error of a [`PostgresDriver`](super::PostgresDriver). `?` makes one from a
/// [`tokio_postgres::Error`].
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum PostgresError {
    /// An error from the server or from tokio-postgres. The server's `DETAIL`, which may quote
    /// a row, is in neither its text nor its `source`; see [`as_db_error`](Self::as_db_error).
    #[error("{}", describe(.0))]
    Client(tokio_postgres::Error),
    /// The socket or the TLS session could not be opened, or ended while idle.
    #[error(transparent)]
    Io(io::Error),
    /// The server is not what `target_session_attrs` asks for.
    #[error("the server is {found}, but target_session_attrs is {wanted}")]
    #[non_exhaustive]
    WrongRole {
        /// The value of `target_session_attrs`.
        wanted: &'static str,
        /// What the server is, in words.
        found: &'static str,
    },
    /// The server's answer about its role was empty or made no sense.
    #[error("the server did not say whether it is a primary or a standby")]
    UnknownRole,
    /// A standby is further behind than `max_replica_lag`.
    #[error("the standby is {} behind, and max_replica_lag is {limit:?}", describe_lag(*.lag))]
    #[non_exhaustive]
    Lagging {
        /// How far, at most; `None` if the standby cannot tell.
        lag: Option<Duration>,
        /// The most allowed.
        limit: Duration,
    },
    /// The session was left inside a transaction, by a borrower or by the `setup` hook.
    #[error("the session was left inside a transaction")]
    InTransaction,
    /// The `credentials` callback failed.
    #[error("cannot get credentials: {0}")]
    Credentials(#[source] Box<dyn Error + Send + Sync>),
    /// An error that the server sent to a borrower, as the driver saw it pass. The borrower
    /// itself gets [`Client`](Self::Client); this one is the driver's
    /// [evidence](crate::Driver::evidence).
    #[error("{text}")]
    #[non_exhaustive]
    Observed {
        /// The SQLSTATE.
        code: SqlState,
        /// The severity, the code and the message.
        text: String,
        /// What it means for the connection and its host.
        fault: Fault,
    },
    /// A pooler such as PgBouncer has left the driver's own statement unanswered. The host
    /// counts as [full](crate::Driver::is_full).
    #[error("the pooler is holding statements: it is paused, or its servers are all in use")]
    Held,
    /// A standby refused the query that measures its lag.
    #[error(
        "cannot measure the standby's lag ({0}); set lag_query to a query that this server \
         answers, or leave out max_replica_lag"
    )]
    UnknownLag(#[source] Box<PostgresError>),
    /// The server calls itself a primary, but another of its cluster is in use, or has superseded it.
    #[error("the server says that it is a primary, but {current} is the primary in use")]
    #[non_exhaustive]
    SecondPrimary {
        /// The host of the primary in use, which may be down.
        current: Address,
    },
}

impl From<tokio_postgres::Error> for PostgresError {
    fn from(error: tokio_postgres::Error) -> Self {
        Self::Client(error)
    }
}

/// tokio-postgres alone would say only "db error".
fn describe(error: &tokio_postgres::Error) -> String {
    match (error.as_db_error(), error.source()) {
        (Some(db), _) => report_of(db).describe(),
        (None, Some(cause)) => format!("{error}: {cause}"),
        (None, None) => error.to_string(),
    }
}

fn describe_lag(lag: Option<Duration>) -> String {
    lag.map_or("an unknown time".to_owned(), |lag| format!("{lag:.1?}"))
}

impl PostgresError {
    /// The server's report, if the error came from the server.
    pub fn as_db_error(&self) -> Option<&DbError> {
        match self {
            Self::Client(error) => error.as_db_error(),
            _ => None,
        }
    }

    /// The SQLSTATE, if the error came from the server.
    pub fn code(&self) -> Option<&SqlState> {
        match self {
            Self::Observed { code, .. } => Some(code),
            _ => self.as_db_error().map(DbError::code),
        }
    }

    pub(super) fn observed(report: Report<'_>) -> Self {
        Self::Observed {
            code: SqlState::from_code(report.code),
            text: report.describe(),
            fault: report.fault(),
        }
    }

    pub(super) fn report(&self) -> Option<Report<'_>> {
        self.as_db_error().map(report_of)
    }

    pub(super) fn is_refused_write(&self) -> bool {
        self.code().is_some_and(|code| code.code() == READ_ONLY)
    }

    pub(super) fn fault(&self) -> Fault {
        match self {
            Self::Client(error) => match self.report() {
                Some(report) => report.fault(),
                // A borrower sees every failure of the socket as a close.
                None if error.is_closed() => Fault::Fatal,
                None => Fault::Request,
            },
            Self::Observed { fault, .. } => *fault,
            Self::Io(error) => net::error::classify(error),
            // The next dial decides whether the host is of any use.
            Self::WrongRole { .. }
            | Self::SecondPrimary { .. }
            | Self::Lagging { .. }
            | Self::UnknownLag(_)
            | Self::InTransaction
            | Self::Held => Fault::Stale,
            Self::UnknownRole | Self::Credentials(_) => Fault::Fatal,
        }
    }

    pub(super) fn is_full(&self) -> bool {
        matches!(self, Self::Held) || self.report().is_some_and(|report| report.is_full())
    }

    pub(super) fn is_permanent(&self) -> bool {
        match self {
            Self::Client(error) => match self.report() {
                Some(report) => report.is_permanent(),
                // No password to give, or a method of authentication that cannot be met.
                None => error.source().is_some_and(|cause| !cause.is::<io::Error>()),
            },
            Self::Io(error) => ssl::is_permanent(error),
            Self::InTransaction | Self::UnknownLag(_) => true,
            _ => false,
        }
    }
}

fn report_of(error: &DbError) -> Report<'_> {
    Report {
        severity: match error.parsed_severity() {
            Some(Severity::Panic) => "PANIC",
            Some(Severity::Fatal) => "FATAL",
            Some(Severity::Error) => "ERROR",
            _ => error.severity(),
        },
        code: error.code().code(),
        message: error.message(),
        routine: error.routine().unwrap_or_default(),
    }
}
