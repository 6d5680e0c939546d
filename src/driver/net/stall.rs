//! A limit on how long a read or a write may make no progress.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use tokio::time::{Instant, Sleep};

#[derive(Debug)]
pub(super) struct Stall {
    setting: &'static str,
    limit: Option<Duration>,
    /// Made at the first wait and then reused.
    timer: Option<Pin<Box<Sleep>>>,
    running: bool,
}

impl Stall {
    pub(super) fn new(setting: &'static str, limit: Option<Duration>) -> Self {
        Self {
            setting,
            limit,
            timer: None,
            running: false,
        }
    }

    /// Passes `poll` on, unless it has now been pending for the whole limit.
    pub(super) fn watch<T>(
        &mut self,
        cx: &mut Context<'_>,
        poll: Poll<io::Result<T>>,
    ) -> Poll<io::Result<T>> {
        let (Some(limit), Poll::Pending) = (self.limit, &poll) else {
            self.stop();
            return poll;
        };
        let make_timer = || Box::pin(tokio::time::sleep(limit));
        let timer = self.timer.get_or_insert_with(make_timer);
        if !self.running {
            self.running = true;
            timer.as_mut().reset(Instant::now() + limit);
        }
        ready!(timer.as_mut().poll(cx));
        self.stop();
        let message = format!("no progress within the {} of {limit:?}", self.setting);
        Poll::Ready(Err(io::Error::new(io::ErrorKind::TimedOut, message)))
    }

    /// Gives a wait that is under way its whole limit again.
    pub(super) fn restart(&mut self) {
        if let (true, Some(limit), Some(timer)) = (self.running, self.limit, &mut self.timer) {
            timer.as_mut().reset(Instant::now() + limit);
        }
    }

    pub(super) fn stop(&mut self) {
        self.running = false;
    }
}
