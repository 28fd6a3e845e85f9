//! Splitting a value into words, where quotes and backslashes protect white space.

use crate::text::{ByteSet, is_blank};

static SPACES: ByteSet = ByteSet::of(b" \t\n");
static QUOTES_AND_SPACES: ByteSet = ByteSet::of(b" \t\n\"'\\");

/// The words of a value, with their quotes. A value without words counts as one empty word.
pub(crate) struct Words<'t> {
    rest: &'t [u8],
    started: bool,
    notable: &'static ByteSet,
}

pub(crate) fn words(value: &[u8]) -> Words<'_> {
    let start = value.iter().position(|&byte| !is_blank(byte)).unwrap_or(value.len());
    Words { rest: &value[start..], started: false, notable: &QUOTES_AND_SPACES }
}

impl Words<'_> {
    /// Unless they are heeded, quotes and backslashes are bytes like any other.
    pub fn heeding_quotes(self, heed: bool) -> Self {
        if heed { self } else { Words { notable: &SPACES, ..self } }
    }
}

impl<'t> Iterator for Words<'t> {
    type Item = &'t [u8];

    #[inline]
    fn next(&mut self) -> Option<&'t [u8]> {
        if std::mem::replace(&mut self.started, true) {
            self.rest = &self.rest[self.rest.iter().position(|&byte| !SPACES.has(byte))?..];
        }
        let (word, rest) = self.rest.split_at(word_length(self.rest, self.notable));
        self.rest = rest;
        Some(word)
    }
}

#[inline]
fn word_length(text: &[u8], notable: &ByteSet) -> usize {
    let mut at = 0;
    let mut quote = 0;
    while let Some(&byte) = text.get(at) {
        if notable.has(byte) {
            match byte {
                b'\\' => at += 1,
                b'"' | b'\'' if quote == 0 => quote = byte,
                _ if byte == quote => quote = 0,
                _ if quote == 0 => return at,
                _ => {}
            }
        }
        at += 1;
    }
    text.len()
}

/// Splits at white space and removes quotes and backslashes, as for `MAKEFLAGS`. `None` if a quote is open.
pub fn split_arguments(text: &[u8]) -> Option<Vec<Vec<u8>>> {
    words(text).filter(|word| !word.is_empty()).map(unquote).collect()
}

fn unquote(word: &[u8]) -> Option<Vec<u8>> {
    let mut plain = Vec::with_capacity(word.len());
    let mut quote = None;
    let mut bytes = word.iter().copied();
    while let Some(byte) = bytes.next() {
        match byte {
            b'"' | b'\'' if quote.is_none() => quote = Some(byte),
            _ if quote == Some(byte) => quote = None,
            b'\\' => match bytes.next() {
                None => plain.push(b'\\'),
                Some(b'\n') => plain.extend_from_slice(b"\\\n"),
                Some(b'b') => plain.push(0x08),
                Some(b'f') => plain.push(0x0c),
                Some(b'n') => plain.push(b'\n'),
                Some(b'r') => plain.push(b'\r'),
                Some(b't') => plain.push(b'\t'),
                Some(other) => plain.push(other),
            },
            _ => plain.push(byte),
        }
    }
    quote.is_none().then_some(plain)
}

/// A list that has passed the limit need grow no further, since a command that uses it is refused.
pub fn append_word(list: &mut Vec<u8>, word: &[u8]) {
    if list.len() > crate::limits::MAX_VALUE {
        return;
    }
    if !list.is_empty() {
        list.push(b' ');
    }
    list.extend_from_slice(word);
}
