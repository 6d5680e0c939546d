//! Goodput when more is asked than the hosts can do, beside deadpool and bb8.
//!
//! Every pool has 8 connections, which take 30 ms to dial. A request works for 10 to 70 ms and has
//! a deadline of 700 ms, so the hosts can do 200 a second. A connection whose request is cut off
//! holds half an exchange, and each pool closes it.

use std::convert::Infallible;
use std::time::Duration;

use banditpool::{Address, CallOptions, Driver, Service};
use deadpool::managed::{Metrics, RecycleError, RecycleResult};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, sleep_until, timeout};

const CONNS: usize = 8;
const DIAL: Duration = Duration::from_millis(30);
const DEADLINE: Duration = Duration::from_millis(700);
const CAPACITY: f64 = 200.0;

/// The offered loads, as multiples of capacity, and how many seconds each lasts.
pub const LOADS: [f64; 8] = [0.5, 0.9, 1.2, 2.0, 3.0, 5.0, 7.0, 10.0];
const STEADY_SECONDS: usize = 40;
/// A load of 0.6 with a spike of 2 s.
const SPIKE: [(f64, usize); 3] = [(0.6, 4), (3.0, 2), (0.6, 14)];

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

    pub fn name(self) -> &'static str {
        match self {
            Self::Call => "banditpool, told the deadline",
            Self::GetConn => "banditpool, in a timeout",
            Self::Deadpool => "deadpool",
            Self::Bb8 => "bb8",
        }
    }
}

#[derive(Default)]
struct Wire {
    is_mid_exchange: bool,
}

impl Wire {
    async fn dial() -> Result<Self, Infallible> {
        sleep(DIAL).await;
        Ok(Self::default())
    }

    async fn work(&mut self, time: Duration) -> Result<(), Infallible> {
        self.is_mid_exchange = true;
        sleep(time).await;
        self.is_mid_exchange = false;
        Ok(())
    }
}

struct Wires;

impl Driver for Wires {
    type Conn = Wire;
    type Error = Infallible;

    async fn dial(&self, _: &Address) -> Result<Wire, Infallible> {
        Wire::dial().await
    }

    fn is_clean(&self, wire: &mut Wire) -> bool {
        !wire.is_mid_exchange
    }
}

impl deadpool::managed::Manager for Wires {
    type Type = Wire;
    type Error = Infallible;

    async fn create(&self) -> Result<Wire, Infallible> {
        Wire::dial().await
    }

    async fn recycle(&self, wire: &mut Wire, _: &Metrics) -> RecycleResult<Infallible> {
        match wire.is_mid_exchange {
            true => Err(RecycleError::message("in mid-exchange")),
            false => Ok(()),
        }
    }
}

impl bb8::ManageConnection for Wires {
    type Connection = Wire;
    type Error = Infallible;

    async fn connect(&self) -> Result<Wire, Infallible> {
        Wire::dial().await
    }

    async fn is_valid(&self, _: &mut Wire) -> Result<(), Infallible> {
        Ok(())
    }

    fn has_broken(&self, wire: &mut Wire) -> bool {
        wire.is_mid_exchange
    }
}

#[derive(Clone)]
enum Pool {
    Call(Service<Wires>),
    GetConn(Service<Wires>),
    Deadpool(deadpool::managed::Pool<Wires>),
    Bb8(bb8::Pool<Wires>),
}

impl Pool {
    fn new(contender: Contender, seed: u64) -> Self {
        let ours = || {
            let builder = Service::builder("overload", Wires).hosts(["a:1", "b:1"]);
            let builder = builder.max_conns(CONNS / 2).seed(seed);
            builder.build().expect("the settings are valid")
        };
        match contender {
            Contender::Call => Self::Call(ours()),
            Contender::GetConn => Self::GetConn(ours()),
            Contender::Deadpool => {
                let builder = deadpool::managed::Pool::builder(Wires).max_size(CONNS);
                Self::Deadpool(builder.build().expect("the settings are valid"))
            }
            Contender::Bb8 => {
                let builder = bb8::Pool::builder().max_size(CONNS as u32);
                Self::Bb8(builder.build_unchecked(Wires))
            }
        }
    }

    /// `None` unless the request is done by its deadline.
    async fn request(&self, time: Duration) -> Option<()> {
        let plainly = async {
            match self {
                Self::Call(service) | Self::GetConn(service) => {
                    service.get_conn().await.ok()?.work(time).await.ok()
                }
                Self::Deadpool(pool) => pool.get().await.ok()?.work(time).await.ok(),
                Self::Bb8(pool) => pool.get().await.ok()?.work(time).await.ok(),
            }
        };
        let Self::Call(service) = self else {
            return timeout(DEADLINE, plainly).await.ok()?;
        };
        let options = CallOptions::new().timeout(DEADLINE);
        let call = service.call_with(&options, async |wire| wire.work(time).await);
        call.await.ok()
    }
}

/// The requests done in each second, as a share of capacity. A phase is a load and its seconds.
fn goodput(contender: Contender, phases: &[(f64, usize)], seed: u64) -> Vec<f64> {
    let mut runtime = tokio::runtime::Builder::new_current_thread();
    let runtime = runtime.enable_time().start_paused(true).build();
    runtime.expect("a runtime starts").block_on(async {
        let (pool, began) = (Pool::new(contender, seed), Instant::now());
        let (mut rng, mut requests) = (StdRng::seed_from_u64(seed), JoinSet::new());
        let (mut at, mut seconds) = (0.0, 0);
        for &(load, length) in phases {
            seconds += length;
            while at < seconds as f64 {
                sleep_until(began + Duration::from_secs_f64(at)).await;
                let (pool, time) = (
                    pool.clone(),
                    Duration::from_millis(rng.random_range(10..=70)),
                );
                requests.spawn(async move { pool.request(time).await.map(|()| began.elapsed()) });
                at -= (1.0 - rng.random::<f64>()).ln() / (load * CAPACITY);
            }
        }
        let mut done = vec![0.0; seconds];
        for ended in requests.join_all().await.into_iter().flatten() {
            if let Some(second) = done.get_mut(ended.as_secs() as usize) {
                *second += 1.0 / CAPACITY;
            }
        }
        done
    })
}

/// The mean goodput at a steady load.
pub fn steady(contender: Contender, load: f64, seed: u64) -> f64 {
    let seconds = goodput(contender, &[(load, STEADY_SECONDS)], seed);
    seconds.iter().sum::<f64>() / STEADY_SECONDS as f64
}

/// The goodput in each second around a spike.
pub fn spike(contender: Contender, seed: u64) -> Vec<f64> {
    goodput(contender, &SPIKE, seed)
}
