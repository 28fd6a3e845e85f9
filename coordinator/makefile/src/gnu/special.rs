//! What special targets mean: some as soon as they are read, and most once all makefiles have been.

use super::builtins;
use super::definitions::Definitions;
use super::expander::{Done, Expander};
use super::mistake::Mistake;
use super::rules::{Kind, Marks, Source};
use super::sources::enter_sources;
use crate::text::fields;
use crate::{Attributes, Fatal, NodeId, Span};

fn guard_of(name: &[u8]) -> Attributes {
    Attributes::of_source(name).unwrap_or_default() & Attributes::GUARDS
}

/// ferry's `.NOEXPORT` and `.NOCACHE`, as a rule's target or among its sources. They are no files, so they are taken out
/// of `sources`.
pub(super) fn take_guards(
    targets: &[Vec<u8>],
    sources: &mut Vec<u8>,
    recipe: Option<NodeId>,
    expander: &mut Expander,
) {
    let guards = &mut expander.graph.guards;
    for guard in targets.iter().map(|name| guard_of(name)).filter(|guard| !guard.is_empty()) {
        // Not so `.NOEXPORT:`, which ends each of automake's makefiles and is about variables there.
        if guard == Attributes::NOCACHE && fields(sources).next().is_none() {
            guards.add(b"*", guard);
        }
        for name in fields(sources) {
            guards.add(name, guard);
        }
    }
    let mut marks = memchr::memchr_iter(b'N', sources);
    if !marks.any(|at| sources[at..].starts_with(b"NOEXPORT") || sources[at..].starts_with(b"NOCACHE")) {
        return;
    }
    let given: Attributes = fields(sources).map(guard_of).collect();
    if given.is_empty() || targets.iter().any(|name| name == b".PHONY") {
        return;
    }
    *sources = Vec::from_iter(fields(sources).filter(|name| guard_of(name).is_empty())).join(&b' ');
    match recipe {
        Some(recipe) => expander.graph[recipe].attributes |= given,
        None => {
            for name in targets {
                guards.add(name, given);
            }
        }
    }
}

/// Some special targets bear on how the very next line is read.
pub(super) fn note_modes(targets: &[Vec<u8>], definitions: &mut Definitions) {
    for name in targets {
        match &name[..] {
            b".POSIX" if !definitions.rules.modes.is_posix => {
                definitions.rules.modes.is_posix = true;
                builtins::define_posix_variables(&mut definitions.variables);
            }
            b".SECONDEXPANSION" => definitions.rules.modes.expands_again = true,
            b".ONESHELL" => definitions.rules.modes.has_one_shell = true,
            _ => {}
        }
    }
}

/// Comes for each target of a rule, before it gains that rule's sources.
#[inline]
pub(super) fn note_target(
    name: &[u8],
    node: NodeId,
    is_bare: bool,
    recipe: Option<NodeId>,
    expander: &mut Expander,
) {
    let definitions = &mut *expander.definitions;
    match name {
        b".DEFAULT" if is_bare && recipe.is_none() => definitions.rules[node].recipe = None,
        b".SUFFIXES" if is_bare => {
            definitions.rules.suffixes.clear();
            definitions.rules[node].sources.clear();
        }
        _ => {}
    }
}

/// The sources of a special target. `None` if no rule has it as its target.
pub(super) fn sources_of(name: &str, expander: &mut Expander) -> Result<Option<Vec<NodeId>>, Fatal> {
    let rules = &expander.definitions.rules;
    let Some(node) = expander.graph.find(name.as_bytes()).filter(|&node| rules[node].is(Marks::TARGET))
    else {
        return Ok(None);
    };
    let holders = std::iter::once(&node).chain(rules[node].double_colon_rules());
    let written = Vec::from_iter(holders.flat_map(|&holder| &rules[holder].sources).copied());
    let mut nodes = Vec::with_capacity(written.len());
    for Source { node, kind } in written {
        if kind.contains(Kind::DEFERRED) {
            let text = expander.graph.name(node).to_vec();
            let text = expander.expanded(&text)?;
            nodes.extend(enter_sources(&text, expander)?.iter().map(|source| source.node));
        } else {
            nodes.push(node);
        }
    }
    Ok(Some(nodes))
}

/// Gives the sources of a special target their marks. True if it is a target without sources.
fn mark(name: &str, marks: Marks, expander: &mut Expander) -> Result<bool, Fatal> {
    let Some(sources) = sources_of(name, expander)? else { return Ok(false) };
    for &node in &sources {
        let target = &mut expander.definitions.rules[node];
        if marks.contains(Marks::INTERMEDIATE) && target.is(Marks::NOT_INTERMEDIATE) {
            let target = expander.graph.name(node).to_vec();
            return Err(
                expander.fail(Span::default(), Mistake::IntermediateAndNot { target: &target, other: name })
            );
        }
        target.marks |= marks;
    }
    Ok(sources.is_empty())
}

/// After the last makefile.
pub(super) fn apply_all(expander: &mut Expander) -> Done {
    mark(".PRECIOUS", Marks::PRECIOUS, expander)?;
    mark(".LOW_RESOLUTION_TIME", Marks::LOW_RESOLUTION, expander)?;
    mark(".PHONY", Marks::PHONY | Marks::TARGET, expander)?;
    let none_intermediate = mark(".NOTINTERMEDIATE", Marks::NOT_INTERMEDIATE, expander)?;
    mark(".INTERMEDIATE", Marks::INTERMEDIATE, expander)?;
    let all_secondary = mark(".SECONDARY", Marks::INTERMEDIATE | Marks::SECONDARY, expander)?;
    if none_intermediate && all_secondary {
        return Err(expander.fail(Span::default(), Mistake::AllIntermediateAndNot));
    }
    expander.graph.switches.ignore_errors = mark(".IGNORE", Marks::IGNORE, expander)?;
    expander.graph.switches.silent = mark(".SILENT", Marks::SILENT, expander)?;
    expander.graph.switches.not_parallel = mark(".NOTPARALLEL", Marks::NOT_PARALLEL, expander)?;
    expander.graph.switches.delete_on_error = sources_of(".DELETE_ON_ERROR", expander)?.is_some();
    let exports_all = sources_of(".EXPORT_ALL_VARIABLES", expander)?.is_some();
    let definitions = &mut *expander.definitions;
    definitions.variables.exports_all |= exports_all;
    let rules = &mut definitions.rules;
    rules.modes.none_intermediate = none_intermediate;
    rules.modes.all_secondary = all_secondary;
    rules.default_recipe = expander.graph.find(b".DEFAULT").and_then(|node| rules[node].recipe);
    Ok(())
}
