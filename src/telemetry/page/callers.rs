//! Whether a service is failing its callers, which no host's figures may show.
//!
//! Under overload every host can be well while most callers are shed, time out or give up. So
//! the verdict comes from the service's own counters, over the last few seconds.

use std::collections::VecDeque;

use crate::telemetry::meter::{Counter, Meter, Timer};

/// The steps of the log that a verdict covers, so that sparse traffic does not make it flicker.
const WINDOW_STEPS: usize = 5;
/// The share of failed callers from which a service is sick. The shipped alerts use the same.
const SICK_SHARE: f64 = 0.05;

/// How borrows and calls ended, either in all or over a span of time.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Outcomes {
    lent: u64,
    get_errors: u64,
    get_timeouts: u64,
    shed: u64,
    cancelled: u64,
    dropped: u64,
    call_errors: u64,
    call_timeouts: u64,
    hedges: u64,
}

impl Outcomes {
    pub(super) fn read(meter: &Meter) -> Self {
        Self {
            lent: meter.timed(Timer::Lent),
            get_errors: meter.counted(Counter::GetErrors),
            get_timeouts: meter.counted(Counter::GetTimeouts),
            shed: meter.counted(Counter::GetShed),
            cancelled: meter.counted(Counter::GetCancelled),
            dropped: meter.counted(Counter::ConnsDropped),
            call_errors: meter.counted(Counter::CallErrors),
            call_timeouts: meter.counted(Counter::CallTimeouts),
            hedges: meter.counted(Counter::Hedges),
        }
    }

    fn since(self, earlier: Self) -> Self {
        Self {
            lent: self.lent.saturating_sub(earlier.lent),
            get_errors: self.get_errors.saturating_sub(earlier.get_errors),
            get_timeouts: self.get_timeouts.saturating_sub(earlier.get_timeouts),
            shed: self.shed.saturating_sub(earlier.shed),
            cancelled: self.cancelled.saturating_sub(earlier.cancelled),
            dropped: self.dropped.saturating_sub(earlier.dropped),
            call_errors: self.call_errors.saturating_sub(earlier.call_errors),
            call_timeouts: self.call_timeouts.saturating_sub(earlier.call_timeouts),
            hedges: self.hedges.saturating_sub(earlier.hedges),
        }
    }

    /// The share of callers that failed; `None` if there were no callers.
    pub(super) fn failure_share(self) -> Option<f64> {
        // Of a hedged call's two runs one is abandoned, and its caller is none the worse.
        let abandoned = (self.cancelled + self.dropped).saturating_sub(self.hedges);
        // A call that got no connection is in both counts, so they cannot be added.
        let failed = self.call_errors.max(self.get_errors + abandoned);
        // A loan may end in a later span than it began in.
        let callers = failed.max(self.lent + self.get_errors + self.cancelled);
        (callers > 0).then(|| failed as f64 / callers as f64)
    }

    /// How callers are failing, the commonest way first; `None` if too few are.
    pub(super) fn sickness(self) -> Option<String> {
        self.failure_share().filter(|&share| share >= SICK_SHARE)?;
        let refused = (self.get_errors).saturating_sub(self.shed + self.get_timeouts);
        let call_failures = self.call_errors.saturating_sub(self.call_timeouts);
        let mut ways = [
            (self.shed, "shed under overload"),
            (self.get_timeouts, "timed out waiting for a connection"),
            (refused, "got no connection"),
            (self.cancelled, "gave up waiting"),
            (self.dropped, "ended with no outcome"),
            (self.call_timeouts, "calls timed out"),
            (call_failures, "calls failed"),
        ];
        ways.sort_by_key(|&(count, _)| std::cmp::Reverse(count));
        let seen = ways.iter().filter(|(count, _)| *count > 0);
        let texts: Vec<_> = seen.map(|(count, way)| format!("{count} {way}")).collect();
        Some(texts.join(", "))
    }
}

/// The totals at each of the last few steps, the oldest first. It is never empty.
#[derive(Debug)]
pub(super) struct Window(VecDeque<Outcomes>);

impl Window {
    pub(super) fn new(totals: Outcomes) -> Self {
        Self(VecDeque::from([totals]))
    }

    pub(super) fn step(&mut self, totals: Outcomes) {
        if self.0.len() == WINDOW_STEPS {
            self.0.pop_front();
        }
        self.0.push_back(totals);
    }

    /// What happened between the window's start and `totals`.
    pub(super) fn until(&self, totals: Outcomes) -> Outcomes {
        totals.since(self.0[0])
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn outcomes(lent: u64, counts: &[(Counter, u64)]) -> Outcomes {
        let meter = Meter::new(1.0, 0);
        (0..lent).for_each(|_| meter.lent(0, || None));
        for &(counter, times) in counts {
            (0..times).for_each(|_| meter.count(counter));
        }
        Outcomes::read(&meter)
    }

    #[test]
    fn a_call_that_got_no_connection_is_one_failed_caller() {
        let counts = [Counter::GetErrors, Counter::GetShed, Counter::CallErrors];
        let overloaded = outcomes(25, &counts.map(|counter| (counter, 75)));
        assert_eq!(overloaded.failure_share(), Some(0.75));
        assert!(overloaded.sickness().unwrap().starts_with("75 shed"));
    }

    #[test]
    fn the_losers_of_hedged_calls_are_not_failed_callers() {
        let hedged = outcomes(100, &[(Counter::Hedges, 20), (Counter::ConnsDropped, 20)]);
        assert_eq!(hedged.failure_share(), Some(0.0));
        assert_eq!(hedged.sickness(), None);
    }

    #[test]
    fn failures_leave_the_window_after_its_last_step() {
        let mut window = Window::new(Outcomes::default());
        let totals = outcomes(0, &[(Counter::GetCancelled, 3)]);
        for _ in 0..WINDOW_STEPS {
            let sickness = window.until(totals).sickness();
            assert_eq!(sickness.as_deref(), Some("3 gave up waiting"));
            window.step(totals);
        }
        assert_eq!(window.until(totals).failure_share(), None);
    }
}
