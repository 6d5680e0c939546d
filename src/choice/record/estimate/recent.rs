//! How a host's last few replies compare with its typical latency.
//!
//! A quiet client cannot see the queues that other clients make, except in its own replies. It
//! cannot wait for proof either, and loses little by moving between like hosts on a hint.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use super::latency::slow_limit;
use crate::choice::record::tuning;
use crate::support::sync::AtomicF32;

#[derive(Debug, Default)]
pub(crate) struct Recent {
    /// The factor less 1, as of the last reply.
    surplus: AtomicF32,
    /// The service's count of uses then, which may wrap.
    service_uses: AtomicU32,
}

impl Recent {
    /// How many times its typical latency the host takes now. It returns to 1 with no news.
    pub(crate) fn factor(&self, service_uses: u64) -> f32 {
        let age = (service_uses as u32).wrapping_sub(self.service_uses.load(Relaxed));
        1.0 + self.surplus.get() * (1.0 - age as f32 / tuning::RECENT_MEMORY).max(0.0)
    }

    /// Adds a reply that took `ratio` times the typical latency; infinite for a failure.
    pub(super) fn add(&self, ratio: f32, service_uses: u64) {
        // The bound keeps one long request from sending traffic to a far host.
        let ratio = ratio.min(slow_limit(slow_limit(1.0)));
        let factor = self.factor(service_uses);
        self.surplus
            .set(factor + (ratio - factor) * tuning::RECENT_SHARE - 1.0);
        self.service_uses.store(service_uses as u32, Relaxed);
    }
}
