//! Passwords, TLS and session set-up. The cases share a server, which is slow to make.

use std::io::Write;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use banditpool::driver::Tls;
use banditpool::driver::postgres::{Credentials, PostgresDriver};
use banditpool::{Driver, GetErrorKind};
use system_tests::postgres::Postgres;
use system_tests::wait::until;

use crate::support::{Certificates, ms, postgres, select};

const ENCRYPTED: &str = "SELECT ssl FROM pg_stat_ssl WHERE pid = pg_backend_pid()";

fn driver(server: &Postgres, options: &str) -> PostgresDriver {
    let text = format!("{} {options}", server.connection_string());
    PostgresDriver::new(&text).unwrap()
}

async fn ask(driver: PostgresDriver, expression: &str) -> String {
    select(&driver.into_builder("db").build().unwrap(), expression).await
}

/// The error of a login that no retry can mend.
async fn refusal(driver: PostgresDriver) -> String {
    let db = driver
        .into_builder("db")
        .wait_timeout(ms(600_000))
        .build()
        .unwrap();
    let error = db.get_conn().await.unwrap_err();
    assert_eq!(error.kind(), GetErrorKind::Unreachable);
    assert!(
        db.driver()
            .is_permanent(error.failures()[0].error().unwrap()),
        "{error}"
    );
    let printed = format!(
        "{error} {error:?} {db:?} {:?} {:?}",
        db.driver(),
        db.status()
    );
    assert!(!printed.contains("marker"), "{printed}");
    error.to_string()
}

#[tokio::test]
async fn logins_follow_the_connection_string() {
    let mut server = Postgres::start();
    server.sql("CREATE USER ann PASSWORD 'p@ss word'; CREATE USER certified; CREATE USER secure PASSWORD 's'");
    a_refused_login_fails_fast_and_says_why(&server).await;
    options_a_password_file_and_a_unix_socket_work(&server).await;
    credentials_are_fetched_for_each_dial(&server).await;
    the_setup_hook_prepares_each_session(&server).await;
    require_auth_limits_how_the_server_may_ask(&server).await;

    let files = Certificates::new();
    server.write("server.crt", &files.text("localhost.pem"));
    server.write("server.key", &files.text("localhost.key"));
    server.write("ca.pem", &files.text("ca.pem"));
    server.set("ssl_ca_file", "ca.pem");
    server.set("ssl", "on");
    server.restart();
    each_sslmode_checks_what_libpq_checks(&server, &files).await;
    a_statement_is_cancelled_over_tls(&server).await;
}

async fn a_refused_login_fails_fast_and_says_why(server: &Postgres) {
    for (options, told) in [
        (
            "user=ann password=marker",
            "28P01: password authentication failed",
        ),
        ("user=ann", "password missing"),
        (
            "dbname=nowhere password=marker",
            "\"nowhere\" does not exist",
        ),
        ("sslmode=require", "no TLS"),
        (
            "user=ann password=marker channel_binding=require",
            "channel binding",
        ),
    ] {
        let error = refusal(driver(server, options)).await;
        assert!(error.contains(told), "{error}");
    }
}

async fn options_a_password_file_and_a_unix_socket_work(server: &Postgres) {
    let port = server.port();
    let url = format!(
        "postgres://ann:p%40ss%20word@localhost:{port}/postgres\
         ?application_name=till&options=-c%20search_path%3Dshop"
    );
    let settings = "user || current_setting('application_name') || current_setting('search_path')";
    assert_eq!(
        ask(PostgresDriver::new(&url).unwrap(), settings).await,
        "anntillshop"
    );

    let mut passfile = tempfile::NamedTempFile::new().unwrap();
    writeln!(passfile, "127.0.0.1:{port}:*:ann:p@ss word").unwrap();
    let options = format!("user=ann passfile={}", passfile.path().display());
    assert_eq!(ask(driver(server, &options), "user").await, "ann");

    let options = format!(
        "host={} sslmode=require",
        server.socket_directory().display()
    );
    assert_eq!(
        ask(driver(server, &options), "inet_client_addr() IS NULL").await,
        "true"
    );
}

async fn credentials_are_fetched_for_each_dial(server: &Postgres) {
    let rotated = Arc::new(AtomicBool::new(false));
    let shared = rotated.clone();
    let rotating = driver(server, "").credentials(move |_| {
        let password = if shared.load(SeqCst) {
            "second"
        } else {
            "p@ss word"
        };
        async move { std::io::Result::Ok(Credentials::new(password).user("ann")) }
    });
    let db = rotating.into_builder("db").max_conns(1).build().unwrap();
    let first = select(&db, "pg_backend_pid()").await;
    server.sql("ALTER USER ann PASSWORD 'second'");
    rotated.store(true, SeqCst);
    db.retire_conns();
    assert_eq!(
        select(
            &db,
            &format!("user = 'ann' AND pg_backend_pid() <> {first}")
        )
        .await,
        "true"
    );

    let failing = driver(server, "").credentials(|_| async { Err("the vault is sealed") });
    let error = failing
        .into_builder("db")
        .build()
        .unwrap()
        .get_conn()
        .await
        .unwrap_err();
    assert!(error.to_string().contains("the vault is sealed"), "{error}");
}

