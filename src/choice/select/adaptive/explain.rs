//! Why a host gets little traffic, in words.

use std::time::Duration;

use super::MOST_COMPARED;
use super::cost::BestFigures;
use crate::choice::record::estimate::BadCounts;
use crate::choice::select::Choice;

/// A part of the cost is worth a mention if it multiplies it by this much. An idle host then gets
/// about a hundredth of what the best one does.
const NOTABLE: f32 = 1.5;

/// The greatest part of the cost of the host at `index`, beside hosts spread over the tier.
pub(super) fn explain(choice: &Choice<'_>, index: usize) -> Option<String> {
    let (hosts, now) = (&choice.list.records, choice.now);
    let host = hosts.get(index)?;
    let compared = || {
        (hosts
            .iter()
            .step_by(hosts.len().div_ceil(MOST_COMPARED))
            .chain([host]))
        .map(|host| &**host)
    };
    let best_figures = BestFigures::of(compared());
    let costs = compared().map(|host| best_figures.cost(host, now));
    let best = costs.min_by(|a, b| a.when_idle().total_cmp(&b.when_idle()))?;
    let (cost, summary) = (best_figures.cost(host, now), &host.signals.estimate);
    let typical = summary.typical_latency.get();
    if cost.when_idle() < NOTABLE * best.when_idle() {
        let is_warming = typical > NOTABLE * cost.latency;
        return is_warming.then(|| {
            format!(
                "warming up after an outage: takes {}, and took {}",
                time(typical),
                time(cost.latency)
            )
        });
    }
    let (slowness, run_factor) = (cost.latency / best.latency, cost.time / cost.latency);
    let slow_factor = 1.0 + cost.slow_excess / cost.time;
    let greatest = slowness.max(run_factor).max(slow_factor).max(cost.penalty);
    let silence = host.signals.load.silence(now);
    Some(match (summary.run(), silence) {
        _ if greatest == slowness => {
            format!(
                "slower: takes {}, against {} elsewhere",
                time(cost.latency),
                time(best.latency)
            )
        }
        _ if greatest == slow_factor => format!(
            "often slow: at least {:.0}% of replies take about {}",
            summary.slow_rate.least.get() * 100.0,
            time(summary.slow_time.get()),
        ),
        (BadCounts { failed: 1, .. }, _) if greatest == run_factor => {
            "its last request failed".into()
        }
        (
            BadCounts {
                failed: count @ 2..,
                ..
            },
            _,
        ) => format!("its last {count} requests failed"),
        _ if cost.penalty > 1.0 => "fails more often, or scores lower, than other hosts".into(),
        (_, Some(silence)) => format!("stalled: no reply for {}", time(silence.length as f32)),
        _ => format!(
            "just turned slow: its last reply took {}",
            time(summary.run_fastest.get())
        ),
    })
}

fn time(nanoseconds: f32) -> String {
    format!("{:.1?}", Duration::from_nanos(nanoseconds as u64))
}
