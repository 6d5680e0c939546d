//! A request's body, which streams out and is kept for a while in case it must go again.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::Pin;
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll, Waker, ready};
use std::{fmt, mem};

use bytes::{Buf, Bytes};
use http_body::{Body, Frame, SizeHint};
use http_body_util::BodyExt;
use tokio::time::Instant;

use super::{BoxBody, BoxError, HttpError, HttpErrorKind, box_body, lock};

/// What keeping a frame costs besides its data, so that empty ones are bounded too.
const FRAME_COST: usize = 64;
/// A large frame goes in pieces, which bounds what is buffered and shows how the upload moves.
const MAX_PIECE: usize = 64 * 1024;

type Polled = Poll<Option<Result<Frame<Bytes>, BoxError>>>;

/// The user's body, and the frames that it has given so far.
struct Replay {
    /// `None` once it has ended.
    source: Option<BoxBody>,
    length: Option<u64>,
    kept: VecDeque<Frame<Bytes>>,
    /// How many more bytes may be kept; `None` once a frame is lost or none is needed.
    room: Option<usize>,
    /// Only the newest reader may read; an older one belongs to a try that was given up.
    reader: u32,
    /// The reader's place in `kept`.
    position: usize,
    /// What the reader has yet to take of the frame before that place.
    rest: Bytes,
    is_being_read: bool,
    /// Whether the reader must wait, as for `100 Continue`.
    is_paused: bool,
    /// Whether the reader waits for the source, rather than for the host.
    waits_for_source: bool,
    moved_at: Instant,
    failure: Option<BoxError>,
    reader_waker: Option<Waker>,
    watcher: Option<Waker>,
}

impl Replay {
    fn new(source: Option<BoxBody>, length: Option<u64>, room: usize) -> Self {
        Self {
            source,
            length,
            kept: VecDeque::new(),
            room: Some(room),
            reader: 0,
            position: 0,
            rest: Bytes::new(),
            is_being_read: false,
            is_paused: false,
            waits_for_source: false,
            moved_at: Instant::now(),
            failure: None,
            reader_waker: None,
            watcher: None,
        }
    }

    fn is_at_end(&self) -> bool {
        self.source.is_none() && self.position == self.kept.len() && self.rest.is_empty()
    }

    fn stop_keeping(&mut self) {
        self.room = None;
        self.kept.drain(..mem::take(&mut self.position));
    }

    fn poll_piece(&mut self, cx: &mut Context<'_>) -> Polled {
        if self.rest.is_empty() {
            match ready!(self.poll_frame(cx)?).map(Frame::into_data) {
                Some(Ok(data)) => self.rest = data,
                Some(Err(trailers)) => return Poll::Ready(Some(Ok(trailers))),
                None => return Poll::Ready(None),
            }
        }
        let piece = self.rest.split_to(self.rest.len().min(MAX_PIECE));
        Poll::Ready(Some(Ok(Frame::data(piece))))
    }

    fn poll_frame(&mut self, cx: &mut Context<'_>) -> Polled {
        if let Some(frame) = self.kept.get(self.position) {
            if self.room.is_none() {
                return Poll::Ready(self.kept.pop_front().map(Ok));
            }
            self.position += 1;
            return Poll::Ready(Some(Ok(copy(frame))));
        }
        let Some(source) = &mut self.source else {
            return Poll::Ready(None);
        };
        // This may run in a task of ours, where a panic would go unreported.
        let polled = catch_unwind(AssertUnwindSafe(|| Pin::new(&mut *source).poll_frame(cx)));
        let next = ready!(polled.unwrap_or_else(|_| Poll::Ready(Some(Err("it panicked".into())))));
        match &next {
            Some(Ok(frame)) => {
                if frame.is_trailers() || source.is_end_stream() {
                    self.source = None;
                }
                self.keep(frame);
            }
            Some(Err(_)) => self.stop_keeping(),
            None => self.source = None,
        }
        Poll::Ready(next)
    }

    /// Waits for the first frame that is not empty, and leaves it for the reader. Tells whether
    /// there is one.
    fn poll_has_frame(&mut self, cx: &mut Context<'_>) -> Poll<Result<bool, BoxError>> {
        while let Some(frame) = ready!(self.poll_frame(cx)?) {
            if frame.data_ref().is_some_and(Bytes::is_empty) {
                continue;
            }
            match self.room {
                Some(_) => self.position -= 1,
                None => self.kept.push_front(frame),
            }
            return Poll::Ready(Ok(true));
        }
        Poll::Ready(Ok(false))
    }

