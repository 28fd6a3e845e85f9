//! The functions that choose what is expanded, bind names, or ask about variables.

use std::borrow::Cow;
use std::cmp::Ordering;
use std::rc::Rc;

use crate::Fatal;
use crate::gnu::expander::{Done, Expander};
use crate::gnu::mistake::Mistake;
use crate::gnu::syntax::first_word;
use crate::text::{fields, trim, trim_start};

/// `$(if)`
pub(super) fn choose(expander: &mut Expander, arguments: &[&[u8]], out: &mut Vec<u8>) -> Done {
    let start = out.len();
    expander.expand(trim(arguments[0]), out)?;
    let chosen = if out.len() > start { 1 } else { 2 };
    out.truncate(start);
    expander.expand(arguments.get(chosen).copied().unwrap_or_default(), out)
}

pub(super) fn or(expander: &mut Expander, arguments: &[&[u8]], out: &mut Vec<u8>) -> Done {
    let start = out.len();
    for argument in arguments {
        expander.expand(trim(argument), out)?;
        if out.len() > start {
            break;
        }
    }
    Ok(())
}

pub(super) fn and(expander: &mut Expander, arguments: &[&[u8]], out: &mut Vec<u8>) -> Done {
    let start = out.len();
    for argument in arguments {
        out.truncate(start);
        expander.expand(trim(argument), out)?;
        if out.len() == start {
            break;
        }
    }
    Ok(())
}

/// A number of any size.
#[derive(PartialEq, Eq)]
struct Integer {
    is_negative: bool,
    /// Without leading zeros.
    digits: Vec<u8>,
}

impl Integer {
    fn of(written: &[u8], argument: &str, expander: &mut Expander) -> Result<Integer, Fatal> {
        let text = &expander.expanded(written)?;
        let (sign, digits) = match trim(text) {
            [] => return Err(expander.fail_here(Mistake::EmptyNumber { argument })),
            [sign @ (b'-' | b'+'), digits @ ..] => (*sign, digits),
            digits => (b'+', digits),
        };
        if digits.is_empty() || !digits.iter().all(u8::is_ascii_digit) {
            return Err(expander.fail_here(Mistake::BadNumber { argument, text }));
        }
        let digits = Vec::from_iter(digits.iter().copied().skip_while(|&digit| digit == b'0'));
        Ok(Integer { is_negative: sign == b'-' && !digits.is_empty(), digits })
    }

    fn compare(&self, other: &Integer) -> Ordering {
        let by_size = (self.digits.len(), &self.digits).cmp(&(other.digits.len(), &other.digits));
        other.is_negative.cmp(&self.is_negative).then(if self.is_negative {
            by_size.reverse()
        } else {
            by_size
        })
    }
}

pub(super) fn intcmp(expander: &mut Expander, arguments: &[&[u8]], out: &mut Vec<u8>) -> Done {
    let left = Integer::of(arguments[0], "non-numeric first argument to 'intcmp' function", expander)?;
    let right = Integer::of(arguments[1], "non-numeric second argument to 'intcmp' function", expander)?;
    if arguments.len() == 2 && left == right {
        out.extend(left.is_negative.then_some(b'-'));
        out.extend_from_slice(if left.digits.is_empty() { b"0" } else { &left.digits });
    }
    let chosen = match left.compare(&right) {
        Ordering::Less => arguments.get(2),
        Ordering::Equal => arguments.get(3),
        Ordering::Greater => arguments.get(4).or(arguments.get(3)),
    };
    expander.expand(chosen.copied().unwrap_or_default(), out)
}

/// Does the work while each name has its value.
fn with_bindings<N: AsRef<[u8]>>(
    bindings: impl Iterator<Item = (N, Vec<u8>)>,
    expander: &mut Expander,
    work: impl FnOnce(&mut Expander) -> Done,
) -> Done {
    let variables = &mut expander.definitions.variables;
    let mut hidden = Vec::new();
    for (name, value) in bindings {
        let symbol = variables.intern(name.as_ref());
        hidden.push((symbol, variables.bind(symbol, Some(Rc::new(value)))));
    }
    let result = work(expander);
    for (symbol, value) in hidden.into_iter().rev() {
        expander.definitions.variables.bind(symbol, value);
    }
    result
}

