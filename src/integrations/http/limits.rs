//! How much of a host's responses one socket may hold.

use crate::ConfigError;

/// The most streams on one socket, however many the host allows.
const MAX_STREAMS: u32 = 250;
/// HTTP/2's first window, below which a window cannot be relied on, and its largest.
const MIN_WINDOW: u32 = 65_535;
const MAX_WINDOW: u32 = u32::MAX >> 1;
const MIN_HEADER_BYTES: u32 = 8 * 1024;
const MAX_HEADER_BYTES: u32 = 16 * 1024 * 1024;
/// The most headers that the `http` crate's map can hold.
const MAX_HEADERS: usize = 24_000;
/// How much h2 may spend on keeping track of small unread frames, for each byte of window.
const SMALL_FRAME_FACTOR: usize = 2;

#[derive(Clone, Copy, Debug)]
pub(super) struct Limits {
    pub(super) stream_window: u32,
    pub(super) connection_window: Option<u32>,
    pub(super) max_header_bytes: u32,
    pub(super) max_headers: usize,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            stream_window: 2 * 1024 * 1024,
            connection_window: None,
            max_header_bytes: 512 * 1024,
            max_headers: 5_000,
        }
    }
}

impl Limits {
    pub(super) fn socket_window(&self) -> u32 {
        let for_all_streams = self.stream_window.saturating_mul(MAX_STREAMS);
        (self.connection_window).unwrap_or(for_all_streams.min(MAX_WINDOW))
    }

    /// As many streams as can each fill their window without filling the socket's.
    pub(super) fn max_streams(&self) -> usize {
        MAX_STREAMS.min(self.socket_window() / self.stream_window) as usize
    }

    pub(super) fn small_frame_budget(&self) -> usize {
        (self.socket_window() as usize).saturating_mul(SMALL_FRAME_FACTOR)
    }

    pub(super) fn validate(&self) -> Result<(), ConfigError> {
        let check = |setting, value: u64, least: u32, most: u32| {
            let is_valid = (least.into()..=most.into()).contains(&value);
            let refusal =
                || ConfigError::setting(setting, format!("from {least} to {most}"), value);
            is_valid.then_some(()).ok_or_else(refusal)
        };
        let (window, socket_window) = (self.stream_window, self.socket_window());
        let (bytes, count) = (self.max_header_bytes.into(), self.max_headers as u64);
        check("stream_window", window.into(), MIN_WINDOW, MAX_WINDOW)?;
        check(
            "connection_window",
            socket_window.into(),
            window,
            MAX_WINDOW,
        )?;
        check(
            "max_header_bytes",
            bytes,
            MIN_HEADER_BYTES,
            MAX_HEADER_BYTES,
        )?;
        check("max_headers", count, 1, MAX_HEADERS as u32)
    }
}
