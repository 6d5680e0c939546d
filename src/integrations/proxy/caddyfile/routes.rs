//! Works out which clients' requests get through the site's handlers to the proxy.
//!
//! Caddy runs the handlers of a block one after another: as written inside a `route`, and
//! elsewhere in the order of their names. Of a block's `handle`s, it enters only the first that
//! matches. So on each level from the site down to the proxy, the clients that go on are those
//! whom no earlier handler answers, and whom the matcher of the next level selects.
//!
//! One case is read by its purpose and not as Caddy runs it. A website with no matcher, which
//! only the default order puts first, would take every request and leave the proxy useless. It
//! is ignored.

use super::catalog::{self, Kind};
use super::error::{CaddyfileError, Mistake};
use super::matchers::{Matchers, ONLY_ADDRESSES, Selection};
use super::notes::Notes;
use super::options::Options;
use super::site::Site;
use super::tree::Directive;
use super::{Context, directives, values};
use crate::integrations::proxy::clients::Clients;
use crate::integrations::proxy::settings::Settings;

const MAX_HANDLERS: usize = 1_000;
const MOVE_IT: &str = "if the proxy does not need it, remove it, or put it after the proxy \
    inside a route { ... }";
const UNWRAP_IT: &str = "only a site, route and handle can enclose the proxy. If this is a \
    site's name, add its port";

/// The clients that may use the proxy. There is at least one.
pub(super) fn clients(
    site: &Site,
    options: &Options,
    settings: &Settings,
    context: &Context<'_>,
    notes: &mut Notes,
) -> Result<Clients, CaddyfileError> {
    let mut router = Router {
        matchers: Matchers::new(site, options.trusts_proxies, context),
        definitions: Vec::new(),
        handlers_seen: 0,
        options,
        settings,
        context,
        notes,
    };
    let handlers = site.body.iter();
    let handlers = handlers.filter(|handler| catalog::kind(handler) != Kind::Listener);
    router.reaching_proxy(handlers, false, Clients::everyone())
}

struct Router<'a> {
    matchers: Matchers<'a>,
    /// The named matchers of this block, and of those around it.
    definitions: Vec<&'a Directive>,
    handlers_seen: usize,
    options: &'a Options,
    settings: &'a Settings,
    context: &'a Context<'a>,
    notes: &'a mut Notes,
}

/// The clients whose requests the handlers so far have dealt with.
#[derive(Default)]
struct Progress {
    /// A handler has answered them.
    answered: Clients,
    /// They have entered one of this block's `handle`s.
    handled: Clients,
    /// Whom the last `handle` selected, and those of them who entered it.
    last_handle: Option<(Clients, Clients)>,
}

impl Progress {
    /// Those of `selected` who enter the next `handle`.
    fn enter_handle(&mut self, selected: Clients) -> Clients {
        let entering = match self.last_handle.take() {
            // Caddy merges neighbours that have the same matcher, so both of them run.
            Some((last, entered)) if last == selected => entered,
            _ => selected.without(&self.handled),
        };
        self.handled = self.handled.or(&entering);
        self.last_handle = Some((selected, entering.clone()));
        entering
    }
}

