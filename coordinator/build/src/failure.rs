//! What is said and done when a target fails. Scripts and people look for bmake's words on standard
//! output, so those are kept; ferry's own, fuller line goes to standard error.

use bstr::ByteSlice;
use ferry_exec::{Exit, Ran};
use ferry_makefile::{Attributes, NodeId, Operator, Origin};

use crate::job::{Script, Stage};
use crate::plan::Context;
use crate::schedule::Edges;
use crate::times::Mtime;
use crate::{cause, path};

type Job = crate::job::Job<Script>;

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

#[derive(Default)]
pub(crate) struct Failures {
    pub first: Option<(NodeId, Cause)>,
    pub count: usize,
    pub halt: Option<Halt>,
}

impl Failures {
    pub fn fatal_status(&self) -> Option<u8> {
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
}

pub fn report_job(job: &mut Job, exit: Exit, context: &mut Context) {
    let node = job.script.node;
    let is_parallel = job.script.is_parallel;
    if context.dialect().jobs.failures_on_stdout && !has_spoken_for_itself(node, is_parallel, context) {
        let remark = if context.options.keep_going && !is_parallel { " (continuing)" } else { "" };
        job.notice_exit(exit, remark, context);
    }
    let mut how = match exit {
        Exit::Code(code) => format!("failed with exit status {code}"),
        Exit::Signal(signal) => format!("was killed by signal {signal}"),
    };
    if let Stage::Finished(Ran::Remote { worker }) = &job.stage {
        how += &format!(" on worker {worker}");
    } else if let Some(place) = job.line().and_then(|line| context.place(line.at)) {
        how += &format!(" in the command at {place}");
    }
    let target = context.name_with_place(node);
    context.console.complain(format!("*** {}: target {target} {how}", context.console.program));
    if context.options.debugs(b'e') {
        let name = context.name(node);
        let command = job.line().map_or_else(|| written_script(node, context), |line| line.text.clone());
        context.debug(
            b'e',
            format_args!("\n*** Failed target:  {name}\n*** Failed command: {}", command.as_bstr()),
        );
    }
    let was_killed = matches!(exit, Exit::Signal(_));
    if context.switches().delete_on_error || (was_killed && has_touched_target(job, context)) {
        remove_half_made(job, context);
    }
}

/// A file that only shares its name with a phony target goes only if the script wrote it.
pub fn remove_half_made(job: &Job, context: &mut Context) {
    let step = context.step(job.script.node);
    let is_kept = context.switches().all_precious
        || step.has(Attributes::PRECIOUS)
        || step.operator == Some(Operator::Double)
        || step.is_member()
        || (step.is_phony() && !has_touched_target(job, context));
    let file = context.file(job.script.node).as_bstr();
    if is_kept || !context.options.runs_scripts() || path(file).is_dir() {
        return;
    }
    match std::fs::remove_file(path(file)) {
        Ok(()) => context.console.warn(format!("*** {file} removed")),
        Err(error) if error.kind() == std::io::ErrorKind::NotFound => {}
        Err(error) => context.console.warn(format!("cannot remove {file}: {}", cause(&error))),
    }
}

/// Sets the variables that `.ERROR` sees.
pub fn set_error_variables(mut node: NodeId, cause: Cause, is_parallel: bool, context: &mut Context) {
    // A serial bmake that kept going names the goal, and in any serial make it gives no commands.
    while context.options.keep_going
        && !is_parallel
        && let Some(parent) = context.plan.needed_by(node)
    {
        node = parent;
    }
    let name = context.name(node).to_vec();
    let script = if is_parallel { written_script(node, context) } else { Vec::new() };
    context.makefile.set(b".ERROR_TARGET", &name, Origin::Makefile);
    context.makefile.set(b".ERROR_CMD", &script, Origin::Makefile);
    if let Cause::Script(Exit::Code(status) | Exit::Signal(status)) = cause {
        context.makefile.set(b".ERROR_EXIT", status.to_string().as_bytes(), Origin::Makefile);
    }
}

/// Under `-j`, a sub-make has told of its own failure already.
pub fn has_spoken_for_itself(node: NodeId, is_parallel: bool, context: &Context) -> bool {
    is_parallel && context.step(node).has(Attributes::MAKE)
}

fn has_touched_target(job: &Job, context: &Context) -> bool {
    Mtime::of(context.file(job.script.node)) != job.before
}

fn written_script(node: NodeId, context: &Context) -> Vec<u8> {
    bstr::join(" ", context.commands(node).map(|command| &command.text[..]))
}
