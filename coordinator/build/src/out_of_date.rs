//! Whether a target is out of date, and why. The times come from the caller.

use ferry_makefile::{Attributes, Graph, NodeId, Operator};

use crate::plan::{Plan, Role};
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
pub(crate) const SILENT_SOURCE: Attributes =
    Attributes::EXEC.union(Attributes::USE).union(Attributes::USEBEFORE);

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
    pub fn outdates(&self, source: NodeId, time: Mtime, plan: &Plan) -> bool {
        let settled = &self.settled[source];
        (settled.time > time || (settled.changed && settled.time == time))
            && !plan.step(source).attributes.intersects(SILENT_SOURCE)
    }

    /// The time of the newest source, which is the time of a `.JOIN` target.
    pub fn newest_source(&self, node: NodeId, plan: &Plan) -> Mtime {
        plan.written_sources(node).map(|source| self.settled[source].time).max().unwrap_or_default()
    }
}
