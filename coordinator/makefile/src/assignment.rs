//! Assignments: recognising one, and what each operator does.

use std::borrow::Cow;

use crate::expand::{Context, Expander};
use crate::text::{ByteSet, Cursor, double_dollars, is_blank, trim_end, trim_start};
use crate::variables::Table;
use crate::{Fatal, Locals, foreign};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Kind {
    /// `=`
    Plain,
    /// `+=`
    Append,
    /// `?=`
    Default,
    /// `:=`
    Expand,
    /// `::=`
    Immediate,
    /// `:::=`
    Quoted,
    /// `!=` and `:sh =`
    Shell,
}

pub(crate) struct Assignment<'t> {
    pub name: &'t [u8],
    pub kind: Kind,
    pub value: &'t [u8],
}

impl<'t> Assignment<'t> {
    /// A line is an assignment if one word, in which brackets may hide anything, comes before the operator.
    pub fn parse(line: &'t [u8], colon_in_names: bool) -> Option<Assignment<'t>> {
        let mut cursor = Cursor::new(line);
        cursor.take_while(is_blank);
        let line = cursor.rest();
        let mut cursor = Cursor::new(line);
        let mut depth = 0;
        let mut name_end = None;
        loop {
            static NOTABLE: ByteSet = ByteSet::of(b"(){} \t=+?!:");
            cursor.take_while(|byte| !NOTABLE.has(byte) && (name_end.is_none() || depth != 0));
            let (kind, length) = match *cursor.rest() {
                [] => return None,
                [byte @ (b'(' | b'{' | b')' | b'}'), ..]
                    if depth != 0 || !cursor.since(0).last().copied().is_some_and(is_blank) =>
                {
                    depth += if matches!(byte, b'(' | b'{') { 1 } else { -1 };
                    (None, 1)
                }
                _ if depth != 0 => (None, 1),
                [b' ' | b'\t', ..] => {
                    name_end = name_end.or(Some(cursor.at));
                    (None, 1)
                }
                [b'=', ..] => (Some(Kind::Plain), 1),
                [b'+', b'=', ..] => (Some(Kind::Append), 2),
                [b'?', b'=', ..] => (Some(Kind::Default), 2),
                [b'!', b'=', ..] => (Some(Kind::Shell), 2),
                [b':', b'=', ..] => (Some(Kind::Expand), 2),
                [b':', b':', b'=', ..] => (Some(Kind::Immediate), 3),
                [b':', b':', b':', b'=', ..] => (Some(Kind::Quoted), 4),
                [b':', ..] if !colon_in_names => return None,
                [b':', b's', b'h', ..] => (None, 3),
                _ if name_end.is_some() => return None,
                _ => (None, 1),
            };
            let before = cursor.since(0);
            cursor.at += length;
            let Some(kind) = kind else { continue };
            let (before, kind) = match trim_end(before).strip_suffix(b":sh") {
                Some(name) if kind == Kind::Plain => (name, Kind::Shell),
                _ => (before, kind),
            };
            let name = &before[..name_end.unwrap_or(usize::MAX).min(before.len())];
            return Some(Assignment { name, kind, value: trim_start(cursor.rest()) });
        }
    }

    /// Returns the name of the variable.
    pub fn carry_out(&self, table: Table, expander: &mut Expander) -> Result<Cow<'t, [u8]>, Fatal> {
        expander.diagnostics.spend(0)?;
        let locals;
        let context = match table {
            Table::Target(node) => {
                let target = Some(expander.graph.name(node).to_vec());
                locals = Locals { node: Some(node), target, ..Locals::default() };
                Context::target(&locals)
            }
            _ => Context::GLOBAL,
        };
        let name = expander.expanded(self.name, context)?;
        let written = self.value;
        if expander.diagnostics.lint && self.kind != Kind::Expand {
            expander.expanded(written, Context::PARSE)?;
        }
        let value = match self.kind {
            Kind::Default if expander.variables.lookup(&name, context.locals()).is_some() => return Ok(name),
            Kind::Plain if expander.dialect().macros.self_reference_is_old_value => {
                resolve_self_references(&name, written, context, expander)?.into()
            }
            Kind::Plain | Kind::Default => written.into(),
            Kind::Append => {
                if matches!(table, Table::Target(_)) && expander.dialect().syntax.target_assignments {
                    foreign::check_target_append(&name, table, expander.variables, expander.diagnostics);
                }
                let immediate =
                    expander.variables.get(table, &name).is_some_and(|variable| variable.immediate);
                let added = if immediate {
                    double_dollars(&expander.expanded(written, context)?).into()
                } else {
                    Cow::from(written)
                };
                let length = expander.variables.append(table, &name, &added, expander.diagnostics);
                return expander.diagnostics.check_size(length).map(|()| name);
            }
            Kind::Expand => {
                // So that `X := ${X} more` does not keep a reference to itself.
                if written.contains(&b'$') && expander.variables.lookup(&name, context.locals()).is_none() {
                    expander.variables.store(table, &name, b"", expander.diagnostics);
                }
                expander.expanded(written, Context { keep_dollars: true, keep_undefined: true, ..context })?
            }
            Kind::Immediate | Kind::Quoted => double_dollars(&expander.expanded(written, context)?).into(),
            Kind::Shell => {
                let command = expander.expanded(written, Context { strict: true, ..Context::OVERRIDING })?;
                let (output, problem) = expander.command_output(&command)?;
                if let Some(problem) = problem {
                    expander.diagnostics.warn(problem);
                }
                output.into()
            }
        };
        expander.diagnostics.check_size(value.len())?;
        expander.variables.assign(table, &name, &value, expander.diagnostics);
        if self.kind == Kind::Immediate {
            expander.variables.set_immediate(table, &name);
        }
        Ok(name)
    }
}

/// Replaces the references to `name` in its own new value by what they stand for now.
fn resolve_self_references(
    name: &[u8],
    text: &[u8],
    context: Context,
    expander: &mut Expander,
) -> Result<Vec<u8>, Fatal> {
    let mut cursor = Cursor::new(text);
    let mut out = Vec::new();
    let old = expander.variables.lookup(name, context.locals()).unwrap_or_default();
    while cursor.copy_to_dollar(&mut out) {
        let after_name = match cursor.rest() {
            [_, b'(' | b'{', inner @ ..] => inner.strip_prefix(name).and_then(<[u8]>::first),
            _ => None,
        };
        if matches!(after_name, Some(b':' | b'/' | b';' | b'?')) {
            let mut value = Vec::new();
            expander.expression(&mut cursor, context, &mut value)?;
            out.extend(double_dollars(&value));
        } else if matches!(after_name, Some(b')' | b'}')) || name == [cursor.ahead(1)] {
            out.extend_from_slice(&old);
            cursor.at += if after_name.is_some() { name.len() + 3 } else { 2 };
        } else {
            out.extend(cursor.rest().iter().take(2));
            cursor.at += 2;
        }
        expander.diagnostics.check_size(out.len())?;
    }
    Ok(out)
}
