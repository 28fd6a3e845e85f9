//! The local variables: `$@` and the others that describe one target.

use std::cell::Cell;

use crate::NodeId;
use crate::limits::MAX_VALUE;
use crate::text::split_path;
use crate::words::words;

/// The variables of the target whose sources or commands are expanded. `None` is undefined.
#[derive(Clone, Debug, Default)]
pub struct Locals {
    /// Whose own assignments (`target: NAME = value`) apply.
    pub node: Option<NodeId>,
    /// `$@`
    pub target: Option<Vec<u8>>,
    /// `$*`
    pub prefix: Option<Vec<u8>>,
    /// `$>` and `$^`
    pub all_sources: Option<Vec<u8>>,
    /// `$+`
    pub repeated_sources: Option<Vec<u8>>,
    /// `$?`
    pub newer_sources: Option<Vec<u8>>,
    /// Set whenever an expansion uses `$?`, however indirectly.
    pub newer_sources_asked: Cell<bool>,
    /// `$<`
    pub implied_source: Option<Vec<u8>>,
    /// `$!`
    pub archive: Option<Vec<u8>>,
    /// `$%`
    pub member: Option<Vec<u8>>,
}

impl Locals {
    /// A built-in local variable, by its one-character name.
    pub(crate) fn get(&self, name: u8) -> Option<&[u8]> {
        match name {
            b'@' => self.target.as_deref(),
            b'*' => self.prefix.as_deref(),
            b'>' | b'^' => self.all_sources.as_deref(),
            b'+' => self.repeated_sources.as_deref(),
            b'?' => {
                self.newer_sources_asked.set(true);
                self.newer_sources.as_deref()
            }
            b'<' => self.implied_source.as_deref(),
            b'!' => self.archive.as_deref(),
            b'%' => self.member.as_deref(),
            _ => None,
        }
    }

    /// `$(@D)` or `$(@F)` and their like: the directory or the file name of each word.
    pub(crate) fn path_parts(&self, name: u8, part: u8, root_is_slash: bool) -> Option<Vec<u8>> {
        let whole = self.get(name)?;
        // The builder has cut such a list short, and it must stay too long to be used.
        if whole.len() > MAX_VALUE {
            return Some(whole.to_vec());
        }
        let parts = words(whole).filter(|word| !word.is_empty()).map(|word| match split_path(word) {
            (_, file) if part == b'F' => file,
            (Some([]), _) if root_is_slash => b"/",
            (directory, _) => directory.unwrap_or(b"."),
        });
        Some(parts.collect::<Vec<_>>().join(&b' '))
    }
}

/// The short name of a local variable, or else the name itself.
#[inline]
pub(crate) fn canonical(name: &[u8]) -> &[u8] {
    match name {
        b".ALLSRC" => b">",
        b".ARCHIVE" => b"!",
        b".IMPSRC" => b"<",
        b".MEMBER" => b"%",
        b".OODATE" => b"?",
        b".PREFIX" => b"*",
        b".TARGET" => b"@",
        _ => name,
    }
}

/// What `$@` and its like stand for until there is a target.
pub(crate) fn long_form(letter: u8) -> Option<&'static [u8]> {
    Some(match letter {
        b'@' => b"$(.TARGET)",
        b'%' => b"$(.MEMBER)",
        b'*' => b"$(.PREFIX)",
        b'!' => b"$(.ARCHIVE)",
        _ => return None,
    })
}

/// Whether a variable may be used in a dynamic source.
pub(crate) fn is_dynamic(name: &[u8]) -> bool {
    match name {
        [letter] | [letter, b'D' | b'F'] => long_form(*letter).is_some(),
        _ => matches!(name, b".TARGET" | b".MEMBER" | b".PREFIX" | b".ARCHIVE"),
    }
}
