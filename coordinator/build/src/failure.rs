//! What is said and done when a target fails. Scripts and people look for bmake's words on standard
//! output, so those are kept; ferry's own, fuller line goes to standard error.

use bstr::ByteSlice;
use ferry_exec::{Exit, Ran};
use ferry_makefile::{Attributes, NodeId, Operator, Origin};
use ferry_report::Console;

use crate::examine::Meta;
use crate::job::{Job, Stage};
use crate::options::Options;
use crate::plan::Targets;
use crate::schedule::Edges;
use crate::times::Mtime;
use crate::{cause, path};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Cause {
    Script(Exit),
    NoRule,
    Other,
}

/// Why no further job starts.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Halt {
    Failure,
    Fatal(u8),
    /// `-q` has its answer.
    OutOfDate,
}

/// How a failed build ends, after `.ERROR` has been made.
pub(crate) struct Conclusion {
    /// It is bmake's in its dialect.
    pub status: u8,
    /// A parallel bmake counts its failures.
    pub count: Option<usize>,
    /// It may then say once more where it stopped.
    pub repeats_itself: bool,
}

pub(crate) struct Failures<'a> {
    options: &'a Options,
    first: Option<(NodeId, Cause)>,
    pub count: usize,
    pub halt: Option<Halt>,
}

impl<'a> Failures<'a> {
    pub fn new(options: &'a Options) -> Self {
        Failures { options, first: None, count: 0, halt: None }
    }

    fn fatal_status(&self) -> Option<u8> {
        if let Some(Halt::Fatal(status)) = self.halt { Some(status) } else { None }
    }

    pub fn any(&self) -> bool {
        self.count > 0 || self.fatal_status().is_some()
    }

    pub fn add(&mut self, node: NodeId, cause: Cause) {
        self.first.get_or_insert((node, cause));
        self.count += 1;
    }

    /// True if the build had not halted before.
    pub fn halt(&mut self, halt: Halt) -> bool {
        self.fatal_status().is_none() && self.halt.replace(halt).is_none()
    }

    pub fn report_job(
        &self,
        job: &mut Job<'_>,
        exit: Exit,
        targets: &mut Targets<'_>,
        console: &mut Console,
    ) {
        let node = job.script.node;
        let is_parallel = job.script.is_parallel;
        if targets.dialect().jobs.failures_on_stdout && !has_spoken_for_itself(node, is_parallel, targets) {
            let remark = if self.options.keep_going && !is_parallel { " (continuing)" } else { "" };
            job.notice_exit(exit, remark, targets, console);
        }
        let mut how = match exit {
            Exit::Code(code) => format!("failed with exit status {code}"),
            Exit::Signal(signal) => format!("was killed by signal {signal}"),
        };
        if let Stage::Finished(Ran::Remote { worker }) = &job.stage {
            how += &format!(" on worker {worker}");
        } else if let Some(place) = job.line().and_then(|line| targets.place(line.at)) {
            how += &format!(" in the command at {place}");
        }
        console.complain(format!("*** {}: target {} {how}", console.program, targets.name_with_place(node)));
        if self.options.debugs(b'e') {
            let name = targets.name(node);
            let command = job.line().map_or_else(|| written_script(node, targets), |line| line.text.clone());
            targets.debug(format!("\n*** Failed target:  {name}\n*** Failed command: {}", command.as_bstr()));
        }
        let was_killed = matches!(exit, Exit::Signal(_));
        if targets.makefile.switches.delete_on_error || (was_killed && has_touched_target(job, targets)) {
            self.remove_half_made(job, targets, console);
        }
    }

    /// A file that only shares its name with a phony target goes only if the script wrote it.
    pub fn remove_half_made(&self, job: &Job<'_>, targets: &Targets<'_>, console: &mut Console) {
        let step = targets.step(job.script.node);
        let is_kept = targets.makefile.switches.all_precious
            || step.has(Attributes::PRECIOUS)
            || step.operator == Some(Operator::Double)
            || step.is_member()
            || (step.is_phony() && !has_touched_target(job, targets));
        let file = targets.file(job.script.node).as_bstr();
        if is_kept || !self.options.runs_scripts() || path(file).is_dir() {
            return;
        }
        match std::fs::remove_file(path(file)) {
            Ok(()) => console.warn(format!("*** {file} removed")),
            Err(error) if error.kind() == std::io::ErrorKind::NotFound => {}
            Err(error) => console.warn(format!("cannot remove {file}: {}", cause(&error))),
        }
    }

    /// Begins the closing words of a failed build, and sets the variables that `.ERROR` sees.
    pub fn conclude(
        &self,
        is_parallel: bool,
        meta: Option<&Meta<'_>>,
        targets: &mut Targets<'_>,
        console: &mut Console,
    ) -> Conclusion {
        let keep_going = self.options.keep_going;
        let is_abrupt =
            self.fatal_status().is_some() || (!keep_going && matches!(self.first, Some((_, Cause::NoRule))));
        let narrates = targets.dialect().jobs.failures_on_stdout && !is_abrupt;
        if narrates && !is_parallel {
            console.say("\nStop.");
        }
        if let Some((node, cause)) = self.first {
            if let Some(meta) = meta {
                meta.set_error_variables(node, targets);
            }
            self.set_error_variables(node, cause, is_parallel, targets);
        }
        let is_mild = !is_abrupt && (!is_parallel || keep_going);
        let status =
            self.fatal_status().unwrap_or(if is_mild { targets.dialect().jobs.failure_status } else { 2 });
        Conclusion {
            status: if self.options.question { status.max(2) } else { status },
            count: (narrates && !is_mild).then_some(self.count),
            repeats_itself: self
                .first
                .is_some_and(|(node, _)| !has_spoken_for_itself(node, is_parallel, targets))
                && targets.makefile.graph.find(b".ERROR").is_none(),
        }
    }

    fn set_error_variables(
        &self,
        mut node: NodeId,
        cause: Cause,
        is_parallel: bool,
        targets: &mut Targets<'_>,
    ) {
        // A serial bmake that kept going names the goal, and in any serial make it gives no commands.
        while self.options.keep_going
            && !is_parallel
            && let Some(parent) = targets.plan.needed_by(node)
        {
            node = parent;
        }
        let name = targets.name(node).to_vec();
        let script = if is_parallel { written_script(node, targets) } else { Vec::new() };
        targets.makefile.set(b".ERROR_TARGET", &name, Origin::Makefile);
        targets.makefile.set(b".ERROR_CMD", &script, Origin::Makefile);
        if let Cause::Script(Exit::Code(status) | Exit::Signal(status)) = cause {
            targets.makefile.set(b".ERROR_EXIT", status.to_string().as_bytes(), Origin::Makefile);
        }
    }
}

/// Under `-j`, a sub-make has told of its own failure already.
fn has_spoken_for_itself(node: NodeId, is_parallel: bool, targets: &Targets<'_>) -> bool {
    is_parallel && targets.step(node).has(Attributes::MAKE)
}

fn has_touched_target(job: &Job<'_>, targets: &Targets<'_>) -> bool {
    Mtime::of(targets.file(job.script.node)) != job.before
}

fn written_script(node: NodeId, targets: &Targets<'_>) -> Vec<u8> {
    bstr::join(" ", targets.commands(node).map(|command| &command.text[..]))
}
