//! Decides what becomes of each request.

use std::net::SocketAddr;
use std::sync::Arc;

use bytes::Bytes;
use http::header::CONNECTION;
use http::request::Parts;
use http::uri::Scheme;
use http::{HeaderValue, Method, Request, Response, Version};
use http_body::Body;
use hyper::upgrade::OnUpgrade;
use tokio::sync::Semaphore;
use tokio::time::{Instant, timeout_at};
use tokio_rustls::TlsAcceptor;

use super::acl::Verdict;
use super::auth::Secrets;
use super::body::ProxyBody;
use super::client::{Client, InFlight};
use super::dial::Route;
use super::idle::Idle;
use super::lookup::Lookup;
use super::origin::Upload;
use super::reply::{self, Refusal};
use super::settings::Settings;
use super::sources::Sources;
use super::target::{Place, Target};
use super::{BoxError, forward, guard, headers, tunnel};

pub(super) const MAX_HEAD: usize = 64 * 1024;
const MAX_HEADERS: usize = 100;

type Answer = Result<Response<ProxyBody>, Refusal>;

/// All that the clones of a proxy share.
pub(super) struct Handler {
    pub(super) settings: Settings,
    pub(super) sources: Option<Sources>,
    pub(super) tls: Option<TlsAcceptor>,
    pub(super) idle: Arc<Idle>,
    credentials: Secrets,
    secret_name: Secrets,
    lookup: Lookup,
    under_way: Arc<Semaphore>,
}

impl Handler {
    pub(super) fn new(
        settings: Settings,
        sources: Option<Sources>,
        lookup: Lookup,
        tls: Option<TlsAcceptor>,
    ) -> Self {
        Self {
            credentials: Secrets::new(&settings.credentials),
            secret_name: Secrets::new(settings.secret_name.as_slice()),
            under_way: Arc::new(Semaphore::new(settings.max_conns)),
            idle: Arc::default(),
            settings,
            sources,
            lookup,
            tls,
        }
    }

    pub(super) async fn answer<B>(
        &self,
        request: Request<B>,
        client: &Arc<Client>,
    ) -> Response<ProxyBody>
    where
        B: Body<Data = Bytes> + Send + 'static,
        B::Error: Into<BoxError>,
    {
        let (head, body) = request.into_parts();
        let is_http1_tunnel = head.method == Method::CONNECT && head.version < Version::HTTP_2;
        let answer = match self.answer_here(&head, client) {
            Some(answer) => answer,
            None => self.pass_on(head, Upload::new(body), client).await,
        };
        answer.unwrap_or_else(|refusal| {
            tracing::debug!(client = %client.address, %refusal, "refused a request");
            let mut response = refusal.response();
            if is_http1_tunnel {
                // Bytes sent early for the tunnel must not be read as another request.
                let close = HeaderValue::from_static("close");
                response.headers_mut().insert(CONNECTION, close);
            }
            response
        })
    }

    /// The answer to a request that goes no further than the proxy.
    fn answer_here(&self, head: &Parts, client: &Client) -> Option<Answer> {
        let settings = &self.settings;
        if !self.serves(client) {
            let not_found = settings.probe_resistance.then(reply::not_found);
            return Some(not_found.ok_or(Refusal::Client));
        }
        let target_size = head
            .uri
            .path_and_query()
            .map_or(0, |path| path.as_str().len());
        // HTTP/2 sends each cookie as a field, so names are counted.
        if head.headers.keys_len() > MAX_HEADERS
            || headers::size(&head.headers) + target_size > MAX_HEAD
        {
            return Some(Err(Refusal::HeadTooLarge));
        }
        let is_admitted = settings.credentials.is_empty() || self.credentials.admits(&head.headers);
        if self.is_for_secret_name(head) {
            return Some(match is_admitted {
                false => Err(Refusal::Unauthenticated),
                true if head.method == Method::CONNECT => Err(Refusal::SecretName),
                true => Ok(reply::signed_in()),
            });
        }
        if is_for_the_proxy(head, client) || self.is_for_own_host(head) {
            return Some(Ok(self.pac(head, client).unwrap_or_else(reply::not_found)));
        }
        if !is_admitted {
            let not_found = settings.probe_resistance.then(reply::not_found);
            return Some(not_found.ok_or(Refusal::Unauthenticated));
        }
        (!settings.is_reachable_from(client.address.ip())).then_some(Err(Refusal::NotLocal))
    }

    /// Whether the Caddyfile lets this client's address use the proxy.
    fn serves(&self, client: &Client) -> bool {
        let ip = client.address.ip();
        // An embedder's listener was never checked against the file's `bind`.
        let is_beyond_bind =
            client.accepted.is_none() && self.settings.listen.is_local() && !ip.is_loopback();
        self.settings.clients.contains(ip) && !is_beyond_bind
    }

