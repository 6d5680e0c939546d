use super::super::ssl::SslMode;
use super::*;

fn read(text: &str, environment: &[(&str, &str)]) -> Result<PostgresDriver, ConfigError> {
    PostgresDriver::read(
        text,
        |name| {
            let found = environment.iter().find(|(variable, _)| *variable == name);
            found.map(|(_, value)| (*value).to_owned())
        },
        Library::Rustls,
    )
}

#[test]
fn quotes_escapes_and_percent_signs_are_undone() {
    for text in [
        r"user = ann password='a \'b\\ @/é' dbname=my\ db",
        "postgresql://ann:a%20'b%5C%20@%2F%C3%A9@h/my%20db",
        "postgres://bob@h/other?user=ann&dbname=my%20db&password=a%20'b\\%20%40/é",
    ] {
        let login = read(text, &[]).unwrap().login;
        assert_eq!(login.get_user(), Some("ann"), "{text}");
        assert_eq!(
            login.get_password(),
            Some(r"a 'b\ @/é".as_bytes()),
            "{text}"
        );
        assert_eq!(login.get_dbname(), Some("my db"), "{text}");
    }
}

#[test]
fn the_environment_fills_in_only_what_the_string_leaves_out() {
    let environment = [("PGHOST", "far"), ("PGPORT", "7"), ("PGSSLMODE", "require")];
    let driver = read("postgresql://near", &environment).unwrap();
    assert_eq!(driver.hosts[0].address().as_str(), "near:7");
    assert_eq!(driver.ssl.mode, SslMode::Require);
}

#[test]
fn session_variables_are_sent_apart_from_the_options() {
    let environment = [
        ("PGTZ", "Asia/Tokyo"),
        ("PGDATESTYLE", "SQL, DMY"),
        ("PGGEQO", "Default"),
    ];
    let driver = read("options=-cwork_mem=1MB", &environment).unwrap();
    let sent = b"datestyle\0SQL, DMY\0timezone\0Asia/Tokyo\0";
    assert_eq!(driver.startup_parameters, sent);
    assert_eq!(driver.login.get_options(), Some("-cwork_mem=1MB"));
}

#[test]
fn the_default_user_is_the_systems_whatever_the_environment_says() {
    let id = std::process::Command::new("id").arg("-un").output();
    let name = String::from_utf8(id.unwrap().stdout).unwrap();
    let login = read("", &[("USER", "someone else")]).unwrap().login;
    assert_eq!(login.get_user(), Some(name.trim()));
}

#[test]
fn a_revocation_list_matters_only_where_there_are_roots() {
    let home = std::env::temp_dir().join(format!("banditpool-crl-{}", std::process::id()));
    let write = |name| std::fs::write(home.join(".postgresql").join(name), "").unwrap();
    let open = || read("", &[("HOME", home.to_str().unwrap())]);
    std::fs::create_dir_all(home.join(".postgresql")).unwrap();
    write("root.crl");
    let without_roots = open();
    write("root.crt");
    let with_roots = open();
    std::fs::remove_dir_all(&home).unwrap();
    assert!(without_roots.is_ok());
    assert!(with_roots.unwrap_err().to_string().contains("revocation"));
}

#[test]
fn older_ways_to_require_tls_are_obeyed() {
    let mode = |text, environment| read(text, environment).unwrap().ssl.mode;
    assert_eq!(mode("postgres://h?ssl=true", &[]), SslMode::Require);
    assert_eq!(
        mode("requiressl=1", &[("PGSSLMODE", "disable")]),
        SslMode::Require
    );
    assert_eq!(mode("", &[("PGREQUIRESSL", "1")]), SslMode::Require);
    assert_eq!(mode("", &[]), SslMode::Prefer);
}

#[test]
fn an_unsupported_variable_is_refused_by_name() {
    let error = read("host=h", &[("PGREQUIREPEER", "postgres")]).unwrap_err();
    assert!(error.to_string().contains("PGREQUIREPEER"), "{error}");
}

#[test]
fn a_service_file_comes_between_the_string_and_the_environment() {
    let path = std::env::temp_dir().join(format!("banditpool-service-{}", std::process::id()));
    let text = "# ours\r\n[other]\nbad line\n[shop]\n host=a,b\nport=7\nport=8\nuser=ann\n\
                password=x=y\n[broken]\nmarker\n[nested]\nservice=shop\n";
    std::fs::write(&path, text).unwrap();
    let environment = [("PGSERVICEFILE", path.to_str().unwrap()), ("PGPORT", "9")];
    let [shop, broken, nested, missing] = ["shop", "broken", "nested", "missing"]
        .map(|name| read(&format!("service={name} user=bob"), &environment));
    std::fs::remove_file(&path).unwrap();
    let shop = shop.unwrap();
    assert_eq!(shop.hosts[1].address().as_str(), "b:7");
    assert_eq!(shop.login.get_user(), Some("bob"));
    assert_eq!(shop.login.get_password(), Some(&b"x=y"[..]));
    for (result, told) in [
        (broken, "line 11"),
        (nested, "line 13"),
        (missing, "missing"),
    ] {
        let error = result.unwrap_err().to_string();
        assert!(error.contains(told) && !error.contains("marker"), "{error}");
    }
}
