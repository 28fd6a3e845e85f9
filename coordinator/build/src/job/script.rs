//! A target's commands, as they are expanded into lines.

use std::collections::VecDeque;

use bstr::ByteSlice;
use ferry_makefile::{Attributes, Command, Fatal, Locals, NodeId};

use crate::examine::{Recording, locals};
use crate::lines::{Line, quote};
use crate::options::DryRun;
use crate::plan::Context;
use crate::times::Mtime;

/// What ends a word of a command.
const SEPARATORS: &[u8] = b" \t\n;&|<>()'\"`";

pub(crate) struct Script {
    pub node: NodeId,
    pub locals: Locals,
    /// Whether it runs as under `-j`.
    pub is_parallel: bool,
    pub is_silent: bool,
    /// Whether the lines without a `+` run.
    pub runs: bool,
    /// A serial make expands each line only when the one before it has run.
    unexpanded: VecDeque<Command>,
    pub lines: VecDeque<Line>,
    pub recording: Option<Box<Recording>>,
}

impl Script {
    /// `time` is that of the target's file.
    pub fn new(node: NodeId, time: Mtime, is_parallel: bool, context: &mut Context) -> Self {
        context.makefile.renew_budget();
        let mut locals = locals(node, time, context);
        if context.plan.stale == Some(node) {
            locals.target = Some(b".STALE".to_vec());
            locals.all_sources = context.makefile.diagnostics.file_of(context.at(node)).map(<[u8]>::to_vec);
        }
        Script {
            node,
            locals,
            is_parallel,
            is_silent: context.is_silent(node),
            runs: context.options.runs_script_of(context.step(node).attributes),
            unexpanded: context.commands(node).chain(context.deferred_commands(node)).cloned().collect(),
            lines: VecDeque::new(),
            recording: None,
        }
    }

    pub fn is_expanded(&self) -> bool {
        self.unexpanded.is_empty()
    }

    pub fn next_line(&mut self, context: &mut Context) -> Result<Option<Line>, Fatal> {
        if self.lines.is_empty() { self.expand_next(context) } else { Ok(self.lines.pop_front()) }
    }

    pub fn expand_all(&mut self, context: &mut Context) -> Result<(), Fatal> {
        while let Some(line) = self.expand_next(context)? {
            self.lines.push_back(line);
        }
        Ok(())
    }

    /// An executor takes a script whole, though each of its lines is to be expanded when the one before has run.
    /// Where that could make a difference, the later lines are left unexpanded, and the job stays here.
    pub fn expand_for_executor(&mut self, context: &mut Context) -> Result<(), Fatal> {
        let first = self.expand_next(context)?;
        self.lines.extend(first);
        if self.is_expanded() {
            return Ok(());
        }
        let is_timeless = context.makefile.is_timeless(|makefile| {
            for command in &self.unexpanded {
                makefile.expand_for(&command.text, command.at, &self.locals)?;
            }
            // Exported variables are expanded again for each line.
            makefile.environment(Some(&self.locals)).map(drop)
        });
        if is_timeless { self.expand_all(context) } else { Ok(()) }
    }

    fn expand_next(&mut self, context: &mut Context) -> Result<Option<Line>, Fatal> {
        let behaviours = &context.dialect().jobs;
        while let Some(command) = self.unexpanded.pop_front() {
            let text = context.makefile.expand_for(&command.text, command.at, &self.locals)?;
            if let Some(recording) = &mut self.recording {
                recording.commands.push(text.clone());
            }
            if text == b"..." && behaviours.ellipsis_defers {
                self.defer_rest(context)?;
                continue;
            }
            let mut line = Line::new(text, command.at);
            if line.text.is_empty() {
                continue;
            }
            if behaviours.rewrites_names {
                line.text = self.rewrite_names(&line.text, context);
            }
            line.silent |= self.recording.is_some() && context.options.meta.is_some_and(|mode| mode.silent);
            line.silent = (line.silent || self.is_silent) && !context.options.debugs(b'l');
            line.ignores_failure |= context.options.ignore_errors
                || context.switches().ignore_errors
                || context.step(self.node).has(Attributes::IGNORE);
            let descends = context.options.dry_run == DryRun::ExceptSubMakes && behaviours.dry_run_runs_make;
            line.always |= descends && command.names_make();
            return Ok(Some(line));
        }
        Ok(None)
    }

    /// The lines after `...` are put off until `.END`.
    fn defer_rest(&mut self, context: &mut Context) -> Result<(), Fatal> {
        if context.name(self.node) != ".END" {
            for Command { text, at } in std::mem::take(&mut self.unexpanded) {
                let text = context.makefile.expand_for(&text, at, &self.locals)?;
                context.deferred.push(Command { text: text.into(), at });
            }
        }
        Ok(())
    }

    /// Replaces each word that names a file which was found in another directory.
    fn rewrite_names(&self, command: &[u8], context: &Context) -> Vec<u8> {
        let graph = &context.makefile.graph;
        let mut rewritten = Vec::with_capacity(command.len());
        for piece in command.split_inclusive(|byte| SEPARATORS.contains(byte)) {
            let (word, end) = piece.split_at(piece.find_byteset(SEPARATORS).unwrap_or(piece.len()));
            let implied = context.step(self.node).implied.filter(|&source| graph.name(source) == word);
            let file = implied.or_else(|| graph.find(word)).map_or(word, |named| context.file(named));
            match file.find_byteset(SEPARATORS) {
                Some(_) if end != b"'" && end != b"\"" => quote(file, &mut rewritten),
                _ => rewritten.extend_from_slice(file),
            }
            rewritten.extend_from_slice(end);
        }
        rewritten
    }
}
