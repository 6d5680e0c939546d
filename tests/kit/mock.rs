//! A driver that does what the test scripts, and keeps its own books. It opens no socket.

use std::collections::{HashMap, VecDeque};
use std::future::pending;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use banditpool::driver::{Position, Replicated};
use banditpool::{Address, Driver, Evidence, Fault};
use tokio::time::{Instant, sleep};

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum MockError {
    #[error("connection refused")]
    Refused,
    #[error("wrong password")]
    WrongPassword,
    #[error("bad certificate")]
    BadCertificate,
    #[error("no such name")]
    NoRecords,
    #[error("syntax error")]
    Syntax,
    #[error("still loading")]
    Loading,
    #[error("closed while idle")]
    HungUp,
    #[error("connection reset")]
    Reset,
    #[error("no longer the primary")]
    Demoted,
    #[error("too many connections")]
    Full,
}

impl MockError {
    /// An error that the driver classifies as `fault`.
    pub fn of_kind(fault: Fault) -> Self {
        match fault {
            Fault::Request => Self::Syntax,
            Fault::Temporary => Self::Loading,
            Fault::Stale => Self::HungUp,
            Fault::Fatal => Self::Reset,
        }
    }
}

/// How a dial, a test or a close goes.
#[derive(Clone, Copy, Debug, Default)]
pub enum Act {
    #[default]
    Pass,
    Take(Duration),
    Fail(MockError),
    Hang,
    Panic,
}

pub const REFUSE: Act = Act::Fail(MockError::Refused);

impl Act {
    async fn play(self) -> Result<(), MockError> {
        match self {
            Self::Pass => {}
            Self::Take(time) => sleep(time).await,
            Self::Fail(error) => return Err(error),
            Self::Hang => pending().await,
            Self::Panic => panic!("a scripted panic"),
        }
        Ok(())
    }
}

/// The driver's methods that are not async.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Hook {
    Classify,
    IsClean,
    IsReusable,
    IsPermanent,
    RetiresHost,
    IsBackup,
    IsFull,
    Evidence,
    NeedsReset,
}

/// One host's script, and what has happened to it.
#[derive(Debug, Default)]
pub struct Server {
    pub dial: Act,
    /// Played first, one for each dial.
    pub next_dials: VecDeque<Act>,
    pub test: Act,
    pub close: Act,
    pub is_backup: bool,
    /// How far it has replayed, and how a question about that goes.
    pub replayed: u64,
    pub question: Act,
    /// How a reset goes; with `None`, none is needed.
    pub reset: Option<Act>,
    /// With this many connections open, it is full.
    pub slots: Option<usize>,
    pub dials: Vec<Instant>,
    pub dialling: usize,
    pub peak_dialling: usize,
    pub open: usize,
    /// The most that were open or being dialled at once.
    pub peak: usize,
    /// The idle time given to each test.
    pub tests: Vec<Duration>,
}

/// One connection's life.
#[derive(Clone, Debug)]
pub struct Life {
    pub host: String,
    pub opened: Instant,
    pub ended: Option<Instant>,
    pub saw_close: bool,
    /// Played instead of the host's test.
    test: Option<Act>,
}

#[derive(Debug, Default)]
struct World {
    servers: HashMap<String, Server>,
    lives: Vec<Life>,
    peak: usize,
    panics_in: Option<Hook>,
}

impl World {
    fn server(&mut self, host: &str) -> &mut Server {
        self.servers.entry(host.to_owned()).or_default()
    }

    fn total(&self) -> usize {
        self.servers.values().map(|s| s.open + s.dialling).sum()
    }
}

#[derive(Clone, Debug)]
pub struct Mock(Arc<Mutex<World>>);

impl Mock {
    pub fn new() -> Self {
        super::logs::install();
        Self(Arc::default())
    }

