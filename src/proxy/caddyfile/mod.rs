//! Reads the `forwardproxy` block of a Caddyfile: bytes, then tokens, a tree, and settings.

mod directives;
mod encoding;
#[cfg(test)]
mod tests;
mod tokens;
mod tree;

pub(super) use encoding::decode;

use super::policy::{Policies, Policy};
use super::settings::Settings;
use crate::ConfigError;
use tree::Directive;

const LARGEST_FILE: usize = 1 << 20;

/// A mistake in a Caddyfile. The message gives its line and cause, and never a password.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
#[error("line {line}: {mistake}")]
pub struct CaddyfileError {
    line: usize,
    mistake: Mistake,
}

impl CaddyfileError {
    /// The line of the mistake, counted from 1.
    pub fn line(&self) -> usize {
        self.line
    }
}

#[derive(Clone, Debug, PartialEq, thiserror::Error)]
enum Mistake {
    #[error("the file is larger than 1 MiB")]
    TooLarge,
    #[error("this is not Unicode text; save the file as UTF-8")]
    Encoding,
    #[error("the quote opened here is never closed")]
    OpenQuote,
    #[error("a closing quote must be followed by a space; write \\\" for a quote inside a value")]
    AfterQuote,
    #[error("a value starts with a curly quote; use straight quotes (\") around it")]
    CurlyQuote,
    #[error("the environment variable {0} is not set, or is empty or not Unicode")]
    Unset(String),
    #[error("the {{ opened here is never closed")]
    OpenBlock,
    #[error("this }} closes no block")]
    StrayClose,
    #[error("blocks are nested too deeply")]
    TooDeep,
    #[error("the file has no forwardproxy directive")]
    Missing,
    #[error("{name} is already given on line {first}")]
    Repeated { name: &'static str, first: usize },
    #[error("{0} belongs inside the braces of {1} {{ ... }}")]
    Misplaced(&'static str, &'static str),
    #[error("unknown directive{shown} in {block}; it takes {known}")]
    Unknown {
        shown: String,
        block: &'static str,
        known: String,
    },
    #[error("{name} takes {takes}")]
    Usage {
        name: &'static str,
        takes: &'static str,
    },
    #[error("outgoing needs an ips line, with the local addresses to dial from")]
    NoIps,
    #[error(transparent)]
    Value(#[from] ConfigError),
}

impl Mistake {
    fn at(self, line: usize) -> CaddyfileError {
        CaddyfileError {
            line,
            mistake: self,
        }
    }
}

/// Gives the value of an environment variable.
type Environment<'a> = &'a dyn Fn(&str) -> Option<String>;

/// What a file said.
#[derive(Debug)]
pub(super) struct Parsed {
    pub(super) settings: Settings,
    pub(super) policy: Option<Policy>,
    pub(super) ignored_lines: Vec<usize>,
}

/// Reads `file` on top of `settings`.
pub(super) fn parse(
    file: &[u8],
    settings: Settings,
    policies: &Policies,
    environment: Environment<'_>,
) -> Result<Parsed, CaddyfileError> {
    if file.len() > LARGEST_FILE {
        return Err(Mistake::TooLarge.at(1));
    }
    let top = tree::build(tokens::split(&decode(file))?)?;
    let (mut blocks, mut others) = (Vec::new(), Vec::new());
    sort(&top, &mut blocks, &mut others);
    let block = match blocks.as_slice() {
        [] => return Err(Mistake::Missing.at(top.first().map_or(1, |first| first.line))),
        [block] => block,
        [first, second, ..] => {
            let (name, first) = ("forwardproxy", first.line);
            return Err(Mistake::Repeated { name, first }.at(second.line));
        }
    };
    let (settings, policy) = directives::apply(block, settings, policies, environment)?;
    for other in &others {
        // A site may have a basicauth of its own. With none inside, the proxy's was meant.
        let is_the_sites = |name| name == "basicauth" && !settings.credentials.is_empty();
        if let Some(name) = directives::proxy_name(other).filter(|&name| !is_the_sites(name)) {
            return Err(Mistake::Misplaced(name, "forwardproxy").at(other.line));
        }
    }
    Ok(Parsed {
        settings,
        policy,
        ignored_lines: others.iter().map(|other| other.line).collect(),
    })
}

/// Finds the `forwardproxy` directives at any depth, and the directives beside them.
fn sort<'a>(
    level: &'a [Directive],
    blocks: &mut Vec<&'a Directive>,
    others: &mut Vec<&'a Directive>,
) {
    for directive in level {
        if directive.is("forwardproxy") {
            blocks.push(directive);
            continue;
        }
        let (blocks_before, others_before) = (blocks.len(), others.len());
        sort(directive.children(), blocks, others);
        if blocks.len() == blocks_before {
            others.truncate(others_before);
            others.push(directive);
        }
    }
}
