//! Where in a Caddyfile something stands, and what can be wrong there.

use std::fmt;
use std::sync::Arc;

use crate::ConfigError;

/// A mistake in a Caddyfile. The message gives its line and cause, and never a password.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
#[error("{line}: {mistake}")]
pub struct CaddyfileError {
    line: Line,
    pub(super) mistake: Box<Mistake>,
}

impl CaddyfileError {
    /// The line of the mistake, counted from 1. For a mistake in an imported file, it is the
    /// line of the `import`, and the message also names that file and its line.
    pub fn line(&self) -> usize {
        self.line.number
    }
}

/// A line of the main file, or of a file that the main file brings in.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Line {
    /// In the main file.
    pub(super) number: usize,
    /// The other file, and the line there.
    pub(super) other: Option<(Arc<str>, usize)>,
}

impl Line {
    pub(super) fn main(number: usize) -> Self {
        let other = None;
        Self { number, other }
    }

    /// A line of `file`, which this line brings in.
    pub(super) fn of_file(&self, file: &Arc<str>, number: usize) -> Self {
        Self {
            number: self.number,
            other: Some((Arc::clone(file), number)),
        }
    }
}

impl fmt::Display for Line {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "line {}", self.number)?;
        match &self.other {
            Some((file, number)) => write!(f, " ({file}, line {number})"),
            None => Ok(()),
        }
    }
}

/// A `String` here is a path, the name of a variable, or a directive's
/// [`shown`](super::tree::Directive::shown) name.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub(super) enum Mistake {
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
    #[error("the heredoc opened here is never closed, or a line is indented less than its end")]
    Heredoc,
    #[error("the environment variable {0} is not set, or is empty or not Unicode")]
    Unset(String),
    #[error("the {{ opened here is never closed")]
    OpenBlock,
    #[error("this }} closes no block")]
    StrayClose,
    #[error("blocks are nested too deeply")]
    TooDeep,
    #[error("{what} are limited to {limit}")]
    Limit { what: &'static str, limit: String },

    #[error("cannot read {path}: {cause}")]
    Unreadable { path: String, cause: String },
    #[error("this needs an argument that the import on {0} does not give")]
    NoArgument(Line),
    #[error("imports are nested more than {0} deep; does a snippet or a file import itself?")]
    ImportDepth(usize),

    #[error("the file has no forwardproxy directive")]
    Missing,
    #[error("{name} is already given on {first}")]
    Repeated { name: &'static str, first: Line },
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
    #[error(
        "upstream is not supported: this proxy dials destinations itself, and cannot pass \
         requests to another proxy. Remove the line only if they may leave from this machine"
    )]
    Upstream,

    #[error("{name} may limit who can use the proxy, or how, and cannot be enforced; {advice}")]
    Unenforced { name: String, advice: &'static str },
    #[error("{0} belongs directly inside the proxy's site")]
    OutsideSite(String),
    #[error("no matcher of this name is defined in the site")]
    NoMatcher,
    #[error(
        "with {0}, no client could reach the proxy; give it a matcher, or move it after the proxy in a route"
    )]
    NoClients(String),
    #[error(transparent)]
    Value(#[from] ConfigError),
}

impl Mistake {
    pub(super) fn at(self, line: &Line) -> CaddyfileError {
        CaddyfileError {
            line: line.clone(),
            mistake: Box::new(self),
        }
    }

    pub(super) fn limit(what: &'static str, limit: impl ToString) -> Self {
        let limit = limit.to_string();
        Self::Limit { what, limit }
    }
}
