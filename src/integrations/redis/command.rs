//! What a command does to the socket that carries it.

use redis::{Arg, Cmd, Pipeline, RedisResult, Value};

use super::error::is_refusal;

/// No command that matters here has a longer name.
const LONGEST_NAME: usize = 16;

/// The kinds of command that the driver must tell apart.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Kind {
    /// Changes no data. Only the commonest are known; the others are `Plain`.
    Read,
    /// Has one prompt reply, and leaves the session as it was.
    Plain,
    /// As `Plain`, but it may change data and then give any error at all.
    Script,
    /// May hold up the commands behind it, or concerns the socket itself.
    Exclusive,
    /// Blocks until this socket's earlier writes are replicated.
    Wait,
    Watch,
    Unwatch,
    Multi,
    /// `EXEC` or `DISCARD`.
    EndMulti,
    /// Changes the session for good: replies may no longer pair with commands, or may mean
    /// something else.
    Altering,
}

impl Kind {
    pub(super) fn of(command: &Cmd) -> Self {
        let mut words = command.args_iter().map(|arg| match arg {
            Arg::Simple(word) => word,
            _ => b"",
        });
        // A command with no words gets no reply.
        let Some(given) = words.next() else {
            return Self::Altering;
        };
        let mut buffer = [0; LONGEST_NAME];
        let Some(name) = buffer.get_mut(..given.len()) else {
            return Self::Plain;
        };
        name.copy_from_slice(given);
        name.make_ascii_uppercase();
        let is = |word: &[u8], name: &str| word.eq_ignore_ascii_case(name.as_bytes());
        match &*name {
            b"GET" | b"MGET" | b"EXISTS" | b"TTL" | b"PTTL" | b"TYPE" | b"HGET" | b"HMGET"
            | b"HGETALL" | b"LLEN" | b"LRANGE" | b"SISMEMBER" | b"SMEMBERS" | b"ZRANGE"
            | b"ZSCORE" | b"PING" | b"EVAL_RO" | b"EVALSHA_RO" | b"FCALL_RO" => Self::Read,
            b"EVAL" | b"EVALSHA" | b"FCALL" => Self::Script,
            b"BLMOVE" | b"BLMPOP" | b"BLPOP" | b"BRPOP" | b"BRPOPLPUSH" | b"BZMPOP"
            | b"BZPOPMAX" | b"BZPOPMIN" | b"ASKING" | b"READONLY" | b"READWRITE" => Self::Exclusive,
            b"XREAD" | b"XREADGROUP" if words.any(|word| is(word, "BLOCK")) => Self::Exclusive,
            b"WAIT" | b"WAITAOF" => Self::Wait,
            b"WATCH" => Self::Watch,
            b"UNWATCH" => Self::Unwatch,
            b"MULTI" => Self::Multi,
            b"EXEC" | b"DISCARD" => Self::EndMulti,
            b"CLIENT" => match words.next() {
                Some(word) if is(word, "REPLY") => Self::Altering,
                _ => Self::Exclusive,
            },
            b"SCRIPT" => match words.next() {
                Some(word) if is(word, "DEBUG") => Self::Altering,
                Some(word) if is(word, "LOAD") => Self::Read,
                _ => Self::Plain,
            },
            b"HELLO" if words.next().is_some() => Self::Altering,
            b"AUTH" | b"MONITOR" | b"PSUBSCRIBE" | b"PSYNC" | b"PUNSUBSCRIBE" | b"QUIT"
            | b"REPLCONF" | b"RESET" | b"SELECT" | b"SSUBSCRIBE" | b"SUBSCRIBE"
            | b"SUNSUBSCRIBE" | b"SYNC" | b"UNSUBSCRIBE" => Self::Altering,
            // The server takes these for HTTP, and hangs up.
            b"POST" | b"HOST:" => Self::Altering,
            _ => Self::Plain,
        }
    }

    /// Whether other callers' commands can be on the same socket.
    pub(super) fn can_share(self) -> bool {
        self == Self::Read || self.may_write_shared()
    }

    /// Whether it can share a socket, and may change data.
    pub(super) fn may_write_shared(self) -> bool {
        matches!(self, Self::Plain | Self::Script)
    }

    /// Whether a command that got this reply is known to have changed no data.
    pub(super) fn did_nothing(self, reply: &Value) -> bool {
        match (self, reply) {
            (Self::Read | Self::Watch | Self::Unwatch | Self::Multi, _) => true,
            (Self::Script, Value::ServerError(error)) => error.code() == "NOSCRIPT",
            (_, Value::ServerError(error)) => is_refusal(error),
            _ => false,
        }
    }
}

/// What borrowers have left behind on a socket.
#[derive(Debug, Default)]
pub(super) struct Session {
    /// Requests that were cancelled or timed out, or are under way.
    pub(super) unanswered: usize,
    pub(super) in_multi: bool,
    watching: bool,
    altered: bool,
}

impl Session {
    /// Follows the server's `reply` to a command. Where that is not known, the command is taken
    /// to have left its state behind, and to have undone none.
    pub(super) fn note(&mut self, kind: Kind, reply: Option<&Value>) {
        let refusal = match reply {
            Some(Value::ServerError(error)) => Some(error.code()),
            _ => None,
        };
        match kind {
            Kind::Multi if refusal.is_none() => self.in_multi = true,
            Kind::Watch if refusal.is_none() => self.watching = true,
            Kind::Unwatch if reply == Some(&Value::Okay) => self.watching = false,
            // An `EXEC` that the server aborts ends the transaction too.
            Kind::EndMulti if reply.is_some() && matches!(refusal, None | Some("EXECABORT")) => {
                self.watching &= !self.in_multi;
                self.in_multi = false;
            }
            Kind::Altering => self.altered = true,
            _ => {}
        }
    }

    pub(super) fn note_pipeline(&mut self, pipeline: &Pipeline, outcome: &RedisResult<Vec<Value>>) {
        let kinds = pipeline.cmd_iter().map(Kind::of);
        let replies = outcome.as_deref().unwrap_or_default();
        if !pipeline.is_transaction() {
            let has_all = replies.len() == pipeline.len();
            for (place, kind) in kinds.enumerate() {
                self.note(kind, replies.get(place).filter(|_| has_all));
            }
            return;
        }
        // Only the reply to `EXEC` is given, or the reasons for which it was aborted.
        self.note(Kind::Multi, None);
        for kind in kinds {
            // After an `EXEC` or a `DISCARD` of its own, the rest would run outside the transaction.
            self.altered |= kind == Kind::EndMulti;
            self.note(kind, None);
        }
        match outcome {
            Err(error) if error.code() == Some("EXECABORT") => {
                self.note(Kind::EndMulti, Some(&Value::Nil));
            }
            _ => self.note(Kind::EndMulti, replies.last()),
        }
    }

    pub(super) fn is_as_dialled(&self) -> bool {
        self.unanswered == 0 && !(self.in_multi || self.watching || self.altered)
    }
}
