//! Describes a job for the executor, and submits it.

use std::collections::BTreeSet;
use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;

use bstr::ByteSlice;
use ferry_exec::{self as executor, Layout, Ticket, Twin};
use ferry_makefile::{Attributes, Command, Fatal, NodeId, archive_member, split_arguments};

use super::Build;
use super::job::Job;
use crate::local::inherited;
use crate::local::jobserver::Jobserver;
use crate::local::system::current_umask;
use crate::plan::Role;
use crate::script::Line;
use crate::shell::{Call, LONGEST_ARGUMENT, in_pieces};
use crate::{path, split_directory};

/// Linux gives arguments and environment 2 MiB together, at the usual size of stack.
const LONGEST_SCRIPT: usize = 1 << 20;
const TOO_LONG: &str = "script too long to send";

#[derive(Default)]
pub(super) struct Submitted {
    /// How many jobs the executor runs at once.
    pub capacity: usize,
    /// Known once the layout has been announced.
    umask: Option<u32>,
    /// What a local job would inherit, with standard input. Known once a job has been described.
    descriptors: Option<Vec<u32>>,
    /// Each target's job since the last outline, where outlines are sent.
    pub tickets: foldhash::HashMap<NodeId, Ticket>,
    /// The unfinished jobs that are phony or run here, and so may make files that no rule names.
    pub opaque: BTreeSet<Ticket>,
}

