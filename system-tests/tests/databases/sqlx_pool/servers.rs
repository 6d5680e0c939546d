//! The same operations on PostgreSQL and on MariaDB.

use system_tests::mariadb::MariaDb;
use system_tests::postgres::Postgres;

/// The password of the users `app` and `few`, and how a URL writes it.
pub const PASSWORD: &str = "s3cr+t/@ é";
const IN_URL: &str = "s3cr+t%2F%40%20%C3%A9";

pub trait TestServer: Sized {
    const SCHEME: &str;
    /// The placeholder of a statement's first argument.
    const ARGUMENT: &str;
    /// These select one 64-bit integer each.
    const PORT: &str;
    const SESSION: &str;
    const OPEN_TRANSACTIONS: &str;
    const SET_READ_ONLY: &str;
    /// Selects the integers from 1 to 5,000, each with some padding.
    const MANY_ROWS: &str;
    const BEGIN_READ_ONLY: &str = "START TRANSACTION READ ONLY";
    /// What the pool's status says of a full disk.
    const DISK_FULL: &str;
    const REQUIRE_TLS: &str;

    /// A primary with the database `shop`. The user `few` may have two sessions. The procedure
    /// `work` finds the disk full on a primary.
    fn with_shop() -> Self;
    fn follower(&self) -> Self;
    /// Runs SQL in `shop`. It fails if it waits 20 s for a lock.
    fn admin(&self, sql: &str) -> String;
    fn end_session(&self, session: i64);
    fn set_read_only(&self, is_read_only: bool);
    fn socket_url(&self) -> String;

    fn url(user: &str, ports: &[u16]) -> String {
        let hosts: Vec<_> = ports.iter().map(|p| format!("127.0.0.1:{p}")).collect();
        format!(
            "{}://{user}:{IN_URL}@{}/shop",
            Self::SCHEME,
            hosts.join(",")
        )
    }
}

impl TestServer for Postgres {
    const SCHEME: &str = "postgres";
    const ARGUMENT: &str = "$1";
    const PORT: &str = "SELECT current_setting('port')::int8";
    const SESSION: &str = "SELECT pg_backend_pid()::int8";
    const OPEN_TRANSACTIONS: &str = "SELECT (now() <> statement_timestamp())::int::int8";
    const MANY_ROWS: &str = "SELECT n::int8, repeat('x', 10) FROM generate_series(1, 5000) n";
    const SET_READ_ONLY: &str = "SET default_transaction_read_only = on";
    const DISK_FULL: &str = "disk_full";
    const REQUIRE_TLS: &str = "?sslmode=require";

    fn with_shop() -> Self {
        let server = Self::start();
        server.sql(&format!(
            "CREATE USER app PASSWORD '{PASSWORD}'; \
             CREATE USER few PASSWORD '{PASSWORD}' CONNECTION LIMIT 2"
        ));
        server.sql("CREATE DATABASE shop OWNER app");
        server.admin(
            "CREATE PROCEDURE work() LANGUAGE plpgsql AS \
             $$ BEGIN IF NOT pg_is_in_recovery() THEN RAISE disk_full; END IF; END $$",
        );
        server
    }

    fn follower(&self) -> Self {
        self.start_standby()
    }

    fn admin(&self, sql: &str) -> String {
        let login = self.connection_string() + " dbname=shop options=--lock_timeout=20s";
        system_tests::postgres::psql(&login, sql).unwrap()
    }

    fn end_session(&self, session: i64) {
        self.sql(&format!("SELECT pg_terminate_backend({session}, 20000)"));
    }

    fn set_read_only(&self, is_read_only: bool) {
        self.set("default_transaction_read_only", &is_read_only.to_string());
    }

    fn socket_url(&self) -> String {
        let (directory, port) = (self.socket_directory().display(), self.port());
        format!("postgres://app@localhost:{port}/shop?host={directory}")
    }
}

impl TestServer for MariaDb {
    const SCHEME: &str = "mysql";
    const ARGUMENT: &str = "?";
    const PORT: &str = "SELECT CAST(@@port AS SIGNED)";
    const SESSION: &str = "SELECT CAST(CONNECTION_ID() AS SIGNED)";
    const OPEN_TRANSACTIONS: &str = "SELECT CAST(@@in_transaction AS SIGNED)";
    const MANY_ROWS: &str = "SELECT CAST(seq AS SIGNED), REPEAT('x', 10) FROM seq_1_to_5000";
    const SET_READ_ONLY: &str = "SET SESSION TRANSACTION READ ONLY";
    const DISK_FULL: &str = "Disk full";
    const REQUIRE_TLS: &str = "?ssl-mode=required";

    fn with_shop() -> Self {
        let server = Self::start();
        server.sql(&format!(
            "SET NAMES utf8mb4; CREATE DATABASE shop; \
             GRANT ALL ON shop.* TO app IDENTIFIED BY '{PASSWORD}'; \
             GRANT ALL ON shop.* TO few IDENTIFIED BY '{PASSWORD}' WITH MAX_USER_CONNECTIONS 2;\n\
             DELIMITER //\n\
             CREATE PROCEDURE shop.work() IF NOT @@read_only THEN \
             SIGNAL SQLSTATE 'HY000' SET MYSQL_ERRNO = 1021, MESSAGE_TEXT = 'Disk full'; END IF//"
        ));
        server
    }

    fn follower(&self) -> Self {
        self.start_replica()
    }

    fn admin(&self, sql: &str) -> String {
        self.sql(&format!(
            "USE shop; SET innodb_lock_wait_timeout = 20; {sql}"
        ))
    }

    fn end_session(&self, session: i64) {
        self.sql(&format!("KILL {session}"));
    }

    fn set_read_only(&self, is_read_only: bool) {
        self.sql(&format!("SET GLOBAL read_only = {is_read_only}"));
    }

    fn socket_url(&self) -> String {
        let socket = self.socket();
        Self::url("app", &[]).replace("@/", "@localhost/")
            + &format!("?socket={}", socket.display())
    }
}
