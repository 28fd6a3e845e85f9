//! Shows that no implicit rule can make any file of one directory and extension, such as `src/*.c`.
//!
//! Each source file and each `.d` file is searched for a rule, and with the built-in rules each search tries hundreds
//! of names in vain. Here the search is made once, with the base of the name left open. Wherever the outcome might
//! depend on that base, a rule is taken to apply, so the answer "hopeless" is never wrong.

use ferry_makefile::Graph;
use ferry_makefile::gnu::{Definitions, Pattern, PatternRule, PatternSources, has_wildcard};
use foldhash::HashMap;

use super::directories::{Directories, extension};
use crate::split_directory;

/// So many searches of a kind must have failed before the kind is looked into, and more in a large directory.
const FAILURES_BEFORE_TRYING: usize = 2;
const NAMES_PER_FAILURE: usize = 64;
/// The most names that are thought of for one kind.
const MOST_EFFORT: usize = 5000;

/// Stands for the base: any text without a slash. No real name has it.
const OPEN: u8 = 0;

#[derive(Clone, Copy)]
enum Knowledge {
    Failures(usize),
    Hopeless,
    Hopeful,
}

#[derive(Default)]
pub(super) struct Hopeless {
    kinds: HashMap<Vec<u8>, Knowledge>,
    /// That of the last name that was asked about.
    kind: Vec<u8>,
    is_in_use: bool,
}

impl Hopeless {
    pub fn forget(&mut self) {
        if !self.kinds.is_empty() {
            self.kinds = HashMap::default();
        }
    }

    pub fn includes(&mut self, name: &[u8], graph: &Graph, directories: &mut Directories) -> bool {
        if self.is_in_use && directories.catch_up(graph) {
            self.forget();
        }
        let (directory, base) = split_directory(name);
        self.kind.clear();
        if let Some(extension) = extension(base).filter(|extension| extension.len() < base.len()) {
            self.kind.extend_from_slice(directory);
            self.kind.push(OPEN);
            self.kind.extend_from_slice(extension);
        }
        matches!(self.kinds.get(&self.kind), Some(Knowledge::Hopeless))
    }

    /// The search for the name that was last asked about has failed.
    pub fn note_failure(&mut self, definitions: &Definitions, graph: &Graph, directories: &mut Directories) {
        if self.kind.is_empty() {
            return;
        }
        let Knowledge::Failures(earlier) =
            self.kinds.get(&self.kind).copied().unwrap_or(Knowledge::Failures(0))
        else {
            return;
        };
        let patience =
            FAILURES_BEFORE_TRYING + directories.size(split_directory(&self.kind).0) / NAMES_PER_FAILURE;
        let knowledge = if earlier + 1 < patience {
            Knowledge::Failures(earlier + 1)
        } else {
            self.is_in_use = true;
            if directories.catch_up(graph) {
                self.forget();
            }
            let rules = &definitions.rules.patterns[..];
            let mut search = OpenSearch { definitions, directories, rules, in_use: Vec::new(), effort: 0 };
            if search.may_be_made(&self.kind) { Knowledge::Hopeful } else { Knowledge::Hopeless }
        };
        self.kinds.insert(self.kind.clone(), knowledge);
    }
}

struct OpenSearch<'s> {
    definitions: &'s Definitions,
    directories: &'s mut Directories,
    rules: &'s [PatternRule],
    in_use: Vec<usize>,
    effort: usize,
}

enum Fit<'n> {
    No,
    /// It depends on the base.
    Perhaps,
    /// With the directory that the pattern left aside, and the stem.
    Yes(&'n [u8], &'n [u8]),
}

fn fit<'n>(pattern: &Pattern, name: &'n [u8]) -> Fit<'n> {
    let Some((prefix, suffix)) = pattern.halves() else { return Fit::No };
    if let (Some(wanted), Some(&last)) = (suffix.last(), name.last())
        && *wanted != last
        && last != OPEN
    {
        return Fit::No;
    }
    let (directory, rest) =
        if pattern.text().contains(&b'/') { name.split_at(0) } else { split_directory(name) };
    let Some(open) = rest.iter().position(|&byte| byte == OPEN) else { return Fit::Perhaps };
    let (before, after) = rest.split_at(open);
    let after = &after[1..];
    if before.starts_with(prefix) && after.ends_with(suffix) {
        return Fit::Yes(directory, &rest[prefix.len()..rest.len() - suffix.len()]);
    }
    let may_start = before.starts_with(prefix) || prefix.starts_with(before);
    if may_start && (after.ends_with(suffix) || suffix.ends_with(after)) { Fit::Perhaps } else { Fit::No }
}

impl OpenSearch<'_> {
    fn may_be_made(&mut self, name: &[u8]) -> bool {
        self.effort += 1;
        let rules = self.rules;
        let mut fits = Vec::new();
        let mut has_type = false;
        for (index, rule) in rules.iter().enumerate() {
            let is_cancelled = rule.recipe.is_none() && !rule.sources.is_empty();
            for target in rule.targets.iter().filter(|_| !is_cancelled) {
                let fit = fit(target, name);
                if matches!(fit, Fit::No) || self.in_use.contains(&index) {
                    continue;
                }
                let matches_anything = target.text() == b"%";
                has_type |= !matches_anything && matches!(fit, Fit::Yes(..));
                if rule.recipe.is_some() {
                    fits.push((index, fit, matches_anything && !rule.is_terminal));
                }
            }
        }
        let is_in_chain = !self.in_use.is_empty();
        fits.retain(|&(_, _, is_last_resort)| !(is_last_resort && (has_type || is_in_chain)));
        fits.into_iter().any(|(index, fit, _)| match fit {
            Fit::Yes(directory, stem) if self.effort < MOST_EFFORT => self.may_apply(index, directory, stem),
            _ => true,
        })
    }

    fn may_apply(&mut self, index: usize, directory: &[u8], stem: &[u8]) -> bool {
        let rule = &self.rules[index];
        let PatternSources::Listed(sources) = &rule.sources else { return true };
        self.in_use.push(index);
        let applies = sources.iter().filter(|(source, _)| source.has_percent()).all(|(source, _)| {
            let name = [directory, &source.filled(stem)].concat();
            self.may_exist(&name) || (!rule.is_terminal && self.may_be_made(&name))
        });
        self.in_use.pop();
        applies
    }

    fn may_exist(&mut self, name: &[u8]) -> bool {
        let (directory, base) = split_directory(name);
        let Some(open) = base.iter().position(|&byte| byte == OPEN).filter(|_| !has_wildcard(name)) else {
            return true;
        };
        let prefix = &base[..open];
        let suffix = &base[open + 1..];
        if name.starts_with(b"./")
            || name.ends_with(b")")
            || self.directories.may_have(directory, prefix, suffix)
        {
            return true;
        }
        let mut elsewhere = self.definitions.search.all_directories().filter(|_| !name.starts_with(b"/"));
        elsewhere.any(|place| {
            let place = [place.strip_prefix(b"./").unwrap_or(place), b"/", directory].concat();
            self.directories.may_have(&place, prefix, suffix)
        })
    }
}
