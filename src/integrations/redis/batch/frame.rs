//! Finds where each reply ends, and decodes it.
//!
//! A reply is a tree of items. Each item is one line, which may announce bytes or further items,
//! so a count of the items still owed is enough to find the end. The commonest replies are
//! decoded here, and the rest by the redis crate.

use std::io;

use redis::Value;

/// How deep the arrays may be that are decoded here, which bounds the stack.
const MOST_DEPTH: usize = 4;

/// Its place in a reply that has arrived only in part, so that no byte is looked at twice.
#[derive(Default)]
pub(super) struct Scanner {
    /// Where the next item starts. It may lie beyond the bytes that have arrived.
    item: usize,
    /// How far the end of that item's line has been searched for.
    searched: usize,
    /// The items still owed. Zero before the first.
    owed: usize,
}

impl Scanner {
    /// The length of the reply that `bytes` starts with, once all of it is there. Until then,
    /// each call must be given the same bytes and more.
    pub(super) fn scan(&mut self, bytes: &[u8]) -> io::Result<Option<usize>> {
        while self.item == 0 || self.owed > 0 {
            let from = self.searched.max(self.item);
            let rest = bytes.get(from..).unwrap_or_default();
            let Some(offset) = rest.iter().position(|&byte| byte == b'\n') else {
                self.searched = bytes.len();
                return Ok(None);
            };
            let end = from + offset + 1;
            let (payload, items) = announced(&bytes[self.item..end]).ok_or_else(malformed)?;
            self.item = end.checked_add(payload).ok_or_else(malformed)?;
            let owed = self.owed.saturating_sub(1).checked_add(items);
            self.owed = owed.ok_or_else(malformed)?;
        }
        Ok((self.item <= bytes.len()).then(|| std::mem::take(self).item))
    }
}

fn malformed() -> io::Error {
    let why = "the server sent something that is not a Redis reply";
    io::Error::new(io::ErrorKind::InvalidData, why)
}

/// The bytes and the items that follow an item's line.
fn announced(line: &[u8]) -> Option<(usize, usize)> {
    let (kind, text) = line.strip_suffix(b"\r\n")?.split_first()?;
    let count = || usize::try_from(number(text)?).ok();
    Some(match kind {
        b'+' | b'-' | b':' | b'_' | b',' | b'#' | b'(' => (0, 0),
        b'$' | b'*' if text == b"-1" => (0, 0),
        b'$' | b'!' | b'=' => (count()?.checked_add(2)?, 0),
        b'*' | b'~' | b'>' => (0, count()?),
        b'%' => (0, count()?.checked_mul(2)?),
        // Attributes are pairs that come before the item that they describe.
        b'|' => (0, count()?.checked_mul(2)?.checked_add(1)?),
        _ => return None,
    })
}

fn number(text: &[u8]) -> Option<i64> {
    str::from_utf8(text).ok()?.parse().ok()
}

/// The value of a whole reply. One that cannot be read becomes an error for its caller alone.
pub(super) fn decode(frame: &[u8]) -> Value {
    decode_common(&mut { frame }, MOST_DEPTH).unwrap_or_else(|| match frame {
        // An error may quote a binary argument.
        [b'-', text @ .., b'\r', b'\n'] => server_error(&String::from_utf8_lossy(text)),
        _ => redis::parse_redis_value(frame)
            .unwrap_or_else(|why| server_error(&format!("ERR the reply cannot be read: {why}"))),
    })
}

