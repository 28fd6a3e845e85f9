//! A value for each node, kept beside a graph that may still grow.

use std::ops::{Index, IndexMut};

use ferry_makefile::NodeId;

/// Nodes that were never written to read as the default.
#[derive(Default)]
pub(crate) struct Table<T> {
    values: Vec<T>,
    absent: T,
}

impl<T: Clone> Table<T> {
    pub fn cover(&mut self, nodes: usize) {
        if self.values.len() < nodes {
            self.values.resize(nodes, self.absent.clone());
        }
    }

    pub fn clear(&mut self) {
        self.values.clear();
    }
}

impl<T> Index<NodeId> for Table<T> {
    type Output = T;

    #[inline]
    fn index(&self, node: NodeId) -> &T {
        self.values.get(node.index()).unwrap_or(&self.absent)
    }
}

impl<T: Clone> IndexMut<NodeId> for Table<T> {
    #[inline]
    fn index_mut(&mut self, node: NodeId) -> &mut T {
        self.cover(node.index() + 1);
        &mut self.values[node.index()]
    }
}
