//! What the user is told of a target that no rule can make, and of a cycle.

use std::os::unix::ffi::OsStringExt;

use bstr::ByteSlice;
use ferry_makefile::{Attributes, NodeId, Span};

use crate::plan::{Context, report_endless};
use crate::schedule::{Edges, Hold};
use crate::{path, split_directory};

/// Each suggestion goes through every name, so a flood of errors under `-k` gets only the first few.
const MOST_SUGGESTIONS: usize = 20;
/// Of a longer cycle, only the two ends are shown.
const MOST_CYCLE_MEMBERS: usize = 60;

pub fn report_missing(node: NodeId, earlier_failures: usize, context: &mut Context) {
    let dialect = context.dialect();
    let mut message = format!("don't know how to make {}", context.name(node));
    if context.options.keep_going && dialect.jobs.failures_on_stdout {
        context.notice(format!("{}: {message} (continuing)\n", context.console.program));
    }
    let mut at = Span::default();
    if let Some(parent) = context.plan.needed_by(node) {
        message += &format!(", needed by `{}'", context.name(parent));
        at = if context.at(node) == at { context.at(parent) } else { context.at(node) };
    }
    let help = if !dialect.inference.patterns_trees_and_rcs && context.name(node).ends_with(b"))") {
        "`archive((entry))` is Mach make syntax; run ferry with --dialect mach"
    } else if earlier_failures < MOST_SUGGESTIONS
        && let Some(near) = nearest_name(node, context)
    {
        &format!("did you mean `{near}'?")
    } else {
        "there is no such file and no rule for it; create the one or write the other"
    };
    context.report_error(node, at, message, help);
    if let Some(&rule) = context.plan.endless.get(&node) {
        report_endless(rule, context.makefile);
    }
}

/// The target, or the file in the same directory, that the name is most likely a slip for.
fn nearest_name(node: NodeId, context: &Context) -> Option<String> {
    let graph = &context.makefile.graph;
    let name = graph.name(node);
    let (directory, base) = split_directory(name);
    let has_rule = |&other: &NodeId| {
        graph[other].operator.is_some() && !graph[other].attributes.contains(Attributes::TRANSFORM)
    };
    let written = graph.ids().filter(has_rule).map(|other| graph.name(other).to_vec());
    let listing = std::fs::read_dir(path(if directory.is_empty() { b"." } else { directory }));
    let files = listing.into_iter().flatten().flatten();
    let files = files.map(|entry| [directory, &entry.file_name().into_vec()].concat());
    let tolerance = (base.len() / 3).clamp(1, 3);
    let wanted = name.to_str_lossy().to_lowercase();
    let needed_by = context.plan.needed_by(node).map(|target| graph.name(target));
    let near = written.chain(files).filter_map(|other| {
        if other.len().abs_diff(name.len()) > tolerance
            || name.len() > 256
            || other == name
            || Some(&other[..]) == needed_by
        {
            return None;
        }
        let other = other.to_str_lossy().into_owned();
        let distance = strsim::osa_distance(&wanted, &other.to_lowercase());
        (distance <= tolerance && distance < base.len()).then_some((distance, other))
    });
    near.min().map(|(_, other)| other)
}

/// `cycle` is not empty.
pub fn report_cycle(cycle: &[(NodeId, Hold)], context: &mut Context) {
    let first = cycle[0].0;
    let left_out = MOST_CYCLE_MEMBERS / 2..cycle.len().saturating_sub(MOST_CYCLE_MEMBERS / 2);
    let mut message = format!("dependency cycle: `{}'", context.name(first));
    for (position, &(_, hold)) in cycle.iter().enumerate() {
        if left_out.contains(&position) {
            if position == left_out.start {
                message += &format!(", and so on through {} more", left_out.len());
            }
            continue;
        }
        let verb = match hold {
            Hold::Source => "needs",
            Hold::Order => "is put by .ORDER after",
            Hold::Unreached => "is held back by",
        };
        let next = context.name(cycle[(position + 1) % cycle.len()].0);
        message += &format!("{} {verb} `{next}'", if position == 0 { "" } else { ", which" });
    }
    let is_ordered = cycle.iter().any(|&(_, hold)| hold == Hold::Order);
    let help = if is_ordered {
        "make the .ORDER line agree with the dependencies"
    } else {
        "remove one of these dependencies"
    };
    context.report_error(first, context.at(first), message, help);
}
