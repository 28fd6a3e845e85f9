//! Modifiers that compute a new value from the old: path parts, case, quoting, hashes, times and ranges.

use std::io::Write;

use crate::expand::chain::{Applied, Chain, Stop};
use crate::expand::expander::Expander;
use crate::problem::Problem;
use crate::text::{Cursor, is_space, split_path};
use crate::words::words;
use crate::{Diagnostics, Shell, number, time};

/// `:E`, `:H`, `:R` and `:T`
pub(super) fn path_part(chain: &mut Chain) -> Applied {
    let letter = chain.cursor.peek();
    if !chain.take(&[letter]) {
        return Err(Stop::Unknown);
    }
    keep_path_part(chain, letter)
}

pub(super) fn keep_path_part(chain: &mut Chain, letter: u8) -> Applied {
    let dot = |word: &[u8]| word.iter().rposition(|&byte| byte == b'.');
    chain.keep_of_words(|word| match letter {
        b'E' => dot(word).map_or(b"", |dot| &word[dot + 1..]),
        b'R' => dot(word).map_or(word, |dot| &word[..dot]),
        b'H' => split_path(word).0.unwrap_or(b"."),
        _ => split_path(word).1,
    })
}

/// `:hash`. Makefiles put the result in file names, so it must be bmake's: an early MurmurHash3.
pub(super) fn hash(chain: &mut Chain) -> Applied {
    if !chain.take(b"hash") {
        return Err(Stop::Unknown);
    }
    let value = &chain.expression.value;
    let mut state = 0x971e_137bu32;
    let mut first = 0x9554_3787u32;
    let mut second = 0x2ad7_eb25u32;
    for chunk in value.chunks(4) {
        let block = chunk.iter().rev().fold(0u32, |block, &byte| block << 8 | u32::from(byte));
        first = first.wrapping_mul(5).wrapping_add(0x7b7d_159c);
        second = second.wrapping_mul(5).wrapping_add(0x6bce_6396);
        let mixed = block.wrapping_mul(first).rotate_left(11).wrapping_mul(second);
        state = state.rotate_left(13).wrapping_mul(5).wrapping_add(0x52dc_e729) ^ mixed;
    }
    state = (state ^ value.len() as u32).wrapping_mul(0x85eb_ca6b);
    state = (state ^ state >> 13).wrapping_mul(0xc2b2_ae35);
    state ^= state >> 16;
    chain.expression.set(format!("{state:08x}").bytes().rev().collect());
    Ok(())
}

/// `:tA`, `:tl`, `:ts`, `:tt`, `:tu`, `:tW` and `:tw`
pub(super) fn convert(chain: &mut Chain, expander: &mut Expander) -> Applied {
    chain.cursor.at += 1;
    if chain.cursor.peek() == b's' {
        return set_separator(chain, expander.diagnostics);
    }
    let letter = chain.cursor.peek();
    if !b"AltuWw".contains(&letter) || !chain.take(&[letter]) {
        return Err(Stop::Bad);
    }
    let value = &mut chain.expression.value;
    match letter {
        b'l' => value.make_ascii_lowercase(),
        b'u' => value.make_ascii_uppercase(),
        b't' => {
            value.make_ascii_lowercase();
            for first in value.split_mut(|&byte| is_space(byte)).filter_map(<[u8]>::first_mut) {
                first.make_ascii_uppercase();
            }
        }
        b'W' | b'w' => chain.one_word = letter == b'W',
        _ => chain.map_words(chain.one_word, |word, out| {
            expander.expansions.has_looked_outside = true;
            out.extend_from_slice(expander.paths.host.real_path(word).as_deref().unwrap_or(word));
            Ok(())
        })?,
    }
    Ok(())
}

fn set_separator(chain: &mut Chain, diagnostics: &mut Diagnostics) -> Applied {
    let mut cursor = Cursor { at: chain.cursor.at + 1, ..*chain.cursor };
    let first = cursor.peek();
    let second = cursor.ahead(1);
    let separator = if first != chain.close && first != 0 && chain.is_delimiter(second) {
        cursor.at += 1;
        first
    } else if chain.is_delimiter(first) {
        0
    } else if cursor.eat(b"\\n") {
        b'\n'
    } else if cursor.eat(b"\\t") {
        b'\t'
    } else if first == b'\\' && (second == b'x' || second.is_ascii_digit()) {
        cursor.at += if second == b'x' { 2 } else { 1 };
        let code = number::integer(&mut cursor, if second == b'x' { 16 } else { 8 });
        let Some(code) = code.and_then(|code| u8::try_from(code).ok()) else {
            return Err(chain.bad_argument("the octal or hexadecimal code of one byte", diagnostics));
        };
        if !chain.is_delimiter(cursor.peek()) {
            return Err(Stop::Bad);
        }
        code
    } else {
        return Err(Stop::Bad);
    };
    *chain.cursor = cursor;
    chain.separator = (separator != 0).then_some(separator);
    chain.keep_of_words(|word| word)
}

