//! Whether a target is out of date, and why. The times come from the caller.

use ferry_makefile::{Attributes, Graph, Locals, NodeId, Operator, archive_member};
use foldhash::HashSet;

use crate::plan::{Plan, Role, naming_locals};
use crate::table::Table;
use crate::times::Mtime;

/// How a finished node looks to the targets that need it.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Settled {
    pub time: Mtime,
    /// It was out of date.
    pub remade: bool,
    /// Its time moved during this build, so it is newer even than a target of the same clock tick.
    pub changed: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Reason {
    Missing,
    Phony,
    /// `!`, `.EXEC`, or `::` without sources.
    Always,
    Newer(NodeId),
    Remade(NodeId),
}

impl Reason {
    pub fn describe(self, graph: &Graph) -> String {
        let name = |node| String::from_utf8_lossy(graph.name(node));
        match self {
            Reason::Missing => "it does not exist".to_owned(),
            Reason::Phony => "it is phony".to_owned(),
            Reason::Always => "its rule always runs".to_owned(),
            Reason::Newer(source) => format!("`{}' is newer", name(source)),
            Reason::Remade(source) => format!("`{}' was remade", name(source)),
        }
    }
}

/// Sources that order the build, but neither date their target nor appear in its variables.
const SILENT_SOURCE: Attributes = Attributes::EXEC.union(Attributes::USE).union(Attributes::USEBEFORE);

#[derive(Default)]
pub(crate) struct Dates {
    pub settled: Table<Settled>,
}

impl Dates {
    /// Why a target whose file has this time must be made; `None` if it need not.
    pub fn verdict(&self, node: NodeId, time: Mtime, plan: &Plan) -> Option<Reason> {
        let step = plan.step(node);
        if step.attributes.intersects(Attributes::USE | Attributes::USEBEFORE) {
            return None;
        }
        if step.attributes.contains(Attributes::JOIN) || step.role == Role::Rules {
            return plan
                .written_sources(node)
                .find(|&source| self.settled[source].remade)
                .map(Reason::Remade);
        }
        if step.is_phony() {
            return Some(Reason::Phony);
        }
        let bare = || plan.written_sources(node).next().is_none();
        let always = match step.operator {
            Some(Operator::Force) => true,
            Some(Operator::Double) => bare(),
            _ => false,
        };
        if always || step.attributes.contains(Attributes::EXEC) {
            return Some(Reason::Always);
        }
        // The linker may know a library that the search path does not.
        let dispensable = step.attributes.contains(Attributes::OPTIONAL)
            || (step.role == Role::Library && step.operator.is_none());
        if !time.exists() && !dispensable {
            return Some(Reason::Missing);
        }
        self.reasons_in_sources(node, time, plan).next()
    }

    #[inline]
    pub fn reasons_in_sources(&self, node: NodeId, time: Mtime, plan: &Plan) -> impl Iterator<Item = Reason> {
        let sources = plan.written_sources(node).filter(move |&source| self.outdates(source, time, plan));
        sources.map(
            |source| if self.settled[source].remade { Reason::Remade(source) } else { Reason::Newer(source) },
        )
    }

    #[inline]
    fn outdates(&self, source: NodeId, time: Mtime, plan: &Plan) -> bool {
        let settled = &self.settled[source];
        (settled.time > time || (settled.changed && settled.time == time))
            && !plan.step(source).attributes.intersects(SILENT_SOURCE)
    }

    /// The time of the newest source, which is the time of a `.JOIN` target.
    pub fn newest_source(&self, node: NodeId, plan: &Plan) -> Mtime {
        plan.written_sources(node).map(|source| self.settled[source].time).max().unwrap_or_default()
    }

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
        let mut locals = naming_locals(origin, step, graph.name(node), plan.word(node, graph));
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

fn append(list: &mut Vec<u8>, word: &[u8]) {
    if !list.is_empty() {
        list.push(b' ');
    }
    list.extend_from_slice(word);
}
