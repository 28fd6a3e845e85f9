//! What the plan knows of one target.

use ferry_makefile::{Attributes, Locals, NodeId, Operator};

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

    /// Whether no file stands for the target.
    pub fn is_phony(&self) -> bool {
        self.attributes.intersects(Attributes::PHONY | Attributes::SPECIAL)
    }

    /// The local variables that follow from a target's name alone.
    pub fn naming_locals(&self, origin: NodeId, name: &[u8], file: &[u8]) -> Locals {
        let stem = |name: &[u8]| Some(name[..name.len().saturating_sub(self.suffix_len as usize)].to_vec());
        let member = ferry_makefile::archive_member(name).filter(|_| self.is_member());
        let Some((archive, member)) = member else {
            let target = if self.role == Role::Library { name } else { file };
            return Locals {
                node: Some(origin),
                target: Some(target.to_vec()),
                prefix: stem(name),
                ..Locals::default()
            };
        };
        Locals {
            node: Some(origin),
            target: Some(if self.role == Role::Member { archive } else { member }.to_vec()),
            prefix: stem(member),
            archive: Some(archive.to_vec()),
            member: Some(member.to_vec()),
            ..Locals::default()
        }
    }
}
