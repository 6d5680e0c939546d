//! What a server is, and whether that is what was asked for.

use std::io;

use redis::{RedisError, RedisResult, Value};

use super::RedisConn;

/// Which servers a [`RedisDriver`](super::RedisDriver) accepts.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Role {
    /// Every server; none is asked its role.
    #[default]
    Any,
    /// Only a primary.
    Primary,
    /// Only replicas.
    Replica,
    /// Replicas, and a primary while no replica can be used.
    PreferReplica,
}

#[derive(Debug, thiserror::Error)]
pub(super) enum WrongRole {
    #[error("the server is a replica, but a primary is wanted")]
    Replica,
    #[error("the server is a primary, but a replica is wanted")]
    Primary,
    #[error("the server did not say that it is a primary or a replica")]
    Unknown,
}

impl From<WrongRole> for RedisError {
    fn from(wrong: WrongRole) -> Self {
        io::Error::other(wrong).into()
    }
}

impl Role {
    pub(super) fn expects_writes(self) -> bool {
        matches!(self, Self::Any | Self::Primary)
    }

    pub(super) async fn check(self, conn: &mut RedisConn) -> RedisResult<()> {
        if self == Self::Any {
            return Ok(());
        }
        conn.is_primary = match ask(conn).await?.as_deref() {
            Some("master") => true,
            Some("slave" | "replica") => false,
            _ => return Err(WrongRole::Unknown.into()),
        };
        match (self, conn.is_primary) {
            (Self::Primary, false) => Err(WrongRole::Replica.into()),
            (Self::Replica, true) => Err(WrongRole::Primary.into()),
            _ => Ok(()),
        }
    }
}

async fn ask(conn: &mut RedisConn) -> RedisResult<Option<String>> {
    let text = |value: &Value| redis::from_redis_value_ref::<String>(value).ok();
    match redis::cmd("ROLE").query_async::<Value>(conn).await {
        Ok(reply) => Ok(reply.as_sequence().and_then(<[_]>::first).and_then(text)),
        // ROLE is an admin command, often denied or renamed. No ACL can deny HELLO.
        Err(error) if matches!(error.code(), Some("NOPERM" | "ERR")) => {
            let reply: Value = redis::cmd("HELLO").query_async(conn).await?;
            let mut fields = reply.as_map_iter().into_iter().flatten();
            let role = fields.find(|(name, _)| text(name).as_deref() == Some("role"));
            Ok(role.and_then(|(_, role)| text(role)))
        }
        Err(error) => Err(error),
    }
}
