//! Inference: which file a target is made from when the makefile does not say.

use ferry_makefile::{Attributes, Fatal, Graph, Makefile, NodeId, Operator};
use foldhash::HashMap;

use super::context::Context;
use super::draft::Draft;
use super::mach::{Mach, Search};
use super::sccs::Sccs;
use super::step::{MACRO, Role};
use super::suffix_rules::{Candidate, Candidates, Rules};
use super::survey::{Presence, Suffixes, Survey};
use crate::split_directory;
use crate::times::Mtime;

/// A target's name as the length of a stem, and the suffix that rules are to make of it.
type Reading = (usize, Option<usize>);

pub(super) struct Inference {
    pub rules: Rules,
    pub survey: Survey,
    pub mach: Option<Mach>,
    sccs: Option<Sccs>,
    tilde_is_sccs: bool,
    /// Whether files may be elsewhere than their names say.
    looks_further: bool,
    /// The source and rule of each file in the middle of a chain, as the search for its end found them.
    links: HashMap<NodeId, (NodeId, NodeId)>,
    /// Those of the search that is under way. They are kept for their memory, as are the next two.
    readings: Vec<Reading>,
    candidates: Candidates,
    spelling: Vec<u8>,
}

impl Inference {
    pub fn new(makefile: &Makefile) -> Inference {
        let behaviours = &makefile.dialect().inference;
        let rules = Rules::new(makefile);
        Inference {
            survey: Survey::new(&rules.suffixes, behaviours.tilde_is_sccs),
            rules,
            mach: behaviours.patterns_trees_and_rcs.then(|| Mach::new(makefile)),
            sccs: Sccs::new(makefile),
            tilde_is_sccs: behaviours.tilde_is_sccs,
            looks_further: behaviours.patterns_trees_and_rcs
                || !makefile.paths.search_directories().is_empty(),
            links: HashMap::default(),
            readings: Vec::new(),
            candidates: Candidates::default(),
            spelling: Vec::new(),
        }
    }

