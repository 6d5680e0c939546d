//! Keeps to one primary at a time when there is no Sentinel to ask.
//!
//! After a failover the old primary may come back and call itself a primary, until it is told
//! to follow the new one and loses all that was written to it meanwhile. So the primary in use,
//! the current one, keeps its place while it is the same process and still a primary. Any other
//! primary fails its dial.
//!
//! When there is none in use, or it has restarted, gone or been demoted, all the service's
//! hosts are asked, and the best [`Claim`] wins.
//!
//! A driver is not told which hosts its service has. A host counts as one of them while the
//! pool has a socket to it or goes on dialling it.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use redis::{InfoDict, RedisResult};
use tokio::task::JoinSet;
use tokio::time::{Instant, timeout_at};

use super::dial::Dialer;
use super::error::{has_code, is_full};
use super::probe::{self, Server};
use super::role::Unfit;
use super::term::Term;
use super::wire::{Sharing, Wire};
use crate::support::sync::Mutex;
use crate::values::address::Address;

/// How long the current primary may stay silent before another takes its place.
const CURRENT_TIMEOUT: Duration = Duration::from_secs(2);
/// How long an election waits for a host's answer.
const RIVAL_TIMEOUT: Duration = Duration::from_secs(1);
/// The least wait for a host that a cancelled dial has waited for already.
const LEAST_TIMEOUT: Duration = Duration::from_millis(100);
/// How long a host still counts after a failed dial: twice the pool's longest back-off.
const REDIAL_SPAN: Duration = Duration::from_secs(60);
/// How long a working host with no sockets still counts, once another wants its place. The
/// pool would dial it within this time if it still had it.
const UNUSED_SPAN: Duration = Duration::from_secs(2);
/// The most hosts that one election asks.
const MOST_RIVALS: usize = 32;
/// Uptimes are whole seconds, so those of servers that started together can differ by this.
const UPTIME_SLACK: u64 = 1;

/// Held by each dial and socket to a host.
pub(super) type InUse = Arc<()>;

#[derive(Default)]
pub(super) struct Election {
    hosts: Mutex<Hosts>,
    current: Mutex<Option<CurrentPrimary>>,
    /// Held while other hosts are asked, so that one dial at a time changes the current one.
    turn: tokio::sync::Mutex<()>,
}

#[derive(Default)]
struct Hosts {
    known: HashMap<Address, KnownHost>,
    ever_known: u64,
}

#[derive(Default)]
struct KnownHost {
    /// Its place in the order in which hosts became known, which breaks ties.
    order: u64,
    in_use: InUse,
    /// When its last dial began, unless that succeeded.
    failed_at: Option<Instant>,
    unused_since: Option<Instant>,
    /// When a question that is still open was first put to it.
    asked_at: Option<Instant>,
    /// It has been out of reach since it last won an election.
    was_lost: bool,
}

#[derive(Clone)]
struct CurrentPrimary {
    claim: Claim,
    term: Arc<Term>,
}

/// What speaks for a server that calls itself a primary. Most of it needs `INFO`.
#[derive(Clone, Debug)]
struct Claim {
    address: Address,
    order: u64,
    was_lost: bool,
    run_id: Option<String>,
    has_replicas: bool,
    /// The id of its replication history, and of the one that it was promoted from.
    history: Option<String>,
    former_history: Option<String>,
    uptime: u64,
    offset: u64,
}

impl Claim {
    /// Whether this is the process that made the `earlier` claim, by whatever address.
    fn continues(&self, earlier: &Self) -> bool {
        match (&self.run_id, &earlier.run_id) {
            (Some(now), Some(then)) => now == then,
            _ => self.address == earlier.address && !self.was_lost,
        }
    }

    fn was_promoted_from(&self, other: &Self) -> bool {
        self.former_history.is_some() && self.former_history == other.history
    }

    /// The signs of the true primary, strongest first.
    fn signs(&self, other: &Self) -> [bool; 6] {
        [
            self.has_replicas,
            self.was_promoted_from(other),
            self.uptime > other.uptime.saturating_add(UPTIME_SLACK),
            self.offset > other.offset,
            !self.was_lost,
            self.order < other.order,
        ]
    }

    fn better(self, other: Self) -> Self {
        match self.signs(&other) >= other.signs(&self) {
            true => self,
            false => other,
        }
    }
}

impl Hosts {
    fn entry(&mut self, address: &Address) -> &mut KnownHost {
        self.known.entry(address.clone()).or_insert_with(|| {
            self.ever_known += 1;
            KnownHost {
                order: self.ever_known,
                ..KnownHost::default()
            }
        })
    }

    fn forget_removed(&mut self, now: Instant) {
        self.known.retain(|_, host| match host.failed_at {
            _ if Arc::strong_count(&host.in_use) > 1 => true,
            Some(failed_at) => now < failed_at + REDIAL_SPAN,
            None => now < *host.unused_since.get_or_insert(now) + UNUSED_SPAN,
        });
    }
}

impl Election {
    /// Makes a host known before its first dial, so that the first election asks it.
    pub(super) fn expect(&self, address: &Address) {
        self.hosts.lock().entry(address);
    }

    pub(super) fn note_dial(&self, address: &Address) -> InUse {
        let (mut hosts, now) = (self.hosts.lock(), Instant::now());
        if hosts.known.len() == hosts.known.capacity() {
            hosts.forget_removed(now);
        }
        let host = hosts.entry(address);
        (host.failed_at, host.unused_since) = (Some(now), None);
        host.in_use.clone()
    }

