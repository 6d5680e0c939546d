//! URLs, beside the parsers of sqlx and of the redis crate.

use std::sync::mpsc;

use banditpool::Driver;
use banditpool::driver::redis::RedisDriver;
use banditpool::driver::redis::redis::{self, aio::ConnectionLike};
use banditpool::driver::sqlx::{SqlxDatabase, SqlxDriver};
use sqlx::mysql::MySqlConnectOptions;
use sqlx::postgres::PgConnectOptions;
use sqlx::{ConnectOptions, Connection, MySql, Postgres};
use system_tests::redis::Redis;

type Options<DB> = <<DB as sqlx::Database>::Connection as Connection>::Options;

trait Readable: ConnectOptions {
    /// Sends a dial to a socket that is not there.
    fn divert(self, path: &std::path::Path) -> Self;
    /// All that the options mean.
    fn meaning(&self) -> String;
}

impl Readable for PgConnectOptions {
    fn divert(self, path: &std::path::Path) -> Self {
        self.socket(path)
    }

    fn meaning(&self) -> String {
        let named = (self.get_application_name(), self.get_options());
        format!("{} {named:?}", self.to_url_lossy())
    }
}

impl Readable for MySqlConnectOptions {
    fn divert(self, path: &std::path::Path) -> Self {
        self.socket(path)
    }

    fn meaning(&self) -> String {
        match self.get_socket() {
            Some(_) => format!("{:?}", self.clone().host("unused").port(1)),
            None => format!("{self:?}"),
        }
    }
}

/// What the driver would have dialled with.
async fn our_meaning<DB: SqlxDatabase>(url: &str) -> String
where
    Options<DB>: Readable,
{
    let driver = match SqlxDriver::<DB>::new(url) {
        Ok(driver) => driver,
        Err(error) => return error.to_string(),
    };
    let (sender, seen) = mpsc::channel();
    let empty = tempfile::tempdir().unwrap();
    let driver = driver.connect_options(move |options| {
        let _ = sender.send(options.meaning());
        options.divert(&empty.path().join("none"))
    });
    let db = driver.into_builder("db").prespawn_conns(0).build().unwrap();
    let address = &db.status().hosts[0].address;
    assert!(db.driver().dial(address).await.is_err());
    seen.try_recv().unwrap()
}

/// Each URL must mean what it means to sqlx with the text beside it added.
async fn compare<DB: SqlxDatabase>(table: &[(&str, &str)])
where
    Options<DB>: Readable,
{
    let mut wrong = Vec::new();
    for (url, added) in table {
        let theirs: Options<DB> = format!("{url}{added}").parse().unwrap();
        let (ours, theirs) = (our_meaning::<DB>(url).await, theirs.meaning());
        if ours != theirs {
            wrong.push(format!("{url}\n  ours:   {ours}\n  theirs: {theirs}"));
        }
    }
    assert!(
        wrong.is_empty(),
        "{} differ:\n{}",
        wrong.len(),
        wrong.join("\n")
    );
}

#[tokio::test]
async fn postgres_urls_mean_what_they_do_to_sqlx() {
    compare::<Postgres>(&[
        ("postgres://u:p@h.test/d", ""),
        (
            "postgresql://u:p@h.test/d?sslmode=require&channel_binding=require",
            "",
        ),
        (
            "postgres://u:p@h.test/d?connect_timeout=10&keepalives=1&keepalives_idle=30",
            "",
        ),
        (
            "postgres://u:p@h.test:6543/d?pgbouncer=true&connection_limit=1&schema=public",
            "",
        ),
        (
            "postgres://u:p@h.test/d?sslmode=require&supa=base-pooler.x",
            "",
        ),
        (
            "postgres://u:p@h.test/d?ApplicationName=a&sslpassword=b&flag",
            "",
        ),
        ("postgres://u:100%@h.test/d", ""),
        ("postgres://u:a%zz%4@h.test/d", ""),
        ("postgres://u:a+b@c:d@h.test/a+b", ""),
        ("postgres://u%40corp:%C3%A9@h.test/d%20b", ""),
        ("postgres://h.test?user=u@corp&password=a+b%2B", ""),
        ("postgres://u:p@h.test?application_name=a@b", ""),
        ("postgres://u:p@h.test/d#note", ""),
        ("postgres://u:p@h.test//d", ""),
        ("postgres://u:p@h.test:/d?", ""),
        ("postgres://u:p@h.\ttest/d\n", ""),
        ("postgresql+asyncpg://u:p@h.test/d", ""),
        ("cockroachdb://u:p@h.test:26257/d", ""),
        ("postgres://u:p@h.test:5432/d?port=6432", ""),
        (
            "postgres://u:p@h.test/d?host=other.test&dbname=e&user=v",
            "",
        ),
        ("postgres://u:p@127.0.0.1/d?host=/run/postgresql", ""),
        ("postgres://u:p@%2Frun%2Fpostgresql:7/d", ""),
        (
            "postgres://u:p@h.test/d?hostaddr=192.0.2.1&sslmode=verify-full",
            "",
        ),
        ("postgres://u:p@[::1]:7/d", ""),
        (
            "postgres://u:p@h.test/d?options=-c%20a%3Db&options[c]=d+e",
            "",
        ),
        (
            "postgres://u:p@h.test/d?ssl-mode=VERIFY-CA&statement-cache-capacity=0",
            "",
        ),
        ("postgres:d?host=h.test&user=u&password=p", ""),
        ("postgres://u:p@h.test/d?ssl=false", ""),
        ("postgres://u:p@h.test/d?sslmode=verify-full&ssl=true", ""),
        // sqlx ignores these requests for TLS.
        ("postgres://u:p@h.test/d?ssl=true", "&sslmode=require"),
        (
            "postgres://u:p@h.test/d?channel_binding=require",
            "&sslmode=require",
        ),
        (
            "postgres://u:p@h.test/d?sslaccept=strict",
            "&sslmode=verify-full",
        ),
        (
            "postgres://u:p@h.test/d?sslMode=verify-ca",
            "&sslmode=verify-ca",
        ),
    ])
    .await;
}

