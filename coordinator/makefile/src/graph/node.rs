//! One target or source, and its id.

use std::rc::Rc;

use super::attributes::Attributes;
use crate::Span;

/// A target or source. Ids are dense and count up from zero.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct NodeId(u32);

impl NodeId {
    /// Stands in a list of sources wherever `.WAIT` was written.
    pub const WAIT: NodeId = NodeId(0);

    #[inline]
    pub fn index(self) -> usize {
        self.0 as usize
    }

    #[inline]
    pub fn from_index(index: usize) -> NodeId {
        NodeId(index as u32)
    }
}

/// What stands between the targets and the sources of a dependency line.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Operator {
    /// `:`
    Depends,
    /// `!`
    Force,
    /// `::`
    Double,
}

/// One line of a script, unexpanded, with its `@`, `-` and `+`.
#[derive(Clone, Debug)]
pub struct Command {
    pub text: Rc<[u8]>,
    pub at: Span,
}

impl Command {
    /// Whether it calls a make in the way that POSIX lets a make notice.
    pub fn names_make(&self) -> bool {
        let forms: [&[u8]; 4] = [b"${MAKE}", b"$(MAKE)", b"${.MAKE}", b"$(.MAKE)"];
        memchr::memchr_iter(b'$', &self.text)
            .any(|at| forms.iter().any(|form| self.text[at..].starts_with(form)))
    }
}

#[derive(Clone, Debug, Default)]
pub struct Node {
    /// `None` if the name never stood to the left of an operator.
    pub operator: Option<Operator>,
    pub attributes: Attributes,
    /// In written order, with duplicates and [`NodeId::WAIT`].
    pub sources: Vec<NodeId>,
    pub commands: Vec<Command>,
    /// The rule that gave the commands, or else the first line that named the node.
    pub at: Span,
}