pub(super) fn foreach(expander: &mut Expander, arguments: &[&[u8]], out: &mut Vec<u8>) -> Done {
    let name = expander.expanded(arguments[0])?;
    let name = first_word(&name).0;
    let list = expander.expanded(arguments[1])?;
    let symbol = expander.definitions.variables.intern(name);
    with_bindings([(name, Vec::new())].into_iter(), expander, |expander| {
        for (position, word) in fields(&list).enumerate() {
            if position > 0 {
                out.push(b' ');
            }
            let variables = &mut expander.definitions.variables;
            let mut value = variables.bind(symbol, None).unwrap_or_default();
            word.clone_into(Rc::make_mut(&mut value));
            variables.bind(symbol, Some(value));
            expander.deeper(|expander| expander.expand(arguments[2], out))?;
            expander.diagnostics.check_size(out.len())?;
        }
        Ok(())
    })
}

/// `$(let)`. The last name takes all the words that are left.
pub(super) fn bind(expander: &mut Expander, arguments: &[&[u8]], out: &mut Vec<u8>) -> Done {
    let names = expander.expanded(arguments[0])?;
    let list = expander.expanded(arguments[1])?;
    let mut names = fields(&names).peekable();
    let mut rest = trim_start(&list);
    let bindings = std::iter::from_fn(|| {
        let name = names.next()?;
        let (word, after) = if names.peek().is_some() { first_word(rest) } else { (rest, &[][..]) };
        rest = after;
        Some((name, word.to_vec()))
    });
    with_bindings(bindings, expander, |expander| expander.expand(arguments[2], out))
}

pub(super) fn call(expander: &mut Expander, arguments: &[&[u8]], out: &mut Vec<u8>) -> Done {
    const SMALL: [&[u8]; 10] = [b"0", b"1", b"2", b"3", b"4", b"5", b"6", b"7", b"8", b"9"];
    let name = trim(arguments[0]);
    if name.is_empty() {
        return Ok(());
    }
    if let Some(function) = (expander.progress.find_function)(name) {
        return expander.deeper(|expander| expander.call(function, &arguments[1..], out));
    }
    // The arguments of an outer call must not show through.
    let outer = expander.progress.arguments;
    let count = outer.max(arguments.len());
    expander.progress.arguments = count;
    let bindings = (0..count).map(|position| {
        let number: Cow<[u8]> = SMALL
            .get(position)
            .map_or_else(|| position.to_string().into_bytes().into(), |&digit| digit.into());
        let value = if position == 0 { name } else { arguments.get(position).copied().unwrap_or_default() };
        (number, value.to_vec())
    });
    let result = with_bindings(bindings, expander, |expander| expander.reference_as(name, true, out));
    expander.progress.arguments = outer;
    result
}

pub(super) fn value(expander: &mut Expander, arguments: &[&[u8]], out: &mut Vec<u8>) -> Done {
    if let Some(variable) = expander.lookup(arguments[0]) {
        out.extend_from_slice(&variable.value);
    }
    Ok(())
}

pub(super) fn origin(expander: &mut Expander, arguments: &[&[u8]], out: &mut Vec<u8>) -> Done {
    out.extend(expander.lookup(arguments[0]).map_or("undefined", |variable| variable.origin.name()).bytes());
    Ok(())
}

pub(super) fn flavor(expander: &mut Expander, arguments: &[&[u8]], out: &mut Vec<u8>) -> Done {
    out.extend_from_slice(match expander.lookup(arguments[0]) {
        Some(variable) if variable.is_recursive => b"recursive",
        Some(_) => b"simple",
        None => b"undefined",
    });
    Ok(())
}
