//! Goes through the lines of a makefile or of an `$(eval)`, and follows its includes.

use std::borrow::Cow;
use std::io::{self, ErrorKind};
use std::rc::Rc;

use super::conditional::{Conditionals, refuse_text};
use super::lines::Lines;
use super::rule::Rule;
use super::rule_line;
use crate::budget::STEPS_PER_SYSTEM_TASK;
use crate::gnu::assignment::{Assignment, Statement};
use crate::gnu::definitions::{Modifiers, Operator, ReadMakefile};
use crate::gnu::expander::{Done, Expander};
use crate::gnu::makeflags::assign_global;
use crate::gnu::mistake::Mistake;
use crate::gnu::names::{Wildcards, names, without_dot};
use crate::gnu::rules::Marks;
use crate::gnu::syntax::{first_word, join_continuations, remove_comment};
use crate::gnu::variables::{Origin, Variable};
use crate::limits::MAX_INCLUDE_DEPTH;
use crate::problem::Problem;
use crate::sources::File;
use crate::text::{fields, trim};
use crate::{Fatal, Span};

/// Why a makefile is read.
#[derive(Clone, Copy)]
pub(in crate::gnu) struct Inclusion {
    pub is_optional: bool,
    /// It may be in one of the directories of `-I`.
    pub is_sought: bool,
}

struct Reader<'t> {
    lines: Lines<'t>,
    conditionals: Conditionals,
    /// The rule that a line of a recipe would belong to.
    rule: Option<Rule>,
}

/// `$(eval)`
pub(in crate::gnu) fn evaluate(text: &[u8], expander: &mut Expander) -> Done {
    Reader::read(Lines::new(text, expander.diagnostics.at, false), expander)
}

/// Reads a makefile if it is there, and notes it either way: a rule may yet make it.
pub(in crate::gnu) fn include(name: &[u8], how: Inclusion, expander: &mut Expander) -> Done {
    let (file, text) = find(name, how, expander);
    let is_new = expander.graph.find(&file).is_none();
    let node = expander.enter(&file, Marks::MENTIONED);
    let at = expander.diagnostics.at;
    let (text, error) = match text {
        Ok(text) => (Some(text), None),
        Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) => {
            (None, Some(error))
        }
        Err(error) if error.kind() == ErrorKind::PermissionDenied => (None, Some(error)),
        Err(error) => {
            return Err(expander.fail(Span::default(), Mistake::Unreadable { file: &file, error: &error }));
        }
    };
    expander.definitions.makefiles.push(ReadMakefile { node, at, is_optional: how.is_optional, error });
    if let Some(text) = text.as_ref().filter(|_| is_new) {
        expander.diagnostics.budget.allow_for_text(text.len());
    }
    expander.diagnostics.spend(STEPS_PER_SYSTEM_TASK / 4)?;
    text.map_or(Ok(()), |text| read_file_text(name, &file, &text, expander))
}

fn find<'n>(name: &'n [u8], how: Inclusion, expander: &Expander) -> (Cow<'n, [u8]>, io::Result<Vec<u8>>) {
    let world = &expander.definitions.world;
    let is_missing =
        |text: &io::Result<_>| text.as_ref().is_err_and(|error| error.kind() == ErrorKind::NotFound);
    let text = world.read_makefile(name);
    if how.is_sought && is_missing(&text) && !name.starts_with(b"/") {
        for directory in &expander.definitions.include_directories {
            let file = [directory, &b"/"[..], name].concat();
            let text = world.read(&file);
            if !is_missing(&text) {
                return (without_dot(&file).to_vec().into(), text);
            }
        }
    }
    (name.into(), text)
}

/// `file` is where it was found, and `name` is what messages call it.
pub(in crate::gnu) fn read_file_text(name: &[u8], file: &[u8], text: &[u8], expander: &mut Expander) -> Done {
    if expander.progress.includes >= MAX_INCLUDE_DEPTH {
        return Err(expander.diagnostics.fatal(Problem::IncludesTooDeep));
    }
    add_to_list(file, expander);
    // Messages in this dialect quote no line, so the text is not kept.
    let input =
        expander.diagnostics.add_input(Rc::new(File { path: name.to_vec(), text: Vec::new() }), false);
    let first = Span { input, line: 1 };
    let text = crate::read::from_unicode(text)
        .map_err(|encoding| expander.fail(first, Mistake::BadEncoding(encoding)))?;
    let text = with_plain_lines(&text, first, expander);
    expander.progress.includes += 1;
    let result = expander.deeper(|expander| Reader::read(Lines::new(&text, first, true), expander));
    expander.progress.includes -= 1;
    result
}

