//! Inference: which file a target is made from when the makefile does not say.

use ferry_makefile::{Attributes, Makefile, NodeId, archive_member};

use super::suffix_rules::{Candidate, Reading};
use super::survey::{Presence, Suffixes};
use super::{Draft, Plan, Role, uses};
use crate::split_directory;
use crate::times::{Mtime, Times};

impl Draft {
    /// The name that suffixes apply to.
    fn subject(&self) -> &[u8] {
        let member = self.step.is_member().then(|| archive_member(&self.name)).flatten();
        member.map_or(&self.name, |(_, member)| member)
    }

    fn adopt(&mut self, source: NodeId, rule: NodeId, makefile: &Makefile) {
        if !self.sources.contains(&source) {
            self.sources.push(source);
        }
        self.take_rule(rule, &makefile.graph);
        self.step.attributes |= uses::inherited(makefile.graph[rule].attributes);
        self.step.implied = Some(source);
    }
}

impl Plan {
    /// Settles the role and the suffix, which dynamic sources need for `$*`.
    pub(super) fn classify(&self, draft: &mut Draft) {
        if draft.step.role == Role::File && !draft.step.is_phony() {
            if draft.step.attributes.contains(Attributes::MEMBER) {
                draft.step.role = Role::Member;
            } else if draft.name.len() > 2 && draft.name.starts_with(b"-l") {
                draft.step.role = Role::Library;
            }
        }
        let suffix = self.rules.suffix_of(draft.subject(), 0).filter(|_| !draft.step.is_phony());
        draft.step.suffix = suffix.map(|suffix| suffix as u32);
        draft.step.suffix_len = suffix.map_or(0, |suffix| self.rules.suffixes[suffix].len() as u32);
    }

    /// Adds the implied source and its rule to the draft. True if the draft gained anything.
    pub(super) fn infer(&mut self, draft: &mut Draft, makefile: &mut Makefile, times: &mut Times) -> bool {
        let excluded = draft.step.attributes.intersects(uses::MACRO | Attributes::MADE);
        // bmake gives even a target with commands an implied source; the other makes do not.
        let settled = !draft.script.is_empty() && !makefile.dialect().inference.despite_commands;
        if excluded || settled || draft.step.is_phony() || draft.step.role == Role::Library {
            return false;
        }
        if draft.step.role == Role::Member {
            return self.infer_member(draft, makefile, times);
        }
        self.infer_from_sccs(draft, makefile) || self.infer_file(draft, makefile, times)
    }

    fn infer_file(&mut self, draft: &mut Draft, makefile: &mut Makefile, times: &mut Times) -> bool {
        if let Some((source, rule)) =
            self.written_source(draft, makefile).or_else(|| self.rules.links.remove(&draft.node))
        {
            draft.adopt(source, rule, makefile);
            return true;
        }
        let name = draft.subject();
        let Some(first) = draft.step.suffix.map(|suffix| suffix as usize) else {
            return draft.script.is_empty() && self.search(&[(name.len(), None)], draft, makefile, times);
        };
        let mut readings = std::mem::take(&mut self.rules.readings);
        let reading = |suffix: usize| (name.len() - self.rules.suffixes[suffix].len(), Some(suffix));
        readings.clear();
        readings.extend(self.rules.suffixes_of(name, first).map(reading));
        let found = self.search(&readings, draft, makefile, times);
        self.rules.readings = readings;
        found
    }

    /// First a rule into the archive, such as `.c.a`; failing that, the member is made like a plain file.
    fn infer_member(&mut self, draft: &mut Draft, makefile: &mut Makefile, times: &mut Times) -> bool {
        let member = draft.subject().to_vec();
        let into_archive = self.rules.index_of(b".a").filter(|_| makefile.dialect().inference.archive_rules);
        let reading = (member.len() - draft.step.suffix_len as usize, into_archive);
        if into_archive.is_some() && self.search(&[reading], draft, makefile, times) {
            return true;
        }
        if !draft.script.is_empty() {
            return false;
        }
        draft.step.role = Role::LooseMember;
        if let Some(own) = makefile.graph.find(&member) {
            draft.take_rule(own, &makefile.graph);
        }
        let found = !draft.script.is_empty() || self.infer_file(draft, makefile, times);
        let is_there = self.mach.as_ref().is_some_and(|mach| mach.can_find(&member));
        if !found && (is_there || makefile.paths.find_file(&member, None, &makefile.diagnostics).is_some()) {
            draft.sources.push(makefile.graph.intern(&member));
            draft.step.operator.get_or_insert(ferry_makefile::Operator::Depends);
        }
        true
    }

