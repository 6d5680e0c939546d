//! The client: takes requests in, directly or as a tower service.

use std::sync::Arc;
use std::task::{Context, Poll};

use bytes::Bytes;
use http::request::Parts;
use http::{Method, Request, Response, Uri};
use http_body::Body;
use http_body_util::Empty;

use super::builder::Settings;
use super::call::Call;
use super::request_body::Upload;
use super::{
    Answer, BoxError, BoxFuture, HttpClientBuilder, HttpDriver, HttpError, HttpErrorKind,
    ResponseBody, grpc, headers,
};
use crate::Service;

/// An HTTP client that picks a host for each request. Clones share everything.
///
/// It is a tower service that is always ready; requests queue in the [`Service`]. Through
/// tower, a gRPC call that fails gets the `grpc-status` that gRPC gives the failure, in its
/// response's head or trailers, in place of an error.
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
    pub(super) settings: Arc<Settings>,
}

impl HttpClient {
    /// A client with the default settings.
    pub fn new(service: Service<HttpDriver>) -> Self {
        let settings = Arc::default();
        Self { service, settings }
    }

    /// Starts on a client with other settings.
    pub fn builder(service: Service<HttpDriver>) -> HttpClientBuilder {
        let settings = Settings::default();
        HttpClientBuilder { service, settings }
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
    /// are not followed. [`RequestOptions`](super::RequestOptions) among the request's
    /// extensions give it a deadline, a key or other rules for repeating.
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
        self.route(head, Upload::new(body, self.settings.replay_limit))
    }

    async fn route(&self, mut head: Parts, upload: Upload) -> Answer {
        if head.method == Method::CONNECT {
            return Err(HttpError::invalid("CONNECT is for proxies"));
        }
        if let Err(error) = self.service.driver().origin.admit(&head.uri) {
            let (HttpErrorKind::OtherOrigin, Some(passthrough)) =
                (error.kind(), &self.settings.passthrough)
            else {
                return Err(error);
            };
            upload.stop_keeping();
            return passthrough(Request::from_parts(head, upload.reader())).await;
        }
        upload.set_length(headers::agreed_length(&head.headers, upload.length())?);
        if head.uri.authority().is_some() {
            let path = head.uri.path_and_query().cloned();
            head.uri = path.map(Uri::from).unwrap_or_default();
        }
        Call::new(self, head).run(upload).await
    }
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
        let upload = Upload::new(body, self.settings.replay_limit);
        let is_grpc = grpc::is_grpc(&head.headers);
        Box::pin(async move {
            match client.route(head, upload).await {
                answer if is_grpc => grpc::with_status(answer),
                answer => answer,
            }
        })
    }
}
