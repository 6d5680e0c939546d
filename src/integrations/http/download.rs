//! A body that is coming from a host. It holds the connection, and judges the host when it ends.

use std::fmt;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use http::HeaderMap;
use http::response::Parts;
use tokio::time::{Instant, Sleep, sleep_until};

use super::builder::Settings;
use super::call::Call;
use super::deadline::Deadline;
use super::held_conn::{HeldConn, Outcome};
use super::{HttpError, HttpErrorKind, NextFrame, grpc};
use crate::Fault;
use crate::support::clock::grace_after_pause;

pub(super) struct Download {
    pub(super) held: HeldConn,
    settings: Arc<Settings>,
    /// The outcome so far.
    outcome: Outcome,
    /// Whether an upload that outlasts the response is still wanted.
    lets_upload_finish: bool,
    deadline: Option<Deadline>,
    body_timeout: Option<Duration>,
    timer: Option<Pin<Box<Sleep>>>,
    /// When the reader began to wait for the next frame.
    waiting_since: Option<Instant>,
    /// Whether that wait has been lengthened for a pause of our own process.
    has_had_grace: bool,
}

impl Download {
    pub(super) fn new(head: &Parts, mut held: HeldConn, call: &Call<'_>) -> Self {
        held.conn.answered();
        let settings = call.client.settings.clone();
        let is_grpc = grpc::is_grpc(&head.headers);
        let outcome = match (settings.classifier).classify_head(head.status, &head.headers) {
            None if is_grpc && grpc::status(&head.headers).is_none() => Outcome::Abandoned,
            fault => outcome_of(fault, &head.headers, head.status),
        };
        Self {
            held,
            outcome,
            lets_upload_finish: head.status.is_success() && !is_grpc,
            deadline: call.deadline,
            body_timeout: settings.body_timeout(is_grpc, call.deadline.is_some()),
            settings,
            timer: None,
            waiting_since: None,
            has_had_grace: false,
        }
    }

    pub(super) fn is_overdue(&self) -> bool {
        self.deadline.is_some_and(|deadline| deadline.has_passed())
    }

    /// Reads a frame. Past the deadline it never waits, and gives only what has come already.
    pub(super) fn poll_frame(&mut self, cx: &mut Context<'_>) -> Poll<NextFrame> {
        let error = match self.held.conn.poll_frame(cx) {
            Poll::Ready(None) => return Poll::Ready(None),
            Poll::Ready(Some(Ok(frame))) => match frame.trailers_ref() {
                Some(trailers) if grpc::is_expiry(trailers) && self.is_overdue() => None,
                trailers => {
                    self.waiting_since = None;
                    self.has_had_grace = false;
                    if let Some(trailers) = trailers {
                        self.classify_trailers(trailers);
                    }
                    return Poll::Ready(Some(Ok(frame)));
                }
            },
            _ if self.is_overdue() => None,
            Poll::Ready(Some(Err(error))) => {
                Some(self.held.upload().take_failure().unwrap_or(error))
            }
            Poll::Pending => ready!(self.poll_timer(cx)),
        };
        let Some(error) = error else {
            return Poll::Ready(self.expire().map(Err));
        };
        self.outcome = self.settings.outcome_of_error(&error);
        Poll::Ready(Some(Err(error)))
    }

    /// Gives the body up for its deadline, and gives the error for that.
    pub(super) fn expire(&mut self) -> Option<HttpError> {
        if let Outcome::Success = self.outcome {
            self.outcome = Outcome::Abandoned;
        }
        self.deadline.as_ref().map(Deadline::error)
    }

    fn classify_trailers(&mut self, trailers: &HeaderMap) {
        if let Outcome::Success | Outcome::Abandoned = self.outcome {
            match self.settings.classifier.classify_trailers(trailers) {
                None if grpc::status(trailers).is_none() => {}
                fault => {
                    self.outcome = outcome_of(fault, trailers, "trailers that tell of a failure")
                }
            }
        }
    }

    /// Ready at the deadline, or with an error when neither body has moved for the `body_timeout`.
    fn poll_timer(&mut self, cx: &mut Context<'_>) -> Poll<Option<HttpError>> {
        loop {
            let stall = self.body_timeout.map(|limit| {
                let since = *self.waiting_since.get_or_insert_with(Instant::now);
                let (moved_at, waits_for_source) =
                    self.held.upload().last_move().unwrap_or((since, false));
                (since.max(moved_at) + limit, limit, waits_for_source)
            });
            let ends = [stall.map(|stall| stall.0), self.deadline.map(|end| end.at)];
            let Some(due_at) = ends.into_iter().flatten().min() else {
                return Poll::Pending;
            };
            // The time only ever moves on, so the timer is not set again until it fires.
            let timer = (self.timer).get_or_insert_with(|| Box::pin(sleep_until(due_at)));
            ready!(timer.as_mut().poll(cx));
            let now = Instant::now();
            if due_at > timer.deadline() {
                timer.as_mut().reset(due_at);
            } else if let Some(grace) = grace_after_pause(due_at, now)
                && !std::mem::replace(&mut self.has_had_grace, true)
            {
                timer.as_mut().reset(now + grace);
            } else {
                let stall = stall.filter(|stall| stall.0 == due_at);
                return Poll::Ready(stall.map(|(_, limit, ours)| HttpError::stalled(limit, ours)));
            }
        }
    }

    pub(super) fn end(self, is_whole: bool) {
        let outcome = match self.outcome {
            Outcome::Abandoned if is_whole => {
                let why = "the host ended a gRPC response without a grpc-status";
                let error = HttpError::new(HttpErrorKind::Status, why);
                (self.settings).outcome_of_error(&error.with_fault(Fault::Temporary))
            }
            outcome => outcome,
        };
        if self.lets_upload_finish && matches!(outcome, Outcome::Success) {
            self.held.release_after_upload(outcome);
        } else {
            self.held.release(outcome);
        }
    }
}

/// The outcome for a head or trailers that the classifier gave `fault`.
fn outcome_of(fault: Option<Fault>, headers: &HeaderMap, status: impl fmt::Display) -> Outcome {
    let Some(fault) = fault else {
        return Outcome::Success;
    };
    let why = match grpc::status(headers) {
        _ if fault == Fault::Request => return Outcome::Rejected,
        Some(code) => format!("the host answered with grpc-status {code}"),
        None => format!("the host answered with {status}"),
    };
    Outcome::Failed(HttpError::new(HttpErrorKind::Status, why).with_fault(fault))
}
