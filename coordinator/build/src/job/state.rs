//! A job, and the stages that it goes through.

use ferry_exec::{Exit, Ran, Ticket, Travel};
use ferry_report::{Console, JobOutput, seconds_now};

use super::script::Script;
use crate::lines::{Line, label};
use crate::messages::notice;
use crate::plan::Targets;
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

/// Why the executor left a job to the make, and what it adds to that job's environment.
pub(crate) struct HandedBack {
    pub reason: String,
    pub environment: Vec<(Vec<u8>, Vec<u8>)>,
}

pub(crate) struct Job<'a> {
    pub ticket: Ticket,
    pub stage: Stage,
    pub script: Script<'a>,
    pub output: JobOutput,
    /// The time of the target's file before the script.
    pub before: Mtime,
    /// When it left the queue.
    pub start: Option<f64>,
    pub travel: Travel,
    pub handed_back: Option<HandedBack>,
    /// Set if the files that it uses are to be known, wherever it runs.
    pub watch: Option<Watch>,
    /// Holds a script that is too long for an argument.
    pub(super) script_file: Option<tempfile::TempPath>,
    /// Whether a line was passed over, as those without a `+` are under `-t`.
    pub(super) has_skipped_line: bool,
}

impl<'a> Job<'a> {
    pub fn new(ticket: Ticket, script: Script<'a>, time: Mtime, targets: &Targets<'_>) -> Self {
        let name = targets.name(script.node);
        Job {
            ticket,
            stage: Stage::Here,
            output: JobOutput::new(ticket, name),
            before: if targets.step(script.node).is_phony() { Mtime::of(name) } else { time },
            script,
            start: None,
            travel: Travel::default(),
            handed_back: None,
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

    pub fn hand_back(&mut self, reason: String, environment: Vec<(Vec<u8>, Vec<u8>)>, travel: Travel) {
        self.stage = Stage::Here;
        self.handed_back = Some(HandedBack { reason, environment });
        self.travel = travel;
    }

    /// The line for which the last process was started.
    pub fn line(&self) -> Option<&Line> {
        if let Stage::Running(line) = &self.stage { line.as_ref() } else { None }
    }

    /// Where it ran, if it has. `why_local` is the reason of a make without an executor.
    pub fn ran(&self, why_local: &str) -> Option<Ran> {
        match &self.stage {
            Stage::Running(_) => {
                let reason = self.handed_back.as_ref().map_or(why_local, |home| &home.reason);
                Some(Ran::Local { reason: reason.to_owned() })
            }
            Stage::Finished(ran) => Some(ran.clone()),
            Stage::Here | Stage::Queued | Stage::Away => None,
        }
    }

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
    pub fn notice_exit(&mut self, exit: Exit, remark: &str, targets: &Targets<'_>, console: &mut Console) {
        let what = match exit {
            Exit::Code(code) => format!("Error code {code}{remark}\n"),
            Exit::Signal(signal) => format!("Signal {signal}{remark}\n"),
        };
        let label = label(targets.name(self.script.node), self.script.is_parallel);
        let text = [b"*** ", &label[..], what.as_bytes()].concat();
        match targets.dialect().jobs.failures_on_stdout {
            true => console.say_for(&mut self.output, &text),
            false => notice(targets.dialect(), console, text),
        }
    }
}
