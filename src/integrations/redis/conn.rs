//! What the pool lends: a socket or a share of one, and a record of the present loan.

use std::time::Duration;
use std::{fmt, io, iter, mem, slice};

use redis::aio::ConnectionLike;
use redis::{Cmd, Pipeline, RedisError, RedisFuture, RedisResult, Value};
use tokio::time::Instant;

use super::command::{Kind, Session};
use super::dial::Socket;
use super::role::Unfit;
use super::shared::{OwnSocket, SharedSocket, Sharer};
use super::tally::Tally;
use super::wire::Wire;
use crate::driver::Evidence;
use crate::driver::multiplex::Share;
use crate::driver::net::error::Stale;

/// The least idle time that the pool claims when it wants a thorough test.
const THOROUGH_IDLE: Duration = Duration::from_secs(24 * 60 * 60);

/// A connection to one server, for the redis crate's commands, pipelines and scripts.
///
/// A socket is closed rather than lent again after a command that was cancelled or timed out,
/// with a `MULTI` or `WATCH` open, or after a command that changes it for good, such as `SELECT`,
/// `AUTH` or `SUBSCRIBE`. Under [`multiplexed`](super::RedisDriver::multiplexed) such commands
/// never go on a shared socket, and a cancelled command closes none.
pub struct RedisConn {
    route: Route,
    tally: Tally,
    /// Whether any of the present borrower's commands may have changed data.
    may_have_acted: bool,
}

// The first release had these, and a private field must not take them away.
impl std::panic::UnwindSafe for RedisConn {}
impl std::panic::RefUnwindSafe for RedisConn {}

enum Route {
    Own(OwnSocket),
    Shared(Sharer),
}

impl RedisConn {
    fn new(route: Route) -> Self {
        Self {
            route,
            tally: Tally::default(),
            may_have_acted: false,
        }
    }

    pub(super) fn own(socket: Socket) -> Self {
        Self::new(Route::Own(OwnSocket::new(socket)))
    }

    pub(super) fn shared(share: Share<SharedSocket>) -> Self {
        Self::new(Route::Shared(Sharer::new(share)))
    }

    pub(super) fn socket(&self) -> &Socket {
        match &self.route {
            Route::Own(own) => &own.socket,
            Route::Shared(sharer) => &sharer.share.socket,
        }
    }

    /// Makes the part of a borrow test that needs no round trip, and tells whether one is due.
    pub(super) fn test(&mut self, idle: Duration, interval: Duration) -> RedisResult<bool> {
        if self.socket().is_replaced() {
            return Err(Unfit::Replaced.into());
        }
        let (stale, is_overdue) = match &mut self.route {
            Route::Own(own) if own.socket.is_closed() => (Some(Stale::Closed), false),
            Route::Own(own) if !own.session.is_as_dialled() => (Some(Stale::Unfinished), false),
            Route::Own(_) => (None, idle >= interval),
            Route::Shared(Sharer { share, .. }) => {
                // A share may have sat idle while others kept its socket busy.
                let stale = (!share.is_usable()).then_some(Stale::Closed);
                (stale, idle >= THOROUGH_IDLE)
            }
        };
        match stale {
            Some(stale) => Err(io::Error::from(stale).into()),
            None => Ok(self.socket().claim_check(interval) || is_overdue),
        }
    }

    pub(super) fn is_reusable(&mut self) -> bool {
        match &mut self.route {
            Route::Own(own) => own.is_reusable(),
            Route::Shared(sharer) => {
                sharer.end_loan();
                sharer.share.is_usable()
            }
        }
    }

    /// Whether a request that its borrower gave up may still be waiting on a shared socket.
    pub(super) fn has_abandoned_request(&self) -> bool {
        matches!(&self.route, Route::Shared(sharer) if !sharer.session.is_as_dialled())
    }

    /// Notes that a later request has been answered, and so all the earlier ones.
    pub(super) fn note_caught_up(&mut self) {
        if let Route::Shared(sharer) = &mut self.route {
            sharer.session = Session::default();
        }
    }

    pub(super) fn may_have_acted(&self) -> bool {
        self.may_have_acted
    }

    pub(super) fn take_evidence(&mut self) -> Evidence<RedisError> {
        self.may_have_acted = false;
        mem::take(&mut self.tally).into_evidence()
    }

    fn route(&mut self) -> (&mut Wire, &mut Session) {
        match &mut self.route {
            Route::Own(own) => (&mut own.socket.wire, &mut own.session),
            Route::Shared(sharer) => sharer.route(),
        }
    }

    /// Makes sure that the next request, whose commands are of `kinds`, disturbs no one else.
    async fn keep_apart(&mut self, kinds: impl Iterator<Item = Kind>) -> RedisResult<()> {
        let Route::Shared(sharer) = &mut self.route else {
            return Ok(());
        };
        if sharer.admit(kinds)? {
            return Ok(());
        }
        // Boxed, so that the usual command does not carry this large future.
        let moved = Box::pin(sharer.leave_shared()).await;
        moved.inspect_err(|error| self.tally.note_error(error))
    }

