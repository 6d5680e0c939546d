//! The account of what became of each directive outside the proxy's block.

use std::collections::BTreeMap;
use std::fmt::Display;

use super::error::Line;
use super::tree::Directive;

/// A snippet's directive may be met twice, and a line may hold two directives.
#[derive(Debug, Default)]
pub(in crate::integrations::proxy) struct Notes(BTreeMap<(Line, String), Note>);

#[derive(Debug)]
struct Note {
    is_applied: bool,
    reason: String,
}

impl Notes {
    /// `effect` completes "applied NAME, ...". It replaces any earlier note.
    pub(super) fn applied(&mut self, directive: &Directive, effect: impl Display) {
        self.applied_as(&directive.line, directive.shown(), effect);
    }

    pub(super) fn applied_as(&mut self, line: &Line, name: impl Display, effect: impl Display) {
        let note = Note {
            is_applied: true,
            reason: effect.to_string(),
        };
        self.0.insert((line.clone(), name.to_string()), note);
    }

    /// `reason` completes "ignored NAME, as ...". Any earlier note stays.
    pub(super) fn ignored(&mut self, directive: &Directive, reason: &str) {
        self.ignored_as(&directive.line, directive.shown(), reason);
    }

    pub(super) fn ignored_as(&mut self, line: &Line, name: impl Display, reason: &str) {
        let note = Note {
            is_applied: false,
            reason: format!("as {reason}"),
        };
        let key = (line.clone(), name.to_string());
        self.0.entry(key).or_insert(note);
    }

    /// One sentence for each directive, in the order of the lines.
    pub(in crate::integrations::proxy) fn sentences(&self) -> Vec<String> {
        let sentences = self.0.iter().map(|((line, name), note)| {
            let verb = if note.is_applied {
                "applied"
            } else {
                "ignored"
            };
            format!("{line}: {verb} {name}, {}", note.reason)
        });
        sentences.collect()
    }

    /// The lines of the main file that hold an ignored directive.
    pub(in crate::integrations::proxy) fn ignored_lines(&self) -> Vec<usize> {
        let notes = self.0.iter();
        let ignored = notes.filter(|((line, _), note)| !note.is_applied && line.other.is_none());
        let mut lines: Vec<_> = ignored.map(|((line, _), _)| line.number).collect();
        lines.dedup();
        lines
    }
}
