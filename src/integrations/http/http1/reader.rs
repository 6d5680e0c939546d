//! Finds a response in the bytes that have come: its head, then its body (RFC 9112, sections 4
//! to 7). No I/O. httparse reads the syntax, and this decides where each part ends.

use std::mem::MaybeUninit;

use bytes::{Buf, Bytes, BytesMut};
use http::header::{CONNECTION, CONTENT_LENGTH, TRANSFER_ENCODING};
use http::{HeaderMap, HeaderName, HeaderValue, Response, StatusCode, Version};
use http_body::Frame;
use httparse::{Header, ParserConfig, Status};
use hyper::ext::ReasonPhrase;

use crate::integrations::http::headers;
use crate::integrations::http::limits::Limits;

/// A head with no more lines than this is parsed without an allocation for them.
const USUAL_LINES: usize = 64;
/// The longest line that gives a chunk's size, with its extensions.
const MAX_CHUNK_LINE: usize = 16 * 1024;

#[derive(Debug, PartialEq, thiserror::Error)]
pub(super) enum ReadError {
    #[error("the host did not answer in HTTP/1")]
    NotHttp,
    #[error("the headers are too long")]
    TooLong,
    #[error("there are too many headers")]
    TooMany,
    #[error("invalid status")]
    Status,
    #[error("invalid {0}")]
    Invalid(&'static str),
}

/// What comes next of a body.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Rest {
    Nothing,
    Bytes(u64),
    UntilClose,
    ChunkSize,
    Chunk(u64),
    ChunkEnd,
    Trailers,
}

pub(super) struct Reader {
    pub(super) input: BytesMut,
    pub(super) rest: Rest,
    /// Whether the last response lets the socket stay open.
    pub(super) keeps_alive: bool,
    /// How much of `input` has been searched for an empty line, and the lines in that.
    searched: usize,
    lines: usize,
    max_bytes: usize,
    max_headers: usize,
}

impl Reader {
    pub(super) fn new(limits: &Limits) -> Self {
        Self {
            input: BytesMut::new(),
            rest: Rest::Nothing,
            keeps_alive: true,
            searched: 0,
            lines: 0,
            max_bytes: limits.max_header_bytes as usize,
            max_headers: limits.max_headers,
        }
    }

    /// Takes a head, final or not, if all of it has come. `is_bodiless` is for a HEAD request.
    pub(super) fn head(&mut self, is_bodiless: bool) -> Result<Option<Response<()>>, ReadError> {
        while let Some(b'\r' | b'\n') = self.input.first() {
            self.input.advance(1);
        }
        if !self.input.iter().zip(b"HTTP/1.").all(|(a, b)| a == b) {
            return Err(ReadError::NotHttp);
        }
        let Some((block, lines)) = self.take_block()? else {
            return Ok(None);
        };
        let mut usual = [const { MaybeUninit::uninit() }; USUAL_LINES];
        let mut many = Vec::new();
        if lines > USUAL_LINES {
            many.resize(lines.min(self.max_headers + 1), MaybeUninit::uninit());
        }
        let room = if many.is_empty() {
            &mut usual[..]
        } else {
            &mut many
        };
        let mut parsed = httparse::Response::new(&mut []);
        let status = ParserConfig::default()
            .allow_multiple_spaces_in_response_status_delimiters(true)
            .allow_spaces_after_header_name_in_responses(true)
            .allow_obsolete_multiline_headers_in_responses(true)
            .ignore_invalid_headers_in_responses(true)
            .parse_response_with_uninit_headers(&mut parsed, &block, room);
        check_whole(status.map(|status| status.is_complete()))?;

        let mut response = Response::new(());
        let status = StatusCode::from_u16(parsed.code.unwrap_or_default());
        *response.status_mut() = status.map_err(|_| ReadError::Status)?;
        if parsed.version == Some(0) {
            *response.version_mut() = Version::HTTP_10;
        }
        if parsed.reason != response.status().canonical_reason()
            && let Ok(reason) = ReasonPhrase::try_from(parsed.reason.unwrap_or("").as_bytes())
        {
            response.extensions_mut().insert(reason);
        }
        *response.headers_mut() = self.to_map(parsed.headers, &block)?;
        self.frame_body(&mut response, is_bodiless)?;
        Ok(Some(response))
    }

