//! Jobs that go through the executor, and what it says of them.

use std::collections::BTreeSet;
use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;

use bstr::ByteSlice;
use ferry_makefile::{Attributes, Dialect, Fatal, NodeId, archive_member};
use rustix::fs::Mode;

use super::Build;
use super::failure::Cause;
use super::job::{Homecoming, Job, names_make};
use crate::executor::{self, Event, Layout, Ticket, Twin};
use crate::plan::Role;
use crate::records::seconds_now;
use crate::schedule::Edges;
use crate::script::Line;
use crate::shell::{Call, LONGEST_ARGUMENT, in_pieces};
use crate::times::Mtime;
use crate::{path, split_directory};

/// Linux gives arguments and environment 2 MiB together, at the usual size of stack.
const LONGEST_SCRIPT: usize = 1 << 20;

#[derive(Default)]
pub(super) struct Link {
    pub capacity: usize,
    /// Known once the layout has been announced.
    umask: Option<u32>,
    /// Each target's job since the last outline, where outlines are sent.
    pub tickets: foldhash::HashMap<NodeId, Ticket>,
    /// The unfinished jobs that are phony or run here, and so may make files that no rule names.
    opaque: BTreeSet<Ticket>,
}

impl Link {
    /// How many jobs may be submitted and unfinished, in a make whose own limit is `limit`.
    ///
    /// Where the executor's limit is as tight, it is shown more, to choose from and to send ahead. But a target
    /// is then examined early, which must not be while a job may be making its sources without saying so.
    pub fn room(&self, limit: usize) -> usize {
        match self.capacity {
            capacity if capacity > 1 && limit >= capacity && self.opaque.is_empty() => {
                capacity.saturating_add(executor::READY_AHEAD)
            }
            capacity => limit.min(capacity.max(1)),
        }
    }

    pub fn forget(&mut self, ticket: Ticket) {
        self.opaque.remove(&ticket);
    }
}

