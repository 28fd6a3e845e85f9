//! A chain of modifiers: its state, the tools that each modifier works with, and going from one to the next.

use super::Context;
use crate::budget::SCANNED_PER_STEP;
use crate::limits::MAX_PRINTED_ERRORS;
use crate::problem::Problem;
use crate::text::Cursor;
use crate::words::words;
use crate::{Fatal, Makefile};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Definition {
    /// The expression names a defined variable.
    Variable,
    /// It does not, but a modifier such as `:U` gave it a value.
    Given,
    None,
}

pub(super) struct Expression<'e> {
    pub name: &'e [u8],
    pub value: Vec<u8>,
    /// The value before last, whose memory the next modifier writes to.
    pub spare: Vec<u8>,
    pub definition: Definition,
    /// A modifier failed, and no later one has given a value.
    pub failed: bool,
    pub context: Context<'e>,
}

impl<'e> Expression<'e> {
    pub fn new(name: &'e [u8], defined: bool, context: Context<'e>, [value, spare]: [Vec<u8>; 2]) -> Self {
        let definition = if defined { Definition::Variable } else { Definition::None };
        Expression { name, value, spare, definition, failed: false, context }
    }

    pub fn set(&mut self, value: Vec<u8>) {
        self.spare = std::mem::replace(&mut self.value, value);
        self.failed = false;
    }

    /// An empty buffer for the next value.
    #[inline]
    pub fn buffer(&mut self) -> Vec<u8> {
        self.spare.clear();
        std::mem::take(&mut self.spare)
    }

    pub fn define(&mut self) {
        if self.definition == Definition::None {
            self.definition = Definition::Given;
        }
    }

    fn fail(&mut self) {
        (self.value, self.failed) = (Vec::new(), true);
    }
}

/// The state of one chain. Modifiers that come from a variable form a chain of their own.
pub(super) struct Chain<'c, 'e, 't> {
    pub expression: &'c mut Expression<'e>,
    pub cursor: &'c mut Cursor<'t>,
    /// Where the current modifier starts.
    pub start: usize,
    /// The brackets of the expression; zero in a chain from a variable, which ends with its text.
    pub open: u8,
    pub close: u8,
    /// Joins words; set by `:ts`.
    pub separator: Option<u8>,
    /// Set by `:tW` and `:[*]`.
    pub one_word: bool,
    heeds_quotes: bool,
}

/// Why a modifier was not applied.
pub(super) enum Stop {
    /// The text is not this modifier after all.
    Unknown,
    /// It is this modifier, but malformed.
    Bad,
    /// The problem has been reported.
    Reported,
    Fatal(Fatal),
}

impl From<Fatal> for Stop {
    fn from(fatal: Fatal) -> Stop {
        Stop::Fatal(fatal)
    }
}

pub(super) type Applied = Result<(), Stop>;

impl<'t> Chain<'_, '_, 't> {
    pub fn evaluates(&self) -> bool {
        self.expression.context.evaluate
    }

    pub fn is_delimiter(&self, byte: u8) -> bool {
        byte == b':' || byte == self.close
    }

    /// Takes `name` if it is the whole modifier.
    #[inline]
    pub fn take(&mut self, name: &[u8]) -> bool {
        self.is_delimiter(self.cursor.ahead(name.len())) && self.cursor.eat(name)
    }

    /// Takes `name` or `name=`, and tells whether an argument follows.
    pub fn take_with_argument(&mut self, name: &[u8]) -> Result<bool, Stop> {
        if self.take(name) {
            Ok(false)
        } else if self.cursor.ahead(name.len()) == b'=' && self.cursor.eat(name) {
            Ok(self.cursor.eat(b"="))
        } else {
            Err(Stop::Unknown)
        }
    }