    /// Settles the role and the suffix, which dynamic sources need for `$*`.
    pub fn classify(&self, draft: &mut Draft) {
        if draft.step.role == Role::File && !draft.step.is_phony() {
            if draft.step.has(Attributes::MEMBER) {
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
    pub fn infer(&mut self, draft: &mut Draft, context: &mut Context) -> Result<bool, Fatal> {
        if let Some(mach) = &mut self.mach
            && mach.infer(draft, &self.rules, context)?
        {
            return Ok(true);
        }
        let is_settled = !draft.script.is_empty() && !context.dialect().inference.despite_commands;
        Ok(match draft.step.role {
            _ if is_settled || draft.step.has(MACRO | Attributes::MADE) || draft.step.is_phony() => false,
            Role::Library => false,
            Role::Member => self.infer_member(draft, context),
            _ => self.infer_from_sccs(draft, &mut context.makefile.graph) || self.infer_file(draft, context),
        })
    }

    fn infer_from_sccs(&mut self, draft: &mut Draft, graph: &mut Graph) -> bool {
        let is_bare = draft.script.is_empty() && draft.step.role == Role::File;
        let Some(sccs) = self.sccs.as_mut().filter(|_| is_bare) else { return false };
        let Some(history) = sccs.history_of(&draft.name) else { return false };
        let source = graph.intern(&history);
        draft.sources.push(source);
        draft.script.push(sccs.rule);
        draft.step.role = Role::Sccs;
        draft.step.implied = Some(source);
        true
    }

    fn infer_file(&mut self, draft: &mut Draft, context: &mut Context) -> bool {
        let known = self.written_source(draft, context).or_else(|| self.links.remove(&draft.node));
        if let Some((source, rule)) = known {
            draft.adopt(source, rule, &context.makefile.graph);
            return true;
        }
        let name = draft.subject();
        let reading = |suffix: usize| (name.len() - self.rules.suffixes[suffix].len(), Some(suffix));
        self.readings.clear();
        match draft.step.suffix() {
            Some(first) => self.readings.extend(self.rules.suffixes_of(name, first).map(reading)),
            None if draft.script.is_empty() => self.readings.push((name.len(), None)),
            None => return false,
        }
        self.search(draft, context)
    }

    /// First a rule into the archive, such as `.c.a`; failing that, the member is made like a plain file.
    fn infer_member(&mut self, draft: &mut Draft, context: &mut Context) -> bool {
        let member = draft.subject().to_vec();
        if context.dialect().inference.archive_rules
            && let Some(archive) = context.makefile.suffixes.find(b".a")
        {
            self.readings.clear();
            self.readings.push((member.len() - draft.step.suffix_len as usize, Some(archive)));
            if self.search(draft, context) {
                return true;
            }
        }
        if !draft.script.is_empty() {
            return false;
        }
        draft.step.role = Role::LooseMember;
        if let Some(own) = context.makefile.graph.find(&member) {
            draft.take_rule(own, &context.makefile.graph);
        }
        if !draft.script.is_empty() || self.infer_file(draft, context) {
            return true;
        }
        let is_there = self.mach.is_some() && context.options.mach.can_find(&member);
        if is_there
            || context.makefile.paths.find_file(&member, None, &context.makefile.diagnostics).is_some()
        {
            draft.sources.push(context.makefile.graph.intern(&member));
            draft.step.operator.get_or_insert(Operator::Depends);
        }
        true
    }

    /// In BSD makes, a written source with the target's stem wins over the order of `.SUFFIXES`.
    fn written_source(&self, draft: &Draft, context: &Context) -> Option<(NodeId, NodeId)> {
        let graph = &context.makefile.graph;
        let ways = self.rules.ways_to(draft.step.suffix());
        let name = draft.subject();
        let stem = &name[..name.len() - draft.step.suffix_len as usize];
        if ways.is_empty() || !context.dialect().inference.prefers_written_source || stem.contains(&b'/') {
            return None;
        }
        draft.sources.iter().find_map(|&source| {
            let suffix = split_directory(graph.name(source)).1.strip_prefix(stem)?;
            let way = ways.iter().find(|way| self.rules.suffixes[way.from] == suffix)?;
            let written = &graph[source];
            let may_be_absent =
                written.attributes.contains(Attributes::OPTIONAL) && written.commands.is_empty();
            (!may_be_absent).then_some((source, way.rule))
        })
    }

    /// Goes through the candidates for the readings breadth first, so that the shortest chain of rules wins.
    fn search(&mut self, draft: &mut Draft, context: &mut Context) -> bool {
        let mut origins = Suffixes::default();
        for &(_, suffix) in &self.readings {
            origins = origins | self.rules.origins_of(suffix);
        }
        if !origins.meets(Suffixes::ALL) {
            return false;
        }
        let mut nearby = self.survey.around(draft.subject(), &context.makefile.graph);
        if self.sccs.as_mut().is_some_and(|sccs| sccs.home_beside(draft.subject()).is_some()) {
            nearby.on_disk = Suffixes::ALL;
        }
        let possible = if self.looks_further { Suffixes::ALL } else { nearby.named | nearby.on_disk };
        if !origins.meets(possible) {
            return false;
        }
        self.candidates.clear();
        for &(stem, suffix) in &self.readings {
            draft.effort += self.candidates.propose(stem, self.rules.ways_to(suffix), None);
        }
        let mut position = 0;
        while let Some(&candidate) = self.candidates.list.get(position) {
            let suffix = candidate.way.from;
            let mut found = None;
            if possible.may_hold(suffix) {
                self.spell(draft.subject(), candidate);
                found = self.available(suffix, nearby, context);
            }
            match found {
                // With rules in both directions, a file must not be made from what is made from it.
                Some(source) if context.step(source).implied == Some(draft.node) => {}
                Some(source) if source == draft.node && candidate.serves.is_some() => {}
                Some(source) => {
                    self.follow_chain(source, candidate, draft, &mut context.makefile.graph);
                    return true;
                }
                None => {
                    let ways = self.rules.ways_to(Some(suffix));
                    draft.effort += self.candidates.propose(candidate.stem, ways, Some(position));
                }
            }
            position += 1;
        }
        false
    }

    /// Writes a candidate's name into `spelling`. A suffix such as `.c~` stands for the SCCS file `s.NAME.c`.
    fn spell(&mut self, name: &[u8], candidate: Candidate) {
        let stem = &name[..candidate.stem];
        let suffix = &self.rules.suffixes[candidate.way.from];
        stem.clone_into(&mut self.spelling);
        self.spelling.extend_from_slice(suffix);
        if self.tilde_is_sccs && suffix.ends_with(b"~") {
            let base = split_directory(stem).0.len();
            self.spelling.pop();
            self.spelling.splice(base..base, *b"s.");
        }
    }

    /// The node for the name just spelt, if the makefile mentions it or its file exists.
    fn available(&mut self, suffix: usize, nearby: Presence, context: &mut Context) -> Option<NodeId> {
        let Context { makefile, options, plan, times, .. } = context;
        let name = &self.spelling;
        if nearby.named.may_hold(suffix)
            && let Some(known) = makefile.graph.find(name)
        {
            return Some(known);
        }
        if self.mach.is_some() {
            let setup = &options.mach;
            let is_available =
                setup.can_find(name) || Search::new(&self.rules, setup).has_pattern_for(name, makefile);
            return is_available.then(|| makefile.graph.intern(name));
        }
        let may_be_here = nearby.on_disk.may_hold(suffix);
        let time = if may_be_here { Mtime::of(name) } else { Mtime::MISSING };
        if time.exists() {
            let source = makefile.graph.intern(name);
            times.remember(source, time);
            return Some(source);
        }
        if let Some(file) = makefile.paths.find_elsewhere(name, Some(suffix), &makefile.diagnostics) {
            let source = makefile.graph.intern(name);
            times.ahead.request(source, &file);
            plan.paths[source] = Some(file.into());
            return Some(source);
        }
        self.sccs.as_mut().filter(|_| may_be_here)?.history_of(name).map(|_| makefile.graph.intern(name))
    }

    fn follow_chain(
        &mut self,
        mut source: NodeId,
        mut candidate: Candidate,
        draft: &mut Draft,
        graph: &mut Graph,
    ) {
        while let Some(served) = candidate.serves {
            let rule = candidate.way.rule;
            candidate = self.candidates.list[served];
            self.spell(draft.subject(), candidate);
            let middle = graph.intern(&self.spelling);
            self.links.insert(middle, (source, rule));
            source = middle;
        }
        draft.step.suffix_len = (draft.subject().len() - candidate.stem) as u32;
        draft.adopt(source, candidate.way.rule, graph);
    }
}
