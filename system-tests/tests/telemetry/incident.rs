//! A service over real TCP servers with one of each fault, and its own count of what it did.

use std::collections::BTreeMap;
use std::io;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use banditpool::discovery::{Answer, Discovery, Resolver};
use banditpool::driver::FnDriver;
use banditpool::health::Health;
use banditpool::select::RoundRobin;
use banditpool::{Address, CallOptions, Ejection, HostState, Score};
use banditpool::{Service, ServiceBuilder};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::task::JoinSet;
use tokio::time::sleep;

pub const SLOW_REPLY: Duration = Duration::from_millis(60);
pub const RETRIES: f64 = 4.0;
pub const HEDGES: f64 = 3.0;
const CALLERS: usize = 24;

/// By address, as the test's own driver and callers counted them.
#[derive(Clone, Default)]
pub struct Tally {
    pub requests: BTreeMap<String, f64>,
    pub failures: BTreeMap<String, f64>,
}

pub type Echo = FnDriver<Link, io::Error>;

pub struct Link {
    stream: TcpStream,
    address: String,
    tally: Arc<Mutex<Tally>>,
}

/// Dials links that count their requests in `tally`.
fn echo(tally: Arc<Mutex<Tally>>) -> Echo {
    FnDriver::new(move |address| {
        let tally = tally.clone();
        async move {
            Ok(Link {
                stream: TcpStream::connect(address.as_str()).await?,
                address: address.to_string(),
                tally,
            })
        }
    })
}

impl Link {
    fn count(&self, result: io::Result<()>) -> io::Result<()> {
        let mut tally = self.tally.lock().unwrap();
        *tally.requests.entry(self.address.clone()).or_default() += 1.0;
        *tally.failures.entry(self.address.clone()).or_default() += f64::from(result.is_err());
        result
    }

    async fn ping(&mut self) -> io::Result<()> {
        self.stream.write_u8(1).await.unwrap();
        let reply = self.stream.read_u8().await;
        self.count(reply.map(drop))
    }
}

/// Answers each byte after `delay`, or with no delay hangs up on it.
async fn server(delay: Option<Duration>) -> String {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap().to_string();
    tokio::spawn(async move {
        while let Ok((mut stream, _)) = listener.accept().await {
            tokio::spawn(async move {
                while let (Ok(byte), Some(delay)) = (stream.read_u8().await, delay) {
                    sleep(delay).await;
                    let _ = stream.write_u8(byte).await;
                }
            });
        }
    });
    address
}

/// `None` makes lookups fail.
#[derive(Clone)]
struct Registry(Arc<Mutex<Option<Vec<String>>>>);

impl Resolver for Registry {
    type Error = &'static str;

    async fn resolve(&mut self, _: Duration) -> Result<Answer, &'static str> {
        let hosts = self.0.lock().unwrap().clone();
        hosts.map(Answer::new).ok_or("the registry is away")
    }
}

pub struct Incident {
    pub service: Service<Echo>,
    pub well: String,
    pub slow: String,
    pub failing: String,
    pub refusing: String,
    pub unhealthy: String,
    /// Removed after the traffic.
    pub leaving: String,
    registry: Registry,
    tally: Arc<Mutex<Tally>>,
    _refusing_port: TcpSocket,
}

impl Incident {
    pub const HOSTS: usize = 7;