    /// Works out where the body ends, and whether the socket outlives it (section 6.3).
    fn frame_body(&mut self, head: &mut Response<()>, is_bodiless: bool) -> Result<(), ReadError> {
        let is_old = head.version() == Version::HTTP_10;
        let (mut closes, mut stays) = (false, !is_old);
        let (mut length, mut is_length_valid, mut is_chunked) = (None, true, None);
        for (name, value) in head.headers() {
            match *name {
                CONNECTION => {
                    closes |= headers::lists(value, "close");
                    stays = stays || headers::lists(value, "keep-alive");
                }
                CONTENT_LENGTH => {
                    for stated in value.as_bytes().split(|&byte| byte == b',') {
                        let stated = headers::decimal(stated);
                        is_length_valid &=
                            stated.is_some() && length.is_none_or(|n| Some(n) == stated);
                        length = stated;
                    }
                }
                TRANSFER_ENCODING => {
                    let last = headers::items(value).last().unwrap_or_default();
                    is_chunked = Some(last.eq_ignore_ascii_case(b"chunked"));
                }
                _ => {}
            }
        }
        self.rest = match (head.status().as_u16(), is_chunked, length) {
            _ if is_bodiless => Rest::Nothing,
            (100..200 | 204 | 304, ..) => Rest::Nothing,
            (_, Some(_), _) if is_old => return Err(ReadError::Invalid("Transfer-Encoding")),
            (_, Some(true), _) => Rest::ChunkSize,
            (_, None, _) if !is_length_valid => return Err(ReadError::Invalid("Content-Length")),
            (_, None, Some(0)) => Rest::Nothing,
            (_, None, Some(length)) => Rest::Bytes(length),
            _ => Rest::UntilClose,
        };
        // A host that frames one response in two ways cannot be trusted to frame the next.
        closes |= is_chunked.is_some() && head.headers_mut().remove(CONTENT_LENGTH).is_some();
        self.keeps_alive = stays && !closes && self.rest != Rest::UntilClose;
        Ok(())
    }

    /// Takes the body's next frame. `None` if it needs more bytes, or the body has ended.
    pub(super) fn frame(&mut self) -> Result<Option<Frame<Bytes>>, ReadError> {
        while !self.input.is_empty() {
            self.rest = match self.rest {
                Rest::Nothing => break,
                Rest::UntilClose => return Ok(Some(Frame::data(self.input.split().freeze()))),
                Rest::Bytes(left) => return Ok(Some(self.data(left, Rest::Bytes, Rest::Nothing))),
                Rest::Chunk(left) => return Ok(Some(self.data(left, Rest::Chunk, Rest::ChunkEnd))),
                Rest::ChunkEnd => match self.input[..] {
                    [b'\r'] => break,
                    [b'\r', b'\n', ..] => {
                        self.input.advance(2);
                        Rest::ChunkSize
                    }
                    _ => return Err(ReadError::Invalid("end of a chunk")),
                },
                Rest::ChunkSize => match self.chunk_size()? {
                    None => break,
                    Some(0) => Rest::Trailers,
                    Some(size) => Rest::Chunk(size),
                },
                Rest::Trailers => return self.trailers(),
            };
        }
        Ok(None)
    }

    fn data(&mut self, left: u64, more: fn(u64) -> Rest, after: Rest) -> Frame<Bytes> {
        let count = left.min(self.input.len() as u64);
        self.rest = if count < left {
            more(left - count)
        } else {
            after
        };
        Frame::data(self.input.split_to(count as usize).freeze())
    }