fn add_to_list(file: &[u8], expander: &mut Expander) {
    let variables = &mut expander.definitions.variables;
    let symbol = variables.intern(b"MAKEFILE_LIST");
    match variables.get_mut(None, symbol).filter(|list| list.origin == Origin::File) {
        Some(list) => {
            let value = Rc::make_mut(&mut list.value);
            if !value.is_empty() {
                value.push(b' ');
            }
            value.extend_from_slice(file);
        }
        None => {
            variables.define(None, symbol, Variable::new(file.to_vec(), false, Origin::File, Span::default()))
        }
    }
}

/// Without the CR before each newline, and without what follows a NUL in its line.
fn with_plain_lines<'t>(text: &'t [u8], first: Span, expander: &mut Expander) -> Cow<'t, [u8]> {
    if memchr::memchr2(b'\r', 0, text).is_none() {
        return Cow::Borrowed(text);
    }
    let mut plain = Vec::with_capacity(text.len());
    let mut has_warned = false;
    for (line, number) in text.split(|&byte| byte == b'\n').zip(1..) {
        let end = memchr::memchr(0, line);
        if end.is_some() && !std::mem::replace(&mut has_warned, true) {
            expander
                .warn(Span { line: number, ..first }, "warning: NUL character seen; rest of line ignored");
        }
        plain.extend_from_slice(end.map_or(line.strip_suffix(b"\r").unwrap_or(line), |end| &line[..end]));
        plain.push(b'\n');
    }
    plain.pop();
    Cow::Owned(plain)
}

