//! The search for an implicit rule, as the manual's "Implicit Rule Search Algorithm" has it, and entering what it finds.

use std::rc::Rc;

use ferry_makefile::gnu::{
    Debugging, DeferredSources, Marks, Named, Pattern, PatternRule, PatternSources, Source, has_wildcard,
    without_dot,
};
use ferry_makefile::{Fatal, NodeId, archive_member};
use foldhash::HashSet;

use super::automatic::{Moment, scope_for};
use super::hopeless::Hopeless;
use super::locator::Locator;
use super::update::Update;
use crate::archive::Archive;
use crate::split_directory;

/// No chain of rules is followed further than this.
const LONGEST_CHAIN: usize = 300;

/// One of a rule's target patterns.
#[derive(Clone, Copy)]
struct Entry {
    rule: usize,
    target: usize,
    /// Without a slash, it is matched against the last part of a name.
    has_slash: bool,
    matches_anything: bool,
}

/// A pattern that matches a name.
#[derive(Clone)]
struct Match {
    entry: Entry,
    /// With the directory that the pattern left aside.
    stem: Vec<u8>,
    directory_length: usize,
}

/// A rule that applies.
struct Way {
    matched: Match,
    sources: Vec<Link>,
}

/// A source, with the way to make it if it is part of a chain.
type Link = (Named, Option<Way>);

/// One pass over the rules that match a name.
struct Attempt<'n> {
    wanted: Wanted<'n>,
    may_chain: bool,
    /// A rule has failed for want of a source that the makefile mentions.
    has_met_a_name: bool,
}

/// What is being sought.
#[derive(Clone, Copy)]
struct Wanted<'n> {
    name: &'n [u8],
    /// Its node or probe, if the build has come to it.
    visited: Option<NodeId>,
    /// Any name that the makefile has counts as a file that ought to exist, as it did for earlier makes.
    is_lenient: bool,
}

#[derive(Default)]
pub(super) struct Implicit {
    rules: Rc<Vec<PatternRule>>,
    /// The patterns that can match a name with each last byte, in the order of the rules.
    by_last_byte: Vec<Vec<Entry>>,
    pub hopeless: Hopeless,
    in_use: Vec<usize>,
    impossible: HashSet<Vec<u8>>,
}

impl Implicit {
    pub fn new(rules: Rc<Vec<PatternRule>>) -> Implicit {
        let mut by_last_byte = vec![Vec::new(); 256];
        let mut open_ended = Vec::new();
        for (index, rule) in
            rules.iter().enumerate().filter(|(_, rule)| rule.recipe.is_some() || rule.sources.is_empty())
        {
            for (position, target) in rule.targets.iter().enumerate() {
                let text = target.text();
                let entry = Entry {
                    rule: index,
                    target: position,
                    has_slash: text.contains(&b'/'),
                    matches_anything: text == b"%",
                };
                match target.halves().and_then(|(_, suffix)| suffix.last()) {
                    Some(&last) => by_last_byte[usize::from(last)].push(entry),
                    None => open_ended.push(entry),
                }
            }
        }
        by_last_byte.push(open_ended);
        Implicit { rules, by_last_byte, ..Implicit::default() }
    }

    /// Gives a target the rule that fits it, if one does. `visited` is its node or its probe.
    #[inline]
    pub fn apply(
        &mut self,
        visited: NodeId,
        locator: &mut Locator,
        update: &mut Update,
    ) -> Result<(), Fatal> {
        let node = update.visits.subject(visited);
        let graph = &update.context.makefile.graph;
        let name = graph.name(node);
        let member = archive_member(name).map(|(_, member)| [b"(", member, b")"].concat());
        let is_plain = member.is_none() && !update.debugs(Debugging::IMPLICIT);
        if is_plain
            && (self.entries_for(name).next().is_none()
                || self.hopeless.includes(name, graph, &mut locator.directories))
        {
            return Ok(());
        }
        update.debug(Debugging::IMPLICIT, visited, "Looking for an implicit rule for", ".");
        let name = name.to_vec();
        for name in std::iter::once(&name).chain(&member) {
            self.impossible.clear();
            self.in_use.clear();
            if let Some(way) =
                self.search(Wanted { name, visited: Some(visited), is_lenient: false }, locator, update)?
            {
                update.debug(Debugging::IMPLICIT, visited, "Found an implicit rule for", ".");
                self.enter(node, way, update);
                return Ok(());
            }
        }
        update.debug(Debugging::IMPLICIT, visited, "No implicit rule found for", ".");
        if is_plain {
            self.hopeless.note_failure(
                update.definitions,
                &update.context.makefile.graph,
                &mut locator.directories,
            );
        }
        Ok(())
    }

    fn entries_for(&self, name: &[u8]) -> impl Iterator<Item = Entry> {
        let lists = [name.last().map(|&last| usize::from(last)), Some(256)];
        lists.into_iter().flatten().flat_map(|list| &self.by_last_byte[list]).copied()
    }

