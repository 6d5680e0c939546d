//! What a server is, and whether that is what was asked for. It does no I/O, so that it serves
//! any client library.

/// `target_session_attrs`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Target {
    Any,
    ReadWrite,
    ReadOnly,
    Primary,
    Standby,
    PreferStandby,
}

pub(crate) const TARGETS: &[(&str, Target)] = &[
    ("any", Target::Any),
    ("read-write", Target::ReadWrite),
    ("read-only", Target::ReadOnly),
    ("primary", Target::Primary),
    ("standby", Target::Standby),
    ("prefer-standby", Target::PreferStandby),
];

impl Target {
    pub(crate) fn expects_writes(self) -> bool {
        matches!(self, Self::Any | Self::ReadWrite | Self::Primary)
    }

    /// Whether the service means to use the primary, if only as a last resort.
    pub(super) fn uses_one_primary(self) -> bool {
        matches!(self, Self::ReadWrite | Self::Primary | Self::PreferStandby)
    }

    pub(super) fn check(self, role: &Role) -> Result<(), Mismatch> {
        let (wanted, found) = match self {
            Self::ReadWrite if role.is_standby => ("read-write", "a standby"),
            Self::ReadWrite if role.is_read_only => ("read-write", "read-only"),
            Self::ReadOnly if !role.is_read_only => ("read-only", "writable"),
            Self::Primary if role.is_standby => ("primary", "a standby"),
            Self::Standby if !role.is_standby => ("standby", "a primary"),
            _ => return Ok(()),
        };
        Err(Mismatch { wanted, found })
    }
}

/// The value of `target_session_attrs`, and what the server is instead, in words.
pub(crate) struct Mismatch {
    pub(crate) wanted: &'static str,
    pub(crate) found: &'static str,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Role {
    pub(crate) is_standby: bool,
    pub(crate) is_read_only: bool,
}

impl Role {
    pub(crate) const POSTGRES: &[&str] = &["SELECT pg_catalog.pg_is_in_recovery(), \
        pg_catalog.current_setting('transaction_read_only')"];

    /// A replica is a server that is read-only. Aurora's say so only in the second variable. The
    /// third has had two names, and each of the comments is read by one kind of server alone.
    pub(crate) const MYSQL: &[&str] = &[
        "SELECT @@global.read_only, @@global.innodb_read_only, \
         0 /*M! + @@tx_read_only */ /*!50720 + @@transaction_read_only */",
        "SELECT @@global.read_only, @@global.innodb_read_only, 0",
    ];

    /// Reads a row whose last cell tells whether the session is read-only. Any cell before that
    /// can show a standby.
    pub(super) fn read(row: &[String]) -> Option<Self> {
        let is_on = |cell: &String| !matches!(cell.as_str(), "f" | "off" | "OFF" | "0");
        let (read_only, standby) = row.split_last()?;
        if standby.is_empty() || row.iter().any(String::is_empty) {
            return None;
        }
        let is_standby = standby.iter().any(is_on);
        Some(Self {
            is_standby,
            is_read_only: is_standby || is_on(read_only),
        })
    }
}
