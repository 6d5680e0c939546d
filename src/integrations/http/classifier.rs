//! Which outcomes count against a host.

use http::{HeaderMap, StatusCode};

use super::{HttpError, grpc};
use crate::Fault;

/// Says what an exchange means for its host; `None` is a success.
///
/// Override the methods that you need, and call [`DefaultClassifier`] for the other cases.
/// A broken connection is closed whatever the answer.
///
/// ```
/// use banditpool::Fault;
/// use banditpool::http::{Classifier, DefaultClassifier};
/// use http::{HeaderMap, StatusCode};
///
/// /// Every host shares one rate limit, so a 429 is no host's fault.
/// struct SharedLimit;
///
/// impl Classifier for SharedLimit {
///     fn classify_head(&self, status: StatusCode, headers: &HeaderMap) -> Option<Fault> {
///         match status {
///             StatusCode::TOO_MANY_REQUESTS => Some(Fault::Request),
///             _ => DefaultClassifier.classify_head(status, headers),
///         }
///     }
/// }
/// ```
pub trait Classifier: Send + Sync + 'static {
    /// Judges a response's head. By default 5xx and 429 are [`Fault::Temporary`], other
    /// 4xx are [`Fault::Request`], and a `grpc-status` is judged as in trailers.
    fn classify_head(&self, status: StatusCode, headers: &HeaderMap) -> Option<Fault> {
        if status.is_server_error() || status == StatusCode::TOO_MANY_REQUESTS {
            Some(Fault::Temporary)
        } else if status.is_client_error() {
            Some(Fault::Request)
        } else {
            grpc::fault(headers)
        }
    }

    /// Judges the trailers of a response whose head was a success. By default these values
    /// of `grpc-status` are [`Fault::Temporary`]: `UNKNOWN`, `DEADLINE_EXCEEDED`,
    /// `RESOURCE_EXHAUSTED`, `INTERNAL`, `UNAVAILABLE`, `DATA_LOSS` and any that gRPC does
    /// not define. The others but `OK` are [`Fault::Request`].
    fn classify_trailers(&self, trailers: &HeaderMap) -> Option<Fault> {
        grpc::fault(trailers)
    }

    /// Judges an exchange that broke or timed out. The default is [`HttpError::fault`].
    fn classify_error(&self, error: &HttpError) -> Fault {
        error.fault()
    }
}

/// The [`Classifier`] with every default.
#[derive(Clone, Copy, Debug, Default)]
pub struct DefaultClassifier;

impl Classifier for DefaultClassifier {}
