//! Splits text into words, braces and line ends.

use std::iter::Peekable;
use std::str::Chars;

use super::{CaddyfileError, Mistake};

pub(super) enum Token {
    Word(String),
    Open,
    Close,
    LineEnd,
}

/// The tokens, each with its line.
///
/// `#` starts a comment only at the start of a word, so that no password is cut short.
pub(super) fn split(text: &str) -> Result<Vec<(usize, Token)>, CaddyfileError> {
    let mut tokens = Vec::new();
    let mut chars = text.chars().peekable();
    let mut line = 1;
    while let Some(first) = chars.next() {
        match first {
            '\n' => {
                tokens.push((line, Token::LineEnd));
                line += 1;
            }
            '#' => while chars.next_if(|&c| c != '\n').is_some() {},
            '"' => {
                let word = quoted(&mut chars).map_err(|mistake| mistake.at(line))?;
                let line_breaks = word.matches('\n').count();
                tokens.push((line, checked(word, line)?));
                line += line_breaks;
            }
            '“' | '”' | '„' | '‘' | '’' => return Err(Mistake::CurlyQuote.at(line)),
            _ if is_space(first) => {}
            _ => {
                let mut word = String::from(first);
                word.extend(std::iter::from_fn(|| chars.next_if(|&c| !is_space(c))));
                push_bare(word, line, &mut tokens)?;
            }
        }
    }
    Ok(tokens)
}

/// Pasted text brings zero-width spaces, and joined files bring byte-order marks.
fn is_space(c: char) -> bool {
    c.is_whitespace() || matches!(c, '\u{feff}' | '\u{200b}')
}

/// The rest of a quoted word. As in Caddy, a backslash is dropped only before a quote.
fn quoted(chars: &mut Peekable<Chars<'_>>) -> Result<String, Mistake> {
    let mut word = String::new();
    loop {
        match chars.next().ok_or(Mistake::OpenQuote)? {
            '"' if chars.peek().is_none_or(|&c| is_space(c) || c == '#') => return Ok(word),
            // On a later line, this more likely opens the next value than closes ours.
            '"' if word.contains('\n') => return Err(Mistake::OpenQuote),
            '"' => return Err(Mistake::AfterQuote),
            '\\' => match chars.next().ok_or(Mistake::OpenQuote)? {
                '"' => word.push('"'),
                other => word.extend(['\\', other]),
            },
            other => word.push(other),
        }
    }
}

fn push_bare(
    mut word: String,
    line: usize,
    tokens: &mut Vec<(usize, Token)>,
) -> Result<(), CaddyfileError> {
    let starts_line = !matches!(tokens.last(), Some((_, Token::Word(_))));
    match word.as_str() {
        "{" => tokens.push((line, Token::Open)),
        "}" => tokens.push((line, Token::Close)),
        "{}" => tokens.extend([(line, Token::Open), (line, Token::Close)]),
        // `outgoing{` lacks a space; later in the line, the brace may end a password.
        _ if starts_line && word.ends_with('{') => {
            word.pop();
            tokens.extend([(line, checked(word, line)?), (line, Token::Open)]);
        }
        _ => tokens.push((line, checked(word, line)?)),
    }
    Ok(())
}

fn checked(word: String, line: usize) -> Result<Token, CaddyfileError> {
    if word.contains([char::REPLACEMENT_CHARACTER, '\0']) {
        return Err(Mistake::Encoding.at(line));
    }
    Ok(Token::Word(word))
}
