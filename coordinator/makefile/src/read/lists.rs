//! Cutting a dependency line into its parts, and a list into names.

use crate::graph::BATCH;
use crate::problem::Problem;
use crate::text::{ByteSet, Cursor, closing_bracket, fields, find, is_space, take_fields, trim_start};
use crate::{Dialect, Fatal, Makefile, NodeId};

/// Splits a line at its first `;` outside any expression.
pub(super) fn split_command(line: &[u8]) -> (&[u8], Option<&[u8]>) {
    if find(line, b';').is_none() {
        return (line, None);
    }
    let (mut cursor, mut depth) = (Cursor::new(line), 0);
    loop {
        match cursor.rest() {
            [] => return (line, None),
            [b';', command @ ..] if depth == 0 => return (cursor.since(0), Some(command)),
            [b'\\', _, ..] => cursor.at += 1,
            [b'$', b'(' | b'{', ..] => depth += 1,
            [b')' | b'}', ..] if depth > 0 => depth -= 1,
            _ => {}
        }
        cursor.at += 1;
    }
}

/// Takes one target, with any expressions and archive members in it. It may start with `whole`.
pub(super) fn take_target<'t>(cursor: &mut Cursor<'t>, dialect: &Dialect, whole: &[u8]) -> &'t [u8] {
    let start = cursor.at;
    cursor.eat(whole);
    loop {
        static NOTABLE: ByteSet = ByteSet::of(b": \t\n\x0b\x0c\r!\\$(");
        cursor.take_while(|byte| !NOTABLE.has(byte));
        let length = match cursor.rest() {
            [] | [b':' | b' ' | b'\t'..=b'\r', ..] => break,
            [b'!', ..] if dialect.syntax.force_operator => break,
            [b'\\', _, ..] => 2,
            [b'$', inner @ ..] if inner.starts_with(b"{") => {
                closing_bracket(inner).map_or(inner.len(), |end| end + 1) + 1
            }
            rest @ [b'(', ..] => closing_bracket(rest).map_or(rest.len(), |end| end + 1),
            _ => 1,
        };
        cursor.at += length;
    }
    cursor.since(start)
}

/// The length of the first word, which goes on through white space inside brackets.
pub(super) fn bracketed_word(text: &[u8]) -> usize {
    let mut at = 0;
    while text.get(at).is_some_and(|&byte| !is_space(byte)) {
        let opens = text[at] == b'(' || text[..=at].ends_with(b"${");
        at += if opens { closing_bracket(&text[at..]).map_or(text.len() - at, |end| end + 1) } else { 1 };
    }
    at
}

impl Makefile {
    /// A name that starts with the path of `.CURDIR` stays one name, though that path holds spaces.
    fn spaced_prefix_length(&self, text: &[u8]) -> usize {
        if text.starts_with(&self.spaced_prefix) { self.spaced_prefix.len() } else { 0 }
    }

    /// The words of a list of files or directories.
    pub(crate) fn paths<'t>(&self, text: &'t [u8]) -> Vec<&'t [u8]> {
        let (mut cursor, mut paths) = (Cursor::new(trim_start(text)), Vec::new());
        while !cursor.rest().is_empty() {
            let start = cursor.at;
            cursor.eat(&self.spaced_prefix);
            cursor.take_while(|byte| !is_space(byte));
            paths.push(cursor.since(start));
            cursor.skip_space();
        }
        paths
    }

    /// Calls `each` with every name in a list, where `lib(a b)` stands for `lib(a)` and `lib(b)`.
    pub(crate) fn each_source(
        &mut self,
        text: &[u8],
        mut each: impl FnMut(&mut Makefile, &[u8]),
    ) -> Result<(), Fatal> {
        let mut rest = trim_start(text);
        while !rest.is_empty() {
            let whole = self.spaced_prefix_length(rest);
            let (word, after) = rest.split_at(whole + bracketed_word(&rest[whole..]));
            for name in self.members_of(word)? {
                each(self, &name);
            }
            rest = trim_start(after);
        }
        Ok(())
    }

    /// As `each_source`, for the long lists that most of a large makefile is made of. With a name comes its
    /// node, if that is known already.
    #[inline]
    pub(super) fn each_source_and_node(
        &mut self,
        text: &[u8],
        mut each: impl FnMut(&mut Makefile, &[u8], Option<NodeId>),
    ) -> Result<(), Fatal> {
        if !self.spaced_prefix.is_empty() || memchr::memchr2(b'(', b'$', text).is_some() {
            return self.each_source(text, |makefile, name| each(makefile, name, None));
        }
        let (mut rest, mut names) = (text, [&[][..]; BATCH]);
        while !rest.is_empty() {
            let count = take_fields(&mut rest, &mut names);
            let found = self.graph.find_each(&names[..count]);
            names[..count].iter().zip(found).for_each(|(name, known)| each(self, name, known));
        }
        Ok(())
    }

    /// The names that one word stands for: itself, or the members that it lists.
    pub(super) fn members_of(&mut self, word: &[u8]) -> Result<Vec<Vec<u8>>, Fatal> {
        let whole = self.spaced_prefix_length(word);
        let open = find(&word[whole..], b'(')
            .map(|open| whole + open)
            .filter(|&open| open > 0 && !word.contains(&b'$'));
        let Some(open) = open else { return Ok(vec![word.to_vec()]) };
        let Some(close) = closing_bracket(&word[open..]).map(|close| open + close) else {
            self.error(Problem::UnclosedArchive(word));
            return Ok(Vec::new());
        };
        if close + 1 < word.len() {
            return Ok(vec![word.to_vec()]);
        }
        let mut members = Vec::new();
        for member in fields(&word[open + 1..close]) {
            if self.has_wildcards(member) {
                members.extend(self.expand_wildcards(member, &self.directories_for(None))?);
            } else {
                members.push(member.to_vec());
            }
        }
        self.promise(members.len().saturating_mul(2 * open))?;
        Ok(members.iter().map(|member| [&word[..=open], member, b")"].concat()).collect())
    }
}
