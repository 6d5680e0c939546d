//! The client's settings.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::{HeaderValue, Request, Response};
use http_body::Body;

use super::held_conn::Outcome;
use super::passthrough::{self, Passthrough};
use super::{
    BoxError, Classifier, DefaultClassifier, HashKey, HttpClient, HttpDriver, HttpError,
    HttpErrorKind, RequestBody, RequestOptions, check_timeout,
};
use crate::{ConfigError, Service};

const MAX_ATTEMPTS: u32 = 100;
const DEFAULT_RESPONSE_TIMEOUT: Duration = Duration::from_secs(60);
const DEFAULT_BODY_TIMEOUT: Duration = Duration::from_secs(5 * 60);
static HTTP_AGENT: HeaderValue =
    HeaderValue::from_static(concat!("banditpool/", env!("CARGO_PKG_VERSION")));
static GRPC_AGENT: HeaderValue =
    HeaderValue::from_static(concat!("grpc-rust-banditpool/", env!("CARGO_PKG_VERSION")));

enum UserAgent {
    Default,
    Own(HeaderValue),
    Off,
    /// Text that no header can hold, which `build` refuses.
    Invalid(String),
}

/// A client's settings. They hold no service, so a response does not keep one alive.
pub(super) struct Settings {
    pub(super) classifier: Box<dyn Classifier>,
    pub(super) hash_key: Option<HashKey>,
    pub(super) passthrough: Option<Passthrough>,
    pub(super) request_options: RequestOptions,
    user_agent: UserAgent,
    /// These two are `None` unless the user has set them.
    response_timeout: Option<Duration>,
    body_timeout: Option<Duration>,
    pub(super) max_attempts: u32,
    pub(super) replay_limit: usize,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            classifier: Box::new(DefaultClassifier),
            hash_key: None,
            passthrough: None,
            request_options: RequestOptions::new(),
            user_agent: UserAgent::Default,
            response_timeout: None,
            body_timeout: None,
            max_attempts: 3,
            replay_limit: 64 * 1024,
        }
    }
}

impl Settings {
    pub(super) fn response_timeout(&self, is_grpc: bool, has_deadline: bool) -> Option<Duration> {
        let default = (!is_grpc && !has_deadline).then_some(DEFAULT_RESPONSE_TIMEOUT);
        self.response_timeout.or(default)
    }

    pub(super) fn body_timeout(&self, is_grpc: bool, has_deadline: bool) -> Option<Duration> {
        let default = (!has_deadline).then_some(DEFAULT_BODY_TIMEOUT);
        // A gRPC stream may rightly be quiet for days; pings watch its connection.
        self.body_timeout.or(default).filter(|_| !is_grpc)
    }

    pub(super) fn user_agent(&self, is_grpc: bool) -> Option<&HeaderValue> {
        match &self.user_agent {
            UserAgent::Default if is_grpc => Some(&GRPC_AGENT),
            UserAgent::Default => Some(&HTTP_AGENT),
            UserAgent::Own(agent) => Some(agent),
            UserAgent::Off | UserAgent::Invalid(_) => None,
        }
    }

    pub(super) fn outcome_of_error(&self, error: &HttpError) -> Outcome {
        match error.kind() {
            HttpErrorKind::InvalidRequest | HttpErrorKind::RequestBody => Outcome::Rejected,
            // The service decides whether the host was slow, by how others answer.
            HttpErrorKind::Deadline => Outcome::Abandoned,
            _ => {
                let fault = self.classifier.classify_error(error);
                Outcome::Failed(error.summary().with_fault(fault))
            }
        }
    }
}

impl fmt::Debug for Settings {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Settings")
            .field("hash_key", &self.hash_key)
            .field("request_options", &self.request_options)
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
    pub(super) settings: Settings,
}

impl HttpClientBuilder {
    /// Replaces the rule for what counts against a host. The default is [`DefaultClassifier`].
    pub fn classifier(mut self, classifier: impl Classifier) -> Self {
        self.settings.classifier = Box::new(classifier);
        self
    }

    /// Gives each request a key, for a selecter that hashes. By default there is none.
    pub fn hash_key(mut self, key: HashKey) -> Self {
        self.settings.hash_key = Some(key);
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
        self.settings.passthrough = Some(passthrough::erase(service));
        self
    }

    /// Sets the options for requests that do not have their own. By default none is set.
    pub fn request_options(mut self, options: RequestOptions) -> Self {
        self.settings.request_options = options;
        self
    }

    /// Sets the `User-Agent` of requests that have none, or `None` to add none. The default is
    /// `banditpool/` and the version, with `grpc-rust-` in front for gRPC.
    pub fn user_agent<'a>(mut self, agent: impl Into<Option<&'a str>>) -> Self {
        self.settings.user_agent = agent.into().map_or(UserAgent::Off, |text| {
            let invalid = |_| UserAgent::Invalid(text.to_owned());
            text.parse().map_or_else(invalid, UserAgent::Own)
        });
        self
    }

    /// Sets how long a host may take, on each try, to send a response's head. The time runs
    /// from the last piece of the request that it took. The default is 60 s, but no limit
    /// for a gRPC call or a request with a deadline.
    pub fn response_timeout(mut self, timeout: Duration) -> Self {
        self.settings.response_timeout = Some(timeout);
        self
    }

    /// Sets how long a body may pause, in either direction. The default is 5 minutes, but no
    /// limit for a request with a deadline. gRPC streams may always pause for any time.
    pub fn body_timeout(mut self, timeout: Duration) -> Self {
        self.settings.body_timeout = Some(timeout);
        self
    }

    /// Sets how often a request that may have arrived is sent in all, hedges included; from 1
    /// to 100. The default is 3. Only idempotent requests are sent again, and only within the
    /// service's [`retry_budget`](crate::ServiceBuilder::retry_budget).
    ///
    /// A request that was never written moves to another host whatever this is.
    pub fn max_attempts(mut self, count: u32) -> Self {
        self.settings.max_attempts = count;
        self
    }

    /// Sets how many bytes of a request's body are kept until the response's head, so that it
    /// can be sent again. The default is 64 KiB. The frame that crosses the limit is kept too,
    /// uncopied, so a body of one piece can be replayed at any size unless this is 0.
    pub fn replay_limit(mut self, bytes: usize) -> Self {
        self.settings.replay_limit = bytes;
        self
    }

    /// Makes the client.
    ///
    /// # Errors
    /// When a timeout is under 1 ms or over a year, `max_attempts` is not from 1 to 100, or the
    /// `user_agent` holds a control character.
    pub fn build(self) -> Result<HttpClient, ConfigError> {
        let Self { service, settings } = self;
        for (setting, timeout) in [
            ("response_timeout", settings.response_timeout),
            ("body_timeout", settings.body_timeout),
            ("request_options' timeout", settings.request_options.timeout),
        ] {
            timeout.map_or(Ok(()), |timeout| check_timeout(setting, timeout))?;
        }
        if let UserAgent::Invalid(text) = &settings.user_agent {
            let valid = "text without control characters";
            return Err(ConfigError::setting("user_agent", valid, text));
        }
        if !(1..=MAX_ATTEMPTS).contains(&settings.max_attempts) {
            let valid = format!("from 1 to {MAX_ATTEMPTS}");
            return Err(ConfigError::setting(
                "max_attempts",
                valid,
                settings.max_attempts,
            ));
        }
        let settings = Arc::new(settings);
        Ok(HttpClient { service, settings })
    }
}
