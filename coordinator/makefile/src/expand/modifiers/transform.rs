//! Modifiers that compute a new value from the old: path parts, case, quoting, hashes, times and ranges.

use std::io::Write;

use crate::expand::chain::{Applied, Chain, Stop};
use crate::problem::Problem;
use crate::text::{Cursor, is_space, split_path};
use crate::words::words;
use crate::{Makefile, number, time};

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
    let (mut state, mut first, mut second) = (0x971e_137bu32, 0x9554_3787u32, 0x2ad7_eb25u32);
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

impl Makefile {
    /// `:tA`, `:tl`, `:ts`, `:tt`, `:tu`, `:tW` and `:tw`
    pub(super) fn convert(&mut self, chain: &mut Chain) -> Applied {
        chain.cursor.at += 1;
        if chain.cursor.peek() == b's' {
            return self.set_separator(chain);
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
                let firsts = value.split_mut(|&byte| is_space(byte)).filter_map(<[u8]>::first_mut);
                firsts.for_each(u8::make_ascii_uppercase);
            }
            b'W' | b'w' => chain.one_word = letter == b'W',
            _ => chain.map_words(chain.one_word, |word, out| {
                self.note_look_outside();
                out.extend_from_slice(self.host.real_path(word).as_deref().unwrap_or(word));
                Ok(())
            })?,
        }
        Ok(())
    }

    fn set_separator(&mut self, chain: &mut Chain) -> Applied {
        let mut cursor = Cursor { at: chain.cursor.at + 1, ..*chain.cursor };
        let (first, second) = (cursor.peek(), cursor.ahead(1));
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
                return Err(self.bad_argument(chain, "the octal or hexadecimal code of one byte"));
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

    fn bad_argument(&mut self, chain: &Chain, wanted: &'static str) -> Stop {
        self.error(Problem::BadArgument { modifier: chain.text(), wanted });
        Stop::Reported
    }

    /// `:Q` and `:q`
    pub(super) fn quote(&mut self, chain: &mut Chain) -> Applied {
        let letter = chain.cursor.peek();
        if !chain.take(&[letter]) {
            return Err(Stop::Unknown);
        }
        let mut out = Vec::with_capacity(chain.expression.value.len() + 8);
        for &byte in &chain.expression.value {
            match byte {
                b'\n' => out.extend_from_slice(&self.shell.newline),
                b'$' if letter == b'q' => out.extend_from_slice(b"\\$\\$"),
                _ if is_space(byte) || b"!\"#$&'()*;<>?[\\]^`{|}~".contains(&byte) => {
                    out.extend([b'\\', byte])
                }
                _ => out.push(byte),
            }
        }
        chain.expression.set(out);
        Ok(())
    }

    /// `:range` and `:range=count`
    pub(super) fn range(&mut self, chain: &mut Chain) -> Applied {
        let mut count = 0;
        if chain.take_with_argument(b"range")? {
            count = self.whole_number(chain, "a decimal count")?;
        }
        if count == 0 {
            count = words(&chain.expression.value).count() as i64;
        }
        if chain.evaluates() {
            self.check_size((count as usize).saturating_mul(count.ilog10() as usize + 1))?;
            let mut out = Vec::new();
            // Writing to a vector cannot fail.
            (1..=count).for_each(|number| drop(write!(out, "{number} ")));
            out.pop();
            chain.expression.set(out);
        }
        Ok(())
    }

    /// The argument of `:range=` or of a time: digits, or a variable that holds them.
    fn whole_number(&mut self, chain: &mut Chain, wanted: &'static str) -> Result<i64, Stop> {
        let digits = |cursor: &mut Cursor| {
            let number = cursor.peek().is_ascii_digit().then(|| number::integer(cursor, 10));
            i64::try_from(number.flatten()?).ok()
        };
        let mut cursor = *chain.cursor;
        // The bmake that ferry follows refuses any expression here, and later ones take any. Only a named
        // variable is of use, so that alone is taken.
        let number = if cursor.peek() == b'$' && cursor.ahead(2) != b':' {
            let mut text = Vec::new();
            self.expression(&mut cursor, chain.expression.context, &mut text)?;
            let mut inner = Cursor::new(&text);
            if chain.evaluates() { digits(&mut inner).filter(|_| inner.rest().is_empty()) } else { Some(0) }
        } else {
            digits(&mut cursor)
        };
        let Some(number) = number else {
            chain.cursor.at = chain.start;
            return Err(self.bad_argument(chain, wanted));
        };
        *chain.cursor = cursor;
        Ok(number)
    }

    /// `:gmtime` and `:localtime`
    pub(super) fn format_time(&mut self, chain: &mut Chain) -> Applied {
        let local = chain.cursor.peek() == b'l';
        let mut seconds = 0;
        if chain.take_with_argument(if local { b"localtime" } else { b"gmtime" })? {
            seconds = self.whole_number(chain, "a count of seconds since 1970")?;
        }
        if chain.evaluates() {
            if seconds == 0 {
                self.note_look_outside();
            }
            let format =
                Some(&chain.expression.value[..]).filter(|format| !format.is_empty()).unwrap_or(b"%c");
            chain.expression.set(time::format(
                format,
                if seconds == 0 { self.host.now() } else { seconds },
                local,
            ));
        }
        Ok(())
    }

    /// `:mtime`, `:mtime=seconds` and `:mtime=error`
    pub(super) fn modification_times(&mut self, chain: &mut Chain) -> Applied {
        let fallback = match chain.take_with_argument(b"mtime")? {
            false => Some(self.host.now()),
            true if chain.take(b"error") => None,
            true => Some(self.whole_number(chain, "a count of seconds since 1970, or `error`")?),
        };
        chain.map_words(chain.one_word, |word, out| {
            if word.is_empty() {
                return Ok(());
            }
            self.note_look_outside();
            let Some(seconds) = self.host.stat(word).map(|file| file.modified).or(fallback) else {
                self.error(Problem::NoTime(word));
                return Err(Stop::Reported);
            };
            out.extend_from_slice(seconds.to_string().as_bytes());
            Ok(())
        })
    }
}
