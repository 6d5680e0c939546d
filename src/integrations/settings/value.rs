//! Settings as any serde format gives them, before they have a meaning.
//!
//! The environment gives only text, and files give numbers and switches in several spellings.
//! So every single value is kept as text, and one parser for each type serves all sources.

use std::cell::Cell;
use std::fmt;

use serde::de::{self, DeserializeSeed, Deserializer, MapAccess, SeqAccess, Visitor};

/// Settings go three deep. The limit keeps other input from overflowing the stack.
const DEEPEST: usize = 8;
/// Enough for 100,000 hosts that are each a table.
const MOST_VALUES: usize = 1_000_000;

#[derive(Clone)]
pub(super) enum Value {
    Null,
    Text(String),
    /// A number that its format has read as a fraction, and so may have respelled.
    Fraction(String),
    List(Vec<Value>),
    Table(Vec<(String, Value)>),
}

impl Value {
    pub(super) fn read<'de, D: Deserializer<'de>>(source: D) -> Result<Self, D::Error> {
        let count = &Cell::new(0);
        Reader { depth: 0, count }.deserialize(source)
    }

    /// Text less the spaces and quotes that a file of variables leaves around it.
    fn text(text: &str) -> Self {
        let text = text.trim_matches(|c: char| c.is_whitespace() || c == '\u{feff}');
        let unquote = |quote| {
            let inside = text.strip_prefix(quote)?.strip_suffix(quote)?;
            (!inside.contains(quote)).then_some(inside)
        };
        let text = unquote('"').or_else(|| unquote('\'')).unwrap_or(text);
        Self::Text(text.trim().to_owned())
    }
}

#[derive(Clone, Copy)]
struct Reader<'a> {
    depth: usize,
    /// The values and keys read so far.
    count: &'a Cell<usize>,
}

impl Reader<'_> {
    fn inner<E: de::Error>(self) -> Result<Self, E> {
        match self.depth {
            DEEPEST => Err(E::custom(format_args!(
                "settings are nested over {DEEPEST} deep"
            ))),
            depth => Ok(Self {
                depth: depth + 1,
                ..self
            }),
        }
    }
}

impl<'de> DeserializeSeed<'de> for Reader<'_> {
    type Value = Value;

    fn deserialize<D: Deserializer<'de>>(self, source: D) -> Result<Value, D::Error> {
        if self.count.replace(self.count.get() + 1) == MOST_VALUES {
            let cause = format!("settings have over {MOST_VALUES} keys and values");
            return Err(de::Error::custom(cause));
        }
        source.deserialize_any(self)
    }
}

macro_rules! visit_as_text {
    ($($method:ident: $type:ty),*) => {$(
        fn $method<E: de::Error>(self, value: $type) -> Result<Value, E> {
            Ok(Value::text(&value.to_string()))
        }
    )*};
}

impl<'de> Visitor<'de> for Reader<'_> {
    type Value = Value;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a setting")
    }

    visit_as_text!(visit_bool: bool, visit_i64: i64, visit_u64: u64, visit_i128: i128);
    visit_as_text!(visit_u128: u128, visit_str: &str);

    fn visit_f64<E: de::Error>(self, value: f64) -> Result<Value, E> {
        Ok(Value::Fraction(value.to_string()))
    }

    fn visit_unit<E: de::Error>(self) -> Result<Value, E> {
        Ok(Value::Null)
    }

    fn visit_none<E: de::Error>(self) -> Result<Value, E> {
        Ok(Value::Null)
    }

    fn visit_some<D: Deserializer<'de>>(self, source: D) -> Result<Value, D::Error> {
        self.inner()?.deserialize(source)
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<Value, A::Error> {
        let (inner, mut list) = (self.inner()?, Vec::new());
        while let Some(item) = items.next_element_seed(inner)? {
            list.push(item);
        }
        Ok(Value::List(list))
    }

    fn visit_map<A: MapAccess<'de>>(self, mut entries: A) -> Result<Value, A::Error> {
        let (inner, mut table) = (self.inner()?, Vec::new());
        while let Some(entry) = entries.next_entry_seed(inner, inner)? {
            match entry {
                (Value::Text(key), value) => table.push((key, value)),
                _ => return Err(de::Error::custom("the key of a setting must be text")),
            }
        }
        Ok(Value::Table(table))
    }
}
