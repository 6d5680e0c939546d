//! What a command does to the socket that carries it.

use redis::{Arg, Cmd};

/// No command that matters here has a longer name.
const LONGEST_NAME: usize = 16;

/// The kinds of command that the driver must tell apart.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Kind {
    /// Changes no data. Only the commonest are known; the others are `Plain`.
    Read,
    /// Has one prompt reply, and leaves the session as it was.
    Plain,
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
            | b"ZSCORE" | b"PING" => Self::Read,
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
        matches!(self, Self::Read | Self::Plain)
    }

    /// Whether it is known to change no data.
    pub(super) fn is_harmless(self) -> bool {
        matches!(self, Self::Read | Self::Watch | Self::Unwatch | Self::Multi)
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
    pub(super) fn note(&mut self, kind: Kind) {
        match kind {
            Kind::Multi => self.in_multi = true,
            Kind::Watch => self.watching = true,
            Kind::Unwatch => self.watching = false,
            Kind::EndMulti => {
                // Outside a MULTI these fail, and leave the keys watched.
                self.watching &= !self.in_multi;
                self.in_multi = false;
            }
            Kind::Altering => self.altered = true,
            Kind::Read | Kind::Plain | Kind::Exclusive | Kind::Wait => {}
        }
    }

    pub(super) fn is_as_dialled(&self) -> bool {
        self.unanswered == 0 && !(self.in_multi || self.watching || self.altered)
    }
}
