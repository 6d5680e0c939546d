//! The tasks that use the service, in every way that it can be used or given up on.

use std::error::Error;
use std::hash::Hash;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};
use std::{fmt, io};

use banditpool::driver::NetConn;
use banditpool::{CallError, CallOptions, NetDriver, Score, Service};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use crate::Dice;
use crate::server::REQUEST_BYTES;

const TASKS: u64 = 500;
/// The most milliseconds that a task rests between requests.
const LONGEST_REST: u64 = 400;
/// The same in a flood, when every request is hurried.
const FLOOD_REST: u64 = 5;
/// The last style of request: a call with a short deadline.
const HURRIED: u64 = 4;
const HURRIED_DEADLINE: Duration = Duration::from_millis(50);
/// Several times what the service's timeouts allow a request.
const HANG: Duration = Duration::from_secs(10);

#[derive(Default)]
pub struct Tally {
    right: AtomicU64,
    wrong: AtomicU64,
    failed: AtomicU64,
    /// Those of the failed whose error names the lack of descriptors.
    starved: AtomicU64,
    /// Those of the failed that were shed.
    shed: AtomicU64,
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
            (!any(&self.shed), "no overload shed a caller"),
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
        let (failed, starved, shed) = (&self.failed, &self.starved, &self.shed);
        write!(
            f,
            "errors: {failed:?} ({starved:?} for lack of descriptors, {shed:?} shed)"
        )
    }
}

pub struct Callers {
    tasks: JoinSet<()>,
    is_over: Arc<AtomicBool>,
    tally: Arc<Tally>,
}

impl Callers {
    pub fn start(
        service: &Service<NetDriver>,
        tally: &Arc<Tally>,
        is_flooding: &Arc<AtomicBool>,
        seed: impl Hash,
    ) -> Self {
        let (mut tasks, is_over) = (JoinSet::new(), Arc::new(AtomicBool::new(false)));
        for task in 0..TASKS {
            let (service, tally, is_over) = (service.clone(), tally.clone(), is_over.clone());
            let is_flooding = is_flooding.clone();
            let mut dice = Dice::new((&seed, task));
            tasks.spawn(async move {
                while !is_over.load(Relaxed) {
                    let is_flood = is_flooding.load(Relaxed);
                    sleep(dice.up_to(if is_flood { FLOOD_REST } else { LONGEST_REST })).await;
                    request(&service, &mut dice, &tally, is_flood)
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
    is_flood: bool,
) -> &'a AtomicU64 {
    let token = [dice.below(u64::MAX), dice.below(u64::MAX)];
    let patience = match dice.below(20) {
        0 => dice.up_to(10),
        _ => HANG,
    };
    let started = Instant::now();
    let style = if is_flood {
        HURRIED
    } else {
        dice.below(HURRIED + 1)
    };
    match timeout(patience, send(service, style, token)).await {
        Ok(Ok(false)) => &tally.wrong,
        // The timeout polls the request once more, which could hide a lost wake-up.
        _ if started.elapsed() >= HANG => &tally.hung,
        Ok(Ok(true)) => &tally.right,
        Ok(Err(error)) => {
            let is_starved = error.to_string().contains("Too many open files");
            let is_shed = matches!(error.downcast_ref(), Some(CallError::<io::Error>::NoConn(e)) if e.is_shed());
            tally.shed.fetch_add(is_shed.into(), Relaxed);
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
        HURRIED => CallOptions::new().timeout(HURRIED_DEADLINE),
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
