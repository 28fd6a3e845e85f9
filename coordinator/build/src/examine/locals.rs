//! The values of `$@`, `$<`, `$>`, `$?` and the other local variables, for a target that is to be made.

use ferry_makefile::{Attributes, Locals, NodeId, append_word, archive_member};
use foldhash::HashSet;

use crate::plan::{Context, Plan, Role, SILENT_SOURCE};
use crate::times::Mtime;

/// The local variables for the script of a target whose file has this time.
pub fn locals(node: NodeId, time: Mtime, context: &Context) -> Locals {
    let step = context.step(node);
    let joins = step.has(Attributes::JOIN);
    let mut all = Vec::new();
    let mut repeated = Vec::new();
    let mut newer = Vec::new();
    let mut seen = HashSet::default();
    for source in visible_sources(node, &context.plan) {
        let member = context.step(source).is_member().then(|| archive_member(context.name(source))).flatten();
        let word = member.map_or_else(|| word_for(source, context), |(_, member)| member);
        append_word(&mut repeated, word);
        if seen.insert(source) {
            append_word(&mut all, word);
            if if joins {
                context.dates.settled[source].remade
            } else {
                context.dates.outdates(source, time, &context.plan)
            } {
                append_word(&mut newer, word);
            }
        }
    }
    let origin = if let Role::Rule { of } = step.role { of } else { node };
    let mut locals = step.naming_locals(origin, context.name(node), word_for(node, context));
    if let Some(stem) = context.plan.instances.get(&node).and_then(|instance| instance.stem.as_ref()) {
        locals.member = Some(stem.clone());
        locals.prefix = Some(stem.clone());
    }
    // Mach makes a member as if it had been named directly, with that name's conditional macros.
    if context.dialect().inference.patterns_trees_and_rcs && step.role == Role::LooseMember {
        locals.node =
            locals.target.as_ref().and_then(|member| context.makefile.graph.find(member)).or(locals.node);
    }
    if joins {
        locals.target = Some(all.clone());
    }
    locals.implied_source = step.implied.map(|source| word_for(source, context).to_vec());
    Locals { all_sources: Some(all), repeated_sources: Some(repeated), newer_sources: Some(newer), ..locals }
}

/// The sources that `$>` names. A `.JOIN` source stands for its own sources.
fn visible_sources(node: NodeId, plan: &Plan) -> Vec<NodeId> {
    let mut visible = Vec::new();
    let mut joined = HashSet::default();
    let mut open = vec![plan.written_sources(node)];
    while let Some(sources) = open.last_mut() {
        let Some(source) = sources.next() else {
            open.pop();
            continue;
        };
        let attributes = plan.step(source).attributes;
        if attributes.intersects(SILENT_SOURCE | Attributes::INVISIBLE) {
            continue;
        }
        if !attributes.contains(Attributes::JOIN) {
            visible.push(source);
        } else if joined.insert(source) {
            open.push(plan.written_sources(source));
        }
    }
    visible
}

fn word_for<'a>(node: NodeId, context: &'a Context) -> &'a [u8] {
    if context.dialect().jobs.rewrites_names { context.name(node) } else { context.file(node) }
}
