//! Decides what becomes of a ready target. The build loop carries the decision out.

use bstr::ByteSlice;
use ferry_makefile::{Attributes, Fatal, Makefile, NodeId};
use ferry_report::Console;
use foldhash::HashSet;

use super::aliases::Aliases;
use super::check_outs::CheckOuts;
use super::dates::Settled;
use super::freshness::Freshness;
use super::groups::Groups;
use crate::messages::notice;
use crate::options::Options;
use crate::plan::{Planner, Role, Targets};
use crate::schedule::{Scheduler, State};
use crate::times::Mtime;
use crate::{path, split_directory};

pub(crate) enum Decision {
    /// Nothing more is to be done for it.
    Settled(Settled),
    /// Its script is to run. Its file has this time.
    Run(Mtime),
    /// `-t`, likewise.
    Touch(Mtime),
    /// `-q` has its answer.
    OutOfDate,
    /// It is examined again when another target is done.
    Wait,
    /// It has gained sources, and is examined again when they are done.
    Replanned,
    /// It has neither a file nor a rule.
    Missing,
    /// The reason has been reported.
    Failed,
    /// The script that was to make it with another target has failed.
    FailedWithGroup,
}

pub(crate) struct Examiner<'a> {
    options: &'a Options,
    /// Whether several jobs may run at once.
    pub is_concurrent: bool,
    pub planner: Planner,
    pub freshness: Freshness<'a>,
    pub aliases: Aliases,
    pub groups: Groups,
    check_outs: CheckOuts<'a>,
    /// Targets for which a rule was sought a second time.
    retried: HashSet<NodeId>,
}

impl<'a> Examiner<'a> {
    pub fn new(options: &'a Options, shell: &'a [u8], makefile: &Makefile) -> Self {
        Examiner {
            options,
            is_concurrent: false,
            planner: Planner::new(makefile, &options.mach),
            freshness: Freshness::new(options, makefile.paths.object_directory()),
            aliases: Aliases::default(),
            groups: Groups::default(),
            check_outs: CheckOuts::new(options, shell),
            retried: HashSet::default(),
        }
    }

    pub fn examine(
        &mut self,
        node: NodeId,
        targets: &mut Targets<'_>,
        scheduler: &Scheduler,
        console: &mut Console,
    ) -> Result<Decision, Fatal> {
        targets.makefile.renew_budget();
        if targets.dialect().inference.patterns_trees_and_rcs {
            if let Some(leader) = self.groups.follow(node, &targets.plan, scheduler) {
                return Ok(self.share_run(node, leader, targets));
            }
            if let Some(settled) = self.check_outs.examine(node, &mut self.freshness, targets, console)? {
                return Ok(Decision::Settled(settled));
            }
        }
        let step = *targets.step(node);
        let has_rule = targets.plan.has_rule(node);
        if !has_rule && self.is_concurrent && self.aliases.wait(node, targets, scheduler) {
            return Ok(Decision::Wait);
        }
        if step.has(Attributes::MADE) {
            self.presume_sources_made(node, targets, scheduler);
        }
        let Some(time) = self.freshness.time_of(node, targets, console) else { return Ok(Decision::Failed) };
        let verdict = self.freshness.verdict(node, time, targets)?;
        let Some(verdict) =
            verdict.filter(|_| step.role != Role::Sccs || !is_being_edited(targets.file(node)))
        else {
            if self.options.debugs(b'm') {
                targets.debug(format!("`{}' is up to date", targets.name(node)));
            }
            let time = if step.is_member() { time.start_of_second() } else { time };
            return Ok(Decision::Settled(Settled { time, remade: false, changed: false }));
        };
        if self.options.debugs(b'm') {
            let why = self.freshness.describe(node, time, &verdict, targets);
            targets.debug(format!("`{}' is out of date: {why}", targets.name(node)));
        }
        if !has_rule && let Some(decision) = self.do_without_rule(node, time, targets, scheduler, console)? {
            return Ok(decision);
        }
        if self.options.explain {
            let why = self.freshness.describe(node, time, &verdict, targets);
            console.warn(escape_controls(&format!("making {}: {why}", targets.name_with_place(node))));
        }
        let needs_no_commands = targets.dialect().jobs.question_and_touch_need_no_commands;
        if self.options.question && needs_no_commands {
            Ok(Decision::OutOfDate)
        } else if self.options.touch && needs_no_commands && !step.has(Attributes::MAKE) {
            Ok(Decision::Touch(time))
        } else if !targets.plan.has_script(node) && targets.deferred_commands(node).is_empty() {
            Ok(self.remade(node, time, time, targets))
        } else if !targets.dialect().inference.patterns_trees_and_rcs {
            Ok(Decision::Run(time))
        } else if self.options.mach.only_checks_out {
            Ok(self.remade(node, Mtime::MISSING, Mtime::JUST_MADE, targets))
        } else {
            targets.plan.bring_home(node);
            self.groups.lead(node, &targets.plan);
            self.check_outs.fetch_sources(node, &mut self.freshness, targets, console)?;
            Ok(Decision::Run(time))
        }
    }

