//! A box that runs one future after another, so that starting one allocates nothing.

use std::pin::Pin;
use std::sync::{Mutex, PoisonError};
use std::task::{Context, Poll};

pub(super) trait Reusable<In, Out>: Send + Sync {
    fn start(&mut self, input: In);

    fn poll(&mut self, cx: &mut Context<'_>) -> Poll<Out>;
}

/// `run` makes each future.
pub(super) fn reusable<In, F>(
    run: impl Fn(In) -> F + Send + Sync + 'static,
) -> Box<dyn Reusable<In, F::Output>>
where
    F: Future + Send + 'static,
{
    let running = Mutex::new(Box::pin(None));
    Box::new(Runner { run, running })
}

struct Runner<R, F> {
    run: R,
    /// Never locked. It lets a `Conn` be `Sync` though the driver's future is not.
    running: Mutex<Pin<Box<Option<F>>>>,
}

impl<R, F> Runner<R, F> {
    fn running(&mut self) -> Pin<&mut Option<F>> {
        let running = self.running.get_mut();
        running.unwrap_or_else(PoisonError::into_inner).as_mut()
    }
}

impl<In, R, F> Reusable<In, F::Output> for Runner<R, F>
where
    R: Fn(In) -> F + Send + Sync,
    F: Future + Send,
{
    fn start(&mut self, input: In) {
        let future = (self.run)(input);
        self.running().set(Some(future));
    }

    fn poll(&mut self, cx: &mut Context<'_>) -> Poll<F::Output> {
        match self.running().as_pin_mut() {
            Some(future) => future.poll(cx),
            None => Poll::Pending,
        }
    }
}