    /// The frame that crosses the limit is still kept, so a body of one piece always is.
    fn keep(&mut self, frame: &Frame<Bytes>) {
        let Some(room @ 1..) = self.room else {
            return self.stop_keeping();
        };
        self.room = Some(room.saturating_sub(cost_of(frame)));
        self.kept.push_back(copy(frame));
        self.position += 1;
    }
}

/// The memory that keeping a frame takes.
pub(super) fn cost_of(frame: &Frame<Bytes>) -> usize {
    FRAME_COST + frame.data_ref().map_or(0, Bytes::len)
}

fn wake(waker: Option<Waker>) {
    if let Some(waker) = waker {
        waker.wake();
    }
}

fn copy(frame: &Frame<Bytes>) -> Frame<Bytes> {
    match frame.trailers_ref() {
        Some(trailers) => Frame::trailers(trailers.clone()),
        None => Frame::data(frame.data_ref().cloned().unwrap_or_default()),
    }
}

/// One try's hold on a request's body. An empty body needs none.
#[derive(Clone, Default)]
pub(super) struct Upload {
    replay: Option<Arc<Mutex<Replay>>>,
    /// The number of this try's reader.
    reader: u32,
}

impl Upload {
    pub(super) fn new<B>(body: B, replay_limit: usize) -> Self
    where
        B: Body + Send + 'static,
        B::Error: Into<BoxError>,
    {
        if body.is_end_stream() {
            return Self::default();
        }
        let length = body.size_hint().exact();
        let to_bytes = |mut data: B::Data| data.copy_to_bytes(data.remaining());
        let body = body.map_frame(move |frame| frame.map_data(to_bytes));
        Self::of(Replay::new(Some(box_body(body)), length, replay_limit))
    }

    fn of(replay: Replay) -> Self {
        let replay = Some(Arc::new(Mutex::new(replay)));
        Self { replay, reader: 0 }
    }

    fn with<T>(&self, act: impl FnOnce(&mut Replay) -> T) -> Option<T> {
        self.replay.as_ref().map(|replay| act(&mut lock(replay)))
    }

    /// Changes the state and wakes the reader, unless a later try has taken the body over.
    fn tell_reader(&self, change: impl FnOnce(&mut Replay)) {
        let waker = self.with(|replay| {
            if replay.reader != self.reader {
                return None;
            }
            change(replay);
            replay.reader_waker.take()
        });
        wake(waker.flatten());
    }

    pub(super) fn is_empty(&self) -> bool {
        self.replay.is_none()
    }

    /// The whole body's length, if it is known.
    pub(super) fn length(&self) -> Option<u64> {
        self.with(|replay| replay.length).unwrap_or(Some(0))
    }

    /// Holds the body to a length, so that one which misses it fails.
    pub(super) fn set_length(&self, length: Option<u64>) {
        self.with(|replay| replay.length = length);
    }

    /// Waits until the body gives something or ends, and tells whether it was empty after all.
    pub(super) async fn proves_empty(&self) -> Result<bool, HttpError> {
        let has_frame = poll_fn(|cx| {
            let polled = self.with(|replay| replay.poll_has_frame(cx));
            polled.unwrap_or(Poll::Ready(Ok(false)))
        });
        match has_frame.await {
            Ok(has_frame) => Ok(!has_frame),
            Err(error) => Err(HttpError::new(HttpErrorKind::RequestBody, error)),
        }
    }

    /// Whether a new reader would get the whole body.
    pub(super) fn can_replay(&self) -> bool {
        self.with(|replay| replay.room.is_some()).unwrap_or(true)
    }

    /// Gives this try's reader. It is asked for once.
    pub(super) fn reader(&self) -> RequestBody {
        let length = self.with(|replay| {
            replay.is_being_read = true;
            replay.length
        });
        RequestBody {
            upload: self.clone(),
            remaining: length.unwrap_or(Some(0)),
        }
    }

    /// Ends this try, and gives the next one the body from its beginning.
    pub(super) fn restart(self) -> Self {
        self.stop();
        let reader = self.with(|replay| {
            replay.position = 0;
            replay.is_paused = false;
            replay.waits_for_source = false;
            replay.rest.clear();
            replay.reader
        });
        let reader = reader.unwrap_or_default();
        Self { reader, ..self }
    }

    /// A copy of the body for a try beside this one, if all of it has been taken and kept.
    pub(super) fn fork(&self) -> Option<Self> {
        let forked = self.with(|replay| {
            let mut fork = Replay::new(None, replay.length, 0);
            fork.kept = replay.kept.iter().map(copy).collect();
            fork.room = None;
            (replay.source.is_none() && replay.room.is_some()).then(|| Self::of(fork))
        });
        forked.unwrap_or(Some(Self::default()))
    }

    /// Fails this try's reader.
    pub(super) fn stop(&self) {
        self.tell_reader(|replay| {
            replay.reader += 1;
            replay.is_being_read = false;
        });
    }

