//! Describes jobs for the executor, and says which may not leave this machine.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;

use bstr::ByteSlice;
use ferry_exec::{Executor, Job, Ticket, Twin};
use ferry_makefile::{Attributes, Fatal, NodeId, archive_member};
use foldhash::{HashMap, HashSet};

use super::outline::{layout, outline};
use super::script::Script;
use crate::lines::Line;
use crate::local::inherited;
use crate::local::jobserver::Jobserver;
use crate::local::system::current_umask;
use crate::plan::Context;
use crate::shell::{Interpreter, LONGEST_ARGUMENT, in_pieces};

/// Linux gives arguments and environment 2 MiB together, at the usual size of stack.
const LONGEST_SCRIPT: usize = 1 << 20;
const TOO_LONG: &str = "script too long to send";

/// What a local job would get from the make's own process.
struct Inherited {
    umask: u32,
    descriptors: Vec<u32>,
}

pub(crate) struct Submitter<'a> {
    interpreter: &'a Interpreter,
    /// Known once the layout has been announced.
    inherited: Option<Inherited>,
    /// Each target's job since the last outline, where outlines are sent.
    pub tickets: HashMap<NodeId, Ticket>,
}

impl<'a> Submitter<'a> {
    pub fn new(interpreter: &'a Interpreter) -> Self {
        Submitter { interpreter, inherited: None, tickets: HashMap::default() }
    }

    /// Comes before each job is described, and acts before the first.
    pub fn announce(
        &mut self,
        context: &mut Context,
        jobserver: Option<&Jobserver>,
        executor: &mut dyn Executor,
    ) {
        if self.inherited.is_none() {
            let mut descriptors = inherited::descriptors();
            descriptors.retain(|number| jobserver.is_none_or(|it| !it.descriptors().contains(number)));
            self.inherited = Some(Inherited { umask: current_umask(), descriptors });
            executor.announce(&layout(context));
        }
    }

    /// Follows the making of some goals, before anything else is made.
    pub fn send_outline(&mut self, goals: &[NodeId], context: &mut Context, executor: &mut dyn Executor) {
        if context.options.studies_jobs {
            executor.outline(outline(goals, &std::mem::take(&mut self.tickets), context));
        }
    }

    pub fn describe(
        &self,
        script: &mut Script,
        wants_accesses: bool,
        context: &mut Context,
    ) -> Result<Job, Fatal> {
        let node = script.node;
        let mut job = Job {
            target: OsString::from_vec(context.name(node).to_vec()),
            dir: context.absolute(b""),
            join_stderr: script.is_parallel,
            stays_home: self.why_home(script, context).map(str::to_owned),
            ..Job::default()
        };
        if job.stays_home.is_some() {
            return Ok(job);
        }
        let lines = &*script.lines.make_contiguous();
        let call = self.interpreter.for_lines(lines, context.name(node), script.is_parallel);
        if context.options.has_cache {
            job.twin = self.twin(node, lines, !script.is_parallel, context);
        }
        if call.iter().map(Vec::len).sum::<usize>() > LONGEST_SCRIPT {
            return Ok(Job { stays_home: Some(TOO_LONG.to_owned()), ..job });
        }
        job.argv = in_pieces(call);
        let environment = context.makefile.environment(Some(&script.locals))?;
        let text = |bytes: &Vec<u8>| OsString::from_vec(bytes.clone());
        job.env = environment.iter().map(|(name, value)| (text(name), text(value))).collect();
        if let Some(Inherited { umask, descriptors }) = &self.inherited {
            job.umask = *umask;
            // Under `-j`, a local job's input is empty too.
            job.descriptors =
                descriptors.iter().copied().filter(|&it| it != 0 || !script.is_parallel).collect();
        }
        job.labels = labels(script, context)?;
        job.file = context.absolute_file(node);
        job.wants_accesses = wants_accesses;
        job.uncached = job.file.is_none() || guards_of(node, context).contains(Attributes::NOCACHE);
        let mut seen = HashSet::default();
        let sources = context.plan.written_sources(node).filter(|&source| seen.insert(source));
        job.sources = sources.filter_map(|source| context.absolute_file(source)).collect();
        Ok(job)
    }

    /// For a speculative run. `None` if the job stays here, or its expansion has an effect.
    pub fn describe_early(&self, mut script: Script, context: &mut Context) -> Option<Job> {
        let deferred = context.deferred.len();
        context.makefile.diagnostics.ban_side_effects();
        let job = script.expand_all(context).and_then(|()| self.describe(&mut script, true, context));
        let had_no_effect = context.makefile.diagnostics.allow_side_effects();
        context.deferred.truncate(deferred);
        job.ok().filter(|job| had_no_effect && job.stays_home.is_none() && !script.lines.is_empty())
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

/// `.NOEXPORT` and `.NOCACHE`, as given to the target by any of its names, or to a rule that it takes commands from.
fn guards_of(node: NodeId, context: &Context) -> Attributes {
    let graph = &context.makefile.graph;
    let rules = context.plan.rules_of(node);
    let mut found = context.plan.step(node).attributes;
    for &rule in rules {
        found |= graph[rule].attributes;
    }
    if !context.makefile.graph.guards.is_empty() {
        let file = context.file(node);
        let absolute = context.absolute(file).into_os_string().into_vec();
        let mut names = vec![graph.name(node), file, &absolute];
        names.extend(archive_member(file).into_iter().flat_map(<[_; 2]>::from));
        names.extend(rules.iter().map(|&rule| graph.name(rule)));
        for name in names {
            found |= context.makefile.graph.guards.of(name);
        }
    }
    found & Attributes::GUARDS
}

fn labels(script: &Script, context: &mut Context) -> Result<Vec<String>, Fatal> {
    let own = [b".WORKER_LABELS.", context.name(script.node).as_bytes()].concat();
    let text = context.makefile.raw_value(&own).unwrap_or_else(|| b"${.WORKER_LABELS}".to_vec());
    let words = context.makefile.expand_for(&text, context.at(script.node), &script.locals)?;
    Ok(words.to_str_lossy().split_whitespace().map(str::to_owned).collect())
}
