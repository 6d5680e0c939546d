//! What only a quiet client goes by, as it has too few replies to wait for proof.
//!
//! Chance moves such a client's figures far, and the further the more uneven its replies are. So
//! each preference here grows with their *scatter*, which is the hosts' mean spread. Where every
//! reply takes the same time, there is none.

use super::working_set::WorkingSet;
use super::{Compared, are_all_compared};
use crate::choice::record::tuning;
use crate::choice::select::Choice;

/// Sets the `hint_factor` of each host.
pub(super) fn apply(choice: &Choice<'_>, set: &WorkingSet, compared: &mut [Compared<'_>]) {
    let has_weights = !choice.list.running_weights.is_empty();
    // Hosts that were drawn by weight have had the rest of their due.
    let weight_share = if are_all_compared(choice, compared) {
        1.0
    } else {
        0.5
    };
    let spread = |one: &Compared<'_>| one.host.signals.estimate.spread.get();
    let scatter = compared.iter().map(spread).sum::<f32>() / compared.len() as f32;
    for one in compared {
        let signals = &one.host.signals;
        let service_uses = one.host.rules.baseline.uses();
        one.hint_factor = signals.estimate.recent.factor(service_uses);
        // Each client that moves to a host that has turned slow adds a request to its queue.
        if set.is_last_winner(one.index) && one.load == 0.0 {
            one.hint_factor /= 1.0 + tuning::STAY_BONUS * scatter;
        }
        // Or else luck would share the requests out evenly, whatever the weights.
        if has_weights {
            let power = tuning::WEIGHT_POWER * weight_share * scatter;
            one.hint_factor *= signals.inverse_weight.get().powf(power);
        }
    }
}