impl<'a> Router<'a> {
    /// Those of `arriving` who reach the proxy, which is in `block` or further in.
    fn reaching_proxy(
        &mut self,
        block: impl Iterator<Item = &'a Directive>,
        is_route: bool,
        arriving: Clients,
    ) -> Result<Clients, CaddyfileError> {
        let handlers = self.enter(block, is_route)?;
        let place = handlers.iter().position(|handler| handler.holds_proxy());
        let (before, rest) = handlers.split_at(place.unwrap_or(0));
        let Some((&holder, after)) = rest.split_first() else {
            return Ok(Clients::default());
        };
        let kind = catalog::kind(holder);
        if !matches!(kind, Kind::Proxy | Kind::Group) {
            return Err(holder.unenforced(UNWRAP_IT));
        }
        for handler in after {
            (self.notes).ignored(handler, "Caddy runs it after the proxy");
        }

        let mut progress = Progress::default();
        let mut reaching = self.selected_by_holder(holder)?.and(&arriving);
        let mut last_to_limit = holder;
        for handler in before {
            if reaching.is_empty() {
                break;
            }
            self.run(handler, &Clients::everyone(), is_route, &mut progress)?;
            reaching = reaching.without(&progress.answered);
            if catalog::is_handle(holder) {
                reaching = reaching.without(&progress.handled);
                if catalog::is_handle(handler) && !progress.handled.is_empty() {
                    self.note_limit(handler)?;
                }
            }
            last_to_limit = handler;
        }
        if reaching.is_empty() {
            return Err(Mistake::NoClients(last_to_limit.shown()).at(&last_to_limit.line));
        }
        match kind {
            Kind::Proxy => Ok(reaching),
            _ => self.reaching_proxy(holder.children().iter(), holder.is("route"), reaching),
        }
    }

