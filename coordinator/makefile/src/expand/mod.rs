//! Evaluating `$x`, `${name}` and `${name:modifiers}`.
//!
//! Text is parsed and evaluated in one pass, into the caller's buffer. After a mistake, reading resumes where
//! bmake's does, since makefiles in use hold mistakes that it forgives.

mod chain;
mod dynamic;
mod mach;
mod parts;
mod select;
mod substitute;
mod transform;
mod values;

use std::borrow::Cow;
use std::rc::Rc;

use foldhash::HashMap;

use self::chain::{Definition, Expression};
use crate::limits::{MAX_NESTING, MAX_STEPS, MAX_VALUE, with_stack};
use crate::problem::Problem;
use crate::regex::Regex;
use crate::text::{Cursor, Show, find};
use crate::variables::{Table, Value};
use crate::{Fatal, Locals, Makefile, Span};

#[derive(Clone, Copy)]
pub(crate) enum Scope<'a> {
    Global,
    /// A condition or the command line. Temporary variables hide globals here and do not replace them.
    Overriding,
    Target(&'a Locals),
}

/// Where and how text is expanded.
#[derive(Clone, Copy)]
pub(crate) struct Context<'a> {
    pub scope: Scope<'a>,
    /// False while text is only parsed, to find its end.
    pub evaluate: bool,
    /// An undefined variable is a failure.
    pub strict: bool,
    /// For `:=`: `$$` stays, if `.MAKE.SAVE_DOLLARS` is set.
    pub keep_dollars: bool,
    /// For `:=`: an undefined expression stays as it is written.
    pub keep_undefined: bool,
}

impl<'a> Context<'a> {
    pub const GLOBAL: Self = Context {
        scope: Scope::Global,
        evaluate: true,
        strict: false,
        keep_dollars: false,
        keep_undefined: false,
    };
    pub const OVERRIDING: Self = Context { scope: Scope::Overriding, ..Self::GLOBAL };
    pub const PARSE: Self = Context { evaluate: false, ..Self::GLOBAL };

    pub fn target(locals: &'a Locals) -> Self {
        Context { scope: Scope::Target(locals), ..Self::GLOBAL }
    }

    /// The same if `wanted`, and otherwise for parsing alone.
    pub fn only_if(self, wanted: bool) -> Self {
        if wanted && self.evaluate { self } else { Context { scope: self.scope, ..Self::PARSE } }
    }

