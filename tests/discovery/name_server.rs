//! A scripted name server on loopback. It writes the wire format itself (RFC 1035), so
//! that it shares no code with the client under test.

use std::collections::HashMap;
use std::net::{IpAddr, SocketAddr};
use std::sync::{Arc, Mutex, MutexGuard};

use banditpool::discovery::Dns;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, UdpSocket};
use tokio::task::JoinSet;
use tokio::time::Instant;

pub const SERVICE: &str = "_db._tcp.example.test";

pub const A: u16 = 1;
pub const AAAA: u16 = 28;
pub const SRV: u16 = 33;
const NS: u16 = 2;
const CNAME: u16 = 5;
const LARGEST_DATAGRAM: usize = 512;

#[derive(Clone, Copy)]
pub enum Mischief {
    ServFail,
    NxDomain,
    Silence,
    Garbage,
    /// No answer, but the name of another server to ask.
    Referral,
}

/// What a server from before EDNS does with a query that uses it.
#[derive(Clone, Copy)]
pub enum OldWay {
    FormErr,
    NotImp,
    Silence,
}

#[derive(Clone)]
struct Record {
    name: String,
    kind: u16,
    data: Vec<u8>,
    /// The name that an SRV or CNAME record points to.
    target: String,
}

pub struct Query {
    pub name: String,
    pub kind: u16,
    pub over_tcp: bool,
    pub at: Instant,
    id: [u8; 2],
}

#[derive(Default)]
pub struct Zone {
    records: Vec<Record>,
    mischief: HashMap<(String, u16), Mischief>,
    pub ttl: u32,
    /// Whether an SRV answer comes with its targets' addresses.
    pub adds_addresses: bool,
    /// Whether those leave out the IPv6 ones, as a server does that has not cached them.
    pub omits_ipv6: bool,
    /// Whether an alias is answered without its target's records, as when they are in another zone.
    pub leaves_aliases: bool,
    /// A name whose records are put in every answer of their type.
    pub stray: Option<&'static str>,
    pub old_way: Option<OldWay>,
    /// Each query once, however often it was sent.
    pub queries: Vec<Query>,
}

impl Zone {
    fn push(&mut self, name: &str, kind: u16, data: Vec<u8>, target: &str) -> &mut Self {
        let (name, target) = (name.to_owned(), target.to_lowercase());
        self.records.push(Record {
            name,
            kind,
            data,
            target,
        });
        self
    }

    pub fn srv_at(
        &mut self,
        name: &str,
        priority: u16,
        weight: u16,
        target: &str,
        port: u16,
    ) -> &mut Self {
        let mut data = [priority, weight, port].map(u16::to_be_bytes).concat();
        data.extend(encode(target));
        self.push(name, SRV, data, target)
    }

    pub fn srv(&mut self, priority: u16, weight: u16, target: &str, port: u16) -> &mut Self {
        self.srv_at(SERVICE, priority, weight, target, port)
    }

    /// An SRV record, and the address 127.0.0.1 for its target.
    pub fn target(&mut self, priority: u16, weight: u16, name: &str, port: u16) -> &mut Self {
        self.srv(priority, weight, name, port).ip(name, "127.0.0.1")
    }

    pub fn ip(&mut self, name: &str, ip: &str) -> &mut Self {
        match ip.parse().unwrap() {
            IpAddr::V4(ip) => self.push(name, A, ip.octets().into(), ""),
            IpAddr::V6(ip) => self.push(name, AAAA, ip.octets().into(), ""),
        }
    }

    pub fn alias(&mut self, name: &str, target: &str) -> &mut Self {
        self.push(name, CNAME, encode(target), target)
    }

    pub fn misbehave(&mut self, name: &str, kind: u16, mischief: Mischief) -> &mut Self {
        self.mischief.insert((name.to_owned(), kind), mischief);
        self
    }

    /// Removes all records and mischief.
    pub fn clear(&mut self) -> &mut Self {
        self.records.clear();
        self.mischief.clear();
        self
    }

    pub fn asked(&self, kind: u16) -> Vec<&Query> {
        self.queries
            .iter()
            .filter(|query| query.kind == kind)
            .collect()
    }

    fn find(&self, name: &str, kinds: &[u16]) -> Vec<&Record> {
        let matches = |record: &&Record| record.name == name && kinds.contains(&record.kind);
        self.records.iter().filter(matches).collect()
    }

