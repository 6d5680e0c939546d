//! The process's limit on open files, which the application must share with us.

use std::error::Error;
use std::io;

/// Connections that are opened only to be kept ready may take one part in this many.
const PRESPAWN_SHARE: usize = 4;
/// How deep in an error's sources the system's own is looked for.
const MOST_SOURCES: usize = 8;

/// `EMFILE` and `ENFILE`, which every Unix numbers alike, or else Winsock's `WSAEMFILE`.
const OUT_OF_FILES: &[i32] = if cfg!(unix) { &[23, 24] } else { &[10024] };

pub(crate) fn prespawn_budget() -> usize {
    #[cfg(unix)]
    if let Ok(limit) = rlimit::Resource::NOFILE.get_soft() {
        return usize::try_from(limit).unwrap_or(usize::MAX) / PRESPAWN_SHARE;
    }
    usize::MAX / PRESPAWN_SHARE
}

/// Whether a dial or a check failed because this machine has no descriptor left.
pub(crate) fn is_shortage(error: &(dyn Error + 'static)) -> bool {
    // An `io::Error` skips what it wraps when it is asked for its source.
    fn inner<'a>(&error: &&'a (dyn Error + 'static)) -> Option<&'a (dyn Error + 'static)> {
        let wrapped = (error.downcast_ref::<io::Error>()).and_then(io::Error::get_ref);
        wrapped.map(|wrapped| wrapped as _).or(error.source())
    }
    (std::iter::successors(Some(error), inner).take(MOST_SOURCES))
        .filter_map(|error| error.downcast_ref::<io::Error>()?.raw_os_error())
        .any(|code| OUT_OF_FILES.contains(&code))
}
