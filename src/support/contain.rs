//! Keeps a panic in a user's code from reaching work that is not theirs.

use std::future::poll_fn;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::{Pin, pin};
use std::task::Poll;

use super::lock_order::assert_unlocked;

/// Runs `work`; `None` if it panicked.
#[inline]
pub(crate) fn contain<T>(work: impl FnOnce() -> T) -> Option<T> {
    assert_unlocked();
    catch_unwind(AssertUnwindSafe(work)).ok()
}

/// Makes a future and runs it; `None` if either step panicked. Cancelling it cannot panic.
pub(crate) async fn contain_async<F: Future>(start: impl FnOnce() -> F) -> Option<F::Output> {
    let work = pin!(contain(start));
    let mut work = Contained(work);
    poll_fn(|cx| {
        let work = work.0.as_mut().as_pin_mut();
        match work.and_then(|work| contain(|| work.poll(cx))) {
            Some(progress) => progress.map(Some),
            None => Poll::Ready(None),
        }
    })
    .await
}

struct Contained<'a, F>(Pin<&'a mut Option<F>>);

impl<F> Drop for Contained<'_, F> {
    fn drop(&mut self) {
        contain(|| self.0.set(None));
    }
}
