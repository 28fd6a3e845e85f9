//! Expanding a variable's value in its turn, and the bounds on that: depth, steps, size, and self-reference.

use std::rc::Rc;

use foldhash::HashMap;

use super::Context;
use crate::budget::COPIED_PER_STEP;
use crate::limits::{MAX_NESTING, MAX_STEPS, MAX_VALUE, with_stack};
use crate::problem::Problem;
use crate::regex::Regex;
use crate::text::{Show, find};
use crate::variables::{Table, Value};
use crate::{Fatal, Makefile};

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
    /// Costly expansions that had no effect. With these a variable that is doubled sixty times reaches the
    /// size limit at once, not after 2^28 steps.
    remembered: HashMap<Way, (Value, Vec<u8>)>,
    pub(super) regexes: HashMap<Vec<u8>, Rc<Regex>>,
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
    pub(super) fn recycle(&mut self, mut buffers: [Vec<u8>; 2]) {
        const LARGEST: usize = 1 << 16;
        if buffers[0].capacity() + buffers[1].capacity() <= LARGEST {
            buffers[0].clear();
            self.buffers.push(buffers);
        }
    }

    #[inline]
    pub(super) fn take_buffers(&mut self) -> [Vec<u8>; 2] {
        self.buffers.pop().unwrap_or_default()
    }

    pub fn is_expanding(&self, value: &Value) -> bool {
        self.active.iter().any(|active| Rc::ptr_eq(active, value))
    }
}

impl Makefile {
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
        self.spend(1)?;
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

    /// Appends a variable's value, expanded.
    #[inline]
    pub(super) fn expand_value(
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
            self.spend(value.len() / COPIED_PER_STEP)
        } else {
            self.spend(value.len() / COPIED_PER_STEP)?;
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
            return self.spend(known.len() / COPIED_PER_STEP);
        }
        let (start, steps, effects) = (out.len(), self.expander.steps, self.expander.effects);
        self.expander.active.push(value.clone());
        let result = self.expand_into(&value, context, out);
        self.expander.active.pop();
        let costly = self.expander.steps - steps > WORTH_REMEMBERING || self.expander.remembered.len() > 1;
        if costly && self.expander.effects == effects && self.expander.depth > 1 && result.is_ok() {
            self.spend((out.len() - start) / COPIED_PER_STEP)?;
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
