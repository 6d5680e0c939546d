//! Makes a socket to a server that is fit for the role, and checks that it stays so.

use std::collections::HashMap;
use std::ops::Deref;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Duration;

use redis::{AsyncConnectionConfig, RedisResult};
use tokio::time::Instant;

use super::batch::Batcher;
use super::connect::Connector;
use super::election::Signs;
use super::probe::{self, Probe, Server};
use super::role::{Role, Unfit};
use super::sentinel::Sentinels;
use super::wire::{Sharing, Wire};
use crate::driver::dial_context::DialContext;
use crate::integrations::primary::{Election, Term};
use crate::integrations::task::SocketTask;
use crate::support::clock::nanos;
use crate::support::sync::Mutex;
use crate::values::address::Address;
use crate::values::host_role::HostRole;

/// How long a host that hung up on `ROLE` is not asked again.
const PROXY_MEMORY: Duration = Duration::from_secs(60);

/// State that belongs to one service. A clone of a driver may serve other hosts, so it starts
/// afresh.
#[derive(Default)]
pub(super) struct PerService<T>(T);

impl<T: Default> Clone for PerService<T> {
    fn clone(&self) -> Self {
        Self::default()
    }
}

impl<T> Deref for PerService<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.0
    }
}

/// The settings for dials, and what dials have learnt of the servers.
#[derive(Clone)]
pub(super) struct Dialer {
    pub(super) connector: Connector,
    pub(super) role: Role,
    pub(super) response_timeout: Option<Duration>,
    pub(super) check_interval: Duration,
    pub(super) sentinels: Option<Sentinels>,
    pub(super) election: PerService<Election<Signs>>,
    /// The hosts that hang up on `ROLE`, each with the probe that it answers and when that was found.
    pub(super) proxies: PerService<Mutex<HashMap<Address, (Probe, Instant)>>>,
}

/// An open socket, and what its server was found to be.
pub(super) struct Socket {
    pub(super) wire: Wire,
    task: SocketTask,
    probe: Probe,
    opened_at: Instant,
    /// When the last check began, in nanoseconds since `opened_at`.
    checked_at: AtomicU64,
    is_backup: AtomicBool,
    /// Set for a primary, where only one at a time is used.
    term: Option<Arc<Term>>,
}

impl Socket {
    pub(super) fn is_closed(&self) -> bool {
        self.task.0.is_finished()
    }

    /// Whether its server was the primary in use, and is no longer.
    pub(super) fn is_replaced(&self) -> bool {
        self.term.as_ref().is_some_and(|term| term.is_over())
    }

    pub(super) fn is_backup(&self) -> bool {
        self.is_backup.load(Relaxed)
    }

    /// Whether `interval` has passed since the last check. If so, the caller is to make the
    /// next one, and others who share the socket need not.
    pub(super) fn claim_check(&self, interval: Duration) -> bool {
        let now = nanos(self.opened_at.elapsed());
        let is_due = now.saturating_sub(self.checked_at.load(Relaxed)) >= nanos(interval);
        if is_due {
            self.checked_at.store(now, Relaxed);
        }
        is_due
    }
}

impl Dialer {
    pub(super) async fn dial(&self, address: &Address, sharing: Sharing) -> RedisResult<Socket> {
        let question = self.election.note_dial(address);
        let result = self.open_and_admit(address, sharing).await;
        match (question, &result) {
            // Without `INFO`, nothing else would show that the primary has restarted.
            (Some(question), Err(error)) if error.is_connection_refusal() => question.term.doubt(),
            (Some(question), Err(error)) if !error.is_io_error() => question.answered(),
            (Some(question), _) => question.end(),
            (None, _) => {}
        }
        result
    }

    async fn open_and_admit(&self, address: &Address, sharing: Sharing) -> RedisResult<Socket> {
        let (mut socket, server) = self.open(address, sharing).await?;
        match server {
            Server::Primary => DialContext::note_role(HostRole::Primary),
            Server::Unknown => {}
            _ => DialContext::note_role(HostRole::Standby),
        }
        let accepted = self.role.accept(server);
        if let Err(Unfit::Replica | Unfit::Primary) = accepted {
            DialContext::note_unwanted_role();
        }
        *socket.is_backup.get_mut() = accepted?;
        if server == Server::Primary && self.uses_one_primary() {
            let term = match &self.sentinels {
                Some(sentinels) => sentinels.admit(address).await?,
                None => self.elect(address, &mut socket.wire).await?,
            };
            term.add_socket(socket.task.0.abort_handle());
            socket.term = Some(term);
        }
        Ok(socket)
    }

