//! Waiting for a service's first connection, and for its last.

use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use tokio::time::{timeout, timeout_at};

use super::hunt::Hunt;
use super::shared::Shared;
use crate::contain::contain;
use crate::driver::Driver;
use crate::error::{Cause, GetError, GetErrorKind};
use crate::options::GetOptions;
use crate::pool::PATIENCE;

/// How many untried hosts `ready` dials at once, where none is prespawned.
const READY_BREADTH: usize = 4;

/// What `close` left behind.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct CloseReport {
    /// Connections that were still open at the deadline. Each is closed when it comes
    /// back. When this is 0, none remains.
    pub unreturned: usize,
}

impl<D: Driver> Shared<D> {
    pub(super) async fn ready(&self) -> Result<(), GetError<D::Error>> {
        let options = GetOptions::new();
        let hunt = Hunt::new(&options, self.now(), self.limits.wait_timeout, None);
        loop {
            let progress = self.progress.notified();
            let now = self.now();
            let kind = match self.press_for_first_conn() {
                Ok(()) => return Ok(()),
                Err(_) if self.is_closed() => GetErrorKind::Closed,
                Err(Obstacle::Permanent) => GetErrorKind::Unreachable,
                Err(Obstacle::Passing(kind)) if now >= hunt.deadline => kind,
                Err(Obstacle::Passing(_)) => {
                    let until = hunt.deadline.min(now + PATIENCE);
                    let _ = timeout_at(self.roster.clock.instant(until), progress).await;
                    continue;
                }
            };
            return Err(self.explain(kind, hunt));
        }
    }

    fn press_for_first_conn(&self) -> Result<(), Obstacle> {
        let seats = self.roster.seats();
        if seats.iter().any(|seat| seat.stock.lock().open() > 0) {
            return Ok(());
        }
        let (mut listed, mut untried, mut refused) = (0, 0, 0);
        for seat in seats.iter().filter(|seat| seat.minimum().is_some()) {
            listed += 1;
            let mut stock = seat.stock.lock();
            stock.gate.hurry(&self.limits);
            untried += usize::from(!stock.gate.is_troubled());
            stock.wants_spare = untried <= READY_BREADTH && stock.open() == 0;
            let cause = stock.dial_cause.clone();
            drop(stock);
            seat.settle();
            if let Some(Cause::Driver(error)) = cause {
                refused += usize::from(contain(|| self.driver.is_permanent(&error)) == Some(true));
            }
        }
        Err(match listed {
            0 => Obstacle::Passing(GetErrorKind::NoHosts),
            _ if refused == listed => Obstacle::Permanent,
            _ if untried == 0 => Obstacle::Passing(GetErrorKind::Unreachable),
            _ => Obstacle::Passing(GetErrorKind::Timeout),
        })
    }

    pub(super) async fn close(&self) -> CloseReport {
        self.begin_close();
        let drained = async {
            loop {
                let progress = self.progress.notified();
                if self.conns.load(SeqCst) == 0 {
                    break;
                }
                progress.await;
            }
        };
        // Even with no deadline, idle connections get a moment to go.
        let deadline = self.limits.close_deadline.max(Duration::from_millis(1));
        tokio::select! {
            biased;
            () = self.stopped() => {}
            _ = timeout(deadline, drained) => {}
        }
        let unreturned = self.conns.load(SeqCst);
        if unreturned > 0 {
            tracing::warn!(
                service = &*self.roster.name,
                unreturned,
                "closed with connections still lent"
            );
        }
        self.stop();
        self.reporter.settle().await;
        CloseReport { unreturned }
    }
}

enum Obstacle {
    Passing(GetErrorKind),
    /// Every host refuses in a way that waiting will not cure.
    Permanent,
}
