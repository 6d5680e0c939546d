//! Finds the messages of PostgreSQL's protocol in a stream of bytes, and reads a few of them.
//!
//! After the start-up packet, each message is a type byte, a length of four bytes that counts
//! itself, and a body. Only the start of a body is ever kept, so memory stays bounded.

use super::sqlstate::Report;

const HEADER: usize = 5;

/// Follows one direction of a stream.
#[derive(Debug)]
pub(super) struct Scanner {
    /// How much of the body to keep, for each type of message.
    wanted: fn(u8) -> usize,
    /// The start of a message that is split between reads.
    partial: Vec<u8>,
    /// The bytes of that message that have passed, kept or not.
    seen: usize,
}

/// The type and the whole size of the message at the start of `bytes`.
fn header(bytes: &[u8]) -> Option<(u8, usize)> {
    let [kind, length @ ..] = *bytes.first_chunk::<HEADER>()?;
    let size = (u32::from_be_bytes(length) as usize).saturating_add(1);
    Some((kind, size.max(HEADER)))
}

impl Scanner {
    pub(super) fn new(wanted: fn(u8) -> usize) -> Self {
        Self {
            wanted,
            partial: Vec::new(),
            seen: 0,
        }
    }

    /// Calls `found` with the type and the start of the body of each message that `bytes` ends.
    pub(super) fn scan(&mut self, mut bytes: &[u8], mut found: impl FnMut(u8, &[u8])) {
        while !bytes.is_empty() {
            if self.seen == 0
                && let Some((kind, size)) = header(bytes)
                && let Some((whole, rest)) = bytes.split_at_checked(size)
            {
                found(kind, &whole[HEADER..size.min(HEADER + (self.wanted)(kind))]);
                bytes = rest;
                continue;
            }
            let (size, kept) = match header(&self.partial) {
                Some((kind, size)) => (size, HEADER + (self.wanted)(kind)),
                None => (HEADER, HEADER),
            };
            let (taken, rest) = bytes.split_at(bytes.len().min(size - self.seen));
            let room = kept - self.partial.len();
            self.partial.extend(&taken[..taken.len().min(room)]);
            self.seen += taken.len();
            bytes = rest;
            if let Some((kind, size)) = header(&self.partial)
                && size == self.seen
            {
                found(kind, &self.partial[HEADER..]);
                self.partial.clear();
                self.seen = 0;
            }
        }
    }
}

/// Reads the fields of an `ErrorResponse`, whose end may have been cut off.
pub(super) fn read_report(body: &str) -> Report<'_> {
    let field = |tag: char| body.split('\0').find_map(|field| field.strip_prefix(tag));
    Report {
        // The first is never translated, but poolers send only the second.
        severity: field('V').or(field('S')).unwrap_or_default(),
        code: field('C').unwrap_or_default(),
        message: field('M').unwrap_or_default(),
        routine: field('R').unwrap_or_default(),
    }
}

/// Whether a message holds a `BEGIN`, `START` or `SET` that makes its transaction read-only.
pub(super) fn asks_for_read_only(kind: u8, body: &[u8]) -> bool {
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