    /// The rules to try, shortest stem first.
    fn matches(&self, name: &[u8]) -> Vec<Match> {
        // A final slash belongs to the last part.
        let directory_length = match name.starts_with(b"(") || archive_member(name).is_some() {
            true => 0,
            false => split_directory(&name[..name.len().saturating_sub(1)]).0.len(),
        };
        let is_last_resort = |entry: Entry| entry.matches_anything && !self.rules[entry.rule].is_terminal;
        let mut found = Vec::new();
        let mut has_type = !self.in_use.is_empty();
        for entry in self.entries_for(name).filter(|entry| !self.in_use.contains(&entry.rule)) {
            let rule = &self.rules[entry.rule];
            let (directory, rest) = name.split_at(if entry.has_slash { 0 } else { directory_length });
            let Some(stem) = rule.targets[entry.target].stem(rest) else { continue };
            if stem.is_empty() && directory.is_empty() {
                continue;
            }
            has_type |= !entry.matches_anything;
            if rule.recipe.is_some() && !(has_type && is_last_resort(entry)) {
                found.push(Match {
                    entry,
                    stem: [directory, stem].concat(),
                    directory_length: directory.len(),
                });
            }
        }
        found.retain(|it| !(has_type && is_last_resort(it.entry)));
        found.sort_by_key(|it| (it.stem.len(), it.entry.rule, it.entry.target));
        found
    }

    fn search(
        &mut self,
        wanted: Wanted,
        locator: &mut Locator,
        update: &mut Update,
    ) -> Result<Option<Way>, Fatal> {
        let matches = self.matches(wanted.name);
        let diagnostics = &mut update.context.makefile.diagnostics;
        diagnostics.spend(1 + matches.len())?;
        if self.in_use.len() > LONGEST_CHAIN {
            let message = format!("a chain of pattern rules is longer than {LONGEST_CHAIN}");
            return Err(diagnostics.refuse(&message, "name some of its files in explicit rules"));
        }
        let mut attempt = Attempt { wanted, may_chain: false, has_met_a_name: false };
        for may_chain in [false, true] {
            attempt.may_chain = may_chain;
            for matched in &matches {
                if may_chain && self.rules[matched.entry.rule].is_terminal {
                    continue;
                }

                self.in_use.push(matched.entry.rule);
                let sources = self.try_rule(matched, &mut attempt, locator, update);
                self.in_use.pop();
                if let Some(sources) = sources? {
                    return Ok(Some(Way { matched: matched.clone(), sources }));
                }
            }
        }
        if attempt.has_met_a_name && !wanted.is_lenient {
            return self.search(Wanted { is_lenient: true, ..wanted }, locator, update);
        }
        Ok(None)
    }

    /// The rule's sources. `None` if any of them neither exists, nor ought to, nor can be made.
    fn try_rule(
        &mut self,
        matched: &Match,
        attempt: &mut Attempt,
        locator: &mut Locator,
        update: &mut Update,
    ) -> Result<Option<Vec<Link>>, Fatal> {
        let (directory, stem) = matched.stem.split_at(matched.directory_length);
        let mut links = Vec::new();
        match &self.rules.clone()[matched.entry.rule].sources {
            PatternSources::Listed(listed) => {
                for (pattern, kind) in listed {
                    for name in names_for(pattern, directory, stem, update)? {
                        let source = Named { name, kind: *kind, is_mentioned: !pattern.has_percent() };
                        let Some(link) = self.obtain(source, attempt, locator, update)? else {
                            return Ok(None);
                        };
                        links.push(link);
                    }
                }
            }
            PatternSources::Deferred(text) => {
                let Wanted { name, visited, .. } = attempt.wanted;
                let node = visited.unwrap_or_else(|| update.context.makefile.graph.intern(name));
                let scope = scope_for(node, Moment::Planning(Some(&matched.stem)), update)?;
                let mut deferred = DeferredSources::new(text, directory);
                while let Some(sources) = update.evaluator().expand_next(&mut deferred, &scope)? {
                    for source in sources {
                        let Some(link) = self.obtain(source, attempt, locator, update)? else {
                            return Ok(None);
                        };
                        links.push(link);
                    }
                }
            }
        }
        Ok(Some(links))
    }

