//! The driver's error, and what each SQLSTATE means for a connection and its host.

use std::error::Error;
use std::io;
use std::time::Duration;

use tokio_postgres::error::{DbError, Severity, SqlState};

use crate::driver::{net, tls};
use crate::fault::Fault;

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
        /// How far; `None` if it is not streaming and has replayed no commit since it started.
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
}

impl From<tokio_postgres::Error> for PostgresError {
    fn from(error: tokio_postgres::Error) -> Self {
        Self::Client(error)
    }
}

/// tokio-postgres alone would say only "db error".
fn describe(error: &tokio_postgres::Error) -> String {
    match (error.as_db_error(), error.source()) {
        (Some(db), _) => format!("{} {}: {}", db.severity(), db.code().code(), db.message()),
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
        self.as_db_error().map(DbError::code)
    }

    pub(super) fn fault(&self) -> Fault {
        match self {
            Self::Client(error) => match error.as_db_error() {
                Some(report) => fault_of(report),
                // A borrower sees every failure of the socket as a close.
                None if error.is_closed() => Fault::Fatal,
                None => Fault::Request,
            },
            Self::Io(error) => net::error::classify(error),
            // The next dial decides whether the host is of any use.
            Self::WrongRole { .. } | Self::Lagging { .. } | Self::InTransaction => Fault::Stale,
            Self::UnknownRole | Self::Credentials(_) => Fault::Fatal,
        }
    }

    pub(super) fn is_permanent(&self) -> bool {
        match self {
            Self::Client(error) => match (error.code(), error.source()) {
                // A refused login, a missing database, a missing privilege or a bad `options`.
                (Some(code), _) => matches!(code.code().get(..2), Some("28" | "3D" | "42" | "22")),
                // No password to give, or a method of authentication that cannot be met.
                (None, cause) => cause.is_some_and(|cause| !cause.is::<io::Error>()),
            },
            Self::Io(error) => tls::is_permanent(error),
            Self::InTransaction => true,
            _ => false,
        }
    }
}

fn fault_of(report: &DbError) -> Fault {
    let ends_session = matches!(
        report.parsed_severity(),
        Some(Severity::Fatal | Severity::Panic)
    );
    match report.code().code() {
        // idle_session_timeout and the two timeouts on transactions.
        "57P05" | "25P03" | "25P04" => Fault::Stale,
        _ if ends_session => Fault::Fatal,
        // A cached statement has been deallocated, or outdated by a change of schema.
        "26000" => Fault::Stale,
        "0A000" if report.routine() == Some("RevalidateCachedQuery") => Fault::Stale,
        // Out of disk, memory or connections; not ready; failing storage; corrupt data.
        "53000" | "53100" | "53200" | "53300" | "57P03" | "58000" | "58030" | "XX001" | "XX002" => {
            Fault::Temporary
        }
        _ => Fault::Request,
    }
}