/// `:Q` and `:q`
pub(super) fn quote(chain: &mut Chain, shell: &Shell) -> Applied {
    let letter = chain.cursor.peek();
    if !chain.take(&[letter]) {
        return Err(Stop::Unknown);
    }
    let mut out = Vec::with_capacity(chain.expression.value.len() + 8);
    for &byte in &chain.expression.value {
        match byte {
            b'\n' => out.extend_from_slice(&shell.newline),
            b'$' if letter == b'q' => out.extend_from_slice(b"\\$\\$"),
            _ if is_space(byte) || b"!\"#$&'()*;<>?[\\]^`{|}~".contains(&byte) => out.extend([b'\\', byte]),
            _ => out.push(byte),
        }
    }
    chain.expression.set(out);
    Ok(())
}

/// `:range` and `:range=count`
pub(super) fn range(chain: &mut Chain, expander: &mut Expander) -> Applied {
    let mut count = 0;
    if chain.take_with_argument(b"range")? {
        count = whole_number(chain, expander, "a decimal count")?;
    }
    if count == 0 {
        count = words(&chain.expression.value).count() as i64;
    }
    if chain.evaluates() {
        expander.diagnostics.check_size((count as usize).saturating_mul(count.ilog10() as usize + 1))?;
        let mut out = Vec::new();
        for number in 1..=count {
            // Writing to a vector cannot fail.
            let _ = write!(out, "{number} ");
        }
        out.pop();
        chain.expression.set(out);
    }
    Ok(())
}

/// The argument of `:range=` or of a time: digits, or a variable that holds them.
fn whole_number(chain: &mut Chain, expander: &mut Expander, wanted: &'static str) -> Result<i64, Stop> {
    let digits = |cursor: &mut Cursor| {
        let number = cursor.peek().is_ascii_digit().then(|| number::integer(cursor, 10));
        i64::try_from(number.flatten()?).ok()
    };
    let mut cursor = *chain.cursor;
    // The bmake that ferry follows refuses any expression here, and later ones take any. Only a named
    // variable is of use, so that alone is taken.
    let number = if cursor.peek() == b'$' && cursor.ahead(2) != b':' {
        let mut text = Vec::new();
        expander.expression(&mut cursor, chain.expression.context, &mut text)?;
        let mut inner = Cursor::new(&text);
        if chain.evaluates() { digits(&mut inner).filter(|_| inner.rest().is_empty()) } else { Some(0) }
    } else {
        digits(&mut cursor)
    };
    let Some(number) = number else {
        chain.cursor.at = chain.start;
        return Err(chain.bad_argument(wanted, expander.diagnostics));
    };
    *chain.cursor = cursor;
    Ok(number)
}

/// `:gmtime` and `:localtime`
pub(super) fn format_time(chain: &mut Chain, expander: &mut Expander) -> Applied {
    let local = chain.cursor.peek() == b'l';
    let mut seconds = 0;
    if chain.take_with_argument(if local { b"localtime" } else { b"gmtime" })? {
        seconds = whole_number(chain, expander, "a count of seconds since 1970")?;
    }
    if chain.evaluates() {
        if seconds == 0 {
            expander.expansions.has_looked_outside = true;
            seconds = expander.paths.host.now();
        }
        let format = if chain.expression.value.is_empty() { b"%c" } else { &chain.expression.value[..] };
        chain.expression.set(time::format(format, seconds, local));
    }
    Ok(())
}

/// `:mtime`, `:mtime=seconds` and `:mtime=error`
pub(super) fn modification_times(chain: &mut Chain, expander: &mut Expander) -> Applied {
    let fallback = match chain.take_with_argument(b"mtime")? {
        false => Some(expander.paths.host.now()),
        true if chain.take(b"error") => None,
        true => Some(whole_number(chain, expander, "a count of seconds since 1970, or `error`")?),
    };
    chain.map_words(chain.one_word, |word, out| {
        if word.is_empty() {
            return Ok(());
        }
        expander.expansions.has_looked_outside = true;
        let Some(seconds) = expander.paths.host.stat(word).map(|file| file.modified).or(fallback) else {
            expander.diagnostics.error(Problem::NoTime(word));
            return Err(Stop::Reported);
        };
        out.extend_from_slice(seconds.to_string().as_bytes());
        Ok(())
    })
}
