//! Modifiers that replace text: `:S`, `:C` and `:old=new`.

use std::rc::Rc;

use crate::expand::Context;
use crate::expand::chain::{Applied, Chain, Stop};
use crate::expand::parts::Special;
use crate::problem::Problem;
use crate::regex::{Groups, Regex};
use crate::text::find;
use crate::{Fatal, Makefile};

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
    let (first, last) = (*part.first()?, *part.last()?);
    text.windows(part.len())
        .position(|window| window[0] == first && window[part.len() - 1] == last && window == part)
}

impl Makefile {
    fn delimiter(&mut self, chain: &mut Chain) -> Result<u8, Stop> {
        chain.cursor.at += 1;
        let delimiter = chain.cursor.peek();
        if delimiter == 0 {
            self.complain(Problem::UnfinishedModifier { modifier: chain.text(), missing: 0 });
            return Err(Stop::Reported);
        }
        chain.cursor.at += 1;
        Ok(delimiter)
    }

    /// `:S`
    pub(super) fn substitute(&mut self, chain: &mut Chain) -> Applied {
        let (delimiter, context) = (self.delimiter(chain)?, chain.expression.context);
        let (at_start, mut at_end) = (chain.cursor.eat(b"^"), false);
        let old = self.part_with(chain, delimiter, context, Special::Anchor(&mut at_end))?;
        let new = self.part_with(chain, delimiter, context, Special::Ampersand(&old))?;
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
                self.check_size(out.len())?;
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
    pub(super) fn substitute_regex(&mut self, chain: &mut Chain) -> Applied {
        let delimiter = self.delimiter(chain)?;
        let pattern = self.part(chain, delimiter)?;
        let replacement = self.part(chain, delimiter)?;
        let flags = read_flags(chain);
        if !chain.evaluates() {
            return Ok(());
        }
        let regex = self.regex(&pattern).map_err(|why| {
            self.complain(Problem::BadRegex(&pattern, why));
            Stop::Reported
        })?;
        let mut done = false;
        chain.map_words(flags.one_word, |word, out| {
            if done {
                out.extend_from_slice(word);
            } else {
                done = self.replace_matches(&regex, word, &replacement, flags.everywhere, out)?
                    && flags.first_word_only;
            }
            Ok(())
        })
    }

    pub(in crate::expand) fn regex(&mut self, pattern: &[u8]) -> Result<Rc<Regex>, String> {
        const KEPT: usize = 256;
        let known = &mut self.expander.regexes;
        if let Some(regex) = known.get(pattern) {
            return Ok(regex.clone());
        }
        if known.len() == KEPT {
            known.clear();
        }
        let regex = Rc::new(Regex::new(pattern)?);
        known.insert(pattern.to_vec(), regex.clone());
        Ok(regex)
    }

    /// Appends `word` with its first match, or every one, replaced. True if there was any.
    pub(in crate::expand) fn replace_matches(
        &mut self,
        regex: &Regex,
        word: &[u8],
        replacement: &[u8],
        everywhere: bool,
        out: &mut Vec<u8>,
    ) -> Result<bool, Fatal> {
        let (mut at, mut matched) = (0, false);
        let mut copy = Vec::new();
        while let Some(groups) = regex.find(&word[at..], !matched, &mut copy)
            && let Some(whole) = groups[0].clone()
        {
            matched = true;
            out.extend_from_slice(&word[at..at + whole.start]);
            self.write_replacement(regex, &word[at..], &groups, replacement, out)?;
            at += whole.end;
            if everywhere && whole.end == 0 && at < word.len() {
                out.push(word[at]);
                at += 1;
            }
            if !everywhere || at == word.len() {
                break;
            }
        }
        out.extend_from_slice(&word[at..]);
        Ok(matched)
    }

    fn write_replacement(
        &mut self,
        regex: &Regex,
        text: &[u8],
        groups: &Groups,
        mut replacement: &[u8],
        out: &mut Vec<u8>,
    ) -> Result<(), Fatal> {
        loop {
            let group;
            (group, replacement) = match replacement {
                [] => return self.check_size(out.len()),
                [b'\\', digit @ b'0'..=b'9', rest @ ..] => (digit - b'0', rest),
                [b'&', rest @ ..] => (0, rest),
                [b'\\', literal @ (b'&' | b'\\'), rest @ ..] | [literal, rest @ ..] => {
                    out.push(*literal);
                    replacement = rest;
                    continue;
                }
            };
            match groups[usize::from(group)].clone() {
                _ if usize::from(group) > regex.group_count => self.complain(Problem::NoSuchGroup(group)),
                Some(range) => out.extend_from_slice(&text[range]),
                None if self.options.lint => self.complain(Problem::UnmatchedGroup(group)),
                None => {}
            }
            self.check_size(out.len())?;
        }
    }

    /// `:old=new`, with or without `%`
    pub(super) fn substitute_suffix(&mut self, chain: &mut Chain) -> Applied {
        if !has_equals_sign(chain) {
            return Err(Stop::Unknown);
        }
        let context = chain.expression.context;
        let old = self.part(chain, b'=')?;
        let new = self.last_part(chain, context)?;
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
            let new = if self.options.dialect.macros.expands_replacement_again {
                self.expanded(&new, again)?
            } else {
                new[..].into()
            };
            let pieces: [&[u8]; 3] = match (percent, find(&new, b'%')) {
                (None, _) => [stem, &new, b""],
                (Some(_), None) => [&new, b"", b""],
                (Some(_), Some(at)) => [&new[..at], stem, &new[at + 1..]],
            };
            pieces.iter().for_each(|piece| out.extend_from_slice(piece));
            Ok(self.check_size(out.len())?)
        })
    }
}

/// Whether an `=` comes before the bracket that closes the expression.
fn has_equals_sign(chain: &Chain) -> bool {
    let (mut cursor, mut depth) = (*chain.cursor, 1);
    let inside = cursor.take_while(|byte| {
        depth += i32::from(byte == chain.open) - i32::from(byte == chain.close);
        depth > 0
    });
    cursor.peek() == chain.close && inside.contains(&b'=')
}
