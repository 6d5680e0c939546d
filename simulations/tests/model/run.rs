//! Plays a script, then mends every host and sees that the service has lost nothing.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::mpsc::{Receiver, Sender, channel};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use banditpool::select::{Adaptive, ConsistentHash, First, RoundRobin};
use banditpool::{Conn, Ejection, Fault, Host, HostState, Score, Selecter, Service};
use tokio::runtime::{Builder, Handle};
use tokio::sync::Notify;
use tokio::task::{JoinHandle, yield_now};
use tokio::time::{Instant, sleep, timeout_at};

use crate::caller::borrow;
use crate::checks::Checks;
use crate::driver::{Mishap, Scripted, Touchy, panic_quietly};
use crate::ledger::{Books, Phase, address};
use crate::script::{Ask, HOSTS, Parting, Pause, Picker, Script, Setup, Step};

/// The most milliseconds between two rounds of checks while a caller waits.
const TICK: u64 = 40;
const SECOND: Duration = Duration::from_secs(1);

type Verdict = Result<(), String>;

pub fn run(script: &Script) -> Verdict {
    let idle = Arc::new(Notify::new());
    let on_idle = idle.clone();
    let runtime = Builder::new_current_thread()
        .enable_time()
        .start_paused(true)
        .on_thread_park(move || on_idle.notify_waiters())
        .build()
        .unwrap();
    let script = script.clone();
    // As a task, it is woken by the hook above before the clock can jump.
    let play = runtime.spawn(async move {
        let mut stage = Stage::new(&script.setup, idle);
        for &(step, pause) in &script.steps {
            match step {
                Step::Flood(callers) => stage.flood(callers).await?,
                Step::Rush(callers) => stage.rush(callers).await?,
                _ => stage.take(step),
            }
            stage.pause(pause).await?;
        }
        stage.pause(Pause::Millis(600)).await?;
        stage.recover().await?;
        stage.wind_up().await
    });
    runtime.block_on(play).unwrap()
}

fn host(number: usize, priority: u16) -> Host {
    Host::from(address(number)).with_priority(priority)
}

fn build(setup: &Setup, books: &Books) -> Service<Scripted> {
    let selecter: Box<dyn Selecter> = match setup.selecter {
        Picker::Adaptive => Box::new(Adaptive::new()),
        Picker::RoundRobin => Box::new(RoundRobin::new()),
        Picker::First => Box::new(First::new()),
        Picker::ConsistentHash => Box::new(ConsistentHash::new()),
    };
    let ejection = match setup.ejects {
        true => Ejection::new().consecutive_failures(1).max_share(1.0),
        false => Ejection::never(),
    };
    let hosts = setup.priorities.iter().enumerate();
    let mut builder = Service::builder("model", Scripted(books.clone(), Mutex::default()))
        .hosts(hosts.map(|(number, &priority)| host(number, priority)))
        .selecter(Touchy(selecter, books.clone()))
        .seed(setup.seed)
        .max_conns(setup.max_conns)
        .prespawn_conns(setup.prespawn.into())
        .max_dials(setup.max_dials)
        .ejection(ejection)
        .fail_fast(setup.fail_fast)
        .spill_when_full(setup.spill_when_full)
        .dial_timeout(2 * SECOND)
        .max_backoff(2 * SECOND);
    if let Some(cap) = setup.max_total_conns {
        builder = builder.max_total_conns(cap);
    }
    if let Some(count) = setup.max_waiters {
        builder = builder.max_waiters(count);
    }
    if let Some(size) = setup.subset {
        builder = builder.subset(size, "model");
    }
    if setup.short_lived {
        builder = builder
            .test_interval(SECOND)
            .idle_timeout(2 * SECOND)
            .max_lifetime(3 * SECOND)
            .hold_warning(SECOND);
    }
    let service = builder.build().unwrap();
    *service.driver().1.lock().unwrap() = Some(service.clone());
    service
}

struct Stage {
    service: Service<Scripted>,
    setup: Setup,
    books: Books,
    checks: Checks,
    idle: Arc<Notify>,
    callers: Vec<JoinHandle<()>>,
    loans: Vec<Conn<Scripted>>,
    new_loans: (Sender<Conn<Scripted>>, Receiver<Conn<Scripted>>),
}

impl Stage {
    fn new(setup: &Setup, idle: Arc<Notify>) -> Self {
        let books = Books::new(setup);
        Self {
            service: build(setup, &books),
            setup: setup.clone(),
            books,
            checks: Checks::new(setup),
            idle,
            callers: Vec::new(),
            loans: Vec::new(),
            new_loans: channel(),
        }
    }

    fn collect(&mut self) {
        self.loans.extend(self.new_loans.1.try_iter());
        self.callers.retain(|caller| !caller.is_finished());
    }

