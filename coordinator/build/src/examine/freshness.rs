//! How new each target is, and why it is out of date: the times of files and members, and meta mode's verdicts.

use std::os::unix::fs::MetadataExt;

use bstr::ByteSlice;
use ferry_makefile::{Attributes, Fatal, NodeId, archive_member};
use foldhash::HashMap;

use super::archives::Archives;
use super::locals::locals;
use super::meta::Meta;
use crate::archive::Archive;
use crate::options::DryRun;
use crate::plan::{Context, Reason, Role, Settled};
use crate::table::Table;
use crate::times::{Mtime, touch_file};
use crate::{cause, path};

/// A tree that is wholly from the future needs no warning for each file.
const MOST_FUTURE_WARNINGS: usize = 10;

#[derive(Default)]
pub(crate) struct Freshness {
    pub archives: Archives,
    pub meta: Option<Meta>,
    /// The time of a `::` target before its first rule ran, by which all its rules are judged.
    before_rules: HashMap<NodeId, Mtime>,
    /// The plain files that were looked at beyond the job limit. `None` while there is none.
    seen_early: Option<Table<bool>>,
    /// The clock when it was last read.
    clock: Mtime,
    future_warnings: usize,
}

impl Freshness {
    pub fn new(context: &Context) -> Self {
        Freshness { meta: Meta::new(context), ..Freshness::default() }
    }

    pub fn files_may_have_changed(&mut self, context: &mut Context) {
        context.times.forget_all();
        context.makefile.paths.forget_listings();
        self.archives.forget_untouched();
        if let Some(meta) = &mut self.meta {
            meta.forget_inputs();
        }
    }

    /// `None` if the target's archive cannot be read.
    pub(super) fn time_of(&mut self, node: NodeId, context: &mut Context) -> Option<Mtime> {
        let step = context.step(node);
        if step.role == Role::Rules || step.has(Attributes::JOIN) {
            return Some(context.dates.newest_source(node, &context.plan));
        }
        let time = match step.role {
            _ if step.is_phony() => return Some(Mtime::MISSING),
            Role::Member | Role::LooseMember => return self.archives.time_of(node, context),
            Role::Rule { of } if let Some(&time) = self.before_rules.get(&of) => return Some(time),
            Role::Rule { of } => *self.before_rules.entry(of).or_insert(context.time(of)),
            _ => context.time(node),
        };
        if time > self.clock {
            self.clock = Mtime::now();
            let ahead = time.seconds() - self.clock.seconds();
            if ahead > 1 && self.future_warnings < MOST_FUTURE_WARNINGS {
                self.future_warnings += 1;
                let file = context.file(node).as_bstr();
                context.console.warn(format!(
                    "warning: `{file}' was modified {ahead} s in the future; check the clock, or touch the file"
                ));
            }
        }
        Some(time)
    }

    pub(super) fn verdict(
        &mut self,
        node: NodeId,
        time: Mtime,
        context: &mut Context,
    ) -> Result<Option<Reason>, Fatal> {
        match context.dates.verdict(node, time, &context.plan) {
            Some(Reason::Source(source))
                if context.dates.settled[source].remade && is_only_tied_by_link(node, time, context) => {}
            Some(reason) => return Ok(Some(reason)),
            None => {}
        }
        let Some(meta) = &mut self.meta else { return Ok(None) };
        Ok(meta.verdict(node, time, context)?.map(Reason::Meta))
    }

    /// Whether the verdict on a target holds whatever the unfinished jobs write without saying so.
    pub fn can_judge_early(&mut self, node: NodeId, context: &mut Context) -> bool {
        let step = context.step(node);
        if step.role != Role::File {
            return false;
        }
        let time = if step.is_phony() { Mtime::MISSING } else { context.time(node) };
        let is_out_of_date = context.dates.verdict(node, time, &context.plan).is_some();
        if context.plan.has_script(node) {
            return is_out_of_date && !(time.exists() && may_use_newer_sources(node, time, context));
        }
        let is_plain_file =
            time.exists() && !is_out_of_date && context.plan.written_sources(node).next().is_none();
        if is_plain_file {
            self.seen_early.get_or_insert_default()[node] = true;
        }
        is_plain_file
    }

    /// Looks again at those of a target's sources that were looked at early.
    pub fn refresh_sources(&mut self, node: NodeId, context: &mut Context) {
        let Some(seen_early) = &mut self.seen_early else { return };
        for source in context.plan.written_sources(node) {
            if std::mem::take(&mut seen_early[source]) {
                let time = Mtime::of(context.file(source)).max(context.dates.settled[source].time);
                context.dates.settled[source].time = time;
            }
        }
    }

    /// `-t`. `None` if the file cannot be touched, which has been reported.
    pub fn touch(&mut self, node: NodeId, before: Mtime, context: &mut Context) -> Option<Settled> {
        let step = *context.step(node);
        let settled = context.remade(node, before, Mtime::JUST_MADE);
        if step.is_phony()
            || step.has(Attributes::JOIN | Attributes::EXEC | Attributes::OPTIONAL)
            || step.role == Role::Rules
        {
            return Some(settled);
        }
        let file = &context.file(node).to_vec()[..];
        if !context.is_silent(node) || context.options.dry_run != DryRun::None {
            context.console.say([b"touch ", file, b"\n"].concat());
        }
        if context.options.dry_run == DryRun::None {
            let touched = match archive_member(file) {
                Some((archive, member)) if step.is_member() => Archive::touch(archive, member),
                _ => touch_file(file),
            };
            self.files_may_have_changed(context);
            if let Err(error) = touched {
                context.console.warn(format!("cannot touch `{}': {}", context.name(node), cause(&error)));
                return None;
            }
        }
        Some(settled)
    }
}

/// A source that has just changed outdates a target of the same clock tick. But a link has its source's time
/// because it shares that file, and `ln` would fail if it ran again.
fn is_only_tied_by_link(node: NodeId, time: Mtime, context: &Context) -> bool {
    let step = context.step(node);
    if step.role == Role::Rules || step.has(Attributes::JOIN) {
        return false;
    }
    let file = |node| path(context.file(node));
    let identity = |node| file(node).metadata().ok().map(|status| (status.dev(), status.ino()));
    context.dates.newer_sources(node, time, &context.plan).all(|source| {
        context.dates.settled[source].time == time
            && (file(node).is_symlink() || identity(node).is_some_and(|own| Some(own) == identity(source)))
    })
}

/// For `--explain` and `-dm`.
pub(super) fn describe(node: NodeId, time: Mtime, verdict: &Reason, context: &Context) -> String {
    let first = match *verdict {
        Reason::Meta(ref why) => return why.clone(),
        Reason::Missing => return "it does not exist".to_owned(),
        Reason::Phony => return "it is phony".to_owned(),
        Reason::Always => return "its rule always runs".to_owned(),
        Reason::Source(source) => source,
    };
    let mut sources = vec![first];
    sources.extend(context.dates.newer_sources(node, time, &context.plan));
    context.dates.describe(sources, |source| context.name(source))
}

/// `$?` would lack a source that is yet to be rewritten.
fn may_use_newer_sources(node: NodeId, time: Mtime, context: &mut Context) -> bool {
    let locals = locals(node, time, context);
    context.makefile.diagnostics.ban_side_effects();
    for command in Vec::from_iter(context.commands(node).cloned()) {
        let _ = context.makefile.expand_for(&command.text, command.at, &locals);
    }
    !context.makefile.diagnostics.allow_side_effects() || locals.newer_sources_asked.get()
}
