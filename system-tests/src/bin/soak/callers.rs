//! The tasks that use the service, in every way that it can be used or given up on.

use std::error::Error;
use std::hash::Hash;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};
use std::{fmt, io};

use banditpool::driver::NetConn;
use banditpool::{CallOptions, NetDriver, Score, Service};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use crate::Dice;
use crate::server::REQUEST_BYTES;

const TASKS: u64 = 500;
/// The most milliseconds that a task rests between requests.
const LONGEST_REST: u64 = 400;
/// Several times what the service's timeouts allow a request.
const HANG: Duration = Duration::from_secs(10);

#[derive(Default)]
pub struct Tally {
    right: AtomicU64,
    wrong: AtomicU64,
    failed: AtomicU64,
    /// Those of the failed whose error names the lack of descriptors.
    starved: AtomicU64,
    cancelled: AtomicU64,
    hung: AtomicU64,
    panicked: AtomicU64,
}

impl Tally {
    pub fn objections(&self) -> Vec<&'static str> {
        let any = |count: &AtomicU64| count.load(Relaxed) > 0;
        let objections = [
            (any(&self.wrong), "a reply was wrong"),
            (any(&self.hung), "a request hung"),
            (any(&self.panicked), "a caller panicked"),
            (!any(&self.right), "no request was answered"),
            (
                !any(&self.starved),
                "no error named the lack of descriptors",
            ),
        ];
        let raised = objections.into_iter().filter(|&(applies, _)| applies);
        raised.map(|(_, why)| why).collect()
    }
}

impl fmt::Display for Tally {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "right replies: {:?}", self.right)?;
        writeln!(f, "wrong replies: {:?}", self.wrong)?;
        writeln!(f, "hangs: {:?}", self.hung)?;
        writeln!(f, "cancelled: {:?}", self.cancelled)?;
        let (failed, starved) = (&self.failed, &self.starved);
        write!(
            f,
            "errors: {failed:?} ({starved:?} for lack of descriptors)"
        )
    }
}

pub struct Callers {
    tasks: JoinSet<()>,
    is_over: Arc<AtomicBool>,
    tally: Arc<Tally>,
}

impl Callers {
    pub fn start(service: &Service<NetDriver>, tally: &Arc<Tally>, seed: impl Hash) -> Self {
        let (mut tasks, is_over) = (JoinSet::new(), Arc::new(AtomicBool::new(false)));
        for task in 0..TASKS {
            let (service, tally, is_over) = (service.clone(), tally.clone(), is_over.clone());
            let mut dice = Dice::new((&seed, task));
            tasks.spawn(async move {
                while !is_over.load(Relaxed) {
                    sleep(dice.up_to(LONGEST_REST)).await;
                    request(&service, &mut dice, &tally)
                        .await
                        .fetch_add(1, Relaxed);
                }
            });
        }
        let tally = tally.clone();
        Self {
            tasks,
            is_over,
            tally,
        }
    }

    pub async fn stop(mut self) {
        self.is_over.store(true, Relaxed);
        while let Some(ended) = self.tasks.join_next().await {
            (self.tally.panicked).fetch_add(ended.is_err().into(), Relaxed);
        }
    }
}

/// Makes one request, and returns the count that it belongs to.
async fn request<'a>(
    service: &Service<NetDriver>,
    dice: &mut Dice,
    tally: &'a Tally,
) -> &'a AtomicU64 {
    let token = [dice.below(u64::MAX), dice.below(u64::MAX)];
    let patience = match dice.below(20) {
        0 => dice.up_to(10),
        _ => HANG,
    };
    let started = Instant::now();
    match timeout(patience, send(service, dice.below(4), token)).await {
        Ok(Ok(false)) => &tally.wrong,
        // The timeout polls the request once more, which could hide a lost wake-up.
        _ if started.elapsed() >= HANG => &tally.hung,
        Ok(Ok(true)) => &tally.right,
        Ok(Err(error)) => {
            let is_starved = error.to_string().contains("Too many open files");
            tally.starved.fetch_add(is_starved.into(), Relaxed);
            &tally.failed
        }
        Err(_) => &tally.cancelled,
    }
}

async fn send(
    service: &Service<NetDriver>,
    style: u64,
    token: [u64; 2],
) -> Result<bool, Box<dyn Error + Send + Sync>> {
    let options = match style {
        0 => CallOptions::new().idempotent(),
        1 => CallOptions::new().hedged(),
        _ => {
            let mut conn = service.get_conn().await?;
            let result = exchange(&mut conn, token).await;
            conn.release(result.as_ref().err(), Score::UP);
            return Ok(result?);
        }
    };
    let operation = async move |conn: &mut NetConn| exchange(conn, token).await;
    Ok(service.call_with(&options, operation).await?)
}

/// Whether the reply is the one to this request.
pub async fn exchange(conn: &mut NetConn, token: [u64; 2]) -> io::Result<bool> {
    let request = token.map(u64::to_le_bytes).concat();
    let mut reply = [0; REQUEST_BYTES];
    conn.write_all(&request).await?;
    conn.read_exact(&mut reply).await?;
    Ok(reply[..] == request)
}
