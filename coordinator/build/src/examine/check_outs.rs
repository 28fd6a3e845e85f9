//! The files that the Mach dialect checks out of RCS during a build, and removes at its end.

use bstr::ByteSlice;
use ferry_makefile::{Attributes, Fatal, NodeId};
use ferry_report::Console;
use foldhash::HashSet;

use super::dates::Settled;
use super::freshness::Freshness;
use crate::lines::Line;
use crate::mach::rcs::{check_out, check_out_command, locals};
use crate::messages::report_error;
use crate::options::{DryRun, Options};
use crate::plan::Targets;
use crate::schedule::Edges;
use crate::times::Mtime;
use crate::{cause, path};

pub(crate) struct CheckOuts<'a> {
    options: &'a Options,
    /// For the commands of `.RCSTIME`.
    shell: &'a [u8],
    /// Sources that are only in RCS so far.
    absent: HashSet<NodeId>,
    /// The files to remove at the end, with the times that `co` left them.
    checked_out: Vec<(NodeId, Mtime)>,
}

impl<'a> CheckOuts<'a> {
    pub fn new(options: &'a Options, shell: &'a [u8]) -> Self {
        CheckOuts { options, shell, absent: HashSet::default(), checked_out: Vec::new() }
    }

    /// A file that is only in RCS has its history's time, and is checked out when a script needs it. `None` for a
    /// file that is to be examined as any other.
    pub fn examine(
        &mut self,
        node: NodeId,
        freshness: &mut Freshness<'_>,
        targets: &mut Targets<'_>,
        console: &mut Console,
    ) -> Result<Option<Settled>, Fatal> {
        let Some(history) = targets.plan.histories.get(&node).cloned() else { return Ok(None) };
        let time = self.time_of_history(node, &history, targets)?;
        let file = targets.file(node);
        if let Ok(metadata) = path(file).metadata() {
            if !self.options.mach.checks_revisions || time <= Mtime::of(file) {
                return Ok(None);
            }
            if !metadata.permissions().readonly() {
                console.warn(format!(
                    "warning: {} is older than {}, but is writable",
                    file.as_bstr(),
                    history.as_bstr()
                ));
                return Ok(None);
            }
            self.fetch(node, freshness, targets, console)?;
            return Ok(Some(freshness.dates.remade(node, Mtime::MISSING, Mtime::JUST_MADE, &targets.plan)));
        }
        let is_wanted_itself = self.options.mach.only_checks_out || targets.plan.needed_by(node).is_none();
        if is_wanted_itself {
            self.fetch(node, freshness, targets, console)?;
        } else {
            self.absent.insert(node);
        }
        let time = time.max(freshness.dates.newest_source(node, &targets.plan));
        Ok(Some(Settled { time, remade: is_wanted_itself, changed: false }))
    }

    fn time_of_history(
        &self,
        node: NodeId,
        history: &[u8],
        targets: &mut Targets<'_>,
    ) -> Result<Mtime, Fatal> {
        let Some(rule) = targets.special_with_commands(".RCSTIME") else { return Ok(Mtime::of(history)) };
        let locals = locals(history, targets.name(node), Some(node));
        let makefile = &mut *targets.makefile;
        let mut printed = Vec::new();
        for command in makefile.graph[rule].commands.clone() {
            let line = Line::new(makefile.expand_for(&command.text, command.at, &locals)?, command.at);
            let environment = makefile.environment(None)?;
            printed
                .extend(makefile.host.run(self.shell, &line.text, &environment).unwrap_or_default().stdout);
        }
        printed.to_str_lossy().trim().parse().map(|seconds| Mtime::new(seconds, 0)).map_err(|_| {
            let message = format!(".RCSTIME printed no time for {}", history.as_bstr());
            let help = "it must print the seconds since 1970, and nothing else";
            report_error(makefile, makefile.graph[rule].at, b".RCSTIME", message, help)
        })
    }

    /// Also those behind sources that have no script, as a header's headers are.
    pub fn fetch_sources(
        &mut self,
        node: NodeId,
        freshness: &mut Freshness<'_>,
        targets: &mut Targets<'_>,
        console: &mut Console,
    ) -> Result<(), Fatal> {
        let mut seen = HashSet::default();
        let mut open = vec![node];
        while !self.absent.is_empty()
            && let Some(next) = open.pop()
        {
            for source in
                Vec::from_iter(targets.plan.written_sources(next).filter(|&source| seen.insert(source)))
            {
                if self.absent.remove(&source) && !Mtime::of(targets.name(source)).exists() {
                    self.fetch(source, freshness, targets, console)?;
                    if self.options.runs_scripts() {
                        self.checked_out.push((source, Mtime::of(targets.name(source))));
                    }
                }
                if !targets.plan.has_script(source) {
                    open.push(source);
                }
            }
        }
        Ok(())
    }

    fn fetch(
        &self,
        node: NodeId,
        freshness: &mut Freshness<'_>,
        targets: &mut Targets<'_>,
        console: &mut Console,
    ) -> Result<(), Fatal> {
        let Some(history) = targets.plan.histories.get(&node) else { return Ok(()) };
        let file = targets.file(node).to_vec();
        let runs = self.options.runs_scripts();
        if (runs && !self.options.silent && !targets.is_silent(node)) || self.options.dry_run != DryRun::None
        {
            let command = check_out_command(targets.makefile, history, &file, Some(node))?;
            console.say([&command[..], b"\n"].concat());
        }
        if runs {
            let at = targets.at(node);
            check_out(targets.makefile, history, &file, Some(node), at)?;
            freshness.files_may_have_changed(targets);
        }
        Ok(())
    }

    /// A file that has been changed since its check-out is someone's work, and stays.
    pub fn remove_all(&self, targets: &Targets<'_>, console: &mut Console) {
        let keeps_all = self.options.mach.keeps_check_outs || targets.makefile.switches.all_precious;
        for &(node, time) in &self.checked_out {
            let file = targets.name(node);
            if !keeps_all
                && !targets.step(node).has(Attributes::PRECIOUS)
                && Mtime::of(file) == time
                && let Err(error) = std::fs::remove_file(path(file))
            {
                console.warn(format!("cannot remove {file}: {}", cause(&error)));
            }
        }
    }
}
