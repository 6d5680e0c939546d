//! Sockets that many borrowers use at once.
//!
//! One caller's `BLPOP` would stall all the others, and its `SELECT` would change their database.
//! So the first such command of a loan moves the borrower to a socket of its own. It stays there
//! until the loan ends, so that its commands keep their order.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use redis::{ErrorKind, RedisResult};
use tokio::time::timeout;

use super::command::{Kind, Session};
use super::dial::{Dialer, Socket};
use super::wire::{Sharing, Wire};
use crate::driver::multiplex::{self, Share};
use crate::support::sync::Mutex;
use crate::values::address::Address;

/// The most borrowers on one socket.
pub(super) const SHARES_PER_SOCKET: usize = 256;
/// The most sockets that are kept beside a shared one, for the next borrowers who need their own.
const MOST_SPARES: usize = 16;
/// The limit on getting a borrower its own socket, which the pool's `dial_timeout` cannot reach.
const OWN_SOCKET_TIMEOUT: Duration = Duration::from_secs(5);

/// A socket that one borrower has at a time.
pub(super) struct OwnSocket {
    pub(super) socket: Socket,
    pub(super) session: Session,
}

impl OwnSocket {
    pub(super) fn new(socket: Socket) -> Self {
        let session = Session::default();
        Self { socket, session }
    }

    pub(super) fn is_reusable(&self) -> bool {
        self.session.is_as_dialled() && !self.socket.is_closed() && !self.socket.is_replaced()
    }
}

pub(super) struct SharedSocket {
    pub(super) socket: Socket,
    dialer: Arc<Dialer>,
    address: Address,
    spares: Mutex<Vec<OwnSocket>>,
}

impl SharedSocket {
    pub(super) async fn dial(dialer: &Arc<Dialer>, address: &Address) -> RedisResult<Self> {
        Ok(Self {
            socket: dialer.dial(address, Sharing::Shared).await?,
            dialer: dialer.clone(),
            address: address.clone(),
            spares: Mutex::default(),
        })
    }

    async fn own_socket(&self) -> RedisResult<OwnSocket> {
        let spare = self.spares.lock().pop();
        if let Some(spare) = spare.filter(OwnSocket::is_reusable) {
            let is_due = spare.socket.claim_check(self.dialer.check_interval);
            if !is_due || self.dialer.check(&spare.socket).await.is_ok() {
                return Ok(spare);
            }
        }
        let socket = self.dialer.dial(&self.address, Sharing::Own).await;
        socket.map(OwnSocket::new)
    }
}

impl multiplex::Socket for SharedSocket {
    fn is_open(&self) -> bool {
        !self.socket.is_closed() && !self.socket.is_replaced()
    }

    fn max_shares(&self) -> usize {
        SHARES_PER_SOCKET
    }
}

/// One borrower's part in a shared socket.
pub(super) struct Sharer {
    pub(super) share: Share<SharedSocket>,
    wire: Wire,
    /// It only ever counts requests that were left unanswered.
    pub(super) session: Session,
    /// The present borrower may have written on the shared socket.
    has_shared: bool,
    own: Option<Box<OwnSocket>>,
}

impl Sharer {
    pub(super) fn new(share: Share<SharedSocket>) -> Self {
        Self {
            wire: share.socket.wire.clone(),
            share,
            session: Session::default(),
            has_shared: false,
            own: None,
        }
    }

    /// Notes a request of these commands, and tells whether it can go on the present socket.
    ///
    /// `WAIT` runs on the borrower's own socket, where it knows nothing of writes on the shared one.
    /// It is refused if it can only be meant for those.
    pub(super) fn admit(&mut self, kinds: impl Iterator<Item = Kind>) -> RedisResult<bool> {
        let mut may_write = false;
        let mut can_share = true;
        for kind in kinds {
            if kind == Kind::Wait && self.has_shared && !may_write {
                let why = "WAIT covers only writes on its own socket, so under multiplexed() \
                    it must be in one pipeline with them";
                return Err((ErrorKind::Client, why).into());
            }
            may_write |= kind.may_write_shared();
            can_share &= kind.can_share();
        }
        self.has_shared |= may_write && can_share && self.own.is_none();
        Ok(can_share || self.own.is_some())
    }

    /// Moves the borrower to its own socket.
    pub(super) async fn leave_shared(&mut self) -> RedisResult<()> {
        let own = timeout(OWN_SOCKET_TIMEOUT, self.share.own_socket()).await;
        let own = own.map_err(|_| {
            let why = "no socket for a blocking or stateful command could be opened in time";
            io::Error::new(io::ErrorKind::TimedOut, why)
        })?;
        self.own = Some(Box::new(own?));
        Ok(())
    }

    /// The socket that the next request goes on.
    pub(super) fn route(&mut self) -> (&mut Wire, &mut Session) {
        match &mut self.own {
            Some(own) => (&mut own.socket.wire, &mut own.session),
            None => (&mut self.wire, &mut self.session),
        }
    }

    pub(super) fn end_loan(&mut self) {
        self.has_shared = false;
        if let Some(own) = self.own.take().filter(|own| own.is_reusable()) {
            let mut spares = self.share.spares.lock();
            if spares.len() < MOST_SPARES {
                spares.push(*own);
            }
        }
    }
}
