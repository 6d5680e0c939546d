//! Steady traffic through one service, and what became of each request.

use std::io;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use banditpool::driver::NetConn;
use banditpool::{Address, NetDriver, Score, Service, Status};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::sync::oneshot;
use tokio::task::{JoinHandle, JoinSet};
use tokio::time::{Instant, interval};

pub const REQUESTS_PER_SECOND: u32 = 500;
/// A reply this quick gets a full score.
pub const TARGET: Duration = Duration::from_millis(10);

/// One request, from the wish for a connection to the reply.
pub struct Sample {
    ended: Instant,
    host: Option<Address>,
    pub took: Duration,
    pub failed: bool,
}

/// All that a program has to do: borrow, use, and say how it went.
async fn request(service: &Service<NetDriver>, number: u64) -> Sample {
    let began = Instant::now();
    let (host, failed) = match service.get_conn().await {
        Ok(mut conn) => {
            let (host, sent) = (conn.address().clone(), Instant::now());
            let result = exchange(&mut conn, number).await;
            conn.release(
                result.as_ref().err(),
                Score::from_latency(sent.elapsed(), TARGET),
            );
            (Some(host), result.is_err())
        }
        Err(_) => (None, true),
    };
    let ended = Instant::now();
    Sample {
        ended,
        host,
        took: ended - began,
        failed,
    }
}

pub async fn exchange(conn: &mut NetConn, number: u64) -> io::Result<()> {
    conn.write_u64(number).await?;
    match conn.read_u64().await? == number {
        true => Ok(()),
        false => Err(io::Error::other("the reply belongs to another request")),
    }
}

pub struct Load {
    service: Service<NetDriver>,
    samples: Arc<Mutex<Vec<Sample>>>,
    stop: oneshot::Sender<()>,
    task: JoinHandle<()>,
}

impl Load {
    /// Requests start on a schedule, so slow replies do not thin the traffic that measures them.
    pub fn start(service: Service<NetDriver>) -> Self {
        let samples = Arc::<Mutex<Vec<Sample>>>::default();
        let (stop, mut stopped) = oneshot::channel();
        let shared = (service.clone(), samples.clone());
        let task = tokio::spawn(async move {
            let mut schedule = interval(Duration::from_secs(1) / REQUESTS_PER_SECOND);
            let mut requests = JoinSet::new();
            for number in 0.. {
                tokio::select! {
                    _ = schedule.tick() => {}
                    _ = &mut stopped => break,
                }
                let (service, samples) = shared.clone();
                requests.spawn(async move {
                    let sample = request(&service, number).await;
                    samples.lock().unwrap().push(sample);
                });
            }
            requests.join_all().await;
        });
        Self {
            service,
            samples,
            stop,
            task,
        }
    }

    pub fn status(&self) -> Status {
        self.service.status()
    }

    /// The host's share of the requests that ended in the last second.
    pub fn share(&self, host: &Address) -> f64 {
        let samples = self.samples.lock().unwrap();
        let is_recent = |sample: &&Sample| sample.ended.elapsed() < Duration::from_secs(1);
        let recent = samples.iter().rev().take_while(is_recent);
        let own = recent.clone().filter(|s| s.host.as_ref() == Some(host));
        own.count() as f64 / recent.count().max(1) as f64
    }

    /// Lets the requests under way end, and closes the service.
    pub async fn finish(self) -> (String, Vec<Sample>) {
        drop(self.stop);
        self.task.await.expect("no request panics");
        self.service.close().await;
        let samples = std::mem::take(&mut *self.samples.lock().unwrap());
        (self.service.name().to_owned(), samples)
    }
}
