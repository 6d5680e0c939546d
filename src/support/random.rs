//! Seeded chance, and a hash that never changes.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use rand::TryRng;

use crate::support::clock::Nanos;
use crate::support::sync::Striped;

const GOLDEN: u64 = 0x9e37_79b9_7f4a_7c15;
/// The step from one turn's generators to the next: odd, and unrelated to the step within them.
const STRIDE: u64 = 0xd134_2543_de82_ef95;

/// The finaliser of SplitMix64 (Steele, Lea and Flood). Keys are placed by it: never change it.
pub(crate) fn mix(mut bits: u64) -> u64 {
    bits = (bits ^ (bits >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    bits = (bits ^ (bits >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    bits ^ (bits >> 31)
}

/// A cheaper mix, by one wide multiplication as in wyrand, for chance that need not last.
pub(crate) fn scramble(bits: u64) -> u64 {
    let bits = bits.wrapping_mul(STRIDE);
    let product = u128::from(bits) * u128::from(bits ^ GOLDEN);
    product as u64 ^ (product >> 64) as u64
}

/// 64-bit FNV-1a, then [`mix`]. The same in every process and release.
pub(crate) fn stable_hash(bytes: &[u8]) -> u64 {
    mix(bytes.iter().fold(0xcbf2_9ce4_8422_2325, |hash, &byte| {
        (hash ^ u64::from(byte)).wrapping_mul(0x0100_0000_01b3)
    }))
}

pub(crate) fn seed_from_os() -> u64 {
    // Chance here only spreads load, so a seed that differs between processes will do.
    let fallback = || mix(u64::from(std::process::id()));
    rand::rngs::SysRng
        .try_next_u64()
        .unwrap_or_else(|_| fallback())
}

/// A SplitMix64 generator. Its one word of state lets [`RngSource`] deal them out without a lock.
#[derive(Clone, Debug)]
pub(crate) struct Rng {
    state: u64,
    /// From [`RngSource`], a number that rises by 1 with each of a thread's generators.
    pub(crate) turn: u64,
}

impl Rng {
    pub(crate) fn new(seed: u64) -> Self {
        Self {
            state: seed,
            turn: 0,
        }
    }

    pub(crate) fn bits(&mut self) -> u64 {
        self.state = self.state.wrapping_add(GOLDEN);
        mix(self.state)
    }

    /// Uniform in `0.0..1.0`.
    pub(crate) fn unit(&mut self) -> f64 {
        (self.bits() >> 11) as f64 / (1u64 << 53) as f64
    }

    /// Uniform in `0..bound`; 0 when that is empty.
    pub(crate) fn below(&mut self, bound: usize) -> usize {
        ((u128::from(self.bits()) * bound as u128) >> 64) as usize
    }

    /// `span`, less a random part of up to `share` of it.
    pub(crate) fn shorten(&mut self, span: Nanos, share: f64) -> Nanos {
        span.saturating_sub((span as f64 * share * self.unit()) as Nanos)
    }
}

/// A service's source of [`Rng`]. On one thread, a seed always gives the same sequence.
#[derive(Debug)]
pub(crate) struct RngSource {
    root: AtomicU64,
    streams: Striped<AtomicU64>,
}

impl RngSource {
    pub(crate) fn new(seed: u64) -> Self {
        Self {
            root: AtomicU64::new(mix(seed)),
            streams: Striped::default(),
        }
    }

    /// Holds for about one in `count` of this thread's turns, and uses none up.
    #[inline]
    pub(crate) fn is_one_in(&self, count: u64) -> bool {
        self.streams.local().load(Relaxed).wrapping_mul(GOLDEN) < u64::MAX / count
    }

    #[inline]
    pub(crate) fn rng(&self) -> Rng {
        let stream = self.streams.local();
        // Seeded on first use, so the sequence does not depend on which thread this is.
        let turn = match stream.load(Relaxed) {
            0 => mix(self.root.fetch_add(GOLDEN, Relaxed)),
            turn => turn,
        };
        // Two threads on one stripe may now and then roll alike, which does no harm.
        stream.store(turn.wrapping_add(1), Relaxed);
        let state = turn.wrapping_mul(STRIDE);
        Rng { state, turn }
    }
}
