//! The uses of one host that are under way, and how long it has left the newest unanswered.
//!
//! Uses are numbered as they begin. Once a use has been answered, every older one that is still
//! open has been overtaken: it is a long request, and no sign that the host is stuck. So only
//! the uses numbered after the newest answered one count as *unanswered*.
//!
//! The counts are exact. The rest is written without a lock, and a race leaves it wrong only
//! until the next answer.

use std::sync::atomic::{AtomicU32, AtomicU64, Ordering::Relaxed};

use crate::support::clock::Nanos;

const ONE_NUMBER: u64 = 1 << 32;

#[derive(Debug, Default)]
pub(crate) struct Load {
    /// The newest use's number in the high half, and the uses that await a reply in the low.
    awaited: AtomicU64,
    /// Uses that go on but await nothing: downloads, and borrows known to be long.
    lingering: AtomicU32,
    newest_answered: AtomicU32,
    silent_since: AtomicU64,
    newest_began_at: AtomicU64,
}

/// A host's unanswered uses.
pub(crate) struct Silence {
    pub(crate) uses: u32,
    /// The time since the last answer, or since the first of them began if that is less.
    pub(crate) length: Nanos,
    pub(crate) newest_age: Nanos,
}

impl Load {
    pub(crate) fn in_flight(&self) -> u32 {
        (self.awaited.load(Relaxed) as u32).saturating_add(self.lingering.load(Relaxed))
    }

    /// Returns the use's number, and how many others await a reply.
    #[inline]
    pub(super) fn begin(&self, now: Nanos) -> (u32, u32) {
        let before = self.awaited.fetch_add(ONE_NUMBER + 1, Relaxed);
        if self.unanswered(before) == 0 {
            self.silent_since.store(now, Relaxed);
        }
        self.newest_began_at.store(now, Relaxed);
        let previous = (before / ONE_NUMBER) as u32;
        (previous.wrapping_add(1), before as u32)
    }

    /// Notes that the use with this number awaits the host no longer.
    #[inline]
    pub(super) fn note_answer(&self, number: u32, now: Nanos) {
        // A use cannot overtake more than began after it, however the numbers have wrapped.
        let newest = (self.awaited.load(Relaxed) / ONE_NUMBER) as u32;
        if newest.wrapping_sub(number) < newest.wrapping_sub(self.newest_answered.load(Relaxed)) {
            self.newest_answered.store(number, Relaxed);
            self.silent_since.store(now, Relaxed);
        }
    }

    /// Turns a use that awaits a reply into one that lingers.
    pub(super) fn linger(&self) {
        self.lingering.fetch_add(1, Relaxed);
        self.awaited.fetch_sub(1, Relaxed);
    }

    pub(super) fn end(&self, was_lingering: bool) {
        if was_lingering {
            self.lingering.fetch_sub(1, Relaxed);
        } else {
            self.awaited.fetch_sub(1, Relaxed);
        }
    }

    /// `None` if no use is unanswered.
    pub(crate) fn silence(&self, now: Nanos) -> Option<Silence> {
        let uses = self.unanswered(self.awaited.load(Relaxed));
        (uses > 0).then(|| Silence {
            uses,
            length: now.saturating_sub(self.silent_since.load(Relaxed)),
            newest_age: now.saturating_sub(self.newest_began_at.load(Relaxed)),
        })
    }

    #[inline]
    fn unanswered(&self, awaited: u64) -> u32 {
        let newest = (awaited / ONE_NUMBER) as u32;
        // A use that was cancelled, or lingers, has a number and will never be answered.
        let since_answer = newest.wrapping_sub(self.newest_answered.load(Relaxed));
        since_answer.min(awaited as u32)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn silence(load: &Load, now: Nanos) -> Option<(u32, Nanos)> {
        load.silence(now)
            .map(|silence| (silence.uses, silence.length))
    }

    #[test]
    fn an_overtaken_use_is_load_but_no_silence_even_as_the_numbers_wrap() {
        for start in [0, u32::MAX - 1] {
            let load = Load::default();
            load.awaited.store(u64::from(start) * ONE_NUMBER, Relaxed);
            load.newest_answered.store(start, Relaxed);
            let [oldest, middle, _] = [10, 20, 30].map(|now| load.begin(now).0);
            assert_eq!(silence(&load, 50), Some((3, 40)));
            for (number, now) in [(middle, 60), (oldest, 70)] {
                load.note_answer(number, now);
                load.end(false);
                assert_eq!(silence(&load, 100), Some((1, 40)));
            }
            assert_eq!(load.in_flight(), 1);
        }
    }

    #[test]
    fn a_cancelled_or_lingering_use_starts_no_silence() {
        let load = Load::default();
        load.begin(0);
        load.end(false);
        load.begin(10);
        load.linger();
        assert_eq!((silence(&load, 90), load.in_flight()), (None, 1));
        load.begin(100);
        assert_eq!(silence(&load, 105), Some((1, 5)));
    }
}
