//! A status page for those with no metrics stack.

mod callers;
mod log;
mod query;
mod report;
mod server;

use std::convert::Infallible;
use std::future::{Ready, ready};
use std::sync::{Arc, Weak};
use std::task::{Context, Poll};
use std::{fmt, io};

use bytes::Bytes;
use http::header::{self, HeaderValue};
use http::{Method, Request, Response, StatusCode};
use http_body_util::Full;
use serde_json::json;
use tokio::net::ToSocketAddrs;
use tokio::time::{Instant, MissedTickBehavior};

pub use server::StatusServer;

use self::callers::Outcomes;
use self::log::{Log, STEP};
use self::query::{Format, Query};
use crate::pooling::engine;
use crate::status::Status;
use crate::support::sync::Mutex;
use crate::telemetry::Reported;
use crate::values::config::{ConfigError, current_runtime};
use crate::values::event::Events;
use crate::{Chooser, Driver, Service};

/// Only the page's own script runs, and the browser refuses to parse any string as markup.
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; \
    connect-src 'self'; img-src data:; base-uri 'none'; form-action 'none'; \
    frame-ancestors 'self'; require-trusted-types-for 'script'";

/// A live, read-only web page about one or more services. `?format=json` gives the same data.
///
/// [`serve`](Self::serve) runs it alone. It is also a tower service, which answers on any path
/// that you mount it at. It has no login, and shows addresses and error texts to all who can
/// reach it. Clones show the same services.
///
/// ```
/// use banditpool::telemetry::StatusPage;
/// use banditpool::{NetDriver, Service};
///
/// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// let cache = Service::builder("cache", NetDriver::tcp()).build()?;
/// let server = StatusPage::new().watch(&cache).serve("127.0.0.1:0").await?;
/// println!("http://{}/", server.local_addr());
/// # Ok(()) }
/// ```
#[derive(Clone, Default)]
pub struct StatusPage {
    sections: Arc<Mutex<Vec<Arc<Section>>>>,
}

/// One service on a page.
struct Section {
    /// `None` once the service has gone.
    read: Box<dyn Fn() -> Option<(Status, Outcomes)> + Send + Sync>,
    log: Mutex<Log>,
}

impl StatusPage {
    /// A page with no service on it yet.
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds `service` to the page, even one that is being served, and starts its charts.
    ///
    /// The page does not keep the service alive: once closed or dropped, it leaves the page.
    pub fn watch<D: Driver>(&self, service: &Service<D>) -> &Self {
        let (engine, status) = (service.engine(), service.status());
        engine.spawn(self.add(engine, &status, service.subscribe(), engine::status));
        self
    }

    /// Adds `chooser` to the page, as [`watch`](Self::watch) does a service.
    ///
    /// # Errors
    /// When there is no tokio runtime to keep its charts on.
    pub fn watch_chooser(&self, chooser: &Chooser) -> Result<&Self, ConfigError> {
        let (runtime, status) = (current_runtime()?, chooser.status());
        runtime.spawn(
            self.add(&chooser.shared, &status, chooser.subscribe(), |shared| {
                shared.status(None)
            }),
        );
        Ok(self)
    }

