//! The list of sources in a rule: its `|` and `.WAIT`, its `%`, and its second expansion.

use std::borrow::Cow;

use super::expander::{Done, Expander};
use super::names::{Wildcards, each_name, without_dot};
use super::pattern::Pattern;
use super::rules::{Kind, Marks, Source};
use super::syntax::{after_reference, find_unquoted_byte};
use crate::Fatal;
use crate::budget::BYTES_PER_SOURCE;
use crate::graph::BATCH;
use crate::text::{is_space, take_fields, trim_start};

/// A source that a pattern rule would give a target.
pub struct Named {
    pub name: Vec<u8>,
    pub kind: Kind,
    /// The rule has it without a `%`.
    pub is_mentioned: bool,
}

/// `kind` is that of the first name, and afterwards that which a further name would have.
#[inline]
pub(super) fn each_source(
    text: &[u8],
    kind: &mut Kind,
    expander: &mut Expander,
    mut each: impl FnMut(&[u8], Kind, &mut Expander),
) -> Done {
    let mut text = Cow::Borrowed(text);
    let bar = if kind.contains(Kind::ORDER_ONLY) { None } else { find_unquoted_byte(&mut text, b'|') };
    let (plain, order_only) = bar.map_or((&text[..], None), |bar| (&text[..bar], Some(&text[bar + 1..])));
    for (list, added) in [(Some(plain), Kind::empty()), (order_only, Kind::ORDER_ONLY)] {
        let Some(list) = list else { break };
        *kind |= added;
        each_name(list, Wildcards::Expanded, expander, |name, expander| {
            if name == b".WAIT" {
                *kind |= Kind::AFTER_WAIT;
            } else {
                each(name, *kind, expander);
                *kind -= Kind::AFTER_WAIT;
            }
        })?;
    }
    Ok(())
}

pub(super) fn enter_sources(text: &[u8], expander: &mut Expander) -> Result<Vec<Source>, Fatal> {
    let mut sources = Vec::with_capacity(memchr::memchr_iter(b' ', text).count().min(1 << 16) + 1);
    if is_plain(text) {
        enter_plain(text, &mut sources, expander)?;
    } else {
        each_source(text, &mut Kind::empty(), expander, |name, kind, expander| {
            sources.push(Source { node: expander.enter(name, Marks::MENTIONED), kind });
        })?;
    }
    expander.diagnostics.promise(sources.len() * BYTES_PER_SOURCE)?;
    Ok(sources)
}

/// Whether each word is just a name, as in the lists that compilers write.
fn is_plain(text: &[u8]) -> bool {
    let is_unusual = |byte: u8| matches!(byte, b'\\' | b'*' | b'?' | b'[' | b'(' | b'~' | b'|');
    // Without a way out in the middle, the compiler tests many bytes at once.
    !text.iter().fold(false, |found, &byte| found | is_unusual(byte))
        && !memchr::memchr_iter(b'W', text).any(|at| text[at..].starts_with(b"WAIT"))
}

/// Most of the time for a large makefile goes here, so the names are looked up many at once.
fn enter_plain(mut text: &[u8], sources: &mut Vec<Source>, expander: &mut Expander) -> Done {
    expander.diagnostics.make_room_for_words(text)?;
    expander.note_size(text.len())?;
    let mut names = [&[][..]; BATCH];
    while let count @ 1.. = take_fields(&mut text, &mut names) {
        let names = &mut names[..count];
        for name in names.iter_mut() {
            *name = without_dot(name);
        }
        for (name, found) in names.iter().zip(expander.graph.find_each(names)) {
            let node = found.unwrap_or_else(|| expander.enter(name, Marks::empty()));
            expander.definitions.rules[node].marks |= Marks::KNOWN | Marks::MENTIONED;
            sources.push(Source { node, kind: Kind::empty() });
        }
    }
    Ok(())
}

pub(super) fn source_patterns(
    text: &[u8],
    expander: &mut Expander,
) -> Result<Vec<(Pattern<'static>, Kind)>, Fatal> {
    let mut patterns = Vec::new();
    each_source(text, &mut Kind::empty(), expander, |name, kind, _| {
        patterns.push((Pattern::new(name.to_vec()), kind));
    })?;
    Ok(patterns)
}

/// Replaces the first `%` of each word by a reference to the stem, which then stays text however it is spelt.
pub(super) fn with_stem_references(text: &[u8], reference: &[u8]) -> Vec<u8> {
    let mut out = Vec::with_capacity(text.len());
    for word in text.split_inclusive(|&byte| is_space(byte)) {
        match memchr::memchr(b'%', word) {
            Some(at) => out.extend([&word[..at], reference, &word[at + 1..]].concat()),
            None => out.extend_from_slice(word),
        }
    }
    out
}

/// A pattern rule's sources, while they are expanded a second time. That goes a word at a time, and no further than
/// the first source that cannot be had.
pub struct DeferredSources<'t> {
    rest: &'t [u8],
    /// What the target has before the part that matched.
    directory: &'t [u8],
    kind: Kind,
}

impl<'t> DeferredSources<'t> {
    pub fn new(text: &'t [u8], directory: &'t [u8]) -> Self {
        DeferredSources { rest: text, directory, kind: Kind::empty() }
    }

    /// What the next word stands for. `None` after the last.
    pub(super) fn expand_next(&mut self, expander: &mut Expander) -> Result<Option<Vec<Named>>, Fatal> {
        let text = trim_start(self.rest);
        let Some(&first) = text.first() else { return Ok(None) };
        let mut end = usize::from(first == b'|');
        while first != b'|' && end < text.len() && !is_space(text[end]) && text[end] != b'|' {
            end = match text[end] {
                b'$' => after_reference(text, end),
                b'\\' => text.len().min(end + 2),
                _ => end + 1,
            };
        }
        let word = &text[..end];
        self.rest = &text[end..];
        let is_mentioned = !word.contains(&b'%');
        let before = if is_mentioned { &[] } else { self.directory };
        let reference: &[u8] = if self.directory.is_empty() { b"$*" } else { b"$(*F)" };
        let expanded = expander.expanded(&with_stem_references(word, reference))?;
        let mut named = Vec::new();
        each_source(&expanded, &mut self.kind, expander, |name, kind, _| {
            named.push(Named { name: [before, name].concat(), kind, is_mentioned });
        })?;
        Ok(Some(named))
    }
}
