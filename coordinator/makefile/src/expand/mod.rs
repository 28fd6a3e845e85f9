//! Evaluating `$x`, `${name}` and `${name:modifiers}`.
//!
//! Text is parsed and evaluated in one pass, into the caller's buffer. After a mistake, reading resumes where
//! bmake's does, since makefiles in use hold mistakes that it forgives.

mod chain;
mod context;
mod dynamic;
mod expression;
mod mach;
mod modifiers;
mod parts;
mod recursion;

use std::borrow::Cow;

pub(crate) use self::context::{Context, Scope};
pub(crate) use self::expression::Outcome;
pub(crate) use self::recursion::Expander;
use crate::problem::Problem;
use crate::text::{Cursor, find};
use crate::{Fatal, Locals, Makefile, Span};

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
        self.make_room_for_words(&out)?;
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
}
