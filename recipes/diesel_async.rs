//! diesel-async over several PostgreSQL servers, through its bb8 manager.
//!
//! ```sh
//! cargo run -p system-tests --example diesel_async -- postgres db1:5432 db2:5432
//! ```

use banditpool::driver::bb8::Bb8Driver;
use banditpool::{Fault, Service};
use diesel::dsl::sql;
use diesel::result::{DatabaseErrorKind, Error};
use diesel::sql_types::Integer;
use diesel_async::pooled_connection::{AsyncDieselConnectionManager, PoolError};
use diesel_async::{AsyncPgConnection, RunQueryDsl};

/// Only a lost connection counts against a host. Other errors are the query's own.
fn classify(error: &PoolError) -> Fault {
    use DatabaseErrorKind::{ClosedConnection, UnableToSendCommand};
    let PoolError::QueryError(error) = error else {
        return Fault::Fatal;
    };
    match error {
        Error::DatabaseError(ClosedConnection | UnableToSendCommand, _) => Fault::Fatal,
        _ => Fault::Request,
    }
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let mut arguments = std::env::args().skip(1);
    let user = arguments
        .next()
        .ok_or("usage: diesel_async USER HOST:PORT...")?;
    let driver = Bb8Driver::new(move |address| {
        let url = format!("postgres://{user}@{address}/postgres");
        AsyncDieselConnectionManager::<AsyncPgConnection>::new(url)
    });
    let db = Service::builder("db", driver.classifier(classify))
        .hosts(arguments)
        .build()?;

    for expression in ["inet_server_port()", "1 / 0", "inet_server_port()"] {
        let answer = db.call(async |conn| {
            let query = diesel::select(sql::<Integer>(expression));
            let number = query.get_result::<i32>(&mut **conn).await;
            Ok(number.map_err(PoolError::QueryError)?)
        });
        match answer.await {
            Ok(number) => println!("{expression} = {number}"),
            Err(error) => println!("{expression} failed: {error}"),
        }
    }
    for host in db.status().hosts {
        println!("{}: blamed for {} queries", host.address, host.failures);
    }
    Ok(())
}
