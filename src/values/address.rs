//! Where a host is, parsed from the forms that people type.

use std::fmt;
use std::hash::{Hash, Hasher};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::Path;
use std::str::FromStr;
use std::sync::Arc;

const LONGEST_NAME: usize = 253;
const LONGEST_LABEL: usize = 63;

/// A host and port, or the path of a Unix socket.
///
/// Parsing drops surrounding spaces and a trailing dot, lowers the case of a name and
/// shortens an IPv6 address, so two spellings of one host are equal. Cloning is cheap.
///
/// ```
/// use banditpool::Address;
///
/// let address: Address = " DB1.Example.com.:5432 ".parse()?;
/// assert_eq!(address.to_string(), "db1.example.com:5432");
/// assert_eq!("[0:0::1]:80".parse::<Address>()?.to_string(), "[::1]:80");
/// assert!("/run/redis.sock".parse::<Address>()?.path().is_some());
/// # Ok::<(), banditpool::AddressError>(())
/// ```
#[derive(Clone)]
pub struct Address(Arc<Parts>);

#[derive(Clone)]
struct Parts {
    text: Box<str>,
    place: Place,
    server_name: Option<Box<str>>,
}

#[derive(Clone)]
enum Place {
    Name { host: Box<str>, port: u16 },
    Ip { host: Box<str>, socket: SocketAddr },
    Unix,
}

impl Address {
    fn new(text: String, place: Place) -> Self {
        Self(Arc::new(Parts {
            text: text.into(),
            place,
            server_name: None,
        }))
    }

    /// The address as it displays.
    pub fn as_str(&self) -> &str {
        &self.0.text
    }

    /// The name or IP address, without brackets. `None` for a Unix socket.
    pub fn host(&self) -> Option<&str> {
        match &self.0.place {
            Place::Name { host, .. } | Place::Ip { host, .. } => Some(host),
            Place::Unix => None,
        }
    }

    /// The port. `None` for a Unix socket.
    pub fn port(&self) -> Option<u16> {
        match &self.0.place {
            Place::Name { port, .. } => Some(*port),
            Place::Ip { socket, .. } => Some(socket.port()),
            Place::Unix => None,
        }
    }

    /// The socket address, when the host is an IP address and so needs no lookup.
    pub fn socket_addr(&self) -> Option<SocketAddr> {
        match &self.0.place {
            Place::Ip { socket, .. } => Some(*socket),
            _ => None,
        }
    }

    /// The path of a Unix socket.
    pub fn path(&self) -> Option<&Path> {
        matches!(self.0.place, Place::Unix).then(|| Path::new(self.as_str()))
    }

    /// The name to expect in the host's certificate: the one given to
    /// [`with_server_name`](Self::with_server_name), or else [`host`](Self::host).
    pub fn server_name(&self) -> Option<&str> {
        self.0.server_name.as_deref().or_else(|| self.host())
    }

    /// Keeps the name that an IP address was resolved from. It plays no part in equality.
    #[must_use]
    pub fn with_server_name(mut self, name: &str) -> Self {
        Arc::make_mut(&mut self.0).server_name = Some(normal_name(name.trim()).into());
        self
    }
}

impl From<SocketAddr> for Address {
    fn from(socket: SocketAddr) -> Self {
        let socket = match socket.ip().to_canonical() {
            ip @ IpAddr::V4(_) => SocketAddr::new(ip, socket.port()),
            IpAddr::V6(_) => socket,
        };
        let host = socket.ip().to_string().into();
        Self::new(socket.to_string(), Place::Ip { host, socket })
    }
}

impl FromStr for Address {
    type Err = AddressError;

    fn from_str(typed: &str) -> Result<Self, AddressError> {
        let text = typed.trim_matches(|c: char| c.is_whitespace() || c == '\u{feff}');
        parse(text).map_err(|mistake| AddressError::new(text, mistake))
    }
}

fn parse(text: &str) -> Result<Address, Mistake> {
    if text.is_empty() {
        return Err(Mistake::Empty);
    }
    if text.contains("://") {
        return Err(Mistake::Url);
    }
    if is_list(text) {
        return Err(Mistake::Several);
    }
    if is_path(text) {
        if text.contains(char::is_control) {
            return Err(Mistake::Path);
        }
        return Ok(Address::new(text.to_owned(), Place::Unix));
    }
    if text.contains(['@', '/', '?', '=']) {
        return Err(Mistake::Url);
    }
    if text.contains(is_separator) || text.contains(['"', '\'']) {
        return Err(Mistake::Stray);
    }
    if text.parse::<Ipv6Addr>().is_ok() || text.ends_with(']') {
        return Err(Mistake::Ipv6);
    }
    let (host, port) = text.rsplit_once(':').ok_or(Mistake::NoPort)?;
    let port = parse_port(port)?;
    if host.contains(['[', ']', ':']) {
        let socket: SocketAddr = text.parse().map_err(|_| Mistake::Ipv6)?;
        return Ok(socket.into());
    }
    let host = normal_name(host);
    if let Ok(ip) = host.parse::<Ipv4Addr>() {
        return Ok(SocketAddr::from((ip, port)).into());
    }
    check_name(&host)?;
    let text = format!("{host}:{port}");
    let host = host.into();
    Ok(Address::new(text, Place::Name { host, port }))
}

