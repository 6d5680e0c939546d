//! The tries of one request: which host gets each, and when another is safe.
//!
//! A request that no host can have acted on *moves* to another host freely. One that may have
//! arrived is *retried* only if it is idempotent, within `max_attempts` and the retry budget.

use std::time::Duration;

use http::Response;
use http::header::USER_AGENT;
use http::request::Parts;
use tokio::time::{sleep, timeout};

use super::builder::Settings;
use super::deadline::Deadline;
use super::error::Progress;
use super::exchange::Exchange;
use super::held_conn::HeldConn;
use super::request_body::Upload;
use super::{
    Answer, HttpClient, HttpDriver, HttpError, HttpErrorKind, RequestOptions, ResponseBody, grpc,
    headers, retry_after,
};
use crate::pooling::service::Merit;
use crate::{Address, Conn, Fault, GetError, GetErrorKind, GetOptions};

const MAX_MOVES: u32 = 8;
/// How long a request that seldom has a body waits to learn whether its streamed one is empty.
const EMPTY_BODY_TIMEOUT: Duration = Duration::from_secs(1);
/// The longest `Retry-After` that a request with no deadline waits out.
const MAX_PAUSE: Duration = Duration::from_secs(10);
/// A response that is retried is kept, in case no later try gets one, if its body ends within
/// these limits.
const MAX_KEPT_BODY: usize = 64 * 1024;
const KEPT_BODY_TIMEOUT: Duration = Duration::from_millis(250);

pub(super) struct Call<'a> {
    pub(super) client: &'a HttpClient,
    pub(super) head: Parts,
    pub(super) deadline: Option<Deadline>,
    pub(super) is_grpc: bool,
    pub(super) needs_http1: bool,
    /// How many earlier tries may have arrived.
    retries: u32,
    moves: u32,
    keyed: GetOptions,
    is_idempotent: bool,
    retries_unavailable: bool,
    is_hedged: bool,
    /// The hosts that a later try should pass over.
    avoided: Vec<Address>,
    /// The time before which the first host to answer a hedged request has asked for no further try.
    not_before: Option<Deadline>,
}

impl<'a> Call<'a> {
    pub(super) fn new(client: &'a HttpClient, mut head: Parts) -> Self {
        let (settings, defaults) = (&client.settings, &client.settings.request_options);
        let own: RequestOptions = head.extensions.remove().unwrap_or_default();
        let is_grpc = grpc::is_grpc(&head.headers);
        let stated = is_grpc.then(|| grpc::timeout(&head.headers)).flatten();
        let timeout = stated.into_iter().chain(own.timeout).min();
        let hashed = || settings.hash_key.as_ref()?.options(&head);
        let keyed = own.keyed.or_else(hashed).or_else(|| defaults.keyed.clone());
        let marked = own.is_idempotent.or(defaults.is_idempotent);
        let is_idempotent = marked.unwrap_or_else(|| head.method.is_idempotent());
        let retries_unavailable = own.retries_unavailable.or(defaults.retries_unavailable);
        let needs_http1 = headers::wants_upgrade(&head.headers);
        let is_hedged = own.is_hedged.or(defaults.is_hedged) == Some(true);
        Self {
            client,
            deadline: timeout.or(defaults.timeout).map(Deadline::after),
            is_grpc,
            needs_http1,
            retries: 0,
            moves: 0,
            keyed: keyed.unwrap_or_default(),
            is_idempotent,
            retries_unavailable: is_idempotent && retries_unavailable.or(marked) == Some(true),
            is_hedged: is_hedged && is_idempotent && !needs_http1 && settings.max_attempts > 1,
            avoided: Vec::new(),
            not_before: None,
            head,
        }
    }

