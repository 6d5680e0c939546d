//! A driver with no sockets, and a collector that keeps what it is sent.

use std::collections::HashSet;
use std::io;
use std::net::UdpSocket;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use banditpool::discovery::{Answer, Resolver};
use banditpool::{Address, Conn, Driver, Fault, GetOptions, Score, Service, ServiceBuilder};

pub const DIAL_TIME: Duration = Duration::from_millis(3);

#[derive(Clone, Default)]
pub struct Fake {
    refusing: Arc<Mutex<HashSet<String>>>,
    /// Each open connection holds a clone.
    sockets: Arc<()>,
}

impl Fake {
    pub fn refuse(&self, address: &str) {
        self.refusing.lock().unwrap().insert(address.to_owned());
    }

    pub fn accept(&self, address: &str) {
        self.refusing.lock().unwrap().remove(address);
    }

    pub fn open_sockets(&self) -> usize {
        Arc::strong_count(&self.sockets) - 1
    }
}

impl Driver for Fake {
    type Conn = Arc<()>;
    type Error = io::Error;

    async fn dial(&self, address: &Address) -> io::Result<Arc<()>> {
        tokio::time::sleep(DIAL_TIME).await;
        match self.refusing.lock().unwrap().contains(address.as_str()) {
            true => Err(io::ErrorKind::ConnectionRefused.into()),
            false => Ok(self.sockets.clone()),
        }
    }
}

/// Lists `a:1` on its first lookup, and fails on all others.
#[derive(Default)]
pub struct AnswersOnce(bool);

impl Resolver for AnswersOnce {
    type Error = io::Error;

    async fn resolve(&mut self, _: Duration) -> io::Result<Answer> {
        match std::mem::replace(&mut self.0, true) {
            false => Ok(Answer::new(["a:1"])),
            true => Err(io::Error::other("the registry is away")),
        }
    }
}

pub fn builder(hosts: &[&str]) -> ServiceBuilder<Fake> {
    let builder = Service::builder("db", Fake::default());
    builder.seed(7).hosts(hosts.iter().copied())
}

pub fn many_hosts(count: usize) -> impl Iterator<Item = String> {
    (0..count).map(|index| format!("h{index}:1"))
}

pub async fn wait(millis: u64) {
    tokio::time::sleep(Duration::from_millis(millis)).await;
}

pub async fn use_once(service: &Service<Fake>) {
    service.get_conn().await.unwrap().release(None, Score::UP);
}

pub async fn conn_to(service: &Service<Fake>, address: &str) -> Conn<Fake> {
    let hosts = service.status().hosts.into_iter().map(|host| host.address);
    let others = hosts.filter(|host| host.as_str() != address);
    let options = others.fold(GetOptions::new(), GetOptions::avoid);
    service.get_conn_with(&options).await.unwrap()
}

pub async fn fail_on(service: &Service<Fake>, address: &str, times: usize) {
    for _ in 0..times {
        (conn_to(service, address).await).release_as(Some(Fault::Temporary), Score::DOWN);
    }
}

#[derive(Clone, Debug)]
pub struct Line {
    pub name: String,
    pub value: f64,
    pub kind: String,
    pub rate: f64,
    pub tags: String,
}

impl Line {
    fn parse(text: &str) -> Self {
        let (name, rest) = text.split_once(':').expect(text);
        let (rest, tags) = rest.split_once("|#").unwrap_or((rest, ""));
        let (rest, rate) = rest.split_once("|@").unwrap_or((rest, "1"));
        let (value, kind) = rest.split_once('|').expect(text);
        assert!(["c", "g", "ms"].contains(&kind), "{text}");
        // A sign would make a gauge relative, and statsd rejects a negative timer.
        assert!(value.starts_with(|c: char| c.is_ascii_digit()), "{text}");
        Self {
            name: name.to_owned(),
            value: value.parse().expect(text),
            kind: kind.to_owned(),
            rate: rate.parse().expect(text),
            tags: tags.to_owned(),
        }
    }
}

#[derive(Debug)]
pub struct Lines(pub Vec<Line>);

impl Lines {
    pub fn parse(packets: &[String]) -> Self {
        let lines = packets.iter().flat_map(|packet| packet.lines());
        Self(lines.map(Line::parse).collect())
    }

    /// The lines of the service `db` that have this name.
    pub fn named(&self, name: &str) -> impl Iterator<Item = &Line> {
        let name = format!("service.db.{name}");
        self.0.iter().filter(move |line| line.name == name)
    }

    pub fn values(&self, name: &str) -> Vec<f64> {
        self.named(name).map(|line| line.value).collect()
    }

    pub fn sum(&self, name: &str) -> f64 {
        self.values(name).iter().sum()
    }

    pub fn last(&self, name: &str) -> f64 {
        *self.values(name).last().expect(name)
    }

    /// How many events a timer's samples stand for.
    pub fn events(&self, name: &str) -> f64 {
        (self.named(name).map(|line| 1.0 / line.rate).sum::<f64>()).round()
    }
}

pub struct Collector(UdpSocket);

impl Collector {
    pub fn new() -> Self {
        let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
        let patience = Duration::from_secs(60);
        socket.set_read_timeout(Some(patience)).unwrap();
        Self(socket)
    }

    pub fn address(&self) -> String {
        self.0.local_addr().unwrap().to_string()
    }

    /// Acts as a closed port from now on, while keeping any other test from taking it.
    pub fn refuse_others(&self) {
        self.0.connect(self.address()).unwrap();
    }

    /// The packets sent since the last call.
    pub fn packets(&self) -> Vec<String> {
        // Loopback keeps order, so an empty packet sent now marks the end.
        self.0.send_to(&[], self.address()).unwrap();
        let mut buffer = vec![0; 65_536];
        let packets = std::iter::repeat_with(|| {
            let length = self.0.recv(&mut buffer).unwrap();
            String::from_utf8(buffer[..length].to_vec()).unwrap()
        });
        packets.take_while(|packet| !packet.is_empty()).collect()
    }

    /// Throws away what has been sent, which may have overflowed the socket's buffer.
    #[cfg(feature = "status-page")]
    pub fn discard(&self) {
        self.0.set_nonblocking(true).unwrap();
        while self.0.recv(&mut [0; 1]).is_ok() {}
        self.0.set_nonblocking(false).unwrap();
    }

    pub fn lines(&self) -> Lines {
        Lines::parse(&self.packets())
    }

    /// Waits `seconds`, reading as it goes so that the socket's buffer does not overflow.
    pub async fn listen(&self, seconds: u64) -> Lines {
        let mut packets = self.packets();
        for _ in 0..seconds {
            wait(1_000).await;
            packets.extend(self.packets());
        }
        Lines::parse(&packets)
    }
}
