//! The state of a session, read from the messages that pass.
//!
//! tokio-postgres tells neither whether a transaction is open nor whether a request is still
//! running. The wire tells both: each `Query` or `Sync` is answered by one `ReadyForQuery`,
//! which carries the transaction status. So a clean session costs no round trip to prove.

/// Finds the messages in one direction of a stream, and keeps the first `HEAD` bytes of each.
#[derive(Debug)]
struct Scanner<const HEAD: usize> {
    head: [u8; HEAD],
    seen: usize,
}

impl<const HEAD: usize> Default for Scanner<HEAD> {
    fn default() -> Self {
        Self {
            head: [0; HEAD],
            seen: 0,
        }
    }
}

impl<const HEAD: usize> Scanner<HEAD> {
    /// Calls `found` with the type and the start of the body of each message that `bytes` ends.
    fn scan(&mut self, mut bytes: &[u8], mut found: impl FnMut(u8, &[u8])) {
        while !bytes.is_empty() {
            let (taken, rest) = bytes.split_at(bytes.len().min(self.size() - self.seen));
            let room = self.head.iter_mut().skip(self.seen);
            room.zip(taken).for_each(|(slot, byte)| *slot = *byte);
            self.seen += taken.len();
            bytes = rest;
            if self.seen == self.size() {
                found(self.head[0], &self.head[5..self.seen.min(HEAD)]);
                self.seen = 0;
            }
        }
    }

    /// The size of the present message, as far as is known.
    fn size(&self) -> usize {
        let length = [1, 2, 3, 4].map(|index| self.head[index]);
        match self.seen {
            ..5 => 5,
            _ => (u32::from_be_bytes(length) as usize)
                .saturating_add(1)
                .max(5),
        }
    }
}

/// Whether a message holds a `BEGIN`, `START` or `SET` that makes its transaction read-only.
fn asks_for_read_only(kind: u8, body: &[u8]) -> bool {
    let sql = match kind {
        b'Q' => body,
        // Parse names its statement first.
        b'P' => body.split(|byte| *byte == 0).nth(1).unwrap_or_default(),
        _ => return false,
    };
    let sql = sql.trim_ascii_start();
    let starts = |text: &[u8], word: &str| {
        let start = text.get(..word.len());
        start.is_some_and(|start| start.eq_ignore_ascii_case(word.as_bytes()))
    };
    let holds = |word| (0..sql.len()).any(|at| starts(&sql[at..], word));
    ["BEGIN", "START", "SET"]
        .iter()
        .any(|word| starts(sql, word))
        && (holds("READ ONLY") || holds("transaction_read_only"))
}

/// Requests are numbered from 1, which is the start-up.
#[derive(Debug, Default)]
pub(super) struct Ledger {
    /// Keeps enough to read a `START TRANSACTION` with all its modes.
    outgoing: Scanner<128>,
    /// Keeps the type, the length and a transaction status.
    incoming: Scanner<6>,
    /// The messages before this are of another form, and are not scanned.
    started: bool,
    sent: u64,
    answered: u64,
    /// The last request that may take long. Dropping a statement or a transaction also sends
    /// one, which no borrower waits for and which is soon over.
    last_work: u64,
    last_failed: u64,
    last_rollback: u64,
    in_transaction: bool,
    /// The borrower has asked for the present transaction to be read-only.
    read_only: bool,
    failed_read_only: bool,
    released: bool,
}

impl Ledger {
    pub(super) fn start(&mut self) {
        self.started = true;
        self.sent = self.answered;
    }

    pub(super) fn sending(&mut self, bytes: &[u8]) {
        if !self.started {
            return;
        }
        self.outgoing.scan(bytes, |kind, body| {
            self.read_only |= asks_for_read_only(kind, body);
            let is_rollback =
                kind == b'Q' && (body == b"ROLLBACK\0" || body.starts_with(b"ROLLBACK TO "));
            // Close, Sync and Terminate.
            if !(is_rollback || matches!(kind, b'C' | b'S' | b'X')) {
                self.last_work = self.sent + 1;
                self.released = false;
            }
            self.sent += u64::from(matches!(kind, b'Q' | b'S'));
            if is_rollback && body == b"ROLLBACK\0" {
                self.last_rollback = self.sent;
            }
        });
    }

    pub(super) fn received(&mut self, bytes: &[u8]) {
        self.incoming.scan(bytes, |kind, body| match kind {
            b'Z' => {
                self.answered += 1;
                let was_in_transaction = self.in_transaction;
                self.in_transaction = body != b"I";
                // A request that is already on its way may have begun the next transaction.
                if was_in_transaction && !self.in_transaction && self.answered >= self.last_work {
                    self.read_only = false;
                }
            }
            // The caller has its error before the ReadyForQuery that follows.
            b'E' => {
                self.last_failed = self.answered + 1;
                self.failed_read_only = self.read_only;
            }
            // The server ignores the Sync that began a COPY FROM STDIN, and waits for another.
            b'G' => {
                self.answered += 1;
                self.last_work = self.last_work.max(self.answered + 1);
            }
            _ => {}
        });
    }