#[tokio::test]
async fn mysql_urls_mean_what_they_do_to_sqlx() {
    let required = "&ssl-mode=required";
    let verified = "&ssl-mode=verify_identity";
    compare::<MySql>(&[
        ("mysql://u:p@h.test/d", ""),
        ("mysql://u:p@h.test/d?sql_mode=TRADITIONAL", ""),
        (
            "mariadb://u:50%@h.test:3307/d?charset=latin1&timezone=%2B01:00",
            "",
        ),
        ("mysql2://u:p@h.test/d?reconnect=true", ""),
        ("mysql+pymysql://u:p@h.test/d?parseTime=True&loc=Local", ""),
        ("mysql://u:p@h.test/d?useSSL=false&serverTimezone=UTC", ""),
        (
            "mysql://u:p@h.test:3306/d?port=1&host=other.test&user=v",
            "",
        ),
        ("mysql://u:p@127.0.0.1/d?socket=/run/mysqld/mysqld.sock", ""),
        ("mysql://u:p@h.test/d?ssl-mode=REQUIRED#note", ""),
        ("mysql:///d", ""),
        // sqlx ignores these requests for TLS.
        ("mysql://u:p@h.test/d?ssl=true", required),
        ("mysql://u:p@h.test/d?useSSL=true", required),
        ("mysql://u:p@h.test/d?tls=skip-verify", required),
        (
            "mysql://u:p@h.test/d?sslaccept=accept_invalid_certs",
            required,
        ),
        ("mysql://u:p@h.test/d?sslaccept=strict", verified),
        ("mysql://u:p@h.test/d?sslMode=VERIFY_IDENTITY", verified),
        (
            r#"mysql://u:p@h.test/d?ssl={"rejectUnauthorized":true}"#,
            verified,
        ),
    ])
    .await;
}

/// The server's account of who has logged in, and how.
async fn session(conn: &mut impl ConnectionLike) -> Vec<String> {
    let command = redis::cmd("CLIENT").arg("INFO").take();
    let info: String = command.query_async(conn).await.unwrap();
    let is_wanted = |field: &&str| {
        ["laddr=", "db=", "user=", "resp="]
            .iter()
            .any(|name| field.starts_with(name))
    };
    info.split_whitespace()
        .filter(is_wanted)
        .map(String::from)
        .collect()
}

#[tokio::test]
async fn redis_urls_mean_what_they_do_to_the_redis_crate() {
    let server = Redis::start(&["user ann on >50% >a+b \">a b\" >p@ss ~* +@all"]);
    let mut wrong = Vec::new();
    for url in [
        "redis://HOST",
        "valkey://HOST/3/",
        "redis://HOST/0?db=1",
        "redis://HOST/2?protocol=resp3",
        "redis://HOST/2?ssl_cert_reqs=none&socket_timeout=5&decode_responses",
        "redis://HOST/2?ssl=false&family=0",
        "redis://HOST/2#insecure",
        "redis://HOST#note",
        "redis://ann:50%@HOST",
        "redis://ann:a+b@HOST",
        "redis://ann:p@ss@HOST/1",
        "redis://ann:p%40ss@HOST?user=bob&password=other",
        "unix:PATH",
        "unix://PATH?db=4",
        "redis+unix://localhostPATH?user=ann&pass=a+b&protocol=3",
    ] {
        let url = url.replace("HOST", &server.address());
        let url = url.replace("PATH", server.socket().to_str().unwrap());
        let client = redis::Client::open(&*url).unwrap();
        let patient = redis::AsyncConnectionConfig::new().set_response_timeout(None);
        let patient = patient.set_connection_timeout(None);
        let theirs = client.get_multiplexed_async_connection_with_config(&patient);
        let theirs = session(&mut theirs.await.unwrap()).await;
        let ours = async {
            let driver = RedisDriver::new(&url).map_err(|error| error.to_string())?;
            let conn = driver.dial(driver.hosts()[0].address()).await;
            Ok::<_, String>(session(&mut conn.map_err(|error| error.to_string())?).await)
        };
        let ours = ours.await;
        if ours.as_ref() != Ok(&theirs) {
            wrong.push(format!("{url}\n  ours:   {ours:?}\n  theirs: {theirs:?}"));
        }
    }
    assert!(
        wrong.is_empty(),
        "{} differ:\n{}",
        wrong.len(),
        wrong.join("\n")
    );
}
