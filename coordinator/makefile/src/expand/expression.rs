//! One expression: reading its name, finding its variable, and handing its modifiers to `chain`.

use std::borrow::Cow;

use super::chain::{Definition, Expression};
use super::{Context, dynamic};
use crate::problem::Problem;
use crate::text::Cursor;
use crate::{Fatal, Makefile};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Outcome {
    Value,
    Undefined,
    Failed,
}

pub(crate) type Evaluated = Result<Outcome, Fatal>;

impl Makefile {
    /// Evaluates the expression at the cursor, which is on its `$`, and appends its value if it has one.
    pub(crate) fn expression(
        &mut self,
        cursor: &mut Cursor,
        context: Context,
        out: &mut Vec<u8>,
    ) -> Evaluated {
        let outcome = self.nested(|makefile| match cursor.ahead(1) {
            b'(' | b'{' => makefile.bracketed(cursor, context, out),
            _ => makefile.single_letter(cursor, context, out),
        })?;
        self.check_size(out.len())?;
        Ok(outcome)
    }

    fn single_letter(&mut self, cursor: &mut Cursor, context: Context, out: &mut Vec<u8>) -> Evaluated {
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

    fn bracketed(&mut self, cursor: &mut Cursor, context: Context, out: &mut Vec<u8>) -> Evaluated {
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
        if found.is_some() && *name == *b".ALLTARGETS" {
            self.spend(self.graph.node_count())?;
        }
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
        let mut expression = Expression::new(&name, found.is_some(), context, self.expander.take_buffers());
        if let Some(value) = found {
            self.expand_value(&name, value, context, &mut expression.value)?;
            self.check_size(expression.value.len())?;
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
        let (start, mach) = (cursor.at, self.options.dialect.macros.regexp_and_choice_forms);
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
}
