//! The files that a name with the shell's wildcards stands for.

use super::world::World;
use crate::budget::STEPS_PER_SYSTEM_TASK;
use crate::{Diagnostics, Fatal, pattern};

pub fn has_wildcard(name: &[u8]) -> bool {
    memchr::memchr3(b'*', b'?', b'[', name).is_some()
}

/// The names that exist, in order.
pub(super) fn glob(
    name: &[u8],
    world: &dyn World,
    diagnostics: &mut Diagnostics,
) -> Result<Vec<Vec<u8>>, Fatal> {
    let mut found = vec![Vec::new()];
    let mut is_listed = false;
    for piece in name.split_inclusive(|&byte| byte == b'/') {
        let (part, slash) = piece.split_at(piece.len() - usize::from(piece.ends_with(b"/")));
        is_listed = has_wildcard(part) && slash.is_empty();
        if !has_wildcard(part) {
            let plain = without_backslashes(piece);
            diagnostics.spend(found.len())?;
            for path in &mut found {
                path.extend_from_slice(&plain);
            }
            continue;
        }
        let wanted = ShellPattern::new(part);
        for directory in std::mem::take(&mut found) {
            let mut names = 0;
            // What cannot be listed has no matches.
            let _ = world.list(if directory.is_empty() { b"." } else { &directory }, &mut |name| {
                names += 1;
                if wanted.matches(name) {
                    found.push([&directory, name, slash].concat());
                }
            });
            for dots in [&b"."[..], b".."] {
                if names > 0 && wanted.matches(dots) {
                    found.push([&directory, dots, slash].concat());
                }
            }
            diagnostics.spend(STEPS_PER_SYSTEM_TASK / 10 + names / 4)?;
        }
    }
    if !is_listed {
        found.retain(|path| world.exists(path));
    }
    found.sort_unstable();
    Ok(found)
}

fn without_backslashes(text: &[u8]) -> Vec<u8> {
    let mut plain = Vec::with_capacity(text.len());
    let mut bytes = text.iter().copied();
    while let Some(byte) = bytes.next() {
        plain.push(if byte == b'\\' { bytes.next().unwrap_or(byte) } else { byte });
    }
    plain
}

/// One part of a path, as `glob(3)` reads it.
pub(super) struct ShellPattern {
    text: Vec<u8>,
    /// Empty unless it has a bracket, which the other dialects read differently.
    elements: Vec<Element>,
}

enum Element {
    Anything,
    OneOf(Box<[bool; 256]>),
}

impl ShellPattern {
    pub fn new(text: &[u8]) -> Self {
        if !text.contains(&b'[') {
            return ShellPattern { text: text.to_vec(), elements: Vec::new() };
        }
        let mut elements = Vec::new();
        let mut rest = text;
        while let Some((&first, tail)) = rest.split_first() {
            let only =
                |wanted: u8| Element::OneOf(Box::new(std::array::from_fn(|byte| byte == wanted.into())));
            let (element, after) = match (first, tail) {
                (b'*', _) => (Element::Anything, tail),
                (b'?', _) => (Element::OneOf(Box::new([true; 256])), tail),
                (b'[', _) if let Some((set, after)) = bracket(tail) => (Element::OneOf(set), after),
                (b'\\', [quoted, after @ ..]) => (only(*quoted), after),
                _ => (only(first), tail),
            };
            elements.push(element);
            rest = after;
        }
        ShellPattern { text: text.to_vec(), elements }
    }

    /// Only a dot matches the dot that starts a name.
    pub fn matches(&self, name: &[u8]) -> bool {
        if name.starts_with(b".") && !self.text.starts_with(b".") && !self.text.starts_with(b"\\.") {
            return false;
        }
        if self.elements.is_empty() {
            return pattern::matches(&self.text, name);
        }
        let mut element = 0;
        let mut at = 0;
        let mut retry = None;
        loop {
            match (self.elements.get(element), name.get(at)) {
                (Some(Element::Anything), _) => retry = Some((element, at)),
                (Some(Element::OneOf(set)), Some(&byte)) if set[usize::from(byte)] => at += 1,
                (None, None) => return true,
                _ => {
                    let Some((star, from)) = retry.filter(|&(_, from)| from < name.len()) else {
                        return false;
                    };
                    retry = Some((star, from + 1));
                    element = star;
                    at = from + 1;
                }
            }
            element += 1;
        }
    }
}

/// Reads what follows a `[`, and gives the text after the `]`. `None` if there is none.
fn bracket(text: &[u8]) -> Option<(Box<[bool; 256]>, &[u8])> {
    let is_negated = matches!(text.first(), Some(b'!' | b'^'));
    let mut rest = &text[usize::from(is_negated)..];
    let mut set = Box::new([is_negated; 256]);
    let mut is_first = true;
    loop {
        rest = match *rest {
            [] => return None,
            [b']', ref after @ ..] if !is_first => return Some((set, after)),
            [b'[', b':', ref named @ ..] if let Some(end) = memchr::memmem::find(named, b":]") => {
                let belongs = class(&named[..end])?;
                for byte in (0..=u8::MAX).filter(belongs) {
                    set[usize::from(byte)] = !is_negated;
                }
                &named[end + 2..]
            }
            [low, b'-', high, ref after @ ..] if high != b']' => {
                for byte in low..=high {
                    set[usize::from(byte)] = !is_negated;
                }
                after
            }
            [b'\\', byte, ref after @ ..] | [byte, ref after @ ..] => {
                set[usize::from(byte)] = !is_negated;
                after
            }
        };
        is_first = false;
    }
}

fn class(name: &[u8]) -> Option<fn(&u8) -> bool> {
    Some(match name {
        b"alnum" => u8::is_ascii_alphanumeric,
        b"alpha" => u8::is_ascii_alphabetic,
        b"blank" => |byte| b" \t".contains(byte),
        b"cntrl" => u8::is_ascii_control,
        b"digit" => u8::is_ascii_digit,
        b"graph" => u8::is_ascii_graphic,
        b"lower" => u8::is_ascii_lowercase,
        b"print" => |byte| (b' '..=b'~').contains(byte),
        b"punct" => u8::is_ascii_punctuation,
        b"space" => u8::is_ascii_whitespace,
        b"upper" => u8::is_ascii_uppercase,
        b"xdigit" => u8::is_ascii_hexdigit,
        _ => return None,
    })
}
