//! Modifiers that choose or reorder words: `:M`, `:N`, `:O`, `:u` and `:[...]`.

use std::borrow::Cow;
use std::cmp::Ordering;

use crate::budget::SCANNED_PER_STEP;
use crate::expand::chain::{Applied, Chain, Stop};
use crate::expand::expander::Expander;
use crate::limits::MAX_NESTING;
use crate::problem::Problem;
use crate::text::{Cursor, unescape};
use crate::words::words;
use crate::{Variables, number, pattern};

/// No file's name is longer.
const LONG_NAME: usize = 4096;

/// `:M` and `:N`
pub(super) fn filter(chain: &mut Chain, expander: &mut Expander) -> Applied {
    let wanted = chain.cursor.peek() == b'M';
    chain.cursor.at += 1;
    let written = read_pattern(chain).ok_or_else(|| expander.diagnostics.fatal(Problem::NestedTooDeep))?;
    let pattern = expander.expanded(&written, chain.expression.context)?;
    // What follows a `*` may be tried at each byte of a word, which counts once both are long.
    if pattern.len() > SCANNED_PER_STEP && pattern.contains(&b'*') {
        let tries = |word: &[u8]| word.len().saturating_sub(LONG_NAME).saturating_mul(pattern.len());
        let value = &chain.expression.value;
        let bytes = if chain.one_word {
            tries(value)
        } else {
            words(value).map(tries).fold(0, usize::saturating_add)
        };
        expander.diagnostics.spend(bytes / SCANNED_PER_STEP)?;
    }
    chain.keep_of_words(|word| if pattern::matches(&pattern, word) == wanted { word } else { b"" })
}

/// `:O`, `:Or`, `:On`, `:Orn` and `:Ox`
pub(super) fn order(chain: &mut Chain, variables: &mut Variables) -> Applied {
    chain.cursor.at += 1;
    let mut after = *chain.cursor;
    let how = after.take_while(|byte| !chain.is_delimiter(byte));
    if !matches!(how, b"" | b"r" | b"n" | b"nr" | b"rn" | b"x") {
        return Err(Stop::Bad);
    }
    *chain.cursor = after;
    chain.rearrange(|list| {
        match how {
            b"" | b"r" => list.sort_unstable_by(|left, right| compare(left, right)),
            b"x" => {
                // The same text expands differently the next time.
                variables.generation += 1;
                fastrand::shuffle(list);
            }
            _ => list.sort_by_cached_key(|word| number::scaled(word)),
        }
        if how.contains(&b'r') {
            list.reverse();
        }
    });
    Ok(())
}

/// `:[...]`
pub(super) fn select_words(chain: &mut Chain, expander: &mut Expander) -> Applied {
    chain.cursor.at += 1;
    let selector = chain.part(b']', expander)?;
    if !chain.is_delimiter(chain.cursor.peek()) {
        return Err(Stop::Bad);
    }
    match &selector[..] {
        _ if !chain.evaluates() => {}
        b"#" => {
            let count = if chain.one_word { 1 } else { words(&chain.expression.value).count() };
            chain.expression.set(count.to_string().into_bytes());
        }
        b"*" => chain.one_word = true,
        b"@" => chain.one_word = false,
        range => match read_range(range).ok_or(Stop::Bad)? {
            (0, 0) => chain.one_word = true,
            (0, _) | (_, 0) => return Err(Stop::Bad),
            (first, last) => keep_range(chain, first, last),
        },
    }
    Ok(())
}

/// `:u`
pub(super) fn unique(chain: &mut Chain) -> Applied {
    if !chain.take(b"u") {
        return Err(Stop::Unknown);
    }
    chain.rearrange(|list| {
        list.dedup_by(|left, right| left.len() == right.len() && compare(left, right).is_eq())
    });
    Ok(())
}

/// Words mostly differ within a few bytes, sooner than a call of `memcmp` returns.
#[inline]
fn compare(left: &[u8], right: &[u8]) -> Ordering {
    match left.iter().zip(right).find(|(left, right)| left != right) {
        Some((left, right)) => left.cmp(right),
        None => left.len().cmp(&right.len()),
    }
}

/// A pattern ends at a colon or closing bracket outside any brackets, of which both kinds count alike.
/// `None` if they are nested too deeply.
fn read_pattern<'t>(chain: &mut Chain<'_, '_, 't>) -> Option<Cow<'t, [u8]>> {
    let start = chain.cursor.at;
    let mut depth = 0;
    let mut has_expression = false;
    let mut has_escapes = false;
    loop {
        let next = chain.cursor.ahead(1);
        match chain.cursor.peek() {
            0 => break,
            b':' | b')' | b'}' if depth == 0 => break,
            b'\\' if next != 0 && (chain.is_delimiter(next) || next == chain.open) => {
                has_escapes |= !has_expression;
                chain.cursor.at += 1;
            }
            b'$' => has_expression = true,
            b'(' | b'{' if depth == MAX_NESTING => return None,
            b'(' | b'{' => depth += 1,
            b')' | b'}' => depth -= 1,
            _ => {}
        }
        chain.cursor.at += 1;
    }
    let written = chain.cursor.since(start);
    Some(if has_escapes { unescape(written, &[b':', chain.close]).into() } else { written.into() })
}

fn read_range(text: &[u8]) -> Option<(i64, i64)> {
    let index = |cursor: &mut Cursor| i32::try_from(number::integer(cursor, 0)?).ok().map(i64::from);
    let mut cursor = Cursor::new(text);
    let first = index(&mut cursor)?;
    let last = if cursor.eat(b"..") { index(&mut cursor)? } else { first };
    cursor.rest().is_empty().then_some((first, last))
}

fn keep_range(chain: &mut Chain, first: i64, last: i64) {
    let list = chain.words();
    let count = list.len() as i64;
    let [first, last] = [first, last].map(|index| if index < 0 { index + count + 1 } else { index });
    let range = first.min(last).max(1)..=first.max(last).min(count);
    let mut kept: Vec<&[u8]> =
        range.map(|index| list[index as usize - 1]).filter(|word| !word.is_empty()).collect();
    if first > last {
        kept.reverse();
    }
    chain.expression.set(kept.join(chain.separator.as_slice()));
}
