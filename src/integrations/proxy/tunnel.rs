//! Copies bytes both ways for `CONNECT`.

use std::io;
use std::time::Duration;

use hyper::upgrade::OnUpgrade;
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::TcpStream;

use super::activity::Activity;
use super::client::InFlight;

/// A buffer follows its traffic: most tunnels are quiet, and a busy one needs few, large reads.
const MIN_BUFFER: usize = 4 * 1024;
const MAX_BUFFER: usize = 256 * 1024;

/// Runs until both sides have finished, one breaks, the tunnel is idle, or the proxy stops.
pub(super) async fn run(
    upgrade: OnUpgrade,
    mut destination: TcpStream,
    idle_timeout: Duration,
    in_flight: InFlight,
) {
    let activity = Activity::new();
    let both_ways = async {
        let client = TokioIo::new(upgrade.await.map_err(io::Error::other)?);
        let (from_client, to_client) = tokio::io::split(client);
        let (from_destination, to_destination) = destination.split();
        tokio::try_join!(
            copy_one_way(from_client, to_destination, &activity),
            copy_one_way(from_destination, to_client, &activity),
        )
    };
    tokio::select! {
        biased;
        ended = both_ways => if let Err(error) = ended {
            tracing::debug!(%error, "a tunnel broke");
        },
        () = activity.silent_for(idle_timeout) => tracing::debug!("closed an idle tunnel"),
        () = in_flight.client().cut_off() => {}
    }
}

/// Copies one way, and passes the end on as a half-close.
///
/// Only a failed read is an error. A side that no longer listens may have said something
/// first, which the other direction has yet to deliver.
async fn copy_one_way(
    mut from: impl AsyncRead + Unpin,
    mut to: impl AsyncWrite + Unpin,
    activity: &Activity,
) -> io::Result<()> {
    let mut buffer = Vec::with_capacity(MIN_BUFFER);
    while from.read_buf(&mut buffer).await? > 0 {
        if deliver(&buffer, &mut to, activity).await.is_err() {
            return Ok(());
        }
        let size = next_size(buffer.capacity(), buffer.len());
        buffer.clear();
        if size != buffer.capacity() {
            buffer = Vec::with_capacity(size);
        }
    }
    activity.touch();
    let _ = to.shutdown().await;
    Ok(())
}

async fn deliver(
    mut bytes: &[u8],
    to: &mut (impl AsyncWrite + Unpin),
    activity: &Activity,
) -> io::Result<()> {
    while !bytes.is_empty() {
        if to.write_buf(&mut bytes).await? == 0 {
            return Err(io::ErrorKind::WriteZero.into());
        }
        activity.touch();
    }
    to.flush().await
}

fn next_size(size: usize, filled: usize) -> usize {
    if filled == size {
        (size * 4).min(MAX_BUFFER)
    } else if filled < size / 16 {
        (size / 4).max(MIN_BUFFER)
    } else {
        size
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_buffer_follows_its_traffic_from_4_to_256_kib() {
        let mut size = MIN_BUFFER;
        for (is_full, kib) in [(true, [16, 64, 256, 256]), (false, [64, 16, 4, 4])] {
            for kib in kib {
                size = next_size(size, if is_full { size } else { 1 });
                assert_eq!(size, kib * 1024);
            }
        }
    }
}
