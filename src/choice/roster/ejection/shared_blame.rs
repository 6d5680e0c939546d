//! The lock around [`Blame`], and what is read of it without the lock.

use std::sync::atomic::{AtomicBool, AtomicU8, Ordering::Relaxed};

use super::blame::{Blame, Sign};
use crate::choice::record::{Circumstances, Outcome};
use crate::support::sync::Mutex;

/// In place of a routine ending: there is none.
const NO_ROUTINE: u8 = u8::MAX;

#[derive(Debug, Default)]
pub(in crate::choice::roster) struct SharedBlame {
    /// It may be taken under the table's lock, and none is taken under it.
    blame: Mutex<Blame>,
    routine_ending: AtomicU8,
    awaits_request: AtomicBool,
}

impl SharedBlame {
    pub(super) fn with<R>(&self, visit: impl FnOnce(&mut Blame) -> R) -> R {
        let mut blame = self.blame.lock();
        let result = visit(&mut blame);
        let routine = blame.routine_ending().map_or(NO_ROUTINE, |e| e as u8);
        self.routine_ending.store(routine, Relaxed);
        self.awaits_request.store(blame.awaits_request(), Relaxed);
        result
    }

    /// Whether a use is an ordinary answer, which changes nothing.
    #[inline]
    pub(super) fn is_routine(&self, outcome: &Outcome, circumstances: &Circumstances) -> bool {
        let ending = circumstances.ending;
        self.routine_ending.load(Relaxed) == ending as u8
            && Blame::sign(outcome, circumstances, ending) == Sign::Answer
    }

    #[inline]
    pub(super) fn awaits_request(&self) -> bool {
        self.awaits_request.load(Relaxed)
    }
}