impl Build<'_> {
    pub(super) fn uses_executor(&self) -> bool {
        self.resources.executor.is_some() && self.options.runs_scripts()
    }

    /// A missing file without a rule may be the by-product of a job that is still out. Where the make has come
    /// to it only by looking beyond the limit, it must not yet be taken for an error.
    pub(super) fn is_too_early_for(&self, node: NodeId) -> bool {
        self.uses_executor()
            && self.jobs.len() >= self.away.capacity.max(1)
            && self.plan.step(node).operator.is_none()
            && !self.plan.has_script(node)
            && !Mtime::of(self.plan.path(node, &self.makefile.graph)).exists()
    }

    pub(super) fn submit(&mut self, mut job: Job) {
        let layout = self.away.umask.is_none().then(|| self.layout());
        self.away.umask.get_or_insert_with(current_umask);
        let described = match self.describe(&mut job) {
            Ok(described) => described,
            Err(fatal) => return self.drop_job(job, fatal),
        };
        let is_rehearsed = self.cue(&mut job, &described);
        self.away.tickets.extend(self.options.studies_jobs.then_some((job.node, job.ticket)));
        self.away.opaque.extend(described.file.is_none().then_some(job.ticket));
        if let Some(executor) = self.resources.executor.as_mut().filter(|_| !is_rehearsed) {
            layout.inspect(|layout| executor.announce(layout));
            executor.submit(job.ticket, described);
        }
        self.jobs.insert(job.ticket, job);
    }

    pub(super) fn absolute(&self, name: &[u8]) -> PathBuf {
        path(self.makefile.object_directory()).join(path(name)).components().collect()
    }

    fn layout(&self) -> Layout {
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
            search: self
                .makefile
                .search_directories()
                .iter()
                .map(|directory| self.absolute(directory))
                .collect(),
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
        let call = self.call_for(node, lines);
        described.twin = self.options.has_cache.then(|| self.twin(node, lines)).flatten();
        if call.iter().map(Vec::len).sum::<usize>() > LONGEST_SCRIPT {
            return Ok(executor::Job { stays_home: Some(TOO_LONG.to_owned()), ..described });
        }
        job.voice.filter = self.interpreter.shell.filter.clone();
        described.argv = in_pieces(call).into_iter().map(OsString::from_vec).collect();
        let environment = self.makefile.environment(Some(&job.locals))?;
        let pair = |(name, value): (&Vec<u8>, &Vec<u8>)| {
            (OsString::from_vec(name.clone()), OsString::from_vec(value.clone()))
        };
        described.env = environment.iter().map(pair).collect();
        described.umask = self.away.umask.unwrap_or_default();
        described.labels = self.labels(job)?;
        described.file = self.file_of(node);
        described.wants_accesses = job.watch.is_some() || self.rehearsals.is_some();
        described.uncached = described.file.is_none() || self.has(node, Attributes::NOCACHE);
        let mut seen = foldhash::HashSet::default();
        let sources = self.plan.written_sources(node).filter(|&source| seen.insert(source));
        described.sources = sources.filter_map(|source| self.file_of(source)).collect();
        Ok(described)
    }

    fn call_for(&self, node: NodeId, lines: &[Line]) -> Call {
        match self.is_one_shell() {
            true => self.interpreter.for_script(lines, &self.label(node)),
            false => self.interpreter.for_lines(lines, &self.label(node), self.dialect() != Dialect::Bsd),
        }
    }

    fn twin(&mut self, node: NodeId, lines: &[Line]) -> Option<Twin> {
        let is_alone = |line: &Line| self.dialect() != Dialect::Bsd || !line.may_change_its_shell();
        if self.interpreter.is_described() || !lines.split_last()?.1.iter().all(is_alone) {
            return None;
        }
        self.parallel = !self.parallel;
        let call = self.call_for(node, lines);
        self.parallel = !self.parallel;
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
        self.has(job.node, Attributes::MAKE | Attributes::SUBMAKE)
            || self.plan.script(job.node, &self.makefile.graph).any(|command| names_make(&command.text))
    }

    fn why_home(&self, job: &Job) -> Option<&'static str> {
        let needs_own_arguments = !self.is_one_shell() || self.interpreter.is_described();
        if self.has(job.node, Attributes::SPECIAL) || self.examined.stale == Some(job.node) {
            Some("special target")
        } else if self.has(job.node, Attributes::MAKE) {
            Some("marked .MAKE")
        } else if self.has(job.node, Attributes::NOEXPORT) {
            Some("named by .NOEXPORT")
        } else if job.lines.iter().any(|line| line.always) {
            Some("has a + line")
        } else if self.may_run_make(job) {
            Some("runs ${MAKE}")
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

    pub(super) fn take_executor_events(&mut self) {
        let mut events = Vec::new();
        if let Some(executor) = &mut self.resources.executor {
            executor.take_events(&mut events);
        }
        events.into_iter().for_each(|event| self.handle(event));
    }

    fn handle(&mut self, event: Event) {
        match event {
            Event::Capacity(capacity) => self.away.capacity = capacity,
            Event::Progress(progress) => self.show_progress(progress),
            Event::Lent { .. } => {}
            Event::Notice(line) => self.warn(line),
            Event::Started(ticket) => {
                if let Some(job) = self.jobs.get_mut(&ticket) {
                    job.start.get_or_insert_with(seconds_now);
                }
                self.rehearsal_started(ticket);
            }
            Event::Rehearsed(ticket) => _ = self.rehearsal_succeeded(ticket),
            Event::Output { ticket, stream, bytes } if !self.parallel => self.pass_on(ticket, stream, &bytes),
            Event::Output { ticket, bytes, .. } => self.relay(ticket, &bytes),
            Event::RunHere { ticket, reason, env, travel } => {
                let Some(mut job) = self.jobs.remove(&ticket) else { return };
                self.away.opaque.insert(ticket);
                let environment =
                    env.into_iter().map(|(name, value)| (name.into_vec(), value.into_vec())).collect();
                (job.homecoming, job.travel) = (Some(Homecoming { reason, environment }), travel);
                self.resources.console.flush(&mut job.voice);
                // After a failure, only jobs that had begun may finish.
                if self.halt.is_some() && job.start.is_none() {
                    self.retire(&mut job, None)
                } else {
                    self.watch_for_study(&mut job);
                    self.undeclared().into_iter().for_each(|(undeclared, _)| undeclared.unseen_job(job.node));
                    self.run_here(job)
                }
            }
            Event::Accessed { ticket, accesses } => {
                if let Some((node, (undeclared, plan))) =
                    self.jobs.get(&ticket).map(|job| job.node).zip(self.undeclared())
                {
                    undeclared.learn(node, &accesses, plan.sources(node));
                }
                if let Some(watch) = self.jobs.get_mut(&ticket).and_then(|job| job.watch.as_mut()) {
                    watch.sighting.accesses = accesses;
                }
            }
            Event::Finished { ticket, exit, from, travel } => {
                let Some(mut job) = self.jobs.remove(&ticket) else { return };
                (job.ran, job.travel) = (Some(from), travel);
                self.files_may_have_changed();
                self.end_job(job, exit);
            }
            Event::Withdrawn(ticket) => drop(self.take_unrun(ticket)),
            Event::Failed { ticket, message } => {
                let Some(job) = self.take_unrun(ticket) else { return };
                self.warn(format_args!("{} could not be made: {message}", self.target_with_place(job.node)));
                self.fail(job.node, Cause::Other);
            }
        }
    }

    fn take_unrun(&mut self, ticket: Ticket) -> Option<Job> {
        let mut job = self.jobs.remove(&ticket)?;
        self.retire(&mut job, None);
        Some(job)
    }
}

const TOO_LONG: &str = "script too long to send";

/// Linux tells it without a change, which another thread could see.
#[allow(clippy::unnecessary_cast, reason = "the type of a mode differs between systems")]
pub fn current_umask() -> u32 {
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    let stated =
        status.lines().find_map(|line| u32::from_str_radix(line.strip_prefix("Umask:")?.trim(), 8).ok());
    stated.unwrap_or_else(|| {
        let mask = rustix::process::umask(Mode::from_raw_mode(0o077));
        rustix::process::umask(mask);
        mask.as_raw_mode() as u32
    })
}
