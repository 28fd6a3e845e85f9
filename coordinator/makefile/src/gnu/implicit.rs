//! Completes the list of pattern rules once the makefiles are read: suffix rules become pattern rules, and the
//! built-in ones come last.

use super::builtins::{PATTERN_RULES, suffix_recipe};
use super::expander::{Done, Expander};
use super::pattern::Pattern;
use super::rules::{Kind, PatternRule, PatternSources};
use super::special::sources_of;
use crate::{Command, Graph, NodeId, Span};

pub(super) fn complete(expander: &mut Expander) -> Done {
    for node in sources_of(".SUFFIXES", expander)?.unwrap_or_default() {
        let suffix = expander.graph.name(node).to_vec();
        expander.note_size(expander.definitions.rules.suffixes.len())?;
        if !expander.definitions.rules.suffixes.contains(&suffix) {
            expander.definitions.rules.suffixes.push(suffix);
        }
    }
    let suffixes = expander.definitions.rules.suffixes.clone();
    for from in &suffixes {
        expander.note_size(32 * suffixes.len())?;
        // This keeps the rules that match any name from files of a known type.
        add(Pattern::ending(from), Vec::new(), None, false, expander);
        for to in std::iter::once(&Vec::new()).chain(&suffixes).filter(|&to| to != from) {
            let Some(recipe) = recipe_for(from, to, expander) else { continue };
            if to == b".a" {
                add(Pattern::new(&b"(%.o)"[..]), vec![Pattern::ending(from)], Some(recipe), false, expander);
            }
            add(Pattern::ending(to), vec![Pattern::ending(from)], Some(recipe), false, expander);
        }
    }
    if !expander.definitions.flags.no_builtin_rules {
        for &(target, sources, is_terminal, recipe) in PATTERN_RULES {
            let sources = sources.split(' ').map(|source| Pattern::new(source.as_bytes())).collect();
            let recipe = builtin(target.as_bytes(), recipe, expander.graph);
            add(Pattern::new(target.as_bytes()), sources, Some(recipe), is_terminal, expander);
        }
    }
    Ok(())
}

fn recipe_for(from: &[u8], to: &[u8], expander: &mut Expander) -> Option<NodeId> {
    let name = [from, to].concat();
    let rules = &expander.definitions.rules;
    let written = expander
        .graph
        .find(&name)
        .map(|node| &rules[*rules[node].double_colon_rules().first().unwrap_or(&node)]);
    let Some((recipe, has_sources)) = written.and_then(|rule| Some((rule.recipe?, !rule.sources.is_empty())))
    else {
        if expander.definitions.flags.no_builtin_rules {
            return None;
        }
        let recipe = suffix_recipe(str::from_utf8(from).ok()?, str::from_utf8(to).ok()?)?;
        return Some(builtin(&name, &recipe, expander.graph));
    };
    if has_sources && !to.is_empty() {
        if rules.modes.is_posix {
            return None;
        }
        expander.warn(expander.graph[recipe].at, "warning: ignoring prerequisites on suffix rule definition");
    }
    Some(recipe)
}

fn builtin(name: &[u8], recipe: &str, graph: &mut Graph) -> NodeId {
    let node = graph.add_unlisted(name);
    let commands = recipe.lines().map(|line| Command { text: line.as_bytes().into(), at: Span::default() });
    graph[node].commands = commands.collect();
    node
}

fn add(
    target: Pattern<'static>,
    sources: Vec<Pattern<'static>>,
    recipe: Option<NodeId>,
    is_terminal: bool,
    expander: &mut Expander,
) {
    let sources = PatternSources::Listed(sources.into_iter().map(|source| (source, Kind::empty())).collect());
    let rule = PatternRule { targets: vec![target], sources, recipe, is_terminal };
    expander.definitions.rules.add_pattern_rule(rule, false);
}
