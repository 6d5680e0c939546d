//! Numbers, switches, durations, lists and hosts, in the ways that people write them.

use std::fmt;
use std::marker::PhantomData;
use std::time::Duration;

use super::table::{Entry, FromEntry, Invalid};
use super::value::Value;
use crate::values::host::Host;

impl FromEntry for Entry {
    fn from_entry(entry: Entry) -> Result<Self, Invalid> {
        Ok(entry)
    }
}

impl FromEntry for String {
    fn from_entry(entry: Entry) -> Result<Self, Invalid> {
        match entry.value {
            Value::Text(text) => Ok(text),
            // A version such as 1.10 has become 1.1 by now.
            Value::Fraction(_) => Err(entry.expected("text in quotes")),
            _ => Err(entry.expected("text")),
        }
    }
}

macro_rules! whole_numbers {
    ($($type:ty),*) => {$(
        impl FromEntry for $type {
            fn from_entry(entry: Entry) -> Result<Self, Invalid> {
                let valid = match <$type>::BITS {
                    16 => "a whole number from 0 to 65535",
                    _ => "a whole number, as in 30",
                };
                entry.parse(valid, |text| text.replace('_', "").parse().ok())
            }
        }
    )*};
}

whole_numbers!(u16, u32, u64, usize);

impl FromEntry for f64 {
    fn from_entry(entry: Entry) -> Result<Self, Invalid> {
        entry.parse("a number, as in 0.25 or 25%", |text| {
            let (digits, scale) = text.strip_suffix('%').map_or((text, 1.0), |n| (n, 100.0));
            Some(digits.trim().parse::<f64>().ok()? / scale).filter(|number| number.is_finite())
        })
    }
}

impl FromEntry for bool {
    fn from_entry(entry: Entry) -> Result<Self, Invalid> {
        entry.parse("true or false", |text| match text {
            "true" | "yes" | "on" | "1" => Some(true),
            "false" | "no" | "off" | "0" => Some(false),
            _ => None,
        })
    }
}

impl FromEntry for Duration {
    fn from_entry(entry: Entry) -> Result<Self, Invalid> {
        if let Value::Table(_) = entry.value {
            // serde's own form, which deadpool's settings use.
            let mut table = entry.into_table()?;
            let seconds = Duration::from_secs(table.require("secs")?);
            let nanos = Duration::from_nanos(table.take("nanos")?.unwrap_or(0));
            return table.finish(seconds.saturating_add(nanos));
        }
        // A bare number is refused, since some pools read it as seconds and some as milliseconds.
        let valid = "a duration with its unit, as in \"30s\", \"500ms\" or \"1m30s\"";
        entry.parse(valid, parse_duration)
    }
}

fn parse_duration(text: &str) -> Option<Duration> {
    /// So few cannot add up to the 2^64 seconds at which humantime panics.
    const MOST_DIGITS: usize = 11;
    let is_digit = |c: char| c.is_ascii_digit();
    let words = || text.split_whitespace();
    // humantime would read "1 30s" as 130 s.
    let lacks_unit =
        |(one, next): (&str, &str)| one.ends_with(is_digit) && next.starts_with(is_digit);
    if text.matches(is_digit).count() > MOST_DIGITS || words().zip(words().skip(1)).any(lacks_unit)
    {
        return None;
    }
    humantime::parse_duration(text).ok()
}

/// A limit that can be turned off.
impl FromEntry for Option<Duration> {
    const NULL_IS_OFF: bool = true;

    fn from_entry(entry: Entry) -> Result<Self, Invalid> {
        OrOff::from_entry(entry).map(|OrOff(limit)| limit)
    }
}

/// A setting, or `None` for `"off"`.
#[derive(Clone)]
pub(super) struct OrOff<T>(pub(super) Option<T>);

