//! A point in the history of a replicated server.

use std::fmt;
use std::str::FromStr;

/// How far a primary had got, as a token for [reading your own writes](crate::Service::position).
///
/// It prints and parses as at most 50 characters that are safe in a cookie or a URL. It holds no
/// secret, and a forged one can only send its own read to the primary or make it fail.
///
/// ```
/// use banditpool::driver::Position;
///
/// let position = Position::new(7, 1, 0x16b3748);
/// assert_eq!(position.to_string().parse(), Ok(position));
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Position {
    pub(crate) cluster: u64,
    pub(crate) timeline: u64,
    pub(crate) offset: u64,
}

impl Position {
    /// For a [driver](crate::driver::Replicated): `cluster` names a primary and its replicas,
    /// `timeline` grows with each promotion, and `offset` grows with each write.
    pub const fn new(cluster: u64, timeline: u64, offset: u64) -> Self {
        Self {
            cluster,
            timeline,
            offset,
        }
    }

    /// Whether a server at this position has all that was written up to `other`, but for what a
    /// failover has lost.
    pub const fn includes(self, other: Self) -> bool {
        self.cluster == other.cluster
            && self.timeline >= other.timeline
            && self.offset >= other.offset
    }
}

impl fmt::Display for Position {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "{:x}-{:x}-{:016x}",
            self.cluster, self.timeline, self.offset
        )
    }
}

impl FromStr for Position {
    type Err = PositionError;

    fn from_str(text: &str) -> Result<Self, PositionError> {
        let mut numbers = text.split('-').map(|it| u64::from_str_radix(it, 16));
        let mut next = || numbers.next().and_then(Result::ok).ok_or(PositionError);
        let position = Self::new(next()?, next()?, next()?);
        // A token that was cut short would otherwise pass for an earlier one.
        if position.to_string() != text {
            return Err(PositionError);
        }
        Ok(position)
    }
}

/// Text that is not a [`Position`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the token is not a position as Service::position gives it")]
#[non_exhaustive]
pub struct PositionError;

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_whole_token_parses() {
        let token = Position::new(u64::MAX, 2, 0x16b3748).to_string();
        assert!(token.parse::<Position>().is_ok());
        let cut = (0..token.len()).map(|end| token[..end].to_owned());
        let padded = ["-0", "0", " ", "é"].map(|more| token.clone() + more);
        for text in cut.chain(padded) {
            assert_eq!(text.parse::<Position>(), Err(PositionError), "{text}");
        }
    }
}
