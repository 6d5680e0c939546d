//! A pool of sqlx's own that follows our current primary, for code that takes no other.
//!
//! A task keeps borrowing from the service, and points sqlx's pool at the server that it is lent.
//! A connection of sqlx's does not know where it was dialled, and one address may lead to several
//! servers in turn. So each must show that it has reached that same server before it is used.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, sleep, timeout};

use super::dialect::{Dialect, Options};
use super::error::{Finding, unless_refused};
use super::sqlx::pool::PoolOptions;
use super::sqlx::{self, Pool};
use super::statement::Statement;
use super::{SqlxDatabase, SqlxDriver};
use crate::choice::record::Exclusions;
use crate::integrations::primary::Term;
use crate::pooling::service::Service;
use crate::support::sync::Mutex;
use crate::values::address::Address;
use crate::values::config::{ConfigError, within};

const LOOK_INTERVAL: Duration = Duration::from_millis(250);
const LOOK_TIMEOUT: Duration = Duration::from_secs(5);
/// How often the options are made afresh, for a password that expires.
const OPTIONS_INTERVAL: Duration = Duration::from_secs(60);
/// sqlx pauses for up to a fifth of this between dials.
const ACQUIRE_TIMEOUT: Duration = Duration::from_secs(5);

/// The server that the service lends.
struct Current {
    address: Address,
    identity: Option<Vec<String>>,
    term: Option<Arc<Term>>,
    /// Its host has since been drained or removed.
    is_withdrawn: bool,
}

type Shared = Arc<Mutex<Current>>;

impl<DB: SqlxDatabase> Service<SqlxDriver<DB>> {
    /// Makes a pool of sqlx's own type, for code that takes no other, such as `PgListener`, a session
    /// store or a job queue. It has up to `max_connections` besides this pool's, and they go to the
    /// server that this pool would write to.
    ///
    /// It is closed when this pool is closed or dropped, and lasts until then unless you close it.
    /// Its `acquire_timeout` is 5 s, so that it is quick to find a new primary.
    ///
    /// # Errors
    /// As [`acquire`](Self::acquire), or `Configuration` if this pool spreads its work over several
    /// servers, or `max_connections` is not from 1 to 10,000.
    pub async fn sqlx_pool(&self, max_connections: u32) -> sqlx::Result<Pool<DB>> {
        within("max_connections", max_connections, 1..=10_000)?;
        if !self.driver().is_in_order() {
            let valid = "used on a pool that writes to one server at a time";
            let given = format_args!("on one that chooses among several");
            return Err(ConfigError::setting("sqlx_pool", valid, given).into());
        }
        let current = look(self).await?;
        let options: Options<DB> = self.driver().options(&current.address).await?;
        let current = Arc::new(Mutex::new(current));

        let for_new = current.clone();
        let for_idle = current.clone();
        let prepare = self.driver().after_connect.clone();
        let pool = PoolOptions::<DB>::new()
            .max_connections(max_connections)
            .acquire_timeout(ACQUIRE_TIMEOUT)
            .after_connect(move |conn, _| {
                let current = for_new.clone();
                let prepare = prepare.clone();
                Box::pin(async move {
                    if !is_current::<DB>(conn, current).await? {
                        return Err(Finding::superseded());
                    }
                    match prepare {
                        Some(hook) => hook(conn).await,
                        None => Ok(()),
                    }
                })
            })
            // This takes the place of sqlx's ping.
            .test_before_acquire(false)
            .before_acquire(move |conn, _| Box::pin(is_current::<DB>(conn, for_idle.clone())))
            .connect_lazy_with(options);
        tokio::spawn(follow(self.downgrade(), pool.clone(), current));
        Ok(pool)
    }
}

async fn follow<DB: SqlxDatabase>(
    service: impl Fn() -> Option<Service<SqlxDriver<DB>>>,
    pool: Pool<DB>,
    current: Shared,
) {
    let mut options_made_at = Instant::now();
    while let Some(db) = service().filter(|db| !db.is_closed() && !pool.is_closed()) {
        let address = current.lock().address.clone();
        let host = db.engine().roster.record_of(&address);
        current.lock().is_withdrawn =
            host.is_none_or(|host| host.exclusions().has(Exclusions::UNLISTED));
        let update = async {
            let found = look(&db).await?;
            let has_moved = found.address != current.lock().address;
            if has_moved || options_made_at.elapsed() >= OPTIONS_INTERVAL {
                pool.set_connect_options(db.driver().options(&found.address).await?);
                options_made_at = Instant::now();
            }
            *current.lock() = found;
            Ok::<_, sqlx::Error>(())
        };
        // While no server can be had, the service reports why, and the last one stands.
        let _ = timeout(LOOK_TIMEOUT, update).await;
        drop(db);
        sleep(LOOK_INTERVAL).await;
    }
    // This marks it closed at once. Its borrowers may keep their connections for any time.
    let _ = timeout(LOOK_TIMEOUT, pool.close()).await;
}

async fn look<DB: SqlxDatabase>(db: &Service<SqlxDriver<DB>>) -> sqlx::Result<Current> {
    let mut conn = db.get_conn().await?;
    let (raw, mut statement) = Statement::begin(&mut conn);
    let identity = statement.whole(identity::<DB>(raw)).await?;
    Ok(Current {
        address: conn.address.clone(),
        identity,
        term: conn.standing.term().cloned(),
        is_withdrawn: false,
    })
}

async fn identity<DB: Dialect>(conn: &mut DB::Connection) -> sqlx::Result<Option<Vec<String>>> {
    unless_refused::<DB, _>(DB::first_row(conn, DB::IDENTITY).await)
}

async fn is_current<DB: Dialect>(conn: &mut DB::Connection, current: Shared) -> sqlx::Result<bool> {
    let identity = identity::<DB>(conn).await?;
    let current = current.lock();
    let is_superseded = current.term.as_ref().is_some_and(|term| term.is_over());
    Ok(identity == current.identity && !is_superseded && !current.is_withdrawn)
}
