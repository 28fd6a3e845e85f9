//! What an executor is told of the makefile as a whole: its directories, and for a study of the jobs its graph.

use std::collections::BTreeSet;
use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;

use ferry_exec::{Layout, Outline, Step, Ticket};
use ferry_makefile::{Attributes, NodeId, Operator, split_arguments};
use foldhash::HashMap;

use crate::plan::Context;
use crate::schedule::{Edges, post_order};
use crate::{path, split_directory};

/// CMake's makefiles read their source tree without naming it in a rule. The value is quoted for the shell.
pub(crate) const CMAKE_SOURCES: &[u8] = b"CMAKE_SOURCE_DIR";

/// `search` has the directories of the search path, `cmake_sources` is the value of [`CMAKE_SOURCES`], and `files` are
/// the sources that the makefile names.
pub(crate) fn layout<'f>(
    mut search: Vec<Vec<u8>>,
    cmake_sources: &[u8],
    files: impl Iterator<Item = &'f [u8]>,
    context: &Context,
) -> Layout {
    search.extend(split_arguments(cmake_sources).into_iter().flatten().next());
    let directories: BTreeSet<_> = files.map(|file| split_directory(file).0).collect();
    let sources: BTreeSet<_> = directories.iter().map(|directory| context.absolute(directory)).collect();
    Layout {
        start: path(&context.options.start).to_owned(),
        objects: context.absolute(b""),
        search: search.iter().map(|directory| context.absolute(directory)).collect(),
        sources: sources.into_iter().collect(),
    }
}

pub(super) fn outline(goals: &[NodeId], tickets: &HashMap<NodeId, Ticket>, context: &mut Context) -> Outline {
    let whole =
        |file: &[u8]| -> PathBuf { path(&context.options.start).join(path(file)).components().collect() };
    let main = context.makefile.raw_value(b"MAKEFILE").filter(|file| !file.is_empty());
    let main = whole(main.as_deref().unwrap_or(b"Makefile"));
    let plan = &context.plan;
    let nodes = post_order(goals, |node| plan.sources(node).iter().copied());
    let places: HashMap<NodeId, usize> = nodes.iter().copied().zip(0..).collect();
    let place = |node: &NodeId| places.get(node).copied();
    let step = |node: NodeId| {
        let planned = plan.step(node);
        let at = [context.at(node), context.rule_at(node)];
        let mut written =
            at.iter().filter_map(|&at| Some((whole(context.makefile.diagnostics.file_of(at)?), at.line)));
        // A rule from a library of makefiles is not the user's to edit.
        let (makefile, line) =
            written.find(|(file, _)| file.parent() == main.parent()).unwrap_or((main.clone(), 0));
        let is_forced = planned.operator == Some(Operator::Force) || planned.has(Attributes::EXEC);
        Step {
            name: OsString::from_vec(context.name(node).to_vec()),
            file: context.absolute_file(node),
            has_script: plan.has_script(node),
            is_always_made: planned.is_phony() || is_forced || context.options.meta.is_some(),
            makefile,
            line,
            sources: plan.sources(node).iter().map(place).collect(),
            predecessors: plan.predecessors(node).iter().filter_map(place).collect(),
            job: tickets.get(&node).copied(),
        }
    };
    Outline {
        dir: context.absolute(b""),
        steps: nodes.into_iter().map(step).collect(),
        goals: goals.iter().filter_map(place).collect(),
        has_order_only: context.options.has_order_only,
        is_serial: context.options.is_always_serial
            || context.switches().not_parallel
            || goals.iter().all(|&goal| plan.step(goal).has(Attributes::SPECIAL)),
    }
}
