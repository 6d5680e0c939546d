//! Splits text into words, braces and line ends, as Caddy's lexer does.

use super::error::{CaddyfileError, Line, Mistake};

pub(super) enum Token {
    Word(String),
    Open,
    Close,
    LineEnd,
}

/// The tokens, each with its line. `locate` makes a [`Line`] of a line's number in `text`.
///
/// `#` starts a comment only at the start of a word, so that no password is cut short.
pub(super) fn split(
    text: &str,
    locate: impl Fn(usize) -> Line,
) -> Result<Vec<(Line, Token)>, CaddyfileError> {
    let mut tokens = Vec::new();
    let (mut rest, mut number) = (text, 1);
    while !rest.is_empty() {
        let (line, before) = (locate(number), rest);
        let starts_line = !matches!(tokens.last(), Some((_, Token::Word(_))));
        for token in next(&mut rest, starts_line).map_err(|mistake| mistake.at(&line))? {
            if matches!(&token, Token::Word(w) if w.contains([char::REPLACEMENT_CHARACTER, '\0'])) {
                return Err(Mistake::Encoding.at(&line));
            }
            tokens.push((line.clone(), token));
        }
        number += before[..before.len() - rest.len()].matches('\n').count();
    }
    Ok(tokens)
}

/// Takes at least one character off `rest`.
fn next(rest: &mut &str, starts_line: bool) -> Result<Vec<Token>, Mistake> {
    let mut chars = rest.chars();
    let first = chars.next().unwrap_or(' ');
    let (tokens, after) = match first {
        '\n' => (vec![Token::LineEnd], chars.as_str()),
        '#' => (vec![], rest.trim_start_matches(|c| c != '\n')),
        '"' | '`' => {
            let word = quoted(&mut chars, first)?;
            (vec![Token::Word(word)], chars.as_str())
        }
        '“' | '”' | '„' | '‘' | '’' => return Err(Mistake::CurlyQuote),
        _ if is_space(first) => (vec![], chars.as_str()),
        _ => {
            let (word, after) = rest.split_at(rest.find(is_space).unwrap_or(rest.len()));
            let next_line = after.trim_start_matches([' ', '\t']).strip_prefix('\n');
            match (word, heredoc_marker(word), next_line) {
                ("\\", _, Some(next_line)) => (vec![], next_line),
                (_, Some(marker), Some(body)) if after.starts_with('\n') => {
                    let (word, after) = heredoc(body, marker).ok_or(Mistake::Heredoc)?;
                    (vec![Token::Word(word)], after)
                }
                _ => (bare(word, starts_line), after),
            }
        }
    };
    *rest = after;
    Ok(tokens)
}

/// Pasted text brings zero-width spaces, and joined files bring byte-order marks.
pub(super) fn is_space(c: char) -> bool {
    c.is_whitespace() || matches!(c, '\u{feff}' | '\u{200b}')
}

/// The rest of a word that `quote` opened. As in Caddy, a backslash is dropped only before a
/// double quote, and means nothing between backticks.
fn quoted(chars: &mut std::str::Chars<'_>, quote: char) -> Result<String, Mistake> {
    let mut word = String::new();
    loop {
        match chars.next().ok_or(Mistake::OpenQuote)? {
            c if c == quote => break,
            '\\' if quote == '"' => match chars.next().ok_or(Mistake::OpenQuote)? {
                '"' => word.push('"'),
                other => word.extend(['\\', other]),
            },
            other => word.push(other),
        }
    }
    match chars.clone().next() {
        None | Some('#') => Ok(word),
        Some(next) if is_space(next) => Ok(word),
        // On a later line, the quote more likely opens the next value than closes ours.
        Some(_) if word.contains('\n') => Err(Mistake::OpenQuote),
        Some(_) => Err(Mistake::AfterQuote),
    }
}

fn heredoc_marker(word: &str) -> Option<&str> {
    let is_allowed = |b: u8| b.is_ascii_alphanumeric() || b"_-".contains(&b);
    (word.strip_prefix("<<")).filter(|marker| !marker.is_empty() && marker.bytes().all(is_allowed))
}

/// The lines before `marker`, less the marker's indent, and the text after it.
fn heredoc<'a>(text: &'a str, marker: &str) -> Option<(String, &'a str)> {
    let (body, after) = text.split_once(marker)?;
    let (body, indent) = body.rsplit_once('\n').unwrap_or(("", body));
    let lines = body.split('\n').map(|line| match line {
        "" => Some(line),
        _ => line.strip_prefix(indent),
    });
    Some((lines.collect::<Option<Vec<_>>>()?.join("\n"), after))
}

fn bare(word: &str, starts_line: bool) -> Vec<Token> {
    match (word, word.strip_suffix('{')) {
        ("{", _) => vec![Token::Open],
        ("}", _) => vec![Token::Close],
        ("{}", _) => vec![Token::Open, Token::Close],
        // `outgoing{` lacks a space; later in the line, the brace may end a password.
        (_, Some(name)) if starts_line => vec![Token::Word(name.to_owned()), Token::Open],
        _ if word.starts_with("\\<<") => vec![Token::Word(word[1..].to_owned())],
        _ => vec![Token::Word(word.to_owned())],
    }
}
