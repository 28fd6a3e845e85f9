//! The values of `$@`, `$<`, `$>`, `$?` and the other local variables, for a target that is to be made.

use ferry_makefile::limits::MAX_VALUE;
use ferry_makefile::{Attributes, Graph, Locals, NodeId, archive_member};
use foldhash::HashSet;

use crate::out_of_date::{Dates, SILENT_SOURCE};
use crate::plan::{Plan, Role};
use crate::times::Mtime;

impl Dates {
    /// The local variables for the script of a target whose file has this time.
    pub fn locals(&self, node: NodeId, time: Mtime, plan: &Plan, graph: &Graph) -> Locals {
        let step = plan.step(node);
        let origin = if let Role::Rule { of } = step.role { of } else { node };
        let joins = step.attributes.contains(Attributes::JOIN);
        let (mut all, mut repeated, mut newer) = (Vec::new(), Vec::new(), Vec::new());
        let mut seen = HashSet::default();
        for source in visible_sources(node, plan) {
            let word = word_for(source, plan, graph);
            append(&mut repeated, word);
            if seen.insert(source) {
                append(&mut all, word);
                if if joins { self.settled[source].remade } else { self.outdates(source, time, plan) } {
                    append(&mut newer, word);
                }
            }
        }
        let mut locals = step.naming_locals(origin, graph.name(node), plan.word(node, graph));
        if let Some(stem) = plan.mach.as_ref().and_then(|mach| mach.instances.get(&node)?.stem.as_ref()) {
            (locals.member, locals.prefix) = (Some(stem.clone()), Some(stem.clone()));
        }
        // Mach makes a member as if it had been named directly, with that name's conditional macros.
        if plan.mach.is_some() && step.role == Role::LooseMember {
            locals.node = locals.target.as_ref().and_then(|member| graph.find(member)).or(locals.node);
        }
        if joins {
            locals.target = Some(all.clone());
        }
        locals.implied_source = step.implied.map(|source| plan.word(source, graph).to_vec());
        Locals {
            all_sources: Some(all),
            repeated_sources: Some(repeated),
            newer_sources: Some(newer),
            ..locals
        }
    }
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

fn word_for<'a>(source: NodeId, plan: &'a Plan, graph: &'a Graph) -> &'a [u8] {
    let member = plan.step(source).is_member().then(|| archive_member(graph.name(source))).flatten();
    member.map_or_else(|| plan.word(source, graph), |(_, member)| member)
}

/// A list that has passed the limit need grow no further, since a command that uses it is refused.
fn append(list: &mut Vec<u8>, word: &[u8]) {
    if list.len() > MAX_VALUE {
        return;
    }
    if !list.is_empty() {
        list.push(b' ');
    }
    list.extend_from_slice(word);
}
