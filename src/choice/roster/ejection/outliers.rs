//! Finding hosts whose failure rate stands out, by a test of two proportions.

use std::sync::Arc;

use crate::choice::record::{Exclusions, HostRecord};
use crate::choice::roster::Roster;
use crate::choice::roster::table::Table;

/// A rate must lead the others' by this many standard errors.
const SIGNIFICANCE: f64 = 3.5;

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Tally {
    requests: u64,
    failures: u64,
}

impl Tally {
    fn less(self, other: Self) -> Self {
        Self {
            requests: self.requests.saturating_sub(other.requests),
            failures: self.failures.saturating_sub(other.failures),
        }
    }

    fn rate(self) -> f64 {
        self.failures as f64 / self.requests.max(1) as f64
    }
}

impl<T> Roster<T> {
    pub(super) fn tally(&self, record: &HostRecord) -> Tally {
        let all = record.history().requests;
        let (requests, failures) = self.blame.with(|blame| blame.tally(record.id, all));
        Tally { requests, failures }
    }

    /// Hosts whose failure rate stands out, worst first, with their rate and the others'.
    pub(super) fn outliers(&self, table: &mut Table<T>) -> Vec<(Arc<HostRecord>, f64, f64)> {
        let rules = &self.policy.ejection;
        let mut all = Tally::default();
        let mut suspects = Vec::new();
        for entry in table.entries.values_mut() {
            if entry
                .record
                .exclusions()
                .has(Exclusions::OUT | Exclusions::TRIAL)
            {
                continue;
            }
            let totals = self.tally(&entry.record);
            let recent = totals.less(entry.ejections.judged);
            all.requests += recent.requests;
            all.failures += recent.failures;
            // A quiet host keeps its tally until there is enough to judge.
            if recent.requests >= rules.min_requests {
                entry.ejections.judged = totals;
                suspects.extend((recent.failures > 0).then(|| (entry.record.clone(), recent)));
            }
        }
        suspects.retain(|&(_, own)| {
            let others = all.less(own);
            let scale = 1.0 / own.requests as f64 + 1.0 / others.requests as f64;
            let error = (all.rate() * (1.0 - all.rate()) * scale).sqrt();
            let lead = own.rate() - others.rate();
            lead > rules.failure_rate_lead && lead > SIGNIFICANCE * error
        });
        suspects.sort_by(|a, b| b.1.rate().total_cmp(&a.1.rate()));
        let rates = |(record, own): (_, Tally)| (record, own.rate(), all.less(own).rate());
        suspects.into_iter().map(rates).collect()
    }
}
