//! Passes a plain HTTP request on, and its response back.

use std::sync::Arc;
use std::time::Duration;

use http::header::{CONNECTION, CONTENT_LENGTH, FORWARDED, HOST, TE, TRAILER, TRANSFER_ENCODING};
use http::request::Parts;
use http::{HeaderValue, Request, Response, StatusCode, Uri, Version};
use http_body::Body;
use hyper::body::Incoming;
use hyper::upgrade::OnUpgrade;
use tokio::time::{sleep, timeout};

use super::body::ProxyBody;
use super::client::{Client, InFlight};
use super::dial::Route;
use super::handler::Handler;
use super::origin::{Key, OriginConn, Upload};
use super::reply::Refusal;
use super::settings::Settings;
use super::{headers, target};

const MAX_ACK_TIMEOUT: Duration = Duration::from_secs(10);

/// `dial_time` is what remains of the dial timeout.
pub(super) async fn forward(
    handler: &Handler,
    (head, body): (Parts, Upload),
    route: Route<'_>,
    dial_time: Duration,
    in_flight: InFlight,
) -> Result<Response<ProxyBody>, Refusal> {
    let settings = &handler.settings;
    let mut request = outgoing(head, body, settings, in_flight.client())?;
    let idle = (!headers::binds_connection(request.headers())).then(|| Arc::clone(&handler.idle));

    // The kernel would also count the time for which a slow reader holds a large body up.
    let ack_timeout = (route.source().is_some() && request.body().is_small())
        .then(|| settings.dial_timeout.min(MAX_ACK_TIMEOUT));
    let key = |ends| Key { ends, ack_timeout };

    let reused = route.ends().find_map(|ends| handler.idle.take(key(ends)));
    if let Some(mut origin) = reused {
        // The destination may be closing this connection just as the request sets out.
        let spare = copy_if_repeatable(&request);
        request = match exchange(&mut origin, request, settings).await {
            Ok(response) => {
                return incoming(response, settings, |body| {
                    ProxyBody::relay(body, origin, idle, in_flight)
                });
            }
            Err(Failure::Unsent(request, _)) => *request,
            Err(Failure::Lost(error)) => spare.ok_or(Refusal::Exchange(error))?,
            Err(Failure::Final(refusal)) => return Err(refusal),
        };
    }
    let chosen = route.source();
    // Boxed, so that the usual request does not carry a dial's state around.
    let dialled = Box::pin(timeout(dial_time, route.dial())).await;
    let (stream, ends) = dialled.map_err(|_| Refusal::DialTimeout)??;
    if let Some(failed) = chosen.filter(|_| chosen != ends.source) {
        // Its idle connections would fail too, one request at a time.
        handler.idle.close_from(failed);
    }
    let mut origin = Box::pin(OriginConn::new(stream, key(ends)))
        .await
        .map_err(Refusal::Exchange)?;
    match exchange(&mut origin, request, settings).await {
        Ok(response) => incoming(response, settings, |body| {
            ProxyBody::relay(body, origin, idle, in_flight)
        }),
        Err(Failure::Unsent(_, error) | Failure::Lost(error)) => Err(Refusal::Exchange(error)),
        Err(Failure::Final(refusal)) => Err(refusal),
    }
}

enum Failure {
    Unsent(Box<Request<Upload>>, hyper::Error),
    /// The connection ended with no response; the request may have been acted on.
    Lost(hyper::Error),
    Final(Refusal),
}

async fn exchange(
    origin: &mut OriginConn,
    request: Request<Upload>,
    settings: &Settings,
) -> Result<Response<Incoming>, Failure> {
    let progress = request.body().progress();
    let too_late = async {
        match (settings.response_timeout, progress) {
            (Some(limit), Some(progress)) => {
                progress.touch();
                progress.silent_for(limit).await;
            }
            (Some(limit), None) => sleep(limit).await,
            (None, _) => std::future::pending().await,
        }
    };
    let mut error = tokio::select! {
        biased;
        sent = origin.send(request) => match sent {
            Ok(response) => return Ok(response),
            Err(error) => error,
        },
        () = too_late => return Err(Failure::Final(Refusal::ResponseTimeout)),
    };
    Err(match (error.take_message(), error.into_error()) {
        (Some(request), error) => Failure::Unsent(Box::new(request), error),
        (None, error) if error.is_parse() => Failure::Final(Refusal::Exchange(error)),
        (None, error) => Failure::Lost(error),
    })
}

