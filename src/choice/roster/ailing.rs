//! Telling the operator of a host that fails, stalls or turns slow while it is still in rotation.
//!
//! A selecter may leave such a host long before it could be ejected, and a slow one never is. So
//! once a second each host's [`Conduct`] is compared with its own past and with the other hosts. It
//! is *suspect* if its lapses are too many for chance, or if it has long left requests unanswered,
//! unless the others have the same trouble. A host that stays suspect *ails*.
//!
//! This changes no traffic, and reads no host's share of it. A host that is only further away, or
//! that a quiet client leaves alone, has no lapses.

use std::sync::Arc;

use super::Roster;
use crate::choice::record::{
    Ailment, Conduct, Exclusions, HostRecord, Lapse, PerLapse, Period, Scale,
};
use crate::support::clock::{Nanos, SECOND};
use crate::values::event::EventKind;

/// A larger fleet is reviewed less often than once a second.
const HOSTS_PER_SECOND: usize = 10_000;
/// The share of what is usual that outlasts a review. It fades in about five minutes.
const KEPT: f64 = 1.0 - 1.0 / 300.0;
/// The evidence needed is what chance would give once in so many reviews.
const REVIEWS_PER_FALSE_ALARM: f64 = 1e5;
/// A kind of lapse that has never been seen counts as this many.
const UNSEEN: f64 = 0.1;
/// The share of an ailing host's uses that are taken to go badly.
const AILING_SHARE: f64 = 0.5;
/// The others share a fault if their lapses are twice the usual share and this much more,
const SHARED_LEAD: f64 = 0.03;
/// and are at least this many.
const SHARED_LAPSES: u64 = 3;
/// A slow host must take this many times as long as the quickest of the others.
const SLOWER_BY: Nanos = 2;
/// So many uses show how long a service's requests can take.
const FEWEST_USES: f64 = 100.0;
/// How long several requests may go unanswered, and how long one alone, which may just be long.
const SILENCE: Nanos = 2 * SECOND;
const LONE_SILENCE: Nanos = 6 * SECOND;

/// What is usual in the service, from the uses of hosts that were not set apart.
#[derive(Debug, Default)]
pub(super) struct Norms {
    next_review: Nanos,
    uses: f64,
    reviews: f64,
    lapses: PerLapse<f64>,
    longest_use: Nanos,
}

impl Norms {
    fn fade(&mut self) {
        self.uses *= KEPT;
        self.reviews = self.reviews * KEPT + 1.0;
        self.lapses = self.lapses.map(|count| count * KEPT);
        self.longest_use = (self.longest_use as f64 * KEPT) as Nanos;
    }

    fn learn(&mut self, conduct: &mut Conduct) {
        let period = conduct.period();
        self.uses += (period.good + period.bad()) as f64;
        for (total, count) in self.lapses.iter_mut().zip(period.lapses) {
            *total += f64::from(count);
        }
        self.longest_use = self.longest_use.max(period.longest);
        conduct.learn(KEPT);
    }

    fn scale(&self) -> Scale {
        let weight = |count: f64| (AILING_SHARE * self.uses / (count + UNSEEN)).ln().max(0.0);
        let uses_per_review = (self.uses / self.reviews.max(1.0)).max(1.0);
        Scale {
            weights: self.lapses.map(|count| weight(count) as f32),
            enough: (REVIEWS_PER_FALSE_ALARM * uses_per_review).ln() as f32,
        }
    }

    /// Whether the host has left its newest requests unanswered for far longer than any takes.
    fn is_silent(&self, record: &HostRecord, conduct: &Conduct, now: Nanos) -> bool {
        // A host with no past of its own is held to that of the others.
        let limit = (conduct.slow_limit()).or((self.uses >= FEWEST_USES).then_some(0));
        let (Some(silence), Some(limit)) = (record.signals.load.silence(now), limit) else {
            return false;
        };
        let patience = if silence.uses > 1 {
            SILENCE
        } else {
            LONE_SILENCE
        };
        silence.length >= patience.max(limit).max(self.longest_use.saturating_mul(2))
    }
}

/// The uses, since the last review, of the hosts where most went well.
#[derive(Clone, Copy, Default)]
struct Witnesses {
    good: u64,
    bad: u64,
    quickest: Option<Nanos>,
    /// How many other hosts were used.
    bad_hosts: usize,
}

