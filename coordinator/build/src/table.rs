//! A value for each node, kept beside a graph that may still grow.

use std::collections::BTreeMap;
use std::ops::{Index, IndexMut};

use ferry_makefile::NodeId;

/// Up to this many nodes that lie further than `NEAR` past the end do not make the table grow. Each POSIX
/// `include` has a build of its own, which touches a few nodes of a graph of any size.
const MOST_STRAYS: usize = 32;
const NEAR: usize = 256;

/// Nodes that were never written to read as the default.
#[derive(Default)]
pub(crate) struct Table<T> {
    values: Vec<T>,
    strays: BTreeMap<usize, T>,
    absent: T,
}

impl<T: Clone> Table<T> {
    pub fn cover(&mut self, nodes: usize) {
        let nodes = nodes.max(self.strays.last_key_value().map_or(0, |(index, _)| index + 1));
        if self.values.len() < nodes {
            self.values.resize(nodes, self.absent.clone());
        }
        while let Some((index, value)) = self.strays.pop_first() {
            self.values[index] = value;
        }
    }

    pub fn clear(&mut self) {
        self.values.clear();
        self.strays.clear();
    }

    #[inline(never)]
    fn past_the_end(&mut self, index: usize) -> &mut T {
        let is_near = self.strays.is_empty() && index < self.values.len() + NEAR;
        if !is_near && self.strays.len() < MOST_STRAYS {
            return self.strays.entry(index).or_insert_with(|| self.absent.clone());
        }
        self.cover(index + 1);
        &mut self.values[index]
    }
}

impl<T> Index<NodeId> for Table<T> {
    type Output = T;

    #[inline]
    fn index(&self, node: NodeId) -> &T {
        self.values.get(node.index()).or_else(|| self.strays.get(&node.index())).unwrap_or(&self.absent)
    }
}

impl<T: Clone> IndexMut<NodeId> for Table<T> {
    #[inline]
    fn index_mut(&mut self, node: NodeId) -> &mut T {
        let index = node.index();
        if index < self.values.len() { &mut self.values[index] } else { self.past_the_end(index) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_table_reads_as_a_plain_list_wherever_it_is_written() {
        for seed in 0..50 {
            let mut random = fastrand::Rng::with_seed(seed);
            let (mut table, mut list) = (Table::<usize>::default(), vec![0; 3000]);
            for turn in 1..random.usize(..100) {
                let index = random.usize(..list.len()) >> random.u8(..6);
                table[NodeId::from_index(index)] += turn;
                list[index] += turn;
            }
            assert!((0..list.len()).all(|index| table[NodeId::from_index(index)] == list[index]), "{seed}");
        }
    }

    #[test]
    fn a_few_far_nodes_take_no_room_for_those_before_them() {
        let mut table = Table::<bool>::default();
        [1, 70_000, 500_000].into_iter().for_each(|index| table[NodeId::from_index(index)] = true);
        assert_eq!(table.values.len(), 2);
    }
}