fn is_path(text: &str) -> bool {
    ["/", "./", "../"].iter().any(|root| text.starts_with(root))
}

fn is_separator(c: char) -> bool {
    c == ',' || c == ';' || c.is_whitespace()
}

/// Whether `text` holds several addresses, as a variable of the environment may.
fn is_list(text: &str) -> bool {
    let has_port = |part: &str| {
        (part.rsplit_once(':'))
            .is_some_and(|(host, port)| !host.is_empty() && parse_port(port).is_ok())
    };
    let mut parts = text.split(is_separator).filter(|part| !part.is_empty());
    let first = parts.next().unwrap_or_default();
    if is_path(text) {
        // A path may hold spaces and commas of its own.
        return parts.any(|part| is_path(part) || (has_port(part) && !part.contains('/')));
    }
    // "db 5432" and "db : 5432" are one address, badly written.
    let is_host =
        |part: &str| part.contains(|c: char| !c.is_ascii_digit()) && !part.starts_with(':');
    !text.contains(['@', '=']) && is_host(first) && parts.any(is_host)
}

fn parse_port(digits: &str) -> Result<u16, Mistake> {
    match digits.parse() {
        Ok(port @ 1..) if !digits.starts_with('+') => Ok(port),
        _ if digits.is_empty() => Err(Mistake::NoPort),
        _ => Err(Mistake::Port),
    }
}

pub(crate) fn normal_name(name: &str) -> String {
    name.strip_suffix('.').unwrap_or(name).to_ascii_lowercase()
}

fn check_name(name: &str) -> Result<(), Mistake> {
    let is_label = |label: &str| {
        let allowed = |b: u8| b.is_ascii_alphanumeric() || b == b'-' || b == b'_';
        (1..=LONGEST_LABEL).contains(&label.len()) && label.bytes().all(allowed)
    };
    if name.len() > LONGEST_NAME || !name.split('.').all(is_label) {
        return Err(Mistake::Name);
    }
    // The system's resolver would read "10.1" or "010.0.0.1" as some other IPv4 address.
    if name.bytes().all(|b| b.is_ascii_digit() || b == b'.') {
        return Err(Mistake::Ipv4);
    }
    Ok(())
}

impl PartialEq for Address {
    fn eq(&self, other: &Self) -> bool {
        self.as_str() == other.as_str()
    }
}

impl Eq for Address {}

impl Hash for Address {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.as_str().hash(state);
    }
}

impl PartialOrd for Address {
    fn partial_cmp(&self, other: &Self) -> Option<std::cmp::Ordering> {
        Some(self.cmp(other))
    }
}

impl Ord for Address {
    fn cmp(&self, other: &Self) -> std::cmp::Ordering {
        self.as_str().cmp(other.as_str())
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.as_str())
    }
}

impl fmt::Debug for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Debug::fmt(self.as_str(), f)
    }
}

/// Text that is not an [`Address`]. The message shows the right form, and leaves out
/// text that may hold a password.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("invalid address{shown}: {mistake}")]
pub struct AddressError {
    shown: String,
    mistake: Mistake,
}

impl AddressError {
    fn new(text: &str, mistake: Mistake) -> Self {
        // "user:password" reads as a host with a bad port.
        let is_port = |port: &str| port.bytes().all(|b| b.is_ascii_digit());
        let is_like_ipv6 = |c: char| c.is_ascii_hexdigit() || ":[].".contains(c);
        let is_ipv6 = mistake == Mistake::Ipv6 && text.chars().all(is_like_ipv6);
        let may_be_secret = !is_ipv6 && !text.split(':').skip(1).all(is_port);
        let shown = match mistake {
            Mistake::Empty | Mistake::Url => String::new(),
            _ if may_be_secret => format!(" starting {:?}", text.split(':').next().unwrap_or("")),
            _ => format!(" {:?}", text.chars().take(LONGEST_NAME).collect::<String>()),
        };
        Self { shown, mistake }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
enum Mistake {
    #[error("it is empty; write host:port, as in db.example.com:5432")]
    Empty,
    #[error(
        "it looks like a URL or a connection string; write only host:port, as in \
         db.example.com:5432, or a socket's path, as in /run/db.sock"
    )]
    Url,
    #[error("it lists several hosts; split it, and give each host:port separately")]
    Several,
    #[error("it holds a stray space, comma, semicolon or quote; write only host:port")]
    Stray,
    #[error("the port is missing; write host:port, as in db.example.com:5432")]
    NoPort,
    #[error("the port must be a number from 1 to 65535; write host:port")]
    Port,
    #[error("write an IPv6 address in brackets and add the port, as in [::1]:5432")]
    Ipv6,
    #[error("an IPv4 address is four numbers from 0 to 255, as in 192.0.2.7:5432")]
    Ipv4,
    #[error(
        "write host:port, where the host is up to 253 ASCII letters, digits, '-' and '_', \
         in dotted labels of 1 to 63"
    )]
    Name,
    #[error("a socket's path cannot hold control characters")]
    Path,
}