impl Build<'_> {
    pub(super) fn uses_executor(&self) -> bool {
        self.resources.executor.is_some() && self.options.runs_scripts()
    }

    pub(super) fn submit(&mut self, mut job: Job) {
        let layout = self.submitted.umask.is_none().then(|| self.layout());
        self.submitted.umask.get_or_insert_with(current_umask);
        let described = match self.describe(&mut job) {
            Ok(described) => described,
            Err(fatal) => return self.drop_job(job, fatal),
        };
        let is_rehearsed = self.cue(&mut job, &described);
        self.submitted.tickets.extend(self.options.studies_jobs.then_some((job.node, job.ticket)));
        self.submitted.opaque.extend(described.file.is_none().then_some(job.ticket));
        if let Some(executor) = self.resources.executor.as_mut().filter(|_| !is_rehearsed) {
            layout.inspect(|layout| executor.announce(layout));
            executor.submit(job.ticket, described);
        }
        self.jobs.insert(job.ticket, job);
    }

    pub(super) fn absolute(&self, name: &[u8]) -> PathBuf {
        path(self.makefile.paths.object_directory()).join(path(name)).components().collect()
    }

    fn layout(&mut self) -> Layout {
        // CMake's makefiles read their source tree without naming it in a rule. The value is quoted for the shell.
        let cmake = self.makefile.raw_value(b"CMAKE_SOURCE_DIR").and_then(|value| split_arguments(&value));
        let search =
            self.makefile.paths.search_directories().into_iter().chain(cmake.into_iter().flatten().take(1));
        let graph = &self.makefile.graph;
        let not_files = Attributes::PHONY | Attributes::SPECIAL | Attributes::UNEXPANDED | Attributes::MEMBER;
        let mut is_source = vec![false; graph.node_count()];
        for source in graph
            .ids()
            .flat_map(|node| graph[node].sources.iter().copied().chain(self.plan.written_sources(node)))
        {
            is_source[source.index()] = true;
        }
        let files = graph
            .ids()
            .filter(|&node| is_source[node.index()] && !graph[node].attributes.intersects(not_files));
        let directories: BTreeSet<_> =
            files.map(|node| split_directory(self.plan.path(node, graph)).0).collect();
        let sources: BTreeSet<_> =
            directories.into_iter().map(|directory| self.absolute(directory)).collect();
        Layout {
            start: path(&self.options.start).to_owned(),
            objects: self.absolute(b""),
            search: search.map(|directory| self.absolute(&directory)).collect(),
            sources: sources.into_iter().collect(),
        }
    }

    pub(super) fn describe(&mut self, job: &mut Job) -> Result<executor::Job, Fatal> {
        let node = job.node;
        let mut described = executor::Job {
            target: OsString::from_vec(self.makefile.graph.name(node).to_vec()),
            dir: self.absolute(b""),
            join_stderr: self.parallel,
            stays_home: self.why_home(job).map(str::to_owned),
            ..executor::Job::default()
        };
        if described.stays_home.is_some() {
            return Ok(described);
        }
        let lines = &*job.lines.make_contiguous();
        let call = self.call_for(node, lines, self.parallel);
        described.twin = self.options.has_cache.then(|| self.twin(node, lines)).flatten();
        if call.iter().map(Vec::len).sum::<usize>() > LONGEST_SCRIPT {
            return Ok(executor::Job { stays_home: Some(TOO_LONG.to_owned()), ..described });
        }
        job.output.filter = self.interpreter.shell.filter.clone();
        described.argv = in_pieces(call).into_iter().map(OsString::from_vec).collect();
        let environment = self.makefile.environment(Some(&job.locals))?;
        let pair = |(name, value): (&Vec<u8>, &Vec<u8>)| {
            (OsString::from_vec(name.clone()), OsString::from_vec(value.clone()))
        };
        described.env = environment.iter().map(pair).collect();
        described.umask = self.submitted.umask.unwrap_or_default();
        described.descriptors = self.descriptors();
        described.labels = self.labels(job)?;
        described.file = self.file_of(node);
        described.wants_accesses = job.watch.is_some() || self.rehearsals.is_some();
        described.uncached = described.file.is_none() || self.guards_of(node).contains(Attributes::NOCACHE);
        let mut seen = foldhash::HashSet::default();
        let sources = self.plan.written_sources(node).filter(|&source| seen.insert(source));
        described.sources = sources.filter_map(|source| self.file_of(source)).collect();
        Ok(described)
    }

    fn descriptors(&mut self) -> Vec<u32> {
        let jobserver = self.resources.jobserver.as_ref().map(Jobserver::descriptors);
        let all = self.submitted.descriptors.get_or_insert_with(|| {
            let mut numbers = inherited::descriptors();
            numbers.retain(|number| jobserver.is_none_or(|ends| !ends.contains(number)));
            numbers
        });
        // Under `-j`, a local job's input is empty too.
        all.iter().copied().filter(|&number| number != 0 || !self.parallel).collect()
    }

    /// As a make with or without `-j` starts the lines.
    fn call_for(&self, node: NodeId, lines: &[Line], parallel: bool) -> Call {
        let label = self.label(node, parallel);
        match parallel && self.jobs_have_one_shell() {
            true => self.interpreter.for_script(lines, &label),
            false => self.interpreter.for_lines(lines, &label, !self.dialect().jobs.failures_on_stdout),
        }
    }

    fn twin(&self, node: NodeId, lines: &[Line]) -> Option<Twin> {
        let is_alone = |line: &Line| !self.dialect().jobs.one_shell || !line.may_change_its_shell();
        if self.interpreter.is_described() || !lines.split_last()?.1.iter().all(is_alone) {
            return None;
        }
        let call = self.call_for(node, lines, !self.parallel);
        Some(Twin {
            argv: in_pieces(call).into_iter().map(OsString::from_vec).collect(),
            echo: lines
                .iter()
                .filter(|line| !line.silent)
                .flat_map(|line| [&line.text[..], b"\n"].concat())
                .collect(),
            notes_failures: lines.iter().any(|line| line.ignores_failure),
        })
    }

    /// The absolute name of the file that stands for a node, if one does.
    pub(super) fn file_of(&self, node: NodeId) -> Option<PathBuf> {
        let (step, file) = (self.plan.step(node), self.plan.path(node, &self.makefile.graph));
        let file = match (step.role, archive_member(file)) {
            (Role::Member, Some((archive, _))) => archive,
            (Role::LooseMember, Some((_, member))) => member,
            _ => file,
        };
        (!step.is_phony()).then(|| self.absolute(file))
    }

    pub(super) fn may_run_make(&self, job: &Job) -> bool {
        self.has(job.node, Attributes::MAKE)
            || self.plan.script(job.node, &self.makefile.graph).any(Command::names_make)
    }

    /// `.NOEXPORT` and `.NOCACHE`, as given to the target by any of its names, or to a rule that it takes commands from.
    fn guards_of(&self, node: NodeId) -> Attributes {
        let graph = &self.makefile.graph;
        let rules = self.plan.rules_of(node);
        let mut found = self.plan.step(node).attributes;
        for &rule in rules {
            found |= graph[rule].attributes;
        }
        if !self.makefile.guards.is_empty() {
            let file = self.plan.path(node, graph);
            let absolute = self.absolute(file).into_os_string().into_vec();
            let mut names = vec![graph.name(node), file, &absolute];
            names.extend(archive_member(file).into_iter().flat_map(<[_; 2]>::from));
            names.extend(rules.iter().map(|&rule| graph.name(rule)));
            for name in names {
                found |= self.makefile.guards.of(name);
            }
        }
        found & Attributes::GUARDS
    }

    fn why_home(&self, job: &Job) -> Option<&'static str> {
        let needs_own_arguments = !self.is_one_shell() || self.interpreter.is_described();
        if self.has(job.node, Attributes::SPECIAL) || self.examined.stale == Some(job.node) {
            Some("special target")
        } else if self.has(job.node, Attributes::MAKE) {
            Some("marked .MAKE")
        } else if self.guards_of(job.node).contains(Attributes::NOEXPORT) {
            Some("named by .NOEXPORT")
        } else if job.lines.iter().any(|line| line.always) {
            Some("has a + line")
        } else if self.may_run_make(job) {
            Some("runs ${MAKE}")
        } else if !job.is_expanded() {
            Some("has a line that is expanded only when the one before it has run")
        } else if needs_own_arguments && job.lines.iter().any(|line| line.text.len() > LONGEST_ARGUMENT) {
            Some(TOO_LONG)
        } else {
            None
        }
    }

    fn labels(&mut self, job: &Job) -> Result<Vec<String>, Fatal> {
        let own = [b".WORKER_LABELS.", self.makefile.graph.name(job.node)].concat();
        let text = self.makefile.raw_value(&own).unwrap_or_else(|| b"${.WORKER_LABELS}".to_vec());
        let at = self.makefile.graph[job.node].at;
        let words = self.makefile.expand_for(&text, at, &job.locals)?;
        Ok(words.to_str_lossy().split_whitespace().map(str::to_owned).collect())
    }
}
