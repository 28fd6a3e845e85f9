//! The table that leads from a name's hash to its node.
//!
//! It is a plain array with linear probing, so that a lookup touches one cache line, and the first lines of
//! many lookups can be fetched at once. A general table would touch two, the second only after the first.

use super::node::NodeId;

/// The hash in the upper half, and the node in the lower. Zero is free: `.WAIT` is never listed.
pub(crate) type Slot = u64;

pub(crate) struct NameIndex {
    /// A power of two of them.
    slots: Vec<Slot>,
    used: usize,
}

impl Default for NameIndex {
    fn default() -> NameIndex {
        NameIndex { slots: vec![0; 64], used: 0 }
    }
}

fn hash_of(slot: Slot) -> u32 {
    (slot >> 32) as u32
}

impl NameIndex {
    pub fn load(&self) -> (usize, usize) {
        (self.used, self.slots.len())
    }

    /// The slot where the search for a hash starts.
    #[inline]
    pub fn first(&self, hash: u32) -> Slot {
        self.slots[hash as usize & (self.slots.len() - 1)]
    }

    /// The first node of this hash that is `wanted`.
    #[inline]
    pub fn find(&self, hash: u32, first: Slot, wanted: impl Fn(NodeId) -> bool) -> Option<NodeId> {
        let mut at = hash as usize;
        let mut slot = first;
        while slot != 0 {
            let node = NodeId::from_index(slot as u32 as usize);
            if hash_of(slot) == hash && wanted(node) {
                return Some(node);
            }
            at = at.wrapping_add(1);
            slot = self.slots[at & (self.slots.len() - 1)];
        }
        None
    }

    pub fn insert(&mut self, hash: u32, node: NodeId) {
        self.used += 1;
        if self.used * 8 > self.slots.len() * 5 {
            let larger = vec![0; 2 * self.slots.len()];
            let old = std::mem::replace(&mut self.slots, larger);
            for slot in old.into_iter().filter(|&slot| slot != 0) {
                self.place(slot);
            }
        }
        self.place(Slot::from(hash) << 32 | node.index() as Slot);
    }

    fn place(&mut self, slot: Slot) {
        let mask = self.slots.len() - 1;
        let mut at = hash_of(slot) as usize & mask;
        while self.slots[at] != 0 {
            at = (at + 1) & mask;
        }
        self.slots[at] = slot;
    }
}
