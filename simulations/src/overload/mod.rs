//! Goodput when more is asked than the hosts can do, in virtual time.
//!
//! Requests arrive at random. A dial takes 30 ms. A socket of its own whose request is cut off
//! holds half an exchange, and each pool closes it.

mod case;
pub mod generator;
mod peers;
mod servers;

use std::sync::Arc;
use std::time::Duration;

use banditpool::{CallOptions, HostStatus, Score, Service};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep_until, timeout};

pub use case::{Abandoned, Case, Deadlines, Work};

use self::peers::Manager;
use self::servers::{Server, Wires};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Contender {
    /// banditpool, told the deadline.
    Call,
    /// banditpool, inside the caller's own timeout.
    GetConn,
    Deadpool,
    Bb8,
}

impl Contender {
    pub const ALL: [Self; 4] = [Self::Call, Self::GetConn, Self::Deadpool, Self::Bb8];
    pub const OURS: [Self; 2] = [Self::Call, Self::GetConn];

    pub fn name(self) -> &'static str {
        match self {
            Self::Call => "banditpool, told the deadline",
            Self::GetConn => "banditpool, in a timeout",
            Self::Deadpool => "deadpool",
            Self::Bb8 => "bb8",
        }
    }
}

#[derive(Clone)]
enum Pool {
    Call(Service<Wires>),
    GetConn(Service<Wires>),
    Deadpool(deadpool::managed::Pool<Manager>),
    Bb8(bb8::Pool<Manager>),
}

impl Pool {
    fn new(contender: Contender, case: &Case, servers: &Arc<[Arc<Server>]>, seed: u64) -> Self {
        let ours = || {
            let wires = Wires::new(servers, case.shares_sockets);
            let hosts = wires.addresses();
            let mut builder = Service::builder("overload", wires).hosts(hosts).seed(seed);
            if let Some(count) = case.max_conns {
                builder = builder.max_conns(count);
            }
            builder.build().expect("the settings are valid")
        };
        let size = servers.len() * case.conns();
        match contender {
            Contender::Call => Self::Call(ours()),
            Contender::GetConn => Self::GetConn(ours()),
            Contender::Deadpool => {
                let builder = deadpool::managed::Pool::builder(Manager::new(servers));
                Self::Deadpool(
                    builder
                        .max_size(size)
                        .build()
                        .expect("the settings are valid"),
                )
            }
            Contender::Bb8 => {
                let builder = bb8::Pool::builder().max_size(size as u32);
                Self::Bb8(builder.build_unchecked(Manager::new(servers)))
            }
        }
    }

    /// `None` unless every borrow is done by the deadline.
    async fn request(&self, works: &[Option<Duration>], deadline: Duration) -> Option<()> {
        let end = Instant::now() + deadline;
        let borrows = async {
            for &time in works {
                self.borrow(time, end).await?;
            }
            Some(())
        };
        match self {
            Self::Call(_) => borrows.await,
            _ => timeout(deadline, borrows).await.ok()?,
        }
    }

    async fn borrow(&self, time: Option<Duration>, end: Instant) -> Option<()> {
        match self {
            Self::Call(service) => {
                let options = CallOptions::new().timeout(end - Instant::now());
                let call = service.call_with(&options, async |wire| wire.work(time).await);
                call.await.ok()
            }
            Self::GetConn(service) => {
                let mut conn = service.get_conn().await.ok()?;
                let result = conn.work(time).await;
                conn.release(result.as_ref().err(), Score::UP);
                result.ok()
            }
            Self::Deadpool(pool) => pool.get().await.ok()?.work(time).await.ok(),
            Self::Bb8(pool) => pool.get().await.ok()?.work(time).await.ok(),
        }
    }

    fn hosts(&self) -> Vec<HostStatus> {
        match self {
            Self::Call(service) | Self::GetConn(service) => service.status().hosts,
            Self::Deadpool(_) | Self::Bb8(_) => Vec::new(),
        }
    }
}

/// What came of a [`Case`].
#[derive(Debug)]
pub struct Run {
    /// The requests done in each second, as a share of the capacity.
    pub goodput: Vec<f64>,
    /// When the last request that failed had arrived, in seconds.
    pub last_failure: f64,
    /// How often a host that works was ejected.
    pub ejections: u64,
}

impl Run {
    /// The mean goodput from this second on.
    pub fn goodput_from(&self, second: usize) -> f64 {
        let seconds = &self.goodput[second..];
        seconds.iter().sum::<f64>() / seconds.len() as f64
    }
}

pub fn run(contender: Contender, case: &Case) -> Run {
    let mut runtime = tokio::runtime::Builder::new_current_thread();
    let runtime = runtime.enable_time().start_paused(true).build();
    runtime
        .expect("a runtime starts")
        .block_on(play(contender, case))
}

async fn play(contender: Contender, case: &Case) -> Run {
    let (servers, began) = (Server::all_of(case), Instant::now());
    let seeds = (0..case.clients as u64).map(|client| case.seed * 100 + client);
    let pools: Vec<_> = seeds
        .map(|seed| Pool::new(contender, case, &servers, seed))
        .collect();
    let mut rng = StdRng::seed_from_u64(case.seed);
    let mut requests = JoinSet::new();
    let mut at = 0.0;
    let loads = case
        .phases
        .iter()
        .flat_map(|&(load, seconds)| vec![load; seconds]);
    for (second, load) in loads.enumerate() {
        while at < (second + 1) as f64 {
            sleep_until(began + Duration::from_secs_f64(at)).await;
            let pool = pools[requests.len() % pools.len()].clone();
            let deadline = case.deadlines.draw(&mut rng);
            let is_long = case.long_job_every.is_some_and(|n| rng.random_ratio(1, n));
            let works: Vec<_> = (0..case.borrows)
                .map(|_| (!is_long).then(|| Duration::from_millis(case.work.draw(&mut rng))))
                .collect();
            requests.spawn(async move {
                let done = pool.request(&works, Duration::from_millis(deadline)).await;
                done.map(|()| began.elapsed()).ok_or(at)
            });
            at -= (1.0 - rng.random::<f64>()).ln() / (load * case.capacity());
        }
    }
    let mut goodput = vec![0.0; case.phases.iter().map(|phase| phase.1).sum()];
    let mut last_failure = 0.0;
    for result in requests.join_all().await {
        match result.map(|ended| goodput.get_mut(ended.as_secs() as usize)) {
            Ok(Some(second)) => *second += 1.0 / case.capacity(),
            Ok(None) => {}
            Err(arrived_at) => last_failure = arrived_at.max(last_failure),
        }
    }
    let working = pools
        .iter()
        .flat_map(|pool| pool.hosts().into_iter().take(case.hosts));
    Run {
        goodput,
        last_failure,
        ejections: working.map(|host| host.ejections).sum(),
    }
}
