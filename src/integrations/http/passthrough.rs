//! The user's service for requests to other origins, with its type erased.

use std::future::poll_fn;

use bytes::Bytes;
use http::{Request, Response};
use http_body::Body;

use super::error::Progress;
use super::{BoxError, BoxFuture, HttpError, HttpErrorKind, RequestBody, ResponseBody, box_body};

type Answer = BoxFuture<Result<Response<ResponseBody>, HttpError>>;

pub(super) type Passthrough = Box<dyn Fn(Request<RequestBody>) -> Answer + Send + Sync>;

pub(super) fn erase<S, B>(service: S) -> Passthrough
where
    S: tower_service::Service<Request<RequestBody>, Response = Response<B>>,
    S: Clone + Send + Sync + 'static,
    S::Error: Into<BoxError>,
    S::Future: Send,
    B: Body<Data = Bytes> + Send + 'static,
    B::Error: Into<BoxError>,
{
    Box::new(move |request| {
        let mut service = service.clone();
        Box::pin(async move {
            let failed = |error: S::Error| HttpError::new(HttpErrorKind::Passthrough, error);
            poll_fn(|cx| service.poll_ready(cx)).await.map_err(failed)?;
            match service.call(request).await {
                Ok(response) => {
                    Ok(response.map(|body| ResponseBody::of_passthrough(box_body(body))))
                }
                Err(error) => Err(failed(error).with_progress(Progress::MayHaveArrived)),
            }
        })
    })
}
