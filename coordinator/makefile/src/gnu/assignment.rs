//! Recognises an assignment, and carries out its operator for the whole make, for a target or for a pattern.

use std::rc::Rc;

use super::definitions::{Modifiers, Operator, PatternVariable};
use super::expander::{Done, Expander};
use super::mistake::Mistake;
use super::pattern::Pattern;
use super::scope::{Scope, SetId};
use super::shell::{Trim, capture};
use super::syntax::{after_reference, first_word};
use super::variables::{Home, Origin, Symbol, Variable};
use crate::budget::COPIED_PER_STEP;
use crate::text::{double_dollars, is_blank, trim_start};
use crate::{Fatal, NodeId};

#[derive(Clone, Copy)]
pub(super) struct Assignment<'t> {
    /// Not expanded yet.
    pub name: &'t [u8],
    pub operator: Operator,
    pub value: &'t [u8],
}

/// What a line with its `export`, `override` and `private` comes to.
pub(super) enum Statement<'t> {
    Assign(Assignment<'t>),
    Define(&'t [u8]),
    Undefine(&'t [u8]),
}

impl Modifiers {
    pub fn of(origin: Origin) -> Modifiers {
        Modifiers { origin, is_exported: None, is_private: false }
    }
}

impl<'t> Statement<'t> {
    pub fn parse(mut line: &'t [u8]) -> Option<(Statement<'t>, Modifiers)> {
        let mut modifiers = Modifiers::of(Origin::File);
        loop {
            if let Some(assignment) = Assignment::parse(line) {
                return Some((Statement::Assign(assignment), modifiers));
            }
            let (word, rest) = first_word(line);
            match word {
                b"export" | b"unexport" => modifiers.is_exported = Some(word == b"export"),
                b"override" => modifiers.origin = Origin::Override,
                b"private" => modifiers.is_private = true,
                b"define" => return Some((Statement::Define(rest), modifiers)),
                b"undefine" => return Some((Statement::Undefine(rest), modifiers)),
                _ => return None,
            }
            line = rest;
        }
    }
}

impl<'t> Assignment<'t> {
    pub fn parse(line: &'t [u8]) -> Option<Self> {
        let line = trim_start(line);
        let mut end = 0;
        loop {
            let after_blanks =
                if is_blank(*line.get(end)?) { trim_start(&line[end..]) } else { &line[end..] };
            let (operator, value) = match after_blanks {
                [b'=', value @ ..] => (Operator::Recursive, value),
                [b':', b'=', value @ ..] | [b':', b':', b'=', value @ ..] => (Operator::Simple, value),
                [b':', b':', b':', b'=', value @ ..] => (Operator::Escaped, value),
                [b'+', b'=', value @ ..] => (Operator::Append, value),
                [b'?', b'=', value @ ..] => (Operator::IfUndefined, value),
                [b'!', b'=', value @ ..] => (Operator::Shell, value),
                _ => {
                    end = match line[end] {
                        b' ' | b'\t' | b':' | b'#' => return None,
                        b'$' => after_reference(line, end),
                        _ => end + 1,
                    };
                    continue;
                }
            };
            return Some(Assignment { name: &line[..end], operator, value: trim_start(value) });
        }
    }

    pub fn expand_name(&self, expander: &mut Expander) -> Result<Vec<u8>, Fatal> {
        let name = expander.expanded(self.name)?;
        if name.is_empty() { Err(expander.fail_line(Mistake::EmptyVariableName)) } else { Ok(name) }
    }

    pub fn carry_out_for_target(
        &self,
        target: NodeId,
        modifiers: Modifiers,
        expander: &mut Expander,
    ) -> Done {
        let set = expander.definitions.variables.set_of_target(target);
        let scope = Scope::of_set(set);
        let expander = &mut expander.within(&scope);
        let name = self.expand_name(expander)?;
        let symbol = assign(Some(set), &name, self.operator, self.value, modifiers, expander)?;
        yield_to_command_line(set, symbol, expander);
        Ok(())
    }

    pub fn keep_for_pattern(
        &self,
        pattern: Pattern<'static>,
        modifiers: Modifiers,
        expander: &mut Expander,
    ) -> Done {
        let name = self.expand_name(expander)?;
        let value = match self.operator {
            Operator::Simple => double_dollars(&expander.expanded(self.value)?),
            _ => self.value.to_vec(),
        };
        let length = pattern.text().len();
        let at = expander.diagnostics.at;
        let kept = &mut expander.definitions.pattern_variables;
        let position = kept.partition_point(|other| other.pattern.text().len() <= length);
        let variable = PatternVariable { pattern, name, operator: self.operator, value, modifiers, at };
        kept.insert(position, Rc::new(variable));
        Ok(())
    }
}

/// The variables that patterns give a target.
pub(super) fn pattern_set(target: NodeId, expander: &mut Expander) -> Result<Option<SetId>, Fatal> {
    let definitions = &mut *expander.definitions;
    if definitions.pattern_variables.is_empty() {
        return Ok(None);
    }
    if let Some(&known) = definitions.pattern_sets.get(&target) {
        return Ok(known);
    }
    let name = expander.graph.name(target);
    let fits = |it: &&Rc<PatternVariable>| it.pattern.stem(name).is_some_and(|stem| !stem.is_empty());
    let matching = Vec::from_iter(definitions.pattern_variables.iter().filter(fits).cloned());
    let set = (!matching.is_empty()).then(|| definitions.variables.new_set());
    if let Some(set) = set {
        let scope = Scope::of_set(set);
        let expander = &mut expander.within(&scope);
        for it in matching {
            let outer = std::mem::replace(&mut expander.diagnostics.at, it.at);
            let symbol = assign(Some(set), &it.name, it.operator, &it.value, it.modifiers, expander);
            expander.diagnostics.at = outer;
            yield_to_command_line(set, symbol?, expander);
        }
    }
    expander.definitions.pattern_sets.insert(target, set);
    Ok(set)
}

/// The command line wins over a target's variable too, unless that has `override`.
fn yield_to_command_line(set: SetId, symbol: Symbol, expander: &mut Expander) {
    let variables = &mut expander.definitions.variables;
    let is_strong =
        |global: &&Variable| matches!(global.origin, Origin::CommandLine | Origin::EnvironmentOverride);
    if let Some(global) = variables.get(None, symbol).filter(is_strong).cloned()
        && let Some(own) = variables.get_mut(Some(set), symbol).filter(|own| own.origin != Origin::Override)
    {
        *own = Variable { is_exported: own.is_exported, is_private: own.is_private, ..global };
    }
}

/// `name` has been expanded, and `value` has not.
pub(super) fn assign(
    home: Home,
    name: &[u8],
    operator: Operator,
    value: &[u8],
    modifiers: Modifiers,
    expander: &mut Expander,
) -> Result<Symbol, Fatal> {
    expander.diagnostics.spend(value.len() / COPIED_PER_STEP)?;
    let symbol = expander.definitions.variables.intern(name);
    let at = expander.diagnostics.at;
    let new = |value, is_recursive| Variable::new(value, is_recursive, modifiers.origin, at);
    let variable = match operator {
        Operator::IfUndefined if expander.lookup(name).is_some() => None,
        Operator::Recursive | Operator::IfUndefined => Some(new(value.to_vec(), true)),
        Operator::Simple => Some(new(expander.expanded(value)?, false)),
        Operator::Escaped => Some(new(double_dollars(&expander.expanded(value)?), true)),
        Operator::Shell => {
            let command = expander.expanded(value)?;
            let mut output = Vec::new();
            capture(&command, Trim::Last, expander, &mut output)?;
            Some(new(output, true))
        }
        Operator::Append => appended(home, symbol, new(value.to_vec(), true), expander)?,
    };
    let variables = &mut expander.definitions.variables;
    let size = variable.as_ref().map_or(0, |variable| variable.value.len());
    if let Some(variable) = variable {
        variables.define(home, symbol, variable);
    }
    if let Some(is_exported) = modifiers.is_exported {
        variables.export(home, symbol, is_exported);
    }
    if let Some(variable) = variables.get_mut(home, symbol) {
        variable.is_private |= modifiers.is_private;
    }
    expander.diagnostics.check_size(size)?;
    Ok(symbol)
}

/// The variable after a `+=` of `addition`, or `None` if it stays as it is.
fn appended(
    home: Home,
    symbol: Symbol,
    addition: Variable,
    expander: &mut Expander,
) -> Result<Option<Variable>, Fatal> {
    let name = expander.definitions.variables.name(symbol).clone();
    let find = |expander: &Expander| match home {
        None => expander.lookup(&name),
        Some(_) => expander.definitions.variables.get(home, symbol).cloned(),
    };
    let Some(is_recursive) = find(expander).map(|old| old.is_recursive) else {
        return Ok(Some(Variable { appends: home.is_some(), ..addition }));
    };
    let text = if is_recursive { addition.value.to_vec() } else { expander.expanded(&addition.value)? };
    let old = find(expander);
    let variables = &mut expander.definitions.variables;
    if text.is_empty() || !variables.yields_to(home, symbol, addition.origin) {
        return Ok(None);
    }
    let appends = home.is_some() && old.as_ref().is_some_and(|old| old.appends);
    let mut value = old.map(|old| old.value).unwrap_or_default();
    // The stored value lets go of the text, so that a long list grows in place.
    if let Some(stored) = variables.get_mut(home, symbol) {
        stored.value = addition.value.clone();
    }
    let whole = Rc::make_mut(&mut value);
    // More flags go before the command line's variables.
    let variables_start = (&name[..] == b"MAKEFLAGS").then(|| memchr::memmem::find(whole, b" -- ")).flatten();
    let end = whole.split_off(variables_start.unwrap_or(whole.len()));
    if !whole.is_empty() {
        whole.push(b' ');
    }
    whole.extend(text);
    whole.extend(end);
    Ok(Some(Variable { value, is_recursive, appends, ..addition }))
}
