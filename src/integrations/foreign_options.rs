//! The options of a URL that sqlx and the redis crate ignore.
//!
//! Hosted databases hand out one URL for every language, so these cannot be refused. One that asks
//! for TLS is honoured, a misspelling of one of ours is an error, and any other is warned of.

use super::url::{is_word, unknown_option};
use crate::values::config::ConfigError;

/// The least protection that an option asks for.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Protection {
    #[default]
    None,
    Encrypted,
    /// The certificate leads to a root.
    VerifiedChain,
    /// It also bears the host's name.
    VerifiedName,
}

/// Reads an option that has no meaning to the client. `ours` are the driver's own options.
pub(super) fn read(
    name: &str,
    value: &str,
    ours: &[&str],
    may_be_secret: bool,
) -> Result<Protection, ConfigError> {
    let may_be_secret = may_be_secret || value.contains('@');
    let given = letters(name);
    if given == "channelbinding" && value == "require" {
        tracing::warn!("the client cannot do channel_binding, so that option only requires TLS");
        return Ok(Protection::Encrypted);
    }
    if let Some(protection) = protection(&given, &letters(value)) {
        return Ok(protection);
    }
    // MySQL's `sql_mode` is one letter from `sslmode`.
    if given != "sqlmode" && ours.iter().any(|ours| is_near(&given, &letters(ours))) {
        return Err(unknown_option(name, may_be_secret));
    }
    if may_be_secret || !is_word(name) {
        tracing::warn!("ignoring an option of the URL, whose name may be part of a password");
    } else {
        tracing::warn!("ignoring the option {name} of the URL, as the client does");
    }
    Ok(Protection::None)
}

/// The ways in which the clients of other languages ask for TLS.
fn protection(name: &str, value: &str) -> Option<Protection> {
    let is_switch = matches!(
        name,
        "ssl" | "tls" | "usessl" | "requiressl" | "sslmode" | "sslaccept"
    );
    match value {
        "true" | "1" if name == "verifyservercertificate" => Some(Protection::VerifiedChain),
        "true" | "1" if name == "sslverifyservercert" => Some(Protection::VerifiedName),
        _ if !is_switch => None,
        "strict" | "verifyfull" | "verifyidentity" | "rejectunauthorizedtrue" => {
            Some(Protection::VerifiedName)
        }
        "verifyca" => Some(Protection::VerifiedChain),
        "true"
        | "1"
        | "yes"
        | "on"
        | "require"
        | "required"
        | "skipverify"
        | "noverify"
        | "acceptinvalidcerts"
        | "rejectunauthorizedfalse" => Some(Protection::Encrypted),
        "disable" | "disabled" | "prefer" | "preferred" => Some(Protection::None),
        _ => None,
    }
}

fn letters(text: &str) -> String {
    let kept = text.chars().filter(char::is_ascii_alphanumeric);
    kept.map(|letter| letter.to_ascii_lowercase()).collect()
}

/// A long name may have two slips, and a short one only one.
fn is_near(given: &str, ours: &str) -> bool {
    let most = if ours.len() < 12 { 1 } else { 2 };
    given.len().abs_diff(ours.len()) <= most && strsim::osa_distance(given, ours) <= most
}
