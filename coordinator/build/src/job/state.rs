//! A job, and the stages that it goes through.

use ferry_exec::{Exit, Ran, Ticket, Travel};
use ferry_makefile::NodeId;
use ferry_report::{JobOutput, seconds_now};

use super::script::Script;
use crate::lines::{Line, label};
use crate::plan::Context;
use crate::times::Mtime;
use crate::watch::Watch;

/// Without an executor, a job goes from `Here` to `Running`. With one, it goes from `Here` to `Queued`, perhaps to
/// `Away`, and then either to `Finished` or back to `Here`.
pub(crate) enum Stage {
    /// The make has it, and has started no process for it.
    Here,
    /// The executor has it, and can still take it back.
    Queued,
    /// The executor has started it.
    Away,
    /// The make has started a process for it: for this line, or else for the whole script.
    Running(Option<Line>),
    /// The executor has put its changes in the tree.
    Finished(Ran),
}

pub(crate) struct Job<S> {
    pub ticket: Ticket,
    pub node: NodeId,
    pub stage: Stage,
    pub script: S,
    pub output: JobOutput,
    /// The time of the target's file before the script.
    pub before: Mtime,
    /// When it left the queue.
    pub start: Option<f64>,
    pub travel: Travel,
    /// Why the executor left it to the make, if it did.
    pub handed_back: Option<String>,
    /// What the executor and the timeline add to its environment here.
    pub environment: Vec<(Vec<u8>, Vec<u8>)>,
    /// Set if the files that it uses are to be known, wherever it runs.
    pub watch: Option<Watch>,
    /// Holds a script that is too long for an argument.
    pub(super) script_file: Option<tempfile::TempPath>,
    /// Whether a line was passed over, as those without a `+` are under `-t`.
    pub(super) has_skipped_line: bool,
}

impl<S> Job<S> {
    pub fn new(ticket: Ticket, node: NodeId, script: S, time: Mtime, context: &Context) -> Self {
        let name = context.name(node);
        Job {
            ticket,
            node,
            stage: Stage::Here,
            output: JobOutput::new(ticket, name),
            before: if context.step(node).is_phony() { Mtime::of(name) } else { time },
            script,
            start: None,
            travel: Travel::default(),
            handed_back: None,
            environment: Vec::new(),
            watch: None,
            script_file: None,
            has_skipped_line: false,
        }
    }

    /// The executor may say so once for each attempt.
    pub fn leave(&mut self) {
        self.stage = Stage::Away;
        self.start.get_or_insert_with(seconds_now);
    }

    /// The line for which the last process was started.
    pub fn line(&self) -> Option<&Line> {
        if let Stage::Running(line) = &self.stage { line.as_ref() } else { None }
    }

    /// Where it ran, if it has. `why_local` is the reason of a make without an executor.
    pub fn ran(&self, why_local: &str) -> Option<Ran> {
        match &self.stage {
            Stage::Running(_) => {
                let reason = self.handed_back.as_deref().unwrap_or(why_local);
                Some(Ran::Local { reason: reason.to_owned() })
            }
            Stage::Finished(ran) => Some(ran.clone()),
            Stage::Here | Stage::Queued | Stage::Away => None,
        }
    }
}

impl Job<Script> {
    pub fn has_run_whole(&self) -> bool {
        matches!(self.stage, Stage::Running(_) | Stage::Finished(_)) && !self.has_skipped_line
    }

    /// For its `.meta` file.
    pub fn keep_output(&mut self, bytes: &[u8]) {
        if let Some(recording) = &mut self.script.recording {
            recording.keep_output(bytes);
        }
    }

    /// Tells of a failed process in bmake's words.
    pub fn notice_exit(&mut self, exit: Exit, remark: &str, context: &mut Context) {
        let what = match exit {
            Exit::Code(code) => format!("Error code {code}{remark}\n"),
            Exit::Signal(signal) => format!("Signal {signal}{remark}\n"),
        };
        let label = label(context.name(self.script.node), self.script.is_parallel);
        let text = [b"*** ", &label[..], what.as_bytes()].concat();
        match context.dialect().jobs.failures_on_stdout {
            true => context.console.say_for(&mut self.output, &text),
            false => context.notice(text),
        }
    }
}
