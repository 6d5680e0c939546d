//! A driver for a small line protocol, with a handshake, a borrow test, a goodbye, and errors
//! that mean different things to the pool. It starts its own two servers on loopback.
//!
//! ```text
//! cargo run --example custom_driver
//! ```

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use banditpool::select::RoundRobin;
use banditpool::{Address, Driver, Fault, Score, Service};
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream};

#[derive(Debug, thiserror::Error)]
enum WordError {
    #[error("the server does not understand the request")]
    BadRequest,
    #[error("the server is busy")]
    Busy,
    #[error("wrong password")]
    Denied,
    #[error(transparent)]
    Io(#[from] io::Error),
}

struct WordConn(BufReader<TcpStream>);

impl WordConn {
    async fn ask(&mut self, request: &str) -> Result<String, WordError> {
        self.0.write_all(format!("{request}\n").as_bytes()).await?;
        let mut reply = String::new();
        self.0.read_line(&mut reply).await?;
        match reply.strip_suffix('\n') {
            None => Err(io::Error::from(io::ErrorKind::UnexpectedEof).into()),
            Some("-WHAT") => Err(WordError::BadRequest),
            Some("-BUSY") => Err(WordError::Busy),
            Some("-DENIED") => Err(WordError::Denied),
            Some(answer) => Ok(answer.to_owned()),
        }
    }
}

struct WordDriver {
    password: &'static str,
}

impl Driver for WordDriver {
    type Conn = WordConn;
    type Error = WordError;

    // The one required method. `dial_timeout` covers all of it, the handshake too.
    async fn dial(&self, address: &Address) -> Result<WordConn, WordError> {
        let socket = TcpStream::connect(address.as_str()).await?;
        let mut conn = WordConn(BufReader::new(socket));
        conn.ask(&format!("LOGIN {}", self.password)).await?;
        Ok(conn)
    }

    // A connection that worked a moment ago is not worth a round trip.
    async fn test_on_borrow(&self, conn: &mut WordConn, idle: Duration) -> Result<(), WordError> {
        if idle > Duration::from_secs(1) {
            conn.ask("PING").await?;
        }
        Ok(())
    }

    fn classify(&self, error: &WordError) -> Fault {
        match error {
            WordError::BadRequest => Fault::Request,
            WordError::Busy => Fault::Temporary,
            WordError::Denied | WordError::Io(_) => Fault::Fatal,
        }
    }

    // Callers get this error at once, as another try would not help.
    fn is_permanent(&self, error: &WordError) -> bool {
        matches!(error, WordError::Denied)
    }

    async fn close(&self, mut conn: WordConn) {
        let _ = conn.0.write_all(b"QUIT\n").await;
    }
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let hosts = [start_server().await?, start_server().await?];
    let service = Service::builder("words", WordDriver { password: "sesame" })
        .hosts(hosts)
        .selecter(RoundRobin::new())
        .build()?;

    for request in [
        "UPPER pool",
        "UPPER bandit",
        "DANCE",
        "REINDEX",
        "CRASH",
        "UPPER again",
    ] {
        let mut conn = service.get_conn().await?;
        let reply = conn.ask(request).await;
        print!("{request:<12} to {}: ", conn.address());
        match &reply {
            Ok(answer) => println!("{answer}"),
            Err(error) => println!("{error} ({:?})", service.driver().classify(error)),
        }
        let score = if reply.is_ok() {
            Score::UP
        } else {
            Score::DOWN
        };
        conn.release(reply.as_ref().err(), score);
    }

    println!("\nTemporary and Fatal faults count against a host; a Request fault does not:");
    for host in service.status().hosts {
        println!(
            "{}: blamed for {} of {} requests",
            host.address, host.failures, host.requests
        );
    }
    service.close().await;

    let stranger = Service::builder("words", WordDriver { password: "guess" }).hosts(&hosts[..1]);
    if let Err(error) = stranger.build()?.get_conn().await {
        println!("\nWith another password:\n{error}");
    }
    Ok(())
}

async fn start_server() -> io::Result<SocketAddr> {
    let listener = TcpListener::bind("127.0.0.1:0").await?;
    let address = listener.local_addr()?;
    tokio::spawn(async move {
        while let Ok((socket, _)) = listener.accept().await {
            tokio::spawn(serve(socket));
        }
    });
    Ok(address)
}

async fn serve(socket: TcpStream) -> io::Result<()> {
    let mut lines = BufReader::new(socket).lines();
    while let Some(line) = lines.next_line().await? {
        let reply = match line.split_once(' ').unwrap_or((&line, "")) {
            ("LOGIN", "sesame") | ("PING", _) => "OK",
            ("LOGIN", _) => "-DENIED",
            ("UPPER", word) => &word.to_uppercase(),
            ("REINDEX", _) => "-BUSY",
            ("QUIT" | "CRASH", _) => break,
            _ => "-WHAT",
        };
        lines
            .get_mut()
            .write_all(format!("{reply}\n").as_bytes())
            .await?;
    }
    Ok(())
}
