//! What the rule of blame needs to know of a use.

use crate::values::options::GetOptions;

/// What a use shows of its host.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Sign {
    /// Nothing, as when its connection was stale or its delay was our own doing.
    Nothing,
    Answer,
    /// An error that the host is blamed for.
    Error,
    /// An error that may be the caller's own.
    Doubt,
    /// Its time ran out, which a slow request's does too.
    Timeout,
    /// It was dropped, where uses usually end otherwise.
    Dropped,
}

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Circumstances {
    pub(crate) key: Option<u64>,
    /// The caller ruled hosts out, so its requests cannot be tried on them.
    pub(crate) has_ruled_out_hosts: bool,
    /// `None` where nothing more is known than the outcome, as in a `Chooser`.
    pub(crate) sign: Option<Sign>,
    /// It may have ended in mid-exchange, so it is no proof that the host serves.
    pub(crate) is_cut_short: bool,
}

impl Circumstances {
    pub(crate) fn of(options: &GetOptions) -> Self {
        Self {
            key: options.key,
            has_ruled_out_hosts: !options.avoid.is_empty(),
            ..Self::default()
        }
    }
}
