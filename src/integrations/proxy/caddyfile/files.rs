//! Reads the files that a Caddyfile names, within a limit on their size.

use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use super::error::Mistake;

const MIB: usize = 1 << 20;

/// How many more bytes may be read for one purpose.
pub(super) struct Budget {
    what: &'static str,
    mebibytes: usize,
    left: usize,
}

impl Budget {
    pub(super) fn new(what: &'static str, mebibytes: usize) -> Self {
        Self {
            what,
            mebibytes,
            left: mebibytes * MIB,
        }
    }

    pub(super) fn spend(&mut self, bytes: usize) -> Result<(), Mistake> {
        let limit = || Mistake::limit(self.what, format!("{} MiB in all", self.mebibytes));
        self.left = self.left.checked_sub(bytes).ok_or_else(limit)?;
        Ok(())
    }

    /// Reads a file, and stops one byte past the limit.
    pub(super) fn read(&mut self, path: &Path) -> Result<Vec<u8>, Mistake> {
        let mut bytes = Vec::new();
        let mut read = || {
            // Opening a named pipe could wait for ever.
            if !path.metadata()?.is_file() {
                return Err(io::Error::other("it is not a regular file"));
            }
            let mut file = File::open(path)?.take(self.left as u64 + 1);
            file.read_to_end(&mut bytes)
        };
        read().map_err(|error| unreadable(path, error))?;
        self.spend(bytes.len())?;
        Ok(bytes)
    }
}

pub(super) fn unreadable(path: &Path, cause: impl ToString) -> Mistake {
    Mistake::Unreadable {
        path: path.display().to_string(),
        cause: cause.to_string(),
    }
}

/// Finds a certificate or a list: from the working directory as Caddy does, or else from `folder`.
pub(super) fn locate(path: &str, folder: &Path) -> PathBuf {
    match Path::new(path).try_exists() {
        Ok(false) => folder.join(path),
        _ => path.into(),
    }
}
