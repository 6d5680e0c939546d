//! Which task is running.

/// Tells tasks apart. All code that runs outside a task, as under `block_on`, counts as one.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct TaskId(Option<tokio::task::Id>);

impl TaskId {
    pub(crate) fn current() -> Self {
        Self(tokio::task::try_id())
    }
}
