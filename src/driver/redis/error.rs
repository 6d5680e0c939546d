//! What each Redis error means for a connection and its host.

use std::error::Error;
use std::io;
use std::sync::Arc;

use redis::{ErrorKind, RedisError};

use super::role::WrongRole;
use crate::driver::{net, tls};
use crate::fault::Fault;

fn io_cause(error: &RedisError) -> Option<&io::Error> {
    let source = error.source()?;
    // The redis crate gives the `Arc` in which it keeps the cause.
    match source.downcast_ref::<Arc<dyn Error + Send + Sync>>() {
        Some(shared) => shared.downcast_ref(),
        None => source.downcast_ref(),
    }
}

/// Whether the server gave one of these codes, to a command or to any in a pipeline.
fn has_code(error: &RedisError, codes: &[&str]) -> bool {
    let replies = error.clone().into_server_errors().unwrap_or_default();
    let given = replies.iter().map(|(_, reply)| reply.code());
    given.chain(error.code()).any(|code| codes.contains(&code))
}

fn says(error: &RedisError, phrases: &[&str]) -> bool {
    let text = error.to_string();
    phrases.iter().any(|phrase| text.contains(phrase))
}

/// A server quotes the arguments of a command that it does not know, a password among them.
pub(super) fn without_password(error: RedisError) -> RedisError {
    if says(&error, &["AUTH", "HELLO"]) && says(&error, &["unknown command"]) {
        let why = "the server does not know the command that logs in (AUTH, or HELLO for resp3)";
        return (ErrorKind::AuthenticationFailed, why).into();
    }
    error
}

pub(super) fn is_wrong_role(error: &RedisError) -> bool {
    io_cause(error)
        .and_then(io::Error::get_ref)
        .is_some_and(|cause| cause.is::<WrongRole>())
}

/// Whether the server refused a write, or ended a blocking command as it became a replica.
pub(super) fn is_demotion(error: &RedisError) -> bool {
    has_code(error, &["READONLY"])
        || (has_code(error, &["UNBLOCKED"]) && says(error, &["instance state changed"]))
}

pub(super) fn fault(error: &RedisError) -> Fault {
    const UNABLE: &[&str] = &[
        "BUSY",
        "CLUSTERDOWN",
        "LOADING",
        "MASTERDOWN",
        "MISCONF",
        "NOREPLICAS",
        "OOM",
        "TRYAGAIN",
    ];
    match error.kind() {
        ErrorKind::Io => io_cause(error).map_or(Fault::Fatal, net::error::classify),
        ErrorKind::AuthenticationFailed => Fault::Fatal,
        _ if has_code(error, &["NOAUTH"]) => Fault::Stale,
        _ if has_code(error, UNABLE) => Fault::Temporary,
        // `Parse` too: it is also what a reply of an unexpected type gives. A stream that
        // cannot be parsed leaves its command unanswered, which closes the connection.
        _ => Fault::Request,
    }
}

pub(super) fn is_permanent(error: &RedisError) -> bool {
    /// The redis crate drops the code of a refused `SELECT`.
    const REFUSED_SELECT: &[&str] = &[
        "Authentication required",
        "DB index is out of range",
        "no permissions",
        "not allowed in cluster mode",
    ];
    match error.kind() {
        ErrorKind::Io => io_cause(error).is_some_and(tls::is_permanent),
        // Any error in reply to AUTH has this kind, even a full server's.
        ErrorKind::AuthenticationFailed => !says(error, &["max number of clients"]),
        ErrorKind::RESP3NotSupported => true,
        _ => {
            has_code(
                error,
                &["DENIED", "NOAUTH", "NOPERM", "NOPROTO", "WRONGPASS"],
            ) || says(error, REFUSED_SELECT)
        }
    }
}
