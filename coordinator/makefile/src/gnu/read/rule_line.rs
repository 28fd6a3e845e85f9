//! A line that is neither an assignment nor a directive. Only expanding it shows whether it is a rule, a target's
//! variable, or nothing at all.

use std::borrow::Cow;

use super::rule::Rule;
use crate::Fatal;
use crate::gnu::assignment::{Assignment, Statement};
use crate::gnu::definitions::{Modifiers, Stage};
use crate::gnu::expander::{Done, Expander};
use crate::gnu::mistake::Mistake;
use crate::gnu::names::{Wildcards, names};
use crate::gnu::pattern::Pattern;
use crate::gnu::rules::Marks;
use crate::gnu::special::note_modes;
use crate::gnu::syntax::{after_reference, find_unquoted, find_unquoted_byte, join_continuations, truncate};
use crate::gnu::variables::Origin;
use crate::text::{ByteSet, is_blank, trim, trim_start};

const ENDS_RULE: ByteSet = ByteSet::of(b";#$");

/// A line, cut at its first colon.
struct Halves<'t> {
    targets: Vec<u8>,
    /// What came after the colon in the word that held it.
    expanded: Vec<u8>,
    unexpanded: &'t [u8],
}

/// `line` is as it was written.
pub(super) fn read(line: &[u8], expander: &mut Expander) -> Result<Option<Rule>, Fatal> {
    let is_posix = expander.definitions.rules.modes.is_posix;
    let mut head = Cow::Borrowed(line);
    let mut command = None;
    if memchr::memchr2(b';', b'#', line).is_some()
        && let Some(end) = find_unquoted(&mut head, 0, &ENDS_RULE)
    {
        command = (head[end] == b';').then(|| head[end + 1..].to_vec());
        truncate(&mut head, end);
    }
    let head = join_continuations(&head, is_posix);
    if trim_start(&head).is_empty() && command.is_some() {
        return Err(expander.fail_line(Mistake::RecipeWithoutRule));
    }
    let Some(mut halves) = split(line, &head, &mut command, expander)? else { return Ok(None) };
    let is_grouped = halves.targets.pop_if(|last| *last == b'&').is_some();
    let is_double_colon = halves.expanded.first() == Some(&b':');
    let expanded = &halves.expanded[usize::from(is_double_colon)..];
    let mut rule = Rule {
        targets: names(&halves.targets, Wildcards::Expanded, expander)?,
        is_double_colon,
        is_grouped,
        target_pattern: None,
        sources: Vec::new(),
        commands: Vec::new(),
        at: expander.diagnostics.at,
    };
    if rule.targets.is_empty() {
        return Ok(Some(rule));
    }
    if expanded.contains(&b'=') || memchr::memchr(b'=', halves.unexpanded).is_some() {
        let mut text = [expanded, halves.unexpanded].concat();
        if let Some((Statement::Assign(_), _)) = Statement::parse(&text) {
            // In a value, a semicolon is just text.
            if let Some(command) = &command {
                text.push(b';');
                text.extend_from_slice(&join_continuations(command, is_posix));
            }
            if let Some((Statement::Assign(assignment), modifiers)) = Statement::parse(&text) {
                assign_for_each(&rule.targets, assignment, modifiers, expander)?;
            }
            return Ok(None);
        }
    }
    let mut unexpanded = Cow::Borrowed(halves.unexpanded);
    find_unquoted_byte(&mut unexpanded, b'=');
    let mut sources = expanded.to_vec();
    expander.expand(&unexpanded, &mut sources)?;
    let mut sources = Cow::Owned(sources);
    if command.is_none() {
        command = take_command(&mut sources);
    }
    if let Some(colon) = find_unquoted_byte(&mut sources, b':') {
        rule.target_pattern = Some(target_pattern(&sources[..colon], expander)?);
        sources = sources[colon + 1..].to_vec().into();
        find_unquoted_byte(&mut sources, b':');
    }
    rule.sources = sources.into_owned();
    if let Some(command) = command {
        rule.add_command(&command, rule.at, expander.definitions.recipe_prefix);
    }
    note_modes(&rule.targets, expander.definitions);
    offer_default_goal(&rule.targets, expander);
    Ok(Some(rule))
}

fn take_command(text: &mut Cow<[u8]>) -> Option<Vec<u8>> {
    let semicolon = find_unquoted_byte(text, b';')?;
    let command = text[semicolon + 1..].to_vec();
    truncate(text, semicolon);
    Some(command)
}

