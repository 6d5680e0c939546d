//! Which servers are wanted, and why one is not.

use std::io;

use redis::RedisError;

use super::probe::Server;
use crate::integrations::primary::SecondPrimary;
use crate::values::address::Address;

/// Which servers a [`RedisDriver`](super::RedisDriver) accepts. None accepts a replica that
/// has yet to sync with its primary.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Role {
    /// Every server, and proxies that do not tell a role.
    #[default]
    Any,
    /// Only a primary, and only one at a time.
    Primary,
    /// Only replicas.
    Replica,
    /// Replicas, and one primary while no replica can be used.
    PreferReplica,
}

/// Why a server that answers is not to be used.
#[derive(Debug, thiserror::Error)]
pub(super) enum Unfit {
    #[error("the server is a replica, but a primary is wanted")]
    Replica,
    #[error("the server is a primary, but a replica is wanted")]
    Primary,
    #[error("the server did not say that it is a primary or a replica (a proxy needs Role::Any)")]
    Unknown,
    #[error("the server has changed its role")]
    Changed,
    #[error("the replica has not yet synced with its primary")]
    Unsynced,
    #[error(
        "the replica is empty, and the user may not ask if it has synced (allow ROLE and INFO)"
    )]
    Empty,
    #[error(transparent)]
    SecondPrimary(SecondPrimary),
    #[error("the server says that it is a primary, but Sentinel names {0}")]
    NotNamed(Address),
    #[error("the server is no longer the primary in use")]
    Replaced,
}

impl From<Unfit> for RedisError {
    fn from(unfit: Unfit) -> Self {
        io::Error::other(unfit).into()
    }
}

impl Role {
    pub(super) fn expects_writes(self) -> bool {
        matches!(self, Self::Any | Self::Primary)
    }

    /// Accepts a server, and tells whether only as a last resort.
    pub(super) fn accept(self, server: Server) -> Result<bool, Unfit> {
        match (self, server) {
            (Self::Any, Server::Unknown) => Ok(false),
            (_, Server::Unknown) => Err(Unfit::Unknown),
            (Self::Replica, Server::Primary) => Err(Unfit::Primary),
            (_, Server::Primary) => Ok(self == Self::PreferReplica),
            (Self::Primary, _) => Err(Unfit::Replica),
            (_, Server::Replica) => Ok(false),
            (_, Server::UnsyncedReplica) => Err(Unfit::Unsynced),
            // Its primary may be empty too, so it is refused only where the primary can step in.
            (Self::PreferReplica, Server::EmptyReplica) => Err(Unfit::Empty),
            (_, Server::EmptyReplica) => Ok(true),
        }
    }
}
