//! From a text to the names of files: quoted blanks, `./`, `~`, wildcards and members of archives.

use std::borrow::Cow;

use super::expander::{Done, Expander};
use super::glob::{ShellPattern, glob, has_wildcard};
use super::mistake::Mistake;
use super::syntax::find_unquoted;
use crate::text::{ByteSet, is_blank, trim_start};
use crate::{Fatal, Span, archive_member};

/// What becomes of a name with wildcards.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Wildcards {
    /// It stands for its matches, or else for itself.
    Expanded,
    /// As in `$(wildcard)`: it stands for the files that exist, whether it has wildcards or not.
    MustExist,
    Kept,
}

/// A name without these is just what it seems.
const UNUSUAL: ByteSet = ByteSet::of(b"\\*?[(~");
const ENDS_PLAIN_NAME: ByteSet = ByteSet::of(b" \t\n\x0b\x0c\r\\*?[(~");
const BLANKS: ByteSet = ByteSet::of(b" \t");

/// `./a` and `a` are one target.
pub fn without_dot(mut name: &[u8]) -> &[u8] {
    while let [b'.', b'/', rest @ ..] = name
        && let Some(start) = rest.iter().position(|&byte| byte != b'/')
    {
        name = &rest[start..];
    }
    name
}

pub(super) fn names(
    text: &[u8],
    wildcards: Wildcards,
    expander: &mut Expander,
) -> Result<Vec<Vec<u8>>, Fatal> {
    let mut all = Vec::new();
    each_name(text, wildcards, expander, |name, _| all.push(name.to_vec()))?;
    Ok(all)
}

#[inline]
pub(super) fn each_name(
    mut text: &[u8],
    wildcards: Wildcards,
    expander: &mut Expander,
    mut each: impl FnMut(&[u8], &mut Expander),
) -> Done {
    expander.diagnostics.make_room_for_words(text)?;
    expander.note_size(text.len())?;
    loop {
        text = trim_start(text);
        if text.is_empty() {
            return Ok(());
        }
        let end = text.iter().position(|&byte| ENDS_PLAIN_NAME.has(byte)).unwrap_or(text.len());
        if text.get(end).is_none_or(|&byte| !UNUSUAL.has(byte)) {
            let name = &text[..end];
            if wildcards != Wildcards::MustExist {
                each(without_dot(name), expander);
            } else {
                expander.diagnostics.spend(1)?;
                if expander.definitions.world.exists(name) {
                    each(name, expander);
                }
            }
            text = &text[end..];
            continue;
        }
        for word in take_words(&mut text, wildcards != Wildcards::MustExist, expander)? {
            for name in resolve(word, wildcards, expander)? {
                each(&name, expander);
            }
        }
    }
}

fn take_word(text: &mut &[u8]) -> Vec<u8> {
    // Quoting is undone in a copy, so that is kept short.
    let is_end = |pair: &[u8]| pair[0] != b'\\' && is_blank(pair[1]);
    let reach = text.windows(2).position(is_end).map_or(text.len(), |at| at + 1);
    let reach = memchr::memchr(b'\n', &text[..reach]).unwrap_or(reach);
    let mut word = Cow::Borrowed(&text[..reach]);
    let end = find_unquoted(&mut word, 0, &BLANKS).unwrap_or(word.len());
    *text = &text[reach - (word.len() - end)..];
    word[..end].to_vec()
}

/// The next word, or all that `archive(one two)` stands for.
fn take_words(text: &mut &[u8], has_archives: bool, expander: &mut Expander) -> Result<Vec<Vec<u8>>, Fatal> {
    let first = take_word(text);
    let open =
        memchr::memchr(b'(', &first).filter(|&open| open > 0 && has_archives && !first.ends_with(b")"));
    let Some(open) = open.filter(|_| text.contains(&b')')) else { return Ok(vec![first]) };
    let mut members = vec![first[open + 1..].to_vec()];
    let mut rest = *text;
    loop {
        rest = trim_start(rest);
        if rest.is_empty() {
            return Ok(vec![first]);
        }
        let mut member = take_word(&mut rest);
        let is_last = member.pop_if(|last| *last == b')').is_some();
        members.push(member);
        if is_last {
            *text = rest;
            members.retain(|member| !member.is_empty());
            expander.diagnostics.make_room(open.saturating_mul(members.len()))?;
            return Ok(members.iter().map(|member| [&first[..=open], member, b")"].concat()).collect());
        }
    }
}

fn resolve(word: Vec<u8>, wildcards: Wildcards, expander: &mut Expander) -> Result<Vec<Vec<u8>>, Fatal> {
    if wildcards == Wildcards::Kept {
        return Ok(vec![without_dot(&word).to_vec()]);
    }
    let word = with_home(word, expander)?;
    let world = expander.definitions.world.clone();
    if wildcards == Wildcards::MustExist {
        return glob(&word, &*world, expander.diagnostics);
    }
    let word = without_dot(&word);
    let (file, member) = archive_member(word).map_or((word, None), |(file, member)| (file, Some(member)));
    let mut files = if has_wildcard(file) { glob(file, &*world, expander.diagnostics)? } else { Vec::new() };
    if files.is_empty() {
        files.push(file.to_vec());
    }
    let Some(member) = member else { return Ok(files) };
    if member.starts_with(b"(") && member.ends_with(b")") {
        return Err(expander.fail(Span::default(), Mistake::ArchiveSymbol(word)));
    }
    let mut names = Vec::new();
    for archive in files {
        let mut members = if has_wildcard(member) { world.members_of(&archive) } else { Vec::new() };
        let wanted = ShellPattern::new(member);
        members.retain(|name| wanted.matches(name));
        members.sort_unstable();
        if members.is_empty() {
            members.push(member.to_vec());
        }
        names.extend(members.iter().map(|member| [&archive[..], b"(", member, b")"].concat()));
    }
    Ok(names)
}

/// Replaces `~` or `~user` at the start of a name.
pub(super) fn with_home(name: Vec<u8>, expander: &mut Expander) -> Result<Vec<u8>, Fatal> {
    let Some(rest) = name.strip_prefix(b"~") else { return Ok(name) };
    let (user, rest) = rest.split_at(memchr::memchr(b'/', rest).unwrap_or(rest.len()));
    let home = match user {
        b"" => Some(expander.value_of(b"HOME")?).filter(|home| !home.is_empty()),
        _ => expander.definitions.world.home_of(user),
    };
    Ok(home.map(|home| [&home, rest].concat()).unwrap_or(name))
}
