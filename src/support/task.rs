//! Which task is running.

/// Tells tasks apart. All code that runs outside a task, as under `block_on`, counts as one.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct TaskId(Option<tokio::task::Id>);

impl TaskId {
    pub(crate) fn current() -> Self {
        Self(tokio::task::try_id())
    }

    /// Those of so many tasks that never run.
    #[cfg(test)]
    pub(crate) fn distinct(count: usize) -> Vec<Self> {
        let runtime = tokio::runtime::Builder::new_current_thread().build();
        let runtime = runtime.expect("it needs no resources");
        let spawn = |_| Self(Some(runtime.spawn(async {}).id()));
        (0..count).map(spawn).collect()
    }
}
