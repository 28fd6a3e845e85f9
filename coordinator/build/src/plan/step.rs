//! What the plan knows of one target.

use ferry_makefile::{Attributes, Locals, NodeId, Operator};

/// Sources that lend their commands, sources and attributes to their target.
pub(crate) const MACRO: Attributes = Attributes::USE.union(Attributes::USEBEFORE);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Role {
    #[default]
    File,
    /// A target with several `::` rules, which are its sources.
    Rules,
    /// One of them. It has the one before it as a hidden source.
    Rule { of: NodeId },
    /// `archive(member)`, whose script puts the member into the archive.
    Member,
    /// `archive(member)`, whose script only makes the member's file.
    LooseMember,
    /// `-lname`.
    Library,
    /// A file that `.SCCS_GET` fetches.
    Sccs,
}

/// A stretch of the plan's one list of nodes.
#[derive(Clone, Copy, Default)]
pub(super) struct Slice {
    pub start: u32,
    pub end: u32,
}

#[derive(Clone, Copy, Default)]
pub(crate) struct Step {
    pub role: Role,
    pub operator: Option<Operator>,
    pub attributes: Attributes,
    /// `$<`
    pub implied: Option<NodeId>,
    /// The length of the known suffix, which `$*` leaves out.
    pub suffix_len: u32,
    pub(super) suffix: Option<u32>,
    pub(super) needed_by: Option<NodeId>,
    pub(super) sources: Slice,
    /// The nodes whose commands, one after the other, are the script.
    pub(super) script: Slice,
}

impl Step {
    pub fn is_member(&self) -> bool {
        matches!(self.role, Role::Member | Role::LooseMember)
    }

    pub fn has(&self, attributes: Attributes) -> bool {
        self.attributes.intersects(attributes)
    }

    /// Whether no file stands for the target.
    pub fn is_phony(&self) -> bool {
        self.has(Attributes::PHONY | Attributes::SPECIAL)
    }

    /// Whether its file is sought nowhere but where its name says.
    pub(super) fn is_pinned(&self) -> bool {
        self.is_phony() || self.is_member() || self.has(Attributes::NOPATH)
    }

    pub(super) fn suffix(&self) -> Option<usize> {
        self.suffix.map(|suffix| suffix as usize)
    }

    /// Takes the attributes of a borrowed rule, but for those that describe that rule's own node.
    pub(super) fn inherit(&mut self, mut attributes: Attributes) {
        // That a special target is phony says nothing of those that borrow from it.
        if attributes.contains(Attributes::SPECIAL) {
            attributes -= Attributes::PHONY;
        }
        self.attributes |= attributes - MACRO - Attributes::NOTED;
    }

    /// The local variables that follow from a target's name alone.
    pub fn naming_locals(&self, origin: NodeId, name: &[u8], file: &[u8]) -> Locals {
        let stem = |name: &[u8]| Some(name[..name.len().saturating_sub(self.suffix_len as usize)].to_vec());
        let mut locals = Locals { node: Some(origin), ..Locals::default() };
        if self.is_member()
            && let Some((archive, member)) = ferry_makefile::archive_member(name)
        {
            locals.target = Some(if self.role == Role::Member { archive } else { member }.to_vec());
            locals.prefix = stem(member);
            locals.archive = Some(archive.to_vec());
            locals.member = Some(member.to_vec());
        } else {
            locals.target = Some(if self.role == Role::Library { name } else { file }.to_vec());
            locals.prefix = stem(name);
        }
        locals
    }
}
