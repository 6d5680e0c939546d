//! Notes what hyper reads in a response's head and does not pass on. It looks only at how each
//! line starts, and hyper does the parsing.

use http::HeaderMap;
use http::header::TRANSFER_ENCODING;

use crate::integrations::http::headers;

/// Enough of a line for a status, or for the name `Transfer-Encoding` and what follows it.
const KEPT_BYTES: usize = 18;

#[derive(Clone, Copy, Default, PartialEq)]
enum Part {
    #[default]
    StatusLine,
    InterimHeaders,
    Headers,
    Body,
}

#[derive(Default)]
pub(super) struct HeadScan {
    /// Whether the host speaks HTTP/1 at all.
    pub(super) is_http: bool,
    /// Whether `100 Continue` has come. hyper has room for one callback, which is the caller's.
    pub(super) has_continue: bool,
    pub(super) is_upgrade: bool,
    /// The lines that name `Transfer-Encoding`, be they valid or not.
    coding_lines: usize,
    part: Part,
    /// The start of the present line, from its first visible character, in lower case.
    line: [u8; KEPT_BYTES],
    kept: usize,
    /// Whether the line has more than its ending.
    has_text: bool,
}

impl HeadScan {
    pub(super) fn scan(&mut self, bytes: &[u8]) {
        for &byte in bytes {
            if self.part == Part::Body {
                return;
            }
            if byte == b'\n' {
                self.end_line();
                continue;
            }
            self.has_text |= byte != b'\r';
            if self.kept < KEPT_BYTES && (self.kept > 0 || byte.is_ascii_graphic()) {
                self.line[self.kept] = byte.to_ascii_lowercase();
                self.kept += 1;
            }
        }
    }

    fn end_line(&mut self) {
        let line = &self.line[..std::mem::take(&mut self.kept)];
        let has_text = std::mem::take(&mut self.has_text);
        match self.part {
            Part::StatusLine if has_text => {
                let status = line.get("http/1.1 ".len()..).unwrap_or_default();
                self.is_http = line.starts_with(b"http/1.");
                self.has_continue |= status.starts_with(b"100");
                self.is_upgrade = status.starts_with(b"101");
                self.part = if status.starts_with(b"1") && !self.is_upgrade {
                    Part::InterimHeaders
                } else {
                    Part::Headers
                };
            }
            Part::InterimHeaders if !has_text => self.part = Part::StatusLine,
            Part::Headers if !has_text => self.part = Part::Body,
            Part::Headers => {
                if let Some([next, ..]) = line.strip_prefix(b"transfer-encoding")
                    && !next.is_ascii_alphanumeric()
                    && !b"-_".contains(next)
                {
                    self.coding_lines += 1;
                }
            }
            _ => {}
        }
    }

    /// Whether the body may be in chunks although hyper, which gave `parsed`, will not decode
    /// them. It skips invalid lines, as curl does, and this is the one that must not be skipped.
    pub(super) fn hides_chunks(&self, parsed: &HeaderMap) -> bool {
        if self.coding_lines == 0 {
            return false;
        }
        let lines = parsed.get_all(TRANSFER_ENCODING);
        let last_line = lines.iter().next_back().and_then(|line| line.to_str().ok());
        let last_coding = last_line.and_then(|line| line.rsplit(',').next());
        if last_coding.is_some_and(|coding| coding.trim().eq_ignore_ascii_case("chunked")) {
            return false;
        }
        let names_chunks = |coding: &[u8]| coding.to_ascii_lowercase().starts_with(b"chunked");
        lines.iter().count() < self.coding_lines
            || headers::tokens(parsed, &TRANSFER_ENCODING).any(names_chunks)
    }
}
