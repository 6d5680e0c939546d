//! What only a quiet client goes by, as it has too few replies to wait for proof.
//!
//! It acts on each host's last few replies. Chance moves its figures far, and the further the more
//! uneven replies are. So it also leans toward its last choice and toward heavy hosts, by the
//! *scatter*, which is the hosts' mean spread. Where every reply takes the same time, that is 0.

use super::working_set::WorkingSet;
use super::{Compared, are_all_compared};
use crate::choice::record::tuning;
use crate::choice::select::Choice;

/// Sets the `hint_factor` of each host.
pub(super) fn apply(choice: &Choice<'_>, set: &WorkingSet, compared: &mut [Compared<'_>]) {
    let has_weights = !choice.list.running_weights.is_empty();
    let spread = |one: &Compared<'_>| one.host.signals.estimate.spread.get();
    let scatter = compared.iter().map(spread).sum::<f32>() / compared.len() as f32;
    let weight_power = if are_all_compared(choice, compared) {
        tuning::WEIGHT_POWER * scatter
    } else {
        tuning::DRAWN_WEIGHT_POWER * scatter
    };
    // All the hosts share one baseline.
    let service_uses = compared[0].host.rules.baseline.uses();
    for one in compared {
        let signals = &one.host.signals;
        one.hint_factor = signals.estimate.recent.factor(service_uses);
        // Each client that moves to a host that has turned slow adds a request to its queue.
        if set.is_last_winner(one.index) && one.load == 0.0 {
            one.hint_factor /= 1.0 + tuning::STAY_BONUS * scatter;
        }
        // Or else luck would share the requests out evenly, whatever the weights.
        if has_weights {
            one.hint_factor *= signals.inverse_weight.get().powf(weight_power);
        }
    }
}
