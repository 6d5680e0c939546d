//! Measures a PostgreSQL standby against the current primary, for its lag and for tokens.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, sleep, timeout};

use super::check::{Rivals, Unfit, lineage_of, role_of};
use super::client::{Client, Failure};
use super::lag::{self, Primary, Progress, Replication};
use crate::integrations::primary::{Answer, MOST_HOSTS, Server, Servers, gather};
use crate::integrations::task::SocketTask;
use crate::support::sync::Mutex;
use crate::values::position::Position;

/// The time between two looks at a standby that seems late. The first write after a quiet spell
/// looks as old as the spell, until it has been replayed.
const SECOND_LOOK_AFTER: Duration = Duration::from_millis(50);
/// The time between two questions to the primary, at most while checks go on, and at least.
const ASK_INTERVAL: Duration = Duration::from_secs(1);
const LEAST_ASK_INTERVAL: Duration = Duration::from_millis(100);
/// How long the primary is waited for, well within the default `test_timeout` and `dial_timeout`.
const WAIT_IN_TEST: Duration = Duration::from_millis(400);
const WAIT_IN_DIAL: Duration = Duration::from_secs(2);
/// How long the session with the primary is kept unused.
const SESSION_KEPT: Duration = Duration::from_secs(5);

/// The end of all that a primary has written, flushed or not, since a commit need not wait for
/// that. An offset just past a page's header is taken back to the page, where replay would stop.
const WRITTEN: &str = "SELECT system_identifier, \
    ('x' || pg_catalog.left(pg_catalog.pg_walfile_name(lsn), 8))::bit(32)::int8, \
    bytes - CASE WHEN bytes % 8192 <= 40 THEN bytes % 8192 ELSE 0 END \
    FROM pg_catalog.pg_control_system(), pg_catalog.pg_current_wal_insert_lsn() AS lsn, \
    pg_catalog.pg_wal_lsn_diff(lsn, '0/0') AS bytes";

/// What a driver keeps in order to judge standbys. `S` is a session.
pub(super) struct Standbys<S> {
    replication: Mutex<Replication>,
    /// Where to look for the primary first. A question that goes unanswered clears it.
    likely_primary: Mutex<Option<Server>>,
    /// When a question to the primary last began or ended.
    asked_at: Mutex<Option<Instant>>,
    /// Locked through each question.
    primary: Arc<tokio::sync::Mutex<Option<(Server, S)>>>,
    /// Closes that session once it has gone unused.
    expiry: Mutex<Option<SocketTask>>,
}

impl<S> Default for Standbys<S> {
    fn default() -> Self {
        Self {
            replication: Mutex::default(),
            likely_primary: Mutex::default(),
            asked_at: Mutex::default(),
            primary: Arc::default(),
            expiry: Mutex::default(),
        }
    }
}

impl<S> Standbys<S> {
    pub(super) fn note_primary(&self, server: &Server) {
        *self.likely_primary.lock() = Some(server.clone());
    }

    fn has_asked_within(&self, time: Duration) -> bool {
        self.asked_at.lock().is_some_and(|at| at.elapsed() < time)
    }
}

/// Fails if the standby may be more than `limit` behind. It gives the standby's position, if it
/// learns that. `is_new` tells that the session is being dialled.
pub(super) async fn check_lag<C: Client>(
    client: &C,
    session: &mut C::Session,
    standby: &Server,
    limit: Duration,
    is_new: bool,
) -> Result<Option<Position>, Unfit<C::Error>> {
    let mut lag = None;
    for is_second in [false, true] {
        if is_second {
            sleep(SECOND_LOOK_AFTER).await;
        }
        let lag_query = client.requirements().lag_query.as_deref();
        let row = match C::first_row(session, lag_query.unwrap_or(Progress::QUERY)).await {
            Err(error) if C::failure(&error) == Failure::Refused => {
                return Err(Unfit::UnknownLag(error));
            }
            result => result?,
        };
        let mut position = None;
        if lag_query.is_some() {
            lag = row.first().and_then(|cell| lag::read_seconds(cell));
        } else if let Some(progress) = Progress::read(&row) {
            lag = measure(client, standby, &progress, limit, is_new).await;
            position = Some(position_of(client, standby, &progress));
        }
        if lag.is_some_and(|lag| lag <= limit) {
            return Ok(position);
        }
    }
    Err(Unfit::Lagging { lag, limit })
}

