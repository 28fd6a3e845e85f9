//! The macro forms of the Mach dialect: `$(M/regexp/replacement)`, `$(M?yes:no)`, and a macro in its own value.

use super::{Context, Outcome};
use crate::problem::Problem;
use crate::text::{Cursor, closing_bracket, fields, find};
use crate::{Fatal, Makefile};

/// Takes text up to the first `end` that is neither escaped nor inside brackets, and then that byte.
fn take_until<'t>(cursor: &mut Cursor<'t>, end: u8, brackets: [u8; 2]) -> Option<&'t [u8]> {
    let (start, mut depth) = (cursor.at, 0usize);
    loop {
        match *cursor.rest() {
            [] => return None,
            [byte, ..] if byte == end && depth == 0 => break,
            [b'\\', _, ..] => cursor.at += 1,
            [b'$', b'(' | b'{', ..] => cursor.at += closing_bracket(&cursor.rest()[1..])? + 1,
            [byte, ..] if byte == brackets[0] => depth += 1,
            [byte, ..] if byte == brackets[1] => depth = depth.saturating_sub(1),
            _ => {}
        }
        cursor.at += 1;
    }
    let taken = cursor.since(start);
    cursor.at += 1;
    Some(taken)
}

fn unescape(text: &[u8], delimiter: u8) -> Vec<u8> {
    let escapes = |at: usize| text[at] == b'\\' && text.get(at + 1) == Some(&delimiter);
    (0..text.len()).filter(|&at| !escapes(at)).map(|at| text[at]).collect()
}

impl Makefile {
    /// The cursor is on the `/`, `;` or `?` after the name; the expression begins at `start`.
    pub(super) fn mach_form(
        &mut self,
        name: &[u8],
        cursor: &mut Cursor,
        start: usize,
        context: Context,
        out: &mut Vec<u8>,
    ) -> Result<Outcome, Fatal> {
        let (kind, brackets) = (cursor.peek(), if cursor.text[start + 1] == b'(' { *b"()" } else { *b"{}" });
        cursor.at += 1;
        let Some(body) = take_until(cursor, brackets[1], brackets) else {
            cursor.at = cursor.text.len();
            self.error(Problem::Unclosed { expression: cursor.since(start), close: brackets[1] });
            return Ok(Outcome::Failed);
        };
        let mut halves = Cursor::new(body);
        let middle = if kind == b'?' { b':' } else { kind };
        let (first, second) =
            take_until(&mut halves, middle, [0; 2]).map_or((body, &b""[..]), |first| (first, halves.rest()));
        let value = self.lookup(name, context.locals()).or_else(|| self.derived(name, context));
        if !context.evaluate {
            return Ok(Outcome::Value);
        }
        if kind == b'?' {
            self.expand_into(if value.is_some() { first } else { second }, context, out)?;
            return Ok(Outcome::Value);
        }
        let mut list = Vec::new();
        match value {
            Some(value) => self.expand_value(name, value, context, &mut list)?,
            None if context.locals().is_none() && super::dynamic::is_dynamic(name) => {
                out.extend_from_slice(cursor.since(start));
                return Ok(Outcome::Value);
            }
            None => {}
        }
        let pattern = self.expand_regexp(&unescape(first, kind), context)?;
        let regex = self.regex(&pattern).map_err(|why| self.fatal(Problem::BadRegex(&pattern, why)))?;
        let (replacement, mut replaced) = (unescape(second, kind), Vec::new());
        for word in fields(&list) {
            let before = replaced.len();
            self.replace_matches(&regex, word, &replacement, false, &mut replaced)?;
            replaced.extend((replaced.len() > before).then_some(b' '));
        }
        replaced.pop();
        self.expand_into(&replaced, context, out)?;
        Ok(Outcome::Value)
    }

    /// In a regular expression only `$(` and `${` start a macro; any other `$` is an anchor.
    fn expand_regexp(&mut self, text: &[u8], context: Context) -> Result<Vec<u8>, Fatal> {
        let (mut cursor, mut out) = (Cursor::new(text), Vec::new());
        while let Some(dollar) = find(cursor.rest(), b'$') {
            out.extend_from_slice(&cursor.rest()[..dollar]);
            cursor.at += dollar;
            if matches!(cursor.ahead(1), b'(' | b'{') {
                self.expression(&mut cursor, context, &mut out)?;
            } else {
                out.push(b'$');
                cursor.at += if cursor.ahead(1) == b'$' { 2 } else { 1 };
            }
        }
        out.extend_from_slice(cursor.rest());
        Ok(out)
    }

    /// Replaces the references to `name` in its own new value by what they stand for now.
    pub(crate) fn resolve_self_references(
        &mut self,
        name: &[u8],
        text: &[u8],
        context: Context,
    ) -> Result<Vec<u8>, Fatal> {
        let (mut cursor, mut out) = (Cursor::new(text), Vec::new());
        let old = self.lookup(name, context.locals()).unwrap_or_default();
        while let Some(dollar) = find(cursor.rest(), b'$') {
            out.extend_from_slice(&cursor.rest()[..dollar]);
            cursor.at += dollar;
            let after_name = match cursor.rest() {
                [_, b'(' | b'{', inner @ ..] => inner.strip_prefix(name).and_then(<[u8]>::first),
                _ => None,
            };
            if matches!(after_name, Some(b':' | b'/' | b';' | b'?')) {
                let mut value = Vec::new();
                self.expression(&mut cursor, context, &mut value)?;
                out.extend(crate::text::double_dollars(&value));
            } else if matches!(after_name, Some(b')' | b'}')) || name == [cursor.ahead(1)] {
                out.extend_from_slice(&old);
                cursor.at += if after_name.is_some() { name.len() + 3 } else { 2 };
            } else {
                out.extend(cursor.rest().iter().take(2));
                cursor.at += 2;
            }
            self.check_size(out.len())?;
        }
        out.extend_from_slice(cursor.rest());
        Ok(out)
    }
}