    /// Ready once this try is stopped.
    pub(super) fn poll_stopped(&self, cx: &mut Context<'_>) -> Poll<()> {
        let poll = self.with(|replay| {
            if replay.reader != self.reader {
                return Poll::Ready(());
            }
            replay.reader_waker = Some(cx.waker().clone());
            Poll::Pending
        });
        poll.unwrap_or(Poll::Pending)
    }

    pub(super) fn pause(&self) {
        self.with(|replay| replay.is_paused = true);
    }

    pub(super) fn resume(&self) {
        if self.is_paused() {
            self.tell_reader(|replay| replay.is_paused = false);
        }
    }

    pub(super) fn is_paused(&self) -> bool {
        self.with(|replay| replay.is_paused).unwrap_or(false)
    }

    /// Frees what was kept, as there will be no other try.
    pub(super) fn stop_keeping(&self) {
        self.with(Replay::stop_keeping);
    }

    pub(super) fn is_being_read(&self) -> bool {
        self.with(|replay| replay.is_being_read).unwrap_or(false)
    }

    /// Ready when the reader has gone. Each frame wakes the caller too.
    pub(super) fn poll_done(&self, cx: &mut Context<'_>) -> Poll<()> {
        let is_being_read = self.with(|replay| {
            replay.watcher = Some(cx.waker().clone());
            replay.is_being_read
        });
        match is_being_read {
            Some(true) => Poll::Pending,
            _ => Poll::Ready(()),
        }
    }

    /// When the last frame went, and whether it is the user's body that holds up the next.
    pub(super) fn last_move(&self) -> Option<(Instant, bool)> {
        self.with(|replay| {
            (
                replay.moved_at,
                replay.waits_for_source && replay.is_being_read,
            )
        })
    }

    /// The error that the user's body gave.
    pub(super) fn take_failure(&self) -> Option<HttpError> {
        let failure = self.with(|replay| replay.failure.take())??;
        Some(HttpError::new(HttpErrorKind::RequestBody, failure))
    }
}

/// A request's body, as the [`passthrough`](super::HttpClientBuilder::passthrough) service gets it.
pub struct RequestBody {
    upload: Upload,
    remaining: Option<u64>,
}

impl RequestBody {
    pub(super) fn upload(&self) -> &Upload {
        &self.upload
    }
}

impl Body for RequestBody {
    type Data = Bytes;
    type Error = HttpError;

    fn poll_frame(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, HttpError>>> {
        let this = self.get_mut();
        let Some(replay) = &this.upload.replay else {
            return Poll::Ready(None);
        };
        let failed = |why| Poll::Ready(Some(Err(HttpError::new(HttpErrorKind::RequestBody, why))));
        let mut replay = lock(replay);
        if replay.reader != this.upload.reader {
            return failed("its exchange has ended".to_owned());
        }
        let poll = if replay.is_paused {
            Poll::Pending
        } else {
            replay.poll_piece(cx)
        };
        replay.waits_for_source = poll.is_pending() && !replay.is_paused;
        let Poll::Ready(next) = poll else {
            replay.reader_waker = Some(cx.waker().clone());
            return Poll::Pending;
        };
        replay.moved_at = Instant::now();
        wake(replay.watcher.take());
        let is_last = replay.is_at_end();
        let counted = next.transpose().and_then(|frame| {
            if let Some(left) = &mut this.remaining {
                let data = frame.as_ref().and_then(Frame::data_ref);
                // hyper would cut a long body short, and the host would take it for whole.
                *left = match left.checked_sub(data.map_or(0, Bytes::len) as u64) {
                    Some(left) if left == 0 || !is_last => left,
                    _ => return Err("its length is not the request's Content-Length".into()),
                };
            }
            Ok(frame)
        });
        match counted {
            Ok(frame) => Poll::Ready(frame.map(Ok)),
            Err(error) => failed(replay.failure.insert(error).to_string()),
        }
    }

    fn is_end_stream(&self) -> bool {
        let is_at_end =
            |replay: &mut Replay| replay.reader == self.upload.reader && replay.is_at_end();
        self.upload.with(is_at_end).unwrap_or(true)
    }

    fn size_hint(&self) -> SizeHint {
        self.remaining.map(SizeHint::with_exact).unwrap_or_default()
    }
}

impl Drop for RequestBody {
    fn drop(&mut self) {
        let watcher = self.upload.with(|replay| {
            replay.is_being_read &= replay.reader != self.upload.reader;
            replay.watcher.take()
        });
        wake(watcher.flatten());
    }
}

impl fmt::Debug for RequestBody {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("RequestBody")
            .field("remaining", &self.remaining)
            .finish_non_exhaustive()
    }
}
