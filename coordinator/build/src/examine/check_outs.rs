//! The files that the Mach dialect checks out of RCS during a build, and removes at its end.

use bstr::ByteSlice;
use ferry_makefile::{Attributes, Fatal, NodeId};
use foldhash::HashSet;

use super::freshness::Freshness;
use crate::lines::Line;
use crate::mach::rcs::{check_out, check_out_command, locals};
use crate::options::DryRun;
use crate::plan::{Context, Settled};
use crate::schedule::Edges;
use crate::times::Mtime;
use crate::{cause, path};

#[derive(Default)]
pub(crate) struct CheckOuts {
    /// For the commands of `.RCSTIME`.
    shell: Vec<u8>,
    /// Sources that are only in RCS so far.
    absent: HashSet<NodeId>,
    /// The files to remove at the end, with the times that `co` left them.
    checked_out: Vec<(NodeId, Mtime)>,
}

impl CheckOuts {
    pub fn new(shell: &[u8]) -> Self {
        CheckOuts { shell: shell.to_vec(), ..CheckOuts::default() }
    }

    /// A file that is only in RCS has its history's time, and is checked out when a script needs it. `None` for a
    /// file that is to be examined as any other.
    pub fn examine(
        &mut self,
        node: NodeId,
        freshness: &mut Freshness,
        context: &mut Context,
    ) -> Result<Option<Settled>, Fatal> {
        let Some(history) = context.plan.histories.get(&node).cloned() else { return Ok(None) };
        let time = self.time_of_history(node, &history, context)?;
        let file = context.file(node);
        if let Ok(metadata) = path(file).metadata() {
            if !context.options.mach.checks_revisions || time <= Mtime::of(file) {
                return Ok(None);
            }
            if !metadata.permissions().readonly() {
                let warning = format!(
                    "warning: {} is older than {}, but is writable",
                    file.as_bstr(),
                    history.as_bstr()
                );
                context.console.warn(warning);
                return Ok(None);
            }
            self.fetch(node, freshness, context)?;
            return Ok(Some(context.remade(node, Mtime::MISSING, Mtime::JUST_MADE)));
        }
        let is_wanted_itself = context.options.mach.only_checks_out || context.plan.needed_by(node).is_none();
        if is_wanted_itself {
            self.fetch(node, freshness, context)?;
        } else {
            self.absent.insert(node);
        }
        let time = time.max(context.dates.newest_source(node, &context.plan));
        Ok(Some(Settled { time, remade: is_wanted_itself, changed: false }))
    }

    fn time_of_history(&self, node: NodeId, history: &[u8], context: &mut Context) -> Result<Mtime, Fatal> {
        let Some(rule) = context.special_with_commands(".RCSTIME") else { return Ok(Mtime::of(history)) };
        let locals = locals(history, context.name(node), Some(node));
        let makefile = &mut *context.makefile;
        let mut printed = Vec::new();
        for command in makefile.graph[rule].commands.clone() {
            let line = Line::new(makefile.expand_for(&command.text, command.at, &locals)?, command.at);
            let environment = makefile.environment(None)?;
            printed
                .extend(makefile.host.run(&self.shell, &line.text, &environment).unwrap_or_default().stdout);
        }
        printed.to_str_lossy().trim().parse().map(|seconds| Mtime::new(seconds, 0)).map_err(|_| {
            let message = format!(".RCSTIME printed no time for {}", history.as_bstr());
            let help = "it must print the seconds since 1970, and nothing else";
            makefile.diagnostics.refuse_at(makefile.graph[rule].at, b".RCSTIME", message, help)
        })
    }

    /// Also those behind sources that have no script, as a header's headers are.
    pub fn fetch_sources(
        &mut self,
        node: NodeId,
        freshness: &mut Freshness,
        context: &mut Context,
    ) -> Result<(), Fatal> {
        let mut seen = HashSet::default();
        let mut open = vec![node];
        while !self.absent.is_empty()
            && let Some(next) = open.pop()
        {
            for source in
                Vec::from_iter(context.plan.written_sources(next).filter(|&source| seen.insert(source)))
            {
                if self.absent.remove(&source) && !Mtime::of(context.name(source)).exists() {
                    self.fetch(source, freshness, context)?;
                    if context.options.runs_scripts() {
                        self.checked_out.push((source, Mtime::of(context.name(source))));
                    }
                }
                if !context.plan.has_script(source) {
                    open.push(source);
                }
            }
        }
        Ok(())
    }

    fn fetch(&self, node: NodeId, freshness: &mut Freshness, context: &mut Context) -> Result<(), Fatal> {
        let Some(history) = context.plan.histories.get(&node) else { return Ok(()) };
        let file = context.file(node).to_vec();
        let runs = context.options.runs_scripts();
        if (runs && !context.is_silent(node)) || context.options.dry_run != DryRun::None {
            let command = check_out_command(context.makefile, history, &file, Some(node))?;
            context.console.say([&command[..], b"\n"].concat());
        }
        if runs {
            let at = context.at(node);
            check_out(context.makefile, history, &file, Some(node), at)?;
            freshness.files_may_have_changed(context);
        }
        Ok(())
    }

    /// A file that has been changed since its check-out is someone's work, and stays.
    pub fn remove_all(&self, context: &mut Context) {
        let keeps_all = context.options.mach.keeps_check_outs || context.switches().all_precious;
        for &(node, time) in &self.checked_out {
            let file = context.name(node);
            if !keeps_all
                && !context.step(node).has(Attributes::PRECIOUS)
                && Mtime::of(file) == time
                && let Err(error) = std::fs::remove_file(path(file))
            {
                context.console.warn(format!("cannot remove {file}: {}", cause(&error)));
            }
        }
    }
}
