//! Takes typed values out of a table by key, and words the errors.

use std::collections::HashSet;
use std::fmt::{self, Display};

use super::value::Value;

/// The longest key or value that an error quotes.
const LONGEST_SHOWN: usize = 48;
const MERGE_KEY: &str = "<<";
const OFF: [&str; 6] = ["off", "false", "no", "none", "never", "disabled"];

/// For each key that `$table` has, passes its value to `$target`'s method of the same name.
macro_rules! set {
    ($table:ident => $target:ident: $($key:ident),*) => {$(
        if let Some(value) = $table.take(stringify!($key))? {
            $target = $target.$key(value);
        }
    )*};
}

/// A type that a setting can have.
pub(super) trait FromEntry: Sized {
    /// Whether null turns the setting off, where it otherwise leaves the default. It never does
    /// for a table, as YAML reads one whose lines are all commented out as null.
    const NULL_IS_OFF: bool = false;

    fn from_entry(entry: Entry) -> Result<Self, Invalid>;
}

/// What is wrong with the setting at `path`.
#[derive(Debug)]
pub(super) struct Invalid {
    path: String,
    cause: String,
}

impl Display for Invalid {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &*self.path {
            "" => f.write_str(&self.cause),
            path => write!(f, "{path}: {}", self.cause),
        }
    }
}

/// No key takes a secret, but a URL or a connection string may be put in the wrong place.
fn can_be_shown(text: &str) -> bool {
    text.len() <= LONGEST_SHOWN && !text.contains([':', '@', '=', '/'])
}

/// Compares names by their letters alone, so that `max-conns` and `maxConns` are `max_conns`.
pub(super) fn same_name(one: &str, other: &str) -> bool {
    letters(one).eq(letters(other))
}

fn letters(name: &str) -> impl Iterator<Item = char> {
    let kept = name.chars().filter(|c| !"_- ".contains(*c));
    kept.map(|c| c.to_ascii_lowercase())
}

/// A value, and the keys that lead to it.
#[derive(Clone)]
pub(super) struct Entry {
    pub(super) path: String,
    pub(super) value: Value,
}

impl Entry {
    pub(super) fn error(&self, cause: impl Display) -> Invalid {
        Invalid {
            path: self.path.clone(),
            cause: cause.to_string(),
        }
    }

    /// Says what the value should be, and what it is.
    pub(super) fn expected(&self, valid: impl Display) -> Invalid {
        let given = match &self.value {
            Value::Text(text) if can_be_shown(text) => &format!("{text:?}"),
            Value::Text(_) => "the text given",
            Value::Fraction(number) => number,
            Value::List(_) => "a list",
            Value::Table(_) => "a table",
            Value::Null => "nothing",
        };
        self.error(format_args!("expected {valid}, not {given}"))
    }

    pub(super) fn text(&self) -> Option<&str> {
        match &self.value {
            Value::Text(text) | Value::Fraction(text) => Some(text),
            _ => None,
        }
    }

    /// Gives `parse` the text in lower case.
    pub(super) fn parse<T>(
        &self,
        valid: impl Display,
        parse: impl FnOnce(&str) -> Option<T>,
    ) -> Result<T, Invalid> {
        let parsed = self.text().and_then(|text| parse(&text.to_lowercase()));
        parsed.ok_or_else(|| self.expected(valid))
    }

    pub(super) fn is_off(&self) -> bool {
        let is_off = |text: &str| OFF.iter().any(|off| off.eq_ignore_ascii_case(text));
        matches!(self.value, Value::Null) || self.text().is_some_and(is_off)
    }

    pub(super) fn into_table(self) -> Result<Table, Invalid> {
        let entries = match self.value {
            Value::Table(entries) => entries,
            Value::Null => Vec::new(),
            _ => return Err(self.expected("a table of settings")),
        };
        let mut table = Table {
            path: self.path,
            entries,
            known: Vec::new(),
        };
        table.merge()?;
        Ok(table)
    }

