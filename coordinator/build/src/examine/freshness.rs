//! How new each target is, and why it is out of date: the times of files and members, and meta mode's verdicts.

use std::os::unix::fs::MetadataExt;

use bstr::ByteSlice;
use ferry_makefile::{Attributes, Fatal, NodeId, archive_member};
use ferry_report::Console;
use foldhash::{HashMap, HashSet};

use super::archives::Archives;
use super::dates::{Dates, Reason, Settled};
use super::locals::locals;
use super::meta::Meta;
use crate::archive::Archive;
use crate::options::{DryRun, Options};
use crate::plan::{Role, Targets};
use crate::table::Table;
use crate::times::Mtime;
use crate::{cause, path};

/// A tree that is wholly from the future needs no warning for each file.
const MOST_FUTURE_WARNINGS: usize = 10;
/// Of more sources, an explanation only counts the rest.
const MOST_SOURCES: usize = 5;

/// Why a target is out of date.
pub(super) enum Verdict {
    Dates(Reason),
    Meta(String),
}

pub(crate) struct Freshness<'a> {
    options: &'a Options,
    pub dates: Dates,
    pub archives: Archives,
    pub meta: Option<Meta<'a>>,
    /// The time of a `::` target before its first rule ran, by which all its rules are judged.
    before_rules: HashMap<NodeId, Mtime>,
    /// The plain files that were looked at beyond the job limit. `None` while there is none.
    seen_early: Option<Table<bool>>,
    /// The clock when it was last read.
    clock: Mtime,
    future_warnings: usize,
}

impl<'a> Freshness<'a> {
    pub fn new(options: &'a Options, objects: &[u8]) -> Self {
        Freshness {
            options,
            dates: Dates::default(),
            archives: Archives::default(),
            meta: Meta::new(options, objects),
            before_rules: HashMap::default(),
            seen_early: None,
            clock: Mtime::MISSING,
            future_warnings: 0,
        }
    }

    pub fn files_may_have_changed(&mut self, targets: &mut Targets<'_>) {
        targets.times.forget_all();
        targets.makefile.paths.forget_listings();
        self.archives.forget_untouched();
        if let Some(meta) = &mut self.meta {
            meta.forget_inputs();
        }
    }

