//! Numbered writes that flow at a steady rate, whatever becomes of earlier ones.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard};
use std::thread::sleep;
use std::time::{Duration, Instant};

use tokio::runtime::{Builder, Runtime};
use tokio::task::JoinHandle;

use crate::checker::{History, LONGEST_WRITE, Recovery, Reign, Write};
use crate::node::ms;
use crate::writers::Writer;

/// The time between two writes of one way.
const INTERVAL: Duration = ms(100);

pub fn next_id() -> u64 {
    static NEXT: AtomicU64 = AtomicU64::new(0);
    NEXT.fetch_add(1, Relaxed)
}

pub struct Load {
    writers: Vec<Writer>,
    runtime: Runtime,
    started: Instant,
    history: Arc<Mutex<History>>,
    clients: Option<JoinHandle<()>>,
}

impl Load {
    pub fn new(primary: u16) -> Self {
        let runtime = Builder::new_multi_thread()
            .worker_threads(1)
            .enable_all()
            .build();
        let load = Self {
            writers: Vec::new(),
            runtime: runtime.unwrap(),
            started: Instant::now(),
            history: Arc::default(),
            clients: None,
        };
        load.note_promotion(primary, Duration::ZERO);
        load
    }

    pub fn now(&self) -> Duration {
        self.started.elapsed()
    }

    pub fn history(&self) -> MutexGuard<'_, History> {
        self.history.lock().unwrap()
    }

    /// Starts clients that know nothing, in place of any that were running.
    pub fn start_clients(&mut self, build: impl FnOnce() -> Vec<Writer>) {
        self.writers = self.runtime.block_on(async { build() });
        self.history().ways = self.writers.iter().map(|writer| writer.way).collect();
        self.stop_clients();
        self.history().restarts.push(self.now());
        self.resume_clients();
    }

    pub fn resume_clients(&mut self) {
        let (writers, history, started) =
            (self.writers.clone(), self.history.clone(), self.started);
        self.clients = Some(self.runtime.spawn(async move {
            for writer in writers.iter().cycle() {
                tokio::spawn(write(writer, history.clone(), started));
                tokio::time::sleep(INTERVAL / writers.len() as u32).await;
            }
        }));
    }

    /// Writes that have begun go on.
    pub fn stop_clients(&mut self) {
        if let Some(clients) = self.clients.take() {
            clients.abort();
            self.runtime.block_on(clients).unwrap_err();
        }
    }

    pub fn finish(&mut self) {
        self.stop_clients();
        self.settle(|_| true);
    }

    /// Notes a promotion that was ordered at `ordered`, and is now complete.
    pub fn note_promotion(&self, port: u16, ordered: Duration) {
        let mut history = self.history();
        if let Some(former) = history.reigns.last_mut() {
            former.until = self.now();
        }
        history.reigns.push(Reign {
            port,
            from: ordered,
            until: Duration::MAX,
        });
    }

    /// Notes that a server takes writes from now on. `log_in` runs a query on it.
    pub fn note_recovery(&self, port: u16, limit: Duration, log_in: impl FnOnce()) -> Recovery {
        let at = self.now();
        log_in();
        let login_time = self.now() - at;
        let recovery = Recovery {
            port,
            at,
            limit,
            login_time,
        };
        self.history().recoveries.push(recovery.clone());
        recovery
    }

    /// Waits until each way has got a write through.
    pub fn await_writes(&self, recovery: &Recovery) {
        self.wait(|history| {
            let has_resumed = |&way| history.time_to_resume(recovery, way).is_some();
            history.ways.iter().all(has_resumed)
        });
    }

    /// Waits for the end of the writes that have begun, or of those among them that `matters` picks.
    pub fn settle(&self, matters: impl Fn(&Write) -> bool) {
        let begun = self.history().writes.len();
        self.wait(|history| {
            let mut writes = history.writes[..begun].iter();
            writes.all(|write| write.ended.is_some() || !matters(write))
        });
    }

    /// It gives up once the checker is sure to object.
    fn wait(&self, is_done: impl Fn(&History) -> bool) {
        let started = Instant::now();
        while !is_done(&self.history()) && started.elapsed() <= LONGEST_WRITE {
            sleep(ms(50));
        }
    }

    pub fn note_rows(&self, rows: Vec<(u64, String)>) {
        let mut history = self.history();
        for (id, mark) in rows {
            history.applied.entry(id).or_default().insert(mark);
        }
    }
}

/// Enters a write in the history at once, and gives the future that makes it.
fn write(
    writer: &Writer,
    history: Arc<Mutex<History>>,
    started: Instant,
) -> impl Future<Output = ()> + use<> {
    let id = next_id();
    let place = {
        let writes = &mut history.lock().unwrap().writes;
        writes.push(Write {
            id,
            way: writer.way,
            began: started.elapsed(),
            ended: None,
            port: None,
        });
        writes.len() - 1
    };
    let writing = writer.write(id);
    async move {
        let port = writing.await.ok();
        let write = &mut history.lock().unwrap().writes[place];
        write.ended = Some(started.elapsed());
        write.port = port;
    }
}
