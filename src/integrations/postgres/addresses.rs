//! Finding a suitable server among the addresses of a host's name.
//!
//! As in libpq, each address is tried in turn until one gives a session of the right role. An
//! attempt that is slow goes on while the next begins, so that a silent address costs little.

use std::collections::HashSet;
use std::hash::{BuildHasher, RandomState};
use std::io::{self, ErrorKind};
use std::pin::{Pin, pin};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use tokio::time::{sleep, timeout};

use super::{PostgresConn, PostgresDriver, PostgresError, pooler};
use crate::driver::{DialStep, Driver};
use crate::integrations::primary::Server;
use crate::values::address::Address;

const MOST_ADDRESSES: usize = 32;
/// The head start of an address that has not accepted a socket, as in RFC 8305.
const CONNECT_HEAD_START: Duration = Duration::from_millis(250);
/// The further head start of one that has.
const LOGIN_HEAD_START: Duration = Duration::from_millis(1750);
/// How long `prefer-standby` looks for a standby once it has a primary.
const STANDBY_SEARCH: Duration = Duration::from_secs(2);

type Dialled = Result<PostgresConn, PostgresError>;

/// Which of a name's addresses comes first under `load_balance_hosts=random`. It starts anywhere,
/// so that clients differ, and then goes round, so that even a few connections are spread.
pub(super) struct Rotation(AtomicUsize);

impl Default for Rotation {
    fn default() -> Self {
        Self(AtomicUsize::new(RandomState::new().hash_one(()) as usize))
    }
}

pub(super) async fn dial(driver: &PostgresDriver, host: &Address) -> Dialled {
    let mut servers = resolve(host).await.map_err(PostgresError::Io)?;
    if !driver.is_in_order && servers.len() > 1 {
        let first = driver.rotation.0.fetch_add(1, Relaxed) % servers.len();
        servers.rotate_left(first);
    }
    dial_in_turn(driver, &servers).await
}

/// The host's servers; never none.
pub(super) async fn resolve(host: &Address) -> io::Result<Vec<Server>> {
    let (None, Some(name)) = (
        host.socket_addr(),
        host.server_name().filter(|_| host.path().is_none()),
    ) else {
        return Ok(vec![host.clone().into()]);
    };
    let unresolved = |error| DialStep::Resolve.failed(host, error);
    let found = tokio::net::lookup_host(host.as_str())
        .await
        .map_err(unresolved)?;
    let mut seen = HashSet::new();
    let distinct = found.filter(|peer| seen.insert(*peer)).take(MOST_ADDRESSES);
    let server = |peer| Server {
        host: host.clone(),
        peer: Address::from(peer).with_server_name(name),
    };
    let servers: Vec<_> = distinct.map(server).collect();
    match servers.is_empty() {
        true => Err(unresolved(io::Error::new(
            ErrorKind::NotFound,
            "the name has no addresses",
        ))),
        false => Ok(servers),
    }
}

fn dial_in_turn<'a>(
    driver: &'a PostgresDriver,
    servers: &'a [Server],
) -> Pin<Box<dyn Future<Output = Dialled> + Send + 'a>> {
    Box::pin(async move {
        let is_reached = AtomicBool::new(false);
        let mut first = pin!(pooler::dial(driver, &servers[0], &is_reached));
        if servers.len() == 1 {
            return first.await;
        }
        let mut rest = dial_in_turn(driver, &servers[1..]);
        let rest_after_head_start = async {
            sleep(CONNECT_HEAD_START).await;
            if is_reached.load(Relaxed) {
                sleep(LOGIN_HEAD_START).await;
            }
            (&mut rest).await
        };
        let (result, is_first) = tokio::select! {
            biased;
            result = &mut first => (result, true),
            result = rest_after_head_start => (result, false),
        };
        match is_first {
            true => or_better(driver, result, rest).await,
            false => or_better(driver, result, first).await,
        }
    })
}

/// `result` if it is all that was asked for, and otherwise the better of it and `other`'s.
async fn or_better(
    driver: &PostgresDriver,
    result: Dialled,
    other: impl Future<Output = Dialled>,
) -> Dialled {
    match result {
        Ok(conn) if !driver.is_backup(&conn) => Ok(conn),
        Ok(primary) => match timeout(STANDBY_SEARCH, other).await {
            Ok(Ok(conn)) => {
                let (kept, spare) = if conn.standing.is_standby() {
                    (conn, primary)
                } else {
                    (primary, conn)
                };
                driver.close(spare).await;
                Ok(kept)
            }
            _ => Ok(primary),
        },
        Err(error) => other
            .await
            .map_err(|later| match weight(&later) > weight(&error) {
                true => later,
                false => error,
            }),
    }
}

/// How much an error tells of the host as a whole.
fn weight(error: &PostgresError) -> u8 {
    match error {
        _ if error.is_full() => 4,
        PostgresError::WrongRole { .. } => 2,
        PostgresError::Io(error) if DialStep::of(error) == Some(DialStep::Open) => 0,
        PostgresError::Io(error) if DialStep::of(error) == Some(DialStep::Connect) => {
            // These may only mean that this machine has no IPv6, or no IPv4.
            let lacks_family = [ErrorKind::AddrNotAvailable, ErrorKind::NetworkUnreachable];
            u8::from(!lacks_family.contains(&error.kind()))
        }
        _ => 3,
    }
}
