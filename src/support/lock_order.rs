//! Checks the rules of the core's three main locks, in builds with debug assertions.
//!
//! Only a pool's lock may be taken under another, and only under the waiting lock. None may be
//! held while the user's code runs, or while a pool's actions are carried out.

use std::cell::Cell;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Lock {
    Waiting,
    Pool,
    Table,
}

/// loom runs all its threads on one, so they would share the record.
const IS_CHECKED: bool = cfg!(all(debug_assertions, not(banditpool_loom)));

thread_local! {
    /// The last lock that this thread has taken and still holds.
    static INNERMOST: Cell<Option<Lock>> = const { Cell::new(None) };
}

/// Records that this thread holds a lock, for as long as it lives.
pub(crate) struct Held {
    outer: Option<Lock>,
}

impl Held {
    pub(crate) fn new(lock: Lock) -> Self {
        if !IS_CHECKED {
            return Self { outer: None };
        }
        let outer = INNERMOST.get();
        assert!(
            outer.is_none() || (outer == Some(Lock::Waiting) && lock == Lock::Pool),
            "the {lock:?} lock is taken under {outer:?}"
        );
        INNERMOST.set(Some(lock));
        Self { outer }
    }
}

impl Drop for Held {
    fn drop(&mut self) {
        if IS_CHECKED {
            INNERMOST.set(self.outer);
        }
    }
}

pub(crate) fn assert_unlocked() {
    if IS_CHECKED {
        assert_eq!(INNERMOST.get(), None, "a lock is held");
    }
}

#[cfg(all(test, debug_assertions))]
mod tests {
    use std::panic::catch_unwind;

    use super::Lock::{Pool, Table, Waiting};
    use super::*;
    use crate::support::contain::contain;

    #[test]
    fn only_a_pool_may_be_locked_under_the_waiting_lock() {
        for outer in [Waiting, Pool, Table] {
            for inner in [Waiting, Pool, Table] {
                let _outer = Held::new(outer);
                let is_allowed = catch_unwind(|| drop(Held::new(inner))).is_ok();
                assert_eq!(is_allowed, (outer, inner) == (Waiting, Pool));
            }
        }
    }

    #[test]
    fn the_users_code_may_run_under_no_lock() {
        for lock in [Waiting, Pool, Table] {
            let held = Held::new(lock);
            assert!(catch_unwind(|| contain(|| ())).is_err());
            drop(held);
            assert_eq!(contain(|| ()), Some(()));
        }
    }
}
