//! The `$` references in a text, and the dialect that the form of each belongs to. Nothing is expanded.

use crate::foreign;
use crate::text::{Cursor, closer, closing_bracket, find, is_space};

/// No modifier needs more than this to be recognised, and the bound keeps a line of open brackets linear.
const LONGEST_MODIFIER: usize = 200;

/// The variables that BSD makes set. GNU make's own that start with a dot are not among them.
const BSD_VARIABLES: &[&[u8]] = &[
    b">",
    b".ALLSRC",
    b".ALLTARGETS",
    b".ARCHIVE",
    b".CURDIR",
    b".IMPSRC",
    b".INCLUDES",
    b".LIBS",
    b".MEMBER",
    b".OBJDIR",
    b".OODATE",
    b".PARSEDIR",
    b".PARSEFILE",
    b".PATH",
    b".PREFIX",
    b".SHELL",
    b".TARGET",
    b".TARGETS",
    b".newline",
];

pub(super) fn is_bsd_variable(name: &[u8]) -> bool {
    matches!(name, [b'.' | b'>', ..])
        && (BSD_VARIABLES.contains(&name) || name.starts_with(b".MAKE") || name.starts_with(b".FERRY."))
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Form {
    /// `$X`, `$(NAME)` or `$(NAME:old=new)`
    Variable,
    /// `$(name arguments)`, for one of GNU make's functions.
    Function,
    /// `${NAME:Mpattern}`, for one of BSD's modifiers.
    Modified,
    /// A name that is computed, or anything else.
    Other,
}

pub(super) struct Reference<'t> {
    pub name: &'t [u8],
    pub form: Form,
    /// Where its `$` is.
    pub start: usize,
    /// Enough of it to show in a message.
    pub shown: &'t [u8],
}

/// Those within others are given too.
pub(super) fn references(text: &[u8]) -> impl Iterator<Item = Reference<'_>> {
    let mut cursor = Cursor::new(text);
    std::iter::from_fn(move || {
        loop {
            cursor.at += find(cursor.rest(), b'$')?;
            let start = cursor.at;
            let letter = cursor.rest().get(1..2)?;
            cursor.at += 2;
            match letter[0] {
                b'$' => {}
                open @ (b'(' | b'{') => return Some(bracketed(&mut cursor, start, closer(open))),
                _ => {
                    let shown = cursor.since(start);
                    return Some(Reference { name: letter, form: Form::Variable, start, shown });
                }
            }
        }
    })
}

/// The text with a letter in place of each `$(...)` and `${...}`, whose insides are no syntax of the line's.
pub(super) fn without_references(text: &[u8]) -> Vec<u8> {
    let mut cursor = Cursor::new(text);
    let mut out = Vec::new();
    while cursor.copy_to_dollar(&mut out) {
        let rest = &cursor.rest()[1..];
        let is_bracketed = matches!(rest, [b'(' | b'{', ..]);
        cursor.at += 2 + if is_bracketed { closing_bracket(rest).unwrap_or(rest.len()) } else { 0 };
        out.push(b'x');
    }
    out
}

fn bracketed<'t>(cursor: &mut Cursor<'t>, start: usize, close: u8) -> Reference<'t> {
    let name = cursor.take_while(|byte| byte != close && byte != b':' && byte != b'$' && !is_space(byte));
    let (form, more) = match cursor.rest() {
        [b':', modifiers @ ..] => {
            let modifiers = &modifiers[..modifiers.len().min(LONGEST_MODIFIER)];
            let modifiers = &modifiers[..find(modifiers, close).unwrap_or(modifiers.len())];
            (if is_bsd_modifier(modifiers) { Form::Modified } else { Form::Variable }, modifiers.len() + 2)
        }
        [next, ..] if *next == close => (Form::Variable, 1),
        [next, ..] if is_space(*next) && foreign::gnu_function(name).is_some() => (Form::Function, 0),
        _ => (Form::Other, 0),
    };
    let end = cursor.text.len().min(cursor.at + more);
    Reference { name, form, start, shown: &cursor.text[start..end] }
}

/// The text after the colon. `$(SOURCES:S=o)` is a substitution that every make has, and `${name:-word}` is a slip for
/// the shell's.
fn is_bsd_modifier(text: &[u8]) -> bool {
    let first = &text[..find(text, b':').unwrap_or(text.len())];
    match first {
        [b'S' | b'C', b'/' | b',' | b'|' | b'!' | b'@' | b';' | b'^', ..] => true,
        _ if first.contains(&b'=') => false,
        [b'M' | b'N' | b'U' | b'D' | b'[' | b'@' | b'?' | b'!', ..] => true,
        [b'E' | b'H' | b'L' | b'O' | b'P' | b'Q' | b'R' | b'T' | b'q' | b'u'] => true,
        [b'O', b'n' | b'r' | b'x'] | [b't', b'A' | b'W' | b'l' | b't' | b'u' | b'w'] | [b't', b's', ..] => {
            true
        }
        _ => matches!(first, b"gmtime" | b"hash" | b"localtime" | b"mtime" | b"range" | b"sh"),
    }
}