    /// Gives the term of the primary on `wire`, unless another is the one to use.
    async fn elect(&self, address: &Address, wire: &mut Wire) -> RedisResult<Arc<Term>> {
        let (server, signs) = (address.clone().into(), Signs::read(wire).await?);
        let verdict = self.election.admit(self, &server, &signs).await;
        let admission = verdict.map_err(|refusal| {
            DialContext::note_role(HostRole::SecondPrimary);
            Unfit::SecondPrimary(refusal)
        })?;
        Ok(admission.map(|it| it.term).unwrap_or_default())
    }

    /// Checks that the socket's server can still serve, and in the role that it was dialled in.
    pub(super) async fn check(&self, socket: &Socket) -> RedisResult<()> {
        let (mut probe, mut wire) = (socket.probe, socket.wire.clone());
        let server = probe.run(&mut wire).await?;
        socket.is_backup.store(self.role.accept(server)?, Relaxed);
        if self.uses_one_primary() && socket.term.is_some() != (server == Server::Primary) {
            return Err(Unfit::Changed.into());
        }
        Ok(())
    }

    fn uses_one_primary(&self) -> bool {
        self.sentinels.is_some() || matches!(self.role, Role::Primary | Role::PreferReplica)
    }

    /// Opens a socket with the best probe that the host does not hang up on.
    pub(super) async fn open(
        &self,
        address: &Address,
        sharing: Sharing,
    ) -> RedisResult<(Socket, Server)> {
        let known = self.proxies.lock().get(address).copied();
        if let Some((probe, _)) = known.filter(|(_, since)| since.elapsed() < PROXY_MEMORY) {
            let opened = self
                .open_with(address, sharing, probe)
                .await
                .and_then(|found| found);
            return opened.inspect_err(|_| _ = self.proxies.lock().remove(address));
        }
        let hang_up = match self.open_with(address, sharing, Probe::Role).await? {
            Err(error) if error.is_connection_dropped() => error,
            found => return found,
        };
        for probe in [Probe::Ping, Probe::Exists] {
            let found = match self.open_with(address, sharing, probe).await? {
                Err(error) if error.is_connection_dropped() => continue,
                found => found?,
            };
            // A real server may have dropped its clients just then, so it must hang up twice.
            match self.open_with(address, sharing, Probe::Role).await? {
                Err(error) if error.is_connection_dropped() => {}
                found => return found,
            }
            let mut proxies = self.proxies.lock();
            proxies.retain(|_, (_, since)| since.elapsed() < PROXY_MEMORY);
            proxies.insert(address.clone(), (probe, Instant::now()));
            return Ok(found);
        }
        Err(hang_up)
    }

    /// The outer error is the connection's or the login's, and the inner one the probe's.
    async fn open_with(
        &self,
        address: &Address,
        sharing: Sharing,
        mut probe: Probe,
    ) -> RedisResult<RedisResult<(Socket, Server)>> {
        let (mut wire, task) = match sharing {
            Sharing::Own => {
                let config =
                    AsyncConnectionConfig::new().set_response_timeout(self.response_timeout);
                let (conn, task) = self.connector.connect(address, config).await?;
                (Wire::Own(conn), task)
            }
            Sharing::Shared => {
                let stream = self.connector.logged_in_stream(address).await?;
                let db = self.connector.login.db();
                let (batcher, task) = Batcher::start(stream, db, self.response_timeout);
                (Wire::Shared(batcher), task)
            }
        };
        Ok(async {
            let server = probe.run(&mut wire).await?;
            if server != Server::Unknown {
                probe::ping(&mut wire).await?;
            }
            let socket = Socket {
                wire,
                task,
                probe,
                opened_at: Instant::now(),
                checked_at: AtomicU64::new(0),
                is_backup: AtomicBool::new(false),
                term: None,
            };
            Ok((socket, server))
        }
        .await)
    }
}