impl<T: FromEntry> FromEntry for OrOff<T> {
    fn from_entry(entry: Entry) -> Result<Self, Invalid> {
        if entry.is_off() {
            return Ok(Self(None));
        }
        T::from_entry(entry).map(|value| Self(Some(value)))
    }
}

impl<T: fmt::Debug> fmt::Debug for OrOff<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// A list, however its source can write one.
impl<T: FromEntry> FromEntry for Vec<T> {
    fn from_entry(entry: Entry) -> Result<Self, Invalid> {
        let number = |key: &str| key.parse::<usize>().ok();
        let mut items: Vec<_> = match entry.value {
            Value::List(values) => values.into_iter().enumerate().collect(),
            Value::Text(text) => split(&text).map(Value::Text).enumerate().collect(),
            // Variables such as HOSTS__0 and HOSTS__1.
            Value::Table(table) if table.iter().all(|(key, _)| number(key).is_some()) => {
                let numbered = table.into_iter().map(|(key, v)| Some((number(&key)?, v)));
                numbered.flatten().collect()
            }
            _ => return Err(entry.expected("a list")),
        };
        items.sort_by_key(|(index, _)| *index);
        let read = |(index, value)| {
            let path = format!("{}[{index}]", entry.path);
            T::from_entry(Entry { path, value })
        };
        items.into_iter().map(read).collect()
    }
}

/// Splits `a:1, b:1 weight=2` or `["a:1", "b:1"]` at its commas and spaces. A word such as
/// `weight=2` stays with the item before it.
fn split(text: &str) -> impl Iterator<Item = String> {
    // An IPv6 address also starts with a bracket, but it ends with its port.
    let inside = text.strip_prefix('[').and_then(|t| t.strip_suffix(']'));
    let sides = inside.unwrap_or(text).split('=').map(str::trim);
    let text = sides.collect::<Vec<_>>().join("=");
    // A URL stays whole, or parts of its password could pass for hosts and be shown in an error.
    let is_url = text.contains('@') || text.contains("://");
    let is_separator = |c: char| !is_url && (c.is_whitespace() || ",;\"'".contains(c));
    let mut items: Vec<String> = Vec::new();
    for word in text.split(is_separator).filter(|word| !word.is_empty()) {
        match items.last_mut() {
            Some(item) if word.contains('=') => item.extend([" ", word]),
            _ => items.push(word.to_owned()),
        }
    }
    items.into_iter()
}

impl FromEntry for Host {
    fn from_entry(entry: Entry) -> Result<Self, Invalid> {
        match &entry.value {
            Value::Text(text) => return text.parse().map_err(|error| entry.error(error)),
            Value::Table(_) => {}
            _ => return Err(entry.expected("host:port, or a table with an address")),
        }
        let mut table = entry.into_table()?;
        let mut host: Host = table.require("address")?;
        if let Some(priority) = table.take("priority")? {
            host = host.with_priority(priority);
        }
        if let Some(weight) = table.take("weight")? {
            host = host.with_weight(weight);
        }
        table.finish(host)
    }
}

/// A setting whose value has state, such as a selecter, so that each service needs its own.
pub(super) struct PerService<T> {
    entry: Entry,
    makes: PhantomData<fn() -> T>,
}

impl<T: FromEntry> PerService<T> {
    pub(super) fn make(&self) -> T {
        T::from_entry(self.entry.clone()).expect("the same entry has been read before")
    }
}

impl<T: FromEntry> FromEntry for PerService<T> {
    fn from_entry(entry: Entry) -> Result<Self, Invalid> {
        let makes = PhantomData;
        T::from_entry(entry.clone()).map(|_| Self { entry, makes })
    }
}

impl<T> Clone for PerService<T> {
    fn clone(&self) -> Self {
        let (entry, makes) = (self.entry.clone(), PhantomData);
        Self { entry, makes }
    }
}

impl<T: FromEntry + fmt::Debug> fmt::Debug for PerService<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.make().fmt(f)
    }
}
