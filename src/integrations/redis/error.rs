//! What each Redis error means for a connection and its host.

use std::error::Error;
use std::io;
use std::sync::Arc;

use redis::{ErrorKind, RedisError, ServerError};

use super::role::Unfit;
use crate::driver::{net, tls};
use crate::values::fault::Fault;

/// The codes of a server that cannot serve for now.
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
/// The codes with which a replica refuses a write. Valkey redirects clients that ask it to.
const REPLICA: &[&str] = &["READONLY", "REDIRECT"];
/// The codes of a server that will not have this client.
const DENIED: &[&str] = &["DENIED", "NOAUTH", "NOPROTO", "WRONGPASS"];

fn io_cause(error: &RedisError) -> Option<&io::Error> {
    let source = error.source()?;
    // The redis crate gives the `Arc` in which it keeps the cause.
    match source.downcast_ref::<Arc<dyn Error + Send + Sync>>() {
        Some(shared) => shared.downcast_ref(),
        None => source.downcast_ref(),
    }
}

/// The code of what went wrong at the root. `EXEC`, and scripts before Redis 7, wrap it in an
/// error of their own. A blocking command that a demotion ended counts as `READONLY`.
fn root_code(reply: &ServerError) -> &str {
    let (code, text) = (reply.code(), reply.details().unwrap_or_default());
    let wrapped = match code {
        "UNBLOCKED" if text.contains("instance state changed") => return "READONLY",
        "ERR" if text.starts_with("Transaction contains write commands") => return "READONLY",
        "EXECABORT" => text.split_once("because of: "),
        "ERR" if text.starts_with("Error running script") => text.split_once(": -"),
        "@user_script:" => text.split_once(": -"),
        _ => None,
    };
    let inner = wrapped.and_then(|(_, inner)| inner.split(' ').next());
    inner.unwrap_or(code)
}

/// Whether the server gave one of these codes, to a command or to any in a pipeline.
pub(super) fn has_code(error: &RedisError, codes: &[&str]) -> bool {
    let replies = error.clone().into_server_errors().unwrap_or_default();
    let given = replies.iter().map(|(_, reply)| root_code(reply));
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

/// Whether the driver itself found that the server is not one to use.
pub(super) fn is_unfit(error: &RedisError) -> bool {
    io_cause(error)
        .and_then(io::Error::get_ref)
        .is_some_and(|cause| cause.is::<Unfit>())
}

/// Whether the server refused a write because it is a replica.
pub(super) fn is_demotion(error: &RedisError) -> bool {
    has_code(error, REPLICA)
}

/// Whether the server's state, and not the request, made it refuse.
pub(super) fn is_unable_or_replica(error: &RedisError) -> bool {
    is_demotion(error) || has_code(error, UNABLE)
}

/// Whether the server turned the command away before it changed anything.
pub(super) fn is_refusal(reply: &ServerError) -> bool {
    let code = root_code(reply);
    matches!(reply.code(), "EXECABORT" | "NOSCRIPT")
        || REPLICA.contains(&code)
        || UNABLE.contains(&code)
}

/// Whether the server has as many clients as `maxclients` allows.
pub(super) fn is_full(error: &RedisError) -> bool {
    says(error, &["max number of clients"])
}

/// Whether the server works, but does not know this command or does not allow it. Proxies
/// word that in many ways, so it is any reply that means nothing else.
pub(super) fn is_unavailable_command(error: &RedisError) -> bool {
    error.code().is_some()
        && !(has_code(error, UNABLE) || has_code(error, DENIED) || is_full(error))
}

pub(super) fn fault(error: &RedisError) -> Fault {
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
        // Any error in reply to AUTH or HELLO has one of these kinds, even a full server's.
        ErrorKind::AuthenticationFailed | ErrorKind::RESP3NotSupported => !is_full(error),
        _ => has_code(error, DENIED) || has_code(error, &["NOPERM"]) || says(error, REFUSED_SELECT),
    }
}