    /// Takes in a block's matchers, and returns its handlers in the order that they run in.
    fn enter(
        &mut self,
        block: impl Iterator<Item = &'a Directive>,
        is_route: bool,
    ) -> Result<Vec<&'a Directive>, CaddyfileError> {
        let mut handlers = Vec::new();
        for directive in block {
            let at = |mistake: Mistake| mistake.at(&directive.line);
            self.handlers_seen += 1;
            if self.handlers_seen > MAX_HANDLERS {
                return Err(at(Mistake::limit("a site's directives", MAX_HANDLERS)));
            }
            if !directive.name().starts_with('@') || directive.holds_proxy() {
                if catalog::kind(directive) == Kind::Listener && !directive.holds_proxy() {
                    return Err(at(Mistake::OutsideSite(directive.shown())));
                }
                handlers.push(directive);
            } else if let Some(first) = self.definition(directive.name()) {
                let (name, first) = ("this matcher", first.line.clone());
                return Err(at(Mistake::Repeated { name, first }));
            } else {
                (self.notes).ignored(directive, "it selects no client for the proxy");
                self.definitions.push(directive);
            }
        }
        if handlers.iter().any(|handler| handler.holds_proxy()) {
            let mut beside = handlers.iter();
            beside.try_for_each(|other| directives::check_not_misplaced(other, self.settings))?;
        }
        if !is_route {
            // A handler with no rank sorts first, so that an unknown one is always met.
            handlers.sort_by_cached_key(|handler| {
                let rank = catalog::rank(handler, &self.options.order);
                (rank, matches!(self.matcher_word(handler), Ok(None)))
            });
        }
        Ok(handlers)
    }

    fn definition(&self, name: &str) -> Option<&'a Directive> {
        let mut definitions = self.definitions.iter().copied();
        definitions.find(|definition| definition.name() == name)
    }

    /// A handler's first argument, if that is a matcher other than `*`.
    fn matcher_word(&self, handler: &Directive) -> Result<Option<String>, CaddyfileError> {
        let Some(word) = handler.arguments().first() else {
            return Ok(None);
        };
        let word = match values::expand(word, self.context.environment) {
            Ok(word) => word,
            // Most likely the address of a website's backend, which we do not need.
            Err(_) if catalog::kind(handler) == Kind::Content => word.clone(),
            Err(mistake) => return Err(mistake.at(&handler.line)),
        };
        let first = word.split_whitespace().next();
        Ok((first.filter(|word| word.starts_with(['@', '/']))).map(str::to_owned))
    }

    fn selected_by(&self, handler: &Directive) -> Result<Selection, CaddyfileError> {
        match self.matcher_word(handler)? {
            Some(name) if name.starts_with('@') => match self.definition(&name) {
                Some(definition) => self.matchers.read(definition),
                None => Err(Mistake::NoMatcher.at(&handler.line)),
            },
            Some(path) if self.matchers.is_narrow_path(&path) => Ok(Selection::Website),
            _ => Ok(Selection::Clients(Clients::everyone())),
        }
    }

    /// The clients that the proxy's own matcher selects, or that of a block around it.
    fn selected_by_holder(&mut self, holder: &Directive) -> Result<Clients, CaddyfileError> {
        let is_proxy = holder.is("forwardproxy");
        let selection = match &self.context.list(holder)?[..] {
            [] => Selection::Clients(Clients::everyone()),
            [word] if word == "*" || word.starts_with('@') => self.selected_by(holder)?,
            [word] if word.starts_with('/') => Selection::Website,
            _ => {
                let name = if is_proxy {
                    "forwardproxy"
                } else {
                    "this block"
                };
                return Err(holder.misused(name, "no value but a matcher, and a { ... } block"));
            }
        };
        let Selection::Clients(clients) = selection else {
            return Err(holder.unenforced(ONLY_ADDRESSES));
        };
        if !clients.is_everyone() {
            self.note_limit(holder)?;
        } else if !is_proxy {
            self.notes.applied(holder, "which holds the proxy");
        }
        Ok(clients)
    }

    /// Notes that a handler, with its matcher, keeps some clients from the proxy.
    fn note_limit(&mut self, handler: &Directive) -> Result<(), CaddyfileError> {
        let word = self.matcher_word(handler)?;
        let definition = word.and_then(|name| self.definition(&name));
        for directive in definition.into_iter().chain([handler]) {
            (self.notes).applied(directive, "to limit the proxy's clients");
        }
        Ok(())
    }

    /// Runs a handler that comes before the proxy, on the requests of `arriving`. `is_route`
    /// says whether the file itself puts it there.
    fn run(
        &mut self,
        handler: &'a Directive,
        arriving: &Clients,
        is_route: bool,
        progress: &mut Progress,
    ) -> Result<(), CaddyfileError> {
        let kind = catalog::kind(handler);
        match kind {
            Kind::Harmless => {
                (self.notes).ignored(handler, "it has no bearing on who can use the proxy");
                return Ok(());
            }
            Kind::Unknown => return Err(handler.unenforced(MOVE_IT)),
            _ => {}
        }
        (self.notes).ignored(handler, "it is for the website, which is not served");
        let Selection::Clients(selected) = self.selected_by(handler)? else {
            return check_website(handler);
        };
        let mut selected = selected.and(arriving);
        if catalog::is_handle(handler) {
            selected = progress.enter_handle(selected);
        }

        let is_for_all = selected.is_everyone();
        let answered = match kind {
            Kind::Group => {
                let (outer_count, mut inner) = (self.definitions.len(), Progress::default());
                for child in self.enter(handler.children().iter(), handler.is("route"))? {
                    self.run(child, &selected, is_route, &mut inner)?;
                }
                self.definitions.truncate(outer_count);
                inner.answered
            }
            Kind::Rewrite if is_for_all && handler.block.is_none() => return Ok(()),
            Kind::Content if is_for_all && !is_route && !handler.is("redir") => return Ok(()),
            Kind::Content if is_for_all && passes_through(handler) => return Ok(()),
            Kind::Content | Kind::Denial => selected,
            _ => return Err(handler.unenforced(MOVE_IT)),
        };
        if !answered.is_empty() {
            progress.answered = progress.answered.or(&answered);
            self.note_limit(handler)?;
        }
        Ok(())
    }
}

/// Checks a handler for a part of the website. Caddy matches the paths of proxied URLs too,
/// so a denial may be meant for those.
fn check_website(handler: &Directive) -> Result<(), CaddyfileError> {
    match catalog::kind(handler) {
        Kind::Denial => Err(handler.unenforced(MOVE_IT)),
        Kind::Unknown if !handler.name().starts_with('@') => Err(handler.unenforced(MOVE_IT)),
        Kind::Group => handler.children().iter().try_for_each(check_website),
        _ => Ok(()),
    }
}

fn passes_through(handler: &Directive) -> bool {
    (handler.children().iter()).any(|setting| setting.is("pass_thru"))
}
