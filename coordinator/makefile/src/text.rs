//! Small tools for makefile text, which is bytes.

use std::borrow::Cow;
use std::ffi::OsStr;
use std::fmt;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

/// White space as C's `isspace` has it.
#[inline]
pub(crate) fn is_space(byte: u8) -> bool {
    matches!(byte, b' ' | b'\t'..=b'\r')
}

#[inline]
pub(crate) fn is_blank(byte: u8) -> bool {
    byte == b' ' || byte == b'\t'
}

pub(crate) fn trim_start(text: &[u8]) -> &[u8] {
    &text[text.iter().position(|&byte| !is_space(byte)).unwrap_or(text.len())..]
}

pub(crate) fn trim_end(text: &[u8]) -> &[u8] {
    &text[..text.iter().rposition(|&byte| !is_space(byte)).map_or(0, |last| last + 1)]
}

pub(crate) fn trim(text: &[u8]) -> &[u8] {
    trim_end(trim_start(text))
}

/// Splits at white space, with no regard for quotes.
pub fn fields(text: &[u8]) -> impl Iterator<Item = &[u8]> {
    text.split(|&byte| is_space(byte)).filter(|field| !field.is_empty())
}

/// The index of a byte. Most texts here are a few bytes long, where a plain loop beats vector set-up.
#[inline]
pub(crate) fn find(text: &[u8], wanted: u8) -> Option<usize> {
    if text.len() < 16 { text.iter().position(|&byte| byte == wanted) } else { memchr::memchr(wanted, text) }
}

pub(crate) fn contains(text: &[u8], part: &[u8]) -> bool {
    memchr::memmem::find(text, part).is_some()
}

/// The directory, if there is one, and the last component.
pub(crate) fn split_path(path: &[u8]) -> (Option<&[u8]>, &[u8]) {
    match path.iter().rposition(|&byte| byte == b'/') {
        Some(slash) => (Some(&path[..slash]), &path[slash + 1..]),
        None => (None, path),
    }
}

/// Splits a name after its last slash.
#[inline]
pub fn split_directory(name: &[u8]) -> (&[u8], &[u8]) {
    name.split_at(name.iter().rposition(|&byte| byte == b'/').map_or(0, |slash| slash + 1))
}

/// Make's names are bytes; the system's are paths.
pub fn path(name: &[u8]) -> &Path {
    Path::new(OsStr::from_bytes(name))
}

/// Without the components that lead nowhere, so that `./a` and `a` are one name.
pub fn plain_name(name: &[u8]) -> Cow<'_, [u8]> {
    let parts = || name.strip_prefix(b"/").unwrap_or(name).split(|&byte| byte == b'/');
    let counts = |part: &&[u8]| !matches!(*part, b"" | b".");
    if parts().all(|part| counts(&part)) {
        return name.into();
    }
    let root = name.starts_with(b"/").then_some(&b""[..]);
    Vec::from_iter(root.into_iter().chain(parts().filter(counts))).join(&b'/').into()
}

pub(crate) fn join_path(directory: &[u8], name: &[u8]) -> Vec<u8> {
    [directory, if directory.ends_with(b"/") { b"" } else { b"/" }, name].concat()
}

/// The `)` or `}` that belongs to a `(` or `{`.
pub(crate) fn closer(open: u8) -> u8 {
    if open == b'(' { b')' } else { b'}' }
}

/// The index of the bracket that closes the `(` or `{` at the start of `text`.
pub(crate) fn closing_bracket(text: &[u8]) -> Option<usize> {
    let open = *text.first()?;
    let close = closer(open);
    let mut depth = 0;
    text.iter().position(|&byte| {
        depth += i32::from(byte == open) - i32::from(byte == close);
        depth == 0
    })
}

/// The length of the first word, which goes on through white space inside brackets.
pub(crate) fn bracketed_word(text: &[u8]) -> usize {
    let mut at = 0;
    while text.get(at).is_some_and(|&byte| !is_space(byte)) {
        let opens = text[at] == b'(' || text[..=at].ends_with(b"${");
        at += if opens { closing_bracket(&text[at..]).map_or(text.len() - at, |end| end + 1) } else { 1 };
    }
    at
}

/// Doubles each `$`, so that expanding the result gives the text back.
pub(crate) fn double_dollars(text: &[u8]) -> Vec<u8> {
    text.split(|&byte| byte == b'$').collect::<Vec<_>>().join(&b"$$"[..])
}

