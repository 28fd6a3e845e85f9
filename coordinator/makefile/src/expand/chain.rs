//! A chain of modifiers: its state, and the tools with which each modifier reads its arguments and changes words.

use std::borrow::Cow;

use super::context::Context;
use super::expander::Expander;
use crate::problem::Problem;
use crate::text::{Cursor, closer};
use crate::words::words;
use crate::{Diagnostics, Fatal};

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

    pub fn fail(&mut self) {
        self.value = Vec::new();
        self.failed = true;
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
    pub heeds_quotes: bool,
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

/// What is special in a part, besides its delimiter.
pub(super) enum Special<'s> {
    Nothing,
    /// A final `$` is an anchor; it is left out and noted here.
    Anchor(&'s mut bool),
    /// `&` stands for this text.
    Ampersand(&'s [u8]),
}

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

    pub fn bad_argument(&self, wanted: &'static str, diagnostics: &mut Diagnostics) -> Stop {
        diagnostics.error(Problem::BadArgument { modifier: self.text(), wanted });
        Stop::Reported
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

    /// The words of the value, or the whole of it after `:tW`.
    pub fn words(&self) -> Vec<&[u8]> {
        if self.one_word { vec![&self.expression.value] } else { words(&self.expression.value).collect() }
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

    pub fn part(&mut self, delimiter: u8, expander: &mut Expander) -> Result<Cow<'t, [u8]>, Stop> {
        self.part_with(delimiter, self.expression.context, Special::Nothing, expander)
    }

    /// A part that runs to the end of the expression. The cursor stays on the closing bracket.
    pub fn last_part(&mut self, context: Context, expander: &mut Expander) -> Result<Cow<'t, [u8]>, Stop> {
        let part = self.part_with(self.close, context, Special::Nothing, expander)?;
        self.cursor.at -= 1;
        Ok(part)
    }

    /// Reads an argument, such as a half of `:S/old/new/`, and passes its `delimiter`. Expressions are expanded,
    /// or copied if the context is for parsing alone.
    pub fn part_with(
        &mut self,
        delimiter: u8,
        context: Context,
        mut special: Special,
        expander: &mut Expander,
    ) -> Result<Cow<'t, [u8]>, Stop> {
        let cursor = &mut *self.cursor;
        let ampersand = matches!(special, Special::Ampersand(_));
        let plain = |byte| byte != delimiter && !matches!(byte, b'\\' | b'$' | b'&');
        let mut part = Cow::Borrowed(cursor.take_while(plain));
        loop {
            let byte = cursor.peek();
            let next = cursor.ahead(1);
            let escapes = next != 0
                && (next == delimiter || matches!(next, b'\\' | b'$') || (ampersand && next == b'&'));
            match (byte, &mut special) {
                _ if byte == delimiter => {
                    cursor.at += 1;
                    return Ok(part);
                }
                (0, _) => {
                    let modifier = cursor.since(self.start);
                    expander
                        .diagnostics
                        .complain(Problem::UnfinishedModifier { modifier, missing: delimiter });
                    return Err(Stop::Reported);
                }
                (b'\\', _) if escapes => {
                    part.to_mut().push(next);
                    cursor.at += 2;
                }
                (b'&', Special::Ampersand(text)) => {
                    part.to_mut().extend_from_slice(text);
                    expander.diagnostics.check_size(part.len())?;
                    cursor.at += 1;
                }
                (b'$', Special::Anchor(anchored)) if next == delimiter => {
                    **anchored = true;
                    cursor.at += 1;
                }
                (b'$', _) if next != delimiter && context.evaluate => {
                    expander.expression(cursor, Context { keep_dollars: false, ..context }, part.to_mut())?;
                }
                (b'$', _) if next != delimiter && matches!(next, b'(' | b'{') => {
                    part.to_mut().extend_from_slice(skip_expression(cursor));
                }
                _ => {
                    part.to_mut().push(byte);
                    cursor.at += 1;
                }
            }
            let more = cursor.take_while(plain);
            if !more.is_empty() {
                part.to_mut().extend_from_slice(more);
            }
        }
    }
}

/// Passes over `${...}` by counting brackets, and returns its text.
fn skip_expression<'t>(cursor: &mut Cursor<'t>) -> &'t [u8] {
    let start = cursor.at;
    let open = cursor.ahead(1);
    let mut depth = 1;
    let mut previous = open;
    cursor.at += 2;
    cursor.take_while(|byte| {
        let inside = depth > 0;
        if std::mem::replace(&mut previous, byte) != b'\\' {
            depth += i32::from(byte == open) - i32::from(byte == closer(open));
        }
        inside
    });
    cursor.since(start)
}
