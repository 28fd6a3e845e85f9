//! Whether a target is out of date, and why. The times come from the caller.

use bstr::ByteSlice;
use ferry_makefile::{Attributes, NodeId, Operator};
use foldhash::HashSet;

use super::step::{MACRO, Role};
use super::steps::Plan;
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

impl Settled {
    /// Of a target that is made, but has no file whose time could tell.
    pub const JUST_MADE: Settled = Settled { time: Mtime::JUST_MADE, remade: true, changed: true };
}

/// Why a target is out of date.
pub(crate) enum Reason {
    Missing,
    Phony,
    /// `!`, `.EXEC`, or `::` without sources.
    Always,
    Source(NodeId),
    /// What its `.meta` file shows.
    Meta(String),
}

/// Sources that order the build, but neither date their target nor appear in its variables.
pub(crate) const SILENT_SOURCE: Attributes = Attributes::EXEC.union(MACRO);

#[derive(Default)]
pub(crate) struct Dates {
    pub settled: Table<Settled>,
}

/// Of more sources, an explanation only counts the rest.
const MOST_SOURCES: usize = 5;

impl Dates {
    /// Tells of the sources that outdate a target, each once.
    pub fn describe<'n>(&self, mut sources: Vec<NodeId>, name: impl Fn(NodeId) -> &'n [u8]) -> String {
        let mut seen = HashSet::default();
        sources.retain(|&source| seen.insert(source));
        let describe = |&source: &NodeId| {
            let how = if self.settled[source].remade { "was remade" } else { "is newer" };
            format!("`{}' {how}", name(source).as_bstr())
        };
        let mut named = Vec::from_iter(sources.iter().take(MOST_SOURCES).map(describe));
        if sources.len() > MOST_SOURCES {
            named.push(format!("and {} more", sources.len() - MOST_SOURCES));
        }
        named.join(", ")
    }

    /// Why a target whose file has this time must be made; `None` if it need not.
    pub fn verdict(&self, node: NodeId, time: Mtime, plan: &Plan) -> Option<Reason> {
        let step = plan.step(node);
        if step.has(MACRO) {
            return None;
        }
        if step.has(Attributes::JOIN) || step.role == Role::Rules {
            return plan
                .written_sources(node)
                .find(|&source| self.settled[source].remade)
                .map(Reason::Source);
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
        if always || step.has(Attributes::EXEC) {
            return Some(Reason::Always);
        }
        // The linker may know a library that the search path does not.
        let dispensable =
            step.has(Attributes::OPTIONAL) || (step.role == Role::Library && step.operator.is_none());
        if !time.exists() && !dispensable {
            return Some(Reason::Missing);
        }
        self.newer_sources(node, time, plan).next().map(Reason::Source)
    }

    #[inline]
    pub fn newer_sources(&self, node: NodeId, time: Mtime, plan: &Plan) -> impl Iterator<Item = NodeId> {
        plan.written_sources(node).filter(move |&source| self.outdates(source, time, plan))
    }

    #[inline]
    pub fn outdates(&self, source: NodeId, time: Mtime, plan: &Plan) -> bool {
        let settled = &self.settled[source];
        (settled.time > time || (settled.changed && settled.time == time))
            && !plan.step(source).has(SILENT_SOURCE)
    }

    /// The time of the newest source, which is the time of a `.JOIN` target.
    pub fn newest_source(&self, node: NodeId, plan: &Plan) -> Mtime {
        plan.written_sources(node).map(|source| self.settled[source].time).max().unwrap_or_default()
    }
}