    fn world(&self) -> MutexGuard<'_, World> {
        self.0.lock().unwrap()
    }

    pub fn at<R>(&self, host: &str, visit: impl FnOnce(&mut Server) -> R) -> R {
        visit(self.world().server(host))
    }

    pub fn on_dial(&self, host: &str, act: Act) {
        self.at(host, |server| server.dial = act);
    }

    pub fn on_next_dials(&self, host: &str, acts: impl IntoIterator<Item = Act>) {
        self.at(host, |server| server.next_dials.extend(acts));
    }

    pub fn on_test(&self, host: &str, act: Act) {
        self.at(host, |server| server.test = act);
    }

    /// Scripts the tests of the host's present connections. Later ones are not affected.
    pub fn spoil(&self, host: &str, act: Act) {
        let mut world = self.world();
        let present = world.lives.iter_mut().filter(|life| life.host == host);
        present.for_each(|life| life.test = Some(act));
    }

    /// The host's process has gone: its connections are dead, and dials are refused.
    pub fn kill(&self, host: &str) {
        self.on_dial(host, REFUSE);
        self.spoil(host, Act::Fail(MockError::HungUp));
    }

    /// The host passes nothing, on old connections or new.
    pub fn freeze(&self, host: &str) {
        self.on_dial(host, Act::Hang);
        self.spoil(host, Act::Hang);
    }

    pub fn panic_in(&self, hook: impl Into<Option<Hook>>) {
        self.world().panics_in = hook.into();
    }

    pub fn dials(&self, host: &str) -> usize {
        self.at(host, |server| server.dials.len())
    }

    /// The time from each dial to the next.
    pub fn dial_gaps(&self, host: &str) -> Vec<Duration> {
        let dials = self.at(host, |server| server.dials.clone());
        dials.windows(2).map(|pair| pair[1] - pair[0]).collect()
    }

    pub fn open(&self, host: &str) -> usize {
        self.at(host, |server| server.open)
    }

    /// Connections open or being dialled, over all hosts.
    pub fn total(&self) -> usize {
        self.world().total()
    }

    pub fn peak_total(&self) -> usize {
        self.world().peak
    }

    /// Every connection that there has been, by id.
    pub fn lives(&self) -> Vec<Life> {
        self.world().lives.clone()
    }

    pub fn is_open(&self, id: usize) -> bool {
        self.world().lives[id].ended.is_none()
    }

    /// How many clones of this driver there are, those in connections included.
    pub fn handles(&self) -> usize {
        Arc::strong_count(&self.0)
    }

    fn enter(&self, hook: Hook) {
        let panics = self.world().panics_in == Some(hook);
        assert!(!panics, "a scripted panic");
    }
}

#[derive(Debug)]
pub struct MockConn {
    pub id: usize,
    /// A request or a test has begun on it and has not ended.
    pub is_mid_exchange: bool,
    pub claims_clean: bool,
    pub is_broken: bool,
    /// What the driver saw of the loan.
    pub saw: Option<Result<(), MockError>>,
    pub server_time: Option<Duration>,
    pub resets: usize,
    host: String,
    mock: Mock,
}

impl MockConn {
    pub fn host(&self) -> &str {
        &self.host
    }

    /// One exchange that the driver sees the end of.
    pub fn query(&mut self, result: Result<(), MockError>) -> Result<(), MockError> {
        (self.saw, self.claims_clean) = (Some(result), true);
        result
    }
}

impl Drop for MockConn {
    fn drop(&mut self) {
        let mut world = self.mock.world();
        world.server(&self.host).open -= 1;
        world.lives[self.id].ended = Some(Instant::now());
    }
}

/// Counts a dial as under way until it ends or is cancelled.
struct Dialling<'a>(&'a Mock, &'a str);

impl<'a> Dialling<'a> {
    fn begin(mock: &'a Mock, host: &'a str) -> (Self, Act) {
        let mut world = mock.world();
        world.peak = world.peak.max(world.total() + 1);
        let server = world.server(host);
        server.dials.push(Instant::now());
        server.dialling += 1;
        server.peak_dialling = server.peak_dialling.max(server.dialling);
        server.peak = server.peak.max(server.dialling + server.open);
        let is_full = server
            .slots
            .is_some_and(|slots| server.open + server.dialling > slots);
        if is_full {
            return (Self(mock, host), Act::Fail(MockError::Full));
        }
        let act = server.next_dials.pop_front().unwrap_or(server.dial);
        (Self(mock, host), act)
    }
}