    /// Whether the server may still be running something that a borrower asked for.
    pub(super) fn is_working(&self) -> bool {
        self.last_work > self.answered && self.last_work != self.last_failed
    }

    /// Whether the last error came in a transaction that its borrower had made read-only.
    pub(super) fn failed_read_only(&self) -> bool {
        self.failed_read_only
    }

    fn is_answered(&self) -> bool {
        self.answered >= self.sent && self.answered >= self.last_work
    }

    /// Whether all is answered and no transaction is open.
    pub(super) fn is_idle(&self) -> bool {
        self.is_answered() && !self.in_transaction
    }

    /// Ends a loan, and says whether the session is idle or may soon be.
    pub(super) fn release(&mut self) -> bool {
        (self.released, self.read_only) = (true, false);
        let is_rolling_back = self.last_rollback > self.answered.max(self.last_work);
        !self.is_working() && (!self.in_transaction || is_rolling_back)
    }

    /// Whether a transaction is open with no borrower left to end it.
    pub(super) fn is_stranded(&self) -> bool {
        self.released && self.is_answered() && self.in_transaction
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn message(kind: u8, body: &str) -> Vec<u8> {
        let length = (body.len() as u32 + 4).to_be_bytes();
        [&[kind], &length[..], body.as_bytes()].concat()
    }

    /// Plays messages such as `>QBEGIN` (sent) and `<ZT` (received), in pieces of `size` bytes.
    fn play(script: &[&str], size: usize) -> Ledger {
        let mut ledger = Ledger::default();
        ledger.received(&message(b'Z', "I"));
        ledger.start();
        for line in script {
            for piece in message(line.as_bytes()[1], &line[2..]).chunks(size) {
                match line.starts_with('>') {
                    true => ledger.sending(piece),
                    false => ledger.received(piece),
                }
            }
        }
        ledger
    }

    #[test]
    fn the_state_is_the_same_however_the_bytes_are_split() {
        let cases: &[(&[&str], bool, bool)] = &[
            (
                &[">QSELECT 'Z', 'a long text'\0", "<DZ....I", "<ZI"],
                true,
                true,
            ),
            (&[">QBEGIN\0"], false, false),
            (&[">QBEGIN\0", "<ZT", ">CSs0\0", ">S"], false, false),
            (&[">QBEGIN\0", "<ZT", ">QROLLBACK TO sp_1\0"], false, false),
            (&[">QBEGIN\0", "<ZT"], false, false),
            (&[">QBEGIN\0", "<ZT", ">QROLLBACK\0"], true, false),
            (&[">QBEGIN\0", ">QROLLBACK\0"], false, false),
            (&[">QROLLBACK; SELECT pg_sleep(9)\0"], false, false),
            (&[">B", ">E", ">S", "<ZI", ">CSs0\0", ">S"], true, false),
            (&[">B", ">E", ">S", "<Eoops"], true, false),
            (&[">B", ">E", ">S", "<Eoops", "<ZE"], false, false),
            (&[">B", ">E", ">S", "<G"], false, false),
            (
                &[">B", ">E", ">S", "<G", ">drow", ">c", ">S", "<ZI"],
                true,
                true,
            ),
        ];
        for (script, reusable, idle) in cases {
            for size in [1, 2, 5, 7, 100] {
                let mut ledger = play(script, size);
                let state = (ledger.release(), ledger.is_idle());
                assert_eq!(state, (*reusable, *idle), "{script:?} by {size}");
            }
        }
    }

    #[test]
    fn an_error_is_put_down_to_read_only_only_in_the_transaction_that_asked() {
        let (begin, rollback) = (">QBEGIN READ ONLY\0", ">QROLLBACK\0");
        let cases: &[(&[&str], bool)] = &[
            (&[begin, "<ZT", "<E", "<ZE", rollback, "<ZI"], true),
            (&[">Ps1\0 begin read only\0", ">S", "<ZI", "<E"], true),
            (&[">QBEGIN\0", "<ZT", rollback, begin, "<ZI", "<E"], true),
            (&[begin, "<ZT", rollback, "<ZI", "<E"], false),
            (&[">QUPDATE notes SET text = 'READ ONLY'\0", "<E"], false),
        ];
        for (script, asked) in cases {
            assert_eq!(play(script, 3).failed_read_only(), *asked, "{script:?}");
        }
    }

    #[test]
    fn a_transaction_that_shows_after_the_release_is_stranded() {
        let mut ledger = play(&[">QBEGIN; oops\0", "<Eoops"], 100);
        assert!(ledger.release());
        ledger.received(&message(b'Z', "E"));
        assert!(ledger.is_stranded());
    }
}
