//! `ifeq`, `ifdef` and their like, and whether the current line is to be skipped.

use crate::Fatal;
use crate::gnu::expander::{Done, Expander};
use crate::gnu::mistake::Mistake;
use crate::gnu::syntax::{closing, first_word};
use crate::text::{is_blank, trim_start};

#[derive(Clone, Copy, PartialEq, Eq)]
enum Branch {
    Taken,
    /// None has been taken so far.
    Sought,
    /// One has been, or the whole conditional is within a part that is skipped.
    Over,
}

struct Open {
    branch: Branch,
    has_plain_else: bool,
}

/// Those of one makefile, or of one `$(eval)`.
#[derive(Default)]
pub(super) struct Conditionals(Vec<Open>);

impl Conditionals {
    pub fn skips(&self) -> bool {
        self.0.last().is_some_and(|open| open.branch != Branch::Taken)
    }

    pub fn is_any_open(&self) -> bool {
        !self.0.is_empty()
    }

    /// False if the line, whose first word is `word`, is of another kind.
    pub fn line(&mut self, word: &[u8], rest: &[u8], expander: &mut Expander) -> Result<bool, Fatal> {
        match word {
            b"else" => self.otherwise(rest, expander)?,
            b"endif" => {
                refuse_text("endif", rest, expander);
                self.0.pop().ok_or_else(|| expander.fail_line(Mistake::Extraneous("endif")))?;
            }
            _ if is_test(word) => {
                let branch = if self.skips() { Branch::Over } else { test(word, rest, expander)? };
                self.0.push(Open { branch, has_plain_else: false });
            }
            _ => return Ok(false),
        }
        Ok(true)
    }

    fn otherwise(&mut self, rest: &[u8], expander: &mut Expander) -> Done {
        let Some(open) = self.0.last_mut() else {
            return Err(expander.fail_line(Mistake::Extraneous("else")));
        };
        if open.has_plain_else {
            return Err(expander.fail_line(Mistake::SecondElse));
        }
        open.has_plain_else = rest.is_empty();
        let (word, condition) = first_word(rest);
        if !is_test(word) {
            refuse_text("else", rest, expander);
        }
        open.branch = match open.branch {
            Branch::Sought if is_test(word) => test(word, condition, expander)?,
            Branch::Sought => Branch::Taken,
            Branch::Taken | Branch::Over => Branch::Over,
        };
        Ok(())
    }
}

fn is_test(word: &[u8]) -> bool {
    matches!(word, b"ifeq" | b"ifneq" | b"ifdef" | b"ifndef")
}

pub(super) fn refuse_text(directive: &str, rest: &[u8], expander: &mut Expander) {
    if !trim_start(rest).is_empty() {
        expander.warn(expander.diagnostics.at, format_args!("extraneous text after '{directive}' directive"));
    }
}

fn test(word: &[u8], text: &[u8], expander: &mut Expander) -> Result<Branch, Fatal> {
    let is_negated = word[2] == b'n';
    let holds = if word.ends_with(b"def") {
        let expanded = expander.expanded(text)?;
        let (name, b"") = first_word(&expanded) else {
            return Err(expander.fail_line(Mistake::InvalidConditional));
        };
        expander.lookup(name).is_some_and(|variable| !variable.value.is_empty())
    } else {
        let Some([left, right, rest]) = operands(text) else {
            return Err(expander.fail_line(Mistake::InvalidConditional));
        };
        let left = expander.expanded(left)?;
        refuse_text(if is_negated { "ifneq" } else { "ifeq" }, rest, expander);
        left == expander.expanded(right)?
    };
    Ok(if holds != is_negated { Branch::Taken } else { Branch::Sought })
}

/// The two texts of `(a,b)` or `"a" 'b'`, and what follows them.
fn operands(text: &[u8]) -> Option<[&[u8]; 3]> {
    let Some(inner) = text.strip_prefix(b"(") else {
        let (left, rest) = quoted(text)?;
        let (right, rest) = quoted(trim_start(rest))?;
        return Some([left, right, rest]);
    };
    let mut depth = 0isize;
    let comma = inner.iter().position(|&byte| {
        depth += isize::from(byte == b'(') - isize::from(byte == b')');
        byte == b',' && depth <= 0
    })?;
    let left = &inner[..inner[..comma].iter().rposition(|&byte| !is_blank(byte)).map_or(0, |last| last + 1)];
    let rest = trim_start(&inner[comma + 1..]);
    let end = closing(rest, b'(')?;
    Some([left, &rest[..end], &rest[end + 1..]])
}

fn quoted(text: &[u8]) -> Option<(&[u8], &[u8])> {
    let (&quote, inner) = text.split_first().filter(|(first, _)| b"'\"".contains(first))?;
    let end = memchr::memchr(quote, inner)?;
    Some((&inner[..end], &inner[end + 1..]))
}
