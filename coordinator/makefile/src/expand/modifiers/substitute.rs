//! Modifiers that replace text: `:S`, `:C` and `:old=new`.

use crate::expand::chain::{Applied, Chain, Special, Stop};
use crate::expand::context::Context;
use crate::expand::expander::Expander;
use crate::problem::Problem;
use crate::regex::{Groups, Regex};
use crate::text::find;
use crate::{Diagnostics, Fatal};

#[derive(Clone, Copy, Default)]
struct Flags {
    /// `g`
    everywhere: bool,
    /// `1`
    first_word_only: bool,
    /// `W`
    one_word: bool,
}

fn read_flags(chain: &mut Chain) -> Flags {
    let letters = chain.cursor.take_while(|byte| matches!(byte, b'g' | b'1' | b'W'));
    Flags {
        everywhere: letters.contains(&b'g'),
        first_word_only: letters.contains(&b'1'),
        one_word: chain.one_word || letters.contains(&b'W'),
    }
}

#[inline]
fn position(text: &[u8], part: &[u8]) -> Option<usize> {
    if text.len() > 64 {
        return memchr::memmem::find(text, part).filter(|_| !part.is_empty());
    }
    let first = *part.first()?;
    let last = *part.last()?;
    text.windows(part.len())
        .position(|window| window[0] == first && window[part.len() - 1] == last && window == part)
}

fn delimiter(chain: &mut Chain, diagnostics: &mut Diagnostics) -> Result<u8, Stop> {
    chain.cursor.at += 1;
    let delimiter = chain.cursor.peek();
    if delimiter == 0 {
        diagnostics.complain(Problem::UnfinishedModifier { modifier: chain.text(), missing: 0 });
        return Err(Stop::Reported);
    }
    chain.cursor.at += 1;
    Ok(delimiter)
}

/// `:S`
pub(super) fn substitute(chain: &mut Chain, expander: &mut Expander) -> Applied {
    let delimiter = delimiter(chain, expander.diagnostics)?;
    let context = chain.expression.context;
    let at_start = chain.cursor.eat(b"^");
    let mut at_end = false;
    let old = chain.part_with(delimiter, context, Special::Anchor(&mut at_end), expander)?;
    let new = chain.part_with(delimiter, context, Special::Ampersand(&old), expander)?;
    let flags = read_flags(chain);
    let locate = |word: &[u8]| match (at_start, at_end) {
        (true, true) => (*word == *old).then_some(0),
        (true, false) => word.starts_with(&old).then_some(0),
        (false, true) => word.strip_suffix(&old[..]).map(<[u8]>::len),
        (false, false) => position(word, &old),
    };
    let mut done = false;
    chain.map_words(flags.one_word, |mut word, out| {
        while !done && let Some(at) = locate(word) {
            out.extend_from_slice(&word[..at]);
            out.extend_from_slice(&new);
            expander.diagnostics.check_size(out.len())?;
            word = &word[at + old.len()..];
            if !flags.everywhere || at_start || at_end || locate(word).is_none() {
                done = flags.first_word_only;
                break;
            }
        }
        out.extend_from_slice(word);
        Ok(())
    })
}

/// `:C`
pub(super) fn substitute_regex(chain: &mut Chain, expander: &mut Expander) -> Applied {
    let delimiter = delimiter(chain, expander.diagnostics)?;
    let pattern = chain.part(delimiter, expander)?;
    let replacement = chain.part(delimiter, expander)?;
    let flags = read_flags(chain);
    if !chain.evaluates() {
        return Ok(());
    }
    let regex = expander.expansions.regex(&pattern).map_err(|why| {
        expander.diagnostics.complain(Problem::BadRegex(&pattern, why));
        Stop::Reported
    })?;
    let replacement = Replacement { regex: &regex, text: &replacement, everywhere: flags.everywhere };
    let mut done = false;
    chain.map_words(flags.one_word, |word, out| {
        if done {
            out.extend_from_slice(word);
        } else {
            done = replacement.apply(word, out, expander.diagnostics)? && flags.first_word_only;
        }
        Ok(())
    })
}

