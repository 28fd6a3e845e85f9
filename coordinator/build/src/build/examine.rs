//! What becomes of a target once its sources are done: nothing, a touch, or a job.

use std::os::unix::fs::{MetadataExt, PermissionsExt};

use ferry_makefile::{Attributes, Fatal, NodeId, archive_member};
use foldhash::HashMap;

use super::explain::Verdict;
use super::failure::Cause;
use super::{Build, Halt};
use crate::archive::Archive;
use crate::options::DryRun;
use crate::out_of_date::{Reason, Settled};
use crate::plan::Role;
use crate::times::Mtime;

/// A tree that is wholly from the future needs no warning for each file.
const MOST_FUTURE_WARNINGS: usize = 10;

#[derive(Default)]
pub(super) struct Memory {
    /// The time of a `::` target before its first rule ran, by which all its rules are judged.
    before_rules: HashMap<NodeId, Mtime>,
    /// The clock when it was last read.
    clock: Mtime,
    future_warnings: usize,
    /// The stale source whose job runs the commands of `.STALE`.
    pub stale: Option<NodeId>,
    /// Targets for which a rule was sought a second time.
    pub retried: foldhash::HashSet<NodeId>,
}

impl Build<'_> {
    pub(super) fn examine(&mut self, node: NodeId) {
        self.makefile.renew_budget();
        if self.plan.mach.is_some() && self.examine_mach(node) {
            return;
        }
        let step = *self.plan.step(node);
        let has_rule = step.operator.is_some() || self.plan.has_script(node);
        if !has_rule && self.limit > 1 && self.wait_for_target_behind(node) {
            return;
        }
        if step.attributes.contains(Attributes::MADE) {
            self.presume_sources_made(node);
        }
        let Some(time) = self.time_of(node) else { return };
        let verdict = match self.verdict(node, time) {
            Ok(verdict) => verdict,
            Err(fatal) => {
                self.scheduler.failed(node);
                return self.abort(fatal);
            }
        };
        let Some(verdict) = verdict.filter(|_| step.role != Role::Sccs || !self.is_being_edited(node)) else {
            self.debug(b'm', |build| format!("`{}' is up to date", build.name(node)));
            let time = if step.is_member() { time.start_of_second() } else { time };
            return self.settle(node, Settled { time, remade: false, changed: false });
        };
        self.debug(b'm', |build| {
            format!("`{}' is out of date: {}", build.name(node), build.describe_verdict(node, time, &verdict))
        });
        if !has_rule && !self.do_without_rule(node, time) {
            return;
        }
        if self.options.explain {
            self.explain(node, time, &verdict);
        }
        let needs_no_commands = self.dialect().jobs.question_and_touch_need_no_commands;
        let has_script = self.plan.has_script(node) || self.takes_deferred_commands(node);
        if self.options.question && needs_no_commands {
            self.stop_new_jobs(Halt::OutOfDate);
        } else if self.options.touch && needs_no_commands && !step.attributes.contains(Attributes::MAKE) {
            self.touch(node, time);
        } else if has_script {
            if self.plan.mach.is_none() || self.prepare_mach(node) {
                self.due.push_back((node, time));
            }
        } else {
            self.settle_remade(node, time, time);
        }
    }

    fn verdict(&mut self, node: NodeId, time: Mtime) -> Result<Option<Verdict>, Fatal> {
        let mut reason = self.dates.verdict(node, time, &self.plan);
        if matches!(reason, Some(Reason::Remade(_))) && self.is_only_tied_by_link(node, time) {
            reason = None;
        }
        match reason {
            None if self.options.meta.is_some() => Ok(self.meta_verdict(node, time)?.map(Verdict::Meta)),
            reason => Ok(reason.map(Verdict::Dates)),
        }
    }

    /// A source that has just changed outdates a target of the same clock tick. But a link has its source's time
    /// because it shares that file, and `ln` would fail if it ran again.
    fn is_only_tied_by_link(&self, node: NodeId, time: Mtime) -> bool {
        let step = self.plan.step(node);
        if step.role == Role::Rules || step.attributes.contains(Attributes::JOIN) {
            return false;
        }
        let file = |node| crate::path(self.plan.path(node, &self.makefile.graph));
        let identity = |node| file(node).metadata().ok().map(|status| (status.dev(), status.ino()));
        let is_tied = |source| {
            self.dates.settled[source].time == time
                && (file(node).is_symlink()
                    || identity(node).is_some_and(|own| Some(own) == identity(source)))
        };
        self.plan
            .written_sources(node)
            .filter(|&source| self.dates.outdates(source, time, &self.plan))
            .all(is_tied)
    }

    /// `None` if the target has failed, because its archive cannot be read.
    fn time_of(&mut self, node: NodeId) -> Option<Mtime> {
        let step = self.plan.step(node);
        let time = match step.role {
            Role::Rules => return Some(self.dates.newest_source(node, &self.plan)),
            _ if step.attributes.contains(Attributes::JOIN) => {
                return Some(self.dates.newest_source(node, &self.plan));
            }
            _ if step.is_phony() => return Some(Mtime::MISSING),
            Role::Member | Role::LooseMember => return self.time_of_member(node),
            Role::Rule { of } if self.examined.before_rules.contains_key(&of) => {
                return self.examined.before_rules.get(&of).copied();
            }
            Role::Rule { of } => {
                let time = self.times.get(of, self.plan.path(of, &self.makefile.graph));
                *self.examined.before_rules.entry(of).or_insert(time)
            }
            _ => self.times.get(node, self.plan.path(node, &self.makefile.graph)),
        };
        if time > self.examined.clock {
            self.check_against_clock(node, time);
        }
        Some(time)
    }

    fn check_against_clock(&mut self, node: NodeId, time: Mtime) {
        self.examined.clock = Mtime::now();
        let ahead = time.seconds() - self.examined.clock.seconds();
        if ahead > 1 && self.examined.future_warnings < MOST_FUTURE_WARNINGS {
            self.examined.future_warnings += 1;
            let file = String::from_utf8_lossy(self.plan.path(node, &self.makefile.graph)).into_owned();
            self.warn(format_args!(
                "warning: `{file}' was modified {ahead} s in the future; check the clock, or touch the file"
            ));
        }
    }

    fn presume_sources_made(&mut self, node: NodeId) {
        for source in self.plan.written_sources(node).collect::<Vec<_>>() {
            if !self.scheduler.state(source).is_final() {
                self.plan.locate_file(source, self.makefile, &mut self.times);
                let time = self.times.get(source, self.plan.path(source, &self.makefile.graph));
                self.dates.settled[source].time = time;
            }
        }
    }

    /// SCCS leaves a file writable only while someone has it out for editing.
    fn is_being_edited(&self, node: NodeId) -> bool {
        let file = crate::path(self.plan.path(node, &self.makefile.graph));
        file.metadata().is_ok_and(|metadata| metadata.permissions().mode() & 0o222 != 0)
    }

    pub(super) fn takes_deferred_commands(&self, node: NodeId) -> bool {
        !self.deferred.is_empty() && self.makefile.graph.name(node) == b".END"
    }

    /// `-t`
    pub(super) fn touch(&mut self, node: NodeId, before: Mtime) {
        let step = self.plan.step(node);
        let exempt = Attributes::JOIN | Attributes::EXEC | Attributes::OPTIONAL;
        if step.is_phony() || step.attributes.intersects(exempt) || step.role == Role::Rules {
            return self.settle_remade(node, before, Mtime::JUST_MADE);
        }
        let file = self.plan.path(node, &self.makefile.graph).to_vec();
        let member = archive_member(&file).filter(|_| step.is_member());
        if !self.is_silent(node) || self.options.dry_run != DryRun::None {
            self.resources.console.say([b"touch ", &file[..], b"\n"].concat());
        }
        if self.options.dry_run == DryRun::None {
            let touched =
                member.map_or_else(|| touch_file(&file), |(archive, member)| Archive::touch(archive, member));
            self.files_may_have_changed();
            if let Err(error) = touched {
                self.warn(format_args!("cannot touch `{}': {}", self.name(node), crate::cause(&error)));
                return self.fail(node, Cause::Other);
            }
        }
        self.settle_remade(node, before, Mtime::JUST_MADE);
    }

    pub(super) fn files_may_have_changed(&mut self) {
        self.times.forget_all();
        self.makefile.paths.forget_listings();
        self.archives.forget_untouched();
        self.meta.forget_inputs();
    }

    /// A target that was out of date has been dealt with, and its file now has the time `after`.
    pub(super) fn settle_remade(&mut self, node: NodeId, before: Mtime, after: Mtime) {
        let step = self.plan.step(node);
        let is_a_file = after.exists() && !step.is_member() && !step.attributes.contains(Attributes::JOIN);
        let time = if is_a_file && !step.is_phony() { after } else { Mtime::JUST_MADE };
        let changed = match step.role {
            Role::Rules => self.plan.written_sources(node).any(|rule| self.dates.settled[rule].changed),
            _ => time != before,
        };
        self.settle(node, Settled { time, remade: true, changed });
    }

    pub(super) fn settle(&mut self, node: NodeId, settled: Settled) {
        self.dates.settled[node] = settled;
        self.scheduler.succeeded(node);
        self.pass_rehearsal(node);
        self.release_sharers(node);
        self.release_aliases(node);
    }
}

fn touch_file(file: &[u8]) -> std::io::Result<()> {
    use rustix::fs::{AtFlags, CWD, Timespec, Timestamps, UTIME_NOW, utimensat};
    let now = Timespec { tv_sec: 0, tv_nsec: UTIME_NOW };
    match utimensat(CWD, file, &Timestamps { last_access: now, last_modification: now }, AtFlags::empty()) {
        Err(rustix::io::Errno::NOENT) => {
            std::fs::File::options().append(true).create(true).open(crate::path(file)).map(drop)
        }
        touched => Ok(touched?),
    }
}