fn decode_common(rest: &mut &[u8], depth: usize) -> Option<Value> {
    let line = rest.split_off(..=rest.iter().position(|&byte| byte == b'\n')?)?;
    let count = |text| usize::try_from(number(text)?).ok();
    Some(match line.strip_suffix(b"\r\n")?.split_first()? {
        (b'$' | b'*', b"-1") | (b'_', b"") => Value::Nil,
        (b'+', b"OK") => Value::Okay,
        (b'+', text) => Value::SimpleString(str::from_utf8(text).ok()?.to_owned()),
        (b':', text) => Value::Int(number(text)?),
        (b'$', text) => {
            let payload = rest.split_off(..count(text)?.checked_add(2)?)?;
            Value::BulkString(payload.strip_suffix(b"\r\n")?.to_vec())
        }
        (b'*', text) if depth > 0 => {
            let items = (0..count(text)?).map(|_| decode_common(rest, depth - 1));
            Value::Array(items.collect::<Option<_>>()?)
        }
        _ => return None,
    })
}

/// An error reply with this code and text. The redis crate makes one only by parsing it.
pub(super) fn server_error(text: &str) -> Value {
    let line = format!("-{}\r\n", text.replace(['\r', '\n'], " "));
    redis::parse_redis_value(line.as_bytes()).unwrap_or(Value::Nil)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    const REPLIES: &[&str] = &[
        "+OK\r\n",
        "+QUEUED\r\n",
        "-READONLY not here\r\n",
        ":-7\r\n",
        "$-1\r\n",
        "*-1\r\n",
        "_\r\n",
        "$0\r\n\r\n",
        "$6\r\n*1\r\n\r\n\r\n",
        "*0\r\n",
        "*3\r\n$1\r\na\r\n*1\r\n:1\r\n$-1\r\n",
        "*2\r\n+OK\r\n-ERR second\r\n",
        "*1\r\n*1\r\n*1\r\n*1\r\n*1\r\n*1\r\n:1\r\n",
        "%1\r\n+a\r\n~2\r\n,1.5\r\n#t\r\n",
        "|1\r\n+ttl\r\n:3\r\n$1\r\na\r\n",
        "=8\r\ntxt:some\r\n",
        "!8\r\nERR blob\r\n",
        ">2\r\n+invalidate\r\n*0\r\n",
    ];

    #[test]
    fn a_reply_ends_at_the_same_byte_however_it_arrives() {
        for reply in REPLIES {
            let bytes = format!("{reply}:1\r\n").into_bytes();
            for step in 1..=bytes.len() {
                let mut scanner = Scanner::default();
                let mut arrived = (0..bytes.len()).step_by(step).chain([bytes.len()]);
                let found =
                    arrived.find_map(|len| Some((scanner.scan(&bytes[..len]).unwrap()?, len)));
                let (len, arrived) = found.unwrap();
                assert_eq!(len, reply.len(), "{reply:?}");
                assert!((len..len + step).contains(&arrived), "{reply:?}");
                assert_eq!(scanner.scan(&bytes[len..]).unwrap(), Some(4));
            }
        }
    }

    #[test]
    fn a_reply_has_the_value_that_the_redis_crate_gives_it() {
        for reply in REPLIES.iter().map(|reply| reply.as_bytes()) {
            assert_eq!(decode(reply), redis::parse_redis_value(reply).unwrap());
        }
    }

    #[test]
    fn an_unreadable_reply_is_an_error() {
        for reply in [&b"-ERR unknown '\xff'\r\n"[..], b"+\xff\r\n", b":x\r\n"] {
            assert!(matches!(decode(reply), Value::ServerError(_)), "{reply:?}");
        }
        for junk in ["HTTP/1.1 400\r\n", "\n", "$x\r\n", "*-2\r\n"] {
            assert!(Scanner::default().scan(junk.as_bytes()).is_err(), "{junk}");
        }
    }

    proptest! {
        #[test]
        fn whatever_arrives_a_frame_lies_within_it(
            text in "([-+:$*%|_](-1|[0-3]|9223372036854775807)?\r\n|[a\r\n]){0,12}",
        ) {
            if let Ok(Some(len)) = Scanner::default().scan(text.as_bytes()) {
                prop_assert!((1..=text.len()).contains(&len));
                decode(&text.as_bytes()[..len]);
            }
        }
    }
}