/// What to put in place of the matches of a regular expression.
pub(super) struct Replacement<'r> {
    pub regex: &'r Regex,
    pub text: &'r [u8],
    pub everywhere: bool,
}

impl Replacement<'_> {
    /// Appends `word` with its first match, or every one, replaced. True if there was any.
    pub fn apply(
        &self,
        word: &[u8],
        out: &mut Vec<u8>,
        diagnostics: &mut Diagnostics,
    ) -> Result<bool, Fatal> {
        let mut at = 0;
        let mut matched = false;
        let mut copy = Vec::new();
        while let Some(groups) = self.regex.find(&word[at..], !matched, &mut copy)
            && let Some(whole) = groups[0].clone()
        {
            matched = true;
            out.extend_from_slice(&word[at..at + whole.start]);
            self.write(&word[at..], &groups, out, diagnostics)?;
            at += whole.end;
            if self.everywhere && whole.end == 0 && at < word.len() {
                out.push(word[at]);
                at += 1;
            }
            if !self.everywhere || at == word.len() {
                break;
            }
        }
        out.extend_from_slice(&word[at..]);
        Ok(matched)
    }

    fn write(
        &self,
        word: &[u8],
        groups: &Groups,
        out: &mut Vec<u8>,
        diagnostics: &mut Diagnostics,
    ) -> Result<(), Fatal> {
        let mut replacement = self.text;
        loop {
            let group;
            (group, replacement) = match replacement {
                [] => return diagnostics.check_size(out.len()),
                [b'\\', digit @ b'0'..=b'9', rest @ ..] => (digit - b'0', rest),
                [b'&', rest @ ..] => (0, rest),
                [b'\\', literal @ (b'&' | b'\\'), rest @ ..] | [literal, rest @ ..] => {
                    out.push(*literal);
                    replacement = rest;
                    continue;
                }
            };
            match groups[usize::from(group)].clone() {
                _ if usize::from(group) > self.regex.group_count => {
                    diagnostics.complain(Problem::NoSuchGroup(group))
                }
                Some(range) => out.extend_from_slice(&word[range]),
                None if diagnostics.lint => diagnostics.complain(Problem::UnmatchedGroup(group)),
                None => {}
            }
            diagnostics.check_size(out.len())?;
        }
    }
}

/// `:old=new`, with or without `%`
pub(super) fn substitute_suffix(chain: &mut Chain, expander: &mut Expander) -> Applied {
    if !has_equals_sign(chain) {
        return Err(Stop::Unknown);
    }
    let context = chain.expression.context;
    let old = chain.part(b'=', expander)?;
    let new = chain.last_part(context, expander)?;
    let percent = find(&old, b'%');
    let (prefix, suffix) = percent.map_or((&b""[..], &old[..]), |at| (&old[..at], &old[at + 1..]));
    chain.map_words(chain.one_word, |word, out| {
        let stem = word.strip_prefix(prefix).and_then(|rest| rest.strip_suffix(suffix));
        let Some(stem) = stem.filter(|_| !word.is_empty()) else {
            out.extend_from_slice(word);
            return Ok(());
        };
        // bmake expands the replacement a second time, for each word.
        let again = Context { scope: context.scope, ..Context::GLOBAL };
        let new = if expander.dialect().macros.expands_replacement_again {
            expander.expanded(&new, again)?
        } else {
            new[..].into()
        };
        let pieces: [&[u8]; 3] = match (percent, find(&new, b'%')) {
            (None, _) => [stem, &new, b""],
            (Some(_), None) => [&new, b"", b""],
            (Some(_), Some(at)) => [&new[..at], stem, &new[at + 1..]],
        };
        for piece in pieces {
            out.extend_from_slice(piece);
        }
        Ok(expander.diagnostics.check_size(out.len())?)
    })
}

/// Whether an `=` comes before the bracket that closes the expression.
fn has_equals_sign(chain: &Chain) -> bool {
    let mut cursor = *chain.cursor;
    let mut depth = 1;
    let inside = cursor.take_while(|byte| {
        depth += i32::from(byte == chain.open) - i32::from(byte == chain.close);
        depth > 0
    });
    cursor.peek() == chain.close && inside.contains(&b'=')
}
