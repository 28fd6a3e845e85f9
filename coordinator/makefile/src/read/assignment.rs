//! Assignments: recognising one, and what each operator does.

use std::borrow::Cow;

use super::Reader;
use crate::expand::Context;
use crate::text::{ByteSet, Cursor, double_dollars, is_blank, trim_end, trim_start};
use crate::variables::Table;
use crate::{Dialect, Fatal, Locals, Makefile};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Kind {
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

pub(super) struct Assignment<'t> {
    pub name: &'t [u8],
    pub kind: Kind,
    pub value: &'t [u8],
}

impl<'t> Assignment<'t> {
    /// A line is an assignment if one word, in which brackets may hide anything, comes before the operator.
    pub fn parse(line: &'t [u8], dialect: &Dialect) -> Option<Assignment<'t>> {
        let mut cursor = Cursor::new(line);
        cursor.take_while(is_blank);
        let line = cursor.rest();
        let mut cursor = Cursor::new(line);
        let (mut depth, mut name_end) = (0, None);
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
                [b':', ..] if !dialect.syntax.colon_in_names => return None,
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
}

impl Makefile {
    /// Carries out an argument such as `A=b` or `A+=b`. False if it is not an assignment.
    pub fn assign_argument(&mut self, argument: &[u8]) -> Result<bool, Fatal> {
        let Some(assignment) = Assignment::parse(argument, self.options.dialect) else { return Ok(false) };
        self.carry_out(&assignment, Table::CommandLine)?;
        Ok(true)
    }

    /// Returns the name of the variable.
    fn carry_out<'t>(&mut self, assignment: &Assignment<'t>, table: Table) -> Result<Cow<'t, [u8]>, Fatal> {
        self.spend(0)?;
        let locals;
        let context = match table {
            Table::Target(node) => {
                locals = Locals {
                    node: Some(node),
                    target: Some(self.graph.name(node).to_vec()),
                    ..Locals::default()
                };
                Context::target(&locals)
            }
            _ => Context::GLOBAL,
        };
        let (name, written) = (self.expanded(assignment.name, context)?, assignment.value);
        if self.options.lint && assignment.kind != Kind::Expand {
            self.expanded(written, Context::PARSE)?;
        }
        let value = match assignment.kind {
            Kind::Default if self.lookup(&name, context.locals()).is_some() => return Ok(name),
            Kind::Plain if self.options.dialect.macros.self_reference_is_old_value => {
                self.resolve_self_references(&name, written, context)?.into()
            }
            Kind::Plain | Kind::Default => written.into(),
            Kind::Append => {
                let immediate = self.variables.get(table, &name).is_some_and(|variable| variable.immediate);
                let added = if immediate {
                    double_dollars(&self.expanded(written, context)?).into()
                } else {
                    Cow::from(written)
                };
                let length = self.append_in(table, &name, &added);
                return self.check_size(length).map(|()| name);
            }
            Kind::Expand => {
                // So that `X := ${X} more` does not keep a reference to itself.
                if written.contains(&b'$') && self.lookup(&name, context.locals()).is_none() {
                    self.store(table, &name, b"");
                }
                self.expanded(written, Context { keep_dollars: true, keep_undefined: true, ..context })?
            }
            Kind::Immediate | Kind::Quoted => double_dollars(&self.expanded(written, context)?).into(),
            Kind::Shell => {
                let command = self.expanded(written, Context { strict: true, ..Context::OVERRIDING })?;
                let (output, problem) = self.command_output(&command)?;
                if let Some(problem) = problem {
                    self.warn(problem);
                }
                output.into()
            }
        };
        self.check_size(value.len())?;
        self.assign(table, &name, &value);
        if assignment.kind == Kind::Immediate
            && let Some(variable) = self.variables.map(table).get_mut(&name[..])
        {
            variable.immediate = true;
        }
        Ok(name)
    }
}

impl Reader<'_> {
    pub(super) fn assignment(&mut self, assignment: &Assignment, table: Table) -> Result<(), Fatal> {
        if self.makefile.options.dialect.syntax.grammar == crate::dialect::Grammar::Mach
            && assignment.kind == Kind::Expand
            && let Some(inner) =
                Assignment::parse(assignment.value, &Dialect::MACH).filter(|inner| inner.kind != Kind::Expand)
        {
            return self.conditional_macro(assignment.name, &inner);
        }
        let makefile = &mut *self.makefile;
        let name = makefile.carry_out(assignment, table)?;
        if assignment.kind == Kind::Expand && super::foreign::is_spaced_assignment(assignment.value) {
            makefile.files.maybe_conditional_macros.push((name.to_vec(), makefile.at));
        }
        match &name[..] {
            _ if table != Table::Global => {}
            b".MAKEOVERRIDES" => self.driver.overrides_changed(makefile)?,
            b".MAKE.EXPORTED" => {
                for name in crate::text::fields(&makefile.expand(assignment.value)?) {
                    makefile.export_by_name(name);
                }
            }
            b".CURDIR" => {
                makefile.start_directory = makefile.expand(b"${.CURDIR}")?;
                makefile.working_directory_changed();
                makefile.publish_path();
            }
            _ => {}
        }
        Ok(())
    }
}
