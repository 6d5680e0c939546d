//! The files and settings that libpq's `ssl*` options name, whichever library is to use them.

use std::path::{Path, PathBuf};

use super::SslMode;
use crate::integrations::postgres::options::{Options, bad_value};
use crate::values::config::ConfigError;

/// Not `Debug`, since it holds a key.
pub(super) struct Files {
    pub(super) roots: Roots,
    /// Each option that names revocation lists, and its file or directory.
    pub(super) revocations: Vec<(&'static str, PathBuf)>,
    pub(super) identity: Option<Identity>,
    /// The least and the greatest `n` of TLS 1.`n`.
    pub(super) versions: (usize, usize),
    pub(super) sends_name: bool,
}

pub(super) enum Roots {
    /// Any certificate will do.
    None,
    System,
    Pem(Vec<u8>),
}

pub(super) struct Identity {
    pub(super) chain: Vec<u8>,
    pub(super) key: Vec<u8>,
    pub(super) password: Option<String>,
}

impl Files {
    pub(super) fn read(
        options: &Options,
        home: Option<&Path>,
        mode: SslMode,
    ) -> Result<Self, ConfigError> {
        let reader = Reader { options, home };
        let least = reader
            .minor_version("ssl_min_protocol_version")?
            .unwrap_or(2);
        let most = reader
            .minor_version("ssl_max_protocol_version")?
            .unwrap_or(3);
        if most < least.max(2) {
            let (name, valid) = (
                "ssl_max_protocol_version",
                "at least TLSv1.2 and ssl_min_protocol_version",
            );
            return Err(bad_value(
                name,
                valid,
                options.get(name).unwrap_or_default(),
            ));
        }
        let roots = reader.roots(mode)?;
        Ok(Self {
            revocations: reader.revocations(&roots)?,
            roots,
            identity: reader.identity()?,
            versions: (least.max(2), most),
            sends_name: options.integer("sslsni")? != Some(0),
        })
    }
}

struct Reader<'a> {
    options: &'a Options,
    home: Option<&'a Path>,
}

fn unreadable(option: &'static str, path: &Path, error: &std::io::Error) -> ConfigError {
    let valid = format!("a file that can be read ({error})");
    bad_value(option, &valid, &path.to_string_lossy())
}

impl Reader<'_> {
    fn in_home(&self, name: &str) -> Option<PathBuf> {
        Some(self.home?.join(".postgresql").join(name)).filter(|path| path.exists())
    }

    fn path(&self, option: &str, default: &str) -> Option<PathBuf> {
        let named = self.options.get(option).map(PathBuf::from);
        named.or_else(|| self.in_home(default))
    }

    /// The file that `option` names, which must exist, or else its default, which need not.
    fn read(&self, option: &'static str, default: &str) -> Result<Option<Vec<u8>>, ConfigError> {
        let read =
            |path: PathBuf| std::fs::read(&path).map_err(|error| unreadable(option, &path, &error));
        self.path(option, default).map(read).transpose()
    }

    fn roots(&self, mode: SslMode) -> Result<Roots, ConfigError> {
        if self.options.get("sslrootcert") == Some("system") {
            return Ok(Roots::System);
        }
        match (self.read("sslrootcert", "root.crt")?, mode) {
            (Some(pem), _) => Ok(Roots::Pem(pem)),
            (None, SslMode::VerifyFull) => Ok(Roots::System),
            // Anyone can get a certificate from a public root, so it would prove nothing.
            (None, SslMode::VerifyCa) => {
                let valid = "a file of roots with sslmode=verify-ca";
                Err(ConfigError::setting(
                    "sslrootcert",
                    valid,
                    format_args!("missing"),
                ))
            }
            (None, _) => Ok(Roots::None),
        }
    }

    fn revocations(&self, roots: &Roots) -> Result<Vec<(&'static str, PathBuf)>, ConfigError> {
        let mut named = Vec::new();
        for option in ["sslcrl", "sslcrldir"] {
            if let Some(path) = self.options.get(option).map(PathBuf::from) {
                path.metadata()
                    .map_err(|error| unreadable(option, &path, &error))?;
                named.push((option, path));
            }
        }
        Ok(match roots {
            Roots::None => Vec::new(),
            Roots::Pem(_) if named.is_empty() => {
                Vec::from_iter(self.in_home("root.crl").map(|path| ("sslcrl", path)))
            }
            _ => named,
        })
    }

    fn identity(&self) -> Result<Option<Identity>, ConfigError> {
        let certificate_mode = self.options.get("sslcertmode");
        if certificate_mode.is_some_and(|mode| mode.eq_ignore_ascii_case("disable")) {
            return Ok(None);
        }
        let Some(chain) = self.read("sslcert", "postgresql.crt")? else {
            return Ok(None);
        };
        #[cfg(unix)]
        if let Some(path) = self.path("sslkey", "postgresql.key")
            && path
                .metadata()
                .is_ok_and(|file| std::os::unix::fs::MetadataExt::mode(&file) & 0o007 != 0)
        {
            tracing::warn!(path = %path.display(), "anyone can read this key, so libpq would refuse it");
        }
        let key = self.read("sslkey", "postgresql.key")?;
        Ok(Some(Identity {
            key: key.unwrap_or_else(|| chain.clone()),
            chain,
            password: self.options.get("sslpassword").map(str::to_owned),
        }))
    }

    fn minor_version(&self, option: &'static str) -> Result<Option<usize>, ConfigError> {
        let known = ["TLSv1", "TLSv1.1", "TLSv1.2", "TLSv1.3"];
        let find = |given: &str| {
            let found = known
                .iter()
                .position(|name| name.eq_ignore_ascii_case(given));
            found.ok_or_else(|| bad_value(option, "TLSv1.2 or TLSv1.3", given))
        };
        self.options.get(option).map(find).transpose()
    }
}
