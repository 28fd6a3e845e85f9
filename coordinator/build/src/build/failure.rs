//! What is said and done when a target fails. Scripts and people look for bmake's words on standard
//! output, so those are kept; ferry's own, fuller line goes to standard error.

use bstr::ByteSlice;
use ferry_exec::{Exit, Ran};
use ferry_makefile::{Attributes, NodeId, Operator, Origin, Span};

use super::job::Job;
use super::{Build, Halt};
use crate::local::signals::Interrupt;
use crate::schedule::Edges;
use crate::times::Mtime;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Cause {
    Script(Exit),
    NoRule,
    Other,
}

#[derive(Clone, Copy)]
pub(super) struct Failure {
    node: NodeId,
    cause: Cause,
}

impl Build<'_> {
    /// BSD makes tell of failures on standard output; POSIX wants that on standard error.
    pub(super) fn notice(&mut self, text: &[u8]) {
        match self.dialect().jobs.failures_on_stdout {
            true => self.resources.console.say(text),
            false => self.resources.console.complain(text.trim_ascii()),
        }
    }

    /// What stands between `***` and `Error code`.
    pub(super) fn label(&self, node: NodeId, parallel: bool) -> Vec<u8> {
        if parallel { [b"[", self.makefile.graph.name(node), b"] "].concat() } else { Vec::new() }
    }

    pub(super) fn notice_exit(&mut self, job: &mut Job, exit: Exit, remark: &str) {
        let what = match exit {
            Exit::Code(code) => format!("Error code {code}{remark}\n"),
            Exit::Signal(signal) => format!("Signal {signal}{remark}\n"),
        };
        let text = [b"*** ", &self.label(job.node, self.parallel)[..], what.as_bytes()].concat();
        match self.dialect().jobs.failures_on_stdout {
            true => self.resources.console.say_for(&mut job.output, &text),
            false => self.notice(&text),
        }
    }

    fn place(&self, at: Span) -> Option<String> {
        Some(format!("{}:{}", self.makefile.diagnostics.file_of(at)?.as_bstr(), at.line))
    }

    pub(super) fn target_with_place(&self, node: NodeId) -> String {
        let (own, rule) = (self.makefile.graph[node].at, self.plan.place_of_rule(node, &self.makefile.graph));
        let borrowed = self.place(rule).filter(|_| rule != own).map(|place| format!("rule at {place}"));
        let places: Vec<_> = self.place(own).into_iter().chain(borrowed).collect();
        let name = self.name(node);
        if places.is_empty() { format!("`{name}'") } else { format!("`{name}' ({})", places.join(", ")) }
    }

    pub(super) fn job_failed(&mut self, mut job: Job, exit: Exit) {
        if self.dialect().jobs.failures_on_stdout && !self.has_spoken_for_itself(job.node) {
            let remark = if self.options.keep_going && !self.parallel { " (continuing)" } else { "" };
            self.notice_exit(&mut job, exit, remark);
        }
        let how = match exit {
            Exit::Code(code) => format!("failed with exit status {code}"),
            Exit::Signal(signal) => format!("was killed by signal {signal}"),
        };
        let line = job.current.as_ref().and_then(|line| self.place(line.at));
        let whereabouts = match (&job.ran, line) {
            (Some(Ran::Remote { worker }), _) => format!(" on worker {worker}"),
            (_, Some(line)) => format!(" in the command at {line}"),
            _ => String::new(),
        };
        let (program, target) = (&self.options.program, self.target_with_place(job.node));
        self.resources.console.complain(format!("*** {program}: target {target} {how}{whereabouts}"));
        self.debug(b'e', |build| {
            let command =
                job.current.as_ref().map_or_else(|| build.written_script(job.node), |line| line.text.clone());
            format!(
                "\n*** Failed target:  {}\n*** Failed command: {}",
                build.name(job.node),
                command.as_bstr()
            )
        });
        let was_killed = matches!(exit, Exit::Signal(_));
        if self.makefile.switches.delete_on_error || (was_killed && self.has_touched_target(&job)) {
            self.remove_half_made(&job);
        }
        self.fail(job.node, Cause::Script(exit));
    }

    /// Under `-j`, a sub-make has told of its own failure already.
    fn has_spoken_for_itself(&self, node: NodeId) -> bool {
        self.parallel && self.has(node, Attributes::MAKE)
    }

    fn has_touched_target(&self, job: &Job) -> bool {
        Mtime::of(self.plan.path(job.node, &self.makefile.graph)) != job.before
    }

    /// A file that only shares its name with a phony target goes only if the script wrote it.
    pub(super) fn remove_half_made(&mut self, job: &Job) {
        let step = self.plan.step(job.node);
        let is_kept = self.makefile.switches.all_precious
            || step.attributes.contains(Attributes::PRECIOUS)
            || step.operator == Some(Operator::Double)
            || step.is_member()
            || (step.is_phony() && !self.has_touched_target(job));
        let file = self.plan.path(job.node, &self.makefile.graph).to_vec();
        if is_kept || !self.options.runs_scripts() || crate::path(&file).is_dir() {
            return;
        }
        match std::fs::remove_file(crate::path(&file)) {
            Ok(()) => self.warn(format_args!("*** {} removed", file.as_bstr())),
            Err(error) if error.kind() == std::io::ErrorKind::NotFound => {}
            Err(error) => {
                self.warn(format_args!("cannot remove {}: {}", file.as_bstr(), crate::cause(&error)))
            }
        }
    }

    pub(super) fn fail(&mut self, node: NodeId, cause: Cause) {
        self.scheduler.failed(node);
        self.release_sharers(node);
        self.note_failure(node, cause);
    }

    pub(super) fn note_failure(&mut self, node: NodeId, cause: Cause) {
        self.failures.push(Failure { node, cause });
        if !self.options.keep_going {
            self.stop_new_jobs(Halt::Failure);
        }
    }

    /// The closing words of a failed build. Returns the exit status, which is bmake's in its dialect.
    pub(super) fn conclude_failure(&mut self) -> Result<u8, Interrupt> {
        let (parallel, keep_going, count) = (self.parallel, self.options.keep_going, self.failures.len());
        let first = self.failures.first().copied();
        let fatal = if let Some(Halt::Fatal(status)) = self.halt { Some(status) } else { None };
        let is_abrupt =
            fatal.is_some() || (!keep_going && first.is_some_and(|first| first.cause == Cause::NoRule));
        let narrates = self.dialect().jobs.failures_on_stdout;
        let repeats_itself = first.is_some_and(|first| !self.has_spoken_for_itself(first.node))
            && self.makefile.graph.find(b".ERROR").is_none();
        if narrates && !parallel && !is_abrupt {
            self.resources.console.say("\nStop.");
        }
        if let Some(first) = first {
            self.set_error_variables(first);
        }
        self.announce_stop()?;
        if narrates && parallel && !is_abrupt && !keep_going {
            self.resources.console.complain(format!("{count} error{}", if count == 1 { "" } else { "s" }));
            if repeats_itself {
                self.say_stopped();
            }
        }
        let is_mild = !is_abrupt && (!parallel || keep_going);
        let status = fatal.unwrap_or(if is_mild { self.dialect().jobs.failure_status } else { 2 });
        Ok(if self.options.question { status.max(2) } else { status })
    }

    fn written_script(&self, node: NodeId) -> Vec<u8> {
        bstr::join(" ", self.plan.script(node, &self.makefile.graph).map(|command| &command.text[..]))
    }

    fn set_error_variables(&mut self, Failure { mut node, cause }: Failure) {
        self.set_meta_error_variables(node);
        // A serial bmake that kept going names the goal, and in any serial make it gives no commands.
        while let Some(parent) =
            self.plan.needed_by(node).filter(|_| self.options.keep_going && !self.parallel)
        {
            node = parent;
        }
        let name = self.makefile.graph.name(node).to_vec();
        let script = if self.parallel { self.written_script(node) } else { Vec::new() };
        self.makefile.set(b".ERROR_TARGET", &name, Origin::Makefile);
        self.makefile.set(b".ERROR_CMD", &script, Origin::Makefile);
        if let Cause::Script(Exit::Code(status) | Exit::Signal(status)) = cause {
            self.makefile.set(b".ERROR_EXIT", status.to_string().as_bytes(), Origin::Makefile);
        }
    }

    fn say_stopped(&mut self) {
        let head = format!("\n{}: stopped in ", self.options.program);
        self.resources.console.say([head.as_bytes(), &self.options.start, b"\n"].concat());
    }

    pub(super) fn announce_stop(&mut self) -> Result<(), Interrupt> {
        if !self.dialect().jobs.failures_on_stdout {
            return Ok(());
        }
        self.say_stopped();
        if let Ok(values) = self.makefile.expand(b"${MAKE_PRINT_VAR_ON_ERROR:U:@v@$v='${$v}'${.newline}@}") {
            self.resources.console.say(values);
        }
        self.make_last(".ERROR")
    }

    /// Makes `.ERROR` or `.INTERRUPT`, whatever state the build is in.
    pub(super) fn make_last(&mut self, name: &str) -> Result<(), Interrupt> {
        if self.options.question || self.makefile.graph.find(name.as_bytes()).is_none() {
            return Ok(());
        }
        self.halt = None;
        self.due.clear();
        (self.ahead, self.aliases) = Default::default();
        self.scheduler.forget_unfinished(self.makefile.graph.ids());
        self.make_special(name)
    }
}