impl Witnesses {
    fn among<'a>(hosts: impl Iterator<Item = &'a Arc<HostRecord>>) -> Self {
        let mut witnesses = Self::default();
        for record in hosts {
            let history = record.history();
            let period = history.conduct.period();
            if history.watch.ailment.is_some() {
                continue;
            }
            if period.went_well() {
                witnesses.good += period.good;
                witnesses.bad += period.bad();
                let latencies = [witnesses.quickest, period.mean_time()];
                witnesses.quickest = latencies.into_iter().flatten().min();
            } else if period.bad() > 0 {
                witnesses.bad_hosts += 1;
            }
        }
        witnesses
    }

    /// A host is no witness to its own conduct.
    fn without(mut self, own: &Period) -> Self {
        if own.went_well() {
            self.good = self.good.saturating_sub(own.good);
            self.bad = self.bad.saturating_sub(own.bad());
        } else if own.bad() > 0 {
            self.bad_hosts = self.bad_hosts.saturating_sub(1);
        }
        self
    }

    fn are_troubled(&self, norms: &Norms) -> bool {
        if self.good == 0 {
            return self.bad_hosts > 0;
        }
        let usual = norms.lapses.iter().sum::<f64>() / norms.uses.max(1.0);
        let share = self.bad as f64 / (self.good + self.bad) as f64;
        self.bad >= SHARED_LAPSES && share > 2.0 * usual + SHARED_LEAD
    }
}

/// What the evidence points to, unless the host is no slower than the others.
fn diagnose(conduct: &Conduct, witnesses: &Witnesses) -> Option<Ailment> {
    if !conduct.period().was_suspect {
        return None;
    }
    let (lapse, time) = conduct.last_lapse();
    match lapse {
        Lapse::Failed => Some(Ailment::Failing),
        Lapse::Stalled => Some(Ailment::Stalled),
        Lapse::Slow | Lapse::VerySlow => {
            let is_slower = witnesses
                .quickest
                .is_none_or(|best| time / SLOWER_BY >= best);
            is_slower.then(|| Ailment::Slow(conduct.slowdown()))
        }
    }
}

/// Ends one host's period, and returns any news of it.
fn review(
    record: &HostRecord,
    norms: &mut Norms,
    witnesses: Witnesses,
    now: Nanos,
) -> Option<(EventKind, Option<Ailment>)> {
    let history = &mut *record.history();
    let (conduct, watch) = (&mut history.conduct, &mut history.watch);
    let witnesses = witnesses.without(conduct.period());
    let mut news = None;
    if record.exclusions().has(Exclusions::OUT | Exclusions::TRIAL) {
        conduct.drop_evidence();
        watch.skip(now);
    } else {
        let suspicion = if watch.ailment.is_none() && witnesses.are_troubled(norms) {
            conduct.drop_evidence();
            None
        } else if norms.is_silent(record, conduct, now) {
            Some(Ailment::Stalled)
        } else {
            diagnose(conduct, &witnesses)
        };
        if suspicion.is_none() && watch.ailment.is_none() && conduct.has_ever_gone_well() {
            norms.learn(conduct);
        }
        news = watch.step(suspicion, conduct.is_spotless(), witnesses.good, now);
    }
    conduct.next_period(norms.scale());
    news.map(|kind| (kind, watch.ailment))
}

impl<T: Clone> Roster<T> {
    /// Reviews every host if that is due, and tells when it next is.
    pub(super) fn review_conduct(&self, now: Nanos) -> Nanos {
        let view = self.fresh_view();
        let hosts = || view.listed.iter().flat_map(|tier| &tier.list.records);
        let mut norms = self.norms.lock();
        if now < norms.next_review {
            return norms.next_review;
        }
        let seconds = 1 + view.everyone.len() / HOSTS_PER_SECOND;
        let next_review = now + SECOND * seconds as Nanos;
        norms.next_review = next_review;
        norms.fade();
        let witnesses = Witnesses::among(hosts());
        let news_of = |record| Some((record, review(record, &mut norms, witnesses, now)?));
        let news: Vec<_> = hosts()
            .map(|record| &**record)
            .filter_map(news_of)
            .collect();
        drop(norms);
        for (record, (kind, ailment)) in news {
            let reason = ailment.map(|ailment| record.with_recent_error(ailment, now));
            self.announce(record, kind, reason);
        }
        next_review
    }
}
