//! Keeps a panic in a user's code from reaching work that is not theirs.

use std::future::poll_fn;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::pin;
use std::task::Poll;

/// Runs `work`; `None` if it panicked.
#[inline]
pub(crate) fn contain<T>(work: impl FnOnce() -> T) -> Option<T> {
    catch_unwind(AssertUnwindSafe(work)).ok()
}

/// Makes a future and runs it; `None` if either step panicked.
#[inline]
pub(crate) async fn contain_async<F: Future>(start: impl FnOnce() -> F) -> Option<F::Output> {
    let mut work = pin!(contain(start)?);
    poll_fn(|cx| match contain(|| work.as_mut().poll(cx)) {
        Some(progress) => progress.map(Some),
        None => Poll::Ready(None),
    })
    .await
}
