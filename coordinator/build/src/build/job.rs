//! The life of one target's script, from its first line to its record.

use std::collections::VecDeque;

use ferry_exec::{Exit, Ran, Stream, Ticket, Travel};
use ferry_makefile::{Attributes, Command, Fatal, Locals, NodeId};
use ferry_report::JobOutput;
use ferry_report::seconds_now;

use super::Build;
use super::meta::Draft;
use crate::options::DryRun;
use crate::script::Line;
use crate::times::Mtime;
use crate::watch::Watch;

pub(super) struct Job {
    pub ticket: Ticket,
    pub node: NodeId,
    pub locals: Locals,
    pub output: JobOutput,
    /// The time of the target's file before the script.
    pub before: Mtime,
    /// A serial make expands each line only when the one before it has run.
    unexpanded: VecDeque<Command>,
    pub lines: VecDeque<Line>,
    /// The line that is running, unless the whole script is.
    pub current: Option<Line>,
    /// When it left the queue.
    pub start: Option<f64>,
    /// `None` until a process has run for it.
    pub ran: Option<Ran>,
    pub travel: Travel,
    /// Set once the executor has handed the job back.
    pub handed_back: Option<HandedBack>,
    /// Holds a script that is too long for an argument.
    pub script_file: Option<tempfile::TempPath>,
    /// Set if the files that it uses are to be known, wherever it runs.
    pub watch: Option<Watch>,
    pub meta: Option<Box<Draft>>,
    /// Whether a line was passed over, as those without a `+` are under `-t`.
    has_skipped_line: bool,
}

impl Job {
    pub fn is_expanded(&self) -> bool {
        self.unexpanded.is_empty()
    }
}

pub(super) struct HandedBack {
    pub reason: String,
    pub environment: Vec<(Vec<u8>, Vec<u8>)>,
}

