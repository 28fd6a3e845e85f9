//! The functions that search, replace, select and count words.

use foldhash::HashSet;

use crate::Fatal;
use crate::gnu::expander::{Done, Expander};
use crate::gnu::mistake::Mistake;
use crate::gnu::pattern::Pattern;
use crate::gnu::syntax::List;
use crate::text::{contains, fields, is_space, trim};

/// From this many patterns without a `%`, they are looked up and not gone through.
const MANY_LITERALS: usize = 8;

pub(super) fn subst(expander: &mut Expander, arguments: &[&[u8]], out: &mut Vec<u8>) -> Done {
    let &[old, new, text, ..] = arguments else { return Ok(()) };
    if old.is_empty() {
        out.extend([text, new].concat());
        return Ok(());
    }
    let mut copied = 0;
    for start in memchr::memmem::find_iter(text, old) {
        out.extend_from_slice(&text[copied..start]);
        out.extend_from_slice(new);
        copied = start + old.len();
        expander.diagnostics.check_size(out.len())?;
    }
    out.extend_from_slice(&text[copied..]);
    Ok(())
}

pub(super) fn patsubst(_: &mut Expander, arguments: &[&[u8]], out: &mut Vec<u8>) -> Done {
    Pattern::new(arguments[0]).substitute(&Pattern::new(arguments[1]), arguments[2], out);
    Ok(())
}

pub(super) fn strip(_: &mut Expander, arguments: &[&[u8]], out: &mut Vec<u8>) -> Done {
    let mut list = List::new(out);
    for word in fields(arguments[0]) {
        list.add(word);
    }
    Ok(())
}

pub(super) fn findstring(_: &mut Expander, arguments: &[&[u8]], out: &mut Vec<u8>) -> Done {
    if contains(arguments[1], arguments[0]) {
        out.extend_from_slice(arguments[0]);
    }
    Ok(())
}

pub(super) fn filter(expander: &mut Expander, arguments: &[&[u8]], out: &mut Vec<u8>) -> Done {
    select(arguments[0], arguments[1], true, expander, out)
}

pub(super) fn filter_out(expander: &mut Expander, arguments: &[&[u8]], out: &mut Vec<u8>) -> Done {
    select(arguments[0], arguments[1], false, expander, out)
}

fn select(
    patterns: &[u8],
    text: &[u8],
    keeps_matches: bool,
    expander: &mut Expander,
    out: &mut Vec<u8>,
) -> Done {
    if text.is_empty() {
        return Ok(());
    }
    expander.diagnostics.make_room_for_words(patterns)?;
    let all = Vec::from_iter(fields(patterns).map(Pattern::new));
    let is_looked_up =
        |pattern: &&Pattern| all.len() >= MANY_LITERALS && text.len() > 64 && !pattern.has_percent();
    let literals: HashSet<&[u8]> = all.iter().filter(is_looked_up).map(Pattern::text).collect();
    let others = Vec::from_iter(all.iter().filter(|pattern| !is_looked_up(pattern)));
    let mut list = List::new(out);
    for word in fields(text) {
        expander.note_size(others.len())?;
        let matches = literals.contains(word) || others.iter().any(|pattern| pattern.stem(word).is_some());
        if matches == keeps_matches {
            list.add(word);
        }
    }
    Ok(())
}

pub(super) fn sort(expander: &mut Expander, arguments: &[&[u8]], out: &mut Vec<u8>) -> Done {
    expander.diagnostics.make_room_for_words(arguments[0])?;
    let mut words = Vec::from_iter(fields(arguments[0]));
    words.sort_unstable();
    words.dedup();
    out.extend(words.join(&b' '));
    Ok(())
}

/// `argument` says which it is, for a message.
fn number(text: &[u8], argument: &str, expander: &mut Expander) -> Result<i64, Fatal> {
    let mistake = match str::from_utf8(trim(text)).unwrap_or("?").parse::<i64>() {
        Ok(number) => return Ok(number),
        Err(error) => match error.kind() {
            std::num::IntErrorKind::Empty => Mistake::EmptyNumber { argument },
            std::num::IntErrorKind::InvalidDigit => Mistake::BadNumber { argument, text },
            _ => Mistake::NumberOutOfRange { argument, text },
        },
    };
    Err(expander.fail_here(mistake))
}

pub(super) fn word(expander: &mut Expander, arguments: &[&[u8]], out: &mut Vec<u8>) -> Done {
    let position = number(arguments[0], "invalid first argument to 'word' function", expander)?;
    if position < 1 {
        return Err(expander.fail_here(Mistake::WordZero));
    }
    out.extend_from_slice(fields(arguments[1]).nth(position as usize - 1).unwrap_or_default());
    Ok(())
}

/// The white space between the words is kept.
pub(super) fn wordlist(expander: &mut Expander, arguments: &[&[u8]], out: &mut Vec<u8>) -> Done {
    let mut bound = |text: &[u8], least: i64, argument: &str| match number(text, argument, expander)? {
        number if number >= least => Ok(number as usize),
        number => {
            Err(expander.fail_here(Mistake::BadNumber { argument, text: number.to_string().as_bytes() }))
        }
    };
    let first = bound(arguments[0], 1, "invalid first argument to 'wordlist' function")?;
    let last = bound(arguments[1], 0, "invalid second argument to 'wordlist' function")?;
    let text = arguments[2];
    let offset = |word: &[u8]| word.as_ptr().addr() - text.as_ptr().addr();
    let mut words = fields(text).take(last).skip(first - 1);
    if let Some(first) = words.next() {
        let last = words.last().unwrap_or(first);
        out.extend_from_slice(&text[offset(first)..offset(last) + last.len()]);
    }
    Ok(())
}

pub(super) fn words(_: &mut Expander, arguments: &[&[u8]], out: &mut Vec<u8>) -> Done {
    out.extend(fields(arguments[0]).count().to_string().bytes());
    Ok(())
}

pub(super) fn firstword(_: &mut Expander, arguments: &[&[u8]], out: &mut Vec<u8>) -> Done {
    out.extend_from_slice(fields(arguments[0]).next().unwrap_or_default());
    Ok(())
}

pub(super) fn lastword(_: &mut Expander, arguments: &[&[u8]], out: &mut Vec<u8>) -> Done {
    let mut words = arguments[0].rsplit(|&byte| is_space(byte));
    out.extend_from_slice(words.find(|word| !word.is_empty()).unwrap_or_default());
    Ok(())
}