/// Drops each backslash that stands before one of `escaped`.
pub(crate) fn unescape(text: &[u8], escaped: &[u8]) -> Vec<u8> {
    let escapes =
        |at: usize| text[at] == b'\\' && text.get(at + 1).is_some_and(|next| escaped.contains(next));
    (0..text.len()).filter(|&at| !escapes(at)).map(|at| text[at]).collect()
}

/// A set of bytes that costs one load to ask.
pub(crate) struct ByteSet([bool; 256]);

impl ByteSet {
    pub const fn of(mut bytes: &[u8]) -> ByteSet {
        let mut set = [false; 256];
        while let [byte, rest @ ..] = bytes {
            set[*byte as usize] = true;
            bytes = rest;
        }
        ByteSet(set)
    }

    #[inline]
    pub fn has(&self, byte: u8) -> bool {
        self.0[usize::from(byte)]
    }
}

/// A place in a text. Past the end it reads as zero bytes, which makefile text never holds.
#[derive(Clone, Copy)]
pub(crate) struct Cursor<'t> {
    pub text: &'t [u8],
    pub at: usize,
}

impl<'t> Cursor<'t> {
    pub fn new(text: &'t [u8]) -> Self {
        Cursor { text, at: 0 }
    }

    #[inline]
    pub fn peek(&self) -> u8 {
        self.ahead(0)
    }

    #[inline]
    pub fn ahead(&self, distance: usize) -> u8 {
        self.text.get(self.at + distance).copied().unwrap_or(0)
    }

    #[inline]
    pub fn rest(&self) -> &'t [u8] {
        self.text.get(self.at..).unwrap_or_default()
    }

    /// The text from an earlier place up to this one.
    pub fn since(&self, start: usize) -> &'t [u8] {
        self.text.get(start..self.at.min(self.text.len())).unwrap_or_default()
    }

    #[inline]
    pub fn eat(&mut self, word: &[u8]) -> bool {
        let found = word.iter().enumerate().all(|(distance, &byte)| self.ahead(distance) == byte);
        self.at += if found { word.len() } else { 0 };
        found
    }

    #[inline]
    pub fn take_while(&mut self, mut wanted: impl FnMut(u8) -> bool) -> &'t [u8] {
        let rest = self.rest();
        let length = rest.iter().position(|&byte| !wanted(byte)).unwrap_or(rest.len());
        self.at += length;
        &rest[..length]
    }

    /// Appends the text up to the next `$` to `out`, and stops on it. If there is none, appends the rest and is false.
    #[inline]
    pub fn copy_to_dollar(&mut self, out: &mut Vec<u8>) -> bool {
        let rest = self.rest();
        let dollar = find(rest, b'$');
        let length = dollar.unwrap_or(rest.len());
        out.extend_from_slice(&rest[..length]);
        self.at += length;
        dollar.is_some()
    }

    pub fn skip_space(&mut self) {
        self.take_while(is_space);
    }
}

/// Shows bytes in a message: shortened, on one line, and with no control characters for a terminal to obey.
pub(crate) struct Show<'a>(pub &'a [u8]);

impl fmt::Display for Show<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        const LONGEST: usize = 200;
        for c in String::from_utf8_lossy(&self.0[..self.0.len().min(LONGEST)]).chars() {
            if c.is_control() { write!(f, "{}", c.escape_default())? } else { write!(f, "{c}")? }
        }
        f.write_str(if self.0.len() > LONGEST { "..." } else { "" })
    }
}

/// Moves as many `fields` from the start of `rest` as fit, and returns their number.
#[inline]
pub(crate) fn take_fields<'t>(rest: &mut &'t [u8], fields: &mut [&'t [u8]]) -> usize {
    let mut count = 0;
    while !rest.is_empty() && count < fields.len() {
        let (field, after) = rest.split_at(field_length(rest));
        fields[count] = field;
        count += usize::from(!field.is_empty());
        *rest = after.get(1..).unwrap_or_default();
    }
    count
}

/// Looks at eight bytes at a time for one below `!`, as all white space is.
#[inline]
fn field_length(text: &[u8]) -> usize {
    const ONES: u64 = u64::from_le_bytes([1; 8]);
    let mut at = 0;
    while let Some(&bytes) = text[at..].first_chunk::<8>() {
        let word = u64::from_le_bytes(bytes);
        let low = word.wrapping_sub(ONES * u64::from(b'!')) & !word & (ONES << 7);
        if low != 0 {
            at += low.trailing_zeros() as usize / 8;
            if text[at] == b' ' {
                return at;
            }
            break;
        }
        at += 8;
    }
    text[at..].iter().position(|&byte| is_space(byte)).map_or(text.len(), |length| at + length)
}
