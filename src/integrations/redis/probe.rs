//! Asks a server whether it can serve, and what it is.
//!
//! `ROLE` tells most for least, but it is an admin command, which is often denied or renamed.
//! So there is a list of probes, each telling less than the one before, and a socket keeps to
//! the first that its server answers.

use redis::{Cmd, InfoDict, RedisResult, Value, cmd};

use super::error::{has_code, is_unavailable_command};
use super::wire::Wire;

/// Old servers give the time since 1970 for a link that was never up.
const NEVER_SECONDS: i64 = 10 * 365 * 24 * 60 * 60;
/// The replication offset of a replica that has no data from any primary.
const NO_OFFSET: i64 = 1;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Probe {
    Role,
    Info,
    /// No ACL can deny it.
    Hello,
    Ping,
    /// For a proxy that knows only data commands.
    Exists,
}

/// What a probe found.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Server {
    Primary,
    /// A replica that holds its primary's data, though it may be cut off by now.
    Replica,
    UnsyncedReplica,
    /// A replica with no keys, which would not say whether it has synced.
    EmptyReplica,
    Unknown,
}

impl Probe {
    /// Examines the server, and moves on to the next probe while this one is not available.
    pub(super) async fn run(&mut self, wire: &mut Wire) -> RedisResult<Server> {
        loop {
            let (found, next) = match self {
                Self::Role => (by_role(wire).await?, Self::Info),
                Self::Info => (by_info(wire).await?, Self::Hello),
                Self::Hello => (by_hello(wire).await?, Self::Ping),
                Self::Ping => return ping(wire).await.map(|()| Server::Unknown),
                Self::Exists => {
                    ask(wire, cmd("EXISTS").arg("banditpool:probe")).await?;
                    return Ok(Server::Unknown);
                }
            };
            match found {
                Some(server) => return Ok(server),
                None => *self = next,
            }
        }
    }
}

/// Fails while the server is loading, or must not serve stale data, which the other probes miss.
pub(super) async fn ping(wire: &mut Wire) -> RedisResult<()> {
    match ask(wire, &cmd("PING")).await {
        // A server that cannot save refuses PING along with writes, but it serves reads.
        Err(error) if has_code(&error, &["MISCONF"]) => Ok(()),
        result => result.map(drop),
    }
}

/// The reply to `command`, or `None` if the server does not offer it.
async fn ask(wire: &mut Wire, command: &Cmd) -> RedisResult<Option<Value>> {
    match (wire.send_command(command).await).and_then(Value::extract_error) {
        Err(error) if is_unavailable_command(&error) => Ok(None),
        result => result.map(Some),
    }
}

/// The fields of an `INFO` command's reply, or `None` if the server does not offer it.
pub(super) async fn info(wire: &mut Wire, section: &str) -> RedisResult<Option<InfoDict>> {
    let reply = ask(wire, cmd("INFO").arg(section)).await?;
    Ok(reply.and_then(|reply| redis::from_redis_value(reply).ok()))
}

fn text(value: &Value) -> Option<String> {
    redis::from_redis_value_ref(value).ok()
}

async fn by_role(wire: &mut Wire) -> RedisResult<Option<Server>> {
    let Some(reply) = ask(wire, &cmd("ROLE")).await? else {
        return Ok(None);
    };
    let field = |index| text(reply.as_sequence()?.get(index)?);
    Ok(Some(match field(0).as_deref() {
        Some("master") => Server::Primary,
        Some("slave" | "replica") if field(3).as_deref() == Some("connected") => Server::Replica,
        Some("slave" | "replica") => match by_info(wire).await? {
            Some(server) => server,
            None => replica_by_size(wire).await?,
        },
        _ => Server::Unknown,
    }))
}

async fn by_info(wire: &mut Wire) -> RedisResult<Option<Server>> {
    let Some(fields) = info(wire, "replication").await? else {
        return Ok(None);
    };
    let word = |name| fields.get::<String>(name).unwrap_or_default();
    Ok(Some(match &*word("role") {
        "master" => Server::Primary,
        "slave" | "replica" if word("master_link_status") == "up" => Server::Replica,
        "slave" | "replica" => {
            ping(wire).await?;
            let down_for = fields.get::<i64>("master_link_down_since_seconds");
            let was_up = down_for.is_some_and(|seconds| (0..NEVER_SECONDS).contains(&seconds));
            // A full sync that broke off has left a replica that was once up with nothing.
            if was_up && fields.get("slave_repl_offset") != Some(NO_OFFSET) {
                Server::Replica
            } else {
                Server::UnsyncedReplica
            }
        }
        _ => return Ok(None),
    }))
}

async fn by_hello(wire: &mut Wire) -> RedisResult<Option<Server>> {
    let Some(reply) = ask(wire, &cmd("HELLO")).await? else {
        return Ok(None);
    };
    let role = (reply.as_map_iter().into_iter().flatten())
        .find(|(name, _)| text(name).as_deref() == Some("role"))
        .and_then(|(_, role)| text(role));
    Ok(match role.as_deref() {
        Some("master") => Some(Server::Primary),
        Some("slave" | "replica") => Some(replica_by_size(wire).await?),
        _ => None,
    })
}

async fn replica_by_size(wire: &mut Wire) -> RedisResult<Server> {
    Ok(match ask(wire, &cmd("DBSIZE")).await? {
        Some(Value::Int(0)) => Server::EmptyReplica,
        _ => Server::Replica,
    })
}
