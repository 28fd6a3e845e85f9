//! Which variables a target's recipe sees, beyond the global ones.

use std::cell::Cell;

/// Names the variables of one target, or those that patterns give it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct SetId(pub u32);

/// The default is that of a line outside any rule.
#[derive(Default)]
pub struct Scope {
    /// The target's own, and then those of the targets that needed it, nearest first.
    pub(super) sets: Vec<SetId>,
    /// How many of them are its own, and so show their private variables.
    pub(super) own: usize,
    /// A target does not see the private global variables.
    pub(super) is_target: bool,
    pub automatic: Option<Automatic>,
}

impl Scope {
    /// That in which one of a set's variables is assigned.
    pub(super) fn of_set(set: SetId) -> Scope {
        Scope { sets: vec![set], own: 1, is_target: true, automatic: None }
    }
}

#[derive(Default)]
pub struct Automatic {
    /// `$@`
    pub target: Vec<u8>,
    /// `$%`
    pub member: Vec<u8>,
    /// `$*`
    pub stem: Vec<u8>,
    /// `$<`
    pub first: Vec<u8>,
    /// `$^`
    pub all: Vec<u8>,
    /// `$+`
    pub repeated: Vec<u8>,
    /// `$|`
    pub order_only: Vec<u8>,
    /// `$?`
    pub newer: Vec<u8>,
    /// Set whenever an expansion uses `$?`, however indirectly.
    pub newer_was_asked: Cell<bool>,
}

impl Automatic {
    #[inline]
    pub(super) fn get(&self, name: &[u8]) -> Option<&[u8]> {
        Some(match name {
            b"@" => &self.target,
            b"%" => &self.member,
            b"*" => &self.stem,
            b"<" => &self.first,
            b"^" => &self.all,
            b"+" => &self.repeated,
            b"|" => &self.order_only,
            b"?" => {
                self.newer_was_asked.set(true);
                &self.newer
            }
            _ => return None,
        })
    }
}
