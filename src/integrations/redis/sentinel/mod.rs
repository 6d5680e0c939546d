//! Takes the servers and their roles from Redis Sentinel.
//!
//! It follows Redis's guidelines for Sentinel clients: the Sentinels are asked again for each
//! new socket to a primary, the server's own `ROLE` must agree, and a change of primary ends all
//! sockets to the old one. It goes further in two ways. All the Sentinels are asked, so that one
//! that is behind cannot mislead. And the primary is given up as soon as a failover begins,
//! because what it accepts after its replica is promoted will be lost.
//!
//! One task for each Sentinel ([`watcher`]) puts its reports into the [`View`], which decides
//! what to believe.

mod view;
mod watcher;

use std::collections::HashMap;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use redis::{RedisConnectionInfo, RedisResult};
use tokio::sync::watch;
use tokio::time::{sleep, timeout};
use view::{Group, SentinelError, View};
use watcher::Watcher;

use super::connect::Connector;
use super::dial::{Dialer, PerService};
use super::role::{Role, Unfit};
use crate::discovery::{Answer, Resolver};
use crate::driver::dial_context::DialContext;
use crate::integrations::primary::Term;
use crate::integrations::task::SocketTask;
use crate::support::sync::Mutex;
use crate::values::address::Address;
use crate::values::host_role::HostRole;

/// How long a lookup waits for the first Sentinel to name a primary.
const FIRST_ANSWER_TIMEOUT: Duration = Duration::from_secs(3);
/// How much longer it then waits for the others.
const LATER_ANSWER_TIMEOUT: Duration = Duration::from_millis(100);
/// The pause between the lookups of a dial that waits for a failover to end.
const FAILOVER_PAUSE: Duration = Duration::from_millis(100);
/// The most Sentinels that are watched besides those that the user named.
const MOST_LEARNT_SENTINELS: usize = 16;

/// The Sentinels of one group of servers.
#[derive(Clone)]
pub(super) struct Sentinels {
    pub(super) addresses: Vec<Address>,
    pub(super) primary_name: String,
    pub(super) connector: Connector,
    /// Whether the user has set TLS for the Sentinels apart from the servers.
    pub(super) has_own_tls: bool,
    state: PerService<State>,
}

#[derive(Default)]
struct State {
    view: watch::Sender<View>,
    /// Counts lookups. A report bears the count from before its question was put.
    lookups: watch::Sender<u64>,
    watchers: Mutex<HashMap<Address, SocketTask>>,
}

impl Sentinels {
    pub(super) fn new(
        addresses: Vec<Address>,
        primary_name: String,
        login: RedisConnectionInfo,
    ) -> Self {
        let connector = Connector {
            login,
            tls: None,
            credentials: None,
        };
        Self {
            addresses,
            primary_name,
            connector,
            has_own_tls: false,
            state: PerService::default(),
        }
    }

    /// Gives the term of a server that calls itself a primary, if the Sentinels name it. It
    /// waits while they are replacing that server, so the caller must bound it.
    pub(super) async fn admit(&self, address: &Address) -> RedisResult<Arc<Term>> {
        loop {
            let (group, term) = self.look_up().await.map_err(io::Error::other)?;
            if group.primary != *address {
                // In the midst of a failover, two primaries are to be expected.
                if term.is_some() {
                    DialContext::note_role(HostRole::SecondPrimary);
                }
                return Err(Unfit::NotNamed(group.primary).into());
            }
            match term {
                Some(term) => return Ok(term),
                None => sleep(FAILOVER_PAUSE).await,
            }
        }
    }

    /// Asks the Sentinels now. There is no term while a failover is under way.
    async fn look_up(&self) -> Result<(Group, Option<Arc<Term>>), SentinelError> {
        self.update_watchers();
        let mut lookup = 0;
        self.state.lookups.send_modify(|count| {
            *count += 1;
            lookup = *count;
        });
        let mut view = self.state.view.subscribe();
        let first = view.wait_for(|view| view.has_answer(lookup) || view.has_all(lookup));
        drop(timeout(FIRST_ANSWER_TIMEOUT, first).await);
        let others = view.wait_for(|view| view.has_all_that_work(lookup));
        drop(timeout(LATER_ANSWER_TIMEOUT, others).await);
        view.borrow().conclude(lookup, &self.primary_name)
    }

    /// Watches the Sentinels that the user named and those that they know of, and no others.
    fn update_watchers(&self) {
        let mut watchers = self.state.watchers.lock();
        let mut wanted = self.state.view.borrow().sentinels();
        wanted.retain(|learnt| !self.addresses.contains(learnt));
        wanted.truncate(MOST_LEARNT_SENTINELS);
        wanted.extend(self.addresses.iter().cloned());
        watchers.retain(|address, _| wanted.contains(address));
        self.state.view.send_modify(|view| view.expect(&wanted));
        for address in wanted {
            watchers.entry(address).or_insert_with_key(|address| {
                let watcher = Watcher {
                    address: address.clone(),
                    primary_name: self.primary_name.clone(),
                    connector: self.connector.clone(),
                    view: self.state.view.clone(),
                    lookups: self.state.lookups.subscribe(),
                };
                SocketTask(tokio::spawn(watcher.run()))
            });
        }
    }
}

/// Lists the servers that the Sentinels know in the driver's role.
pub(super) struct SentinelResolver {
    dialer: Arc<Dialer>,
    /// The group as of the last lookup, if that succeeded.
    listed: Option<Group>,
}

impl SentinelResolver {
    pub(super) fn new(dialer: Arc<Dialer>) -> Self {
        let listed = None;
        Self { dialer, listed }
    }
}

impl Resolver for SentinelResolver {
    type Error = SentinelError;

    async fn resolve(&mut self, _: Duration) -> Result<Answer, SentinelError> {
        let Some(sentinels) = &self.dialer.sentinels else {
            return Ok(Answer::default());
        };
        self.listed = None;
        let (group, _) = sentinels.look_up().await?;
        let group = self.listed.insert(group);
        let role = self.dialer.role;
        let primary = (role != Role::Replica).then_some(&group.primary);
        let replicas = group.replicas.iter().filter(|_| role != Role::Primary);
        Ok(Answer::new(primary.into_iter().chain(replicas)))
    }

    async fn changed(&mut self) {
        let Some(sentinels) = &self.dialer.sentinels else {
            return std::future::pending().await;
        };
        let mut view = sentinels.state.view.subscribe();
        let is_news = |view: &View| view.has_answer(0) && view.group() != self.listed.as_ref();
        // It cannot fail, since `sentinels` holds a sender.
        drop(view.wait_for(is_news).await);
    }
}

/// The resolver goes when its service closes, and the watchers must not outlive that.
impl Drop for SentinelResolver {
    fn drop(&mut self) {
        if let Some(sentinels) = &self.dialer.sentinels {
            sentinels.state.watchers.lock().clear();
        }
    }
}
