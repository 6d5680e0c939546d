//! Where one waiter learns of its connection, or that it should plan again.
//!
//! It has a lock of its own, so that neither delivery nor collection takes the queue's.

use std::task::{Poll, Waker};

use crate::sync::{Mutex, MutexGuard};

pub(super) struct Mailbox<T>(Mutex<Contents<T>>);

struct Contents<T> {
    waker: Option<Waker>,
    grant: Option<T>,
    is_nudged: bool,
    is_closed: bool,
}

impl<T> Mailbox<T> {
    #[inline]
    pub(super) fn new(waker: Waker) -> Self {
        Self(Mutex::new(Contents {
            waker: Some(waker),
            grant: None,
            is_nudged: false,
            is_closed: false,
        }))
    }

    /// Hands `grant` back if the waiter has gone.
    #[inline]
    pub(super) fn deliver(&self, grant: T) -> Option<T> {
        let mut contents = self.0.lock();
        if contents.is_closed {
            return Some(grant);
        }
        contents.grant = Some(grant);
        let waker = contents.waker.take();
        drop(contents);
        waker.into_iter().for_each(Waker::wake);
        None
    }

    pub(super) fn nudge(&self) {
        let mut contents = self.0.lock();
        contents.is_nudged = true;
        let waker = contents.waker.take();
        drop(contents);
        waker.into_iter().for_each(Waker::wake);
    }

    /// Has `waker` woken by the next news, or now if some is waiting.
    pub(super) fn listen(&self, waker: Waker) {
        let contents = self.0.lock();
        if contents.grant.is_none() && !contents.is_nudged {
            replace_waker(contents, waker);
        } else {
            drop(contents);
            waker.wake();
        }
    }

    /// The grant, or `None` for a nudge.
    #[inline]
    pub(super) fn poll(&self, waker: &Waker) -> Poll<Option<T>> {
        let mut contents = self.0.lock();
        if contents.grant.is_some() || std::mem::take(&mut contents.is_nudged) {
            return Poll::Ready(contents.grant.take());
        }
        replace_waker(contents, waker.clone());
        Poll::Pending
    }

    /// Refuses deliveries from now on, and returns one that has been made.
    pub(super) fn close(&self) -> Option<T> {
        let mut contents = self.0.lock();
        contents.is_closed = true;
        contents.grant.take()
    }
}

/// The former waker is dropped after the lock, as it may be the last hold on a whole task.
fn replace_waker<T>(mut contents: MutexGuard<'_, Contents<T>>, waker: Waker) {
    let former = contents.waker.replace(waker);
    drop((contents, former));
}
