//! Why a host gets little traffic, in words.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::MOST_COMPARED;
use super::cost::BestFigures;
use super::working_set::WorkingSet;
use crate::choice::record::estimate::slow_limit;
use crate::choice::record::tuning;
use crate::choice::select::Choice;

const OUTSIDER: &str = "waits its turn: this client is quiet, so it uses a few hosts at a time";

/// The greatest part of the cost of the host at `index`, beside the hosts that are in use.
pub(super) fn explain(
    choice: &Choice<'_>,
    index: usize,
    set: Option<&WorkingSet>,
) -> Option<String> {
    let hosts = &choice.list.records;
    let host = hosts.get(index)?;
    let places = set.and_then(|set| set.places(choice));
    let in_use: Vec<usize> = match places {
        Some(places) => places
            .iter()
            .map(|place| choice.index_at(place.load(Relaxed)))
            .collect(),
        None => (0..hosts.len())
            .step_by(hosts.len().div_ceil(MOST_COMPARED))
            .collect(),
    };
    let compared = in_use.iter().chain([&index]).map(|&index| &*hosts[index]);
    let figures = BestFigures::of(compared.clone());
    let costs = compared.map(|host| figures.cost(host, choice.now));
    let best = costs.min_by(|a, b| a.when_idle().total_cmp(&b.when_idle()))?;
    let cost = figures.cost(host, choice.now);
    let slowness = cost.latency / best.latency;
    let slow_factor = 1.0 + cost.slow_excess / cost.time;
    let greatest = slowness
        .max(cost.run_factor)
        .max(slow_factor)
        .max(cost.penalty);

    let summary = &host.signals.estimate;
    let typical = summary.typical_latency.get();
    // A quiet client has had few replies from an outsider, so only a wide gap means anything.
    if places.is_some() && !in_use.contains(&index) && greatest < slow_limit(1.0) {
        return Some(OUTSIDER.into());
    }
    if greatest < tuning::NOTABLY_WORSE || cost.when_idle() <= best.when_idle() {
        let is_warming = typical > tuning::NOTABLY_WORSE * cost.latency;
        let (now, before) = (time(typical), time(cost.latency));
        return is_warming
            .then(|| format!("warming up after an outage: takes {now}, and took {before}"));
    }
    let failed = summary.run().failed;
    Some(if greatest == slowness {
        format!("slower: takes {slowness:.1} times as long as the best host")
    } else if greatest == slow_factor {
        let percent = summary.slow_rate.least.get() * 100.0;
        let slow_time = time(summary.slow_time.get());
        format!("often slow: at least {percent:.0}% of replies take about {slow_time}")
    } else if failed == 1 && greatest == cost.run_factor {
        "its last request failed".into()
    } else if failed > 1 {
        format!("its last {failed} requests failed")
    } else if cost.penalty > 1.0 {
        "fails more often, or scores lower, than other hosts".into()
    } else if let Some(silence) = host.signals.load.silence(choice.now) {
        format!("stalled: no reply for {}", time(silence.length as f32))
    } else {
        let last = time(summary.run_fastest.get());
        format!("just turned slow: its last reply took {last}")
    })
}

fn time(nanoseconds: f32) -> String {
    format!("{:.1?}", Duration::from_nanos(nanoseconds as u64))
}
