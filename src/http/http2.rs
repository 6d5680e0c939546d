//! HTTP/2 connections, lent one stream at a time.

use std::pin::Pin;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU32};
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll};
use std::time::Duration;

use h2::Reason;
use http::{Request, Response};
use hyper::body::Incoming;
use hyper::client::conn::TrySendError;
use hyper::client::conn::http2::{Builder, SendRequest};
use hyper::rt::Executor;
use hyper_util::rt::TokioTimer;
use tokio::sync::oneshot;

use super::conn::is_hang_up;
use super::error::{Reach, find_cause};
use super::tap::{Stream, Tap, Tapped};
use super::{BoxFuture, HttpError, RequestBody, YEAR, lock};
use crate::Fault;
use crate::driver::multiplex::{Share, Socket};

/// The most streams on one link, however many the host allows.
const MOST_STREAMS: usize = 250;
/// How often the ping interval may double when hosts object to it.
const MOST_DOUBLINGS: u32 = 8;

#[derive(Clone, Debug)]
pub(super) struct Pings {
    pub(super) interval: Duration,
    pub(super) timeout: Duration,
    pub(super) doublings: Arc<AtomicU32>,
}

impl Link {
    /// Makes a link of `stream`, once the host has shown that it speaks HTTP/2.
    pub(super) async fn open(stream: Box<dyn Stream>, pings: &Pings) -> Result<Self, HttpError> {
        let (greeted, greeting) = oneshot::channel();
        let (lifeline, cut) = oneshot::channel();
        let watch = Watch {
            first_bytes: Vec::new(),
            greeted: Some(greeted),
            cut: Some(cut),
        };
        let doublings = pings.doublings.load(Relaxed);
        let (catcher, mut caught) = oneshot::channel();
        let (sender, connection) = Builder::new(CatchFirst(Arc::new(Mutex::new(Some(catcher)))))
            .timer(TokioTimer::new())
            .keep_alive_interval((pings.interval * (1 << doublings)).min(YEAR))
            .keep_alive_timeout(pings.timeout)
            .keep_alive_while_idle(true)
            .handshake(Tapped::new(stream, watch))
            .await
            .map_err(|error| HttpError::dial(error, false))?;
        caught.close();
        let socket = async move {
            if let Ok(socket) = caught.await {
                socket.await;
            }
        };
        let (agreed, streams) = oneshot::channel();
        let all_doublings = pings.doublings.clone();
        let dispatcher = async move {
            let Ok(()) = greeting.await else { return };
            let _ = agreed.send(connection.current_max_send_streams());
            // This is how gRPC servers say "too many pings".
            if let Err(error) = connection.await
                && find_cause(&error).and_then(h2::Error::reason) == Some(Reason::ENHANCE_YOUR_CALM)
            {
                all_doublings.fetch_max(MOST_DOUBLINGS.min(doublings + 1), Relaxed);
            }
        };
        tokio::spawn(async { tokio::join!(socket, dispatcher) });
        let Ok(streams) = streams.await else {
            let why = "the host did not answer with HTTP/2's settings; does it speak HTTP/2?";
            return Err(HttpError::dial(why, false));
        };
        Ok(Link {
            sender,
            max_streams: streams.min(MOST_STREAMS),
            is_proven: AtomicBool::new(false),
            _lifeline: lifeline,
        })
    }
}

/// Hands over the first task that hyper makes, which works the socket, and spawns the rest.
///
/// That task must never run beside hyper's dispatcher. A GOAWAY read just after the dispatcher
/// has queued a request would fail it as if the host had declined it, though the host may
/// still act on it, and sending it again would run it twice.
#[derive(Clone)]
struct CatchFirst(Arc<Mutex<Option<oneshot::Sender<BoxFuture<()>>>>>);

impl<F: Future<Output = ()> + Send + 'static> Executor<F> for CatchFirst {
    fn execute(&self, task: F) {
        let Some(catcher) = lock(&self.0).take() else {
            return drop(tokio::spawn(task));
        };
        if let Err(unwanted) = catcher.send(Box::pin(task)) {
            tokio::spawn(unwanted);
        }
    }
}

