//! Sends each request to the host that deserves it, and again if that is safe.

use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::Bytes;
use http::header::CONTENT_LENGTH;
use http::request::Parts;
use http::{Method, Request, Response, Uri};
use http_body::Body;
use http_body_util::Empty;
use hyper::body::Incoming;
use tokio::time::{Instant, timeout, timeout_at};

use super::builder::Rules;
use super::error::Reach;
use super::lease::Lease;
use super::request_body::Upload;
use super::response_body::stalled;
use super::{
    BoxError, BoxFuture, HttpClientBuilder, HttpDriver, HttpError, HttpErrorKind, ResponseBody,
    YEAR, grpc,
};
use crate::{Fault, Service};

/// How often a request that was never written moves on.
const MOST_MOVES: u32 = 8;

type Answer = Result<Response<ResponseBody>, HttpError>;

/// An HTTP client that picks a host for each request. Clones share everything.
///
/// It is a tower service that is always ready; requests queue in the [`Service`]. Through
/// tower, a gRPC request that reaches no host or times out gets a response with the status
/// `UNAVAILABLE` or `DEADLINE_EXCEEDED`, as gRPC clients expect, in place of an error.
///
/// ```no_run
/// # use banditpool::http::HttpClient;
/// # async fn run(client: HttpClient) -> Result<(), Box<dyn std::error::Error>> {
/// let request = http::Request::post("/users").body(String::from("name=new"))?;
/// match client.request(request).await {
///     Ok(response) => println!("{}", response.status()),
///     Err(error) if error.may_have_arrived() => println!("look before you repeat it: {error}"),
///     Err(error) => println!("nothing was sent: {error}"),
/// }
/// # Ok(()) }
/// ```
#[derive(Clone, Debug)]
pub struct HttpClient {
    pub(super) service: Service<HttpDriver>,
    pub(super) rules: Arc<Rules>,
}

impl HttpClient {
    /// A client with the default settings.
    pub fn new(service: Service<HttpDriver>) -> Self {
        let rules = Arc::default();
        Self { service, rules }
    }

    /// Starts on a client with other settings.
    pub fn builder(service: Service<HttpDriver>) -> HttpClientBuilder {
        let rules = Rules::default();
        HttpClientBuilder { service, rules }
    }

    /// The service, for changing its hosts, reading its status or closing it.
    pub fn service(&self) -> &Service<HttpDriver> {
        &self.service
    }

    /// Sends a GET for a path, such as `/users?page=2`, or for a whole URL. Cancelling it is
    /// like cancelling a [`request`](Self::request).
    ///
    /// # Errors
    /// When `uri` is not one, and as [`request`](Self::request).
    pub async fn get<U>(&self, uri: U) -> Answer
    where
        U: TryInto<Uri, Error: Into<http::Error>>,
    {
        let request = Request::get(uri).body(Empty::<Bytes>::new());
        self.request(request.map_err(HttpError::invalid)?).await
    }

    /// Sends a request, and gives the response once its head has come. The URI is a path, or
    /// a URL of the driver's origin. A response is `Ok` whatever its status, and redirects
    /// are not followed.
    ///
    /// Cancelling ends the exchange, and counts as neither success nor failure.
    ///
    /// # Errors
    /// When no response came. [`HttpError::may_have_arrived`] tells whether a host may have
    /// acted on the request all the same.
    pub fn request<B>(
        &self,
        request: Request<B>,
    ) -> impl Future<Output = Answer> + Send + use<'_, B>
    where
        B: Body + Send + 'static,
        B::Error: Into<BoxError>,
    {
        let (head, body) = request.into_parts();
        self.route(head, Upload::new(body, self.rules.replay_limit))
    }

    async fn route(&self, mut head: Parts, upload: Upload) -> Answer {
        if head.method == Method::CONNECT {
            return Err(HttpError::invalid("CONNECT is for proxies"));
        }
        if let Err(error) = self.service.driver().origin.admit(&head.uri) {
            let (HttpErrorKind::OtherOrigin, Some(passthrough)) =
                (error.kind(), &self.rules.passthrough)
            else {
                return Err(error);
            };
            upload.stop_keeping();
            return passthrough(Request::from_parts(head, upload.reader())).await;
        }
        check_length(&head, &upload)?;
        if head.uri.authority().is_some() {
            let path = head.uri.path_and_query().cloned();
            head.uri = path.map(Uri::from).unwrap_or_default();
        }
        let is_grpc = grpc::is_grpc(&head.headers);
        let Some(limit) = is_grpc.then(|| grpc::timeout(&head.headers)).flatten() else {
            return self.balance(&head, upload, is_grpc).await;
        };
        let answer = timeout(limit, self.balance(&head, upload, is_grpc)).await;
        answer.unwrap_or_else(|_| {
            let why = format!("no response within the grpc-timeout of {limit:?}");
            Err(HttpError::new(HttpErrorKind::Deadline, why).with_reach(Reach::MayHaveArrived))
        })
    }

