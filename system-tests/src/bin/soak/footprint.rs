//! What this process holds.

use std::time::{Duration, Instant};
use std::{fmt, fs};

#[derive(Clone, Copy)]
pub struct Footprint {
    pub descriptors: usize,
    pub tasks: usize,
    pub memory_kib: usize,
}

impl Footprint {
    pub fn now() -> Self {
        // Read first: a task lets go of its socket before it ends.
        let tasks = tokio::runtime::Handle::current()
            .metrics()
            .num_alive_tasks();
        let status = fs::read_to_string("/proc/self/status").expect("this is Linux");
        let resident = status.lines().find_map(|line| {
            let kib = line.strip_prefix("VmRSS:")?.strip_suffix("kB")?;
            kib.trim().parse().ok()
        });
        Self {
            descriptors: fs::read_dir("/proc/self/fd").map_or(usize::MAX, Iterator::count),
            tasks,
            memory_kib: resident.expect("the resident size is listed"),
        }
    }

    /// The first reading that `is_settled`, or the last within `limit`.
    pub fn once(limit: Duration, is_settled: impl Fn(&Self) -> bool) -> Self {
        let started = Instant::now();
        loop {
            let footprint = Self::now();
            if is_settled(&footprint) || started.elapsed() > limit {
                return footprint;
            }
            std::thread::sleep(Duration::from_millis(20));
        }
    }

    pub fn holds_same(self, other: Self) -> bool {
        (self.descriptors, self.tasks) == (other.descriptors, other.tasks)
    }
}

impl fmt::Display for Footprint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (descriptors, tasks, memory) = (self.descriptors, self.tasks, self.memory_kib);
        write!(f, "{descriptors:>11}{tasks:>7}{memory:>14}")
    }
}
