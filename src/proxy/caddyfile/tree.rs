//! Groups tokens into directives and their blocks.

use super::tokens::Token;
use super::{CaddyfileError, Mistake};

const DEEPEST: usize = 16;

/// A line's words, and the block that follows them. A block of global options has no words.
pub(super) struct Directive {
    pub(super) line: usize,
    pub(super) words: Vec<String>,
    pub(super) block: Option<Vec<Directive>>,
}

impl Directive {
    /// Compares names without letter case or underscores, which also admits the spellings
    /// of Caddy 2: `forward_proxy` and `basic_auth`.
    pub(super) fn is(&self, name: &str) -> bool {
        fn letters(name: &str) -> impl Iterator<Item = u8> {
            let kept = name.bytes().filter(|&b| b != b'_');
            kept.map(|b| b.to_ascii_lowercase())
        }
        let first = self.words.first();
        first.is_some_and(|first| letters(first).eq(letters(name)))
    }

    pub(super) fn children(&self) -> &[Directive] {
        self.block.as_deref().unwrap_or_default()
    }
}

pub(super) fn build(tokens: Vec<(usize, Token)>) -> Result<Vec<Directive>, CaddyfileError> {
    block(&mut tokens.into_iter(), None, 0)
}

fn block(
    tokens: &mut impl Iterator<Item = (usize, Token)>,
    opened_at: Option<usize>,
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
            (Token::Open, _) if depth == DEEPEST => return Err(Mistake::TooDeep.at(line)),
            // The brace may stand on a line of its own.
            (Token::Open, Some(last)) if last.block.is_none() => {
                last.block = Some(block(tokens, Some(line), depth + 1)?);
            }
            (Token::Open, _) => directives.push(Directive {
                line,
                words: Vec::new(),
                block: Some(block(tokens, Some(line), depth + 1)?),
            }),
            (Token::Close, _) if opened_at.is_some() => return Ok(directives),
            (Token::Close, _) => return Err(Mistake::StrayClose.at(line)),
            (Token::LineEnd, _) => {}
        }
        in_line = is_word;
    }
    opened_at.map_or(Ok(directives), |line| Err(Mistake::OpenBlock.at(line)))
}