async fn measure<C: Client>(
    client: &C,
    standby: &Server,
    progress: &Progress,
    limit: Duration,
    is_new: bool,
) -> Option<Duration> {
    let standbys = &client.cluster().standbys;
    let lag = || {
        let mut replication = standbys.replication.lock();
        replication.lag(&standby.peer, progress, Instant::now(), limit)
    };
    let is_first = standbys.asked_at.lock().is_none();
    let is_needed = is_first || lag().is_none_or(|lag| lag > limit);
    if is_needed || !standbys.has_asked_within(ASK_INTERVAL.min(limit / 2)) {
        let wait = if is_needed && is_new {
            WAIT_IN_DIAL
        } else {
            WAIT_IN_TEST
        };
        ask_primary(client, standby, progress.replayed.cluster, wait).await;
    }
    lag()
}

fn position_of<C: Client>(client: &C, standby: &Server, progress: &Progress) -> Position {
    let mut replication = client.cluster().standbys.replication.lock();
    replication.position(&standby.peer, progress, Instant::now())
}

/// Notes where the primary's log ends, unless that has just been done.
async fn ask_primary<C: Client>(client: &C, standby: &Server, cluster: u64, wait: Duration) {
    let standbys = &client.cluster().standbys;
    let limit = client.requirements().max_lag.unwrap_or(ASK_INTERVAL);
    let Ok(mut kept) = timeout(wait, standbys.primary.lock()).await else {
        return;
    };
    if standbys.has_asked_within(LEAST_ASK_INTERVAL.min(limit / 2)) {
        return;
    }
    let asked_at = Instant::now();
    *standbys.asked_at.lock() = Some(asked_at);
    // Boxed, so that the future of every other check stays small.
    let finding = Box::pin(find_primary(client, &mut kept, standby, cluster, wait));
    let primary = timeout(wait, finding).await.unwrap_or_default();
    standbys
        .replication
        .lock()
        .note_primary(primary, asked_at, limit);
    *standbys.asked_at.lock() = Some(Instant::now());

    let session = Arc::downgrade(&standbys.primary);
    *standbys.expiry.lock() = Some(SocketTask(tokio::spawn(async move {
        sleep(SESSION_KEPT).await;
        if let Some(session) = session.upgrade() {
            session.lock().await.take();
        }
    })));
}

/// Leaves a session in `kept` only if it has led to the current primary.
async fn find_primary<C: Client>(
    client: &C,
    kept: &mut Option<(Server, C::Session)>,
    standby: &Server,
    cluster: u64,
    wait: Duration,
) -> Primary {
    if let Some((server, mut session)) = kept.take()
        && let Primary::EndsAt(end) = end_of_log(client, &server, &mut session).await
        && end.cluster == cluster
    {
        *kept = Some((server, session));
        return Primary::EndsAt(end);
    }
    let (election, standbys) = (&client.cluster().election, &client.cluster().standbys);
    let likely = standbys.likely_primary.lock().take();
    let mut found = Primary::Unknown;
    if let Some(server) = &likely {
        found = connect(client, server, kept).await;
    }
    if matches!(found, Primary::EndsAt(end) if end.cluster == cluster) {
        return found;
    }
    let have_all_answered = elect(client, standby, cluster, wait / 2).await;
    match election.current(cluster) {
        Some(current) => connect(client, &current, kept).await,
        None if found == Primary::Down => found,
        None if have_all_answered => Primary::NotListed,
        None => Primary::Unknown,
    }
}

