//! Gathers what a failed borrow's error tells.

use std::collections::HashSet;
use std::time::Duration;

use super::hunt::Hunt;
use super::shared::Shared;
use crate::driver::Driver;
use crate::error::{Cause, Counts, Details, GetError, GetErrorKind, Step};
use crate::telemetry::Counter;

impl<D: Driver> Shared<D> {
    #[cold]
    pub(super) fn fail(&self, kind: GetErrorKind, hunt: Hunt<'_, D::Error>) -> GetError<D::Error> {
        if kind != GetErrorKind::NoHosts && !hunt.is_detour {
            self.meter.count(Counter::GetFails);
        }
        self.explain(kind, hunt)
    }

    pub(super) fn explain(
        &self,
        kind: GetErrorKind,
        hunt: Hunt<'_, D::Error>,
    ) -> GetError<D::Error> {
        let seats = self.roster.seats();
        let mut counts = Counts {
            hosts: seats.len(),
            waiters: self.queue.len(),
            ..Counts::default()
        };
        let mut failures = Vec::new();
        let mut unanswered = Vec::new();
        for seat in seats.iter() {
            let stock = seat.stock.lock();
            counts.idle += stock.idle();
            counts.lent += stock.busy();
            counts.dialling += stock.gate.pending();
            if hunt.options.avoid.contains(&seat.member.address) {
                continue;
            }
            match &stock.dial_cause {
                Some(cause) if stock.gate.is_failing() => {
                    failures.push(seat.failure(Step::Dial, cause.clone()))
                }
                _ if stock.gate.pending() > 0 => {
                    unanswered.push(seat.failure(Step::Dial, Cause::Unanswered))
                }
                _ => {}
            }
        }
        // One failure a host: a failed dial tells most, and one still under way least.
        let setbacks = hunt.setbacks.into_iter().map(|setback| setback.failure);
        let mut named: HashSet<_> = failures.iter().map(|f| f.address.clone()).collect();
        let others = setbacks.chain(unanswered);
        failures.extend(others.filter(|failure| named.insert(failure.address.clone())));
        let unlisted_failures = failures
            .len()
            .saturating_sub(GetError::<D::Error>::MOST_FAILURES);
        failures.truncate(GetError::<D::Error>::MOST_FAILURES);
        let lacks_hosts =
            seats.is_empty() || matches!(kind, GetErrorKind::Unreachable | GetErrorKind::AllOut);
        GetError(Box::new(Details {
            service: self.roster.name.clone(),
            kind: if self.is_closed() {
                GetErrorKind::Closed
            } else {
                kind
            },
            waited: Duration::from_nanos(self.now().saturating_sub(hunt.started)),
            counts,
            failures,
            unlisted_failures,
            lookup: self
                .background
                .failure()
                .filter(|_| lacks_hosts && !self.is_closed()),
        }))
    }
}