    async fn balance(&self, head: &Parts, upload: Upload, is_grpc: bool) -> Answer {
        let rules = &self.rules;
        let keyed = rules.hash_key.as_ref().and_then(|key| key.options(head));
        let options = keyed.unwrap_or_default();
        let budget = self.service.retry_budget();
        let mut blamed = Vec::new();
        let (mut moves, mut retries) = (0, 0);
        if rules.max_attempts > 1 {
            budget.deposit();
        }
        let error = loop {
            let lent = match moves + retries {
                0 => self.service.get_conn_with(&options).await,
                _ => Box::pin(self.service.get_conn_again(&options, &blamed)).await,
            };
            let mut lease = match lent {
                Ok(conn) => Lease::new(conn, &upload),
                Err(error) => break HttpError::new(HttpErrorKind::NoConn, error),
            };
            let error = match self.exchange(&mut lease, head, &upload, is_grpc).await {
                Ok(response) => {
                    return Ok(ResponseBody::of_host(
                        response,
                        lease,
                        upload,
                        rules.clone(),
                    ));
                }
                Err(error) => error.at(lease.conn.address()),
            };
            // A stale connection is no reason to move a key off its host.
            if error.fault().blames_host() {
                blamed.push(lease.conn.address().clone());
            }
            lease.release(rules.judge_error(&error));
            if error.fault() == Fault::Request || !upload.can_replay() {
                break error;
            }
            if !error.may_have_arrived() && moves < MOST_MOVES {
                moves += 1;
            } else if error.may_have_arrived()
                && retries + 1 < rules.max_attempts
                && head.method.is_idempotent()
                && budget.try_withdraw()
            {
                retries += 1;
            } else {
                break error;
            }
        };
        match retries {
            0 => Err(error),
            _ => Err(error.with_reach(Reach::MayHaveArrived)),
        }
    }

    /// One try, up to the response's head.
    async fn exchange(
        &self,
        lease: &mut Lease,
        head: &Parts,
        upload: &Upload,
        is_grpc: bool,
    ) -> Result<Response<Incoming>, HttpError> {
        let response_timeout = self.rules.response_timeout;
        let body_timeout = if is_grpc {
            YEAR
        } else {
            self.rules.body_timeout
        };
        // Either timeout can start to run at any time, and nothing wakes us when it does.
        let glance = response_timeout.min(body_timeout);
        let began_at = Instant::now();
        let request = Request::from_parts(head.clone(), upload.reader());
        let mut response = pin!(lease.conn.send(request, began_at));
        let mut wake_at = began_at + glance;
        let error = loop {
            match timeout_at(wake_at, response.as_mut()).await {
                Ok(Ok(response)) => return Ok(response),
                Ok(Err(error)) => match upload.take_failure() {
                    Some(failure) => break failure,
                    None => return Err(error),
                },
                Err(_) => {}
            }
            let (moved_at, is_starved) = upload.last_move().unwrap_or((began_at, false));
            let limit = if is_starved {
                body_timeout
            } else {
                response_timeout
            };
            let deadline = moved_at.max(began_at) + limit;
            if deadline <= wake_at {
                break if is_starved {
                    stalled(limit, true)
                } else {
                    silent(limit)
                };
            }
            wake_at = deadline.min(Instant::now() + glance);
        };
        Err(error.with_reach(Reach::MayHaveArrived))
    }
}

/// hyper trusts the header: it would cut the body short, or leave the host waiting for more.
fn check_length(head: &Parts, upload: &Upload) -> Result<(), HttpError> {
    for stated in head.headers.get_all(CONTENT_LENGTH) {
        let stated = stated
            .to_str()
            .ok()
            .and_then(|text| text.trim().parse::<u64>().ok());
        if stated.is_none() || upload.length().is_some_and(|length| Some(length) != stated) {
            return Err(HttpError::invalid(
                "its Content-Length is not the length of its body",
            ));
        }
    }
    Ok(())
}

fn silent(limit: Duration) -> HttpError {
    let why = format!("no response within the response_timeout of {limit:?}");
    HttpError::new(HttpErrorKind::Timeout, why).with_fault(Fault::Fatal)
}

impl<B> tower_service::Service<Request<B>> for HttpClient
where
    B: Body + Send + 'static,
    B::Error: Into<BoxError>,
{
    type Response = Response<ResponseBody>;
    type Error = HttpError;
    type Future = BoxFuture<Answer>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), HttpError>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: Request<B>) -> Self::Future {
        let client = self.clone();
        let (head, body) = request.into_parts();
        let upload = Upload::new(body, self.rules.replay_limit);
        let is_grpc = grpc::is_grpc(&head.headers);
        Box::pin(async move {
            match client.route(head, upload).await {
                Err(error) if is_grpc => grpc::response_for(error),
                answer => answer,
            }
        })
    }
}