async fn the_setup_hook_prepares_each_session(server: &Postgres) {
    let with_setup = |sql: &'static str| {
        driver(server, "").setup(move |conn| async move {
            conn.batch_execute(sql).await?;
            Ok(conn)
        })
    };
    assert_eq!(ask(with_setup("SET ROLE ann"), "user").await, "ann");
    assert!(refusal(with_setup("SELEC")).await.contains("syntax error"));
    assert!(
        refusal(with_setup("BEGIN"))
            .await
            .contains("inside a transaction")
    );
}

async fn require_auth_limits_how_the_server_may_ask(server: &Postgres) {
    server.sql(
        "CREATE USER plain PASSWORD 'marker'; CREATE USER salted PASSWORD 'marker'; \
         SET password_encryption = md5; CREATE USER hashed PASSWORD 'marker'",
    );
    let methods = [
        ("postgres", "none"),
        ("plain", "password"),
        ("hashed", "md5"),
        ("salted", "scram-sha-256"),
    ];
    for (user, asked) in methods {
        let requiring = |list: &str| {
            driver(
                server,
                &format!("user={user} password=marker require_auth={list}"),
            )
        };
        for (_, named) in methods {
            let lists = [format!("gss,{named}"), format!("!gss,!{named}")];
            let [allowing, forbidding] = [named != asked, named == asked].map(usize::from);
            assert_eq!(ask(requiring(&lists[allowing]), "user").await, user);
            let error = refusal(requiring(&lists[forbidding])).await;
            assert!(
                error.contains(&format!("is {asked}, which require_auth")),
                "{error}"
            );
        }
    }
}

async fn each_sslmode_checks_what_libpq_checks(server: &Postgres, files: &Certificates) {
    let root = format!("sslrootcert={}", files.path("ca.pem"));
    let stranger = format!("sslrootcert={}", files.path("other-ca.pem"));
    let identity = format!(
        "sslcert={} sslkey={}",
        files.path("certified.pem"),
        files.path("certified.key")
    );
    for (options, encrypted) in [
        (String::new(), "true"),
        ("sslmode=disable".to_owned(), "false"),
        ("sslmode=allow".to_owned(), "false"),
        ("sslmode=allow user=secure password=s".to_owned(), "true"),
        (format!("sslmode=prefer {stranger}"), "false"),
        (
            "sslmode=require user=secure password=s channel_binding=require".to_owned(),
            "true",
        ),
        (
            "sslmode=require ssl_max_protocol_version=TLSv1.2".to_owned(),
            "true",
        ),
        (format!("sslmode=verify-ca {root}"), "true"),
        (format!("sslmode=verify-full {root} host=localhost"), "true"),
        (
            format!("sslmode=verify-full {root} host=localhost hostaddr=127.0.0.1"),
            "true",
        ),
        (format!("sslmode=require user=certified {identity}"), "true"),
    ] {
        assert_eq!(
            ask(driver(server, &options), ENCRYPTED).await,
            encrypted,
            "{options}"
        );
    }
    for (options, told) in [
        (format!("sslmode=verify-full {root}"), "not valid for name"),
        (format!("sslmode=verify-ca {stranger}"), "UnknownIssuer"),
        (format!("sslmode=require {stranger}"), "UnknownIssuer"),
        (
            "sslmode=require user=certified".to_owned(),
            "client certificate",
        ),
        (
            "sslmode=disable user=secure password=s".to_owned(),
            "pg_hba.conf",
        ),
    ] {
        let error = refusal(driver(server, &options)).await;
        assert!(error.contains(told), "{options}: {error}");
    }
    let given = Tls::with_roots(files.text("ca.pem")).unwrap();
    let driver = driver(server, "host=localhost sslmode=disable").tls(given);
    assert_eq!(ask(driver, ENCRYPTED).await, "true");
}

async fn a_statement_is_cancelled_over_tls(server: &Postgres) {
    let db = postgres(&[server.port()], "sslmode=require")
        .into_builder("db")
        .build()
        .unwrap();
    let sleepers = "SELECT count(*) FROM pg_stat_activity WHERE wait_event = 'PgSleep'";
    tokio::select! {
        ended = select(&db, "pg_sleep(600)") => panic!("it ended with {ended:?}"),
        () = until("it sleeps", async || server.sql(sleepers) == "1") => {}
    }
    until("it is cancelled", async || server.sql(sleepers) == "0").await;
}
