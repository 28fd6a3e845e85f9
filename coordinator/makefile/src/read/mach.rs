//! The two kinds of line that Mach adds: `%` rules and conditional macros.

use super::split::{split_command, take_targets};
use crate::assignment::{Assignment, Kind};
use crate::expand::{Context, Expander};
use crate::text::{bracketed_word, contains, fields, trim, trim_start};
use crate::variables::Table;
use crate::{Attributes, Fatal, NodeId, PatternRule};

/// The parts of `targets := NAME = value`, given the assignment that the line could be mistaken for.
pub(super) fn within<'t>(outer: &Assignment<'t>) -> Option<(&'t [u8], Assignment<'t>)> {
    if outer.kind != Kind::Expand {
        return None;
    }
    let inner = Assignment::parse(outer.value, false)?;
    (inner.kind != Kind::Expand).then_some((outer.name, inner))
}

/// The same parts, of a line that is no assignment since it names several targets.
pub(super) fn of_several(line: &[u8]) -> Option<(&[u8], Assignment<'_>)> {
    let (_, cursor) = take_targets(line, false, b"");
    Some((cursor.since(0), Assignment::parse(cursor.rest().strip_prefix(b":=")?, false)?))
}

pub(super) fn conditional_macro(
    targets: &[u8],
    assignment: &Assignment,
    expander: &mut Expander,
) -> Result<(), Fatal> {
    for name in fields(&expander.expanded(targets, Context::GLOBAL)?) {
        let node = expander.targets().node(name);
        match within(assignment) {
            Some((targets, inner)) => conditional_macro(targets, &inner, expander)?,
            None => drop(assignment.carry_out(Table::Target(node), expander)?),
        }
    }
    Ok(())
}

/// The node of a `%` rule, and the command on its line, if any.
type PatternLine<'t> = (NodeId, Option<&'t [u8]>);

/// `None` for any other line.
pub(super) fn pattern_rule<'t>(
    line: &'t [u8],
    expander: &mut Expander,
) -> Result<Option<PatternLine<'t>>, Fatal> {
    let (_, mut cursor) = take_targets(line, false, b"");
    let targets = expander.expanded(cursor.since(0), Context::GLOBAL)?;
    if !targets.contains(&b'%') || !(cursor.eat(b"::") || cursor.eat(b":")) {
        return Ok(None);
    }
    let (mut rest, command) = split_command(cursor.rest());
    let mut sources = Vec::new();
    while let text @ [_, ..] = trim_start(rest) {
        let word;
        (word, rest) = text.split_at(bracketed_word(text));
        // `$%` is known only once the rule has matched.
        if [&b"$%"[..], b"$(%", b"${%"].iter().any(|form| contains(word, form)) {
            sources.push(word.to_vec());
        } else {
            let names = expander.expanded(word, Context::GLOBAL)?;
            sources.extend(expander.targets().wildcards().names(&names)?);
        }
    }
    let guard_of = |name: &[u8]| Attributes::of_source(name).unwrap_or_default() & Attributes::GUARDS;
    let guards: Attributes = sources.iter().map(|name| guard_of(name)).collect();
    sources.retain(|name| guard_of(name).is_empty());
    let rule = expander.graph.add_unlisted(trim(&targets));
    expander.graph[rule].attributes = Attributes::TRANSFORM | guards;
    let targets = fields(&targets).map(<[u8]>::to_vec).collect();
    expander.graph.pattern_rules.push(PatternRule { targets, sources, rule });
    Ok(Some((rule, command)))
}
