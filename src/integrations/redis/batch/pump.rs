//! The task that writes a shared socket's commands and reads their replies.
//!
//! It always tries both. A server stops reading while its replies go unread, so waiting for a
//! write to end could wait for ever.

use std::collections::VecDeque;
use std::convert::Infallible;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::{io, mem};

use redis::{RedisResult, Value};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::frame::{self, Scanner};
use super::{MOST_QUEUED_BYTES, Shared, Waiter, closed};
use crate::integrations::transport::Transport;

/// The size of the read buffer, which grows for a larger reply and then shrinks again.
const READ_BYTES: usize = 16 * 1024;
/// The most room that a buffer keeps once it is empty.
const MOST_KEPT_BYTES: usize = 256 * 1024;

pub(super) struct Pump {
    stream: Transport,
    shared: Arc<Shared>,
    batch: Vec<u8>,
    /// How much of `batch` has been written.
    written: usize,
    /// How many requests the last batch had.
    batch_len: usize,
    /// It has let other tasks run since it saw that there is something to write.
    has_yielded: bool,
    /// Those whose requests have been taken from the queue, oldest first.
    waiters: VecDeque<Waiter>,
    /// The replies so far to the oldest request, if that is a pipeline.
    replies: Vec<Value>,
    /// Its first `filled` bytes are the start of a reply.
    input: Vec<u8>,
    filled: usize,
    scanner: Scanner,
}

impl Pump {
    pub(super) fn new(stream: Transport, shared: Arc<Shared>) -> Self {
        Self {
            stream,
            shared,
            batch: Vec::new(),
            written: 0,
            batch_len: 0,
            has_yielded: false,
            waiters: VecDeque::new(),
            replies: Vec::new(),
            input: vec![0; READ_BYTES],
            filled: 0,
            scanner: Scanner::default(),
        }
    }

    fn poll_write(&mut self, cx: &mut Context<'_>) -> Poll<RedisResult<Infallible>> {
        loop {
            while self.written < self.batch.len() {
                let rest = &self.batch[self.written..];
                match ready!(Pin::new(&mut self.stream).poll_write(cx, rest))? {
                    0 => return Poll::Ready(Err(closed())),
                    count => self.written += count,
                }
            }
            ready!(Pin::new(&mut self.stream).poll_flush(cx))?;
            self.written = 0;
            self.batch.clear();
            self.batch.shrink_to(MOST_KEPT_BYTES);
            ready!(self.poll_batch(cx));
        }
    }

    /// Takes all that is queued.
    fn poll_batch(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        let mut queue = self.shared.queue.lock();
        if queue.waiters.is_empty() {
            queue.pump.get_or_insert_with(|| cx.waker().clone());
            return Poll::Pending;
        }
        // The first caller's wake runs this task next. Where there are other callers, it goes to
        // the back of the runtime's queue once, so that their commands join the same write.
        let has_company = self.batch_len > 1 || !self.waiters.is_empty();
        if has_company && !mem::replace(&mut self.has_yielded, true) {
            drop(queue);
            cx.waker().wake_by_ref();
            return Poll::Pending;
        }
        self.has_yielded = false;
        mem::swap(&mut self.batch, &mut queue.bytes);
        self.batch_len = queue.waiters.len();
        self.waiters.extend(queue.waiters.drain(..));
        drop(queue);
        if self.batch.len() >= MOST_QUEUED_BYTES {
            self.shared.has_room.notify_waiters();
        }
        Poll::Ready(())
    }

    fn poll_read(&mut self, cx: &mut Context<'_>) -> Poll<RedisResult<Infallible>> {
        loop {
            if self.filled == self.input.len() {
                self.input.resize(2 * self.filled, 0);
            } else if self.filled == 0 && self.input.len() > MOST_KEPT_BYTES {
                self.input = vec![0; READ_BYTES];
            }
            let mut room = ReadBuf::new(&mut self.input[self.filled..]);
            ready!(Pin::new(&mut self.stream).poll_read(cx, &mut room))?;
            match room.filled().len() {
                0 => return Poll::Ready(Err(closed())),
                count => self.filled += count,
            }
            let mut start = 0;
            while let Some(len) = self.scanner.scan(&self.input[start..self.filled])? {
                let reply = frame::decode(&self.input[start..start + len]);
                start += len;
                self.deliver(reply)?;
            }
            if start > 0 {
                self.input.copy_within(start..self.filled, 0);
                self.filled -= start;
            }
        }
    }

    fn deliver(&mut self, mut reply: Value) -> io::Result<()> {
        if matches!(reply, Value::Push { .. }) {
            return Ok(());
        }
        let Some(oldest) = self.waiters.front() else {
            let why = "the server sent a reply that no command had asked for";
            return Err(io::Error::new(io::ErrorKind::InvalidData, why));
        };
        if let Some(len) = oldest.pipeline_len {
            self.replies.push(reply);
            if self.replies.len() < len {
                return Ok(());
            }
            reply = Value::Array(mem::take(&mut self.replies));
        }
        if let Some(waiter) = self.waiters.pop_front() {
            // It fails only if the caller has left.
            let _ = waiter.caller.send(reply);
        }
        Ok(())
    }
}

impl Future for Pump {
    type Output = ();

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<()> {
        let Err(error) = match self.poll_read(cx) {
            Poll::Ready(ended) => ended,
            Poll::Pending => ready!(self.poll_write(cx)),
        };
        self.shared.queue.lock().ended = Some(error);
        Poll::Ready(())
    }
}

/// Fails every caller, whether the socket broke or the task was aborted.
impl Drop for Pump {
    fn drop(&mut self) {
        let mut queue = self.shared.queue.lock();
        queue.ended.get_or_insert_with(closed);
        self.waiters.extend(queue.waiters.drain(..));
        queue.bytes = Vec::new();
        queue.pump = None;
        drop(queue);
        self.shared.has_room.notify_waiters();
    }
}
