//! `--explain`: a line for each target that is made, with the reason.

use ferry_makefile::NodeId;

use super::Build;
use crate::out_of_date::Reason;
use crate::times::Mtime;

/// Of more sources, the rest are only counted.
const MOST_SOURCES: usize = 5;

/// Why a target is out of date.
pub(super) enum Verdict {
    Dates(Reason),
    Meta(String),
}

impl Build<'_> {
    pub(super) fn describe_verdict(&self, node: NodeId, time: Mtime, verdict: &Verdict) -> String {
        let graph = &self.makefile.graph;
        let reason = match verdict {
            Verdict::Meta(why) => return why.clone(),
            Verdict::Dates(reason @ (Reason::Newer(_) | Reason::Remade(_))) => reason,
            Verdict::Dates(reason) => return reason.describe(graph),
        };
        let mut seen = foldhash::HashSet::default();
        let all = self.dates.reasons_in_sources(node, time, &self.plan);
        let mut all = std::iter::once(*reason).chain(all).filter(|&reason| seen.insert(reason));
        let mut named: Vec<_> =
            all.by_ref().take(MOST_SOURCES).map(|reason| reason.describe(graph)).collect();
        named.extend(Some(all.count()).filter(|&more| more > 0).map(|more| format!("and {more} more")));
        named.join(", ")
    }

    pub(super) fn explain(&mut self, node: NodeId, time: Mtime, verdict: &Verdict) {
        let why = self.describe_verdict(node, time, verdict);
        let line = format!("making {}: {why}", self.target_with_place(node));
        // A name must not start a line of its own, nor speak to the terminal.
        let shown =
            line.chars().map(|it| if it.is_control() { it.escape_debug().to_string() } else { it.into() });
        self.warn(shown.collect::<String>());
    }
}