    /// In BSD makes, a written source with the target's stem wins over the order of `.SUFFIXES`.
    fn written_source(&self, draft: &Draft, makefile: &Makefile) -> Option<(NodeId, NodeId)> {
        let ways = self.rules.ways_to(draft.step.suffix.map(|suffix| suffix as usize));
        let name = draft.subject();
        let stem = &name[..name.len() - draft.step.suffix_len as usize];
        if ways.is_empty() || !makefile.dialect().inference.prefers_written_source || stem.contains(&b'/') {
            return None;
        }
        draft.sources.iter().find_map(|&source| {
            let suffix = split_directory(makefile.graph.name(source)).1.strip_prefix(stem)?;
            let way = ways.iter().find(|way| self.rules.suffixes[way.from] == suffix)?;
            let written = &makefile.graph[source];
            let may_be_absent =
                written.attributes.contains(Attributes::OPTIONAL) && written.commands.is_empty();
            (!may_be_absent).then_some((source, way.rule))
        })
    }

    /// Goes through the candidates breadth first, so that the shortest chain of rules wins.
    fn search(
        &mut self,
        readings: &[Reading],
        draft: &mut Draft,
        makefile: &mut Makefile,
        times: &mut Times,
    ) -> bool {
        let origins = readings
            .iter()
            .fold(Suffixes::default(), |all, &(_, suffix)| all | self.rules.origins_of(suffix));
        if !origins.meets(Suffixes::ALL) {
            return false;
        }
        let mut nearby = self.rules.survey.around(draft.subject(), &makefile.graph);
        if self.sccs.as_mut().is_some_and(|sccs| sccs.home_beside(draft.subject()).is_some()) {
            nearby.on_disk = Suffixes::ALL;
        }
        let looks_further = self.rules.has_path || self.mach.is_some();
        if !looks_further && !origins.meets(nearby.named | nearby.on_disk) {
            return false;
        }
        self.rules.start_search();
        readings.iter().for_each(|&(stem, suffix)| self.rules.propose(stem, suffix, None));
        let mut position = 0;
        while let Some(&candidate) = self.rules.candidates.get(position) {
            let suffix = candidate.way.from;
            let mut found = None;
            if looks_further || nearby.named.may_hold(suffix) || nearby.on_disk.may_hold(suffix) {
                self.rules.spell(draft.subject(), candidate, makefile.dialect());
                found = self.available(candidate, nearby, makefile, times);
            }
            match found {
                // With rules in both directions, a file must not be made from what is made from it.
                Some(source) if self.steps[source].implied == Some(draft.node) => {}
                Some(source) if source == draft.node && candidate.serves.is_some() => {}
                Some(source) => {
                    self.follow_chain(source, candidate, draft, makefile);
                    return true;
                }
                None => self.rules.propose(candidate.stem, Some(candidate.way.from), Some(position)),
            }
            position += 1;
        }
        false
    }

    /// The node for the name just spelt, if the makefile mentions it or its file exists.
    fn available(
        &mut self,
        candidate: Candidate,
        nearby: Presence,
        makefile: &mut Makefile,
        times: &mut Times,
    ) -> Option<NodeId> {
        let (name, suffix) = (&self.rules.spelling, candidate.way.from);
        if let Some(known) = nearby.named.may_hold(suffix).then(|| makefile.graph.find(name)).flatten() {
            return Some(known);
        }
        if let Some(mach) = &self.mach {
            return (mach.can_find(name) || self.has_pattern_for(name, makefile))
                .then(|| makefile.graph.intern(name));
        }
        let may_be_here = nearby.on_disk.may_hold(suffix);
        if let Some(time) = may_be_here.then(|| Mtime::of(name)).filter(|time| time.exists()) {
            let source = makefile.graph.intern(name);
            times.remember(source, time);
            return Some(source);
        }
        if let Some(file) = makefile.paths.find_elsewhere(name, Some(suffix), &makefile.diagnostics) {
            let source = makefile.graph.intern(name);
            times.ahead.request(source, &file);
            self.paths[source] = Some(file.into());
            return Some(source);
        }
        self.sccs.as_mut().filter(|_| may_be_here)?.history_of(name).map(|_| makefile.graph.intern(name))
    }

    fn follow_chain(
        &mut self,
        mut source: NodeId,
        mut candidate: Candidate,
        draft: &mut Draft,
        makefile: &mut Makefile,
    ) {
        while let Some(served) = candidate.serves {
            let rule = candidate.way.rule;
            candidate = self.rules.candidates[served];
            self.rules.spell(draft.subject(), candidate, makefile.dialect());
            let middle = makefile.graph.intern(&self.rules.spelling);
            self.rules.links.insert(middle, (source, rule));
            source = middle;
        }
        draft.step.suffix_len = (draft.subject().len() - candidate.stem) as u32;
        draft.adopt(source, candidate.way.rule, makefile);
    }
}
