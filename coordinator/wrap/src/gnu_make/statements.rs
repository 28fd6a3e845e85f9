//! The assignments and rules in the text of a GNU makefile, found without evaluating it.
//!
//! Conditions are ignored and templates are taken as if they were used, so this finds more than make did, and
//! never less. What a line means is left to `values` and `declared`.

use std::borrow::Cow;

use bstr::ByteSlice;
use ferry_makefile::fields;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Operator {
    Set,
    Append,
    /// `!=` or `define`, whose value is no list of words that the text shows.
    Opaque,
}

#[derive(Debug, PartialEq, Eq)]
pub(super) enum Statement<'t> {
    Assignment { name: &'t [u8], operator: Operator, value: &'t [u8] },
    Rule { targets: &'t [u8], sources: &'t [u8] },
    Command,
    Other(&'t [u8]),
}

/// Calls `each` with every statement, its line's number, and whether it is in a template, where `$` may mean anything.
pub(super) fn each_in(text: &[u8], mut each: impl FnMut(Statement<'_>, usize, bool)) {
    let mut open_defines = 0usize;
    for (line, number) in logical_lines(text) {
        for evaluated in evaluated_texts(&line) {
            each(parse(evaluated), number, true);
        }
        let code = &line[..find_unbracketed(&line, b"#").unwrap_or(line.len())];
        let statement = parse(code);
        let first = fields(without_modifiers(code)).next();
        let is_assignment = matches!(statement, Statement::Assignment { .. });
        let is_template = open_defines > 0;
        match first {
            Some(b"define") if !is_assignment => {
                open_defines += 1;
                let name = fields(without_modifiers(code)).nth(1).unwrap_or_default();
                let name = name.trim_end_with(|letter| "=:+?!".contains(letter));
                each(
                    Statement::Assignment { name, operator: Operator::Opaque, value: b"" },
                    number,
                    is_template,
                );
            }
            Some(b"endef") => open_defines = open_defines.saturating_sub(1),
            // Outside a rule, an assignment may start with a tab. In a template, so may anything.
            _ if line.starts_with(b"\t") && !is_assignment && !is_template => {
                each(Statement::Command, number, false)
            }
            _ => each(statement, number, is_template),
        }
    }
}

/// With continuations joined, and each with the number of its first line.
fn logical_lines(text: &[u8]) -> impl Iterator<Item = (Cow<'_, [u8]>, usize)> {
    let mut lines = text.strip_prefix(b"\xef\xbb\xbf").unwrap_or(text).lines().zip(1..);
    let is_continued = |line: &[u8]| line.iter().rev().take_while(|&&byte| byte == b'\\').count() % 2 == 1;
    std::iter::from_fn(move || {
        let (first, number) = lines.next()?;
        let mut line = Cow::Borrowed(first);
        while is_continued(&line) {
            let joined = line.to_mut();
            joined.pop();
            joined.push(b' ');
            joined.extend_from_slice(lines.next().map_or(&[], |(next, _)| next));
        }
        Some((line, number))
    })
}

/// The argument of each `$(eval ...)`.
fn evaluated_texts(line: &[u8]) -> impl Iterator<Item = &[u8]> {
    let calls = line.find_iter("eval").filter(|&at| matches!(line[..at], [.., b'$', b'(' | b'{']));
    calls.map(|at| {
        let rest = &line[at + "eval".len()..];
        &rest[..find_unbracketed(rest, b")}").unwrap_or(rest.len())]
    })
}

/// The first of `wanted` that is neither escaped nor within brackets.
pub(super) fn find_unbracketed(text: &[u8], wanted: &[u8]) -> Option<usize> {
    let mut depth = 0usize;
    for (at, byte) in text.iter().enumerate() {
        match byte {
            _ if depth == 0 && wanted.contains(byte) && !text[..at].ends_with(b"\\") => return Some(at),
            b'(' | b'{' => depth += 1,
            b')' | b'}' => depth = depth.saturating_sub(1),
            _ => {}
        }
    }
    None
}

fn without_modifiers(mut text: &[u8]) -> &[u8] {
    loop {
        text = text.trim_ascii_start();
        match fields(text).next() {
            Some(word @ (b"export" | b"override" | b"private" | b"unexport")) => text = &text[word.len()..],
            _ => return text,
        }
    }
}

fn parse(code: &[u8]) -> Statement<'_> {
    let text = without_modifiers(code);
    let Some(at) = find_unbracketed(text, b":=") else { return Statement::Other(text) };
    let (before, rest) = text.split_at(at);
    let after_colons = rest.trim_start_with(|letter| letter == ':');
    let Some(value) = after_colons.strip_prefix(b"=") else {
        let end = find_unbracketed(after_colons, b";").unwrap_or(after_colons.len());
        return Statement::Rule { targets: before, sources: &after_colons[..end] };
    };
    let (name, operator) = match before {
        [name @ .., b'+'] => (name, Operator::Append),
        [name @ .., b'!'] => (name, Operator::Opaque),
        [name @ .., b'?'] | name => (name, Operator::Set),
    };
    let name = name.trim_ascii();
    if find_unbracketed(name, b" \t").is_some() {
        Statement::Other(text)
    } else {
        Statement::Assignment { name, operator, value }
    }
}