    fn take(&mut self, step: Step) {
        self.collect();
        let (service, books) = (&self.service, &self.books);
        match step {
            Step::Get(ask) => {
                let (conn, loans) = (borrow(service.clone(), ask), self.new_loans.0.clone());
                self.callers.push(tokio::spawn(async move {
                    if let Some(conn) = conn.await {
                        drop(loans.send(conn));
                    }
                }));
            }
            Step::Flood(_) | Step::Rush(_) => unreachable!("these take time"),
            Step::Cancel(_) if self.callers.is_empty() => {}
            Step::Cancel(nth) => self.callers.remove(nth % self.callers.len()).abort(),
            Step::Part(..) if self.loans.is_empty() => {}
            Step::Part(nth, how) => part(books, self.loans.remove(nth % self.loans.len()), how),
            Step::Set(host, call, how) => books.open().hosts[host].conduct[call as usize] = how,
            Step::Add(number, priority) => {
                let is_added = service.add(host(number, priority)).is_ok();
                let mut ledger = books.open();
                ledger.hosts[number].is_listed = is_added;
                let is_right = is_added != ledger.is_closed;
                ledger.require(is_right, |_| format!("add succeeded: {is_added}"));
            }
            Step::Remove(host) => {
                let was_listed = books.open().hosts[host].is_listed;
                books.open().remove_host(host);
                let is_right = service.remove(address(host)) == was_listed;
                (books.open()).require(is_right, |_| "remove gave the wrong answer".into());
            }
            Step::Resize(count) => {
                service.set_max_conns(count).unwrap();
                let mut ledger = books.open();
                (ledger.max_conns, ledger.lax_max_conns) = (count, ledger.lax_max_conns.max(count));
            }
            Step::RetireConns => {
                books.open().retire(|_| true);
                service.retire_conns();
            }
            Step::Reset => service.reset(),
            Step::PanicInSelecter => books.open().selecter_panics = true,
            Step::Close => {
                let (service, books) = (service.clone(), books.clone());
                tokio::spawn(async move {
                    note_closed(&books);
                    service.close().await
                });
            }
            Step::ForceClose => {
                note_closed(books);
                service.force_close();
            }
        }
    }

    async fn check(&mut self) -> Verdict {
        self.idle.notified().await;
        let status = self.service.status();
        let mut ledger = self.books.open();
        self.checks.run(&mut ledger, &status);
        ledger.breach.clone().map_or(Ok(()), Err)
    }

    async fn pause(&mut self, pause: Pause) -> Verdict {
        let mut left = match pause {
            Pause::UntilIdle => 0,
            Pause::Millis(millis) => millis,
            Pause::Yields(count) => {
                for _ in 0..count {
                    yield_now().await;
                }
                return Ok(());
            }
        };
        self.check().await?;
        while left > 0 {
            let is_watched = !self.books.open().waiting.is_empty();
            let millis = if is_watched { left.min(TICK) } else { left };
            sleep(Duration::from_millis(millis)).await;
            left -= millis;
            self.check().await?;
        }
        Ok(())
    }

    /// Five callers arrive for each time that the loans come back.
    async fn flood(&mut self, callers: usize) -> Verdict {
        for caller in 1..=callers {
            self.take(Step::Get(Ask {
                millis: 200,
                is_total: true,
                key: None,
                avoid: None,
            }));
            self.pause(Pause::Millis(8)).await?;
            while caller % 5 == 0 && !self.loans.is_empty() {
                part(&self.books, self.loans.remove(0), Parting::Release(None));
            }
        }
        Ok(())
    }

    /// Each caller holds its connection for 40 ms, or until its time is up.
    async fn rush(&mut self, callers: usize) -> Verdict {
        for caller in 1..=callers {
            let (service, books) = (self.service.clone(), self.books.clone());
            let end =
                Instant::now() + Duration::from_millis(if caller % 8 == 0 { 9_000 } else { 200 });
            let ask = Ask {
                millis: 5_000,
                is_total: false,
                key: None,
                avoid: None,
            };
            self.callers.push(tokio::spawn(async move {
                if let Ok(Some(conn)) = timeout_at(end, borrow(service, ask)).await {
                    let loan = Held(books, Some(conn));
                    if timeout_at(end, sleep(Duration::from_millis(40)))
                        .await
                        .is_ok()
                    {
                        loan.release();
                    }
                }
            }));
            self.pause(Pause::Millis(8)).await?;
        }
        Ok(())
    }

    /// Lets every caller finish, with each loan returned at once.
    async fn drain(&mut self) -> Verdict {
        loop {
            self.collect();
            if self.loans.is_empty() && self.callers.is_empty() {
                return Ok(());
            }
            for conn in self.loans.drain(..) {
                part(&self.books, conn, Parting::Release(None));
            }
            self.pause(Pause::Millis(TICK)).await?;
        }
    }

