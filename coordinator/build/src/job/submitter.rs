//! What the executor is told of a make, and of each job apart from its command.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;

use ferry_exec::{Executor, Job, Layout, Ticket};
use ferry_makefile::{Attributes, Environment, NodeId, archive_member};
use foldhash::{HashMap, HashSet};

use super::outline::outline;
use crate::local::inherited;
use crate::local::jobserver::Jobserver;
use crate::local::system::current_umask;
use crate::plan::Context;

/// Linux gives arguments and environment 2 MiB together, at the usual size of stack.
pub(crate) const LONGEST_SCRIPT: usize = 1 << 20;
pub(crate) const TOO_LONG: &str = "script too long to send";

/// What a local job would get from the make's own process.
struct Inherited {
    umask: u32,
    descriptors: Vec<u32>,
}

#[derive(Default)]
pub(crate) struct Submitter {
    /// Known once the layout has been announced.
    inherited: Option<Inherited>,
    /// Each target's job since the last outline, where outlines are sent.
    pub tickets: HashMap<NodeId, Ticket>,
    /// Since the last job was submitted.
    pub has_run_command: bool,
}

impl Submitter {
    /// Comes before each job is described, and acts before the first.
    pub fn announce(
        &mut self,
        layout: impl FnOnce() -> Layout,
        jobserver: Option<&Jobserver>,
        executor: &mut dyn Executor,
    ) {
        if self.inherited.is_none() {
            let mut descriptors = inherited::descriptors();
            descriptors.retain(|number| jobserver.is_none_or(|it| !it.descriptors().contains(number)));
            self.inherited = Some(Inherited { umask: current_umask(), descriptors });
            executor.announce(&layout());
        }
    }

    /// Follows the making of some goals, before anything else is made.
    pub fn send_outline(&mut self, goals: &[NodeId], context: &mut Context, executor: &mut dyn Executor) {
        if context.options.studies_jobs {
            executor.outline(outline(goals, &std::mem::take(&mut self.tickets), context));
        }
    }

    /// A job that may not leave this machine.
    pub fn kept_home(&self, node: NodeId, reason: &str, context: &Context) -> Job {
        Job {
            target: OsString::from_vec(context.name(node).to_vec()),
            dir: context.absolute(b""),
            stays_home: Some(reason.to_owned()),
            ..Job::default()
        }
    }

    /// All of a job but its command. `has_input` says whether a local run might have the make's standard input.
    pub fn travelling(
        &self,
        node: NodeId,
        environment: &Environment,
        has_input: bool,
        context: &Context,
    ) -> Job {
        let text = |bytes: &Vec<u8>| OsString::from_vec(bytes.clone());
        let mut seen = HashSet::default();
        let sources = context.plan.written_sources(node).filter(|&source| seen.insert(source));
        let file = context.absolute_file(node);
        let mut job = Job {
            env: environment.iter().map(|(name, value)| (text(name), text(value))).collect(),
            uncached: file.is_none() || guards_of(node, context).contains(Attributes::NOCACHE),
            file,
            sources: sources.filter_map(|source| context.absolute_file(source)).collect(),
            stays_home: None,
            ..self.kept_home(node, "", context)
        };
        if let Some(Inherited { umask, descriptors }) = &self.inherited {
            job.umask = *umask;
            job.descriptors = descriptors.iter().copied().filter(|&it| it != 0 || has_input).collect();
        }
        job
    }
}

/// `.NOEXPORT` and `.NOCACHE`, as given to the target by any of its names, or to a rule that it takes commands from.
pub(crate) fn guards_of(node: NodeId, context: &Context) -> Attributes {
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