    /// Puts `source` on the page, and gives the task that keeps its log.
    fn add<S: Reported + Send + Sync + 'static>(
        &self,
        source: &Arc<S>,
        first: &Status,
        events: Events,
        status_of: fn(&S) -> Status,
    ) -> impl Future<Output = ()> + use<S> {
        let outcomes_of = |source: &S| Outcomes::read(source.instruments().1);
        let log = Mutex::new(Log::new(first, outcomes_of(source), Instant::now()));
        let source = Arc::downgrade(source);
        let read = Box::new(move || {
            let source = source.upgrade()?;
            let status = Some(status_of(&source)).filter(|status| !status.is_closed)?;
            Some((status, outcomes_of(&source)))
        });
        let section = Arc::new(Section { read, log });
        let guard = SectionGuard {
            sections: Arc::downgrade(&self.sections),
            section: Arc::downgrade(&section),
        };
        self.sections.lock().push(section);
        guard.keep_log(events)
    }

    /// Serves the page over HTTP on `address`, until the returned server is dropped.
    ///
    /// It serves 64 clients at a time, each for at most 10 seconds. Cancelling starts nothing.
    ///
    /// # Errors
    /// When `address` cannot be listened on.
    pub async fn serve(&self, address: impl ToSocketAddrs) -> io::Result<StatusServer> {
        StatusServer::start(self.clone(), address).await
    }

    fn respond<B>(&self, request: &Request<B>) -> Response<Full<Bytes>> {
        const TEXT: &str = "text/plain; charset=utf-8";
        if ![Method::GET, Method::HEAD].contains(request.method()) {
            let mut refusal = reply(TEXT, "the status page is read-only\n");
            *refusal.status_mut() = StatusCode::METHOD_NOT_ALLOWED;
            (refusal.headers_mut()).insert(header::ALLOW, HeaderValue::from_static("GET, HEAD"));
            return refusal;
        }
        match Query::parse(request.uri().query().unwrap_or_default()) {
            Ok(query) => match query.format {
                Format::Html => reply("text/html; charset=utf-8", include_str!("page.html")),
                Format::Css => reply("text/css; charset=utf-8", include_str!("page.css")),
                Format::Js => reply("text/javascript; charset=utf-8", include_str!("page.js")),
                Format::Json => reply("application/json", self.report(&query)),
            },
            Err(error) => {
                let mut refusal = reply(TEXT, format!("{error}\n"));
                *refusal.status_mut() = StatusCode::BAD_REQUEST;
                refusal
            }
        }
    }

    fn report(&self, query: &Query) -> String {
        let sections = self.sections.lock().clone();
        let services = sections.iter().filter_map(|section| {
            let (status, outcomes) = (section.read)()?;
            let log = section.log.lock();
            Some(report::service(
                &status,
                outcomes,
                &log,
                query,
                Instant::now(),
            ))
        });
        let mut report = json!({"step_seconds": STEP.as_secs()});
        report["services"] = services.collect();
        report.to_string()
    }
}

fn reply(content_type: &'static str, body: impl Into<Bytes>) -> Response<Full<Bytes>> {
    let mut response = Response::new(Full::new(body.into()));
    let headers = [
        (header::CONTENT_TYPE, content_type),
        (header::CONTENT_SECURITY_POLICY, POLICY),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (header::CACHE_CONTROL, "no-store"),
    ];
    let headers = headers.map(|(name, value)| (name, HeaderValue::from_static(value)));
    response.headers_mut().extend(headers);
    response
}

/// A section's place on its page, given up however the task that keeps its log ends.
struct SectionGuard {
    sections: Weak<Mutex<Vec<Arc<Section>>>>,
    section: Weak<Section>,
}

impl SectionGuard {
    /// Runs until the service or the page has gone.
    async fn keep_log(self, mut events: Events) {
        let mut steps = tokio::time::interval_at(Instant::now() + STEP, STEP);
        steps.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            let event = tokio::select! {
                biased;
                _ = steps.tick() => None,
                event = events.next() => match event {
                    Some(event) => Some(event),
                    None => return,
                },
            };
            let Some(section) = self.section.upgrade() else {
                return;
            };
            if let Some(event) = event {
                section.log.lock().note(event, Instant::now());
            } else if let Some((status, outcomes)) = (section.read)() {
                section.log.lock().sample(&status, outcomes, Instant::now());
            }
        }
    }
}

impl Drop for SectionGuard {
    fn drop(&mut self) {
        if let Some(sections) = self.sections.upgrade() {
            (sections.lock()).retain(|section| Arc::as_ptr(section) != self.section.as_ptr());
        }
    }
}

impl<B> tower_service::Service<Request<B>> for StatusPage {
    type Response = Response<Full<Bytes>>;
    type Error = Infallible;
    type Future = Ready<Result<Self::Response, Infallible>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: Request<B>) -> Self::Future {
        ready(Ok(self.respond(&request)))
    }
}

impl fmt::Debug for StatusPage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let services = self.sections.lock().len();
        (f.debug_struct("StatusPage").field("services", &services)).finish()
    }
}