    fn obtain(
        &mut self,
        source: Named,
        attempt: &mut Attempt,
        locator: &mut Locator,
        update: &mut Update,
    ) -> Result<Option<Link>, Fatal> {
        let name = &source.name[..];
        if self.impossible.contains(name) {
            return Ok(None);
        }
        let Wanted { visited, is_lenient, .. } = attempt.wanted;
        let known = update.definitions.rules.known(name, &update.context.makefile.graph);
        let is_written = |known| {
            let target = visited.map(|visited| update.target(update.visits.subject(visited)));
            target.is_some_and(|target| target.sources.iter().any(|source| source.node == known))
        };
        let ought_to_exist = known
            .is_some_and(|known| is_lenient || update.target(known).is(Marks::TARGET) || is_written(known));
        if ought_to_exist || exists(name, locator, update) {
            return Ok(Some((source, None)));
        }
        attempt.has_met_a_name |= known.is_some();
        if !attempt.may_chain {
            return Ok(None);
        }
        match self.search(Wanted { name, visited: None, is_lenient }, locator, update)? {
            Some(way) => return Ok(Some((source, Some(way)))),
            None if known.is_none() => drop(self.impossible.insert(source.name)),
            None => {}
        }
        Ok(None)
    }

    /// Enters the rule as if the makefile had written it for this target.
    fn enter(&self, node: NodeId, Way { matched, sources }: Way, update: &mut Update) {
        let rule = &self.rules[matched.entry.rule];
        let mut added = Vec::with_capacity(sources.len());
        for (Named { name, kind, is_mentioned }, way) in sources {
            let modes = update.definitions.rules.modes;
            // `.SECONDARY:` is about the names that the makefiles' own rules have.
            let is_beyond_secondary = is_mentioned
                && modes.all_secondary
                && update.definitions.rules.known(&name, &update.context.makefile.graph).is_none();
            let source = update.evaluator().enter(&name);
            let is_spared = modes.none_intermediate;
            let is_unmentioned = !is_mentioned && !update.target(source).is(Marks::MENTIONED);
            let is_from_static_pattern =
                is_unmentioned && update.target(node).sources.iter().any(|own| own.node == source);
            let target = &mut update.definitions.rules[source];
            if is_beyond_secondary {
                target.marks |= Marks::NOT_INTERMEDIATE;
            }
            if is_mentioned {
                target.marks |= Marks::MENTIONED;
            }
            if rule.is_terminal && way.is_none() {
                target.marks |= Marks::SEARCHED;
            }
            let is_made_by_pattern = way.is_some() || is_from_static_pattern || target.is(Marks::TARGET);
            if let Some(way) = way.filter(|_| target.recipe.is_none()) {
                self.enter(source, way, update);
            }
            let target = &mut update.definitions.rules[source];
            if is_made_by_pattern && !is_spared && !target.is(Marks::MENTIONED | Marks::NOT_INTERMEDIATE) {
                target.marks |= Marks::INTERMEDIATE;
            }
            added.push(Source { node: source, kind });
        }
        let (directory, stem) = matched.stem.split_at(matched.directory_length);
        let extra = &update.definitions.rules.extra_sources;
        if extra.iter().all(|source| source.node != node) {
            added.extend(extra);
        }
        let mut group = Vec::new();
        for (position, pattern) in rule.targets.iter().enumerate() {
            let is_own = position == matched.entry.target;
            let member = if is_own {
                node
            } else {
                update.evaluator().enter(&[directory, &pattern.filled(stem)].concat())
            };
            // `.PRECIOUS: %.o` holds for all that the rule for `%.o` makes.
            let named =
                update.context.makefile.graph.find(pattern.text()).map(|named| update.target(named).marks);
            let mut lent = named.unwrap_or_default() & (Marks::PRECIOUS | Marks::NOT_INTERMEDIATE);
            if update.target(member).is(Marks::INTERMEDIATE) {
                lent -= Marks::NOT_INTERMEDIATE;
            }
            update.definitions.rules[member].marks |= lent | Marks::TARGET;
            group.push(member);
        }
        let target = &mut update.definitions.rules[node];
        target.marks |= Marks::SEARCHED;
        target.recipe = rule.recipe;
        target.sources.reserve_exact(added.len());
        target.sources.splice(0..0, added);
        target.set_stem(matched.stem);
        if group.len() > 1 {
            target.set_group(group.into());
        }
    }
}

/// What one of a rule's sources stands for. `directory` is what the target has before the part that matched.
fn names_for(
    pattern: &Pattern,
    directory: &[u8],
    stem: &[u8],
    update: &mut Update,
) -> Result<Vec<Vec<u8>>, Fatal> {
    let mut name = if pattern.has_percent() { directory.to_vec() } else { Vec::new() };
    pattern.fill(stem, &mut name);
    name.drain(..name.len() - without_dot(&name).len());
    let mut names = if has_wildcard(pattern.text()) { update.evaluator().glob(&name)? } else { Vec::new() };
    if names.is_empty() && !name.is_empty() {
        names.push(name);
    }
    Ok(names)
}

fn exists(name: &[u8], locator: &mut Locator, update: &Update) -> bool {
    match archive_member(name) {
        Some((archive, member)) => Archive::read(archive).is_ok_and(|it| it.time_of(member).exists()),
        None => locator.directories.exists(name) || locator.along_path(name, false, update).is_some(),
    }
}
