//! Finding things in a line: words, references, continuations, and characters that a backslash can quote.

use std::borrow::Cow;

use crate::text::{ByteSet, closer, is_blank, is_space, trim_start};

/// The first word, and what follows the white space after it.
pub(super) fn first_word(text: &[u8]) -> (&[u8], &[u8]) {
    let text = trim_start(text);
    let (word, rest) = text.split_at(text.iter().position(|&byte| is_space(byte)).unwrap_or(text.len()));
    (word, trim_start(rest))
}

/// Where the bracket is that closes one before `text`. Brackets of the other kind do not count.
pub(super) fn closing(text: &[u8], open: u8) -> Option<usize> {
    let close = closer(open);
    let mut depth = 0usize;
    for (at, &byte) in text.iter().enumerate() {
        if byte == open {
            depth += 1;
        } else if byte == close {
            let Some(less) = depth.checked_sub(1) else { return Some(at) };
            depth = less;
        }
    }
    None
}

/// The end of the reference whose `$` is at `dollar`. An open one takes all the rest.
pub(super) fn after_reference(text: &[u8], dollar: usize) -> usize {
    match text.get(dollar + 1) {
        Some(&open @ (b'(' | b'{')) => {
            closing(&text[dollar + 2..], open).map_or(text.len(), |at| dollar + at + 3)
        }
        _ => text.len().min(dollar + 2),
    }
}

pub(super) fn backslashes_before(text: &[u8], at: usize) -> usize {
    text[..at].iter().rev().take_while(|&&byte| byte == b'\\').count()
}

/// Finds the first of `stops` that no backslash quotes. The backslashes before each stop on the way are halved. If `$`
/// is among the stops, references are passed over.
pub(super) fn find_unquoted(text: &mut Cow<[u8]>, mut from: usize, stops: &ByteSet) -> Option<usize> {
    // Text that is kept moves down over the dropped backslashes once, however many there are.
    let mut dropped = 0;
    let mut unmoved = from;
    let found = loop {
        let next = text.get(from..).and_then(|rest| rest.iter().position(|&byte| stops.has(byte)));
        let Some(at) = next.map(|offset| from + offset) else { break None };
        if text[at] == b'$' {
            from = after_reference(text, at);
            continue;
        }
        let backslashes = backslashes_before(text, at);
        if backslashes > 0 {
            let quoting = backslashes.div_ceil(2);
            if dropped > 0 {
                text.to_mut().copy_within(unmoved..at - quoting, unmoved - dropped);
            }
            dropped += quoting;
            unmoved = at;
        }
        if backslashes.is_multiple_of(2) {
            break Some(at - dropped);
        }
        from = at + 1;
    };
    if dropped > 0 {
        text.to_mut().drain(unmoved - dropped..unmoved);
    }
    found
}

/// [`find_unquoted`] for one character, which most texts lack.
pub(super) fn find_unquoted_byte(text: &mut Cow<[u8]>, stop: u8) -> Option<usize> {
    let first = memchr::memchr(stop, text)?;
    match backslashes_before(text, first) {
        0 => Some(first),
        _ => find_unquoted(text, first, &ByteSet::of(&[stop])),
    }
}

pub(super) fn truncate(text: &mut Cow<[u8]>, length: usize) {
    match text {
        Cow::Borrowed(borrowed) => *borrowed = &borrowed[..length],
        Cow::Owned(owned) => owned.truncate(length),
    }
}

pub(super) fn remove_comment(line: &mut Cow<[u8]>) {
    const STOPS: ByteSet = ByteSet::of(b"#$");
    if memchr::memchr(b'#', line).is_some()
        && let Some(at) = find_unquoted(line, 0, &STOPS)
    {
        truncate(line, at);
    }
}

/// Turns each backslash and newline, with the blanks around them, into one space. POSIX keeps the blanks before.
pub(super) fn join_continuations(line: &[u8], is_posix: bool) -> Cow<'_, [u8]> {
    if memchr::memchr(b'\n', line).is_none() {
        return Cow::Borrowed(line);
    }
    let mut joined = Vec::with_capacity(line.len());
    let mut rest = line;
    while let Some(newline) = memchr::memchr(b'\n', rest) {
        let backslashes = backslashes_before(rest, newline);
        joined.extend_from_slice(&rest[..newline - backslashes.div_ceil(2)]);
        rest = &rest[newline + 1..];
        if backslashes.is_multiple_of(2) {
            joined.push(b'\n');
            continue;
        }
        rest = &rest[rest.iter().take_while(|&&byte| is_blank(byte)).count()..];
        while !is_posix && joined.pop_if(|last| is_blank(*last)).is_some() {}
        joined.push(b' ');
    }
    joined.extend_from_slice(rest);
    Cow::Owned(joined)
}

/// Where the first newline is that no backslash continues, and how many were continued before it.
pub(super) fn end_of_line(text: &[u8]) -> (usize, u32) {
    let mut continued = 0;
    for newline in memchr::memchr_iter(b'\n', text) {
        if backslashes_before(text, newline).is_multiple_of(2) {
            return (newline, continued);
        }
        continued += 1;
    }
    (text.len(), continued)
}

/// Puts one space between the words that are added to a text.
pub(super) struct List<'o> {
    out: &'o mut Vec<u8>,
    is_begun: bool,
}

impl<'o> List<'o> {
    pub fn new(out: &'o mut Vec<u8>) -> Self {
        List { out, is_begun: false }
    }

    /// The text, ready for another word.
    #[inline]
    pub fn next(&mut self) -> &mut Vec<u8> {
        if std::mem::replace(&mut self.is_begun, true) {
            self.out.push(b' ');
        }
        self.out
    }

    #[inline]
    pub fn add(&mut self, word: &[u8]) {
        self.next().extend_from_slice(word);
    }

    pub fn size(&self) -> usize {
        self.out.len()
    }
}
