//! Where one waiter gets its connection, or other news.
//!
//! It has a lock of its own, so that neither delivery nor collection takes the queue's.

use std::task::{Poll, Waker};

use crate::pooling::queue::Notice;
use crate::support::sync::{Mutex, MutexGuard};

pub(super) struct Mailbox<T>(Mutex<Contents<T>>);

struct Contents<T> {
    waker: Option<Waker>,
    news: Option<Result<T, Notice>>,
    is_closed: bool,
}

impl<T> Mailbox<T> {
    pub(super) fn new(waker: Waker) -> Self {
        Self(Mutex::new(Contents {
            waker: Some(waker),
            news: None,
            is_closed: false,
        }))
    }

    /// Hands `grant` back if the waiter has gone.
    pub(super) fn deliver(&self, grant: T) -> Option<T> {
        let mut contents = self.0.lock();
        if contents.is_closed {
            return Some(grant);
        }
        contents.news = Some(Ok(grant));
        wake(contents);
        None
    }

    /// A request to plan again never displaces news that ends the wait.
    pub(super) fn notify(&self, notice: Notice) {
        let mut contents = self.0.lock();
        if matches!(contents.news, None | Some(Err(Notice::Replan))) {
            contents.news = Some(Err(notice));
        }
        wake(contents);
    }

    /// Has `waker` woken by the next news, or now if some is waiting.
    pub(super) fn listen(&self, waker: Waker) {
        let contents = self.0.lock();
        if contents.news.is_none() {
            replace_waker(contents, waker);
        } else {
            drop(contents);
            waker.wake();
        }
    }

    pub(super) fn poll(&self, waker: &Waker) -> Poll<Result<T, Notice>> {
        let mut contents = self.0.lock();
        if let Some(news) = contents.news.take() {
            return Poll::Ready(news);
        }
        replace_waker(contents, waker.clone());
        Poll::Pending
    }

    /// Refuses deliveries from now on, and returns one that has been made.
    pub(super) fn close(&self) -> Option<T> {
        let mut contents = self.0.lock();
        contents.is_closed = true;
        contents.news.take()?.ok()
    }
}

fn wake<T>(mut contents: MutexGuard<'_, Contents<T>>) {
    let waker = contents.waker.take();
    drop(contents);
    if let Some(waker) = waker {
        waker.wake();
    }
}

/// The former waker is dropped after the lock, as it may be the last hold on a whole task.
fn replace_waker<T>(mut contents: MutexGuard<'_, Contents<T>>, waker: Waker) {
    let former = contents.waker.replace(waker);
    drop((contents, former));
}
