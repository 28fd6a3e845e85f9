//! Cutting a dependency line or an `include` line into its parts.

use crate::Operator;
use crate::text::{ByteSet, Cursor, closing_bracket, fields, find, is_space, trim_start};

/// Splits a line at its first `;` outside any expression.
pub(super) fn split_command(line: &[u8]) -> (&[u8], Option<&[u8]>) {
    if find(line, b';').is_none() {
        return (line, None);
    }
    let mut cursor = Cursor::new(line);
    let mut depth = 0;
    loop {
        match cursor.rest() {
            [] => return (line, None),
            [b';', command @ ..] if depth == 0 => return (cursor.since(0), Some(command)),
            [b'\\', _, ..] => cursor.at += 1,
            [b'$', b'(' | b'{', ..] => depth += 1,
            [b')' | b'}', ..] if depth > 0 => depth -= 1,
            _ => {}
        }
        cursor.at += 1;
    }
}

/// Takes one target, with any expressions and archive members in it. It may start with `whole`.
fn take_target<'t>(cursor: &mut Cursor<'t>, force_operator: bool, whole: &[u8]) -> &'t [u8] {
    let start = cursor.at;
    cursor.eat(whole);
    loop {
        static NOTABLE: ByteSet = ByteSet::of(b": \t\n\x0b\x0c\r!\\$(");
        cursor.take_while(|byte| !NOTABLE.has(byte));
        let length = match cursor.rest() {
            [] | [b':' | b' ' | b'\t'..=b'\r', ..] => break,
            [b'!', ..] if force_operator => break,
            [b'\\', _, ..] => 2,
            [b'$', inner @ ..] if inner.starts_with(b"{") => {
                closing_bracket(inner).map_or(inner.len(), |end| end + 1) + 1
            }
            rest @ [b'(', ..] => closing_bracket(rest).map_or(rest.len(), |end| end + 1),
            _ => 1,
        };
        cursor.at += length;
    }
    cursor.since(start)
}

/// Takes the targets at the start of a line. The cursor is left on what follows them.
pub(super) fn take_targets<'t>(
    line: &'t [u8],
    force_operator: bool,
    whole: &[u8],
) -> (Vec<&'t [u8]>, Cursor<'t>) {
    let mut cursor = Cursor::new(trim_start(line));
    let mut names = Vec::new();
    while let name @ [_, ..] = take_target(&mut cursor, force_operator, whole) {
        names.push(name);
        cursor.skip_space();
    }
    (names, cursor)
}

pub(super) fn take_operator(cursor: &mut Cursor) -> Option<Operator> {
    let operators: [(&[u8], _); 3] =
        [(b"::", Operator::Double), (b":", Operator::Depends), (b"!", Operator::Force)];
    operators.into_iter().find(|(symbol, _)| cursor.eat(symbol)).map(|(_, operator)| operator)
}

/// The files of an `include`, `-include` or `sinclude` line, and whether they may be absent. `None` for any
/// other line, such as a rule for `include`.
pub(super) fn plain_include(line: &[u8]) -> Option<(&[u8], bool)> {
    let optional = matches!(line[0], b'-' | b's');
    let names = line[usize::from(optional)..].strip_prefix(b"include")?;
    let is_operator =
        |at: usize| names[at] == b':' && names.get(at + 1).is_none_or(|&next| next == b':' || is_space(next));
    let is_assignment =
        matches!(fields(names).next(), Some([b'=', ..] | [b'+' | b'?' | b':' | b'!', b'=', ..]));
    let is_include = is_space(*names.first()?) && !is_assignment && !(0..names.len()).any(is_operator);
    is_include.then_some((names, optional))
}
