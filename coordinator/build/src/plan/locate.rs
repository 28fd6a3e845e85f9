//! Finds the files that are not where their names say, along `.PATH` and `VPATH`.

use ferry_makefile::{Attributes, Makefile, NodeId};

use super::{Plan, Role};
use crate::split_directory;
use crate::times::Times;

impl Plan {
    pub(super) fn locate(&mut self, nodes: &[NodeId], makefile: &mut Makefile, times: &mut Times) {
        let has_path = !makefile.paths.search_directories().is_empty();
        for &node in nodes {
            if self.mach.is_some() {
                self.locate_mach(node, makefile);
                times.forget(node);
            } else if self.steps[node].role == Role::Library {
                let file = [b"lib", &makefile.graph.name(node)[2..], b".a"].concat();
                let found =
                    makefile.paths.find_file(&file, self.rules.index_of(b".a"), &makefile.diagnostics);
                self.place(node, found, times);
            } else if has_path {
                self.locate_file(node, makefile, times);
            }
            if self.steps[node].role == Role::Rules {
                for rule in self.list(self.steps[node].sources).to_vec() {
                    self.paths[rule] = self.paths[node].clone();
                }
            }
        }
    }

    /// Also for the sources of a `.MADE` target, which are never planned.
    pub fn locate_file(&mut self, node: NodeId, makefile: &mut Makefile, times: &mut Times) {
        let step = &self.steps[node];
        let pinned = step.is_phony() || step.is_member() || step.attributes.contains(Attributes::NOPATH);
        if pinned || self.paths[node].is_some() {
            return;
        }
        if !makefile.paths.searches_here_last() && times.get(node, makefile.graph.name(node)).exists() {
            return;
        }
        let name = makefile.graph.name(node).to_vec();
        let found = makefile.paths.find_elsewhere(
            &name,
            step.suffix.map(|suffix| suffix as usize),
            &makefile.diagnostics,
        );
        self.place(node, found, times);
    }

    /// A file that `.depend` names may have moved to another directory of the path since.
    pub fn relocate_stale(&mut self, node: NodeId, makefile: &mut Makefile, times: &mut Times) -> bool {
        let (directory, base) = split_directory(makefile.graph.name(node));
        if directory.is_empty() {
            return false;
        }
        let (base, suffix) = (base.to_vec(), self.steps[node].suffix.map(|suffix| suffix as usize));
        let found = makefile.paths.find_file(&base, suffix, &makefile.diagnostics);
        self.place(node, found, times);
        self.paths[node].is_some()
    }

    fn place(&mut self, node: NodeId, found: Option<Vec<u8>>, times: &mut Times) {
        if let Some(file) = found {
            self.paths[node] = Some(file.into());
            times.forget(node);
        }
    }
}
