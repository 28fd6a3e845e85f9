//! The local variables: `$@` and the others that describe one target.

use std::cell::Cell;

use crate::NodeId;
use crate::variables::Table;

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

    /// Where this target's own variables are kept.
    pub(crate) fn table(&self) -> Table {
        Table::Target(self.node.unwrap_or(NodeId::WAIT))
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
