//! Patterns in which one `%` stands for any text.

use std::borrow::Cow;

use super::syntax::{List, find_unquoted_byte};
use crate::limits::MAX_VALUE;
use crate::text::{fields, is_space};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Pattern<'t> {
    /// Without the backslashes that quoted a `%`.
    text: Cow<'t, [u8]>,
    percent: Option<usize>,
}

impl<'t> Pattern<'t> {
    pub fn new(text: impl Into<Cow<'t, [u8]>>) -> Self {
        let mut text = text.into();
        let percent = find_unquoted_byte(&mut text, b'%');
        Pattern { text, percent }
    }

    /// Any text that ends so.
    pub(super) fn ending(suffix: &[u8]) -> Pattern<'static> {
        Pattern { text: [b"%", suffix].concat().into(), percent: Some(0) }
    }

    pub fn into_owned(self) -> Pattern<'static> {
        Pattern { text: self.text.into_owned().into(), percent: self.percent }
    }

    pub fn text(&self) -> &[u8] {
        &self.text
    }

    pub fn has_percent(&self) -> bool {
        self.percent.is_some()
    }

    /// What stands before and after the `%`.
    #[inline]
    pub fn halves(&self) -> Option<(&[u8], &[u8])> {
        self.percent.map(|at| (&self.text[..at], &self.text[at + 1..]))
    }

    /// What `%` stands for in a word that matches. Without a `%`, only the same word does.
    #[inline]
    pub fn stem<'w>(&self, word: &'w [u8]) -> Option<&'w [u8]> {
        match self.halves() {
            // Most words differ in their last byte, and comparing that takes no call.
            Some((_, [.., last])) if word.last() != Some(last) => None,
            Some((prefix, suffix)) => word.strip_suffix(suffix)?.strip_prefix(prefix),
            None => (*word == *self.text).then_some(&[]),
        }
    }

    #[inline]
    pub fn fill(&self, stem: &[u8], out: &mut Vec<u8>) {
        match self.halves() {
            Some((prefix, suffix)) => {
                out.extend_from_slice(prefix);
                out.extend_from_slice(stem);
                out.extend_from_slice(suffix);
            }
            None => out.extend_from_slice(&self.text),
        }
    }

    pub fn filled(&self, stem: &[u8]) -> Vec<u8> {
        let mut out = Vec::with_capacity(self.text.len() + stem.len());
        self.fill(stem, &mut out);
        out
    }

    /// `$(patsubst)`. It stops once the result is too large to be used.
    pub(super) fn substitute(&self, replacement: &Pattern, text: &[u8], out: &mut Vec<u8>) {
        if !self.has_percent() {
            return self.replace_words(&replacement.text, text, out);
        }
        let mut list = List::new(out);
        for word in fields(text) {
            match self.stem(word) {
                Some(_) if replacement.text.is_empty() => {}
                Some(stem) => replacement.fill(stem, list.next()),
                None => list.add(word),
            }
            if list.size() > MAX_VALUE {
                break;
            }
        }
    }

    /// Without a `%`, the white space between the words is kept.
    fn replace_words(&self, replacement: &[u8], text: &[u8], out: &mut Vec<u8>) {
        if self.text.is_empty() {
            out.extend_from_slice(text);
            if text.last().is_none_or(|&last| is_space(last)) {
                out.extend_from_slice(replacement);
            }
            return;
        }
        let mut copied = 0;
        for start in memchr::memmem::find_iter(text, &self.text) {
            let end = start + self.text.len();
            let is_word =
                (start == 0 || is_space(text[start - 1])) && text.get(end).is_none_or(|&it| is_space(it));
            if is_word && out.len() <= MAX_VALUE {
                out.extend_from_slice(&text[copied..start]);
                out.extend_from_slice(replacement);
                copied = end;
            }
        }
        out.extend_from_slice(&text[copied..]);
    }
}
