//! The times of targets that are members of archives.

use bstr::ByteSlice;
use ferry_makefile::{Attributes, NodeId, archive_member};
use ferry_report::Console;
use foldhash::HashMap;

use crate::archive::Archive;
use crate::cause;
use crate::messages::report_error;
use crate::options::Options;
use crate::plan::{Planner, Targets};
use crate::schedule::{Scheduler, State};
use crate::times::Mtime;

#[derive(Default)]
pub(crate) struct Archives {
    /// With whether a member's script has run. From then on the first reading is kept: members without
    /// dates would otherwise all seem as new as the one just replaced.
    known: HashMap<Vec<u8>, (Archive, bool)>,
}

impl Archives {
    pub fn forget_untouched(&mut self) {
        self.known.retain(|_, (_, touched)| *touched);
    }

    /// `None` if the archive cannot be read, which has been reported.
    pub fn time_of(&mut self, node: NodeId, options: &Options, targets: &mut Targets<'_>) -> Option<Mtime> {
        let name = targets.name(node).to_vec();
        let (file, member) = archive_member(&name)?;
        if !self.known.contains_key(file) {
            if options.debugs(b'a') {
                targets.debug(format!("reading the archive {}", file.as_bstr()));
            }
            match Archive::read(file) {
                Ok(archive) => self.known.insert(file.to_vec(), (archive, false)),
                Err(error) => {
                    let message =
                        [b"cannot read the archive `", file, b"': ", cause(&error).as_bytes()].concat();
                    report_error(
                        targets.makefile,
                        targets.at(node),
                        file,
                        message,
                        "remove it, and it will be made anew",
                    );
                    return None;
                }
            };
        }
        Some(self.known[file].0.time_of(member))
    }

    /// Comes before the script of any target.
    pub fn expect_script(&mut self, node: NodeId, targets: &Targets<'_>) {
        if targets.step(node).is_member()
            && let Some((file, _)) = archive_member(targets.name(node))
        {
            let fresh = || (Archive::read(file).unwrap_or_default(), true);
            self.known.entry(file.to_vec()).or_insert_with(fresh).1 = true;
        }
    }

    /// An undated member counts as new as its archive. If this build replaced some members but left a
    /// stale one, the archive gets its old time back, so that the next build still sees that.
    pub fn keep_stale(
        &self,
        planner: &mut Planner,
        targets: &mut Targets<'_>,
        scheduler: &Scheduler,
        console: &mut Console,
    ) {
        for (file, (archive, _)) in self.known.iter().filter(|(_, (_, touched))| *touched) {
            let graph = &targets.makefile.graph;
            let is_left = |&node: &NodeId| {
                graph[node].attributes.contains(Attributes::MEMBER)
                    && scheduler.state(node) != State::Succeeded
                    && archive_member(graph.name(node))
                        .is_some_and(|(of, member)| of == file && archive.is_undated(member))
            };
            let left: Vec<_> = graph.ids().filter(is_left).collect();
            // A failure has been reported, and the build is over.
            let _ = planner.extend(&left, targets);
            let mut sources = left.iter().flat_map(|&node| targets.plan.written_sources(node));
            if sources.any(|source| Mtime::of(targets.file(source)) > archive.modified)
                && let Err(error) = archive.modified.set_on(file)
            {
                let file = file.as_bstr();
                console
                    .warn(format!("warning: `{file}' has stale members, and cannot be backdated: {error}"));
            }
        }
    }
}