    fn reply(&mut self, request: &[u8], over_tcp: bool) -> Option<Vec<u8>> {
        let (mut labels, mut end) = (Vec::new(), 12);
        while request[end] != 0 {
            let label = &request[end + 1..][..usize::from(request[end])];
            labels.push(String::from_utf8_lossy(label).to_lowercase());
            end += 1 + label.len();
        }
        let (name, id) = (labels.join("."), [request[0], request[1]]);
        let kind = u16::from_be_bytes([request[end + 1], request[end + 2]]);
        let is_repeat =
            |q: &Query| (q.id, &q.name, q.kind, q.over_tcp) == (id, &name, kind, over_tcp);
        if !self.queries.iter().any(is_repeat) {
            let (name, at) = (name.clone(), Instant::now());
            self.queries.push(Query {
                name,
                kind,
                over_tcp,
                at,
                id,
            });
        }

        let message = |flags: u16, answers: &[&Record], additionals: &[&Record]| {
            let header = [
                0x8580 | flags,
                1,
                answers.len() as u16,
                0,
                additionals.len() as u16,
            ];
            let mut bytes = [
                &id[..],
                &header.map(u16::to_be_bytes).concat(),
                &request[12..end + 5],
            ]
            .concat();
            for record in answers.iter().chain(additionals) {
                bytes.extend(encode(&record.name));
                bytes.extend([record.kind, 1].map(u16::to_be_bytes).concat());
                bytes.extend(self.ttl.to_be_bytes());
                bytes.extend((record.data.len() as u16).to_be_bytes());
                bytes.extend(&record.data);
            }
            bytes
        };
        let (serv_fail, nx_domain, truncated) = (2, 3, 0x0200);
        let has_edns = request[11] > 0;
        match self.old_way.filter(|_| has_edns) {
            Some(OldWay::FormErr) => return Some(message(1, &[], &[])),
            Some(OldWay::NotImp) => return Some(message(4, &[], &[])),
            Some(OldWay::Silence) => return None,
            None => {}
        }
        match self.mischief.get(&(name.clone(), kind)) {
            Some(Mischief::Silence) => return None,
            Some(Mischief::ServFail) => return Some(message(serv_fail, &[], &[])),
            Some(Mischief::NxDomain) => return Some(message(nx_domain, &[], &[])),
            Some(Mischief::Referral) => {
                let (name, target) = ("test".to_owned(), "ns.test".to_owned());
                let record = Record {
                    name,
                    kind: NS,
                    data: encode(&target),
                    target,
                };
                let mut bytes = message(0, &[], &[&record]);
                // Counts the record in the authority section, not the additional one.
                bytes.swap(9, 11);
                return Some(bytes);
            }
            Some(Mischief::Garbage) => return Some([&id[..], &[0xff; 20]].concat()),
            None if self.find(&name, &[A, AAAA, SRV, CNAME]).is_empty() => {
                return Some(message(nx_domain, &[], &[]));
            }
            None => {}
        }
        let mut answers = self.find(&name, &[CNAME]);
        let mut found = self.find(
            answers.first().map_or(&name, |alias| &alias.target),
            &[kind],
        );
        if self.leaves_aliases && !answers.is_empty() {
            found.clear();
        }
        // No two answers in a row have the same order.
        let turn = self.asked(kind).len() % found.len().max(1);
        found.rotate_left(turn);
        let targets = found.iter().filter(|_| self.adds_addresses);
        let additionals: Vec<_> = targets
            .flat_map(|srv| self.find(&srv.target, &[A, AAAA]))
            .filter(|record| !(self.omits_ipv6 && record.kind == AAAA))
            .collect();
        answers.extend(found);
        answers.extend(self.stray.iter().flat_map(|name| self.find(name, &[kind])));
        let whole = message(0, &answers, &additionals);
        let fits = over_tcp || whole.len() <= LARGEST_DATAGRAM;
        Some(if fits {
            whole
        } else {
            message(truncated, &[], &[])
        })
    }
}

fn encode(name: &str) -> Vec<u8> {
    let labels = name.split('.').filter(|label| !label.is_empty());
    let counted = labels.flat_map(|label| [label.len() as u8].into_iter().chain(label.bytes()));
    counted.chain([0]).collect()
}

pub struct NameServer {
    pub address: SocketAddr,
    zone: Arc<Mutex<Zone>>,
    _tasks: JoinSet<()>,
}

impl NameServer {
    pub async fn start() -> Self {
        let (tcp, udp) = loop {
            let tcp = TcpListener::bind("127.0.0.1:0").await.unwrap();
            if let Ok(udp) = UdpSocket::bind(tcp.local_addr().unwrap()).await {
                break (tcp, udp);
            }
        };
        let (address, zone) = (udp.local_addr().unwrap(), Arc::<Mutex<Zone>>::default());
        let mut tasks = JoinSet::new();
        tasks.spawn(serve_udp(udp, zone.clone()));
        tasks.spawn(serve_tcp(tcp, zone.clone()));
        Self {
            address,
            zone,
            _tasks: tasks,
        }
    }

    pub fn zone(&self) -> MutexGuard<'_, Zone> {
        self.zone.lock().unwrap()
    }

    /// A resolver that asks this server for [`SERVICE`].
    pub fn dns(&self) -> Dns {
        Dns::srv("db", "tcp", "example.test").name_server(self.address)
    }
}

async fn serve_udp(socket: UdpSocket, zone: Arc<Mutex<Zone>>) {
    let mut request = [0; 1500];
    while let Ok((length, client)) = socket.recv_from(&mut request).await {
        let reply = zone.lock().unwrap().reply(&request[..length], false);
        if let Some(reply) = reply {
            socket.send_to(&reply, client).await.unwrap();
        }
    }
}

async fn serve_tcp(listener: TcpListener, zone: Arc<Mutex<Zone>>) {
    let mut clients = JoinSet::<std::io::Result<()>>::new();
    while let Ok((mut stream, _)) = listener.accept().await {
        let zone = zone.clone();
        clients.spawn(async move {
            loop {
                let mut request = vec![0; stream.read_u16().await?.into()];
                stream.read_exact(&mut request).await?;
                let reply = zone.lock().unwrap().reply(&request, true);
                if let Some(reply) = reply {
                    let length = u16::try_from(reply.len()).unwrap().to_be_bytes();
                    stream.write_all(&[&length[..], &reply].concat()).await?;
                }
            }
        });
    }
}
