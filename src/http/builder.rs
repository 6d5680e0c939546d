//! The client's settings.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::{Request, Response};
use http_body::Body;

use super::lease::Ending;
use super::passthrough::{self, Passthrough};
use super::{
    BoxError, Classifier, DefaultClassifier, HashKey, HttpClient, HttpDriver, HttpError,
    HttpErrorKind, RequestBody, check_timeout,
};
use crate::{ConfigError, Service};

const MOST_ATTEMPTS: u32 = 100;

/// A client's settings. They hold no service, so a response does not keep one alive.
pub(super) struct Rules {
    pub(super) classifier: Box<dyn Classifier>,
    pub(super) hash_key: Option<HashKey>,
    pub(super) passthrough: Option<Passthrough>,
    pub(super) response_timeout: Duration,
    pub(super) body_timeout: Duration,
    pub(super) max_attempts: u32,
    pub(super) replay_limit: usize,
}

impl Default for Rules {
    fn default() -> Self {
        Self {
            classifier: Box::new(DefaultClassifier),
            hash_key: None,
            passthrough: None,
            response_timeout: Duration::from_secs(60),
            body_timeout: Duration::from_secs(5 * 60),
            max_attempts: 3,
            replay_limit: 64 * 1024,
        }
    }
}

impl Rules {
    pub(super) fn judge_error(&self, error: &HttpError) -> Ending {
        match error.kind() {
            HttpErrorKind::InvalidRequest | HttpErrorKind::RequestBody => Ending::Rejected,
            _ => {
                let fault = self.classifier.classify_error(error);
                Ending::Failed(error.summary().with_fault(fault))
            }
        }
    }
}

impl fmt::Debug for Rules {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Rules")
            .field("hash_key", &self.hash_key)
            .field("response_timeout", &self.response_timeout)
            .field("body_timeout", &self.body_timeout)
            .field("max_attempts", &self.max_attempts)
            .field("replay_limit", &self.replay_limit)
            .finish_non_exhaustive()
    }
}

/// Settings for an [`HttpClient`]. Hosts, limits, the retry budget and metrics are the service's.
#[derive(Debug)]
#[must_use]
pub struct HttpClientBuilder {
    pub(super) service: Service<HttpDriver>,
    pub(super) rules: Rules,
}

impl HttpClientBuilder {
    /// Replaces the rule for what counts against a host. The default is [`DefaultClassifier`].
    pub fn classifier(mut self, classifier: impl Classifier) -> Self {
        self.rules.classifier = Box::new(classifier);
        self
    }

    /// Gives each request a key, for a selecter that hashes. By default there is none.
    pub fn hash_key(mut self, key: HashKey) -> Self {
        self.rules.hash_key = Some(key);
        self
    }

    /// Sends requests for other origins to `service`, such as a hyper-util client or another
    /// `HttpClient`, under its own timeouts. By default they fail with
    /// [`HttpErrorKind::OtherOrigin`].
    pub fn passthrough<S, B>(mut self, service: S) -> Self
    where
        S: tower_service::Service<Request<RequestBody>, Response = Response<B>>,
        S: Clone + Send + Sync + 'static,
        S::Error: Into<BoxError>,
        S::Future: Send,
        B: Body<Data = Bytes> + Send + 'static,
        B::Error: Into<BoxError>,
    {
        self.rules.passthrough = Some(passthrough::erase(service));
        self
    }

    /// Sets how long a host may take, on each try, to send a response's head. The time runs
    /// from the last piece of the request that it took. The default is 60 s.
    pub fn response_timeout(mut self, timeout: Duration) -> Self {
        self.rules.response_timeout = timeout;
        self
    }

    /// Sets how long a body may pause, in either direction. The default is 5 minutes.
    /// gRPC streams may pause for any time.
    pub fn body_timeout(mut self, timeout: Duration) -> Self {
        self.rules.body_timeout = timeout;
        self
    }

    /// Sets how often a request that may have arrived, and got no response, is sent in all;
    /// from 1 to 100. The default is 3. Only idempotent methods are sent again, and only
    /// within the service's [`retry_budget`](crate::ServiceBuilder::retry_budget).
    ///
    /// A request that was never written moves to another host whatever this is.
    pub fn max_attempts(mut self, count: u32) -> Self {
        self.rules.max_attempts = count;
        self
    }

    /// Sets how many bytes of a request's body are kept until the response's head, so that it
    /// can be sent again. The default is 64 KiB. The frame that crosses the limit is kept too,
    /// uncopied, so a body of one piece can be replayed at any size unless this is 0.
    pub fn replay_limit(mut self, bytes: usize) -> Self {
        self.rules.replay_limit = bytes;
        self
    }

    /// Makes the client.
    ///
    /// # Errors
    /// When a timeout is under 1 ms or over a year, or `max_attempts` is not from 1 to 100.
    pub fn build(self) -> Result<HttpClient, ConfigError> {
        let Self { service, rules } = self;
        check_timeout("response_timeout", rules.response_timeout)?;
        check_timeout("body_timeout", rules.body_timeout)?;
        if !(1..=MOST_ATTEMPTS).contains(&rules.max_attempts) {
            let valid = format!("from 1 to {MOST_ATTEMPTS}");
            return Err(ConfigError::setting(
                "max_attempts",
                valid,
                rules.max_attempts,
            ));
        }
        let rules = Arc::new(rules);
        Ok(HttpClient { service, rules })
    }
}
