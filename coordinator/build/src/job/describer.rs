//! Turns a script into one process for the executor, or says why it may not leave this machine.

use bstr::ByteSlice;
use ferry_exec::{Job, Plain, Twin};
use ferry_makefile::{Attributes, Fatal, NodeId};

use super::script::Script;
use super::submitter::{LONGEST_SCRIPT, Submitter, TOO_LONG, guards_of};
use crate::lines::Line;
use crate::plan::Context;
use crate::shell::{Interpreter, LONGEST_ARGUMENT, in_pieces};

pub(crate) struct Describer<'a> {
    pub interpreter: &'a Interpreter,
}

impl Describer<'_> {
    pub fn describe(
        &self,
        script: &mut Script,
        submitter: &Submitter,
        context: &mut Context,
    ) -> Result<Job, Fatal> {
        let node = script.node;
        if let Some(reason) = self.why_home(script, context) {
            return Ok(submitter.kept_home(node, reason, context));
        }
        let lines = &*script.lines.make_contiguous();
        let call = self.interpreter.for_lines(lines, context.name(node), script.is_parallel);
        if call.iter().map(Vec::len).sum::<usize>() > LONGEST_SCRIPT {
            return Ok(submitter.kept_home(node, TOO_LONG, context));
        }
        let twin = context.options.has_cache.then(|| self.twin(node, lines, !script.is_parallel, context));
        let plain = self.plain(lines);
        let environment = context.makefile.environment(Some(&script.locals))?;
        Ok(Job {
            argv: in_pieces(call),
            plain,
            twin: twin.flatten(),
            join_stderr: script.is_parallel,
            labels: labels(script, context)?,
            // Under `-j`, a local job's input is empty too.
            ..submitter.travelling(node, &environment, !script.is_parallel, context)
        })
    }

    fn plain(&self, lines: &[Line]) -> Option<Plain> {
        let [line] = lines else { return None };
        if line.ignores_failure || !self.interpreter.is_needless() || self.interpreter.is_described() {
            return None;
        }
        let echo = if line.silent { Vec::new() } else { [&line.text[..], b"\n"].concat() };
        Some(Plain::new(line.plain_words(true)?, echo))
    }

    fn twin(&self, node: NodeId, lines: &[Line], is_parallel: bool, context: &Context) -> Option<Twin> {
        let is_alone = |line: &Line| !context.dialect().jobs.one_shell || !line.may_change_its_shell();
        if self.interpreter.is_described() || !lines.split_last()?.1.iter().all(is_alone) {
            return None;
        }
        let echoed = lines.iter().filter(|line| !line.silent);
        Some(Twin {
            argv: in_pieces(self.interpreter.for_lines(lines, context.name(node), is_parallel)),
            echo: echoed.flat_map(|line| [&line.text[..], b"\n"].concat()).collect(),
            notes_failures: lines.iter().any(|line| line.ignores_failure),
        })
    }

    fn why_home(&self, script: &Script, context: &Context) -> Option<&'static str> {
        let node = script.node;
        let needs_own_arguments =
            !self.interpreter.is_one_shell(script.is_parallel) || self.interpreter.is_described();
        if context.step(node).has(Attributes::SPECIAL) || context.plan.stale == Some(node) {
            Some("special target")
        } else if context.step(node).has(Attributes::MAKE) {
            Some("marked .MAKE")
        } else if guards_of(node, context).contains(Attributes::NOEXPORT) {
            Some("named by .NOEXPORT")
        } else if script.lines.iter().any(|line| line.always) {
            Some("has a + line")
        } else if context.may_run_make(node) {
            Some("runs ${MAKE}")
        } else if !script.is_expanded() {
            Some("has a line that is expanded only when the one before it has run")
        } else if needs_own_arguments && script.lines.iter().any(|line| line.text.len() > LONGEST_ARGUMENT) {
            Some(TOO_LONG)
        } else {
            None
        }
    }
}

fn labels(script: &Script, context: &mut Context) -> Result<Vec<String>, Fatal> {
    let own = [b".WORKER_LABELS.", context.name(script.node).as_bytes()].concat();
    let text = context.makefile.raw_value(&own).unwrap_or_else(|| b"${.WORKER_LABELS}".to_vec());
    let words = context.makefile.expand_for(&text, context.at(script.node), &script.locals)?;
    Ok(words.to_str_lossy().split_whitespace().map(str::to_owned).collect())
}