impl Build<'_> {
    pub(super) fn start_job(&mut self, node: NodeId, time: Mtime) {
        let mut job = self.new_job(node, time);
        self.trace("JOB", Some(node));
        if self.options.meta.is_some()
            && let Err(fatal) = self.begin_meta_file(&mut job)
        {
            return self.drop_job(job, fatal);
        }
        let expanded = match (self.is_one_shell(), self.uses_executor()) {
            (true, _) => self.expand_all(&mut job),
            (false, true) => self.expand_for_executor(&mut job),
            (false, false) => Ok(()),
        };
        if let Err(fatal) = expanded {
            return self.drop_job(job, fatal);
        }
        if self.uses_executor() && !job.lines.is_empty() { self.submit(job) } else { self.run_here(job) }
    }

    pub(super) fn new_job(&mut self, node: NodeId, time: Mtime) -> Job {
        self.makefile.renew_budget();
        self.scripts_started += 1;
        let ticket = Ticket(self.scripts_started);
        let graph = &self.makefile.graph;
        let mut locals = self.dates.locals(node, time, &self.plan, graph);
        if self.examined.stale == Some(node) {
            locals.target = Some(b".STALE".to_vec());
            locals.all_sources = self.makefile.diagnostics.file_of(graph[node].at).map(<[u8]>::to_vec);
        }
        let mut unexpanded: VecDeque<_> = self.plan.script(node, graph).cloned().collect();
        if self.takes_deferred_commands(node) {
            unexpanded.extend(self.deferred.iter().cloned());
        }
        Job {
            ticket,
            node,
            locals,
            output: JobOutput::new(ticket, graph.name(node)),
            before: if self.plan.step(node).is_phony() { Mtime::of(graph.name(node)) } else { time },
            unexpanded,
            lines: VecDeque::new(),
            current: None,
            start: None,
            ran: None,
            travel: Travel::default(),
            handed_back: None,
            script_file: None,
            watch: None,
            meta: None,
            has_skipped_line: false,
        }
    }

    /// Whether the lines of a script share a shell.
    pub(super) fn is_one_shell(&self) -> bool {
        self.parallel && self.jobs_have_one_shell()
    }

    /// Whether they do under `-j`.
    pub(super) fn jobs_have_one_shell(&self) -> bool {
        self.dialect().jobs.one_shell && self.interpreter.takes_whole_scripts()
    }

    pub(super) fn is_silent(&self, node: NodeId) -> bool {
        self.options.silent || self.makefile.switches.silent || self.has(node, Attributes::SILENT)
    }

    pub(super) fn has(&self, node: NodeId, attributes: Attributes) -> bool {
        self.plan.step(node).attributes.intersects(attributes)
    }

    /// Whether the target's lines without a `+` run.
    pub(super) fn really_runs(&self, node: NodeId) -> bool {
        let is_excepted = self.options.dry_run != DryRun::Everything && !self.options.question;
        self.options.runs_scripts() || (is_excepted && self.has(node, Attributes::MAKE))
    }

    pub(super) fn expand_all(&mut self, job: &mut Job) -> Result<(), Fatal> {
        while let Some(line) = self.expand_next(job)? {
            job.lines.push_back(line);
        }
        Ok(())
    }

    /// An executor takes a script whole, though each of its lines is to be expanded when the one before has run.
    /// Where that could make a difference, the later lines are left unexpanded, and the job stays here.
    fn expand_for_executor(&mut self, job: &mut Job) -> Result<(), Fatal> {
        let first = self.expand_next(job)?;
        job.lines.extend(first);
        if job.unexpanded.is_empty() {
            return Ok(());
        }
        let is_timeless = self.makefile.is_timeless(|makefile| {
            for command in &job.unexpanded {
                makefile.expand_for(&command.text, command.at, &job.locals)?;
            }
            // Exported variables are expanded again for each line.
            makefile.environment(Some(&job.locals)).map(drop)
        });
        if is_timeless { self.expand_all(job) } else { Ok(()) }
    }

    fn expand_next(&mut self, job: &mut Job) -> Result<Option<Line>, Fatal> {
        while let Some(command) = job.unexpanded.pop_front() {
            let text = self.makefile.expand_for(&command.text, command.at, &job.locals)?;
            if let Some(draft) = &mut job.meta {
                draft.commands.push(text.clone());
            }
            if text == b"..." && self.dialect().jobs.ellipsis_defers {
                self.defer_rest(job)?;
                continue;
            }
            let mut line = Line::new(text, command.at);
            if line.text.is_empty() {
                continue;
            }
            if self.plan.mach.is_some() {
                line.text = self.rewrite_names(job.node, &line.text);
            }
            line.silent |= job.meta.as_ref().is_some_and(|draft| draft.is_silent);
            line.silent = (line.silent || self.is_silent(job.node)) && !self.options.debugs(b'l');
            line.ignores_failure |= self.options.ignore_errors
                || self.makefile.switches.ignore_errors
                || self.has(job.node, Attributes::IGNORE);
            let descends =
                self.options.dry_run == DryRun::ExceptSubMakes && self.dialect().jobs.dry_run_runs_make;
            line.always |= descends && command.names_make();
            return Ok(Some(line));
        }
        Ok(None)
    }

    /// The lines after `...` are put off until `.END`.
    fn defer_rest(&mut self, job: &mut Job) -> Result<(), Fatal> {
        if self.makefile.graph.name(job.node) != b".END" {
            for Command { text, at } in std::mem::take(&mut job.unexpanded) {
                let text = self.makefile.expand_for(&text, at, &job.locals)?;
                self.deferred.push(Command { text: text.into(), at });
            }
        }
        Ok(())
    }

    pub(super) fn run_here(&mut self, mut job: Job) {
        job.start = Some(seconds_now());
        let needs_script = job.lines.len() > usize::from(!self.interpreter.is_described());
        if self.is_one_shell() && self.really_runs(job.node) && needs_script {
            self.launch_script(job);
        } else {
            self.continue_job(job);
        }
    }

    /// Goes through the lines until one has a process running, or none is left.
    fn continue_job(&mut self, mut job: Job) {
        loop {
            let line =
                match job.lines.pop_front().map_or_else(|| self.expand_next(&mut job), |line| Ok(Some(line)))
                {
                    Ok(Some(line)) => line,
                    Ok(None) => return self.end_job(job, Exit::Code(0)),
                    Err(fatal) => return self.drop_job(job, fatal),
                };
            let script_runs = self.really_runs(job.node);
            let runs = script_runs || line.always;
            let is_shown = !script_runs && self.options.dry_run != DryRun::None && !self.options.question;
            if is_shown && !runs && self.is_one_shell() && self.interpreter.is_described() {
                let text = self.interpreter.described_line(&line, false, !self.is_silent(job.node));
                self.resources.console.say_for(&mut job.output, &text);
            } else if is_shown || (runs && !line.silent) {
                self.resources.console.say_for(&mut job.output, &[&line.text[..], b"\n"].concat());
            }
            if !runs {
                job.has_skipped_line = true;
                continue;
            }
            let started = self.launch_line(&mut job, &line);
            job.current = Some(line);
            match started {
                Ok(Ok(())) => return drop(self.jobs.insert(job.ticket, job)),
                Ok(Err(exit)) if self.overlooks(&mut job, exit) => {}
                Ok(Err(exit)) => return self.end_job(job, exit),
                Err(fatal) => return self.drop_job(job, fatal),
            }
        }
    }

    pub(super) fn relay(&mut self, ticket: Ticket, bytes: &[u8]) {
        if let Some(job) = self.jobs.get_mut(&ticket) {
            job.meta.iter_mut().for_each(|draft| draft.keep_output(bytes));
            self.resources.console.relay(&mut job.output, bytes);
        }
    }

    /// The output of a serial make's job goes to its own stream, as it comes.
    pub(super) fn pass_on(&mut self, ticket: Ticket, stream: Stream, bytes: &[u8]) {
        if let Some(draft) = self.jobs.get_mut(&ticket).and_then(|job| job.meta.as_mut()) {
            draft.keep_output(bytes);
        }
        self.resources.console.copy(stream, bytes);
    }

    pub(super) fn process_ended(&mut self, ticket: Ticket, exit: Exit) {
        let Some(mut job) = self.jobs.remove(&ticket) else { return };
        if let Some(output) = job.watch.as_mut().map(Watch::collect) {
            job.meta.iter_mut().for_each(|draft| draft.keep_output(&output));
        }
        self.files_may_have_changed();
        if self.overlooks(&mut job, exit) { self.continue_job(job) } else { self.end_job(job, exit) }
    }

    /// Whether the script goes on after a process that ended so.
    fn overlooks(&mut self, job: &mut Job, exit: Exit) -> bool {
        let is_ignored = job.current.as_ref().is_some_and(|line| line.ignores_failure);
        if exit != Exit::Code(0) && is_ignored {
            self.notice_exit(job, exit, " (ignored)");
        }
        exit == Exit::Code(0) || is_ignored
    }

    pub(super) fn end_job(&mut self, mut job: Job, exit: Exit) {
        self.retire(&mut job, Some(exit));
        if exit != Exit::Code(0) {
            return self.job_failed(job, exit);
        }
        // A touch stands for commands that did not run. If each line had a `+`, there are none.
        let has_run_whole = job.ran.is_some() && !job.has_skipped_line;
        if self.really_runs(job.node) {
            let after = Mtime::of(self.plan.path(job.node, &self.makefile.graph));
            self.settle_remade(job.node, job.before, after);
        } else if self.options.touch && !self.options.question && !has_run_whole {
            self.touch(job.node, job.before);
        } else {
            self.settle_remade(job.node, job.before, Mtime::JUST_MADE);
        }
    }

    /// Ends a job whose commands cannot be expanded.
    pub(super) fn drop_job(&mut self, mut job: Job, fatal: Fatal) {
        self.retire(&mut job, Some(Exit::Code(fatal.status.into())));
        self.scheduler.failed(job.node);
        self.abort(fatal);
    }

    /// What every job's end involves. It has left `jobs` already.
    pub(super) fn retire(&mut self, job: &mut Job, exit: Option<Exit>) {
        self.resources.console.flush(&mut job.output);
        self.submitted.opaque.remove(&job.ticket);
        if job.handed_back.is_some() {
            self.send_sighting(job, exit);
            self.resources.executor.iter_mut().for_each(|executor| executor.finished_here(job.ticket));
        }
        if let Some(exit) = exit {
            self.finish_meta_file(job, exit);
        }
        self.release_parked();
        self.trace("DON", Some(job.node));
        self.debug(b'j', |build| {
            format!("job {} for `{}' ended: {exit:?}", job.ticket.0, build.name(job.node))
        });
        self.record(job, exit);
    }
}