async fn connect<C: Client>(
    client: &C,
    server: &Server,
    kept: &mut Option<(Server, C::Session)>,
) -> Primary {
    let primary = match client.open(server).await {
        Ok(mut session) => {
            let primary = end_of_log(client, server, &mut session).await;
            match primary {
                Primary::EndsAt(_) => *kept = Some((server.clone(), session)),
                _ => client.end(session).await,
            }
            primary
        }
        Err(error) if C::failure(&error) == Failure::NotListening => Primary::Down,
        Err(_) => Primary::Unknown,
    };
    if primary != Primary::Unknown {
        client.cluster().standbys.note_primary(server);
    }
    primary
}

async fn end_of_log<C: Client>(client: &C, server: &Server, session: &mut C::Session) -> Primary {
    match lineage_of::<C>(session).await {
        Ok(Some(lineage)) => {
            let (election, rivals) = (&client.cluster().election, Rivals(client));
            let verdict = election.admit(&rivals, server, &lineage).await;
            verdict.map_or(Primary::Unknown, |_| Primary::EndsAt(lineage.end()))
        }
        Ok(None) if matches!(role_of::<C>(session).await, Ok(Some(it)) if it.is_standby) => {
            Primary::Down
        }
        _ => Primary::Unknown,
    }
}

/// Takes the first primary to answer to the election, and tells whether all the others answered.
/// The connection string's are asked too, as a service for reads need not list the primary.
async fn elect<C: Client>(client: &C, standby: &Server, cluster: u64, wait: Duration) -> bool {
    let (election, rivals) = (&client.cluster().election, &Rivals(client));
    let mut hosts = client.listed_hosts();
    let mut others = election.hosts();
    others.retain(|host| !hosts.contains(host));
    hosts.append(&mut others);
    hosts.truncate(MOST_HOSTS);
    let lookups = hosts.iter().map(|host| timeout(wait, client.resolve(host)));
    let found = gather(lookups, |_, _| false).await;
    let found: Vec<_> = found.into_iter().map(Result::unwrap_or_default).collect();
    let others = found.iter().flatten().filter(|it| *it != standby);
    let questions = others.map(|server| async move {
        let answer = timeout(wait, rivals.ask(server)).await;
        (server, answer.unwrap_or(Answer::Silent))
    });
    let questions: Vec<_> = questions.collect();
    let answers = gather(
        questions,
        |_, (_, answer)| matches!(answer, Answer::Primary(lineage) if lineage.end().cluster == cluster),
    );
    let mut have_all_answered = !found.iter().any(Vec::is_empty);
    for (server, answer) in answers.await {
        match answer {
            Answer::Primary(lineage) => _ = election.admit(rivals, server, &lineage).await,
            Answer::Standby => election.note_standby(server),
            _ => have_all_answered = false,
        }
    }
    have_all_answered
}

/// A position that includes all that a primary has acknowledged. A standby refuses the question.
pub(crate) async fn written<C: Client>(
    session: &mut C::Session,
) -> Result<Position, Unfit<C::Error>> {
    let row = C::first_row(session, WRITTEN).await?;
    lag::read_position(&row).ok_or(Unfit::UnknownRole)
}

/// Asks how far a session's server has got. It takes more trouble if that may decide about `wanted`.
pub(crate) async fn reached<C: Client>(
    client: &C,
    session: &mut C::Session,
    server: &Server,
    is_known_standby: bool,
    wanted: Position,
) -> Result<Position, Unfit<C::Error>> {
    if !is_known_standby && !role_of::<C>(session).await?.is_some_and(|it| it.is_standby) {
        // A primary has all that there is of its own timeline, and of earlier ones.
        let offset = u64::MAX;
        return Ok(Position {
            offset,
            ..written::<C>(session).await?
        });
    }
    let row = C::first_row(session, Progress::QUERY).await?;
    let progress = Progress::read(&row).ok_or(Unfit::UnknownRole)?;
    let position = position_of(client, server, &progress);
    if position.cluster != wanted.cluster || position.timeline >= wanted.timeline {
        return Ok(position);
    }
    ask_primary(client, server, position.cluster, WAIT_IN_TEST).await;
    Ok(position_of(client, server, &progress))
}