    /// For a target whose script has ended well. `before` is the time that its file had.
    pub fn after_script(
        &self,
        node: NodeId,
        before: Mtime,
        has_run_whole: bool,
        targets: &Targets<'_>,
    ) -> Decision {
        if self.options.runs_script_of(targets.step(node).attributes) {
            self.remade(node, before, Mtime::of(targets.file(node)), targets)
        } else if self.options.touch && !self.options.question && !has_run_whole {
            // A touch stands for commands that did not run. If each line had a `+`, there are none.
            Decision::Touch(before)
        } else {
            self.remade(node, before, Mtime::JUST_MADE, targets)
        }
    }

    /// Tidies up at the end of the build, however that came.
    pub fn finish(&mut self, targets: &mut Targets<'_>, scheduler: &Scheduler, console: &mut Console) {
        if self.options.runs_scripts() {
            self.freshness.archives.keep_stale(&mut self.planner, targets, scheduler, console);
        }
        self.check_outs.remove_all(targets, console);
    }

    fn remade(&self, node: NodeId, before: Mtime, after: Mtime, targets: &Targets<'_>) -> Decision {
        Decision::Settled(self.freshness.dates.remade(node, before, after, &targets.plan))
    }

    fn share_run(&self, node: NodeId, leader: State, targets: &mut Targets<'_>) -> Decision {
        match leader {
            State::Succeeded => targets.plan.bring_home(node),
            State::Failed => return Decision::FailedWithGroup,
            _ => return Decision::Wait,
        }
        if self.options.touch {
            return Decision::Touch(Mtime::MISSING);
        }
        let after =
            if self.options.runs_scripts() { Mtime::of(targets.name(node)) } else { Mtime::JUST_MADE };
        self.remade(node, Mtime::MISSING, after, targets)
    }

    /// The sources of a `.MADE` target are never planned or examined, but their times count.
    fn presume_sources_made(&mut self, node: NodeId, targets: &mut Targets<'_>, scheduler: &Scheduler) {
        for source in Vec::from_iter(targets.plan.written_sources(node)) {
            if !scheduler.is_finished(source) {
                targets.locate_file(source);
                self.freshness.dates.settled[source].time = targets.time(source);
            }
        }
    }

    /// `None` if the target can be treated like one with a rule.
    fn do_without_rule(
        &mut self,
        node: NodeId,
        time: Mtime,
        targets: &mut Targets<'_>,
        scheduler: &Scheduler,
        console: &mut Console,
    ) -> Result<Option<Decision>, Fatal> {
        let step = *targets.step(node);
        if step.has(Attributes::SPECIAL) {
            return Ok(None);
        }
        let may_have_appeared = !time.exists() && !step.is_phony() && targets.times.is_stale();
        if may_have_appeared && self.retried.insert(node) && self.planner.retry(node, targets)? {
            return Ok(Some(Decision::Replanned));
        }
        if let Some(default) = targets.special_with_commands(".DEFAULT") {
            targets.plan.use_default(node, default, &targets.makefile.graph);
            return Ok(None);
        }
        let is_declared = step.is_phony() && targets.dialect().names.phony_needs_no_rule;
        if time.exists() || is_declared || step.has(Attributes::OPTIONAL) {
            return Ok(None);
        }
        if step.has(Attributes::FROM_DEPEND) {
            forgive_stale(node, targets, console);
            return Ok(None);
        }
        let Some(target) = self.aliases.target_to_make(node, targets, scheduler) else {
            return Ok(Some(Decision::Missing));
        };
        self.planner.use_target(node, target, targets)?;
        Ok(Some(Decision::Replanned))
    }
}

/// A file that only a generated list of dependencies remembers is no error.
fn forgive_stale(node: NodeId, targets: &mut Targets<'_>, console: &mut Console) {
    let has_moved = targets.relocate_stale(node);
    match targets.special_with_commands(".STALE") {
        Some(stale) if targets.plan.stale.is_none() => {
            targets.plan.stale = Some(node);
            targets.plan.use_default(node, stale, &targets.makefile.graph);
        }
        Some(_) => {}
        None => {
            let at = targets.at(node);
            let file = targets.makefile.diagnostics.file_of(at).unwrap_or_default().as_bstr();
            let list = split_directory(file).1.as_bstr();
            let mut text = format!(
                "{}: {file}, {}: ignoring stale {list} for {}",
                console.program,
                at.line,
                targets.name(node)
            );
            if has_moved {
                text += &format!(", found {}", targets.file(node).as_bstr());
            }
            notice(targets.dialect(), console, text + "\n");
        }
    }
}

/// SCCS leaves a file writable only while someone has it out for editing.
fn is_being_edited(file: &[u8]) -> bool {
    path(file).metadata().is_ok_and(|metadata| !metadata.permissions().readonly())
}

/// A name must not start a line of its own, nor speak to the terminal.
fn escape_controls(line: &str) -> String {
    line.chars().map(|it| if it.is_control() { it.escape_debug().to_string() } else { it.into() }).collect()
}
