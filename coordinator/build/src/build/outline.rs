//! What an executor that studies the jobs is told of the graph, and of the jobs that ran here.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;

use ferry_exec::{Exit, Outline, Step};
use ferry_makefile::{Attributes, NodeId, Operator};
use foldhash::HashMap;

use super::Build;
use super::job::Job;
use crate::path;
use crate::schedule::Edges;

impl Build<'_> {
    /// Follows the making of some goals, before anything else is made.
    pub(super) fn send_outline(&mut self, goals: &[NodeId]) {
        if !self.options.studies_jobs || !self.uses_executor() {
            return;
        }
        let nodes = self.in_serial_order(goals);
        let places: HashMap<NodeId, usize> =
            nodes.iter().enumerate().map(|(place, &node)| (node, place)).collect();
        let place = |node: &NodeId| places.get(node).copied();
        let whole =
            |file: &[u8]| -> PathBuf { path(&self.options.start).join(path(file)).components().collect() };
        let main = whole(
            &self
                .makefile
                .raw_value(b"MAKEFILE")
                .filter(|file| !file.is_empty())
                .unwrap_or(b"Makefile".to_vec()),
        );
        let step = |node: NodeId| {
            let (graph, planned) = (&self.makefile.graph, self.plan.step(node));
            let at = [graph[node].at, self.plan.place_of_rule(node, graph)];
            let mut written =
                at.iter().filter_map(|&at| Some((whole(self.makefile.diagnostics.file_of(at)?), at.line)));
            // A rule from a library of makefiles is not the user's to edit.
            let (makefile, line) =
                written.find(|(file, _)| file.parent() == main.parent()).unwrap_or((main.clone(), 0));
            let is_forced = planned.operator == Some(Operator::Force) || self.has(node, Attributes::EXEC);
            Step {
                name: OsString::from_vec(graph.name(node).to_vec()),
                file: self.file_of(node),
                has_script: self.plan.has_script(node),
                is_always_made: planned.is_phony() || is_forced || self.options.meta.is_some(),
                makefile,
                line,
                sources: self.plan.sources(node).iter().map(place).collect(),
                predecessors: self.plan.predecessors(node).iter().filter_map(place).collect(),
                job: self.submitted.tickets.get(&node).copied(),
            }
        };
        let outline = Outline {
            dir: self.absolute(b""),
            steps: nodes.iter().map(|&node| step(node)).collect(),
            goals: goals.iter().filter_map(place).collect(),
            is_serial: self.options.is_always_serial
                || self.makefile.switches.not_parallel
                || goals.iter().all(|&goal| self.has(goal, Attributes::SPECIAL)),
        };
        self.submitted.tickets.clear();
        self.resources.executor.iter_mut().for_each(|executor| executor.outline(outline.clone()));
    }

    /// The goals and all that they need, each after its sources.
    fn in_serial_order(&self, goals: &[NodeId]) -> Vec<NodeId> {
        let (mut nodes, mut met) = (Vec::new(), foldhash::HashSet::default());
        let mut open = vec![(None, goals.iter())];
        while let Some((node, sources)) = open.last_mut() {
            match sources.find(|&&source| source != NodeId::WAIT && met.insert(source)) {
                Some(&source) => open.push((Some(source), self.plan.sources(source).iter())),
                None => {
                    nodes.extend(*node);
                    open.pop();
                }
            }
        }
        nodes
    }

    /// A job that runs a make is not watched, or all that the sub-make's jobs do would count as its own.
    pub(super) fn watch_for_study(&self, job: &mut Job) {
        if self.options.studies_jobs && !self.may_run_make(job) {
            job.watch.get_or_insert_default();
        }
    }

    /// Comes before the executor is told that the job has ended here.
    pub(super) fn send_sighting(&mut self, job: &Job, exit: Option<Exit>) {
        if let (true, Some(executor), Some(watch), Some(exit)) =
            (self.options.studies_jobs, &mut self.resources.executor, &job.watch, exit)
        {
            executor.observed(job.ticket, exit, watch.sighting.clone());
        }
    }
}