/// Sees the host's greeting arrive, and ends the socket with its link even if the host is frozen.
struct Watch {
    first_bytes: Vec<u8>,
    greeted: Option<oneshot::Sender<()>>,
    cut: Option<oneshot::Receiver<()>>,
}

impl Watch {
    /// A frame starts with three bytes of length and one of type.
    const PREFIX: usize = 4;
    const SETTINGS: u8 = 4;
}

impl Tap for Watch {
    fn read(&mut self, bytes: &[u8]) {
        let missing = Self::PREFIX - self.first_bytes.len();
        self.first_bytes.extend(bytes.iter().take(missing));
        if matches!(self.first_bytes[..], [_, _, _, kind] if kind != Self::SETTINGS) {
            self.greeted = None;
        }
    }

    fn wrote(&mut self, _: bool) {
        // This write acknowledges the settings, so they are in force.
        if let Some(greeted) = self
            .greeted
            .take_if(|_| self.first_bytes.len() == Self::PREFIX)
        {
            let _ = greeted.send(());
        }
    }

    fn poll_cut(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        self.cut.take_if(|cut| Pin::new(cut).poll(cx).is_ready());
        self.cut.as_ref().map_or(Poll::Ready(()), |_| Poll::Pending)
    }
}

/// One physical connection.
#[derive(Debug)]
pub(super) struct Link {
    sender: SendRequest<RequestBody>,
    max_streams: usize,
    /// Whether the host has answered a request on it.
    is_proven: AtomicBool,
    _lifeline: oneshot::Sender<()>,
}

impl Socket for Link {
    fn is_open(&self) -> bool {
        !self.sender.is_closed()
    }

    fn max_shares(&self) -> usize {
        self.max_streams
    }
}

pub(super) type SendError = TrySendError<Request<RequestBody>>;
pub(super) type Slot = Share<Link>;

impl Link {
    pub(super) fn send(
        &self,
        request: Request<RequestBody>,
    ) -> impl Future<Output = Result<Response<Incoming>, SendError>> + use<> {
        self.sender.clone().try_send_request(request)
    }

    pub(super) fn note_answer(&self) {
        if !self.is_proven.load(Relaxed) {
            self.is_proven.store(true, Relaxed);
        }
    }

    /// Explains a request that got no response; `is_prompt` if it failed within a round trip or so.
    pub(super) fn explain(&self, error: SendError, is_prompt: bool) -> HttpError {
        let is_returned = error.message().is_some();
        let error = error.into_error();
        let stale_if = |is_stale| match is_stale && self.is_proven.load(Relaxed) {
            true => Fault::Stale,
            false => Fault::Fatal,
        };
        let cause = find_cause::<h2::Error>(&error);
        let remote = cause.filter(|cause| cause.is_remote());
        let (fault, reach) = match remote.map(|cause| (cause.is_go_away(), cause.reason())) {
            _ if is_returned => (stale_if(true), Reach::Unsent),
            // Only streams past the last that the host took are failed by its GOAWAY; see `CatchFirst`.
            Some((true, Some(Reason::NO_ERROR))) => (Fault::Stale, Reach::Unsent),
            Some((false, Some(Reason::REFUSED_STREAM))) => (Fault::Temporary, Reach::Unsent),
            _ if cause.is_some_and(|cause| !cause.is_io() && cause.reason().is_none()) => {
                return HttpError::invalid(error);
            }
            _ if is_reset(&error) => (Fault::Temporary, Reach::MayHaveArrived),
            _ => (
                stale_if(is_prompt && is_hang_up(&error)),
                Reach::MayHaveArrived,
            ),
        };
        HttpError::transport(error, fault, reach)
    }
}

/// Whether one stream was ended, and its connection lives on.
pub(super) fn is_reset(error: &hyper::Error) -> bool {
    find_cause(error).is_some_and(h2::Error::is_reset)
}
