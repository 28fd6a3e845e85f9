//! The times of targets that are members of archives.

use bstr::ByteSlice;
use ferry_makefile::{Attributes, NodeId, archive_member};
use foldhash::HashMap;

use crate::archive::Archive;
use crate::cause;
use crate::plan::{Context, Planner};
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
    pub fn time_of(&mut self, node: NodeId, context: &mut Context) -> Option<Mtime> {
        let name = context.name(node).to_vec();
        let (file, member) = archive_member(&name)?;
        if !self.known.contains_key(file) {
            context.debug(b'a', format_args!("reading the archive {}", file.as_bstr()));
            let archive = Archive::read(file).map_err(|error| {
                let message = [b"cannot read the archive `", file, b"': ", cause(&error).as_bytes()].concat();
                let help = "remove it, and it will be made anew";
                context.makefile.diagnostics.refuse_at(context.at(node), file, message, help)
            });
            self.known.insert(file.to_vec(), (archive.ok()?, false));
        }
        Some(self.known[file].0.time_of(member))
    }

    /// Comes before the script of any target.
    pub fn expect_script(&mut self, node: NodeId, context: &Context) {
        if context.step(node).is_member()
            && let Some((file, _)) = archive_member(context.name(node))
        {
            let fresh = || (Archive::read(file).unwrap_or_default(), true);
            self.known.entry(file.to_vec()).or_insert_with(fresh).1 = true;
        }
    }

    /// An undated member counts as new as its archive. If this build replaced some members but left a
    /// stale one, the archive gets its old time back, so that the next build still sees that.
    pub fn keep_stale(&self, planner: &mut Planner, context: &mut Context, scheduler: &Scheduler) {
        for (file, (archive, _)) in self.known.iter().filter(|(_, (_, touched))| *touched) {
            let graph = &context.makefile.graph;
            let is_left = |&node: &NodeId| {
                graph[node].attributes.contains(Attributes::MEMBER)
                    && scheduler.state(node) != State::Succeeded
                    && archive_member(graph.name(node))
                        .is_some_and(|(of, member)| of == file && archive.is_undated(member))
            };
            let left: Vec<_> = graph.ids().filter(is_left).collect();
            // A failure has been reported, and the build is over.
            let _ = planner.extend(&left, context);
            let mut sources = left.iter().flat_map(|&node| context.plan.written_sources(node));
            if sources.any(|source| Mtime::of(context.file(source)) > archive.modified)
                && let Err(error) = archive.modified.set_on(file)
            {
                let file = file.as_bstr();
                context
                    .console
                    .warn(format!("warning: `{file}' has stale members, and cannot be backdated: {error}"));
            }
        }
    }
}