    /// `None` if the target's archive cannot be read.
    pub(super) fn time_of(
        &mut self,
        node: NodeId,
        targets: &mut Targets<'_>,
        console: &mut Console,
    ) -> Option<Mtime> {
        let step = targets.step(node);
        if step.role == Role::Rules || step.has(Attributes::JOIN) {
            return Some(self.dates.newest_source(node, &targets.plan));
        }
        let time = match step.role {
            _ if step.is_phony() => return Some(Mtime::MISSING),
            Role::Member | Role::LooseMember => return self.archives.time_of(node, self.options, targets),
            Role::Rule { of } if let Some(&time) = self.before_rules.get(&of) => return Some(time),
            Role::Rule { of } => *self.before_rules.entry(of).or_insert(targets.time(of)),
            _ => targets.time(node),
        };
        if time > self.clock {
            self.clock = Mtime::now();
            let ahead = time.seconds() - self.clock.seconds();
            if ahead > 1 && self.future_warnings < MOST_FUTURE_WARNINGS {
                self.future_warnings += 1;
                let file = targets.file(node).as_bstr();
                console.warn(format!(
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
        targets: &mut Targets<'_>,
    ) -> Result<Option<Verdict>, Fatal> {
        match self.dates.verdict(node, time, &targets.plan) {
            Some(Reason::Source(source))
                if self.dates.settled[source].remade && self.is_only_tied_by_link(node, time, targets) => {}
            Some(reason) => return Ok(Some(Verdict::Dates(reason))),
            None => {}
        }
        let Some(meta) = &mut self.meta else { return Ok(None) };
        Ok(meta.verdict(node, time, &self.dates, targets)?.map(Verdict::Meta))
    }

    /// A source that has just changed outdates a target of the same clock tick. But a link has its source's time
    /// because it shares that file, and `ln` would fail if it ran again.
    fn is_only_tied_by_link(&self, node: NodeId, time: Mtime, targets: &Targets<'_>) -> bool {
        let step = targets.step(node);
        if step.role == Role::Rules || step.has(Attributes::JOIN) {
            return false;
        }
        let file = |node| path(targets.file(node));
        let identity = |node| file(node).metadata().ok().map(|status| (status.dev(), status.ino()));
        self.dates.newer_sources(node, time, &targets.plan).all(|source| {
            self.dates.settled[source].time == time
                && (file(node).is_symlink()
                    || identity(node).is_some_and(|own| Some(own) == identity(source)))
        })
    }

    /// For `--explain` and `-dm`.
    pub(super) fn describe(
        &self,
        node: NodeId,
        time: Mtime,
        verdict: &Verdict,
        targets: &Targets<'_>,
    ) -> String {
        let first = match *verdict {
            Verdict::Meta(ref why) => return why.clone(),
            Verdict::Dates(Reason::Missing) => return "it does not exist".to_owned(),
            Verdict::Dates(Reason::Phony) => return "it is phony".to_owned(),
            Verdict::Dates(Reason::Always) => return "its rule always runs".to_owned(),
            Verdict::Dates(Reason::Source(source)) => source,
        };
        let mut seen = HashSet::default();
        let mut sources = vec![first];
        sources.extend(self.dates.newer_sources(node, time, &targets.plan));
        sources.retain(|&source| seen.insert(source));
        let mut named = Vec::new();
        for &source in sources.iter().take(MOST_SOURCES) {
            let how = if self.dates.settled[source].remade { "was remade" } else { "is newer" };
            named.push(format!("`{}' {how}", targets.name(source)));
        }
        if sources.len() > MOST_SOURCES {
            named.push(format!("and {} more", sources.len() - MOST_SOURCES));
        }
        named.join(", ")
    }

    /// Whether the verdict on a target holds whatever the unfinished jobs write without saying so.
    pub fn can_judge_early(&mut self, node: NodeId, targets: &mut Targets<'_>) -> bool {
        let step = targets.step(node);
        if step.role != Role::File {
            return false;
        }
        let time = if step.is_phony() { Mtime::MISSING } else { targets.time(node) };
        let is_out_of_date = self.dates.verdict(node, time, &targets.plan).is_some();
        if targets.plan.has_script(node) {
            return is_out_of_date && !(time.exists() && self.may_use_newer_sources(node, time, targets));
        }
        let is_plain_file =
            time.exists() && !is_out_of_date && targets.plan.written_sources(node).next().is_none();
        if is_plain_file {
            self.seen_early.get_or_insert_default()[node] = true;
        }
        is_plain_file
    }

    /// `$?` would lack a source that is yet to be rewritten.
    fn may_use_newer_sources(&self, node: NodeId, time: Mtime, targets: &mut Targets<'_>) -> bool {
        let locals = locals(node, time, &self.dates, targets);
        targets.makefile.diagnostics.ban_side_effects();
        for command in Vec::from_iter(targets.commands(node).cloned()) {
            let _ = targets.makefile.expand_for(&command.text, command.at, &locals);
        }
        !targets.makefile.diagnostics.allow_side_effects() || locals.newer_sources_asked.get()
    }

    /// Looks again at those of a target's sources that were looked at early.
    pub fn refresh_sources(&mut self, node: NodeId, targets: &Targets<'_>) {
        let Some(seen_early) = &mut self.seen_early else { return };
        for source in targets.plan.written_sources(node) {
            if std::mem::take(&mut seen_early[source]) {
                let time = &mut self.dates.settled[source].time;
                *time = Mtime::of(targets.file(source)).max(*time);
            }
        }
    }

    /// `-t`. `None` if the file cannot be touched, which has been reported.
    pub fn touch(
        &mut self,
        node: NodeId,
        before: Mtime,
        targets: &mut Targets<'_>,
        console: &mut Console,
    ) -> Option<Settled> {
        let step = targets.step(node);
        let settled = self.dates.remade(node, before, Mtime::JUST_MADE, &targets.plan);
        if step.is_phony()
            || step.has(Attributes::JOIN | Attributes::EXEC | Attributes::OPTIONAL)
            || step.role == Role::Rules
        {
            return Some(settled);
        }
        let file = targets.file(node);
        if !(self.options.silent || targets.is_silent(node)) || self.options.dry_run != DryRun::None {
            console.say([b"touch ", file, b"\n"].concat());
        }
        if self.options.dry_run == DryRun::None {
            let touched = match archive_member(file) {
                Some((archive, member)) if step.is_member() => Archive::touch(archive, member),
                _ => touch_file(file),
            };
            self.files_may_have_changed(targets);
            if let Err(error) = touched {
                console.warn(format!("cannot touch `{}': {}", targets.name(node), cause(&error)));
                return None;
            }
        }
        Some(settled)
    }
}

fn touch_file(file: &[u8]) -> std::io::Result<()> {
    use rustix::fs::{AtFlags, CWD, Timespec, Timestamps, UTIME_NOW, utimensat};
    let now = Timespec { tv_sec: 0, tv_nsec: UTIME_NOW };
    match utimensat(CWD, file, &Timestamps { last_access: now, last_modification: now }, AtFlags::empty()) {
        Err(rustix::io::Errno::NOENT) => {
            std::fs::File::options().append(true).create(true).open(path(file)).map(drop)
        }
        touched => Ok(touched?),
    }
}