    pub(super) fn settings(&self) -> &'a Settings {
        &self.client.settings
    }

    pub(super) async fn run(&mut self, mut upload: Upload) -> Answer {
        if upload.length().is_none() && self.seldom_has_body() {
            // A host that ignores such bodies would read an empty one's last chunk as a request.
            let left = self.deadline.map_or(Duration::MAX, |end| end.left());
            let proof = timeout(EMPTY_BODY_TIMEOUT.min(left), upload.proves_empty());
            if Box::pin(proof).await.unwrap_or(Ok(false))? {
                upload = Upload::default();
            }
        }
        if let Some(agent) = self.settings().user_agent(self.is_grpc) {
            headers::add_if_missing(&mut self.head.headers, &USER_AGENT, agent)?;
        }
        let service = &self.client.service;
        if self.settings().max_attempts > 1 {
            service.retry_budget().deposit();
        }
        let lent = service.get_conn_with(&self.get_options()).await;
        let conn = lent.map_err(|error| self.no_conn(error))?;
        if self.is_hedged {
            return Box::pin(self.run_hedged(conn, upload)).await;
        }
        let answer = self.try_on(conn, &upload, 0).await;
        match &answer {
            Ok(_) if !self.retries_unavailable => upload.stop_keeping(),
            _ => return Box::pin(self.repeat(answer, upload)).await,
        }
        answer
    }

    fn seldom_has_body(&self) -> bool {
        !headers::expects_content(&self.head.method)
            && !headers::expects_continue(&self.head.headers)
    }

    /// Makes the first try on `conn` and, if that is slow, a second on another host.
    async fn run_hedged(&mut self, conn: Conn<HttpDriver>, upload: Upload) -> Answer {
        let (call, first_host) = (&*self, conn.address().clone());
        let service = &call.client.service;
        let mut hosts = None;
        let prepare_second = || {
            let (upload, hosts) = (upload.fork()?, &mut hosts);
            Some(async move {
                let elsewhere = call.get_options().avoid(first_host.clone());
                let conn = service.get_conn_to_hedge(&elsewhere).await?;
                *hosts = Some([first_host, conn.address().clone()]);
                Some(async move { call.try_on(conn, &upload, 1).await })
            })
        };
        let mut not_before = None;
        let judge = |answer: &Answer| {
            if let Ok(response) = answer {
                let pause = retry_after::pause(response.headers());
                not_before.get_or_insert_with(|| Deadline::after(pause));
            }
            call.merit_of(answer)
        };
        let first = call.try_on(conn, &upload, 0);
        let answer = service.hedger().race(first, prepare_second, judge).await;
        if let Some(hosts) = hosts {
            self.retries = 1;
            self.not_before = not_before;
            self.avoided.extend(hosts);
        }
        self.repeat(answer, upload).await
    }

    fn merit_of(&self, answer: &Answer) -> Merit {
        let classifier = &self.settings().classifier;
        match answer {
            Ok(response) => match classifier.classify_head(response.status(), response.headers()) {
                Some(fault) if fault.blames_host() => Merit::Refusal,
                _ => Merit::Success,
            },
            Err(error) if error.fault() == Fault::Request => Merit::Final,
            Err(_) => Merit::Failure,
        }
    }

    /// Goes on from the first try's answer until one is final.
    async fn repeat(&mut self, mut answer: Answer, mut upload: Upload) -> Answer {
        let mut kept = None;
        while let Some(pause) = self.plan_next(&answer, &upload) {
            if let Ok(response) = answer {
                let (head, body) = response.into_parts();
                let body = timeout(KEPT_BODY_TIMEOUT, body.into_memory(MAX_KEPT_BODY));
                let (body, ()) = tokio::join!(body, sleep(pause));
                kept = body
                    .ok()
                    .flatten()
                    .map(|body| Response::from_parts(head, body));
            } else if !pause.is_zero() {
                sleep(pause).await;
            }
            upload = upload.restart();
            let (service, options) = (&self.client.service, self.get_options());
            answer = match service.get_conn_again(&options, &self.avoided).await {
                Ok(conn) => self.try_on(conn, &upload, self.retries).await,
                Err(error) => Err(self.no_conn(error)),
            };
        }
        upload.stop_keeping();
        answer.or_else(|error| match (kept, self.retries) {
            (Some(response), _) if error.kind() == HttpErrorKind::NoConn => Ok(response),
            (_, 0) => Err(error),
            _ => Err(error.with_progress(Progress::MayHaveArrived)),
        })
    }

    /// Decides on another try, takes it from the allowances, and gives the pause before it.
    fn plan_next(&mut self, answer: &Answer, upload: &Upload) -> Option<Duration> {
        let pause = self.pause_after(answer)?;
        // An upload that is still going could pass the replay limit while we wait.
        upload.pause();
        let is_unsent = answer
            .as_ref()
            .is_err_and(|error| !error.may_have_arrived());
        let may_repeat = upload.can_replay()
            && if is_unsent {
                self.moves < MAX_MOVES
            } else {
                self.is_idempotent
                    && self.retries + 1 < self.settings().max_attempts
                    && self.client.service.retry_budget().try_withdraw()
            };
        if !may_repeat {
            upload.resume();
            return None;
        }
        if is_unsent {
            self.moves += 1;
        } else {
            self.retries += 1;
        }
        let avoided = match answer {
            Ok(response) => response.body().address(),
            Err(error) => {
                self.needs_http1 |= error.asks_for_http1();
                // A stale connection is no reason to move a key off its host.
                error.address().filter(|_| error.fault().blames_host())
            }
        };
        self.avoided.extend(avoided.cloned());
        Some(pause)
    }

    /// The pause before a try that might go better than `answer`, if there is time for one.
    fn pause_after(&self, answer: &Answer) -> Option<Duration> {
        let pause = match answer {
            Ok(_) if !self.retries_unavailable => None,
            Ok(response) => retry_after::is_unavailable(response, self.is_grpc)
                .then(|| retry_after::pause(response.headers())),
            Err(error) if error.asks_for_http1() => Some(Duration::ZERO),
            Err(error) => (error.fault() != Fault::Request).then_some(Duration::ZERO),
        }?;
        let pause = self.not_before.map_or(pause, |end| pause.max(end.left()));
        let has_time = self
            .deadline
            .map_or(pause <= MAX_PAUSE, |end| pause < end.left());
        has_time.then_some(pause)
    }

    /// One try. Its connection is back in the pool unless a response holds it.
    async fn try_on(&self, conn: Conn<HttpDriver>, upload: &Upload, earlier_tries: u32) -> Answer {
        let mut held = HeldConn::new(conn, upload);
        let error = match Exchange::new(self, upload, earlier_tries)
            .run(&mut held.conn)
            .await
        {
            Ok(response) => return Ok(ResponseBody::of_host(response, held, self)),
            Err(error) => error.at(held.conn.address()),
        };
        held.release(self.settings().outcome_of_error(&error));
        Err(error)
    }

    /// The key, and what is left of the deadline.
    fn get_options(&self) -> GetOptions {
        match self.deadline {
            Some(deadline) => {
                let left = deadline.left();
                self.keyed.clone().timeout(left).total_timeout(left)
            }
            None => self.keyed.clone(),
        }
    }

    fn no_conn(&self, error: GetError<HttpError>) -> HttpError {
        if error.kind() == GetErrorKind::Timeout && self.deadline.is_some() {
            HttpError::new(HttpErrorKind::Deadline, error)
        } else {
            HttpError::new(HttpErrorKind::NoConn, error)
        }
    }
}
