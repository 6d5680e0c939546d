//! The servers behind every balancer, on one thread of this process.

use std::convert::Infallible;
use std::net::Ipv4Addr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use http::{Request, Response, StatusCode};
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use tokio::net::TcpListener;
use tokio::runtime::{Builder, Runtime};
use tokio::sync::Semaphore;
use tokio::time::Instant;

pub const HEALTH_PATH: &str = "/health";
/// A request for this path takes a worker for [`LONG_WORK`].
pub const LONG_PATH: &str = "/long";
const LONG_WORK: Duration = Duration::from_secs(1);
const BODY_BYTES: usize = 256;

#[derive(Clone, Copy, Default)]
pub struct Backend {
    /// How long a request takes a worker.
    pub delay: Duration,
    /// `None` for as many as there are requests.
    pub workers: Option<usize>,
    /// Added to each reply.
    pub distance: Duration,
    /// The share of requests that get a 503, after the usual delay. Health checks never do.
    pub failure_share: f64,
    /// A request's work is drawn evenly from within this share of its mean.
    pub spread: f64,
    pub slow_turn: Option<SlowTurn>,
}

/// A backend is `factor` times slower during one of every `turns` periods.
#[derive(Clone, Copy)]
pub struct SlowTurn {
    pub factor: f64,
    pub period: Duration,
    pub turn: u32,
    pub turns: u32,
}

/// Backends that serve until this is dropped.
pub struct Running {
    pub addresses: Vec<String>,
    counts: Vec<Arc<AtomicU64>>,
    _runtime: Runtime,
}

impl Running {
    pub fn start(backends: &[Backend]) -> Self {
        let runtime = Builder::new_multi_thread()
            .worker_threads(1)
            .enable_all()
            .build();
        let runtime = runtime.expect("a runtime can be built");
        let start = |backend: &Backend| {
            let listener = runtime.block_on(TcpListener::bind((Ipv4Addr::LOCALHOST, 0)));
            let listener = listener.expect("a loopback port is free");
            let address = listener.local_addr().expect("it has an address");
            let count = Arc::<AtomicU64>::default();
            runtime.spawn(backend.serve(listener, count.clone()));
            (address.to_string(), count)
        };
        let (addresses, counts) = backends.iter().map(start).unzip();
        Self {
            addresses,
            counts,
            _runtime: runtime,
        }
    }

    /// The requests that each has had.
    pub fn counts(&self) -> Vec<u64> {
        self.counts
            .iter()
            .map(|count| count.load(Relaxed))
            .collect()
    }
}

impl Backend {
    async fn serve(self, listener: TcpListener, count: Arc<AtomicU64>) {
        let workers = self.workers.map(|count| Arc::new(Semaphore::new(count)));
        let began = Instant::now();
        loop {
            let (stream, _) = listener.accept().await.expect("a backend can accept");
            let _ = stream.set_nodelay(true);
            let (count, workers) = (count.clone(), workers.clone());
            let answer = move |request| {
                self.answer(request, count.fetch_add(1, Relaxed), workers.clone(), began)
            };
            let io = TokioIo::new(stream);
            tokio::spawn(http1::Builder::new().serve_connection(io, service_fn(answer)));
        }
    }

    async fn answer(
        self,
        request: Request<Incoming>,
        serial: u64,
        workers: Option<Arc<Semaphore>>,
        began: Instant,
    ) -> Result<Response<String>, Infallible> {
        let worker = match &workers {
            Some(workers) if request.uri() != HEALTH_PATH => workers.acquire().await.ok(),
            _ => None,
        };
        let mean = if request.uri() == LONG_PATH {
            LONG_WORK
        } else {
            self.delay
        };
        // Another number than the one that decides a failure.
        let size = 1.0 + self.spread * (2.0 * chance(serial + (1 << 32)) - 1.0);
        pause(mean.mul_f64(size * self.slowness(began.elapsed()))).await;
        drop(worker);
        pause(self.distance).await;
        let mut response = Response::new("x".repeat(BODY_BYTES));
        if chance(serial) < self.failure_share && request.uri() != HEALTH_PATH {
            *response.status_mut() = StatusCode::SERVICE_UNAVAILABLE;
        }
        Ok(response)
    }

    fn slowness(&self, age: Duration) -> f64 {
        match self.slow_turn {
            Some(slow) if age.div_duration_f64(slow.period) as u32 % slow.turns == slow.turn => {
                slow.factor
            }
            _ => 1.0,
        }
    }
}

async fn pause(time: Duration) {
    if !time.is_zero() {
        tokio::time::sleep(time).await;
    }
}

/// A number from 0 to 1 that looks random (SplitMix64), so that failures come in runs too.
pub fn chance(serial: u64) -> f64 {
    let mut bits = (serial + 1).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    bits = (bits ^ (bits >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    bits = (bits ^ (bits >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    (bits ^ (bits >> 31)) as f64 / u64::MAX as f64
}
