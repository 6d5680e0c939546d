//! Reads a Caddyfile that has a `forwardproxy` block.
//!
//! The rule is that nothing which limits who can use the proxy, or how, is dropped: it is
//! enforced, or the file is refused. So a directive around the block is ignored only when it
//! is known to be harmless, or when Caddy would run it after the proxy.
//!
//! Bytes become text ([`encoding`]), [`tokens`] and a [`tree`], and [`imports`] are replaced.
//! [`directives`] then reads the block itself, [`options`] the global options, [`site`] the
//! listener, and [`routes`] the handlers that decide which clients get as far as the block.

mod address;
mod catalog;
mod directives;
mod encoding;
mod error;
mod files;
mod imports;
mod matchers;
mod notes;
mod options;
mod routes;
mod site;
#[cfg(test)]
mod tests;
mod tls;
mod tokens;
mod tree;
mod values;

use std::path::Path;

pub(super) use encoding::decode;
pub use error::CaddyfileError;
pub(super) use notes::Notes;
pub(super) use tls::Certificate;

use super::policy::{Policies, Policy};
use super::settings::Settings;
use error::{Line, Mistake};
use options::Options;
use site::Site;
use tree::Directive;

const MAX_FILE: usize = 1 << 20;

/// Gives the value of an environment variable.
type Environment<'a> = &'a dyn Fn(&str) -> Option<String>;

/// What a file's meaning depends on.
pub(super) struct Context<'a> {
    pub(super) policies: &'a Policies,
    pub(super) environment: Environment<'a>,
    /// The folder of the main file.
    pub(super) folder: &'a Path,
}

impl Context<'_> {
    /// The words after a directive's name. Only a directive that is read needs its variables.
    fn arguments(&self, directive: &Directive) -> Result<Vec<String>, CaddyfileError> {
        self.expand(directive.arguments(), &directive.line)
    }

    /// As [`arguments`](Self::arguments), where one variable may hold several.
    fn list(&self, directive: &Directive) -> Result<Vec<String>, CaddyfileError> {
        let arguments = self.arguments(directive)?;
        let words = arguments.iter().flat_map(|value| value.split_whitespace());
        Ok(words.map(str::to_owned).collect())
    }

    fn expand(&self, words: &[String], line: &Line) -> Result<Vec<String>, CaddyfileError> {
        let expand = |word: &String| values::expand(word, self.environment);
        let expanded: Result<_, _> = words.iter().map(expand).collect();
        expanded.map_err(|mistake| mistake.at(line))
    }
}

/// What a file said.
#[derive(Debug)]
pub(super) struct Parsed {
    pub(super) settings: Settings,
    pub(super) policy: Option<Policy>,
    /// An error here matters only if no other certificate is given.
    pub(super) certificate: Option<Result<Certificate, CaddyfileError>>,
    pub(super) notes: Notes,
}

/// Reads `file` on top of `settings`.
pub(super) fn parse(
    file: &[u8],
    mut settings: Settings,
    context: &Context<'_>,
) -> Result<Parsed, CaddyfileError> {
    if file.len() > MAX_FILE {
        return Err(Mistake::TooLarge.at(&Line::main(1)));
    }
    let mut notes = Notes::default();
    let top = imports::expand(tree::build(&decode(file), Line::main)?, context, &mut notes)?;
    let block = only_block(&top)?.clone();
    let policy = directives::apply(&block, &mut settings, context, &mut notes)?;

    let (options, rest) = Options::take_from(top, context, &mut notes)?;
    let is_caddy1 = !block.name().contains('_');
    let site = Site::find(rest, is_caddy1, &options, &settings, context, &mut notes)?;
    site.apply_listener(&mut settings.listen, &options, context, &mut notes)?;
    let certificate = tls::apply(&site, &mut settings.listen, context, &mut notes)?;
    let clients = routes::clients(&site, &options, &settings, context, &mut notes)?;
    settings.clients = settings.clients.and(&clients);
    Ok(Parsed {
        settings,
        policy,
        certificate,
        notes,
    })
}

/// The one `forwardproxy` directive, at whatever depth.
fn only_block(top: &[Directive]) -> Result<&Directive, CaddyfileError> {
    fn collect<'a>(level: &'a [Directive], blocks: &mut Vec<&'a Directive>) {
        for directive in level {
            if directive.is("forwardproxy") {
                blocks.push(directive)
            } else {
                collect(directive.children(), blocks)
            }
        }
    }
    let mut blocks = Vec::new();
    collect(top, &mut blocks);
    match blocks[..] {
        [] => Err(Mistake::Missing.at(top.first().map_or(&Line::main(1), |first| &first.line))),
        [block] => Ok(block),
        [first, second, ..] => {
            let (name, first) = ("forwardproxy", first.line.clone());
            Err(Mistake::Repeated { name, first }.at(&second.line))
        }
    }
}
