//! A small web shop over a PostgreSQL primary and its standby. Stop the primary and promote the
//! standby while it runs: reads go on, and orders wait for the new primary.
//!
//! It makes the tables `shop_stock`, `shop_orders` and `shop_users` if they are missing.
//!
//! ```sh
//! cargo run --example axum_shop --features postgres -- 127.0.0.1:8080 'host=db1,db2 user=app'
//! curl -X POST 127.0.0.1:8080/items/tea/orders
//! curl 127.0.0.1:8080/items/tea
//! curl -c cookies -X POST 127.0.0.1:8080/users/ann && curl -b cookies 127.0.0.1:8080/users/ann
//! ```

use std::error::Error;
use std::process::ExitCode;
use std::time::Duration;

use axum::Router;
use axum::extract::{Path, State};
use axum::http::header::{COOKIE, SET_COOKIE};
use axum::http::{HeaderMap, StatusCode};
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use banditpool::driver::postgres::{PostgresDriver, PostgresError, tokio_postgres};
use banditpool::driver::{Position, PositionError};
use banditpool::{CallError, CallOptions, ConfigError, Service};

const USAGE: &str = "usage: axum_shop ADDRESS 'host=db1,db2 user=app'";

const SCHEMA: &str = "
    CREATE TABLE IF NOT EXISTS shop_stock (item text PRIMARY KEY, count int NOT NULL);
    CREATE TABLE IF NOT EXISTS shop_orders (id serial PRIMARY KEY, item text NOT NULL);
    CREATE TABLE IF NOT EXISTS shop_users (name text PRIMARY KEY);
    INSERT INTO shop_stock VALUES ('tea', 100000), ('cake', 1) ON CONFLICT DO NOTHING";

