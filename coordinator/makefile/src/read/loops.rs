//! The text of a `.for` loop. Each turn reads the body with every `${variable` rewritten to `${:Uword`.

use std::ops::Range;

use super::lines::Lines;
use crate::problem::Problem;
use crate::text::{Cursor, closer, closing_bracket, find, is_space};
use crate::{Diagnostics, Fatal};

/// The variables and the unexpanded words, from what follows `.for`.
pub(super) fn parse_header(header: &[u8]) -> Result<(Vec<&[u8]>, &[u8]), Problem<'static>> {
    let mut cursor = Cursor::new(header);
    let mut variables = Vec::new();
    loop {
        cursor.skip_space();
        match cursor.take_while(|byte| !is_space(byte)) {
            b"" => return Err(Problem::ForSyntax("`in`")),
            b"in" if variables.is_empty() => return Err(Problem::ForSyntax("variable")),
            b"in" => return Ok((variables, cursor.rest())),
            name => variables.push(name),
        }
    }
}

/// A use of a loop variable in the body.
pub(super) struct Hole {
    /// The name, without its `$` and bracket.
    name: Range<usize>,
    variable: usize,
    /// The closing bracket; `None` for `$x`.
    close: Option<u8>,
}

pub(super) fn find_holes(body: &[u8], variables: &[&[u8]]) -> Vec<Hole> {
    let mut cursor = Cursor::new(body);
    let mut holes = Vec::new();
    while let Some(dollar) = find(cursor.rest(), b'$') {
        let next = cursor.ahead(dollar + 1);
        cursor.at += dollar + 2;
        if let b'(' | b'{' = next {
            let close = closer(next);
            let ends_name =
                |after: &[u8]| after.first().is_some_and(|byte| [b':', b'\\', close].contains(byte));
            if let Some(variable) =
                variables.iter().position(|name| cursor.rest().strip_prefix(*name).is_some_and(ends_name))
            {
                let start = cursor.at;
                cursor.at += variables[variable].len();
                holes.push(Hole { name: start..cursor.at, variable, close: Some(close) });
            }
        } else if !b"}):$".contains(&next)
            && let Some(variable) = variables.iter().position(|name| *name == [next])
        {
            holes.push(Hole { name: cursor.at - 1..cursor.at, variable, close: None });
        }
    }
    holes
}

/// Writes a word as the argument of `:U`. Expressions within it stay expressions.
fn write_escaped(word: &[u8], close: u8, out: &mut Vec<u8>) {
    let mut cursor = Cursor::new(word);
    // Each bracket that is never closed costs a search of the rest of the word.
    let mut searches_left = 100;
    loop {
        out.extend_from_slice(
            cursor.take_while(|byte| byte != close && !matches!(byte, b':' | b'\\' | b'$' | b'\n')),
        );
        let expression = match cursor.rest() {
            [] => return,
            [b'$', inner @ ..] if matches!(inner.first(), Some(b'(' | b'{')) => {
                let end = if searches_left > 0 { closing_bracket(inner) } else { None };
                searches_left -= i32::from(end.is_none());
                end.map(|end| end + 2)
            }
            [b'$', next, ..] if *next != b'\n' => Some(2),
            _ => None,
        };
        match expression {
            Some(length) => out.extend_from_slice(&cursor.rest()[..length]),
            None if cursor.peek() == b'\n' => out.push(b' '),
            None => out.extend([b'\\', cursor.peek()]),
        }
        cursor.at += expression.unwrap_or(1);
    }
}

/// Takes the lines up to the matching `.endfor`, which is consumed too.
pub(super) fn take_body<'t>(lines: &mut Lines<'t>) -> Option<&'t [u8]> {
    let start = lines.at;
    let mut depth = 1;
    loop {
        let end = lines.at;
        let mut cursor = Cursor::new(lines.next()?.text);
        if !cursor.eat(b".") {
            continue;
        }
        cursor.skip_space();
        match cursor.take_while(|byte| !is_space(byte) && byte != b'#' && byte != b'\\') {
            b"for" if is_space(cursor.peek()) || cursor.rest().starts_with(b"\\\n") => depth += 1,
            b"endfor" if depth == 1 => return Some(&lines.text[start..end]),
            b"endfor" => depth -= 1,
            _ => {}
        }
    }
}

/// Writes the body for one turn, in which the variables stand for these words.
pub(super) fn fill(
    body: &[u8],
    holes: &[Hole],
    words: &[&[u8]],
    text: &mut Vec<u8>,
    diagnostics: &mut Diagnostics,
) -> Result<(), Fatal> {
    if !holes.is_empty() && words.iter().any(|word| word.contains(&b'\n')) {
        diagnostics.error(Problem::NewlineInLoop);
    }
    text.clear();
    let mut copied = 0;
    for hole in holes {
        text.extend_from_slice(&body[copied..hole.name.start]);
        text.extend_from_slice(if hole.close.is_some() { b":U" } else { b"{:U" });
        write_escaped(words[hole.variable], hole.close.unwrap_or(b'}'), text);
        if hole.close.is_none() {
            text.push(b'}');
        }
        diagnostics.check_size(text.len())?;
        copied = hole.name.end;
    }
    text.extend_from_slice(&body[copied..]);
    diagnostics.debug(b'f', || format!("loop body:\n{}", String::from_utf8_lossy(text)));
    Ok(())
}