    /// Fails once the server has been replaced as the primary. That holds after a reply too,
    /// since a write that such a server acknowledges may be lost.
    fn check_term(&mut self) -> RedisResult<()> {
        if !self.socket().is_replaced() {
            return Ok(());
        }
        let error = Unfit::Replaced.into();
        self.tally.note_error(&error);
        Err(error)
    }

    /// Notes a request that is about to be sent. Until [`end`](Self::end) hears otherwise, it
    /// counts as unanswered and as having changed data.
    fn begin(&mut self) -> RedisResult<Request> {
        self.check_term()?;
        self.tally.begin();
        self.route().1.unanswered += 1;
        Ok(Request {
            began_at: Instant::now(),
            had_acted: mem::replace(&mut self.may_have_acted, true),
        })
    }

    /// Takes the outcome of a request: a reply to each command, or an error in place of them all.
    fn end(
        &mut self,
        request: Request,
        outcome: Result<&[Value], &RedisError>,
        kinds: impl Iterator<Item = Kind>,
    ) -> RedisResult<()> {
        self.tally.end(request.began_at.elapsed());
        let replies = match outcome {
            Ok(replies) => replies,
            Err(error) => {
                self.check_term()?;
                self.tally.note_error(error);
                // The only reply that comes as an error is that of an aborted transaction.
                if error.code().is_some() {
                    self.route().1.unanswered -= 1;
                    self.may_have_acted = request.had_acted;
                }
                return Ok(());
            }
        };
        self.route().1.unanswered -= 1;
        self.tally.note_replies(replies);
        let did_nothing = kinds
            .zip(replies)
            .all(|(kind, reply)| kind.did_nothing(reply));
        self.may_have_acted = request.had_acted || !did_nothing;
        self.check_term()
    }

    async fn send_command(&mut self, command: &Cmd) -> RedisResult<Value> {
        let kind = Kind::of(command);
        self.keep_apart(iter::once(kind)).await?;
        let request = self.begin()?;
        let (wire, session) = self.route();
        let reply = wire.send_command(command).await;
        let answer = reply.as_ref().ok().filter(|_| !command.is_no_response());
        let is_queued = session.in_multi
            && matches!(answer, Some(Value::SimpleString(status)) if status == "QUEUED");
        session.note(kind, answer);
        if let (Kind::EndMulti, Ok(Value::Array(results))) = (kind, &reply) {
            self.tally.note_replies(results);
        }
        let effect = if is_queued { Kind::Read } else { kind };
        self.end(
            request,
            reply.as_ref().map(slice::from_ref),
            iter::once(effect),
        )?;
        reply
    }

    async fn send_pipeline(
        &mut self,
        pipeline: &Pipeline,
        offset: usize,
        count: usize,
    ) -> RedisResult<Vec<Value>> {
        let kinds = || pipeline.cmd_iter().map(Kind::of);
        let is_transaction = pipeline.is_transaction();
        self.keep_apart(kinds()).await?;
        let request = self.begin()?;
        let (wire, session) = self.route();
        let replies = wire.send_pipeline(pipeline, offset, count).await;
        session.note_pipeline(pipeline, &replies);
        let replies = replies.and_then(|replies| match &replies[..] {
            // The redis crate would report a refused EXEC as a reply of the wrong type.
            [Value::ServerError(refusal)] if is_transaction => Err(refusal.clone().into()),
            _ => Ok(replies),
        });
        let results = replies.as_ref().map(|replies| match &replies[..] {
            [Value::Array(results)] if is_transaction => &results[..],
            replies => replies,
        });
        self.end(request, results, kinds())?;
        replies
    }
}

/// A request that has been begun.
struct Request {
    began_at: Instant,
    /// Whether the loan may have changed data before it.
    had_acted: bool,
}

impl ConnectionLike for RedisConn {
    fn req_packed_command<'a>(&'a mut self, command: &'a Cmd) -> RedisFuture<'a, Value> {
        Box::pin(self.send_command(command))
    }

    fn req_packed_commands<'a>(
        &'a mut self,
        pipeline: &'a Pipeline,
        offset: usize,
        count: usize,
    ) -> RedisFuture<'a, Vec<Value>> {
        Box::pin(self.send_pipeline(pipeline, offset, count))
    }

    fn get_db(&self) -> i64 {
        self.socket().wire.db()
    }
}

impl fmt::Debug for RedisConn {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut fields = f.debug_struct("RedisConn");
        fields.field("db", &self.get_db());
        match &self.route {
            Route::Own(own) => fields.field("session", &own.session),
            Route::Shared(sharer) => fields.field("share", &sharer.share),
        };
        fields.finish_non_exhaustive()
    }
}