#[derive(Debug, thiserror::Error)]
enum ShopError {
    #[error("there is no such item")]
    NoSuchItem,
    #[error("the item is sold out")]
    SoldOut,
    #[error("there is no such user")]
    NoSuchUser,
    #[error(transparent)]
    BadCookie(#[from] PositionError),
    /// `?` on a query gives this.
    #[error("a query failed: {0}")]
    Query(PostgresError),
    /// `run` gives this when it gets no connection, or the time runs out.
    #[error(transparent)]
    Unavailable(#[from] CallError<PostgresError>),
}

impl From<tokio_postgres::Error> for ShopError {
    fn from(error: tokio_postgres::Error) -> Self {
        // It prints the server's message, where tokio-postgres says only "db error".
        Self::Query(error.into())
    }
}

impl IntoResponse for ShopError {
    fn into_response(self) -> Response {
        let status = match self {
            Self::NoSuchItem | Self::NoSuchUser => {
                return (StatusCode::NOT_FOUND, self.to_string()).into_response();
            }
            Self::BadCookie(_) => {
                return (StatusCode::BAD_REQUEST, self.to_string()).into_response();
            }
            Self::SoldOut => return (StatusCode::CONFLICT, self.to_string()).into_response(),
            Self::Query(_) => StatusCode::INTERNAL_SERVER_ERROR,
            Self::Unavailable(_) => StatusCode::SERVICE_UNAVAILABLE,
        };
        // These name hosts and tables, so they are for the log and not for the customer.
        eprintln!("{self}");
        status.into_response()
    }
}

#[derive(Clone)]
struct Shop {
    writes: Service<PostgresDriver>,
    reads: Service<PostgresDriver>,
}

/// Answers with the number of the new order.
async fn order(State(shop): State<Shop>, Path(item): Path<String>) -> Result<String, ShopError> {
    const TAKE: &str = "UPDATE shop_stock SET count = count - 1 WHERE item = $1 RETURNING count";
    const RECORD: &str = "INSERT INTO shop_orders (item) VALUES ($1) RETURNING id";
    let ordering = shop.writes.run(async |conn| {
        let transaction = conn.transaction_cached().await?;
        let take = transaction.prepare_cached(TAKE).await?;
        let left = transaction.query_opt(&take, &[&item]).await?;
        if left.ok_or(ShopError::NoSuchItem)?.get::<_, i32>(0) < 0 {
            // Returning early rolls the transaction back.
            return Err(ShopError::SoldOut);
        }
        let record = transaction.prepare_cached(RECORD).await?;
        let id: i32 = transaction.query_one(&record, &[&item]).await?.get(0);
        transaction.commit().await?;
        Ok(id.to_string())
    });
    ordering.await
}

/// Answers with the count in stock. A read is safe to repeat, so it outlives its server.
async fn stock(State(shop): State<Shop>, Path(item): Path<String>) -> Result<String, ShopError> {
    const COUNT: &str = "SELECT count FROM shop_stock WHERE item = $1";
    let repeatable = CallOptions::new().idempotent();
    let reading = shop.reads.run_with(&repeatable, async |conn| {
        let row = conn.query_opt(COUNT, &[&item]).await?;
        let count: i32 = row.ok_or(ShopError::NoSuchItem)?.get(0);
        Ok(count.to_string())
    });
    reading.await
}

/// Leaves the primary's position in a cookie, so that the user's next read finds their account.
async fn sign_up(
    State(shop): State<Shop>,
    Path(name): Path<String>,
) -> Result<Response, ShopError> {
    const ADD: &str = "INSERT INTO shop_users VALUES ($1) ON CONFLICT DO NOTHING";
    let adding = shop
        .writes
        .call(async |conn| Ok(conn.execute(ADD, &[&name]).await?));
    adding.await?;
    let cookie = format!(
        "position={}; Path=/; Max-Age=60",
        shop.writes.position().await?
    );
    Ok([(SET_COOKIE, cookie)].into_response())
}

fn position_in(headers: &HeaderMap) -> Result<Option<Position>, PositionError> {
    let cookies = headers.get(COOKIE).and_then(|it| it.to_str().ok());
    let mut cookies = cookies.unwrap_or_default().split(';');
    let token = cookies.find_map(|it| it.trim().strip_prefix("position="));
    token.map(str::parse).transpose()
}

/// Answers with the user's name. It reads from a standby, if one has the user's last write.
async fn user(
    State(shop): State<Shop>,
    Path(name): Path<String>,
    headers: HeaderMap,
) -> Result<String, ShopError> {
    const FIND: &str = "SELECT name FROM shop_users WHERE name = $1";
    let conn = match position_in(&headers)? {
        Some(position) => shop.reads.get_conn_after(position).await,
        None => shop.reads.get_conn().await,
    };
    let row = conn
        .map_err(CallError::from)?
        .query_opt(FIND, &[&name])
        .await?;
    Ok(row.ok_or(ShopError::NoSuchUser)?.get(0))
}

fn open(servers: &str, target: &str) -> Result<Service<PostgresDriver>, ConfigError> {
    let driver = PostgresDriver::new(&format!("{servers} target_session_attrs={target}"))?;
    let builder = driver.into_builder(target);
    // A request waits through a failover, and fails only if that takes longer than this.
    builder
        .wait_for_hosts(true)
        .wait_timeout(Duration::from_secs(10))
        .build()
}

async fn serve() -> Result<(), Box<dyn Error>> {
    let mut args = std::env::args().skip(1);
    let (address, servers) = args.next().zip(args.next()).ok_or(USAGE)?;
    let shop = Shop {
        writes: open(&servers, "read-write")?,
        reads: open(&servers, "prefer-standby")?,
    };
    shop.writes
        .get_conn()
        .await?
        .batch_execute(SCHEMA)
        .await
        .map_err(ShopError::from)?;
    let routes = Router::new()
        .route("/items/{item}", get(stock))
        .route("/items/{item}/orders", post(order))
        .route("/users/{name}", get(user).post(sign_up));
    let listener = tokio::net::TcpListener::bind(address).await?;
    println!("listening on {}", listener.local_addr()?);
    Ok(axum::serve(listener, routes.with_state(shop)).await?)
}

#[tokio::main]
async fn main() -> ExitCode {
    match serve().await {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("{error}");
            ExitCode::FAILURE
        }
    }
}