impl Drop for Dialling<'_> {
    fn drop(&mut self) {
        self.0.at(self.1, |server| server.dialling -= 1);
    }
}

impl Driver for Mock {
    type Conn = MockConn;
    type Error = MockError;

    async fn dial(&self, address: &Address) -> Result<MockConn, MockError> {
        let host = address.as_str();
        let (dialling, act) = Dialling::begin(self, host);
        act.play().await?;
        drop(dialling);
        let mut world = self.world();
        world.server(host).open += 1;
        world.lives.push(Life {
            host: host.to_owned(),
            opened: Instant::now(),
            ended: None,
            saw_close: false,
            test: None,
        });
        Ok(MockConn {
            id: world.lives.len() - 1,
            is_mid_exchange: false,
            claims_clean: false,
            is_broken: false,
            saw: None,
            server_time: None,
            resets: 0,
            host: host.to_owned(),
            mock: self.clone(),
        })
    }

    async fn test_on_borrow(&self, conn: &mut MockConn, idle: Duration) -> Result<(), MockError> {
        let own = self.world().lives[conn.id].test;
        let act = self.at(&conn.host, |server| {
            server.tests.push(idle);
            own.unwrap_or(server.test)
        });
        let before = std::mem::replace(&mut conn.is_mid_exchange, true);
        let result = act.play().await;
        conn.is_mid_exchange = before;
        result
    }

    fn classify(&self, error: &MockError) -> Fault {
        self.enter(Hook::Classify);
        match error {
            MockError::Syntax => Fault::Request,
            MockError::Loading => Fault::Temporary,
            MockError::HungUp => Fault::Stale,
            _ => Fault::Fatal,
        }
    }

    async fn close(&self, conn: MockConn) {
        self.world().lives[conn.id].saw_close = true;
        let _ = self.at(&conn.host, |server| server.close).play().await;
    }

    fn is_clean(&self, conn: &mut MockConn) -> bool {
        self.enter(Hook::IsClean);
        conn.claims_clean
    }

    fn is_reusable(&self, conn: &mut MockConn) -> bool {
        self.enter(Hook::IsReusable);
        !conn.is_broken
    }

    fn evidence(&self, conn: &mut MockConn) -> Evidence<MockError> {
        self.enter(Hook::Evidence);
        let evidence = match conn.saw.take() {
            None => Evidence::none(),
            Some(Ok(())) => Evidence::success(),
            Some(Err(error)) => Evidence::failure(error),
        };
        (conn.server_time.take().into_iter()).fold(evidence, Evidence::server_time)
    }

    fn needs_reset(&self, conn: &mut MockConn) -> bool {
        self.enter(Hook::NeedsReset);
        self.at(&conn.host, |server| server.reset.is_some())
    }

    async fn reset(&self, conn: &mut MockConn) -> Result<(), MockError> {
        let act = self.at(&conn.host, |server| server.reset);
        act.unwrap_or_default().play().await?;
        conn.resets += 1;
        Ok(())
    }

    fn is_full(&self, error: &MockError) -> bool {
        self.enter(Hook::IsFull);
        *error == MockError::Full
    }

    fn is_permanent(&self, error: &MockError) -> bool {
        self.enter(Hook::IsPermanent);
        matches!(error, MockError::WrongPassword | MockError::BadCertificate)
    }

    fn retires_host(&self, _: &MockConn, error: &MockError) -> bool {
        self.enter(Hook::RetiresHost);
        *error == MockError::Demoted
    }

    fn is_backup(&self, conn: &MockConn) -> bool {
        self.enter(Hook::IsBackup);
        self.at(&conn.host, |server| server.is_backup)
    }
}

impl Replicated for Mock {
    async fn position(&self, conn: &mut MockConn) -> Result<Position, MockError> {
        self.at(&conn.host, |server| server.question).play().await?;
        let replayed = self.at(&conn.host, |server| server.replayed);
        Ok(Position::new(1, 1, replayed))
    }

    async fn has_reached(&self, conn: &mut MockConn, token: Position) -> Result<bool, MockError> {
        Ok(self.position(conn).await?.includes(token))
    }
}
