//! Targets that are members of archives.

use ferry_makefile::{Attributes, NodeId, Severity, archive_member};
use foldhash::HashMap;

use super::Build;
use super::failure::Cause;
use crate::archive::Archive;
use crate::plan::Role;
use crate::schedule::State;
use crate::times::Mtime;

#[derive(Default)]
pub(super) struct Archives {
    /// With whether a member's script has run. From then on the first reading is kept: members without
    /// dates would otherwise all seem as new as the one just replaced.
    known: HashMap<Vec<u8>, (Archive, bool)>,
    /// Due, but another member of the same archive is being replaced.
    parked: Vec<(NodeId, Mtime)>,
}

impl Archives {
    pub fn forget_untouched(&mut self) {
        self.known.retain(|_, (_, touched)| *touched);
    }
}

impl Build<'_> {
    fn archive_of(&self, node: NodeId) -> Option<&[u8]> {
        let (archive, _) = archive_member(self.makefile.graph.name(node))?;
        (self.plan.step(node).role == Role::Member).then_some(archive)
    }

    pub(super) fn time_of_member(&mut self, node: NodeId) -> Option<Mtime> {
        let name = self.makefile.graph.name(node).to_vec();
        let (file, member) = archive_member(&name)?;
        if !self.archives.known.contains_key(file) {
            self.debug(b'a', |_| format!("reading the archive {}", String::from_utf8_lossy(file)));
            match Archive::read(file) {
                Ok(archive) => drop(self.archives.known.insert(file.to_vec(), (archive, false))),
                Err(error) => {
                    let message =
                        [b"cannot read the archive `", file, b"': ", crate::cause(&error).as_bytes()]
                            .concat();
                    let (at, help) = (self.makefile.graph[node].at, b"remove it, and it will be made anew");
                    self.makefile.diagnostics.report_at(Severity::Error, at, file, &message, help);
                    self.fail(node, Cause::Other);
                    return None;
                }
            }
        }
        Some(self.archives.known[file].0.time_of(member))
    }

    /// Two `ar` commands on one archive would lose a member, so such jobs take turns.
    pub(super) fn park_behind_sibling(&mut self, node: NodeId, time: Mtime) -> bool {
        if !self.plan.step(node).is_member() {
            return false;
        }
        let archive = self.archive_of(node);
        if archive.is_some() && self.jobs.values().any(|job| self.archive_of(job.node) == archive) {
            self.archives.parked.push((node, time));
            return true;
        }
        let file = archive_member(self.makefile.graph.name(node)).map_or(&[][..], |(file, _)| file);
        let fresh = || (Archive::read(file).unwrap_or_default(), true);
        self.archives.known.entry(file.to_vec()).or_insert_with(fresh).1 = true;
        false
    }

    pub(super) fn release_parked(&mut self) {
        self.due.extend(self.archives.parked.drain(..));
    }

    /// An undated member counts as new as its archive. If this build replaced some members but left a
    /// stale one, the archive gets its old time back, so that the next build still sees that.
    pub(super) fn keep_stale_members_stale(&mut self) {
        if !self.options.runs_scripts() {
            return;
        }
        for (file, (archive, touched)) in std::mem::take(&mut self.archives.known) {
            let graph = &self.makefile.graph;
            let is_left = |&node: &NodeId| {
                graph[node].attributes.contains(Attributes::MEMBER)
                    && self.scheduler.state(node) != State::Succeeded
                    && archive_member(graph.name(node))
                        .is_some_and(|(of, member)| of == file && archive.is_undated(member))
            };
            let left: Vec<_> = if touched { graph.ids().filter(is_left).collect() } else { continue };
            self.extend_plan(&left);
            let is_newer =
                |source| Mtime::of(self.plan.path(source, &self.makefile.graph)) > archive.modified;
            if left.iter().any(|&node| self.plan.written_sources(node).any(is_newer))
                && let Err(error) = archive.modified.set_on(&file)
            {
                let file = String::from_utf8_lossy(&file);
                self.warn(format_args!(
                    "warning: `{file}' has stale members, and cannot be backdated: {error}"
                ));
            }
        }
    }
}
