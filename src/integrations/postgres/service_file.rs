//! libpq's connection service file: sections of `name=value` lines, each under a `[service]`.

use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use super::options::bad_value;
use crate::values::config::ConfigError;

/// Where Debian keeps the system's file. libpq has its own place compiled in.
const SYSTEM_DIRECTORY: &str = "/etc/postgresql-common";

type Settings = Vec<(&'static str, String)>;

/// The settings of `service`, from the user's file or else the system's. `known` gives the
/// name of an option if there is such a one.
pub(super) fn look_up(
    service: &str,
    variable: impl Fn(&str) -> Option<String>,
    known: impl Fn(&str) -> Option<&'static str>,
) -> Result<Settings, ConfigError> {
    let named = variable("PGSERVICEFILE").map(PathBuf::from);
    let in_home = || Some(Path::new(&variable("HOME")?).join(".pg_service.conf"));
    let own = named.clone().or_else(in_home);
    let directory = variable("PGSYSCONFDIR").unwrap_or_else(|| SYSTEM_DIRECTORY.to_owned());
    let system = Path::new(&directory).join("pg_service.conf");
    for path in own.into_iter().chain([system]) {
        let refuse = |why: String| ConfigError::setting("the service file", why, &path);
        let text = match std::fs::read(&path) {
            Ok(bytes) => String::from_utf8_lossy(&bytes).into_owned(),
            Err(error) if error.kind() == ErrorKind::NotFound && named.as_ref() != Some(&path) => {
                continue;
            }
            Err(error) => return Err(refuse(format!("one that can be read ({error})"))),
        };
        // The line itself may hold a password.
        let bad_line = |number| refuse(format!("one with a known option=value on line {number}"));
        if let Some(settings) = section(&text, service, &known).map_err(bad_line)? {
            return Ok(settings);
        }
    }
    let valid = "defined in ~/.pg_service.conf, or in the file that PGSERVICEFILE names";
    Err(bad_value("service", valid, service))
}

/// The first section for `service`, or else the number of a bad line in it.
fn section(
    text: &str,
    service: &str,
    known: impl Fn(&str) -> Option<&'static str>,
) -> Result<Option<Settings>, usize> {
    let heading = format!("[{service}]");
    let lines = text.trim_start_matches('\u{feff}').lines().map(str::trim);
    let mut lines = lines
        .zip(1..)
        .filter(|(line, _)| !line.is_empty() && !line.starts_with('#'));
    if !lines.any(|(line, _)| line.starts_with(&heading)) {
        return Ok(None);
    }
    let read = |line: &str| {
        let (name, value) = line.split_once('=').filter(|_| !line.contains('\0'))?;
        let name = known(name).filter(|name| *name != "service")?;
        Some((name, value.to_owned()))
    };
    let lines = lines.take_while(|(line, _)| !line.starts_with('['));
    let settings = lines.map(|(line, number)| read(line).ok_or(number));
    settings.collect::<Result<_, _>>().map(Some)
}