    /// As [`into_table`](Self::into_table), where text alone is short for `{ key = text }`.
    pub(super) fn into_table_or(mut self, key: &str) -> Result<Table, Invalid> {
        if let Value::Text(_) = self.value {
            self.value = Value::Table(vec![(key.to_owned(), self.value)]);
        }
        self.into_table()
    }
}

pub(super) struct Table {
    path: String,
    /// Those that have not been taken.
    entries: Vec<(String, Value)>,
    /// The keys that have been asked for.
    known: Vec<&'static str>,
}

impl Table {
    fn entry(&self, key: &str, value: Value) -> Entry {
        let dot = if self.path.is_empty() { "" } else { "." };
        let key = if can_be_shown(key) {
            key.escape_debug().to_string()
        } else {
            "(a key that is no name)".to_owned()
        };
        let path = format!("{}{dot}{key}", self.path);
        Entry { path, value }
    }

    /// Takes in the tables of YAML's merge key, which parsers leave to the reader. A key that is
    /// there already is kept.
    fn merge(&mut self) -> Result<(), Invalid> {
        let Some(place) = self.entries.iter().position(|(key, _)| key == MERGE_KEY) else {
            return Ok(());
        };
        let sources = match self.entries.remove(place).1 {
            Value::List(sources) => sources,
            source => vec![source],
        };
        let mut present: HashSet<String> = HashSet::new();
        present.extend(self.entries.iter().map(|(key, _)| letters(key).collect()));
        for source in sources {
            for (key, value) in self.entry(MERGE_KEY, source).into_table()?.entries {
                if present.insert(letters(&key).collect()) {
                    self.entries.push((key, value));
                }
            }
        }
        Ok(())
    }

    pub(super) fn error(&self, key: &str, cause: impl Display) -> Invalid {
        self.entry(key, Value::Null).error(cause)
    }

    /// Gives an entry the key `to`, if it has any of the keys `from`.
    pub(super) fn rename(&mut self, from: &[&str], to: &str) {
        for (key, _) in &mut self.entries {
            if from.iter().any(|name| same_name(name, key)) {
                to.clone_into(key);
            }
        }
    }

    /// The value of `key`, unless the key is missing or its text is empty.
    pub(super) fn take<T: FromEntry>(&mut self, key: &'static str) -> Result<Option<T>, Invalid> {
        self.known.push(key);
        let is_wanted = |(given, _): &mut (String, Value)| same_name(given, key);
        let mut found: Vec<_> = self.entries.extract_if(.., is_wanted).collect();
        if found.len() > 1 {
            let cause = format!("it is given twice; spell it {key} throughout");
            return Err(self.error(key, cause));
        }
        match found.pop() {
            None => Ok(None),
            Some((_, Value::Text(text))) if text.is_empty() => Ok(None),
            Some((_, Value::Null)) if !T::NULL_IS_OFF => Ok(None),
            Some((_, value)) => T::from_entry(self.entry(key, value)).map(Some),
        }
    }

    pub(super) fn require<T: FromEntry>(&mut self, key: &'static str) -> Result<T, Invalid> {
        let value = self.take(key)?;
        value.ok_or_else(|| self.error(key, "it is missing or misspelled"))
    }

    /// Takes every entry, for a table whose keys are the user's own.
    pub(super) fn take_all<T: FromEntry>(mut self) -> Result<Vec<(String, T)>, Invalid> {
        let mut entries = std::mem::take(&mut self.entries);
        entries.sort_by(|one, other| one.0.cmp(&other.0));
        let read = |(key, value): (String, Value)| {
            T::from_entry(self.entry(&key, value)).map(|value| (key, value))
        };
        entries.into_iter().map(read).collect()
    }

    /// Gives `read`, unless the table has a key that was never asked for.
    pub(super) fn finish<T>(self, read: T) -> Result<T, Invalid> {
        let Some(key) = self.entries.iter().map(|(key, _)| key).min() else {
            return Ok(read);
        };
        let known = self.known.join(", ");
        Err(self.error(key, format_args!("unknown key; the keys are {known}")))
    }
}
