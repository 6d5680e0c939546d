//! A caller's place in the queue.

use std::future::poll_fn;
use std::sync::Arc;
use std::task::{Poll, Waker};

use super::hunt::Hunt;
use super::mailbox::Mailbox;
use super::queue::{Number, Queued, Waiter};
use super::seat::Lease;
use super::shared::Shared;
use super::wants::Wants;
use crate::driver::Driver;
use crate::error::GetErrorKind;
use crate::sync::MutexGuard;

/// Dropping it passes on whatever was granted meanwhile.
pub(super) struct Place<'a, D: Driver> {
    shared: &'a Shared<D>,
    taken: Option<(Number, Arc<Mailbox<Lease<D>>>)>,
    /// The caller has been served once, by a connection that proved unfit.
    at_front: bool,
    has_followed: bool,
}

impl<'a, D: Driver> Place<'a, D> {
    pub(super) fn new(shared: &'a Shared<D>, at_front: bool) -> Self {
        Self {
            shared,
            taken: None,
            at_front,
            has_followed: false,
        }
    }

    pub(super) fn is_taken(&self) -> bool {
        self.taken.is_some()
    }

    /// Queues behind a waiter who has already found every host full, if the last is one.
    #[inline]
    pub(super) fn follow(&mut self, hunt: &Hunt<'_, D::Error>, waker: &Waker) -> bool {
        if self.at_front || !hunt.options.is_plain() || hunt.now >= hunt.deadline {
            return false;
        }
        let mailbox = Arc::new(Mailbox::new(waker.clone()));
        let state = self.shared.queue.state.lock();
        let last = (state.line.back()).filter(|last| last.wants.is_typical && !last.is_nudged);
        let Some(last) = last.filter(|_| state.line.len() < self.shared.limits.max_waiters) else {
            return false;
        };
        let mut wants = Wants::roaming(last.wants.rank, last.wants.anyway, hunt.deadline);
        wants.is_typical = true;
        self.join(state, wants, mailbox, false);
        self.has_followed = true;
        true
    }

    pub(super) fn has_followed(&self) -> bool {
        self.has_followed
    }

    /// Queues, or changes what is wanted. `epoch` was read before the plan was made.
    pub(super) fn hold(
        &mut self,
        mut wants: Wants<D>,
        epoch: u64,
        waker: Waker,
    ) -> Result<(), GetErrorKind> {
        let queue = &self.shared.queue;
        let mailbox = match &self.taken {
            Some((_, mailbox)) => {
                mailbox.listen(waker);
                mailbox.clone()
            }
            None => Arc::new(Mailbox::new(waker)),
        };
        let mut state = queue.state.lock();
        let is_outdated = queue.epoch() != epoch;
        match self.taken {
            Some((number, _)) => {
                let is_earlier = queue.revise(&mut state, number, &mut wants, is_outdated);
                self.unlock(state, is_earlier);
            }
            None if state.line.len() >= self.shared.limits.max_waiters => {
                return Err(GetErrorKind::QueueFull);
            }
            None => self.join(state, wants, mailbox.clone(), is_outdated),
        }
        if is_outdated {
            mailbox.nudge();
        }
        Ok(())
    }

    #[inline]
    fn join(
        &mut self,
        mut state: MutexGuard<'_, Queued<D>>,
        wants: Wants<D>,
        mailbox: Arc<Mailbox<Lease<D>>>,
        is_nudged: bool,
    ) {
        let is_earlier = state.set_alarm(wants.wake_at);
        let number = state.next_number(self.at_front);
        let waiter = Waiter {
            number,
            wants,
            mailbox: mailbox.clone(),
            is_nudged,
        };
        self.shared.queue.insert(&mut state, waiter, self.at_front);
        self.unlock(state, is_earlier);
        self.taken = Some((number, mailbox));
    }

    #[inline]
    fn unlock(&self, state: MutexGuard<'_, Queued<D>>, is_alarm_earlier: bool) {
        drop(state);
        if is_alarm_earlier {
            self.shared.upkeep.notify_one();
        }
    }

    /// Waits for a connection, or `None` when it is time to plan again. It must be first
    /// polled by the poll that queued, whose waker is the one on file. It then always yields,
    /// so that a run of nudges cannot hold up the thread.
    #[inline]
    pub(super) fn next(&mut self) -> impl Future<Output = Option<Lease<D>>> {
        let mut is_first = true;
        poll_fn(move |cx| {
            if std::mem::take(&mut is_first) {
                return Poll::Pending;
            }
            let Some((_, mailbox)) = &self.taken else {
                return Poll::Ready(None);
            };
            let news = mailbox.poll(cx.waker());
            if let Poll::Ready(Some(_)) = news {
                self.taken = None;
            }
            news
        })
    }

    /// Leaves the queue, with the connection if one was granted meanwhile.
    pub(super) fn leave(&mut self) -> Option<Lease<D>> {
        let (number, mailbox) = self.taken.take()?;
        let queue = &self.shared.queue;
        let mut state = queue.state.lock();
        let waiter = (state.position(number)).and_then(|index| queue.remove(&mut state, index));
        drop((state, waiter));
        mailbox.close()
    }
}

impl<D: Driver> Drop for Place<'_, D> {
    #[inline]
    fn drop(&mut self) {
        if self.is_taken()
            && let Some(lease) = self.leave()
        {
            lease.give_up();
        }
    }
}
