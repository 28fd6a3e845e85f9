//! `.USE` and `.USEBEFORE`: sources that lend their commands, sources and attributes to their target.

use ferry_makefile::{Attributes, Graph};
use foldhash::HashSet;

use super::Draft;

pub(super) const MACRO: Attributes = Attributes::USE.union(Attributes::USEBEFORE);

/// What a target takes from a rule that it borrows: all but the facts about that rule's own node.
pub(super) fn inherited(attributes: Attributes) -> Attributes {
    // That a special target is phony says nothing of those that borrow from it.
    let phony =
        if attributes.contains(Attributes::SPECIAL) { Attributes::PHONY } else { Attributes::empty() };
    attributes - MACRO - Attributes::NOTED - phony
}

impl Draft {
    /// Each macro counts once, however often it is named, so macros may name each other.
    pub(super) fn apply_uses(&mut self, graph: &Graph) {
        let mut applied = HashSet::default();
        let mut position = 0;
        while let Some(&source) = self.sources.get(position) {
            position += 1;
            let lender = &graph[source];
            if !lender.attributes.intersects(MACRO) || !applied.insert(source) {
                continue;
            }
            self.sources.extend_from_slice(&lender.sources);
            self.effort += 1 + lender.sources.len() / 8;
            self.step.attributes |= inherited(lender.attributes);
            if !lender.commands.is_empty() {
                let before = lender.attributes.contains(Attributes::USEBEFORE);
                self.script.insert(if before { 0 } else { self.script.len() }, source);
            }
        }
        if !applied.is_empty() {
            self.sources.retain(|source| !applied.contains(source));
        }
    }
}
