//! The same operations on a server of either kind.

use std::time::Duration;

use system_tests::mariadb::MariaDb;
use system_tests::postgres::Postgres;

use crate::writers::{self, Way, Writer};

pub const fn ms(count: u64) -> Duration {
    Duration::from_millis(count)
}

pub trait Node: Sized + Send {
    const WAYS: &[Way];
    /// Makes each write take ten minutes on this server alone, and counts those under way.
    const STALL_WRITES: &str;
    const STALLED_WRITES: &str;

    /// A primary with the table `writes`, and a user `app` who has no special privilege.
    fn primary() -> Self;
    fn standby(&self) -> Self;
    fn writer(way: Way, ports: &[u16], options: &str) -> Writer;

    fn port(&self) -> u16;
    fn sql(&self, sql: &str) -> String;
    fn kill(&mut self);
    fn stop(&mut self);
    fn launch(&mut self);
    fn freeze(&self);
    fn thaw(&self);
    /// Makes a primary stop taking writes, as the first step of a switchover.
    fn step_down(&mut self);
    /// Lets a server that has stepped down be read.
    fn reopen(&mut self) {}
    /// Returns once the server takes writes.
    fn promote(&self);
    /// Returns once the server is a standby that has replayed something.
    fn follow(&mut self, primary: &Self);

    fn rows(&self) -> Vec<(u64, String)> {
        read_rows(&self.sql(ROWS))
    }
}

/// Each row's id, and a mark that tells one run of its statement from another.
pub const ROWS: &str = "SELECT CONCAT(id, ' ', mark) FROM app.writes";

pub fn read_rows(text: &str) -> Vec<(u64, String)> {
    let rows = text.lines().map(|line| line.split_once(' ').unwrap());
    rows.map(|(id, mark)| (id.parse().unwrap(), mark.to_owned()))
        .collect()
}

pub const POSTGRES_SCHEMA: &str = "CREATE USER app PASSWORD 'pw'; \
    CREATE SCHEMA AUTHORIZATION app CREATE TABLE writes (id bigint, port int, mark text)";

impl Node for Postgres {
    const WAYS: &[Way] = &Way::ALL;
    const STALL_WRITES: &str = "DO $do$ BEGIN EXECUTE format('ALTER TABLE app.writes \
        ADD CHECK (port <> %s OR pg_sleep(600) IS NULL) NOT VALID', inet_server_port()); END $do$";
    const STALLED_WRITES: &str =
        "SELECT count(*) FROM pg_stat_activity WHERE wait_event = 'PgSleep'";

    fn primary() -> Self {
        let server = Self::start();
        // SCRAM takes an unoptimized client longer than all else in a dial.
        server.write(
            "pg_hba.conf",
            "host all,replication all 127.0.0.1/32 trust\n",
        );
        server.sql(POSTGRES_SCHEMA);
        server.sql("SELECT pg_reload_conf()");
        server
    }

    fn standby(&self) -> Self {
        self.start_standby()
    }

    fn writer(way: Way, ports: &[u16], options: &str) -> Writer {
        writers::postgres(way, &writers::url("postgres", ports, "postgres", options))
    }

    fn port(&self) -> u16 {
        self.port()
    }

    fn sql(&self, sql: &str) -> String {
        self.sql(sql)
    }

    fn kill(&mut self) {
        self.kill();
    }

    fn stop(&mut self) {
        self.stop();
    }

    fn launch(&mut self) {
        self.launch();
    }

    fn freeze(&self) {
        self.freeze();
    }

    fn thaw(&self) {
        self.thaw();
    }

    fn step_down(&mut self) {
        self.stop();
    }

    fn reopen(&mut self) {
        self.launch();
    }

    fn promote(&self) {
        assert_eq!(self.sql("SELECT pg_promote()"), "t");
    }

    fn follow(&mut self, primary: &Self) {
        self.follow(primary);
    }
}

impl Node for MariaDb {
    const WAYS: &[Way] = &[
        Way::SqlxPool,
        Way::SqlxBegin,
        Way::SqlxAcquire,
        Way::SqlxRun,
    ];
    const STALL_WRITES: &str = "SET sql_log_bin = 0; CREATE TRIGGER app.stall \
        BEFORE INSERT ON app.writes FOR EACH ROW SET @slept = SLEEP(600)";
    const STALLED_WRITES: &str =
        "SELECT COUNT(*) FROM information_schema.PROCESSLIST WHERE STATE = 'User sleep'";

    fn primary() -> Self {
        let server = Self::start();
        server.sql(
            "CREATE DATABASE app; GRANT ALL ON app.* TO app IDENTIFIED BY 'pw'; \
             CREATE TABLE app.writes (id bigint, port int, mark text)",
        );
        server
    }

    fn standby(&self) -> Self {
        let replica = self.start_replica();
        until_level(&replica, self);
        replica
    }

    fn writer(way: Way, ports: &[u16], options: &str) -> Writer {
        writers::mysql(way, &writers::url("mysql", ports, "app", options))
    }

    fn port(&self) -> u16 {
        self.port()
    }

    fn sql(&self, sql: &str) -> String {
        self.sql(sql)
    }

    fn kill(&mut self) {
        self.kill();
    }

    fn stop(&mut self) {
        self.stop();
    }

    fn launch(&mut self) {
        self.launch();
    }

    fn freeze(&self) {
        self.freeze();
    }

    fn thaw(&self) {
        self.thaw();
    }

    fn step_down(&mut self) {
        self.sql("SET GLOBAL read_only = ON");
    }

    fn promote(&self) {
        self.promote();
    }

    fn follow(&mut self, primary: &Self) {
        MariaDb::follow(self, primary);
        primary.sql("CREATE OR REPLACE TABLE app.followed (n int)");
        until_level(self, primary);
    }
}

fn until_level(replica: &MariaDb, primary: &MariaDb) {
    let position = primary.sql("SELECT @@gtid_binlog_pos");
    let wait = format!("SELECT MASTER_GTID_WAIT('{position}', 60)");
    assert_eq!(replica.sql(&wait), "0");
}