impl Reader<'_> {
    fn read(lines: Lines, expander: &mut Expander) -> Done {
        let outer = expander.diagnostics.at;
        let result = Reader { lines, conditionals: Conditionals::default(), rule: None }.read_all(expander);
        expander.diagnostics.at = outer;
        result
    }

    fn read_all(&mut self, expander: &mut Expander) -> Done {
        while let Some((line, at)) = self.lines.next() {
            expander.diagnostics.at = at;
            expander.note_size(64 + line.len())?;
            let prefix = expander.definitions.recipe_prefix;
            match (line, &mut self.rule) {
                ([], _) => {}
                ([first, command @ ..], Some(rule)) if *first == prefix => {
                    if !self.conditionals.skips() {
                        rule.add_command(command, at, prefix);
                    }
                }
                _ => self.statement(line, expander)?,
            }
        }
        if self.conditionals.is_any_open() {
            return Err(expander.fail(self.lines.position(), Mistake::MissingEndif));
        }
        self.end_rule(expander)
    }

    fn end_rule(&mut self, expander: &mut Expander) -> Done {
        self.rule.take().map_or(Ok(()), |rule| rule.enter(expander))
    }

    fn statement(&mut self, written: &[u8], expander: &mut Expander) -> Done {
        let mut line = join_continuations(written, expander.definitions.rules.modes.is_posix);
        remove_comment(&mut line);
        if let Some((statement, modifiers)) = Statement::parse(&line) {
            return self.variable(statement, modifiers, expander);
        }
        let (word, rest) = first_word(&line);
        if word.is_empty() || self.conditionals.line(word, rest, expander)? || self.conditionals.skips() {
            return Ok(());
        }
        self.end_rule(expander)?;
        match word {
            b"export" | b"unexport" => export(rest, word == b"export", expander),
            b"include" | b"-include" | b"sinclude" => include_each(rest, word != b"include", expander),
            b"vpath" => {
                let text = expander.expanded(rest)?;
                let (pattern, directories) = first_word(&text);
                expander.definitions.search.direct(pattern, directories);
                Ok(())
            }
            b"load" | b"-load" if !rest.contains(&b':') => {
                Err(expander.fail_line(Mistake::Unsupported("load")))
            }
            _ if written[0] == expander.definitions.recipe_prefix => {
                Err(expander.fail_line(Mistake::RecipeBeforeTarget))
            }
            _ => {
                self.rule = rule_line::read(written, expander)?;
                Ok(())
            }
        }
    }

    fn variable(&mut self, statement: Statement, modifiers: Modifiers, expander: &mut Expander) -> Done {
        if self.conditionals.skips() {
            if let Statement::Define(_) = statement {
                self.skip_definition();
            }
            return Ok(());
        }
        self.end_rule(expander)?;
        match statement {
            Statement::Assign(assignment) => {
                let name = assignment.expand_name(expander)?;
                assign_global(&name, assignment.operator, assignment.value, modifiers, expander)?;
            }
            Statement::Define(head) => {
                let plain = Assignment { name: head, operator: Operator::Recursive, value: b"" };
                let assignment = Assignment::parse(head).unwrap_or(plain);
                refuse_text("define", assignment.value, expander);
                let name = trimmed_name(assignment.name, expander)?;
                let value = self.definition(expander)?;
                assign_global(&name, assignment.operator, &value, modifiers, expander)?;
            }
            Statement::Undefine(name) => {
                let name = trimmed_name(name, expander)?;
                expander.definitions.variables.undefine(&name, modifiers.origin);
            }
        }
        Ok(())
    }

    /// The lines up to the matching `endef`.
    fn definition(&mut self, expander: &mut Expander) -> Result<Vec<u8>, Fatal> {
        let start = expander.diagnostics.at;
        let mut value = Vec::new();
        let mut depth = 1;
        for (written, at) in self.lines.by_ref() {
            let mut line = join_continuations(written, expander.definitions.rules.modes.is_posix);
            let is_command = line.first() == Some(&expander.definitions.recipe_prefix);
            match first_word(&line).0 {
                b"define" if !is_command => depth += 1,
                b"endef" if !is_command => {
                    remove_comment(&mut line);
                    expander.diagnostics.at = at;
                    refuse_text("endef", first_word(&line).1, expander);
                    expander.diagnostics.at = start;
                    depth -= 1;
                }
                _ => {}
            }
            if depth == 0 {
                value.pop();
                return Ok(value);
            }
            value.extend_from_slice(&line);
            value.push(b'\n');
        }
        Err(expander.fail_line(Mistake::UnterminatedDefine))
    }

    /// A definition in a part that is skipped may hold lines such as `endif`.
    fn skip_definition(&mut self) {
        let mut depth = 1;
        while depth > 0
            && let Some((written, _)) = self.lines.next()
        {
            let mut line = Cow::Borrowed(written);
            remove_comment(&mut line);
            match first_word(&line) {
                (b"endef", b"") => depth -= 1,
                (b"define", [_, ..]) if !written.starts_with(b"\t") => depth += 1,
                _ => {}
            }
        }
    }
}

fn trimmed_name(text: &[u8], expander: &mut Expander) -> Result<Vec<u8>, Fatal> {
    let name = trim(&expander.expanded(text)?).to_vec();
    if name.is_empty() { Err(expander.fail_line(Mistake::EmptyVariableName)) } else { Ok(name) }
}

fn export(list: &[u8], is_exported: bool, expander: &mut Expander) -> Done {
    if list.is_empty() {
        expander.definitions.variables.exports_all = is_exported;
    }
    for name in fields(&expander.expanded(list)?) {
        let variables = &mut expander.definitions.variables;
        let symbol = variables.intern(name);
        if variables.get(None, symbol).is_none() {
            variables.define(
                None,
                symbol,
                Variable::new(Vec::new(), false, Origin::File, expander.diagnostics.at),
            );
        }
        variables.export(None, symbol, is_exported);
    }
    Ok(())
}

fn include_each(list: &[u8], is_optional: bool, expander: &mut Expander) -> Done {
    let list = expander.expanded(list)?;
    let files = names(&list, Wildcards::Expanded, expander)?;
    expander.definitions.world.expect_makefiles(&files);
    for file in &files {
        include(file, Inclusion { is_optional, is_sought: true }, expander)?;
    }
    Ok(())
}
