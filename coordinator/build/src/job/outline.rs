//! What an executor is told of the makefile as a whole: its directories, and for a study of the jobs its graph.

use std::collections::BTreeSet;
use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;

use ferry_exec::{Layout, Outline, Step, Ticket};
use ferry_makefile::{Attributes, NodeId, Operator, split_arguments};
use foldhash::{HashMap, HashSet};

use crate::options::Options;
use crate::plan::{Plan, Targets};
use crate::schedule::Edges;
use crate::{path, split_directory};

pub(super) fn layout(options: &Options, targets: &mut Targets<'_>) -> Layout {
    // CMake's makefiles read their source tree without naming it in a rule. The value is quoted for the shell.
    let cmake = targets.makefile.raw_value(b"CMAKE_SOURCE_DIR").and_then(|value| split_arguments(&value));
    let mut search = targets.makefile.paths.search_directories();
    search.extend(cmake.into_iter().flatten().next());
    let graph = &targets.makefile.graph;
    let mut is_source = vec![false; graph.node_count()];
    for node in graph.ids() {
        for source in graph[node].sources.iter().copied().chain(targets.plan.written_sources(node)) {
            is_source[source.index()] = true;
        }
    }
    let not_files = Attributes::PHONY | Attributes::SPECIAL | Attributes::UNEXPANDED | Attributes::MEMBER;
    let is_file = |&node: &NodeId| is_source[node.index()] && !graph[node].attributes.intersects(not_files);
    let directories: BTreeSet<_> =
        graph.ids().filter(is_file).map(|node| split_directory(targets.file(node)).0).collect();
    let sources: BTreeSet<_> = directories.iter().map(|directory| targets.absolute(directory)).collect();
    Layout {
        start: path(&options.start).to_owned(),
        objects: targets.absolute(b""),
        search: search.iter().map(|directory| targets.absolute(directory)).collect(),
        sources: sources.into_iter().collect(),
    }
}

pub(super) fn outline(
    goals: &[NodeId],
    tickets: &HashMap<NodeId, Ticket>,
    options: &Options,
    targets: &mut Targets<'_>,
) -> Outline {
    let whole = |file: &[u8]| -> PathBuf { path(&options.start).join(path(file)).components().collect() };
    let main = targets.makefile.raw_value(b"MAKEFILE").filter(|file| !file.is_empty());
    let main = whole(main.as_deref().unwrap_or(b"Makefile"));
    let plan = &targets.plan;
    let nodes = in_serial_order(goals, plan);
    let places: HashMap<NodeId, usize> = nodes.iter().copied().zip(0..).collect();
    let place = |node: &NodeId| places.get(node).copied();
    let step = |node: NodeId| {
        let planned = plan.step(node);
        let at = [targets.at(node), targets.rule_at(node)];
        let mut written =
            at.iter().filter_map(|&at| Some((whole(targets.makefile.diagnostics.file_of(at)?), at.line)));
        // A rule from a library of makefiles is not the user's to edit.
        let (makefile, line) =
            written.find(|(file, _)| file.parent() == main.parent()).unwrap_or((main.clone(), 0));
        let is_forced = planned.operator == Some(Operator::Force) || planned.has(Attributes::EXEC);
        Step {
            name: OsString::from_vec(targets.name(node).to_vec()),
            file: targets.absolute_file(node),
            has_script: plan.has_script(node),
            is_always_made: planned.is_phony() || is_forced || options.meta.is_some(),
            makefile,
            line,
            sources: plan.sources(node).iter().map(place).collect(),
            predecessors: plan.predecessors(node).iter().filter_map(place).collect(),
            job: tickets.get(&node).copied(),
        }
    };
    Outline {
        dir: targets.absolute(b""),
        steps: nodes.into_iter().map(step).collect(),
        goals: goals.iter().filter_map(place).collect(),
        is_serial: options.is_always_serial
            || targets.makefile.switches.not_parallel
            || goals.iter().all(|&goal| plan.step(goal).has(Attributes::SPECIAL)),
    }
}

/// The goals and all that they need, each after its sources.
fn in_serial_order(goals: &[NodeId], plan: &Plan) -> Vec<NodeId> {
    let mut nodes = Vec::new();
    let mut met = HashSet::default();
    let mut open = vec![(None, goals.iter())];
    while let Some((node, sources)) = open.last_mut() {
        match sources.find(|&&source| source != NodeId::WAIT && met.insert(source)) {
            Some(&source) => open.push((Some(source), plan.sources(source).iter())),
            None => {
                nodes.extend(*node);
                open.pop();
            }
        }
    }
    nodes
}
