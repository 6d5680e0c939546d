//! Why a request failed, and how far it got.

use std::error::Error;
use std::fmt;
use std::io::{self, ErrorKind};
use std::time::Duration;

use super::BoxError;
use crate::{Address, Fault};

/// The cause of an [`HttpError`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum HttpErrorKind {
    /// The request cannot be sent as it is.
    InvalidRequest,
    /// The request is for another scheme, host or port, and there is no passthrough.
    OtherOrigin,
    /// The service lent no connection. The source is a [`GetError`](crate::GetError).
    NoConn,
    /// A dial failed. Callers meet this among the failures of a `GetError`.
    Dial,
    /// The connection or the stream broke, or the response could not be read.
    Transport,
    /// The host was silent for the `response_timeout` or the `body_timeout`.
    Timeout,
    /// The request's deadline passed, or was too near to wait for a connection. It comes from
    /// [`RequestOptions::timeout`](super::RequestOptions::timeout) or a `grpc-timeout` header.
    Deadline,
    /// The request's own body failed, panicked or stalled.
    RequestBody,
    /// The body is longer than the limit given to [`bytes`](super::ResponseBody::bytes).
    TooLong,
    /// A response counted against its host. Callers get the response itself; this kind
    /// appears only as a host's last error.
    Status,
    /// The passthrough service failed.
    Passthrough,
}

/// How far a failed request got.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Progress {
    /// It was never written, or the host promised that it did not act on it.
    Unsent,
    MayHaveArrived,
    Answered,
}

/// A failed request or response body. Its text never holds a path, a query or a header.
pub struct HttpError(Box<Details>);

struct Details {
    kind: HttpErrorKind,
    fault: Fault,
    progress: Progress,
    is_permanent: bool,
    address: Option<Address>,
    cause: BoxError,
    /// The error behind `cause`, where that only puts it into our words.
    source: Option<BoxError>,
}

impl HttpError {
    /// What went wrong.
    pub fn kind(&self) -> HttpErrorKind {
        self.0.kind
    }

    /// The host of the last try, if it got as far as one.
    pub fn address(&self) -> Option<&Address> {
        self.0.address.as_ref()
    }

    /// Whether some host may have acted on the request. If not, it is safe to send again.
    pub fn may_have_arrived(&self) -> bool {
        self.0.progress != Progress::Unsent
    }

    /// What the error means for the connection and the host.
    pub fn fault(&self) -> Fault {
        self.0.fault
    }

    /// An error that blames no host, for a request that was not sent.
    pub(super) fn new(kind: HttpErrorKind, cause: impl Into<BoxError>) -> Self {
        Self(Box::new(Details {
            kind,
            fault: Fault::Request,
            progress: Progress::Unsent,
            is_permanent: false,
            address: None,
            cause: cause.into(),
            source: None,
        }))
    }

    pub(super) fn invalid(cause: impl Into<BoxError>) -> Self {
        Self::new(HttpErrorKind::InvalidRequest, cause)
    }

    pub(super) fn transport(cause: impl Into<BoxError>, fault: Fault, progress: Progress) -> Self {
        Self::new(HttpErrorKind::Transport, cause)
            .with_fault(fault)
            .with_progress(progress)
    }

    pub(super) fn dial(cause: impl Into<BoxError>, is_permanent: bool) -> Self {
        let mut error = Self::new(HttpErrorKind::Dial, cause).with_fault(Fault::Fatal);
        error.0.is_permanent = is_permanent;
        error
    }

    pub(super) fn ended() -> Self {
        Self::transport(
            "the idle connection has ended",
            Fault::Stale,
            Progress::Unsent,
        )
    }

    /// A response that we cannot take. Any host might give the same, so none is blamed.
    pub(super) fn unreadable(cause: impl fmt::Display) -> Self {
        let why = format!(
            "the response's head is malformed, or passes max_header_bytes or max_headers ({cause})"
        );
        Self::transport(why, Fault::Request, Progress::MayHaveArrived)
    }

    /// A `body_timeout`, which is the caller's own doing if the upload `waits_for_source`.
    pub(super) fn stalled(limit: Duration, waits_for_source: bool) -> Self {
        let why = format!("nothing came within the body_timeout of {limit:?}");
        if waits_for_source {
            Self::new(HttpErrorKind::RequestBody, why)
        } else {
            Self::new(HttpErrorKind::Timeout, why).with_fault(Fault::Fatal)
        }
    }

    pub(super) fn progress(&self) -> Progress {
        self.0.progress
    }

    /// Whether an HTTP/2 host declined the request, and wants it in HTTP/1.1.
    pub(super) fn asks_for_http1(&self) -> bool {
        self.http2_cause().and_then(h2::Error::reason) == Some(h2::Reason::HTTP_1_1_REQUIRED)
    }

    pub(super) fn http2_cause(&self) -> Option<&h2::Error> {
        self.0.cause.downcast_ref()
    }

    pub(super) fn is_permanent(&self) -> bool {
        self.0.is_permanent
    }

    pub(super) fn with_fault(mut self, fault: Fault) -> Self {
        self.0.fault = fault;
        self
    }

    pub(super) fn with_progress(mut self, progress: Progress) -> Self {
        self.0.progress = progress;
        self
    }

    pub(super) fn with_source(mut self, source: impl Into<BoxError>) -> Self {
        self.0.source = Some(source.into());
        self
    }

    pub(super) fn at(mut self, address: &Address) -> Self {
        self.0.address = Some(address.clone());
        self
    }

    /// An error with the same text and fault, for the host's record.
    pub(super) fn summary(&self) -> Self {
        Self::new(self.kind(), self.0.cause.to_string()).with_fault(self.fault())
    }
}

/// Whether the peer closed or reset the connection.
pub(super) fn is_hang_up(error: &io::Error) -> bool {
    use ErrorKind::{BrokenPipe, ConnectionAborted, ConnectionReset, UnexpectedEof};
    matches!(
        error.kind(),
        ConnectionReset | ConnectionAborted | BrokenPipe | UnexpectedEof
    )
}

impl fmt::Display for HttpError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(address) = self.address() {
            write!(f, "{address}: ")?;
        }
        f.write_str(match self.kind() {
            HttpErrorKind::InvalidRequest | HttpErrorKind::OtherOrigin => {
                "cannot send the request: "
            }
            HttpErrorKind::RequestBody => "the request's body failed: ",
            HttpErrorKind::Passthrough => "the passthrough service failed: ",
            _ => "",
        })?;
        self.0.cause.fmt(f)?;
        if self.0.progress == Progress::MayHaveArrived {
            f.write_str("; the request may have been processed")?;
        }
        Ok(())
    }
}

impl fmt::Debug for HttpError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("HttpError")
            .field("kind", &self.kind())
            .field("message", &self.to_string())
            .finish_non_exhaustive()
    }
}

impl Error for HttpError {
    fn source(&self) -> Option<&(dyn Error + 'static)> {
        Some(&**self.0.source.as_ref().unwrap_or(&self.0.cause))
    }
}
