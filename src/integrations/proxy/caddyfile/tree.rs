//! Groups tokens into directives and their blocks.

use super::error::{CaddyfileError, Line, Mistake};
use super::tokens::{self, Token};

pub(super) const DEEPEST_BLOCK: usize = 16;
const LONGEST_SHOWN_NAME: usize = 32;

/// A line's words, and the block that follows them. A block of global options has no words.
#[derive(Clone)]
pub(super) struct Directive {
    pub(super) line: Line,
    pub(super) words: Vec<String>,
    pub(super) block: Option<Vec<Directive>>,
}

/// Compares names without letter case or underscores, which admits the spellings of both
/// Caddy 1 and Caddy 2, such as `basicauth` and `basic_auth`.
pub(super) fn same_name(one: &str, other: &str) -> bool {
    fn letters(name: &str) -> impl Iterator<Item = u8> {
        let kept = name.bytes().filter(|&b| b != b'_');
        kept.map(|b| b.to_ascii_lowercase())
    }
    letters(one).eq(letters(other))
}

impl Directive {
    pub(super) fn name(&self) -> &str {
        self.words.first().map_or("", String::as_str)
    }

    pub(super) fn is(&self, name: &str) -> bool {
        same_name(self.name(), name)
    }

    /// Whether it is one of `names`, which spaces separate.
    pub(super) fn is_any(&self, names: &str) -> bool {
        names.split_whitespace().any(|name| self.is(name))
    }

    pub(super) fn arguments(&self) -> &[String] {
        self.words.get(1..).unwrap_or_default()
    }

    pub(super) fn children(&self) -> &[Directive] {
        self.block.as_deref().unwrap_or_default()
    }

    /// Whether it is the proxy's block, or encloses it.
    pub(super) fn holds_proxy(&self) -> bool {
        self.is("forwardproxy") || self.children().iter().any(Self::holds_proxy)
    }

    /// The name, if it is a plain word. Anything else may hold a password, as
    /// `basicauth=alice:s3cret` does.
    pub(super) fn plain_name(&self) -> Option<&str> {
        let is_allowed = |b: u8| b.is_ascii_alphanumeric() || b"_-".contains(&b);
        let word = self.name().trim_start_matches(['@', '(']);
        let word = word.trim_end_matches(')');
        // Digits are common in passwords, and rare in the names of directives.
        let has_digit = word.contains(|c: char| c.is_ascii_digit()) && word == self.name();
        let is_plain = (1..=LONGEST_SHOWN_NAME).contains(&word.len())
            && word.bytes().all(is_allowed)
            && !has_digit;
        is_plain.then_some(self.name())
    }

    /// What a message may call it.
    pub(super) fn shown(&self) -> String {
        self.plain_name().unwrap_or("this directive").to_owned()
    }

    /// The error for a directive that may restrict the proxy in a way that we cannot.
    pub(super) fn unenforced(&self, advice: &'static str) -> CaddyfileError {
        let name = self.shown();
        Mistake::Unenforced { name, advice }.at(&self.line)
    }

    pub(super) fn misused(&self, name: &'static str, takes: &'static str) -> CaddyfileError {
        Mistake::Usage { name, takes }.at(&self.line)
    }
}

/// Reads a file's text. `locate` makes a [`Line`] of a line's number in it.
pub(super) fn build(
    text: &str,
    locate: impl Fn(usize) -> Line,
) -> Result<Vec<Directive>, CaddyfileError> {
    block(&mut tokens::split(text, locate)?.into_iter(), None, 0)
}

fn block(
    tokens: &mut impl Iterator<Item = (Line, Token)>,
    opened_at: Option<&Line>,
    depth: usize,
) -> Result<Vec<Directive>, CaddyfileError> {
    let mut directives: Vec<Directive> = Vec::new();
    let mut in_line = false;
    while let Some((line, token)) = tokens.next() {
        let is_word = matches!(token, Token::Word(_));
        match (token, directives.last_mut()) {
            (Token::Word(word), Some(last)) if in_line => last.words.push(word),
            (Token::Word(word), _) => directives.push(Directive {
                line,
                words: vec![word],
                block: None,
            }),
            (Token::Open, _) if depth == DEEPEST_BLOCK => return Err(Mistake::TooDeep.at(&line)),
            // The brace may stand on a line of its own. After an import, it opens global options.
            (Token::Open, Some(last))
                if last.block.is_none() && (in_line || !last.is("import")) =>
            {
                last.block = Some(block(tokens, Some(&line), depth + 1)?);
            }
            (Token::Open, _) => directives.push(Directive {
                words: Vec::new(),
                block: Some(block(tokens, Some(&line), depth + 1)?),
                line,
            }),
            (Token::Close, _) if opened_at.is_some() => return Ok(directives),
            (Token::Close, _) => return Err(Mistake::StrayClose.at(&line)),
            (Token::LineEnd, _) => {}
        }
        in_line = is_word;
    }
    opened_at.map_or(Ok(directives), |line| Err(Mistake::OpenBlock.at(line)))
}
