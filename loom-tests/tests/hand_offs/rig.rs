//! A service under loom, with callers that are polled by hand.
//!
//! The clock never moves, so no timer can make up for a lost wake-up. Loom's threads take
//! turns on one real thread, and so all see the runtime that the rig has entered.

use std::convert::Infallible;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::task::{Context, Poll, Wake, Waker};

use banditpool::select::First;
use banditpool::{Address, Conn, Driver, GetErrorKind, GetOptions, Score, Service, ServiceBuilder};
use loom::thread::JoinHandle;
use tokio::runtime::{Builder, Runtime};
use tokio::sync::Notify;

/// How often one run may switch away from a thread that could go on, unless
/// `LOOM_MAX_PREEMPTIONS` says otherwise.
const PREEMPTIONS: usize = 2;
const STACK_WORDS: usize = 1 << 15;

pub const HOSTS: [&str; 2] = ["a:1", "b:1"];

/// Numbers its connections from 0, and counts those that are open.
#[derive(Default)]
pub struct Counting {
    dialled: AtomicUsize,
    open: Arc<()>,
}

pub struct Wire {
    pub number: usize,
    _open: Arc<()>,
}

impl Driver for Counting {
    type Conn = Wire;
    type Error = Infallible;

    async fn dial(&self, _: &Address) -> Result<Wire, Infallible> {
        Ok(Wire {
            number: self.dialled.fetch_add(1, SeqCst),
            _open: self.open.clone(),
        })
    }
}

pub type Settings = ServiceBuilder<Counting>;
pub type Answer = Result<Conn<Counting>, GetErrorKind>;

pub fn spawn<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> JoinHandle<T> {
    let thread = loom::thread::Builder::new().stack_size(STACK_WORDS);
    thread.spawn(work).unwrap()
}

pub fn release(conn: Conn<Counting>) {
    conn.release(None, Score::UP);
}

/// Runs `scenario` in every order of its threads, on so many hosts of one connection each.
pub fn check(hosts: usize, settings: fn(Settings) -> Settings, scenario: fn(&Rig)) {
    let mut model = loom::model::Builder::new();
    model.preemption_bound.get_or_insert(PREEMPTIONS);
    model.max_branches = 20_000;
    let run = move || {
        let idle = Arc::new(Notify::new());
        let on_idle = idle.clone();
        let runtime = Builder::new_current_thread()
            .enable_time()
            .start_paused(true)
            .on_thread_park(move || on_idle.notify_waiters())
            .build()
            .unwrap();
        let handle = runtime.handle().clone();
        let _entered = handle.enter();
        let builder = Service::builder("loom", Counting::default())
            .hosts(&HOSTS[..hosts])
            .selecter(First::new())
            .seed(1)
            .max_conns(1)
            .prespawn_conns(0);
        let service = settings(builder).build().unwrap();
        let rig = Rig {
            service,
            runtime,
            idle,
        };
        rig.run_background();
        scenario(&rig);
        rig.audit();
    };
    model.check(move || spawn(run).join().unwrap());
}

pub struct Rig {
    pub service: Service<Counting>,
    runtime: Runtime,
    idle: Arc<Notify>,
}

impl Rig {
    /// Runs the service's own tasks until all wait.
    pub fn run_background(&self) {
        let idle = self.idle.clone();
        let until_idle = self.runtime.spawn(async move { idle.notified().await });
        self.runtime.block_on(until_idle).unwrap();
    }

    /// A caller who has not begun.
    pub fn caller(&self, options: GetOptions) -> Caller {
        let service = self.service.clone();
        let get = async move { (service.get_conn_with(&options).await).map_err(|e| e.kind()) };
        Caller {
            get: Box::pin(get),
            alarm: Arc::new(Alarm(AtomicBool::new(true))),
            answer: None,
        }
    }

    /// A caller who is already queued.
    pub fn waiter(&self) -> Caller {
        let caller = self.caller(GetOptions::new()).proceed();
        assert!(caller.answer.is_none());
        caller
    }

    /// Starts a caller on a thread of its own.
    pub fn arrive(&self, options: GetOptions) -> JoinHandle<Caller> {
        let caller = self.caller(options);
        spawn(move || caller.proceed())
    }

    pub fn borrow(&self) -> Conn<Counting> {
        self.answer(self.caller(GetOptions::new())).unwrap()
    }

    /// What a caller ends with. It is polled only when it has been woken.
    pub fn answer(&self, mut caller: Caller) -> Answer {
        loop {
            caller = caller.proceed();
            if let Some(answer) = caller.answer {
                return answer;
            }
            self.run_background();
            let is_woken = caller.alarm.0.load(SeqCst);
            assert!(is_woken, "a caller sleeps on: {:?}", self.service.status());
        }
    }

    /// With every caller gone, whatever is open is idle on a listed host, and counted.
    fn audit(&self) {
        self.run_background();
        let status = self.service.status();
        let open = Arc::strong_count(&self.service.driver().open) - 1;
        let idle = status.hosts.iter().map(|host| host.idle).sum();
        let in_use = status.hosts.iter().map(|host| host.lent + host.in_flight);
        let counts = (status.conns, idle, in_use.sum(), status.waiters);
        assert_eq!(counts, (open, open, 0_usize, 0), "{status:?}");
    }
}

struct Alarm(AtomicBool);

impl Wake for Alarm {
    fn wake(self: Arc<Self>) {
        self.0.store(true, SeqCst);
    }
}

pub struct Caller {
    get: Pin<Box<dyn Future<Output = Answer> + Send>>,
    alarm: Arc<Alarm>,
    answer: Option<Answer>,
}

impl Caller {
    /// Polls while it is woken, with a new waker each time, as if it moved between tasks.
    pub fn proceed(mut self) -> Self {
        while self.answer.is_none() && self.alarm.0.load(SeqCst) {
            self.alarm = Arc::new(Alarm(AtomicBool::new(false)));
            let waker = Waker::from(self.alarm.clone());
            if let Poll::Ready(answer) = self.get.as_mut().poll(&mut Context::from_waker(&waker)) {
                self.answer = Some(answer);
            }
        }
        self
    }
}