fn copy_if_repeatable(request: &Request<Upload>) -> Option<Request<Upload>> {
    (request.method().is_idempotent() && request.body().is_end_stream()).then(|| {
        let mut copy = Request::new(Upload::default());
        *copy.method_mut() = request.method().clone();
        *copy.uri_mut() = request.uri().clone();
        *copy.headers_mut() = request.headers().clone();
        *copy.extensions_mut() = request.extensions().clone();
        copy
    })
}

/// The request as the destination gets it.
fn outgoing(
    mut head: Parts,
    body: Upload,
    settings: &Settings,
    client: &Client,
) -> Result<Request<Upload>, Refusal> {
    let headers = &mut head.headers;
    if headers::has_unknown_coding(headers) {
        return Err(Refusal::Coding);
    }
    let accepts_trailers = headers::accepts_trailers(headers);
    headers::strip_hop_by_hop(headers);
    if accepts_trailers {
        headers.insert(TE, HeaderValue::from_static("trailers"));
        headers.insert(CONNECTION, HeaderValue::from_static("TE"));
    }
    if head.version >= Version::HTTP_2 {
        headers::join_cookies(headers);
    }
    // The URL decides where the request goes, so the destination must see the same host.
    let host = target::without_user(head.uri.authority().map_or("", |a| a.as_str()));
    if !headers.get_all(HOST).iter().eq([host]) {
        let host = HeaderValue::from_str(host);
        headers.insert(
            HOST,
            host.map_err(|_| Refusal::BadRequest("the URL's host is not valid"))?,
        );
    }
    // HTTP/2 can send trailers after a body of known length, and HTTP/1.1 only after chunks.
    let has_trailers =
        head.version >= Version::HTTP_2 && headers.contains_key(TRAILER) && !body.is_end_stream();
    // Left to itself, hyper would drop a body of unknown length from a GET.
    if has_trailers || body.size_hint().exact().is_none() {
        headers.remove(CONTENT_LENGTH);
        headers.insert(TRANSFER_ENCODING, HeaderValue::from_static("chunked"));
    } else {
        headers.remove(TRAILER);
    }
    if !settings.hide_ip {
        headers.append(FORWARDED, client.forwarded.clone());
    }
    if !settings.hide_via {
        headers::add_via(headers, head.version);
    }
    head.uri = head
        .uri
        .path_and_query()
        .cloned()
        .map(Uri::from)
        .unwrap_or_default();
    head.version = Version::HTTP_11;
    // The others stay, as hyper keeps the letter case of the headers' names in one of them.
    head.extensions.remove::<OnUpgrade>();
    Ok(Request::from_parts(head, body))
}

/// The response as the client gets it.
fn incoming(
    mut response: Response<Incoming>,
    settings: &Settings,
    relay: impl FnOnce(Incoming) -> ProxyBody,
) -> Result<Response<ProxyBody>, Refusal> {
    if response.status() == StatusCode::SWITCHING_PROTOCOLS {
        return Err(Refusal::BadResponse("switched protocols unasked"));
    }
    if headers::has_unknown_coding(response.headers()) {
        return Err(Refusal::BadResponse(
            "used a transfer coding other than chunked",
        ));
    }
    if !response.headers().contains_key(TRANSFER_ENCODING) {
        response.headers_mut().remove(TRAILER);
    }
    headers::strip_hop_by_hop(response.headers_mut());
    let received_as = std::mem::replace(response.version_mut(), Version::HTTP_11);
    if !settings.hide_via {
        headers::add_via(response.headers_mut(), received_as);
    }
    Ok(response.map(relay))
}
