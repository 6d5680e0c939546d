//! libpq's `require_auth`, which limits the ways in which a server may ask us to log in.
//!
//! tokio-postgres answers whatever it is asked. So the server's requests are read on their way to
//! it, and one that is not allowed fails the read before a password can be sent.

use super::messages::Scanner;
use super::options::{Options, bad_value};
use crate::values::config::ConfigError;

/// Each method, and the codes of the requests that belong to it. `none` is a login that the server
/// accepts unasked. OAuth has the codes of SCRAM, but tokio-postgres would answer them with SCRAM.
const METHODS: [(&str, &[u32]); 7] = [
    ("none", &[ACCEPTED]),
    ("password", &[3]),
    ("md5", &[5]),
    ("gss", &[7, 8]),
    ("sspi", &[9]),
    ("scram-sha-256", &[10, 11, 12]),
    ("oauth", &[]),
];
const ACCEPTED: u32 = 0;

/// Whether each of [`METHODS`] is allowed.
#[derive(Clone, Copy)]
pub(super) struct AllowedMethods([bool; METHODS.len()]);

impl AllowedMethods {
    /// `None` if the option is not set.
    pub(super) fn read(options: &Options) -> Result<Option<Self>, ConfigError> {
        let Some(list) = options.get("require_auth") else {
            return Ok(None);
        };
        let invalid = || {
            let names = METHODS.map(|(name, _)| name).join(", ");
            let valid = format!("a list from {names}, with no repeat, and ! before all or none");
            bad_value("require_auth", &valid, list)
        };
        let is_negated = list.starts_with('!');
        let mut allowed = [is_negated; METHODS.len()];
        for item in list.split(',') {
            let name = if is_negated {
                item.strip_prefix('!').ok_or_else(invalid)?
            } else {
                item
            };
            let index = METHODS.iter().position(|(known, _)| *known == name);
            let index = index.filter(|index| allowed[*index] == is_negated);
            allowed[index.ok_or_else(invalid)?] = !is_negated;
        }
        Ok(Some(Self(allowed)))
    }

    fn check(self, code: u32) -> Result<(), Forbidden> {
        match METHODS.iter().position(|(_, codes)| codes.contains(&code)) {
            Some(index) if self.0[index] => Ok(()),
            Some(index) => Err(Forbidden(METHODS[index].0)),
            None => Err(Forbidden("unknown")),
        }
    }
}

#[derive(Clone, Copy, Debug, thiserror::Error)]
#[error("the server's method of authentication is {0}, which require_auth does not allow")]
pub(super) struct Forbidden(&'static str);

/// Follows what the server sends during one login.
pub(super) struct LoginWatch {
    allowed: AllowedMethods,
    incoming: Scanner,
    was_asked: bool,
}

impl LoginWatch {
    pub(super) fn new(allowed: AllowedMethods) -> Self {
        Self {
            allowed,
            incoming: Scanner::new(|kind| if kind == b'R' { 4 } else { 0 }),
            was_asked: false,
        }
    }

    /// Tells whether the server has now accepted the login.
    pub(super) fn received(&mut self, bytes: &[u8]) -> Result<bool, Forbidden> {
        let mut verdict = Ok(false);
        self.incoming.scan(bytes, |_, body| {
            if let (Ok(false), Some(code)) = (verdict, body.first_chunk()) {
                let code = u32::from_be_bytes(*code);
                // tokio-postgres itself refuses an acceptance that cuts SCRAM short.
                verdict = if code == ACCEPTED && self.was_asked {
                    Ok(true)
                } else {
                    self.allowed.check(code).map(|()| code == ACCEPTED)
                };
                self.was_asked = true;
            }
        });
        verdict
    }
}
