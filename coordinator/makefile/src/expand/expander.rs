//! Expanding text: finding each expression's variable, expanding its value in turn, and the bounds on that.
//!
//! What follows a name within its brackets is left to `modifiers`.

use std::borrow::Cow;
use std::rc::Rc;
use std::sync::Arc;

use foldhash::{HashMap, HashSet};

use super::context::Context;
use crate::budget::{COPIED_PER_STEP, STEPS_PER_SYSTEM_TASK};
use crate::limits::{MAX_ENVIRONMENT, MAX_NESTING, MAX_STEPS, with_stack};
use crate::locals::{is_dynamic, long_form};
use crate::problem::Problem;
use crate::regex::Regex;
use crate::targets::Targets;
use crate::text::{Cursor, Show, closer, double_dollars, fields, find, trim_start};
use crate::variables::{EXPORTED, Export, Table, Value, may_export};
use crate::{
    Diagnostics, Dialect, Environment, Fatal, Graph, Locals, NodeId, Operator, Paths, Shell, Suffixes,
    Variables, foreign,
};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Outcome {
    Value,
    Undefined,
    Failed,
}

pub(crate) type Evaluated = Result<Outcome, Fatal>;

/// Reads the rest of an expression, given its name and where its `$` is, and appends its value.
type Modify = fn(&mut Expander, &[u8], usize, &mut Cursor, Context, &mut Vec<u8>) -> Evaluated;

/// A value, by its address, and the settings of the context that it was expanded in.
type CacheKey = (*const Vec<u8>, [bool; 5]);

/// What the expander keeps between one expression and the next.
#[derive(Default)]
pub(crate) struct Expansions {
    depth: usize,
    /// Expressions evaluated since the outermost began.
    steps: u64,
    /// The values being expanded, to catch one that refers to itself.
    active: Vec<Value>,
    /// Costly expansions that had no effect. With these a variable that is doubled sixty times reaches the
    /// size limit at once, not after 2^28 steps.
    cache: HashMap<CacheKey, (Value, Vec<u8>)>,
    /// The generation of the variables that `cache` holds for.
    cached_generation: u64,
    regexes: HashMap<Vec<u8>, Rc<Regex>>,
    /// Emptied buffers of finished expressions, so that a modifier seldom allocates.
    buffers: Vec<[Vec<u8>; 2]>,
    exporting: bool,
    /// The variables of GNU make's that have been warned of.
    missed: HashSet<Vec<u8>>,
    /// Set by each expansion that looks at files or at the clock.
    pub has_looked_outside: bool,
}

impl Expansions {
    #[inline]
    fn forget(&mut self) {
        if !self.cache.is_empty() {
            self.cache = HashMap::default();
        }
    }

    #[inline]
    pub fn recycle(&mut self, mut buffers: [Vec<u8>; 2]) {
        const LARGEST: usize = 1 << 16;
        if buffers[0].capacity() + buffers[1].capacity() <= LARGEST {
            buffers[0].clear();
            self.buffers.push(buffers);
        }
    }

    #[inline]
    pub fn take_buffers(&mut self) -> [Vec<u8>; 2] {
        self.buffers.pop().unwrap_or_default()
    }

    pub fn is_expanding(&self, value: &Value) -> bool {
        self.active.iter().any(|active| Rc::ptr_eq(active, value))
    }

    pub fn regex(&mut self, pattern: &[u8]) -> Result<Rc<Regex>, String> {
        const KEPT: usize = 256;
        if let Some(regex) = self.regexes.get(pattern) {
            return Ok(regex.clone());
        }
        if self.regexes.len() == KEPT {
            self.regexes.clear();
        }
        let regex = Rc::new(Regex::new(pattern)?);
        self.regexes.insert(pattern.to_vec(), regex.clone());
        Ok(regex)
    }
}

/// Borrows the parts of a makefile for the length of one expansion. It keeps no reference into them while it
/// evaluates a nested expression, so that expression may change any of them.
pub(crate) struct Expander<'m> {
    pub variables: &'m mut Variables,
    pub diagnostics: &'m mut Diagnostics,
    pub graph: &'m mut Graph,
    pub suffixes: &'m mut Suffixes,
    pub paths: &'m mut Paths,
    pub shell: &'m Shell,
    pub expansions: &'m mut Expansions,
    /// A callback, since modifiers expand text in their turn.
    pub modify: Modify,
}

