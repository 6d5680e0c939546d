//! A server that echoes each request in two halves with a pause between, so that a caller
//! can give up in mid-reply. SIGUSR1 resets all its connections.

use std::io;
use std::net::Ipv4Addr;
use std::os::unix::process::parent_id;
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::watch;
use tokio::time::{interval, sleep};

pub const REQUEST_BYTES: usize = 16;
const PAUSE: Duration = Duration::from_millis(5);

/// Serves until the parent process has gone.
#[tokio::main(flavor = "current_thread")]
pub async fn serve(port: u16) {
    let parent = parent_id();
    let mut resets = signal(SignalKind::user_defined1()).expect("signals can be caught");
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, port)).await;
    let listener = listener.expect("the port is free");
    let reset = watch::Sender::new(());
    let mut seconds = interval(Duration::from_secs(1));
    while parent_id() == parent {
        tokio::select! {
            Ok((stream, _)) = listener.accept() => drop(tokio::spawn(attend(stream, reset.subscribe()))),
            _ = resets.recv() => reset.send_replace(()),
            _ = seconds.tick() => {}
        }
    }
}

async fn attend(mut stream: TcpStream, mut reset: watch::Receiver<()>) -> io::Result<()> {
    tokio::select! {
        ended = echo(&mut stream) => ended,
        _ = reset.changed() => stream.set_zero_linger(),
    }
}

async fn echo(stream: &mut TcpStream) -> io::Result<()> {
    stream.set_nodelay(true)?;
    let mut request = [0; REQUEST_BYTES];
    loop {
        stream.read_exact(&mut request).await?;
        let (first, second) = request.split_at(REQUEST_BYTES / 2);
        stream.write_all(first).await?;
        sleep(PAUSE).await;
        stream.write_all(second).await?;
    }
}