    pub async fn prepare(
        name: &str,
        configure: impl FnOnce(ServiceBuilder<Echo>) -> ServiceBuilder<Echo>,
    ) -> Self {
        let quick = || server(Some(Duration::from_millis(2)));
        let (well, unhealthy, leaving) = (quick().await, quick().await, quick().await);
        let (slow, failing) = (server(Some(SLOW_REPLY)).await, server(None).await);
        let refusing_port = TcpSocket::new_v4().unwrap();
        refusing_port.bind(([127, 0, 0, 1], 0).into()).unwrap();
        let refusing = refusing_port.local_addr().unwrap().to_string();
        let other = quick().await;
        let hosts = [
            &well, &other, &slow, &failing, &refusing, &unhealthy, &leaving,
        ];
        let registry = Registry(Arc::new(Mutex::new(Some(hosts.map(String::clone).into()))));

        let sick = unhealthy.clone();
        let check = move |address: Address| {
            let is_well = address.as_str() != sick;
            async move { is_well.then_some(()).ok_or("replication is behind") }
        };
        let long = Duration::from_secs(600);
        let tally = Arc::new(Mutex::new(Tally::default()));
        let builder = Service::builder(name, echo(tally.clone()))
            .discovery(Discovery::new(registry.clone()).interval(Duration::from_millis(200)))
            .health(Health::new(check).interval(Duration::from_millis(50)))
            .ejection(Ejection::new().duration(long))
            .max_backoff(long)
            .selecter(RoundRobin::new())
            .hedge_budget(1.0)
            .max_conns(2);
        let service = configure(builder).build().unwrap();
        service.ready().await.unwrap();
        Self {
            service,
            well,
            slow,
            failing,
            refusing,
            unhealthy,
            leaving,
            registry,
            tally,
            _refusing_port: refusing_port,
        }
    }

    /// Saturates the hosts, retries and hedges, removes a host, and then breaks discovery.
    pub async fn play(&self) -> Tally {
        self.saturate().await;
        self.repeat().await;
        let listed = || self.registry.0.lock().unwrap();
        (listed().as_mut().unwrap()).retain(|host| *host != self.leaving);
        self.service.refresh().await.unwrap();
        *listed() = None;
        self.service.refresh().await.unwrap_err();
        self.tally()
    }

    pub fn tally(&self) -> Tally {
        self.tally.lock().unwrap().clone()
    }

    async fn saturate(&self) {
        let is_over = Arc::new(AtomicBool::new(false));
        let mut callers = JoinSet::new();
        for _ in 0..CALLERS {
            let (service, is_over) = (self.service.clone(), is_over.clone());
            callers.spawn(async move {
                while !is_over.load(SeqCst) {
                    let mut conn = service.get_conn().await.unwrap();
                    let result = conn.ping().await;
                    conn.release(result.as_ref().err(), Score::UP);
                }
            });
        }
        let started = Instant::now();
        let is_out = |host: &&banditpool::HostStatus| host.state != HostState::Up;
        while self.service.status().hosts.iter().filter(is_out).count() < 3 {
            assert!(
                started.elapsed().as_secs() < 60,
                "{:?}",
                self.service.status()
            );
            sleep(Duration::from_millis(20)).await;
        }
        sleep(Duration::from_secs(3)).await;
        is_over.store(true, SeqCst);
        callers.join_all().await;
    }

    async fn repeat(&self) {
        let (retried, hedged) = (CallOptions::new().idempotent(), CallOptions::new().hedged());
        // The service hedges only once it knows what is slow.
        for _ in 0..40 {
            let call = (self.service).call_with(&hedged, async |link| link.count(Ok(())));
            call.await.unwrap();
        }
        for _ in 0..HEDGES as u32 {
            let runs = AtomicU32::new(0);
            let hang_once = async |link: &mut Link| {
                link.count(Ok(()))?;
                if runs.fetch_add(1, SeqCst) == 0 {
                    std::future::pending::<()>().await;
                }
                Ok(())
            };
            self.service.call_with(&hedged, hang_once).await.unwrap();
            self.succeed_everywhere().await;
        }
        for _ in 0..RETRIES as u32 {
            let runs = AtomicU32::new(0);
            let fail_once = async |link: &mut Link| match runs.fetch_add(1, SeqCst) {
                0 => link.count(Err(io::ErrorKind::ConnectionReset.into())),
                _ => link.count(Ok(())),
            };
            self.service.call_with(&retried, fail_once).await.unwrap();
            self.succeed_everywhere().await;
        }
    }

    /// Follows each staged fault. A host whose last uses all went badly could be said to ail.
    async fn succeed_everywhere(&self) {
        for _ in 0..40 {
            let call = self.service.call(async |link| link.count(Ok(())));
            call.await.unwrap();
        }
    }
}

/// An address as it appears in a dotted name.
pub fn node(address: &str) -> String {
    address.replace(['.', ':'], "_")
}
