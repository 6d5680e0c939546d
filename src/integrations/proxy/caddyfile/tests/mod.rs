mod block;
mod clients;
mod files;
mod listener;
mod properties;

use std::net::IpAddr;

use super::*;

fn read_in(folder: &Path, file: impl AsRef<[u8]>) -> Result<Parsed, CaddyfileError> {
    let environment = |name: &str| match name {
        "PASSWORD" => Some("two {$WORDS}".to_owned()),
        "EMPTY" => Some(String::new()),
        "PORTS" => Some("80 443".to_owned()),
        "OFFICE" => Some("10.0.0.1 10.0.0.2".to_owned()),
        "SITE" => Some("http://:81, http://:82".to_owned()),
        _ => None,
    };
    let context = Context {
        policies: &Policies::default(),
        environment: &environment,
        folder,
    };
    parse(file.as_ref(), Settings::default(), &context)
}

fn read(file: impl AsRef<[u8]>) -> Result<Parsed, CaddyfileError> {
    read_in(Path::new("no such folder"), file)
}

#[track_caller]
fn settings(file: impl AsRef<[u8]>) -> Settings {
    match read(&file) {
        Ok(parsed) => parsed.settings,
        Err(error) => panic!("{error}, in:\n{}", String::from_utf8_lossy(file.as_ref())),
    }
}

/// Lets a table hold a file on one line, with `; ` for each line end.
fn lines(text: &str) -> String {
    text.replace("; ", "\n")
}

fn ip(text: &str) -> IpAddr {
    text.parse().unwrap()
}

#[track_caller]
fn assert_refused(file: &str, line: usize, cause: &str) {
    let error = read(lines(file)).expect_err(file);
    let message = error.to_string();
    assert_eq!(error.line(), line, "{file}: {message}");
    assert!(message.contains(cause), "{file}: {message}");
    assert!(!format!("{error:?}").contains("hunter2"), "{message}");
}
