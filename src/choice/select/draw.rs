//! Ways of drawing from a choice that several strategies share.

use super::{Candidate, Choice, HostId};

impl<'a> Choice<'a> {
    /// Draws in proportion to weight times `appeal`; `None` if no host has any.
    ///
    /// One pass, so figures that other threads change meanwhile cannot leave it without a host.
    pub(super) fn draw_by(
        &mut self,
        mut appeal: impl FnMut(Candidate<'a>) -> f64,
    ) -> Option<usize> {
        let (mut total, mut drawn) = (0.0, None);
        for (index, host) in self.hosts().enumerate() {
            let share = host.weight() * appeal(host);
            if share > 0.0 {
                total += share;
                if drawn.is_none() || self.random() * total < share {
                    drawn = Some(index);
                }
            }
        }
        drawn
    }

    /// Two hosts drawn by weight, which differ unless there is only one.
    pub(super) fn draw_two(&mut self) -> [usize; 2] {
        let (first, second, count) = (self.draw(), self.draw(), self.count());
        if first != second {
            return [first, second];
        }
        [first, (first + 1 + self.rng.below(count - 1)) % count]
    }

    /// The host at `point` of 2^32, where the hosts lie in a line, each as long as its weight.
    pub(super) fn index_at(&self, point: u32) -> usize {
        let share = f64::from(point) / (f64::from(u32::MAX) + 1.0);
        let sums = &self.list.running_weights;
        match sums.last() {
            Some(total) => sums.partition_point(|&sum| sum <= share * total),
            None => (share * self.count() as f64) as usize,
        }
    }

    /// The first host whose id is at least `id`, wrapping around.
    pub(super) fn at_or_after(&self, id: HostId) -> usize {
        let (Ok(index) | Err(index)) = self.position(id);
        index % self.count()
    }

    /// The tier on offer. During spill-over, tiers alternate from one choice to the next.
    pub(super) fn tier(&self) -> u32 {
        self.host(0).record.rank()
    }

    /// The best of the scores on offer, or 1 when no host has one.
    pub(super) fn best_score(&self) -> f64 {
        let scores = self.hosts().filter_map(|host| host.score());
        scores
            .map(|score| score.value())
            .reduce(f64::max)
            .unwrap_or(1.0)
    }
}

impl Candidate<'_> {
    /// The host's score. One that has none ties with the `best`, one request at a time:
    /// it gets tried, but cannot take all the traffic by never earning a score.
    pub(super) fn score_or_trial(&self, best: f64) -> Option<f64> {
        match self.score() {
            Some(score) => Some(score.value()),
            None => (self.in_flight() == 0).then_some(best),
        }
    }
}

impl HostId {
    pub(super) const FIRST: Self = Self(0);

    pub(super) fn next(self) -> Self {
        Self(self.0 + 1)
    }
}
