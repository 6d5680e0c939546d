//! Replaces each `import` with the snippet or the files that it names.
//!
//! As in Caddy, a snippet is defined at the top level before its use, a relative path starts
//! from the file that holds the `import`, and `{args[0]}` and `{block}` take what the `import`
//! gives. All that is copied is charged to one budget, because a few small snippets that each
//! import the next twice would otherwise fill the memory.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::sync::Arc;

use super::encoding::decode;
use super::error::{CaddyfileError, Line, Mistake};
use super::files::{Budget, unreadable};
use super::notes::Notes;
use super::tree::{self, DEEPEST_BLOCK, Directive};
use super::{Context, values};

pub(super) const DEEPEST_IMPORT: usize = 8;
const IMPORTED_MEBIBYTES: usize = 2;
/// Charged for each search for files and for each file, so that empty ones are limited too.
const COST_OF_A_FILE: usize = 512;

/// The directives of `top`, with no `import` and no snippet left among them.
pub(super) fn expand(
    top: Vec<Directive>,
    context: &Context<'_>,
    notes: &mut Notes,
) -> Result<Vec<Directive>, CaddyfileError> {
    let mut importer = Importer {
        snippets: HashMap::new(),
        budget: Budget::new("imported snippets and files", IMPORTED_MEBIBYTES),
        context,
        notes,
    };
    let position = Position {
        folder: context.folder,
        blocks: 0,
        imports: 0,
    };
    importer.expand(top, position)
}

struct Importer<'a> {
    /// Each definition, and the folder of its file.
    snippets: HashMap<String, Rc<(Directive, PathBuf)>>,
    budget: Budget,
    context: &'a Context<'a>,
    notes: &'a mut Notes,
}

/// Where a directive stands: its file's folder, and how many blocks and imports are around it.
#[derive(Clone, Copy)]
struct Position<'a> {
    folder: &'a Path,
    blocks: usize,
    imports: usize,
}

fn snippet_name(directive: &Directive) -> Option<&str> {
    let name = directive.name().strip_prefix('(')?.strip_suffix(')');
    name.filter(|_| directive.words.len() == 1 && directive.block.is_some())
}

