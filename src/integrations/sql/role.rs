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

    pub(crate) fn check(self, role: &Role) -> Result<(), Mismatch> {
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

pub(crate) struct Role {
    pub(crate) is_standby: bool,
    is_read_only: bool,
}

impl Role {
    pub(crate) const QUERY: &str = "SELECT pg_catalog.pg_is_in_recovery(), \
                                    pg_catalog.current_setting('transaction_read_only')";

    pub(crate) fn new(is_standby: bool, is_read_only: bool) -> Self {
        Self {
            is_standby,
            is_read_only: is_standby || is_read_only,
        }
    }

    /// Reads the row that [`QUERY`](Self::QUERY) gives, as text.
    pub(crate) fn read(row: &[String]) -> Option<Self> {
        let cells: Vec<_> = row.iter().map(String::as_str).collect();
        match cells[..] {
            [standby @ ("t" | "f"), read_only @ ("on" | "off")] => {
                Some(Self::new(standby == "t", read_only == "on"))
            }
            _ => None,
        }
    }
}
