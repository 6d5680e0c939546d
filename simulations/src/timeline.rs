//! Virtual time to the nanosecond, on top of tokio's paused clock, whose own timers only
//! count whole milliseconds.

use std::collections::BTreeMap;
use std::pin::pin;
use std::sync::Mutex;
use std::task::{Context, Waker};
use std::time::Duration;

use tokio::sync::{Notify, oneshot};
use tokio::time::Instant;

/// Over longer gaps tokio moves the clock itself, so that its timers fire on time.
const LONG_GAP: Duration = Duration::from_millis(4);

/// Runs `work` on a fresh single-threaded runtime with a paused clock.
pub fn in_virtual_time<T>(work: impl Future<Output = T>) -> T {
    tokio::runtime::Builder::new_current_thread()
        .enable_time()
        .start_paused(true)
        .event_interval(u32::MAX)
        .build()
        .expect("a runtime without I/O always builds")
        .block_on(work)
}

/// Moments are seconds since the timeline began.
pub struct Timeline {
    start: Instant,
    alarms: Mutex<Alarms>,
    alarm_added: Notify,
}

#[derive(Default)]
struct Alarms {
    count: u64,
    due: BTreeMap<(Instant, u64), oneshot::Sender<()>>,
}

impl Timeline {
    pub fn start() -> Self {
        Self {
            start: Instant::now(),
            alarms: Mutex::default(),
            alarm_added: Notify::new(),
        }
    }

    pub fn now(&self) -> f64 {
        self.start.elapsed().as_secs_f64()
    }

    pub fn instant(&self, moment: f64) -> Instant {
        self.start + Duration::from_secs_f64(moment)
    }

    /// Waits until `moment`, as long as another task is in [`run_until`](Self::run_until).
    pub async fn sleep_until(&self, moment: f64) {
        let (ring, rung) = oneshot::channel();
        {
            let mut alarms = self.alarms.lock().unwrap();
            alarms.count += 1;
            let key = (self.instant(moment), alarms.count);
            alarms.due.insert(key, ring);
        }
        self.alarm_added.notify_waiters();
        let _ = rung.await;
    }

    /// Moves the clock to `moment`, letting every task run at each alarm on the way.
    pub async fn run_until(&self, moment: f64) {
        let end = self.instant(moment);
        loop {
            tokio::task::yield_now().await;
            let first = self.alarms.lock().unwrap().due.keys().next().copied();
            let next = first.map_or(end, |(at, _)| at.min(end));
            let gap = next.saturating_duration_since(Instant::now());
            if gap > LONG_GAP {
                let _ = tokio::time::timeout(gap - LONG_GAP / 2, self.alarm_added.notified()).await;
                continue;
            }
            // The first poll moves the clock; the rest would only yield once more.
            let _ = pin!(tokio::time::advance(gap)).poll(&mut Context::from_waker(Waker::noop()));
            let Some(key) = first.filter(|&(at, _)| at <= end) else {
                return;
            };
            if let Some(ring) = self.alarms.lock().unwrap().due.remove(&key) {
                let _ = ring.send(());
            }
        }
    }
}