    fn is_for_own_host(&self, head: &Parts) -> bool {
        !self.settings.own_hosts.is_empty()
            && head.method != Method::CONNECT
            && Target::site(head, 80).is_some_and(|site| self.settings.is_own_host(&site.host()))
    }

    fn is_for_secret_name(&self, head: &Parts) -> bool {
        self.settings.secret_name.is_some()
            && Target::site(head, 80)
                .is_some_and(|site| self.secret_name.contains(site.host().as_bytes()))
    }

    fn pac(&self, head: &Parts, client: &Client) -> Option<Response<ProxyBody>> {
        let path = self.settings.pac_path.as_ref()?;
        if head.uri.path() != path.0 || !matches!(head.method, Method::GET | Method::HEAD) {
            return None;
        }
        // The file names the proxy as this client did, which is right behind NAT too.
        let is_tls = self.tls.is_some() || head.uri.scheme() == Some(&Scheme::HTTPS);
        let proxy = match Target::site(head, if is_tls { 443 } else { 80 }) {
            Some(site) => site.to_string(),
            None => client.accepted.as_ref()?.local?.to_string(),
        };
        Some(reply::pac(&proxy, is_tls))
    }

    async fn pass_on(&self, mut head: Parts, body: Upload, client: &Arc<Client>) -> Answer {
        let settings = &self.settings;
        let target = Target::destination(&head)?;
        if settings
            .ports
            .as_ref()
            .is_some_and(|ports| !ports.contains(&target.port))
        {
            return Err(Refusal::Port);
        }
        let deadline = Instant::now() + settings.dial_timeout;
        let permit = match Arc::clone(&self.under_way).try_acquire_owned() {
            Ok(permit) => permit,
            Err(_) => {
                let freed = Box::pin(timeout_at(
                    deadline,
                    Arc::clone(&self.under_way).acquire_owned(),
                ));
                freed.await.ok().and_then(Result::ok).ok_or(Refusal::Full)?
            }
        };
        let in_flight = InFlight::new(client, permit);
        let destinations = self.resolve(&target, deadline).await?;
        let sources = self.sources.as_ref();
        let sources = sources.map(|sources| (sources, sources.options(&head, client.address)));
        let route = Route::new(destinations, sources)?;

        if head.method != Method::CONNECT {
            let dial_time = deadline.saturating_duration_since(Instant::now());
            return forward::forward(self, (head, body), route, dial_time, in_flight).await;
        }
        let upgrade = head
            .extensions
            .remove::<OnUpgrade>()
            .ok_or(Refusal::NoUpgrade)?;
        let dialled = Box::pin(timeout_at(deadline, route.dial())).await;
        let (stream, _) = dialled.map_err(|_| Refusal::DialTimeout)??;
        tokio::spawn(tunnel::run(
            upgrade,
            stream,
            settings.idle_timeout,
            in_flight,
        ));
        Ok(Response::new(ProxyBody::text(Bytes::new())))
    }

    /// The target's addresses that the acl and the guard permit; at least one.
    async fn resolve(
        &self,
        target: &Target<'_>,
        deadline: Instant,
    ) -> Result<Vec<SocketAddr>, Refusal> {
        let acl = &self.settings.acl;
        let found;
        let (name, ips) = match &target.place {
            Place::Ip(ip) => (None, std::slice::from_ref(ip)),
            Place::Name(name) if acl.denies_name(name) => return Err(Refusal::Denied),
            Place::Name(name) => {
                let looked_up = timeout_at(deadline, self.lookup.resolve(name)).await;
                found = looked_up
                    .map_err(|_| Refusal::DialTimeout)?
                    .map_err(Refusal::Lookup)?;
                (Some(&**name), &*found)
            }
        };
        let mut refusal = Refusal::NotPublic;
        let permitted = ips.iter().filter(|&&ip| match acl.judge(name, ip) {
            Verdict::Exempt => true,
            Verdict::NotDenied => guard::permits(ip, &self.settings.allowed),
            Verdict::Denied => {
                refusal = Refusal::Denied;
                false
            }
        });
        let destinations: Vec<_> = permitted
            .map(|&ip| SocketAddr::new(ip, target.port))
            .collect();
        if destinations.is_empty() {
            return Err(refusal);
        }
        Ok(destinations)
    }
}

/// Whether the client speaks to the proxy as to a web server.
fn is_for_the_proxy(head: &Parts, client: &Client) -> bool {
    if head.method == Method::CONNECT {
        return false;
    }
    if head.version < Version::HTTP_2 {
        return head.uri.scheme().is_none();
    }
    // In HTTP/2 every request has a whole URL.
    let local = client.accepted.as_ref().and_then(|accepted| accepted.local);
    head.uri.scheme() != Some(&Scheme::HTTP)
        || local.is_some_and(|local| Target::site(head, 80).is_some_and(|site| site.is(local)))
}
