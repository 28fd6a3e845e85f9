//! Decides what becomes of a ready target. The build loop carries the decision out.

use bstr::ByteSlice;
use ferry_makefile::{Attributes, Fatal, NodeId};
use foldhash::HashSet;

use super::aliases::Aliases;
use super::check_outs::CheckOuts;
use super::freshness::{Freshness, describe};
use super::groups::Groups;
use crate::lines::escape_controls;
use crate::plan::{Context, Decision, Planner, Role, Settled};
use crate::schedule::{Scheduler, State};
use crate::times::Mtime;
use crate::{path, split_directory};

pub(crate) struct Examiner {
    /// Whether several jobs may run at once.
    pub is_concurrent: bool,
    pub planner: Planner,
    pub freshness: Freshness,
    pub aliases: Aliases,
    pub groups: Groups,
    check_outs: CheckOuts,
    /// Targets for which a rule was sought a second time.
    retried: HashSet<NodeId>,
}

impl Examiner {
    pub fn new(shell: &[u8], context: &Context) -> Self {
        Examiner {
            is_concurrent: false,
            planner: Planner::new(context),
            freshness: Freshness::new(context),
            aliases: Aliases::default(),
            groups: Groups::default(),
            check_outs: CheckOuts::new(shell),
            retried: HashSet::default(),
        }
    }

    pub fn examine(
        &mut self,
        node: NodeId,
        context: &mut Context,
        scheduler: &Scheduler,
    ) -> Result<Decision, Fatal> {
        context.makefile.renew_budget();
        if let Some(leader) = self.groups.follow(node, &context.plan, scheduler) {
            return Ok(share_run(node, leader, context));
        }
        if let Some(settled) = self.check_outs.examine(node, &mut self.freshness, context)? {
            return Ok(Decision::Settled(settled));
        }
        let step = *context.step(node);
        let has_rule = context.plan.has_rule(node);
        if !has_rule && self.is_concurrent && self.aliases.wait(node, context, scheduler) {
            return Ok(Decision::Wait);
        }
        if step.has(Attributes::MADE) {
            presume_sources_made(node, context, scheduler);
        }
        let Some(time) = self.freshness.time_of(node, context) else { return Ok(Decision::Failed) };
        let verdict = self.freshness.verdict(node, time, context)?;
        let Some(verdict) =
            verdict.filter(|_| step.role != Role::Sccs || !is_being_edited(context.file(node)))
        else {
            context.debug(b'm', format_args!("`{}' is up to date", context.name(node)));
            let time = if step.is_member() { time.start_of_second() } else { time };
            return Ok(Decision::Settled(Settled { time, remade: false, changed: false }));
        };
        if context.options.debugs(b'm') {
            let why = describe(node, time, &verdict, context);
            context.debug(b'm', format_args!("`{}' is out of date: {why}", context.name(node)));
        }
        if !has_rule && let Some(decision) = self.do_without_rule(node, time, context, scheduler)? {
            return Ok(decision);
        }
        if context.options.explain {
            let why = describe(node, time, &verdict, context);
            context
                .console
                .warn(escape_controls(&format!("making {}: {why}", context.name_with_place(node))));
        }
        let needs_no_commands = context.dialect().jobs.question_and_touch_need_no_commands;
        if context.options.question && needs_no_commands {
            Ok(Decision::OutOfDate)
        } else if context.options.touch && needs_no_commands && !step.has(Attributes::MAKE) {
            Ok(Decision::Touch(time))
        } else if !context.plan.has_script(node) && context.deferred_commands(node).is_empty() {
            Ok(Decision::Settled(context.remade(node, time, time)))
        } else if context.options.mach.only_checks_out {
            Ok(Decision::Settled(context.remade(node, Mtime::MISSING, Mtime::JUST_MADE)))
        } else {
            if context.dialect().inference.patterns_trees_and_rcs {
                context.plan.bring_home(node);
            }
            self.groups.lead(node, &context.plan);
            self.check_outs.fetch_sources(node, &mut self.freshness, context)?;
            Ok(Decision::Run(time))
        }
    }

