//! Logical lines: joining continuations and cutting comments.

use std::borrow::Cow;

use super::split::split_command;
use crate::Dialect;
use crate::assignment::Assignment;
use crate::text::{Cursor, is_blank, trim_end};

pub(super) struct Lines<'t> {
    pub text: &'t [u8],
    pub at: usize,
    /// The number of the next physical line.
    pub number: u32,
}

/// A logical line as it is written, without its final newline.
pub(super) struct Line<'t> {
    pub text: &'t [u8],
    pub number: u32,
    /// It holds neither a backslash nor `#`.
    is_plain: bool,
}

impl<'t> Lines<'t> {
    pub fn new(text: &'t [u8], number: u32) -> Self {
        Lines { text, at: 0, number }
    }
}

impl<'t> Iterator for Lines<'t> {
    type Item = Line<'t>;

    fn next(&mut self) -> Option<Line<'t>> {
        let rest = self.text.get(self.at..).filter(|rest| !rest.is_empty())?;
        let number = self.number;
        let mut end = 0;
        let mut is_plain = true;
        loop {
            let found = rest.get(end..).and_then(|tail| memchr::memchr3(b'\n', b'\\', b'#', tail));
            end = found.map_or(rest.len(), |found| end + found);
            match rest[end..] {
                [] | [b'\n', ..] => break,
                [b'\\', escaped, ..] => {
                    self.number += u32::from(escaped == b'\n');
                    end += 2;
                }
                _ => end += 1,
            }
            is_plain = false;
        }
        self.at += end + 1;
        self.number += 1;
        Some(Line { text: &rest[..end], number, is_plain })
    }
}

impl<'t> Line<'t> {
    /// The line without its comment, its continuations and its trailing white space.
    pub fn cooked(&self, dialect: &Dialect) -> Cow<'t, [u8]> {
        let keeps_blanks =
            dialect.syntax.keeps_trailing_blanks && !self.text.starts_with(b".") && self.text.contains(&b'=');
        if self.is_plain {
            return Cow::Borrowed(if keeps_blanks { self.text } else { trim_end(self.text) });
        }
        if self.text[0] == b'#' {
            return Cow::Borrowed(b"");
        }
        let mut is_command = self.text[0] == b'\t';
        let mut cursor = Cursor::new(self.text);
        let mut out = Vec::with_capacity(self.text.len());
        // An escaped space at the end of the line is not trimmed.
        let mut kept = 0;
        let mut expressions = OpenExpressions::default();
        loop {
            out.extend_from_slice(cursor.take_while(|byte| byte != b'\\' && byte != b'#'));
            is_command = is_command || (dialect.syntax.verbatim_commands && has_inline_command(&out));
            match *cursor.rest() {
                [b'#', ..] if is_command || (out.last() == Some(&b'[') && kept != out.len()) => {
                    out.push(b'#');
                    cursor.at += 1;
                }
                [b'\\', b'\n', ..] => {
                    cursor.at += 2;
                    // POSIX gives the shell those of a command, outside its macros; bmake joins them all.
                    if is_command && dialect.syntax.verbatim_commands && !expressions.any_at_end_of(&out) {
                        out.extend_from_slice(b"\\\n");
                        cursor.eat(b"\t");
                    } else {
                        out.push(b' ');
                        cursor.take_while(is_blank);
                    }
                }
                [b'\\', escaped, ..] => {
                    if escaped != b'#' || is_command {
                        out.push(b'\\');
                    }
                    out.push(escaped);
                    cursor.at += 2;
                    kept = out.len();
                }
                _ => break,
            }
        }
        if !keeps_blanks || trim_end(&out).is_empty() {
            out.truncate(trim_end(&out).len().max(kept));
        }
        Cow::Owned(out)
    }
}

/// Whether the line so far is `targets: sources; command`. Only a short line is examined, which keeps a
/// long list of continued lines linear.
fn has_inline_command(line: &[u8]) -> bool {
    line.len() < 4096 && split_command(line).1.is_some() && Assignment::parse(line, false).is_none()
}

/// Counts the `$(` and `${` that are open, in a text that only grows.
#[derive(Default)]
struct OpenExpressions {
    seen: usize,
    depth: usize,
}

impl OpenExpressions {
    fn any_at_end_of(&mut self, text: &[u8]) -> bool {
        while let Some(rest @ [_, ..]) = text.get(self.seen..) {
            match rest {
                [b'$', b'(' | b'{', ..] => {
                    self.depth += 1;
                    self.seen += 1;
                }
                [b'$', b'$', ..] => self.seen += 1,
                [b')' | b'}', ..] => self.depth = self.depth.saturating_sub(1),
                _ => {}
            }
            self.seen += 1;
        }
        self.depth > 0
    }
}
