//! What Mach adds to expressions: `$(M/regexp/replacement)`, `$(M?yes:no)`, and csh's modifiers.

use super::substitute::Replacement;
use super::transform::keep_path_part;
use crate::Fatal;
use crate::expand::chain::{Applied, Chain};
use crate::expand::context::Context;
use crate::expand::expander::{Evaluated, Expander, Outcome};
use crate::locals::is_dynamic;
use crate::problem::Problem;
use crate::text::{Cursor, closer, closing_bracket, fields, unescape};

/// Takes text up to the first `end` that is neither escaped nor inside brackets, and then that byte.
fn take_until<'t>(cursor: &mut Cursor<'t>, end: u8, brackets: [u8; 2]) -> Option<&'t [u8]> {
    let start = cursor.at;
    let mut depth = 0usize;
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

/// The cursor is on the `/`, `;` or `?` after the name; the expression begins at `start`.
pub(super) fn form(
    expander: &mut Expander,
    name: &[u8],
    start: usize,
    cursor: &mut Cursor,
    context: Context,
    out: &mut Vec<u8>,
) -> Evaluated {
    let kind = cursor.peek();
    let open = cursor.text[start + 1];
    let brackets = [open, closer(open)];
    cursor.at += 1;
    let Some(body) = take_until(cursor, brackets[1], brackets) else {
        cursor.at = cursor.text.len();
        expander.diagnostics.error(Problem::Unclosed { expression: cursor.since(start), close: brackets[1] });
        return Ok(Outcome::Failed);
    };
    let mut halves = Cursor::new(body);
    let middle = if kind == b'?' { b':' } else { kind };
    let (first, second) =
        take_until(&mut halves, middle, [0; 2]).map_or((body, &b""[..]), |first| (first, halves.rest()));
    let value = expander.lookup(name, context.locals());
    if !context.evaluate {
        return Ok(Outcome::Value);
    }
    if kind == b'?' {
        expander.expand_into(if value.is_some() { first } else { second }, context, out)?;
        return Ok(Outcome::Value);
    }
    let mut list = Vec::new();
    match value {
        Some(value) => expander.expand_value(name, value, context, &mut list)?,
        None if context.locals().is_none() && is_dynamic(name) => {
            out.extend_from_slice(cursor.since(start));
            return Ok(Outcome::Value);
        }
        None => {}
    }
    let pattern = expand_regexp(&unescape(first, &[kind]), context, expander)?;
    let regex = expander
        .expansions
        .regex(&pattern)
        .map_err(|why| expander.diagnostics.fatal(Problem::BadRegex(&pattern, why)))?;
    let replacement = Replacement { regex: &regex, text: &unescape(second, &[kind]), everywhere: false };
    let mut replaced = Vec::new();
    for word in fields(&list) {
        let before = replaced.len();
        replacement.apply(word, &mut replaced, expander.diagnostics)?;
        if replaced.len() > before {
            replaced.push(b' ');
        }
    }
    replaced.pop();
    expander.expand_into(&replaced, context, out)?;
    Ok(Outcome::Value)
}

/// In a regular expression only `$(` and `${` start a macro; any other `$` is an anchor.
fn expand_regexp(text: &[u8], context: Context, expander: &mut Expander) -> Result<Vec<u8>, Fatal> {
    let mut cursor = Cursor::new(text);
    let mut out = Vec::new();
    while cursor.copy_to_dollar(&mut out) {
        if matches!(cursor.ahead(1), b'(' | b'{') {
            expander.expression(&mut cursor, context, &mut out)?;
        } else {
            out.push(b'$');
            cursor.at += if cursor.ahead(1) == b'$' { 2 } else { 1 };
        }
    }
    Ok(out)
}

/// Mach's `:u`, which drops every repeat, and csh's `:h`, `:t`, `:r` and `:e`.
pub(super) fn csh_modifier(chain: &mut Chain) -> Applied {
    let letter = chain.cursor.peek();
    chain.cursor.at += 1;
    if letter != b'u' {
        return keep_path_part(chain, letter.to_ascii_uppercase());
    }
    let mut seen = foldhash::HashSet::default();
    let unique: Vec<&[u8]> = fields(&chain.expression.value).filter(|&word| seen.insert(word)).collect();
    chain.expression.set(unique.join(&b' '));
    Ok(())
}
