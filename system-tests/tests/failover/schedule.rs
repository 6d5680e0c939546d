//! Draws a schedule of faults from a seed.
//!
//! It leaves out what docs/failover.md names as beyond a client's knowledge: a promotion during a
//! hang too short to notice, and a client that starts while it can reach only the wrong primary.

use std::time::Duration;

use crate::node::ms;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Fault {
    Kill,
    Stop,
    Freeze,
    DropPackets,
}

impl Fault {
    pub fn is_hang(self) -> bool {
        matches!(self, Self::Freeze | Self::DropPackets)
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Moment {
    Never,
    InOutage,
    WithTwoPrimaries,
}

#[derive(Clone, Copy, Debug)]
pub struct Failover {
    pub fault: Fault,
    /// Which of the two standbys is promoted, and how long after the fault.
    pub successor: usize,
    pub after: Duration,
    pub other_standby_hangs: bool,
    /// The old primary comes back, writable, without waiting for clients to find the new one.
    pub returns_at_once: bool,
    pub clients_restart: Moment,
    /// The new primary then crashes and restarts, while the old one is up.
    pub successor_crashes: bool,
}

/// Each starts and ends with a primary and two standbys.
#[derive(Clone, Copy, Debug)]
pub enum Episode {
    /// The primary fails, and comes back with nothing promoted.
    Outage(Fault, Duration),
    Switchover {
        successor: usize,
    },
    Failover(Failover),
    /// A standby is promoted while the primary works.
    MistakenPromotion {
        standby: usize,
    },
}

/// SplitMix64.
struct Random(u64);

impl Random {
    fn below(&mut self, bound: u64) -> u64 {
        self.0 = self.0.wrapping_add(0x9e37_79b9_7f4a_7c15);
        let mut bits = self.0;
        bits = (bits ^ (bits >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        bits = (bits ^ (bits >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
        (bits ^ (bits >> 31)) % bound
    }

    fn one_of<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.below(choices.len() as u64) as usize]
    }

    fn failover(&mut self) -> Failover {
        let fault = self.one_of(&[Fault::Kill, Fault::Freeze, Fault::DropPackets]);
        let returns_at_once = self.below(3) == 0;
        let least = if fault.is_hang() && returns_at_once {
            5000
        } else {
            0
        };
        Failover {
            fault,
            successor: self.one_of(&[0, 1]),
            after: ms(least + self.below(1500)),
            other_standby_hangs: self.below(4) == 0,
            returns_at_once,
            clients_restart: self.one_of(&[
                Moment::Never,
                Moment::InOutage,
                Moment::WithTwoPrimaries,
            ]),
            successor_crashes: self.below(3) == 0,
        }
    }

    fn episode(&mut self) -> Episode {
        match self.below(6) {
            0 | 1 => {
                let fault =
                    self.one_of(&[Fault::Kill, Fault::Stop, Fault::Freeze, Fault::DropPackets]);
                Episode::Outage(fault, ms(self.below(3000)))
            }
            2 => Episode::Switchover {
                successor: self.one_of(&[0, 1]),
            },
            3 => Episode::MistakenPromotion {
                standby: self.one_of(&[0, 1]),
            },
            _ => Episode::Failover(self.failover()),
        }
    }
}

/// A failover, and any other episode before or after it.
pub fn draw(seed: u64) -> [Episode; 2] {
    let mut random = Random(seed);
    let mut episodes = [Episode::Failover(random.failover()), random.episode()];
    episodes.rotate_left(random.one_of(&[0, 1]));
    episodes
}