    pub fn locals(self) -> Option<&'a Locals> {
        if let Scope::Target(locals) = self.scope { Some(locals) } else { None }
    }

    /// Where the variables of `:@` are put.
    pub fn table(self) -> Table {
        match self.scope {
            Scope::Global => Table::Global,
            Scope::Overriding => Table::CommandLine,
            Scope::Target(locals) => locals.table(),
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Outcome {
    Value,
    Undefined,
    Failed,
}

/// A value, by its address, and the settings of the context that it was expanded in.
type Way = (*const Vec<u8>, [bool; 4]);

/// What the expander keeps between one expression and the next.
#[derive(Default)]
pub(crate) struct Expander {
    depth: usize,
    /// Expressions evaluated since the outermost began.
    steps: u64,
    /// The values being expanded, to catch one that refers to itself.
    active: Vec<Value>,
    /// Counts whatever could make the same text expand differently.
    effects: u64,
    /// Costly expansions that had no effect. With these a
    /// variable that is doubled sixty times reaches the size limit at once, not after 2^28 steps.
    remembered: HashMap<Way, (Value, Vec<u8>)>,
    regexes: HashMap<Vec<u8>, Rc<Regex>>,
    /// Emptied buffers of finished expressions, so that a modifier seldom allocates.
    buffers: Vec<[Vec<u8>; 2]>,
    pub exporting: bool,
}

impl Expander {
    #[inline]
    pub fn note_effect(&mut self) {
        self.effects += 1;
        self.forget();
    }

    #[inline]
    fn forget(&mut self) {
        if !self.remembered.is_empty() {
            self.remembered = HashMap::default();
        }
    }

    #[inline]
    fn recycle(&mut self, mut buffers: [Vec<u8>; 2]) {
        const LARGEST: usize = 1 << 16;
        if buffers[0].capacity() + buffers[1].capacity() <= LARGEST {
            buffers[0].clear();
            self.buffers.push(buffers);
        }
    }

    pub fn is_expanding(&self, value: &Value) -> bool {
        self.active.iter().any(|active| Rc::ptr_eq(active, value))
    }
}

impl Makefile {
    /// Expands text outside any target. An error that is not fatal is reported and counted.
    pub fn expand(&mut self, text: &[u8]) -> Result<Vec<u8>, Fatal> {
        Ok(self.expanded(text, Context::GLOBAL)?.into_owned())
    }

    /// Expands a command, or other text written at `at`, for a target.
    pub fn expand_for(&mut self, text: &[u8], at: Span, locals: &Locals) -> Result<Vec<u8>, Fatal> {
        let outer = std::mem::replace(&mut self.at, at);
        // A mistake in a command does not fail a makefile that is being read meanwhile.
        let failed = self.failed;
        let text = self.expanded(text, Context::target(locals));
        (self.at, self.failed) = (outer, failed);
        Ok(text?.into_owned())
    }

    pub(crate) fn expanded<'t>(&mut self, text: &'t [u8], context: Context) -> Result<Cow<'t, [u8]>, Fatal> {
        if find(text, b'$').is_none() {
            return Ok(Cow::Borrowed(text));
        }
        let mut out = Vec::with_capacity(text.len() + 32);
        self.expand_into(text, context, &mut out)?;
        Ok(Cow::Owned(out))
    }

    /// The expanded value of a variable.
    pub(crate) fn value_of(&mut self, name: &[u8], context: Context) -> Result<Option<Vec<u8>>, Fatal> {
        let Some(value) = self.lookup(name, context.locals()) else { return Ok(None) };
        let mut out = Vec::new();
        self.nested(|makefile| makefile.expand_value(name, value, context, &mut out))?;
        Ok(Some(out))
    }

    fn expand_into(&mut self, text: &[u8], context: Context, out: &mut Vec<u8>) -> Result<(), Fatal> {
        let mut cursor = Cursor::new(text);
        let mut reported = false;
        while let Some(dollar) = find(cursor.rest(), b'$') {
            out.extend_from_slice(&cursor.rest()[..dollar]);
            cursor.at += dollar;
            if cursor.eat(b"$$") {
                out.extend_from_slice(if context.keep_dollars && self.variables.save_dollars {
                    b"$$"
                } else {
                    b"$"
                });
                continue;
            }
            let start = cursor.at;
            match self.expression(&mut cursor, context, out)? {
                Outcome::Undefined if context.keep_undefined => {
                    out.push(b'$');
                    cursor.at = start + 1;
                }
                Outcome::Failed if context.keep_undefined && !std::mem::replace(&mut reported, true) => {
                    self.error(Problem::Unevaluated(cursor.since(start)));
                }
                _ => {}
            }
        }
        out.extend_from_slice(cursor.rest());
        Ok(())
    }

    /// Evaluates the expression at the cursor, which is on its `$`, and appends its value if it has one.
    pub(crate) fn expression(
        &mut self,
        cursor: &mut Cursor,
        context: Context,
        out: &mut Vec<u8>,
    ) -> Result<Outcome, Fatal> {
        let outcome = self.nested(|makefile| match cursor.ahead(1) {
            b'(' | b'{' => makefile.bracketed(cursor, context, out),
            _ => makefile.single_letter(cursor, context, out),
        })?;
        self.check_size(out.len())?;
        Ok(outcome)
    }

    /// Runs one level of nesting, within the limits.
    #[inline]
    pub(crate) fn nested<R>(
        &mut self,
        level: impl FnOnce(&mut Makefile) -> Result<R, Fatal>,
    ) -> Result<R, Fatal> {
        self.expander.steps += 1;
        if self.expander.depth >= MAX_NESTING || self.expander.steps > MAX_STEPS {
            let deep = self.expander.depth >= MAX_NESTING;
            return Err(self.fatal(if deep { Problem::NestedTooDeep } else { Problem::TooManySteps }));
        }
        self.expander.depth += 1;
        let result = with_stack(self.expander.depth, || level(self));
        self.expander.depth -= 1;
        if self.expander.depth == 0 {
            self.expander.steps = 0;
            self.expander.forget();
        }
        result
    }

    #[inline]
    pub(crate) fn check_size(&mut self, size: usize) -> Result<(), Fatal> {
        if size > MAX_VALUE { Err(self.fatal(Problem::TooLarge)) } else { Ok(()) }
    }

    fn single_letter(
        &mut self,
        cursor: &mut Cursor,
        context: Context,
        out: &mut Vec<u8>,
    ) -> Result<Outcome, Fatal> {
        let name = [cursor.ahead(1)];
        cursor.at += 1;
        if matches!(name[0], 0 | b'$' | b':' | b')' | b'}') {
            if self.options.lint {
                self.error(Problem::LoneDollar);
            }
            return Ok(Outcome::Failed);
        }
        cursor.at += 1;
        if let Some(value) = self.lookup(&name, context.locals()) {
            self.expand_value(&name, value, context, out)?;
        } else if let Some(long) = dynamic::long_form(name[0]).filter(|_| context.locals().is_none()) {
            out.extend_from_slice(long);
        } else {
            return Ok(self.undefined(&name, context));
        }
        Ok(Outcome::Value)
    }

    fn undefined(&mut self, name: &[u8], context: Context) -> Outcome {
        if context.strict && self.options.lint {
            self.error(Problem::Undefined(name));
        }
        if context.strict { Outcome::Failed } else { Outcome::Undefined }
    }

    fn bracketed(
        &mut self,
        cursor: &mut Cursor,
        context: Context,
        out: &mut Vec<u8>,
    ) -> Result<Outcome, Fatal> {
        let (start, open) = (cursor.at, cursor.ahead(1));
        let close = if open == b'(' { b')' } else { b'}' };
        cursor.at += 2;
        let name = self.name(cursor, open, close, context)?;
        match cursor.peek() {
            0 => {
                self.error(Problem::Unclosed { expression: cursor.since(start), close });
                return Ok(Outcome::Failed);
            }
            b'/' | b';' | b'?' => return self.mach_form(&name, cursor, start, context, out),
            _ => {}
        }
        let modified = cursor.peek() == b':';
        cursor.at += 1;
        let found = self.lookup(&name, context.locals()).or_else(|| self.derived(&name, context));
        if found.is_none() && context.evaluate && !name.is_empty() {
            self.refuse_foreign_expression(&name, modified.then(|| cursor.peek()))?;
        }
        let deferred = found.is_none() && context.locals().is_none() && dynamic::is_dynamic(&name);
        if !modified {
            match found {
                Some(value) => self.expand_value(&name, value, context, out)?,
                None if deferred => out.extend_from_slice(cursor.since(start)),
                None => return Ok(self.undefined(&name, context)),
            }
            return Ok(Outcome::Value);
        }
        let mut expression =
            Expression::new(&name, found.is_some(), context, self.expander.buffers.pop().unwrap_or_default());
        if let Some(value) = found {
            self.expand_value(&name, value, context, &mut expression.value)?;
        }
        self.apply_modifiers(&mut expression, cursor, start, open, close)?;
        cursor.at += usize::from(cursor.peek() != 0);
        let mut outcome = Outcome::Value;
        match expression.definition {
            Definition::None if deferred => out.extend_from_slice(cursor.since(start)),
            Definition::None => outcome = if context.strict { Outcome::Failed } else { Outcome::Undefined },
            _ if expression.failed => outcome = Outcome::Failed,
            _ => out.extend_from_slice(&expression.value),
        }
        self.expander.recycle([expression.value, expression.spare]);
        Ok(outcome)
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
        let (start, mach) = (cursor.at, self.is_mach());
        let mut depth = 0;
        // `$(?F)` is a local variable, not a Mach conditional.
        cursor.at += usize::from(cursor.peek() == b'?');
        let mut from = start;
        loop {
            cursor.take_while(|byte| {
                let ends = byte == close || byte == b':' || (mach && matches!(byte, b'/' | b';' | b'?'));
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

    /// Appends a variable's value, expanded.
    #[inline]
    fn expand_value(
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
            Ok(())
        } else {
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
        const WORTH_REMEMBERING: u64 = 500;
        // A value from the environment is a fresh copy each time, so deep down equal text counts as the same.
        let active = &self.expander.active;
        if self.expander.is_expanding(&value) || (active.len() > MAX_NESTING / 4 && active.contains(&value)) {
            return Err(self.refuse_recursion(name));
        }
        let context = Context { strict: context.strict && !self.options.lint, ..context };
        let way = [context.strict, context.keep_dollars, context.keep_undefined, context.locals().is_some()];
        let key = (Rc::as_ptr(&value), way);
        if let Some((_, known)) = self.expander.remembered.get(&key) {
            out.extend_from_slice(known);
            return Ok(());
        }
        let (start, steps, effects) = (out.len(), self.expander.steps, self.expander.effects);
        self.expander.active.push(value.clone());
        let result = self.expand_into(&value, context, out);
        self.expander.active.pop();
        let costly = self.expander.steps - steps > WORTH_REMEMBERING || self.expander.remembered.len() > 1;
        if costly && self.expander.effects == effects && self.expander.depth > 1 && result.is_ok() {
            self.expander.remembered.insert(key, (value, out[start..].to_vec()));
        }
        result
    }

    /// Points at the assignment, where the cure lies, rather than at the use.
    #[cold]
    fn refuse_recursion(&mut self, name: &[u8]) -> Fatal {
        let used = self.at;
        let needed = self.file_of(used).map(|file| format!(" (needed at {}:{})", Show(file), used.line));
        self.at = self.variables.get(Table::Global, name).map_or(used, |variable| variable.at);
        let needed = needed.filter(|_| self.at != used).unwrap_or_default();
        let fatal = self.fatal(Problem::Recursive { name, needed });
        self.at = used;
        fatal
    }
}