impl Expander<'_> {
    pub fn dialect(&self) -> &'static Dialect {
        self.variables.dialect
    }

    pub fn targets(&mut self) -> Targets<'_> {
        Targets {
            graph: self.graph,
            suffixes: self.suffixes,
            paths: self.paths,
            diagnostics: self.diagnostics,
        }
    }

    pub fn expanded<'t>(&mut self, text: &'t [u8], context: Context) -> Result<Cow<'t, [u8]>, Fatal> {
        if find(text, b'$').is_none() {
            return Ok(Cow::Borrowed(text));
        }
        let mut out = Vec::with_capacity(text.len() + 32);
        self.expand_into(text, context, &mut out)?;
        self.diagnostics.make_room_for_words(&out)?;
        Ok(Cow::Owned(out))
    }

    /// The expanded value of a variable.
    pub fn value_of(&mut self, name: &[u8], context: Context) -> Result<Option<Vec<u8>>, Fatal> {
        let Some(value) = self.variables.lookup(name, context.locals()) else { return Ok(None) };
        let mut out = Vec::new();
        self.nested(|expander| expander.expand_value(name, value, context, &mut out))?;
        Ok(Some(out))
    }

    pub fn expand_into(&mut self, text: &[u8], context: Context, out: &mut Vec<u8>) -> Result<(), Fatal> {
        let mut cursor = Cursor::new(text);
        let mut reported = false;
        while cursor.copy_to_dollar(out) {
            if cursor.eat(b"$$") {
                let stays = context.keep_dollars && self.variables.save_dollars;
                out.extend_from_slice(if stays { b"$$" } else { b"$" });
                continue;
            }
            let start = cursor.at;
            match self.expression(&mut cursor, context, out)? {
                Outcome::Undefined if context.keep_undefined => {
                    out.push(b'$');
                    cursor.at = start + 1;
                }
                Outcome::Failed if context.keep_undefined && !std::mem::replace(&mut reported, true) => {
                    self.diagnostics.error(Problem::Unevaluated(cursor.since(start)));
                }
                _ => {}
            }
        }
        Ok(())
    }

    /// Evaluates the expression at the cursor, which is on its `$`, and appends its value if it has one.
    pub fn expression(&mut self, cursor: &mut Cursor, context: Context, out: &mut Vec<u8>) -> Evaluated {
        let outcome = self.nested(|expander| match cursor.ahead(1) {
            b'(' | b'{' => expander.bracketed(cursor, context, out),
            _ => expander.single_letter(cursor, context, out),
        })?;
        self.diagnostics.check_size(out.len())?;
        Ok(outcome)
    }

    fn single_letter(&mut self, cursor: &mut Cursor, context: Context, out: &mut Vec<u8>) -> Evaluated {
        let name = [cursor.ahead(1)];
        cursor.at += 1;
        if matches!(name[0], 0 | b'$' | b':' | b')' | b'}') {
            if self.diagnostics.lint {
                self.diagnostics.error(Problem::LoneDollar);
            }
            return Ok(Outcome::Failed);
        }
        cursor.at += 1;
        if let Some(value) = self.variables.lookup(&name, context.locals()) {
            self.expand_value(&name, value, context, out)?;
        } else if let Some(long) = long_form(name[0]).filter(|_| context.locals().is_none()) {
            out.extend_from_slice(long);
        } else {
            self.supply(&name, Cursor { at: cursor.at - 2, ..*cursor }, context);
            return Ok(self.undefined(&name, context));
        }
        Ok(Outcome::Value)
    }

    fn undefined(&mut self, name: &[u8], context: Context) -> Outcome {
        if context.strict && self.diagnostics.lint {
            self.diagnostics.error(Problem::Undefined(name));
        }
        if context.strict { Outcome::Failed } else { Outcome::Undefined }
    }

    fn bracketed(&mut self, cursor: &mut Cursor, context: Context, out: &mut Vec<u8>) -> Evaluated {
        let start = cursor.at;
        let open = cursor.ahead(1);
        let close = closer(open);
        cursor.at += 2;
        let name = self.name(cursor, open, close, context)?;
        if cursor.peek() == 0 {
            self.diagnostics.error(Problem::Unclosed { expression: cursor.since(start), close });
            return Ok(Outcome::Failed);
        }
        if cursor.peek() != close {
            return (self.modify)(self, &name, start, cursor, context, out);
        }
        cursor.at += 1;
        match self.variable(&name, None, Cursor { at: start, ..*cursor }, context)? {
            Some(value) => self.expand_value(&name, value, context, out)?,
            None if is_dynamic(&name) && context.locals().is_none() => {
                out.extend_from_slice(cursor.since(start))
            }
            None => return Ok(self.undefined(&name, context)),
        }
        Ok(Outcome::Value)
    }

    /// The name of a variable, with the expressions in it expanded.
    fn name<'t>(
        &mut self,
        cursor: &mut Cursor<'t>,
        open: u8,
        close: u8,
        context: Context,
    ) -> Result<Cow<'t, [u8]>, Fatal> {
        let mut name = Cow::Borrowed(&[][..]);
        let start = cursor.at;
        let has_forms = self.dialect().macros.regexp_and_choice_forms;
        let mut depth = 0;
        // `$(?F)` is a local variable, not `$(M?yes:no)`.
        cursor.at += usize::from(cursor.peek() == b'?');
        let mut from = start;
        loop {
            cursor.take_while(|byte| {
                let ends = byte == close || byte == b':' || (has_forms && matches!(byte, b'/' | b';' | b'?'));
                if byte == b'$' || byte == 0 || (ends && depth == 0) {
                    return false;
                }
                depth += i32::from(byte == open) - i32::from(byte == close);
                true
            });
            if from == start {
                name = Cow::Borrowed(cursor.since(from));
            } else {
                name.to_mut().extend_from_slice(cursor.since(from));
            }
            if cursor.peek() != b'$' {
                return Ok(name);
            }
            self.expression(cursor, context, name.to_mut())?;
            from = cursor.at;
        }
    }

    /// The unexpanded value for the expression at `start`, whose first modifier starts with this byte.
    #[inline]
    pub fn variable(
        &mut self,
        name: &[u8],
        modifier: Option<u8>,
        start: Cursor,
        context: Context,
    ) -> Result<Option<Value>, Fatal> {
        let found = self.lookup(name, context.locals());
        if found.is_some() && name == b".ALLTARGETS" {
            self.diagnostics.spend(self.graph.node_count())?;
        }
        if found.is_none() && context.evaluate && !name.is_empty() {
            foreign::check_undefined(name, modifier, self.variables, self.diagnostics)?;
            if !foreign::allows_undefined(modifier) {
                return Ok(self.supply(name, start, context));
            }
        }
        Ok(found)
    }

    /// For an undefined variable that GNU make would define. `rm -r $(CURDIR)/build` must not run without the directory,
    /// so that one gets its value. Any other stays empty, as makefiles in use may expect, but not in silence.
    fn supply(&mut self, name: &[u8], start: Cursor, context: Context) -> Option<Value> {
        let is_wanted = context.evaluate && !context.keep_undefined && !context.in_condition;
        if !is_wanted || !foreign::is_missed(name, start.text, start.at) {
            return None;
        }
        let problem = match name {
            b"CURDIR" => return Some(Rc::new(double_dollars(&self.paths.start))),
            [b'<', ..] if context.locals()?.all_sources.as_ref()?.is_empty() => return None,
            [b'<', ..] => Problem::GnuFirstSource,
            _ => Problem::GnuVariable(name),
        };
        // Under a ban the warning is refused, and must come when the text is expanded again.
        if !self.expansions.missed.contains(name) && self.diagnostics.permit_side_effect().is_ok() {
            self.expansions.missed.insert(name.to_vec());
            self.diagnostics.caution(problem);
        }
        None
    }

    /// As [`Variables::lookup`], with the variables that are worked out when they are asked for.
    #[inline]
    pub fn lookup(&self, name: &[u8], locals: Option<&Locals>) -> Option<Value> {
        self.variables.lookup(name, locals).or_else(|| self.computed(name, locals))
    }

    fn computed(&self, name: &[u8], locals: Option<&Locals>) -> Option<Value> {
        let words: Vec<&[u8]> = match name {
            &[letter, part @ (b'D' | b'F')] => {
                let parts = locals?.path_parts(letter, part, self.dialect().macros.root_is_slash)?;
                return Some(self.variables.local_value(&parts));
            }
            b".SUFFIXES" => self.suffixes.list.iter().map(|suffix| &suffix.name[..]).collect(),
            b".SYSPATH" => self.paths.system_path.iter().map(Vec::as_slice).collect(),
            b".ALLTARGETS" => {
                let graph = &*self.graph;
                let is_cohort = |id: NodeId| graph[id].operator == Some(Operator::Double);
                let listed =
                    graph.ids().filter(|&id| graph.find(graph.name(id)) == Some(id) || is_cohort(id));
                let end = (locals.is_some() && graph.find(b".END").is_none()).then_some(&b".END"[..]);
                // bmake's value starts with a space.
                std::iter::once(&b""[..]).chain(listed.map(|id| graph.name(id))).chain(end).collect()
            }
            _ => return None,
        };
        Some(Rc::new(words.join(&b' ')))
    }

    /// Runs one level of nesting, within the limits.
    #[inline]
    pub fn nested<R>(&mut self, level: impl FnOnce(&mut Self) -> Result<R, Fatal>) -> Result<R, Fatal> {
        self.expansions.steps += 1;
        if self.expansions.depth >= MAX_NESTING || self.expansions.steps > MAX_STEPS {
            let deep = self.expansions.depth >= MAX_NESTING;
            return Err(self.diagnostics.fatal(if deep {
                Problem::NestedTooDeep
            } else {
                Problem::TooManySteps
            }));
        }
        self.diagnostics.spend(1)?;
        self.expansions.depth += 1;
        let result = with_stack(self.expansions.depth, || level(self));
        self.expansions.depth -= 1;
        if self.expansions.depth == 0 {
            self.expansions.steps = 0;
            self.expansions.forget();
        }
        result
    }

    /// Appends a variable's value, expanded.
    #[inline]
    pub fn expand_value(
        &mut self,
        name: &[u8],
        value: Value,
        context: Context,
        out: &mut Vec<u8>,
    ) -> Result<(), Fatal> {
        if !context.evaluate {
            Ok(())
        } else if find(&value, b'$').is_none() {
            out.extend_from_slice(&value);
            self.diagnostics.spend(value.len() / COPIED_PER_STEP)
        } else {
            self.diagnostics.spend(value.len() / COPIED_PER_STEP)?;
            self.expand_recursive(name, value, context, out)
        }
    }

    fn expand_recursive(
        &mut self,
        name: &[u8],
        value: Value,
        context: Context,
        out: &mut Vec<u8>,
    ) -> Result<(), Fatal> {
        const WORTH_CACHING: u64 = 500;
        // A value from the environment is a fresh copy each time, so deep down equal text counts as the same.
        let active = &self.expansions.active;
        if self.expansions.is_expanding(&value) || (active.len() > MAX_NESTING / 4 && active.contains(&value))
        {
            return Err(self.refuse_recursion(name));
        }
        let context = Context { strict: context.strict && !self.diagnostics.lint, ..context };
        let settings = [
            context.strict,
            context.keep_dollars,
            context.keep_undefined,
            context.in_condition,
            context.locals().is_some(),
        ];
        let key = (Rc::as_ptr(&value), settings);
        let generation = self.variables.generation;
        if std::mem::replace(&mut self.expansions.cached_generation, generation) != generation {
            self.expansions.forget();
        }
        if let Some((_, known)) = self.expansions.cache.get(&key) {
            out.extend_from_slice(known);
            return self.diagnostics.spend(known.len() / COPIED_PER_STEP);
        }
        let start = out.len();
        let steps = self.expansions.steps;
        self.expansions.active.push(value.clone());
        let result = self.expand_into(&value, context, out);
        self.expansions.active.pop();
        let costly = self.expansions.steps - steps > WORTH_CACHING || self.expansions.cache.len() > 1;
        if costly && self.variables.generation == generation && self.expansions.depth > 1 && result.is_ok() {
            self.diagnostics.spend((out.len() - start) / COPIED_PER_STEP)?;
            self.expansions.cache.insert(key, (value, out[start..].to_vec()));
        }
        result
    }

    /// Points at the assignment, where the cure lies, rather than at the use.
    #[cold]
    fn refuse_recursion(&mut self, name: &[u8]) -> Fatal {
        let used = self.diagnostics.at;
        let assigned = self.variables.get(Table::Global, name).map_or(used, |variable| variable.at);
        let needed = match self.diagnostics.file_of(used) {
            Some(file) if assigned != used => format!(" (needed at {}:{})", Show(file), used.line),
            _ => String::new(),
        };
        self.diagnostics.fatal_at(assigned, Problem::Recursive { name, needed })
    }

    /// What a command inherits, with the exported variables expanded.
    pub fn environment(&mut self, locals: Option<&Locals>) -> Result<Arc<Environment>, Fatal> {
        let names = self.exported_names()?;
        // An exported value may run a command, which must not set off the same exports again.
        if !std::mem::replace(&mut self.expansions.exporting, true) {
            let exported = names.iter().try_for_each(|name| self.export_current_value(name));
            self.expansions.exporting = false;
            exported?;
        }
        let mut environment = self.variables.environment().clone();
        self.check_environment(&environment)?;
        if let Some(locals) = locals
            && locals.node.is_some_and(|node| self.variables.target_has_any(node))
        {
            for name in names {
                if let Some(value) = self.value_of(&name, Context::target(locals))? {
                    Arc::make_mut(&mut environment).insert(name, value);
                }
            }
            self.check_environment(&environment)?;
        }
        Ok(environment)
    }

    /// It is copied for each command.
    fn check_environment(&mut self, environment: &Environment) -> Result<(), Fatal> {
        let size: usize = environment.iter().map(|(name, value)| name.len() + value.len()).sum();
        if size > MAX_ENVIRONMENT {
            return Err(self.diagnostics.fatal(Problem::EnvironmentTooLarge));
        }
        self.diagnostics.spend(environment.len() + size / COPIED_PER_STEP)
    }

    fn exported_names(&mut self) -> Result<Vec<Vec<u8>>, Fatal> {
        let mut names: Vec<Vec<u8>> = if self.variables.exports_all {
            self.variables.global_names()
        } else {
            let listed = self.value_of(EXPORTED, Context::GLOBAL)?.unwrap_or_default();
            fields(&listed).map(<[u8]>::to_vec).collect()
        };
        names.retain(|name| may_export(name));
        names.sort_unstable();
        names.dedup();
        Ok(names)
    }

    pub fn export_current_value(&mut self, name: &[u8]) -> Result<(), Fatal> {
        match self.variables.get(Table::Global, name) {
            Some(variable) if variable.export == Export::Done => return Ok(()),
            Some(variable) if self.expansions.is_expanding(&variable.value) => return Ok(()),
            None if !self.dialect().macros.exports_any_name => return Ok(()),
            _ => {}
        }
        // An inherited value is in the environment already, and expanding it again would change it.
        if (self.variables.is_assigned(name) || !self.variables.environment().contains_key(name))
            && let Some(value) = self.value_of(name, Context::GLOBAL)?
        {
            self.variables.export_value(name, &value, self.diagnostics);
        }
        Ok(())
    }

    /// A command's output on one line, and what went wrong, which the caller weighs.
    pub fn command_output<'c>(&mut self, command: &'c [u8]) -> Result<(Vec<u8>, Option<Problem<'c>>), Fatal> {
        self.diagnostics.permit_side_effect()?;
        self.diagnostics.spend(STEPS_PER_SYSTEM_TASK)?;
        self.diagnostics.debug(b'v', || format!("running `{}` for its output", Show(command)));
        let environment = self.environment(None)?;
        self.variables.generation += 1;
        self.paths.before_command();
        let output = match self.paths.host.run(&self.shell.path, command, &environment) {
            Ok(output) => output,
            Err(cause) => return Ok((Vec::new(), Some(Problem::CommandNotRun(command, cause)))),
        };
        let mut text = output.stdout;
        self.diagnostics.make_room(text.len())?;
        text.pop_if(|last| *last == b'\n');
        text.truncate(find(&text, 0).unwrap_or(text.len()));
        for newline in text.iter_mut().filter(|byte| **byte == b'\n') {
            *newline = b' ';
        }
        if self.dialect().macros.trims_command_output {
            text = trim_start(&text).to_vec();
        }
        Ok((text, (output.status != 0).then_some(Problem::CommandFailed(command, output.status))))
    }
}