    /// The current modifier, for a message.
    pub fn text(&self) -> &'t [u8] {
        let mut cursor = Cursor { at: self.start + 1, ..*self.cursor };
        cursor.take_while(|byte| !self.is_delimiter(byte));
        cursor.since(self.start)
    }

    /// Replaces each word by what `change` appends for it. Words that come out empty are dropped.
    #[inline]
    pub fn map_words(
        &mut self,
        one_word: bool,
        mut change: impl FnMut(&[u8], &mut Vec<u8>) -> Applied,
    ) -> Applied {
        if !self.evaluates() {
            return Ok(());
        }
        let mut out = self.expression.buffer();
        let value = &self.expression.value;
        if one_word {
            change(value, &mut out)?;
        } else {
            for word in words(value).heeding_quotes(self.heeds_quotes) {
                let before = out.len();
                if let Some(separator) = self.separator.filter(|_| before > 0) {
                    out.push(separator);
                }
                let start = out.len();
                change(word, &mut out)?;
                if out.len() == start {
                    out.truncate(before);
                }
            }
        }
        self.expression.set(out);
        Ok(())
    }

    /// Replaces the value by the words that `arrange` leaves in the list, joined by spaces.
    pub fn rearrange(&mut self, arrange: impl FnOnce(&mut Vec<&[u8]>)) {
        let mut out = self.expression.buffer();
        let mut list = Vec::with_capacity(32);
        list.extend(words(&self.expression.value));
        arrange(&mut list);
        for word in list {
            out.extend_from_slice(word);
            out.push(b' ');
        }
        out.pop();
        self.expression.set(out);
    }

    /// Replaces each word by a part of it.
    #[inline]
    pub fn keep_of_words(&mut self, part: impl Fn(&[u8]) -> &[u8]) -> Applied {
        self.map_words(self.one_word, |word, out| {
            out.extend_from_slice(part(word));
            Ok(())
        })
    }
}

impl Makefile {
    /// Applies modifiers up to the closing bracket, and leaves the cursor on it. The expression begins at `from`.
    pub(super) fn apply_modifiers(
        &mut self,
        expression: &mut Expression,
        cursor: &mut Cursor,
        from: usize,
        open: u8,
        close: u8,
    ) -> Result<(), Fatal> {
        let mut chain = Chain {
            expression,
            cursor,
            start: 0,
            open,
            close,
            separator: Some(b' '),
            one_word: false,
            heeds_quotes: self.options.dialect.macros.words_heed_quotes,
        };
        let mut must_end_well = chain.cursor.peek() == 0;
        while chain.cursor.peek() != close && chain.cursor.peek() != 0 {
            chain.start = chain.cursor.at;
            self.make_room_for_words(&chain.expression.value)?;
            let before = chain.expression.value.len();
            match self.next_modifier(&mut chain) {
                Ok(()) => {
                    let after = chain.expression.value.len();
                    self.check_size(after)?;
                    self.spend(
                        1 + (before.max(after) + chain.cursor.at.saturating_sub(chain.start))
                            / SCANNED_PER_STEP,
                    )?;
                }
                Err(Stop::Unknown) => {
                    self.refuse_unknown_modifier(&chain);
                    chain.cursor.at = chain.start + chain.text().len();
                    chain.expression.fail();
                    // Each unknown modifier costs a search of the rest for `=`.
                    if self.errors > MAX_PRINTED_ERRORS {
                        return Ok(());
                    }
                }
                Err(Stop::Fatal(fatal)) => return Err(fatal),
                Err(stop) => {
                    if matches!(stop, Stop::Bad) {
                        self.complain(Problem::BadModifier(chain.text()));
                    }
                    chain.expression.fail();
                    return Ok(());
                }
            }
            if !chain.cursor.eat(b":") && self.options.lint && ![0, close].contains(&chain.cursor.peek()) {
                self.error(Problem::MissingColon(chain.cursor.since(chain.start)));
            }
            must_end_well = false;
        }
        if chain.cursor.peek() != close {
            self.complain(Problem::Unclosed { expression: chain.cursor.since(from), close });
            if must_end_well {
                chain.expression.fail();
            }
        }
        Ok(())
    }

    fn refuse_unknown_modifier(&mut self, chain: &Chain) {
        let name = chain.expression.name;
        if name.len() > 1 && name[1..].contains(&b'?') {
            self.error(Problem::Mach(name));
        } else {
            self.error(Problem::UnknownModifier(chain.text()));
        }
    }
}
