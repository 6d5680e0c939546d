//! Follows the frames in one direction of an HTTP/2 socket (RFC 9113, section 4.1).
//!
//! h2 does not say which frames have crossed the socket. Pings are limited by that, and it
//! tells whether a request on a broken socket was ever sent.

pub(super) const DATA: u8 = 0;
pub(super) const HEADERS: u8 = 1;
pub(super) const RST_STREAM: u8 = 3;
pub(super) const SETTINGS: u8 = 4;
pub(super) const GOAWAY: u8 = 7;

const END_STREAM: u8 = 1;
const HEADER_LEN: usize = 9;
/// The header, and enough of the payload to hold a GOAWAY's error code.
const KEPT_LEN: usize = HEADER_LEN + 8;
/// What a client sends before its first frame.
const PREFACE_LEN: usize = 24;

/// The first bytes of a frame.
#[derive(Clone, Copy, Default)]
pub(super) struct FrameStart([u8; KEPT_LEN]);

impl FrameStart {
    pub(super) fn kind(&self) -> u8 {
        self.0[3]
    }

    pub(super) fn stream(&self) -> u32 {
        self.word(5) & (u32::MAX >> 1)
    }

    /// Whether a DATA or HEADERS frame is its sender's last on the stream.
    pub(super) fn ends_stream(&self) -> bool {
        self.0[4] & END_STREAM != 0
    }

    /// The error code of a GOAWAY.
    pub(super) fn reason(&self) -> h2::Reason {
        self.word(HEADER_LEN + 4).into()
    }

    fn len(&self) -> usize {
        HEADER_LEN + (self.word(0) >> 8) as usize
    }

    fn word(&self, at: usize) -> u32 {
        u32::from_be_bytes([0, 1, 2, 3].map(|offset| self.0[at + offset]))
    }
}

/// Finds frames in bytes that come in pieces of any size. It keeps no payload.
#[derive(Default)]
pub(super) struct Scanner {
    preface_left: usize,
    frame: FrameStart,
    /// How many bytes of the present frame have passed.
    passed: usize,
}

impl Scanner {
    /// A scanner for what a client sends.
    pub(super) fn outgoing() -> Self {
        Self {
            preface_left: PREFACE_LEN,
            ..Self::default()
        }
    }

    /// Calls `found` for each frame whose last byte is among `bytes`.
    pub(super) fn scan(&mut self, bytes: &[u8], mut found: impl FnMut(FrameStart)) {
        let (preface, mut bytes) = bytes.split_at(self.preface_left.min(bytes.len()));
        self.preface_left -= preface.len();
        while !bytes.is_empty() {
            let end = if self.passed < HEADER_LEN {
                HEADER_LEN
            } else {
                self.frame.len()
            };
            let (piece, rest) = bytes.split_at(bytes.len().min(end - self.passed));
            let kept = self.frame.0.iter_mut().skip(self.passed);
            kept.zip(piece).for_each(|(kept, byte)| *kept = *byte);
            self.passed += piece.len();
            bytes = rest;
            if self.passed == self.frame.len() {
                found(std::mem::take(&mut self.frame));
                self.passed = 0;
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn frames_are_found_however_the_bytes_are_split() {
        let mut bytes = vec![b'P'; PREFACE_LEN];
        bytes.extend([0, 0, 0, SETTINGS, 0, 0, 0, 0, 0]);
        bytes.extend([0, 1, 0, DATA, END_STREAM, 0x80, 0, 0, 3]);
        bytes.extend([0xFF; 256]);
        bytes.extend([0, 0, 9, GOAWAY, 0, 0, 0, 0, 0, 0, 0, 0, 3, 0, 0, 0, 11, 1]);
        for size in 1..=bytes.len() {
            let (mut scanner, mut frames) = (Scanner::outgoing(), Vec::new());
            for piece in bytes.chunks(size) {
                scanner.scan(piece, |frame| frames.push(frame));
            }
            let summary = |frame: &FrameStart| (frame.kind(), frame.stream(), frame.ends_stream());
            assert_eq!(
                frames.iter().map(summary).collect::<Vec<_>>(),
                [(SETTINGS, 0, false), (DATA, 3, true), (GOAWAY, 0, false)]
            );
            assert_eq!(frames[2].reason(), h2::Reason::ENHANCE_YOUR_CALM);
        }
    }
}
