//! Finding a suitable server among the addresses of a host's name.
//!
//! As in libpq, each address is tried in turn until one gives a session of the right role. An
//! attempt that is slow goes on while the next begins, so that a silent address costs little.

use std::collections::HashSet;
use std::hash::{BuildHasher, RandomState};
use std::io::{self, ErrorKind};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use tokio::time::timeout;

use super::{PostgresConn, PostgresDriver, PostgresError, pooler};
use crate::driver::net::dial::{MOST_ADDRESSES, look_up};
use crate::driver::net::race::{HEAD_START, Race, lacks_family};
use crate::driver::{DialStep, Driver};
use crate::integrations::primary::Server;
use crate::values::address::Address;

/// The head start of an address that has accepted a socket.
const LOGIN_HEAD_START: Duration = Duration::from_secs(2);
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
    let is_name = host.socket_addr().is_none() && host.path().is_none();
    let Some(name) = host.server_name().filter(|_| is_name) else {
        return Ok(vec![host.clone().into()]);
    };
    let mut seen = HashSet::new();
    let mut peers = look_up(host).await?;
    peers.retain(|peer| seen.insert(*peer));
    let servers = peers.into_iter().take(MOST_ADDRESSES).map(|peer| Server {
        host: host.clone(),
        peer: Address::from(peer).with_server_name(name),
    });
    Ok(servers.collect())
}

async fn dial_in_turn(driver: &PostgresDriver, servers: &[Server]) -> Dialled {
    let is_reached: Vec<_> = servers.iter().map(|_| AtomicBool::new(false)).collect();
    let head_start = |place: usize| {
        if is_reached[place].load(Relaxed) {
            LOGIN_HEAD_START
        } else {
            HEAD_START
        }
    };
    let attempt = |place| pooler::dial(driver, &servers[place], &is_reached[place]);
    let mut race = Race::new((0..servers.len()).map(attempt));
    let mut failure = None;
    let first = loop {
        match race.next(head_start).await {
            Some((_, Ok(conn))) => break conn,
            Some((_, Err(error))) => {
                if failure
                    .as_ref()
                    .is_none_or(|kept| weight(&error) > weight(kept))
                {
                    failure = Some(error);
                }
            }
            None => return Err(failure.unwrap_or(PostgresError::Io(ErrorKind::NotFound.into()))),
        }
    };
    if !driver.is_backup(&first) {
        return Ok(first);
    }
    let standby = async {
        loop {
            match race.next(head_start).await? {
                (_, Ok(conn)) if !driver.is_backup(&conn) => return Some(conn),
                (_, Ok(spare)) => driver.close(spare).await,
                (_, Err(_)) => {}
            }
        }
    };
    let Ok(Some(standby)) = timeout(STANDBY_SEARCH, standby).await else {
        return Ok(first);
    };
    driver.close(first).await;
    Ok(standby)
}

/// How much an error tells of the host as a whole.
fn weight(error: &PostgresError) -> u8 {
    match error {
        _ if error.is_full() => 4,
        PostgresError::WrongRole { .. } => 2,
        PostgresError::Io(error) if lacks_family(error) => 0,
        PostgresError::Io(error) if DialStep::of(error) == Some(DialStep::Connect) => 1,
        _ => 3,
    }
}
