//! An HTTP/1.1 connection, driven by whoever borrows it.
//!
//! hyper expects a task for each connection, which costs several hand-offs a request and
//! leaves the borrower guessing whether the connection is free. Here the borrower polls the
//! connection itself. Both ends of hyper's channels are then in one task, so they are
//! polled with a [`Relay`], which keeps their wake-ups from going round the scheduler.

use std::pin::Pin;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll, Wake, Waker};

use http::{Request, Response};
use hyper::body::Incoming;
use hyper::client::conn::http1::{self, SendRequest};

use super::conn::is_hang_up;
use super::error::Reach;
use super::tap::{Stream, Tap, Tapped};
use super::{HttpError, RequestBody, lock};
use crate::Fault;

/// How often the connection is polled in a row before other tasks get a turn.
const ROUNDS: usize = 8;

/// Notes that the connection has work, and wakes its borrower only if that is waiting.
#[derive(Default)]
struct Relay {
    is_woken: AtomicBool,
    waiter: Mutex<Option<Waker>>,
    traffic: Traffic,
}

/// What has crossed the socket in the present exchange.
#[derive(Default)]
struct Traffic {
    has_written: AtomicBool,
    has_read: AtomicBool,
    is_unflushed: AtomicBool,
}

impl Wake for Relay {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        if !self.is_woken.swap(true, SeqCst) {
            let waiter = lock(&self.waiter).take();
            waiter.into_iter().for_each(Waker::wake);
        }
    }
}

impl Relay {
    /// Leaves `waker` for the next wake-up, unless one has just come.
    fn wait(&self, waker: &Waker) -> bool {
        let mut waiter = lock(&self.waiter);
        let must_wait = !self.is_woken.load(SeqCst);
        *waiter = must_wait.then(|| waker.clone());
        must_wait
    }
}

impl Tap for Arc<Relay> {
    fn read(&mut self, _: &[u8]) {
        self.traffic.has_read.store(true, Relaxed);
    }

    fn wrote(&mut self, is_taken: bool) {
        self.traffic.is_unflushed.store(true, Relaxed);
        if is_taken {
            self.traffic.has_written.store(true, Relaxed);
        }
    }

    fn flushed(&mut self) {
        self.traffic.is_unflushed.store(false, Relaxed);
    }
}

type UpgradeableConnection = dyn Future<Output = hyper::Result<()>> + Send + Sync;

pub(super) struct Http1 {
    sender: SendRequest<RequestBody>,
    /// `None` once it has ended.
    connection: Option<Pin<Box<UpgradeableConnection>>>,
    relay: Arc<Relay>,
    waker: Waker,
    /// Whether the host has answered on this connection before.
    is_proven: bool,
}

impl Http1 {
    pub(super) async fn start(stream: Box<dyn Stream>) -> hyper::Result<Self> {
        let relay = Arc::<Relay>::default();
        let (sender, connection) = http1::handshake(Tapped::new(stream, relay.clone())).await?;
        relay.wake_by_ref();
        Ok(Self {
            sender,
            connection: Some(Box::pin(connection.with_upgrades())),
            waker: relay.clone().into(),
            relay,
            is_proven: false,
        })
    }

    /// Queues a request. Its future makes progress only under [`drive`](Self::drive).
    pub(super) fn send(
        &mut self,
        request: Request<RequestBody>,
    ) -> impl Future<Output = hyper::Result<Response<Incoming>>> + use<> {
        self.relay.traffic.has_written.store(false, Relaxed);
        self.relay.traffic.has_read.store(false, Relaxed);
        self.sender.send_request(request)
    }

    /// Runs the connection until `poll`, which waits on it alone, is ready.
    pub(super) fn drive<T>(
        &mut self,
        cx: &mut Context<'_>,
        mut poll: impl FnMut(&Self, &mut Context<'_>) -> Poll<T>,
    ) -> Poll<T> {
        for _ in 0..ROUNDS {
            if let Poll::Ready(value) = poll(self, &mut Context::from_waker(&self.waker)) {
                return Poll::Ready(value);
            }
            if !self.work() && self.relay.wait(cx.waker()) {
                return Poll::Pending;
            }
        }
        cx.waker().wake_by_ref();
        Poll::Pending
    }

    /// Polls the connection if it has work, and tells whether it had.
    fn work(&mut self) -> bool {
        if !self.relay.is_woken.swap(false, SeqCst) {
            return false;
        }
        let mut cx = Context::from_waker(&self.waker);
        // hyper has given any error to the response's future or to its body.
        self.connection
            .take_if(|connection| connection.as_mut().poll(&mut cx).is_ready());
        true
    }

    /// Whether the last exchange is over, in both directions.
    pub(super) fn is_done(&self) -> bool {
        self.connection.is_none()
            || (self.sender.is_ready() && !self.relay.traffic.is_unflushed.load(Relaxed))
    }

    /// Catches up with the socket, and tells whether a request can be sent.
    pub(super) fn is_free(&mut self) -> bool {
        for _ in 0..ROUNDS {
            if !self.work() {
                break;
            }
        }
        self.connection.is_some() && self.is_done()
    }

    pub(super) fn note_answer(&mut self) {
        self.is_proven = true;
    }

    /// Explains a request that got no response; `is_prompt` if it failed within a round trip or so.
    pub(super) fn explain(&self, error: hyper::Error, is_prompt: bool) -> HttpError {
        let traffic = &self.relay.traffic;
        let reach = match traffic.has_written.load(Relaxed) {
            true => Reach::MayHaveArrived,
            false => Reach::Unsent,
        };
        if error.is_user() {
            return HttpError::invalid(error).with_reach(reach);
        }
        let crossed_a_close = is_prompt && !traffic.has_read.load(Relaxed) && is_hang_up(&error);
        let is_stale = self.is_proven && (reach == Reach::Unsent || crossed_a_close);
        let fault = if is_stale { Fault::Stale } else { Fault::Fatal };
        HttpError::transport(error, fault, reach)
    }
}
