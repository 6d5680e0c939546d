//! Which borrows continue a request that has begun.
//!
//! No caller says where its requests begin and end. But a task that gives a connection back and
//! soon asks for another is most likely in the middle of one. So under overload each returned loan
//! leaves a note, which the next borrow of the same task takes up. A wrong guess costs little: one
//! loan lets one borrow go first, and only for about as long as a request can last.

use std::collections::HashMap;

use crate::support::clock::Nanos;
use crate::support::task::TaskId;

/// Notes are kept until at least this many newer ones have been left, and at most twice as many.
const NOTES_KEPT: usize = 4096;

/// The borrows that one task has made in a row.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Request {
    /// Known once a borrow of it has waited.
    pub(crate) task: Option<TaskId>,
    /// How many loans it has had. While that is 0, the times below mean nothing.
    pub(super) loans: u32,
    pub(super) began_at: Nanos,
    pub(super) first_wait: Nanos,
}

impl Request {
    pub(super) fn has_begun(&self) -> bool {
        self.loans > 0
    }
}

#[derive(Debug, Default)]
pub(super) struct BegunRequests {
    newer: HashMap<TaskId, Request>,
    older: HashMap<TaskId, Request>,
}

impl BegunRequests {
    pub(super) fn insert(&mut self, task: TaskId, request: Request) {
        if self.newer.len() >= NOTES_KEPT {
            self.older = std::mem::take(&mut self.newer);
        }
        self.newer.insert(task, request);
    }

    pub(super) fn take(&mut self, task: TaskId) -> Option<Request> {
        self.newer
            .remove(&task)
            .or_else(|| self.older.remove(&task))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_note_outlasts_those_of_other_tasks_but_not_for_ever() {
        for (others, is_kept) in [(NOTES_KEPT, true), (2 * NOTES_KEPT, false)] {
            let mut begun = BegunRequests::default();
            begun.insert(TaskId::default(), Request::default());
            for task in TaskId::distinct(others) {
                begun.insert(task, Request::default());
            }
            assert_eq!(begun.take(TaskId::default()).is_some(), is_kept);
        }
    }
}
