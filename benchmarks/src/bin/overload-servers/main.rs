//! Goodput with default limits, when a real server is the bottleneck.
//!
//! Each server works on one request at a time, for 40 ms, by sleeping. Callers give up after 700 ms,
//! inside a timeout of their own. Capacity is what a few patient callers get done at the same time,
//! from a twin of the server, so a busy machine slows both alike.

use std::error::Error;
use std::process::Command;
use std::time::Duration;

use banditpool::Service;
use banditpool::driver::redis::{RedisDriver, redis};
use banditpool::driver::sqlx::SqlxDriver;
use banditpool::http::{HttpClient, HttpDriver, Protocol};
use system_tests::postgres::Postgres;
use system_tests::process::{Process, free_port};
use system_tests::redis::Redis;
use tokio::task::JoinSet;
use tokio::time::{Instant, interval, timeout};

const WORK: Duration = Duration::from_millis(40);
const DEADLINE: Duration = Duration::from_millis(700);
const LOADS: [f64; 3] = [1.2, 3.0, 10.0];
/// Goodput is counted from the first of these to the second.
const SETTLED: Duration = Duration::from_secs(15);
const END: Duration = Duration::from_secs(35);
const PATIENT_CALLERS: usize = 3;

type Failure = Box<dyn Error + Send + Sync>;

/// A client of one server.
#[derive(Clone)]
enum Client {
    Http2(HttpClient, String),
    Redis(Service<RedisDriver>),
    /// Requests queue for the advisory lock of this number.
    Sqlx(Service<SqlxDriver<sqlx::Postgres>>, i64),
}

impl Client {
    async fn request(&self) -> Result<(), Failure> {
        let seconds = WORK.as_secs_f64();
        match self {
            Self::Http2(client, path) => drop(client.get(path).await?),
            Self::Redis(cache) => {
                let mut conn = cache.get_conn().await?;
                let sleep = redis::cmd("DEBUG").arg("SLEEP").arg(seconds).take();
                sleep.exec_async(&mut *conn).await?;
            }
            Self::Sqlx(db, lock) => {
                let query = sqlx::query("SELECT pg_advisory_xact_lock($1), pg_sleep($2)");
                query.bind(lock).bind(seconds).execute(db).await?;
            }
        }
        Ok(())
    }
}

/// Whether a request that ends now is counted.
fn is_counted(began: Instant) -> bool {
    (SETTLED..END).contains(&began.elapsed())
}

async fn keep_busy(client: Client, began: Instant) -> usize {
    let mut done = 0;
    while began.elapsed() < END {
        client.request().await.expect("a patient request succeeds");
        done += usize::from(is_counted(began));
    }
    done
}

async fn offer(client: Client, load: f64, began: Instant) -> usize {
    let (mut ticks, mut requests) = (interval(WORK.div_f64(load)), JoinSet::new());
    while ticks.tick().await < began + END {
        let client = client.clone();
        requests.spawn(async move {
            let result = timeout(DEADLINE, client.request()).await;
            matches!(result, Ok(Ok(()))) && is_counted(began)
        });
    }
    let ends = requests.join_all().await;
    ends.into_iter().filter(|&is_done| is_done).count()
}

/// `clients` has one for each load, and then the one that measures the capacity.
async fn measure(name: &'static str, mut clients: Vec<Client>) {
    let (began, twin) = (Instant::now(), clients.pop().expect("there is a twin"));
    let patient: JoinSet<_> = (0..PATIENT_CALLERS)
        .map(|_| keep_busy(twin.clone(), began))
        .collect();
    let loads = clients.into_iter().zip(LOADS);
    let offers: Vec<_> = loads
        .map(|(client, load)| tokio::spawn(offer(client, load, began)))
        .collect();
    let capacity: usize = patient.join_all().await.into_iter().sum();
    let mut row = format!("| {name} |");
    for offer in offers {
        let done = offer.await.expect("it does not panic");
        row += &format!(" {:.2} |", done as f64 / capacity as f64);
    }
    println!("{row}");
}

#[tokio::main]
async fn main() -> Result<(), Failure> {
    let (folder, port) = (tempfile::tempdir()?, free_port());
    let mut node = Command::new("node");
    node.arg(concat!(
        env!("CARGO_MANIFEST_DIR"),
        "/src/bin/overload-servers/server.js"
    ));
    node.args([port.into(), 1, WORK.as_millis()].map(|number| number.to_string()));
    let mut node = Process::start(&mut node, &folder.path().join("log"));
    node.wait_for_port(port);
    let postgres = Postgres::start();
    let url = format!("postgres://postgres@127.0.0.1:{}/postgres", postgres.port());

    let (mut http, mut redis, mut sqlx, mut servers) = (vec![], vec![], vec![], vec![]);
    for number in 0..=LOADS.len() as i64 {
        let driver = HttpDriver::new("http://localhost")?.protocol(Protocol::Http2);
        let web = Service::builder("web", driver).hosts([format!("127.0.0.1:{port}")]);
        http.push(Client::Http2(
            HttpClient::new(web.build()?),
            format!("/{number}"),
        ));

        let server = Redis::start(&["enable-debug-command yes"]);
        let driver = RedisDriver::new(&format!("redis://{}", server.address()))?;
        redis.push(Client::Redis(
            driver.multiplexed().into_builder("cache").build()?,
        ));
        servers.push(server);

        let db = SqlxDriver::new(&url)?.into_builder("db").build()?;
        sqlx.push(Client::Sqlx(db, number));
    }
    println!("| Offered load | 1.2 | 3 | 10 |\n|---|---|---|---|");
    tokio::join!(
        measure("HTTP/2, on Node", http),
        measure("multiplexed Redis", redis),
        measure("PostgreSQL, through sqlx's `&db`", sqlx),
    );
    Ok(())
}
