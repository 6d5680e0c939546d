//! Each driver, and each way of borrowing from it, as a function that makes one numbered write.

use std::error::Error;
use std::pin::Pin;
use std::sync::Arc;

use banditpool::driver::postgres::{PostgresDriver, PostgresError};
use banditpool::driver::sqlx::SqlxDriver;
use banditpool::{CallError, Driver, Events, Service, ServiceBuilder};
use sqlx::{AssertSqlSafe, Executor, Row};

use crate::node::ms;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Way {
    DriverConn,
    DriverRun,
    SqlxPool,
    SqlxBegin,
    SqlxAcquire,
    SqlxRun,
}

impl Way {
    pub const ALL: [Self; 6] = [
        Self::DriverConn,
        Self::DriverRun,
        Self::SqlxPool,
        Self::SqlxBegin,
        Self::SqlxAcquire,
        Self::SqlxRun,
    ];

    /// Whether the pool can end a statement under way. It cannot on sqlx's own types.
    pub fn can_be_cut_short(self) -> bool {
        !matches!(self, Self::SqlxBegin | Self::SqlxAcquire)
    }
}

/// The port of the server that acknowledged a write.
type Written = Result<u16, Box<dyn Error + Send + Sync>>;
type Writing = Pin<Box<dyn Future<Output = Written> + Send>>;

/// A service of its own.
#[derive(Clone)]
pub struct Writer {
    pub way: Way,
    write: Arc<dyn Fn(u64) -> Writing + Send + Sync>,
    subscribe: Arc<dyn Fn() -> Events + Send + Sync>,
    forget_primary: Arc<dyn Fn() + Send + Sync>,
}

impl Writer {
    fn new<D: Driver, F: Future<Output = Written> + Send + 'static>(
        way: Way,
        builder: ServiceBuilder<D>,
        write: fn(Way, Service<D>, u64) -> F,
        forget_primary: fn(&D),
    ) -> Self {
        // So few that a hang soon has them all lent.
        let builder = builder.max_conns(4).wait_timeout(ms(12_000));
        let db = builder.wait_for_hosts(true).build().unwrap();
        let (subscribed, forgetful) = (db.clone(), db.clone());
        Self {
            way,
            write: Arc::new(move |id| Box::pin(write(way, db.clone(), id))),
            subscribe: Arc::new(move || subscribed.subscribe()),
            forget_primary: Arc::new(move || forget_primary(forgetful.driver())),
        }
    }

    pub fn write(&self, id: u64) -> Writing {
        (self.write)(id)
    }

    pub fn subscribe(&self) -> Events {
        (self.subscribe)()
    }

    pub fn forget_primary(&self) {
        (self.forget_primary)();
    }
}

pub fn url(scheme: &str, ports: &[u16], database: &str, options: &str) -> String {
    let hosts: Vec<_> = ports
        .iter()
        .map(|port| format!("127.0.0.1:{port}"))
        .collect();
    let hosts = hosts.join(",");
    format!("{scheme}://app:pw@{hosts}/{database}?target_session_attrs=read-write{options}")
}

fn postgres_insert(id: u64) -> String {
    format!("INSERT INTO writes VALUES ({id}, inet_server_port(), random()) RETURNING port")
}

fn mysql_insert(id: u64) -> String {
    format!("INSERT INTO writes VALUES ({id}, @@port, UUID()) RETURNING port")
}

async fn through_driver(way: Way, db: Service<PostgresDriver>, id: u64) -> Written {
    let insert = postgres_insert(id);
    let row = match way {
        Way::DriverConn => db.get_conn().await?.query_one(&insert, &[]).await?,
        _ => {
            let writing = db.call(async move |conn| {
                let transaction = conn.transaction().await?;
                let row = transaction.query_one(&insert, &[]).await?;
                transaction.commit().await?;
                Ok(row)
            });
            let row: Result<_, CallError<PostgresError>> = writing.await;
            row?
        }
    };
    Ok(row.get::<_, i32>(0).try_into()?)
}

/// The bounds that would make one function of it are longer than it is.
macro_rules! through_sqlx {
    ($name:ident, $database:ty, $insert:ident) => {
        async fn $name(way: Way, db: Service<SqlxDriver<$database>>, id: u64) -> Written {
            let insert = move || AssertSqlSafe($insert(id));
            let rows = match way {
                Way::SqlxPool => db.fetch_all(insert()).await?,
                Way::SqlxAcquire => db.acquire().await?.fetch_all(insert()).await?,
                Way::SqlxBegin => {
                    let mut transaction = db.begin().await?;
                    let rows = transaction.fetch_all(insert()).await?;
                    transaction.commit().await?;
                    rows
                }
                _ => {
                    db.run(async move |conn| conn.fetch_all(insert()).await)
                        .await?
                }
            };
            Ok(rows[0].get::<i32, _>(0).try_into()?)
        }
    };
}

through_sqlx!(through_sqlx_postgres, sqlx::Postgres, postgres_insert);
through_sqlx!(through_sqlx_mysql, sqlx::MySql, mysql_insert);

pub fn postgres(way: Way, url: &str) -> Writer {
    if matches!(way, Way::DriverConn | Way::DriverRun) {
        let builder = PostgresDriver::new(url).unwrap().into_builder("writes");
        return Writer::new(way, builder, through_driver, PostgresDriver::forget_primary);
    }
    let builder = SqlxDriver::new(url).unwrap().into_builder("writes");
    Writer::new(
        way,
        builder,
        through_sqlx_postgres,
        SqlxDriver::forget_primary,
    )
}

pub fn mysql(way: Way, url: &str) -> Writer {
    let builder = SqlxDriver::new(url).unwrap().into_builder("writes");
    Writer::new(way, builder, through_sqlx_mysql, SqlxDriver::forget_primary)
}