    /// Tidies up at the end of the build, however that came.
    pub fn finish(&mut self, context: &mut Context, scheduler: &Scheduler) {
        if context.options.runs_scripts() {
            self.freshness.archives.keep_stale(&mut self.planner, context, scheduler);
        }
        self.check_outs.remove_all(context);
    }

    /// `None` if the target can be treated like one with a rule.
    fn do_without_rule(
        &mut self,
        node: NodeId,
        time: Mtime,
        context: &mut Context,
        scheduler: &Scheduler,
    ) -> Result<Option<Decision>, Fatal> {
        let step = *context.step(node);
        if step.has(Attributes::SPECIAL) {
            return Ok(None);
        }
        let may_have_appeared = !time.exists() && !step.is_phony() && context.times.is_stale();
        if may_have_appeared && self.retried.insert(node) && self.planner.retry(node, context)? {
            return Ok(Some(Decision::Replanned));
        }
        if let Some(default) = context.special_with_commands(".DEFAULT") {
            context.plan.use_default(node, default, &context.makefile.graph);
            return Ok(None);
        }
        let is_declared = step.is_phony() && context.dialect().names.phony_needs_no_rule;
        if time.exists() || is_declared || step.has(Attributes::OPTIONAL) {
            return Ok(None);
        }
        if step.has(Attributes::FROM_DEPEND) {
            forgive_stale(node, context);
            return Ok(None);
        }
        let Some(target) = self.aliases.target_to_make(node, context, scheduler) else {
            return Ok(Some(Decision::Missing));
        };
        self.planner.use_target(node, target, context)?;
        Ok(Some(Decision::Replanned))
    }
}

/// For a target whose script has ended well. `before` is the time that its file had.
pub fn after_script(node: NodeId, before: Mtime, has_run_whole: bool, context: &Context) -> Decision {
    if context.options.runs_script_of(context.step(node).attributes) {
        Decision::Settled(context.remade(node, before, Mtime::of(context.file(node))))
    } else if context.options.touch && !context.options.question && !has_run_whole {
        // A touch stands for commands that did not run. If each line had a `+`, there are none.
        Decision::Touch(before)
    } else {
        Decision::Settled(context.remade(node, before, Mtime::JUST_MADE))
    }
}

fn share_run(node: NodeId, leader: State, context: &mut Context) -> Decision {
    match leader {
        State::Succeeded => context.plan.bring_home(node),
        State::Failed => return Decision::FailedWithGroup,
        _ => return Decision::Wait,
    }
    if context.options.touch {
        return Decision::Touch(Mtime::MISSING);
    }
    let after = if context.options.runs_scripts() { Mtime::of(context.name(node)) } else { Mtime::JUST_MADE };
    Decision::Settled(context.remade(node, Mtime::MISSING, after))
}

/// The sources of a `.MADE` target are never planned or examined, but their times count.
fn presume_sources_made(node: NodeId, context: &mut Context, scheduler: &Scheduler) {
    for source in Vec::from_iter(context.plan.written_sources(node)) {
        if !scheduler.is_finished(source) {
            context.locate_file(source);
            context.dates.settled[source].time = context.time(source);
        }
    }
}

/// A file that only a generated list of dependencies remembers is no error.
fn forgive_stale(node: NodeId, context: &mut Context) {
    let has_moved = context.relocate_stale(node);
    match context.special_with_commands(".STALE") {
        Some(stale) if context.plan.stale.is_none() => {
            context.plan.stale = Some(node);
            context.plan.use_default(node, stale, &context.makefile.graph);
        }
        Some(_) => {}
        None => {
            let at = context.at(node);
            let file = context.makefile.diagnostics.file_of(at).unwrap_or_default().as_bstr();
            let list = split_directory(file).1.as_bstr();
            let program = &context.console.program;
            let mut text =
                format!("{program}: {file}, {}: ignoring stale {list} for {}", at.line, context.name(node));
            if has_moved {
                text += &format!(", found {}", context.file(node).as_bstr());
            }
            context.notice(text + "\n");
        }
    }
}

/// SCCS leaves a file writable only while someone has it out for editing.
fn is_being_edited(file: &[u8]) -> bool {
    path(file).metadata().is_ok_and(|metadata| !metadata.permissions().readonly())
}
