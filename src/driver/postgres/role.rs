//! What a server is, and whether that is what was asked for.

use std::time::Duration;

use tokio_postgres::{Client, SimpleQueryMessage};

use super::PostgresError;

/// `target_session_attrs`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Target {
    Any,
    ReadWrite,
    ReadOnly,
    Primary,
    Standby,
    PreferStandby,
}

pub(super) const TARGETS: &[(&str, Target)] = &[
    ("any", Target::Any),
    ("read-write", Target::ReadWrite),
    ("read-only", Target::ReadOnly),
    ("primary", Target::Primary),
    ("standby", Target::Standby),
    ("prefer-standby", Target::PreferStandby),
];

impl Target {
    pub(super) fn expects_writes(self) -> bool {
        matches!(self, Self::Any | Self::ReadWrite | Self::Primary)
    }

    pub(super) fn check(self, role: &Role) -> Result<(), PostgresError> {
        let (wanted, found) = match self {
            Self::ReadWrite if role.is_standby => ("read-write", "a standby"),
            Self::ReadWrite if role.is_read_only => ("read-write", "read-only"),
            Self::ReadOnly if !role.is_read_only => ("read-only", "writable"),
            Self::Primary if role.is_standby => ("primary", "a standby"),
            Self::Standby if !role.is_standby => ("standby", "a primary"),
            _ => return Ok(()),
        };
        Err(PostgresError::WrongRole { wanted, found })
    }
}

const ROLE: &str = "SELECT pg_catalog.pg_is_in_recovery(), \
                    pg_catalog.current_setting('transaction_read_only')";

/// The age of the last replayed commit also grows while the primary is idle, so a standby
/// that is streaming and has replayed all that it received counts as level.
const LAG: &str = "SELECT CASE WHEN EXISTS (SELECT FROM pg_catalog.pg_stat_wal_receiver) \
     AND pg_catalog.pg_last_wal_receive_lsn() <= pg_catalog.pg_last_wal_replay_lsn() THEN 0 \
     ELSE EXTRACT(epoch FROM pg_catalog.now() - pg_catalog.pg_last_xact_replay_timestamp()) END";

/// Time for a standby to replay the first write after a lull, which looks as old as the lull.
const REPLAY_GRACE: Duration = Duration::from_millis(50);

pub(super) struct Role {
    pub(super) is_standby: bool,
    is_read_only: bool,
}

async fn first_row(client: &Client, query: &str) -> Result<Vec<String>, PostgresError> {
    let messages = client.simple_query(query).await?;
    let row = messages.iter().find_map(|message| match message {
        SimpleQueryMessage::Row(row) => Some(row),
        _ => None,
    });
    let cells = row.into_iter().flat_map(|row| {
        (0..row.len()).map(|index| row.try_get(index).ok().flatten().unwrap_or("").to_owned())
    });
    Ok(cells.collect())
}

impl Role {
    pub(super) async fn ask(client: &Client) -> Result<Self, PostgresError> {
        let row = first_row(client, ROLE).await?;
        let cells: Vec<_> = row.iter().map(String::as_str).collect();
        match cells[..] {
            [standby @ ("t" | "f"), read_only @ ("on" | "off")] => Ok(Self {
                is_standby: standby == "t",
                is_read_only: standby == "t" || read_only == "on",
            }),
            _ => Err(PostgresError::UnknownRole),
        }
    }
}

async fn ask_lag(client: &Client) -> Result<Option<Duration>, PostgresError> {
    let row = first_row(client, LAG).await?;
    let seconds = row.first().and_then(|cell| cell.parse::<f64>().ok());
    // Negative when the standby's clock is behind the primary's.
    Ok(seconds.and_then(|seconds| Duration::try_from_secs_f64(seconds.max(0.0)).ok()))
}

pub(super) async fn check_lag(client: &Client, limit: Duration) -> Result<(), PostgresError> {
    let is_within = |lag: Option<Duration>| lag.is_some_and(|lag| lag <= limit);
    if is_within(ask_lag(client).await?) {
        return Ok(());
    }
    tokio::time::sleep(REPLAY_GRACE).await;
    match ask_lag(client).await? {
        lag if is_within(lag) => Ok(()),
        lag => Err(PostgresError::Lagging { lag, limit }),
    }
}
