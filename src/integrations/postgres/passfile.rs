//! libpq's password file: lines of `host:port:database:user:password`.

use std::path::Path;

use super::hosts::{SOCKET_PREFIX, default_socket_directory};
use crate::values::address::{Address, normal_name};

#[derive(Clone, Default)]
pub(super) struct Passfile(Vec<Entry>);

#[derive(Clone)]
struct Entry {
    /// `None` for `*`, which matches anything.
    patterns: Vec<Option<String>>,
    password: String,
}

impl Passfile {
    /// As in libpq, a file that is missing, or that others can read, gives no passwords.
    pub(super) fn read(path: &Path) -> Self {
        let Ok(metadata) = path.metadata() else {
            return Self::default();
        };
        #[cfg(unix)]
        if std::os::unix::fs::MetadataExt::mode(&metadata) & 0o077 != 0 {
            tracing::warn!(path = %path.display(), "password file ignored: its mode must be 0600");
            return Self::default();
        }
        let bytes = metadata.is_file().then(|| std::fs::read(path).ok());
        Self::parse(&String::from_utf8_lossy(
            &bytes.flatten().unwrap_or_default(),
        ))
    }

    fn parse(text: &str) -> Self {
        let lines = text.lines().filter(|line| !line.starts_with('#'));
        Self(lines.filter_map(Entry::parse).collect())
    }

    pub(super) fn password(&self, address: &Address, database: &str, user: &str) -> Option<&str> {
        let port = address.port().unwrap_or_default().to_string();
        let (host, port) = match address.as_str().rsplit_once(SOCKET_PREFIX) {
            Some((directory, port)) if directory == default_socket_directory() => {
                ("localhost", port)
            }
            Some(directory_and_port) => directory_and_port,
            None => (address.server_name()?, port.as_str()),
        };
        let matches = |entry: &&Entry| {
            let mut fields = entry.patterns.iter().zip([host, port, database, user]);
            fields.all(|(pattern, value)| pattern.as_ref().is_none_or(|pattern| pattern == value))
        };
        self.0
            .iter()
            .find(matches)
            .map(|entry| entry.password.as_str())
    }
}

impl Entry {
    fn parse(mut line: &str) -> Option<Self> {
        let mut patterns = Vec::new();
        for index in 0..4 {
            let is_wild = line.starts_with("*:");
            let (mut field, rest) = take_field(line);
            if index == 0 && !field.starts_with('/') {
                field = normal_name(&field);
            }
            patterns.push((!is_wild).then_some(field));
            line = rest?;
        }
        let password = take_field(line).0;
        Some(Self { patterns, password })
    }
}

/// The first field, and what follows its colon if it has one.
fn take_field(line: &str) -> (String, Option<&str>) {
    let mut chars = line.chars();
    let mut field = String::new();
    while let Some(next) = chars.next() {
        match next {
            ':' => return (field, Some(chars.as_str())),
            '\\' => field.push(chars.next().unwrap_or('\\')),
            other => field.push(other),
        }
    }
    (field, None)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_first_matching_line_gives_the_password() {
        let file = Passfile::parse(
            "#db:*:*:*:comment\nshort:line\nDB.:5432:shop:ann:a\\:b\\\\c\r\n\
             /srv/pg:7:*:*:socket\n\\*:*:*:*:star\n*:*:*:ann:any",
        );
        let find = |address: &str, user| file.password(&address.parse().unwrap(), "shop", user);
        assert_eq!(find("db:5432", "ann"), Some("a:b\\c"));
        assert_eq!(find("db:5433", "ann"), Some("any"));
        assert_eq!(find("/srv/pg/.s.PGSQL.7", "bob"), Some("socket"));
        assert_eq!(find("db:5432", "bob"), None);
    }
}