    /// Mended hosts come back with no caller's help, and can lend all that the caps allow.
    async fn recover(&mut self) -> Verdict {
        for host in 0..HOSTS {
            self.books.open().hosts[host].conduct = Default::default();
        }
        self.books.open().selecter_panics = false;
        self.drain().await?;
        // An in-flight limit lasts for three times the deadline, which may be 9 s.
        self.pause(Pause::Millis(28_000)).await?;

        let mut hosts = self.service.status().hosts;
        hosts.retain(|host| host.state != HostState::Spare);
        let is_back = |state| matches!(state, HostState::Up | HostState::Trial);
        if let Some(host) = hosts.iter().find(|host| !is_back(host.state)) {
            return Err(format!("a mended host is still out: {host:?}"));
        }
        let conns = self.service.status().conns;
        if conns > self.books.open().max_total_conns {
            return Err(format!("{conns} connections are left, over the cap"));
        }
        self.take(Step::Reset);
        let best = hosts.iter().map(|host| host.priority).min();
        hosts.retain(|host| self.setup.spill_when_full || Some(host.priority) == best);
        let capacity = {
            let ledger = self.books.open();
            (hosts.len() * ledger.max_conns).min(ledger.max_total_conns)
        };
        for _ in 0..capacity {
            self.take(Step::Get(Ask {
                millis: 1_000,
                is_total: false,
                key: None,
                avoid: None,
            }));
            self.pause(Pause::Millis(300)).await?;
        }
        self.collect();
        match self.loans.len() {
            lent if lent == capacity => Ok(()),
            lent => Err(format!("in the end, {lent} of {capacity} could be lent")),
        }
    }

    /// Whether closed or just dropped, the service leaves no connection and no task.
    async fn wind_up(mut self) -> Verdict {
        let Self { service, books, .. } = &self;
        note_closed(books);
        *service.driver().1.lock().unwrap() = None;
        let closing = (self.setup.seed.is_multiple_of(2)).then(|| service.clone());
        let closing = tokio::spawn(async move { Some(closing?.close().await.unreturned) });
        drop(self.service);
        yield_now().await;
        for conn in self.loans.drain(..) {
            part(&self.books, conn, Parting::Release(None));
        }
        let unreturned = closing.await.unwrap().unwrap_or(0);
        self.idle.notified().await;
        let tasks = Handle::current().metrics().num_alive_tasks() - 1;
        let mut ledger = self.books.open();
        let is_empty = ledger.conns.is_empty() && tasks == 0 && unreturned == 0;
        ledger.require(is_empty, |_| {
            format!("left behind: {tasks} tasks, {unreturned} unreturned")
        });
        ledger.breach.clone().map_or(Ok(()), Err)
    }
}

/// A loan that is cut off unless it is released.
struct Held(Books, Option<Conn<Scripted>>);

impl Held {
    fn release(mut self) {
        part(&self.0, self.1.take().unwrap(), Parting::Release(None));
    }
}

impl Drop for Held {
    fn drop(&mut self) {
        if let Some(conn) = self.1.take() {
            part(&self.0, conn, Parting::DropDirty);
        }
    }
}

fn note_closed(books: &Books) {
    let mut ledger = books.open();
    ledger.is_closed = true;
    (0..HOSTS).for_each(|host| ledger.remove_host(host));
}

fn part(books: &Books, mut conn: Conn<Scripted>, how: Parting) {
    let mut ledger = books.open();
    ledger.shift(conn.id, Phase::Lent, Phase::Pooled);
    ledger.entry(conn.id).is_spoilt = !matches!(
        how,
        Parting::DropClean | Parting::Release(None | Some(Fault::Request | Fault::Temporary))
    );
    ledger.entry(conn.id).is_doubtful = matches!(how, Parting::Release(Some(Fault::Temporary)));
    if !matches!(how, Parting::Release(_))
        || conn.finish_by.is_some_and(|end| Instant::now() >= end)
    {
        ledger.note_vain_wait();
    }
    if matches!(how, Parting::Detach) {
        ledger.conns.remove(&conn.id);
    }
    drop(ledger);
    let mishap = |fault, condemns| Mishap { fault, condemns };
    match how {
        Parting::Release(fault) => {
            conn.release(fault.map(|fault| mishap(fault, false)).as_ref(), Score::UP)
        }
        Parting::Condemn => conn.release(Some(&mishap(Fault::Fatal, true)), Score::DOWN),
        Parting::Unfit => {
            conn.is_fit = false;
            conn.release(None, Score::UP);
        }
        Parting::DropClean => conn.is_clean = true,
        Parting::DropDirty => drop(conn),
        Parting::Panic => drop(catch_unwind(AssertUnwindSafe(move || {
            let _held = conn;
            panic_quietly()
        }))),
        Parting::Detach => drop(conn.detach()),
    }
}
