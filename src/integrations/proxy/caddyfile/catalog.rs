//! Caddy's own directives: what each can do to a request, and the order in which they run.

use super::tree::{Directive, same_name};

/// What a directive can do to a request on its way to the proxy.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Kind {
    /// It passes every request on, or sees none.
    Harmless,
    /// It passes the request on changed, so that another handler may take it.
    Rewrite,
    /// It may refuse a request, by a test that we cannot make.
    Guard,
    /// It holds other handlers.
    Group,
    /// It answers the request as a website would.
    Content,
    /// It refuses the request.
    Denial,
    /// It sets the site's listener up.
    Listener,
    Proxy,
    Unknown,
}

/// Caddy 2's default order, with the plugin's place in it. `handle_path` runs as a `handle`.
pub(super) const ORDER: &str = "tracing map vars fs root log_append skip_log log_skip log_name \
    header request_body timeouts redir method rewrite uri try_files basic_auth forward_auth \
    request_header encode push intercept templates invoke handle route abort error respond \
    metrics reverse_proxy php_fastcgi file_server forward_proxy acme_server";

const KINDS: [(Kind, &str); 9] = [
    (
        Kind::Harmless,
        "tracing map vars fs root log log_append skip_log log_skip log_name header timeouts \
         encode push templates handle_errors",
    ),
    // Caddy 1's own. It runs the proxy before those of them that answer requests.
    (
        Kind::Harmless,
        "gzip errors index ext mime request_id on startup shutdown browse markdown proxy \
         fastcgi websocket expvar pprof",
    ),
    (Kind::Rewrite, "method rewrite uri try_files request_header"),
    (
        Kind::Guard,
        "basic_auth forward_auth request_body limits intercept invoke",
    ),
    (Kind::Group, "route handle handle_path"),
    (
        Kind::Content,
        "redir respond metrics reverse_proxy php_fastcgi file_server acme_server",
    ),
    (Kind::Denial, "abort error"),
    (Kind::Listener, "bind tls"),
    (Kind::Proxy, "forward_proxy"),
];

pub(super) fn kind(directive: &Directive) -> Kind {
    let known = KINDS.iter().find(|(_, names)| directive.is_any(names));
    match known.map_or(Kind::Unknown, |(kind, _)| *kind) {
        Kind::Content if directive.is("respond") && !is_success(directive) => Kind::Denial,
        kind => kind,
    }
}

/// Whether a `respond` is known to give a status below 400.
fn is_success(respond: &Directive) -> bool {
    let is_error = |word: &String| word.parse().is_ok_and(|status: u16| status >= 400);
    let last = respond.arguments().last();
    !last.is_some_and(|status| is_error(status) || status.starts_with("{$"))
}

/// Whether it is one of the blocks of which Caddy enters only the first that matches.
pub(super) fn is_handle(directive: &Directive) -> bool {
    directive.is_any("handle handle_path")
}

/// The directive's place in `order`.
pub(super) fn rank(directive: &Directive, order: &[String]) -> Option<usize> {
    let name = if is_handle(directive) {
        "handle"
    } else {
        directive.name()
    };
    order.iter().position(|other| same_name(other, name))
}
