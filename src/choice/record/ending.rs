//! How a borrower left its connection, and what else bears on the meaning of its outcome.

use crate::values::options::GetOptions;

/// How much a use's ending tells, from least to most.
///
/// A drop alone is ambiguous: some programs end every use so, and in others it means that the
/// caller was cut off. An ending that tells less than the program's usual one is the latter.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Ending {
    /// Dropped with no outcome, perhaps in mid-exchange.
    Dirty,
    /// Dropped with no outcome, but between exchanges.
    Clean,
    /// With an outcome, from the caller or the driver.
    #[default]
    Reported,
}

/// Why a use's bad end may not be its host's doing.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Caveat {
    #[default]
    None,
    /// Its time ran out, which a slow request's does too.
    TimedOut,
    /// Its error may be the caller's own.
    UnknownError,
    /// This process was paused meanwhile.
    Paused,
}

/// What the rule of blame needs to know of a use, besides its outcome.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Circumstances {
    pub(crate) key: Option<u64>,
    /// The caller ruled hosts out, so its requests cannot be tried on them.
    pub(crate) has_ruled_out_hosts: bool,
    pub(crate) ending: Ending,
    pub(crate) caveat: Caveat,
}

impl Circumstances {
    #[inline]
    pub(crate) fn of(options: &GetOptions) -> Self {
        Self {
            key: options.key,
            has_ruled_out_hosts: !options.avoid.is_empty(),
            ..Self::default()
        }
    }
}