/// Expands a word at a time until there is a colon, since a target's variable must not be expanded yet. `None` if
/// the line comes to nothing.
fn split<'t>(
    line: &[u8],
    head: &'t [u8],
    command: &mut Option<Vec<u8>>,
    expander: &mut Expander,
) -> Result<Option<Halves<'t>>, Fatal> {
    let mut targets = Vec::new();
    let mut rest = trim_start(head);
    while !rest.is_empty() {
        let (word, after) = rest.split_at(word_length(rest));
        rest = after;
        let mut expanded = Cow::Owned(expander.expanded(word)?);
        if command.is_none()
            && let Some(mut text) = take_command(&mut expanded)
        {
            expander.expand(std::mem::take(&mut rest), &mut text)?;
            *command = Some(text);
        }
        if let Some(colon) = find_unquoted_byte(&mut expanded, b':') {
            targets.extend_from_slice(&expanded[..colon]);
            return Ok(Some(Halves { targets, expanded: expanded[colon + 1..].to_vec(), unexpanded: rest }));
        }
        targets.extend_from_slice(&expanded);
        targets.push(b' ');
        expander.diagnostics.check_size(targets.len())?;
        rest = trim_start(rest);
    }
    if trim(&targets).is_empty() {
        return Ok(None);
    }
    let text = trim_start(line);
    let mistake = if expander.definitions.recipe_prefix == b'\t' && line.starts_with(b"        ") {
        Mistake::SpacesForTab
    } else if text.starts_with(b"ifeq") || text.starts_with(b"ifneq") {
        Mistake::NoBlankAfterIfeq
    } else {
        Mistake::MissingSeparator
    };
    Err(expander.fail_line(mistake))
}

/// A word ends at a blank, or after the colons that follow it. References and quoted characters are part of it.
fn word_length(text: &[u8]) -> usize {
    let mut end = 0;
    while end < text.len() && !is_blank(text[end]) {
        end = match text[end..] {
            [b':', b':', ..] => return end + 2,
            [b':', ..] => return end + 1,
            [b'$', ..] => after_reference(text, end),
            [b'\\', _, ..] => end + 2,
            _ => end + 1,
        };
    }
    end
}

fn target_pattern(text: &[u8], expander: &mut Expander) -> Result<Pattern<'static>, Fatal> {
    let mut words = names(text, Wildcards::Kept, expander)?;
    let mistake = match (words.pop().map(Pattern::new), words.is_empty()) {
        (None, _) => Mistake::MissingTargetPattern,
        (Some(_), false) => Mistake::SeveralTargetPatterns,
        (Some(pattern), true) if pattern.has_percent() => return Ok(pattern),
        (Some(_), true) => Mistake::TargetPatternWithoutPercent,
    };
    Err(expander.fail_line(mistake))
}

fn assign_for_each(
    targets: &[Vec<u8>],
    assignment: Assignment,
    modifiers: Modifiers,
    expander: &mut Expander,
) -> Done {
    for name in targets {
        let pattern = Pattern::new(&name[..]);
        expander.diagnostics.spend(1)?;
        if pattern.has_percent() {
            assignment.keep_for_pattern(pattern.into_owned(), modifiers, expander)?;
        } else {
            let target = expander.enter(pattern.text(), Marks::MENTIONED);
            assignment.carry_out_for_target(target, modifiers, expander)?;
        }
    }
    Ok(())
}

/// The first target that is neither special nor a pattern is the default goal.
fn offer_default_goal(targets: &[Vec<u8>], expander: &mut Expander) {
    let definitions = &mut *expander.definitions;
    if definitions.stage != Stage::Makefiles
        || definitions.variables.global(b".DEFAULT_GOAL").is_some_and(|goal| !goal.value.is_empty())
    {
        return;
    }
    let suffixes = &definitions.rules.suffixes;
    let is_suffix_rule = |name: &[u8]| {
        let mut rests = suffixes.iter().filter_map(|suffix| name.strip_prefix(&suffix[..]));
        rests.any(|rest| rest.is_empty() || suffixes.iter().any(|suffix| suffix == rest))
    };
    let mut plain = targets.iter().take_while(|name| !name.contains(&b'%'));
    if let Some(goal) =
        plain.find(|name| (!name.starts_with(b".") || name.contains(&b'/')) && !is_suffix_rule(name))
    {
        definitions.variables.set(b".DEFAULT_GOAL", goal, false, Origin::File);
    }
}
