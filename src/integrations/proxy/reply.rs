//! The responses that the proxy makes itself.

use std::io;

use http::header::{CONTENT_TYPE, PROXY_AUTHENTICATE, X_CONTENT_TYPE_OPTIONS};
use http::{HeaderValue, Response, StatusCode};

use super::body::ProxyBody;

/// Why a request was not passed on. The message goes to the client, so it holds nothing
/// from the request and no address that a name resolved to.
#[derive(Debug, thiserror::Error)]
pub(super) enum Refusal {
    #[error("{0}")]
    BadRequest(&'static str),
    #[error("the request has more than 100 headers, or they exceed 64 KiB")]
    HeadTooLarge,
    #[error("the proxy needs a user name and a password")]
    Unauthenticated,
    #[error("the proxy has no credentials set, so it serves only its own machine")]
    NotLocal,
    #[error("the proxy does not serve this client's address")]
    Client,
    #[error("the proxy's access control list denies this destination")]
    Denied,
    #[error("the proxy does not allow this destination port")]
    Port,
    #[error("the destination is not a public address, and the proxy does not allow it")]
    NotPublic,
    #[error("you are signed in to the proxy; this name leads nowhere")]
    SecretName,
    #[error("the only transfer coding supported is chunked")]
    Coding,
    #[error("the server that embeds the proxy does not support tunnels")]
    NoUpgrade,
    #[error("the proxy has too many requests under way")]
    Full,
    #[error("cannot resolve the destination's name: {0}")]
    Lookup(io::Error),
    #[error("the proxy has no source address of the destination's IP version")]
    NoSource,
    #[error("the proxy cannot use its source address: {0}")]
    Bind(io::Error),
    #[error("cannot connect to the destination: {0}")]
    Dial(io::Error),
    #[error("the destination was not reached within dial_timeout")]
    DialTimeout,
    #[error("the exchange with the destination failed: {0}")]
    Exchange(hyper::Error),
    #[error("the destination {0}")]
    BadResponse(&'static str),
    #[error("the destination did not answer within response_timeout")]
    ResponseTimeout,
}

impl Refusal {
    fn status(&self) -> StatusCode {
        match self {
            Self::BadRequest(_) => StatusCode::BAD_REQUEST,
            Self::HeadTooLarge => StatusCode::REQUEST_HEADER_FIELDS_TOO_LARGE,
            Self::Unauthenticated => StatusCode::PROXY_AUTHENTICATION_REQUIRED,
            Self::NotLocal
            | Self::Client
            | Self::Denied
            | Self::Port
            | Self::NotPublic
            | Self::SecretName => StatusCode::FORBIDDEN,
            Self::Coding | Self::NoUpgrade => StatusCode::NOT_IMPLEMENTED,
            Self::Full => StatusCode::SERVICE_UNAVAILABLE,
            Self::Lookup(_)
            | Self::NoSource
            | Self::Bind(_)
            | Self::Dial(_)
            | Self::Exchange(_)
            | Self::BadResponse(_) => StatusCode::BAD_GATEWAY,
            Self::DialTimeout | Self::ResponseTimeout => StatusCode::GATEWAY_TIMEOUT,
        }
    }

    pub(super) fn response(&self) -> Response<ProxyBody> {
        let status = self.status();
        let mut response = text(status, format!("{status}: {self}\n"));
        if let Self::Unauthenticated = self {
            let challenge = HeaderValue::from_static("Basic realm=\"proxy\", charset=\"UTF-8\"");
            response.headers_mut().insert(PROXY_AUTHENTICATE, challenge);
        }
        response
    }
}

fn text(status: StatusCode, body: String) -> Response<ProxyBody> {
    let mut response = Response::new(ProxyBody::text(body));
    *response.status_mut() = status;
    let headers = response.headers_mut();
    headers.insert(
        CONTENT_TYPE,
        HeaderValue::from_static("text/plain; charset=utf-8"),
    );
    headers.insert(X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    response
}

/// What a web server with no such site says. It must give no hint of a proxy.
pub(super) fn not_found() -> Response<ProxyBody> {
    text(StatusCode::NOT_FOUND, "404 Not Found\n".to_owned())
}

pub(super) fn signed_in() -> Response<ProxyBody> {
    text(
        StatusCode::OK,
        "You are signed in to the proxy.\n".to_owned(),
    )
}

/// A proxy auto-configuration file. `proxy` is a checked `host:port`, safe inside quotes.
pub(super) fn pac(proxy: &str, is_tls: bool) -> Response<ProxyBody> {
    let kind = if is_tls { "HTTPS" } else { "PROXY" };
    let script = format!(
        r#"function FindProxyForURL(url, host) {{
  var local = ["localhost", "127.0.0.1", "::1", "[::1]"];
  return local.indexOf(host) >= 0 ? "DIRECT" : "{kind} {proxy}";
}}
"#
    );
    let mut response = text(StatusCode::OK, script);
    let kind = HeaderValue::from_static("application/x-ns-proxy-autoconfig");
    response.headers_mut().insert(CONTENT_TYPE, kind);
    response
}