impl Importer<'_> {
    fn expand(
        &mut self,
        level: Vec<Directive>,
        position: Position<'_>,
    ) -> Result<Vec<Directive>, CaddyfileError> {
        let mut expanded = Vec::new();
        for mut directive in level {
            if directive.is("import") {
                expanded.extend(self.import(&directive, position)?);
            } else if let Some(name) = snippet_name(&directive).filter(|_| position.blocks == 0) {
                self.notes.ignored(&directive, "nothing imports it");
                let (name, line) = (name.to_owned(), directive.line.clone());
                let snippet = Rc::new((directive, position.folder.to_owned()));
                if let Some(earlier) = self.snippets.insert(name, snippet) {
                    let (name, first) = ("this snippet", earlier.0.line.clone());
                    return Err(Mistake::Repeated { name, first }.at(&line));
                }
            } else {
                if let Some(block) = directive.block.take() {
                    if position.blocks == DEEPEST_BLOCK {
                        return Err(Mistake::TooDeep.at(&directive.line));
                    }
                    let blocks = position.blocks + 1;
                    directive.block = Some(self.expand(block, Position { blocks, ..position })?);
                }
                expanded.push(directive);
            }
        }
        Ok(expanded)
    }

    fn import(
        &mut self,
        import: &Directive,
        position: Position<'_>,
    ) -> Result<Vec<Directive>, CaddyfileError> {
        let at = |mistake: Mistake| mistake.at(&import.line);
        let Some(target) = import.arguments().first() else {
            return Err(import.misused("import", "the name of a snippet or a file"));
        };
        let target = values::expand(target, self.context.environment).map_err(at)?;
        if position.imports == DEEPEST_IMPORT {
            return Err(at(Mistake::ImportDepth(DEEPEST_IMPORT)));
        }
        let mut position = position;
        position.imports += 1;

        if let Some(snippet) = self.snippets.get(&target).cloned() {
            let (definition, folder) = &*snippet;
            self.notes.applied(definition, "where it is imported");
            self.notes.applied(import, "which brings in a snippet");
            let body = self.fill_in(definition.children(), import, 0)?;
            return self.expand(body, Position { folder, ..position });
        }

        let paths = self.matching_files(&target, position.folder).map_err(at)?;
        match paths.len() {
            0 => self.notes.ignored(import, "no file matches it"),
            1 => self.notes.applied(import, "which brings in a file"),
            n => (self.notes).applied(import, format_args!("which brings in {n} files")),
        }
        let mut imported = Vec::new();
        for path in paths {
            let text = decode(&self.budget.read(&path).map_err(at)?);
            let name: Arc<str> = path.display().to_string().into();
            let mut body = tree::build(&text, |number| import.line.of_file(&name, number))?;
            if ["{args", "{block"].iter().any(|start| text.contains(start)) {
                body = self.fill_in(&body, import, 0)?;
            }
            let folder = path.parent().unwrap_or(position.folder);
            imported.extend(self.expand(body, Position { folder, ..position })?);
        }
        Ok(imported)
    }

    /// The one file that `pattern` names, or all that match its wildcard, in order.
    fn matching_files(&mut self, pattern: &str, folder: &Path) -> Result<Vec<PathBuf>, Mistake> {
        self.budget.spend(COST_OF_A_FILE)?;
        if !pattern.contains(['*', '?']) {
            return Ok(vec![folder.join(pattern)]);
        }
        // Caddy's own limit, which keeps a pattern from walking a whole disk.
        if pattern.matches('*').count() > 1 || pattern.matches('?').count() > 1 {
            let (name, takes) = ("import", "a pattern with at most one * and one ?");
            return Err(Mistake::Usage { name, takes });
        }
        let folder = glob::Pattern::escape(&folder.to_string_lossy());
        let pattern = Path::new(&folder).join(pattern);
        let options = glob::MatchOptions::new();
        let found = glob::glob_with(&pattern.to_string_lossy(), options);
        let skips_hidden = name_starts_with(&pattern, '*');
        let mut paths = Vec::new();
        for path in found.map_err(|error| unreadable(&pattern, error.msg))? {
            self.budget.spend(COST_OF_A_FILE)?;
            let path = path.map_err(|error| unreadable(error.path(), error.error()))?;
            if !(skips_hidden && name_starts_with(&path, '.')) {
                paths.push(path);
            }
        }
        Ok(paths)
    }

    /// A copy of `body`, with the arguments and the block of `import` in their places.
    fn fill_in(
        &mut self,
        body: &[Directive],
        import: &Directive,
        depth: usize,
    ) -> Result<Vec<Directive>, CaddyfileError> {
        let mut filled = Vec::new();
        for directive in body {
            let at = |mistake: Mistake| mistake.at(&directive.line);
            if depth == 0 && snippet_name(directive).is_some() {
                // Its placeholders wait for its own import.
                filled.push(self.copy(directive, depth)?);
                continue;
            }
            let mut words = Vec::new();
            let mut passed_on: &[Directive] = &[];
            for word in &directive.words {
                if let Some((more, block)) = given_block(word, import) {
                    let search = word.len() + import.children().len();
                    self.budget.spend(search).map_err(at)?;
                    self.charge(more).map_err(at)?;
                    words.extend_from_slice(more);
                    passed_on = block;
                } else {
                    words.extend(self.with_arguments(word, import).map_err(at)?);
                }
            }
            let passed_on = passed_on.iter().map(|given| self.copy(given, depth + 1));
            let mut block = passed_on.collect::<Result<Vec<_>, _>>()?;
            if words.is_empty() && directive.block.is_none() {
                filled.append(&mut block);
                continue;
            }
            block.extend(self.fill_in(directive.children(), import, depth + 1)?);
            self.budget.spend(1).map_err(at)?;
            filled.push(Directive {
                line: directive.line.clone(),
                words,
                block: (directive.block.is_some() || !block.is_empty()).then_some(block),
            });
        }
        Ok(filled)
    }

    fn copy(&mut self, directive: &Directive, depth: usize) -> Result<Directive, CaddyfileError> {
        if depth > DEEPEST_BLOCK {
            return Err(Mistake::TooDeep.at(&directive.line));
        }
        let charged = self.charge(&directive.words);
        charged.map_err(|mistake| mistake.at(&directive.line))?;
        let children = directive.children().iter();
        let children = children.map(|child| self.copy(child, depth + 1));
        let children = children.collect::<Result<_, _>>()?;
        Ok(Directive {
            line: directive.line.clone(),
            words: directive.words.clone(),
            block: directive.block.is_some().then_some(children),
        })
    }

    fn charge(&mut self, words: &[String]) -> Result<(), Mistake> {
        let bytes: usize = words.iter().map(|word| word.len() + 1).sum();
        self.budget.spend(bytes.max(1))
    }

    /// `word` with `{args[0]}` and `{args.0}` replaced, or the words that `{args[1:]}` stands for.
    fn with_arguments(&mut self, word: &str, import: &Directive) -> Result<Vec<String>, Mistake> {
        let arguments = import.arguments().get(1..).unwrap_or_default();
        let missing = || Mistake::NoArgument(Line::clone(&import.line));
        let inside = word
            .strip_prefix("{args[")
            .and_then(|w| w.strip_suffix("]}"));
        let bounds = inside.filter(|inside| !inside.contains('}'));
        if let Some((start, end)) = bounds.and_then(|inside| inside.split_once(':')) {
            let bound = |text: &str, open| text.parse().ok().or(text.is_empty().then_some(open));
            let range = bound(start, 0).zip(bound(end, arguments.len()));
            let words = range.and_then(|(start, end)| arguments.get(start..end));
            self.charge(words.ok_or_else(missing)?)?;
            return Ok(words.unwrap_or_default().to_vec());
        }
        let mut filled = String::new();
        for piece in word.split_inclusive('}') {
            let placeholder = piece.strip_suffix('}').and_then(|p| p.rsplit_once("{args"));
            let index = placeholder.and_then(|(before, rest)| {
                let in_brackets = || rest.strip_prefix('[')?.strip_suffix(']');
                Some((before, rest.strip_prefix('.').or_else(in_brackets)?))
            });
            let (before, argument) = match index {
                Some((before, index)) => {
                    let argument = index.parse().ok().and_then(|i: usize| arguments.get(i));
                    (before, argument.ok_or_else(missing)?.as_str())
                }
                None => (piece, ""),
            };
            self.budget.spend(before.len() + argument.len())?;
            filled.extend([before, argument]);
        }
        self.budget.spend(1)?;
        Ok(vec![filled])
    }
}

/// The words and directives that `{block}` or `{blocks.NAME}` stands for, if `word` is either.
fn given_block<'a>(word: &str, import: &'a Directive) -> Option<(&'a [String], &'a [Directive])> {
    if word == "{block}" {
        return Some((&[], import.children()));
    }
    let name = word.strip_prefix("{blocks.")?.strip_suffix('}')?;
    let given = import.children().iter().rfind(|d| d.name() == name);
    Some(given.map_or((&[], &[]), |given| (given.arguments(), given.children())))
}

fn name_starts_with(path: &Path, first: char) -> bool {
    (path.file_name()).is_some_and(|name| name.to_string_lossy().starts_with(first))
}