    fn chunk_size(&mut self) -> Result<Option<u64>, ReadError> {
        // httparse takes 16 digits at most, and a host may pad a size with any number of zeros.
        while matches!(self.input[..], [b'0', next, ..] if next.is_ascii_hexdigit()) {
            self.input.advance(1);
        }
        let line = &self.input[..self.input.len().min(MAX_CHUNK_LINE)];
        match httparse::parse_chunk_size(line) {
            Ok(Status::Partial) if line.len() < MAX_CHUNK_LINE => Ok(None),
            Ok(Status::Complete((length, size)))
                if line[0].is_ascii_hexdigit() && !line[..length - 1].contains(&b'\n') =>
            {
                self.input.advance(length);
                Ok(Some(size))
            }
            _ => Err(ReadError::Invalid("size of a chunk")),
        }
    }

    fn trailers(&mut self) -> Result<Option<Frame<Bytes>>, ReadError> {
        let Some((block, lines)) = self.take_block()? else {
            return Ok(None);
        };
        let mut room = vec![httparse::EMPTY_HEADER; (lines - 1).min(self.max_headers)];
        let fields = match httparse::parse_headers(&block, &mut room) {
            Ok(Status::Complete((_, fields))) => fields,
            broken => return check_whole(broken.map(|_| false)).map(|()| None),
        };
        let trailers = self.to_map(fields, &block)?;
        self.rest = Rest::Nothing;
        Ok((!trailers.is_empty()).then(|| Frame::trailers(trailers)))
    }

    /// Takes the lines up to an empty one, and counts them. No byte is searched twice.
    fn take_block(&mut self) -> Result<Option<(Bytes, usize)>, ReadError> {
        let input = &self.input[..self.input.len().min(self.max_bytes)];
        while let Some(found) = input[self.searched..]
            .iter()
            .position(|&byte| byte == b'\n')
        {
            let before = &input[..self.searched + found];
            (self.searched, self.lines) = (before.len() + 1, self.lines + 1);
            if matches!(before, [] | [b'\r'] | [.., b'\n'] | [.., b'\n', b'\r']) {
                let block = self.input.split_to(std::mem::take(&mut self.searched));
                return Ok(Some((block.freeze(), std::mem::take(&mut self.lines))));
            }
        }
        self.searched = input.len();
        match input.len() < self.max_bytes {
            true => Ok(None),
            false => Err(ReadError::TooLong),
        }
    }

    /// The values are slices of `block`, and are copied only if they are folded over lines.
    fn to_map(&self, fields: &[Header<'_>], block: &Bytes) -> Result<HeaderMap, ReadError> {
        if fields.len() > self.max_headers {
            return Err(ReadError::TooMany);
        }
        let mut map = HeaderMap::try_with_capacity(fields.len()).map_err(|_| ReadError::TooMany)?;
        for field in fields {
            let name = HeaderName::from_bytes(field.name.as_bytes());
            let value =
                HeaderValue::from_maybe_shared(block.slice_ref(field.value)).or_else(|_| {
                    let lines = field.value.split(|&byte| byte == b'\n');
                    HeaderValue::from_bytes(
                        &lines
                            .map(<[u8]>::trim_ascii)
                            .collect::<Vec<_>>()
                            .join(&b' '),
                    )
                });
            let (Ok(name), Ok(value)) = (name, value) else {
                return Err(ReadError::Invalid("header"));
            };
            map.try_append(name, value)
                .map_err(|_| ReadError::TooMany)?;
        }
        Ok(map)
    }
}

fn check_whole(is_whole: Result<bool, httparse::Error>) -> Result<(), ReadError> {
    match is_whole {
        Ok(true) => Ok(()),
        Err(httparse::Error::TooManyHeaders) => Err(ReadError::TooMany),
        Err(httparse::Error::Status) => Err(ReadError::Status),
        _ => Err(ReadError::Invalid("status line or header")),
    }
}

#[cfg(test)]
mod tests;