    pub(super) fn note_dialled(&self, address: &Address) {
        self.edit(address, |host| host.failed_at = None);
    }

    pub(super) fn note_lost(&self, address: &Address) {
        self.edit(address, |host| host.was_lost = true);
    }

    fn edit<T>(&self, address: &Address, edit: impl FnOnce(&mut KnownHost) -> T) -> Option<T> {
        self.hosts.lock().known.get_mut(address).map(edit)
    }

    /// Gives the term of the primary on `wire`, unless another is the one to use.
    pub(super) async fn admit(
        &self,
        dialer: &Arc<Dialer>,
        address: &Address,
        wire: &mut Wire,
    ) -> RedisResult<Arc<Term>> {
        let claim = self.read_claim(address, wire).await?;
        if let Some(term) = self.term_of(&claim) {
            return Ok(term);
        }
        let _turn = self.turn.lock().await;
        if let Some(term) = self.term_of(&claim) {
            return Ok(term);
        }
        let mut rivals = self.rivals(address);
        let current = self.current.lock().clone();
        if let Some(CurrentPrimary { claim: held, term }) = current {
            if rivals.contains(&held.address) {
                let stays = match self.ask(dialer, &held.address, CURRENT_TIMEOUT).await {
                    Some(Ok(Some(now))) => now.continues(&held),
                    Some(Err(error)) if is_full(&error) || has_code(&error, &["BUSY"]) => true,
                    _ => {
                        rivals.retain(|rival| *rival != held.address);
                        false
                    }
                };
                if stays {
                    return Err(Unfit::SecondPrimary(held.address).into());
                }
            }
            term.end();
            *self.current.lock() = None;
        }
        let winner = self.elect(dialer, claim.clone(), rivals).await;
        let term = Arc::<Term>::default();
        let outcome = match winner.address == *address || claim.continues(&winner) {
            true => Ok(term.clone()),
            false => Err(Unfit::SecondPrimary(winner.address.clone()).into()),
        };
        self.edit(&winner.address, |host| host.was_lost = false);
        let claim = winner;
        *self.current.lock() = Some(CurrentPrimary { claim, term });
        outcome
    }

    fn term_of(&self, claim: &Claim) -> Option<Arc<Term>> {
        let current = self.current.lock();
        let same = current.as_ref().filter(|it| claim.continues(&it.claim));
        same.map(|current| current.term.clone())
    }

    fn rivals(&self, address: &Address) -> Vec<Address> {
        let mut hosts = self.hosts.lock();
        hosts.forget_removed(Instant::now());
        let others = hosts.known.iter().filter(|(other, _)| *other != address);
        let mut rivals: Vec<_> = others.map(|(other, host)| (host.order, other)).collect();
        rivals.sort_unstable_by_key(|(order, _)| *order);
        rivals.into_iter().map(|(_, other)| other.clone()).collect()
    }

    async fn elect(&self, dialer: &Arc<Dialer>, own: Claim, rivals: Vec<Address>) -> Claim {
        let mut questions = JoinSet::new();
        for rival in rivals.into_iter().take(MOST_RIVALS) {
            let dialer = dialer.clone();
            questions.spawn(async move {
                let answer = dialer.election.ask(&dialer, &rival, RIVAL_TIMEOUT).await;
                answer?.ok()?
            });
        }
        let mut claims = vec![own.clone()];
        while let Some(answer) = questions.join_next().await {
            claims.extend(answer.ok().flatten());
        }
        claims.sort_by_key(|claim| claim.order);
        claims.into_iter().reduce(Claim::better).unwrap_or(own)
    }

    /// The host's claim if it is a primary, or `None` if it does not answer in time.
    ///
    /// The time counts from the first question that is still open. Otherwise a `dial_timeout`
    /// shorter than `limit` would let a frozen primary keep its place for ever.
    async fn ask(
        &self,
        dialer: &Dialer,
        address: &Address,
        limit: Duration,
    ) -> Option<RedisResult<Option<Claim>>> {
        let now = Instant::now();
        let since = self.edit(address, |host| *host.asked_at.get_or_insert(now));
        let deadline = (since.unwrap_or(now) + limit).max(now + LEAST_TIMEOUT);
        let question = async {
            match dialer.open(address, Sharing::Own).await? {
                (mut socket, Server::Primary) => {
                    self.read_claim(address, &mut socket.wire).await.map(Some)
                }
                _ => Ok(None),
            }
        };
        let answer = timeout_at(deadline, question).await.ok();
        self.edit(address, |host| host.asked_at = None);
        answer
    }

    async fn read_claim(&self, address: &Address, wire: &mut Wire) -> RedisResult<Claim> {
        let fields = probe::info(wire, "default").await?;
        let fields = fields.unwrap_or_else(|| InfoDict::new(""));
        let number = |name| fields.get::<u64>(name).unwrap_or(0);
        let known = self.edit(address, |host| (host.order, host.was_lost));
        let (order, was_lost) = known.unwrap_or((u64::MAX, false));
        Ok(Claim {
            address: address.clone(),
            order,
            was_lost,
            run_id: fields.get("run_id"),
            has_replicas: number("connected_slaves") > 0,
            history: fields.get("master_replid"),
            former_history: fields.get("master_replid2"),
            uptime: number("uptime_in_seconds"),
            offset: number("master_repl_offset"),
        })
    }
}
