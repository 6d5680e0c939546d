//! One try of a request, up to the response's head, and the timeouts that can end it.

use std::pin::pin;
use std::time::Duration;

use http::{Request, Response};
use tokio::time::{Instant, timeout, timeout_at};

use super::call::Call;
use super::error::Progress;
use super::request_body::Upload;
use super::{HttpDriver, HttpError, HttpErrorKind, LONGEST_TIMEOUT, RequestBody, grpc, headers};
use crate::support::clock::grace_after_pause;
use crate::{Conn, Fault};

/// How long a body waits for `100 Continue`, which an old host may never send.
const CONTINUE_TIMEOUT: Duration = Duration::from_secs(1);

pub(super) struct Exchange<'a> {
    call: &'a Call<'a>,
    upload: &'a Upload,
    /// How many other tries of the request may have arrived.
    earlier_tries: u32,
    began_at: Instant,
    response_timeout: Duration,
    body_timeout: Duration,
}

impl<'a> Exchange<'a> {
    pub(super) fn new(call: &'a Call<'a>, upload: &'a Upload, earlier_tries: u32) -> Self {
        let (settings, has_deadline) = (call.settings(), call.deadline.is_some());
        let response_timeout = settings.response_timeout(call.is_grpc, has_deadline);
        let body_timeout = settings.body_timeout(call.is_grpc, has_deadline);
        Self {
            call,
            upload,
            earlier_tries,
            began_at: Instant::now(),
            response_timeout: response_timeout.unwrap_or(LONGEST_TIMEOUT),
            body_timeout: body_timeout.unwrap_or(LONGEST_TIMEOUT),
        }
    }

    pub(super) async fn run(
        &mut self,
        conn: &mut Conn<HttpDriver>,
    ) -> Result<Response<()>, HttpError> {
        if self.call.needs_http1 && conn.http2.is_some() {
            Box::pin(self.open_http1(conn)).await?;
        }
        let deadline = self.call.deadline;
        if let Some(deadline) = deadline.filter(|deadline| deadline.at <= self.began_at) {
            return Err(deadline.error());
        }
        let request = self.request(conn.http1.is_some())?;
        if !self.upload.is_empty() && headers::expects_continue(request.headers()) {
            self.upload.pause();
        }
        let watched = {
            let response = pin!(conn.send(request, self.began_at));
            self.watch(response).await
        };
        let answer = watched.unwrap_or_else(|error| Err(error.with_progress(conn.progress())));
        // A host that ends a call at its deadline may do so just before our own timer fires.
        let expired = || deadline.filter(|deadline| deadline.has_passed());
        match answer {
            Ok(response) if self.call.is_grpc && grpc::is_expiry(response.headers()) => {
                let error = expired().map(|deadline| deadline.error());
                error.map_or(Ok(response), |error| {
                    Err(error.with_progress(Progress::MayHaveArrived))
                })
            }
            Ok(response) => {
                if response.status().is_success() {
                    self.upload.resume();
                }
                Ok(response)
            }
            Err(error) => {
                let root_cause = self
                    .upload
                    .take_failure()
                    .or_else(|| Some(expired()?.error()));
                let progress = error.progress();
                Err(root_cause.unwrap_or(error).with_progress(progress))
            }
        }
    }

    fn request(&self, is_http1: bool) -> Result<Request<RequestBody>, HttpError> {
        let head = &self.call.head;
        let mut request = Request::new(self.upload.reader());
        *request.method_mut() = head.method.clone();
        *request.uri_mut() = head.uri.clone();
        *request.version_mut() = head.version;
        *request.headers_mut() = head.headers.clone();
        // HTTP/2 reads no extensions, and copying them takes several allocations.
        if is_http1 {
            *request.extensions_mut() = head.extensions.clone();
        }
        if self.call.is_grpc {
            grpc::describe_try(
                request.headers_mut(),
                self.call.deadline,
                self.earlier_tries,
            )?;
        }
        Ok(request)
    }

    /// Opens a socket for this request alone, as the borrowed one speaks HTTP/2.
    async fn open_http1(&mut self, conn: &mut Conn<HttpDriver>) -> Result<(), HttpError> {
        let address = conn.address().clone();
        let opening = pin!(self.call.client.service.driver().open_http1(&address));
        conn.http1 = Some(self.watch(opening).await??);
        self.began_at = Instant::now();
        Ok(())
    }

    /// Waits for `work` until a timeout or the deadline.
    async fn watch<F: Future + Unpin>(&self, mut work: F) -> Result<F::Output, HttpError> {
        let mut wake_at = self.next_check(self.began_at, self.began_at + self.response_timeout);
        if wake_at >= self.began_at + LONGEST_TIMEOUT {
            return Ok(work.await);
        }
        loop {
            if let Ok(output) = timeout_at(wake_at, &mut work).await {
                return Ok(output);
            }
            let now = Instant::now();
            match (self.check(now), grace_after_pause(wake_at, now)) {
                (Ok(next), _) => wake_at = next,
                (Err(error), Some(grace)) => return timeout(grace, work).await.or(Err(error)),
                (Err(error), None) => return Err(error),
            }
        }
    }

    /// Fails if a limit has passed, and otherwise tells when to check again.
    fn check(&self, now: Instant) -> Result<Instant, HttpError> {
        if let Some(deadline) = self.call.deadline.filter(|deadline| deadline.at <= now) {
            return Err(deadline.error());
        }
        if now >= self.began_at + CONTINUE_TIMEOUT {
            self.upload.resume();
        }
        let (moved_at, waits_for_source) =
            self.upload.last_move().unwrap_or((self.began_at, false));
        let limit = if waits_for_source {
            self.body_timeout
        } else {
            self.response_timeout
        };
        match moved_at.max(self.began_at) + limit {
            due_at if now < due_at => Ok(self.next_check(now, due_at)),
            _ if waits_for_source => Err(HttpError::stalled(limit, true)),
            _ => {
                let why = format!("no response within the response_timeout of {limit:?}");
                Err(HttpError::new(HttpErrorKind::Timeout, why).with_fault(Fault::Fatal))
            }
        }
    }

    fn next_check(&self, now: Instant, due_at: Instant) -> Instant {
        // Either timeout can start to run at any time, and nothing wakes us when it does.
        let mut at = due_at.min(now + self.response_timeout.min(self.body_timeout));
        if self.upload.is_paused() {
            at = at.min(self.began_at + CONTINUE_TIMEOUT);
        }
        self.call
            .deadline
            .map_or(at, |deadline| at.min(deadline.at))
    }
}
