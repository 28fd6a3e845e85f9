//! The order of a commit's steps. The target comes after all else, so that even a make which knows nothing of the
//! journal finds it out of date after a crash. Only the old names of moved files outlast it.

use std::collections::HashSet;
use std::path::{Path, PathBuf};

use ferry_model::{Rejection, Stamp, Status, bytes_of};

use super::plan::Plan;
use super::stage::{Alteration, Placement};
use super::stamper::Stamper;
use super::step::{Action, DirectoryUpdate, Step};
use super::transaction::{Transaction, Work};

struct Sequence<'s, 'j> {
    plan: &'s Plan<'s>,
    stamper: &'s Stamper,
    transaction: &'s mut Transaction<'j>,
    /// A target that is a new directory is filled under this name, and then renamed.
    hidden: Option<(&'s Path, PathBuf)>,
    steps: Vec<(Step, Work)>,
}

pub fn steps<'s>(
    plan: &'s Plan<'s>,
    stamper: &'s Stamper,
    placements: Vec<Placement<'_>>,
    alterations: Vec<Alteration<'_>>,
    transaction: &'s mut Transaction<'_>,
) -> Result<Vec<(Step, Work)>, Rejection> {
    let changes = plan.changes;
    let is_target = |path: &Path| Some(path) == plan.target;
    let is_filled = |target: &&Path| {
        plan.lasting(target).is_none()
            && changes.paths().any(|path| path.parent() == Some(target) && !plan.removes(path))
    };
    let hidden = plan
        .target
        .filter(is_filled)
        .map(|target| (target, transaction.name_for_a_step(plan.anchor(target))));
    let mut sequence = Sequence { plan, stamper, transaction, hidden, steps: Vec::new() };

    let directories = changes.directories.iter().map(|directory| directory.path.as_path());
    let named: HashSet<&Path> = directories.chain(changes.leaves()).collect();
    let moved: HashSet<&Path> =
        changes.files.iter().filter_map(|file| file.origin.as_deref()).flat_map(Path::ancestors).collect();
    let (in_the_way, others): (Vec<_>, Vec<_>) =
        plan.outermost_removals().partition(|path| named.contains(path));
    let (moved, dropped): (Vec<_>, Vec<_>) = others.into_iter().partition(|path| moved.contains(path));
    let stays_the_target =
        |it: &Alteration<'_>| is_target(it.origin) && it.file.names.iter().any(|name| is_target(name));
    let (target_alterations, alterations): (Vec<_>, Vec<_>) =
        alterations.into_iter().partition(stays_the_target);
    let (target_placements, placements): (Vec<_>, Vec<_>) =
        placements.into_iter().partition(|it| is_target(it.name));

    for alteration in alterations {
        sequence.alter(&alteration, alteration.origin);
    }
    sequence.remove(&in_the_way);
    for directory in changes.directories.iter().filter(|directory| plan.lasting(&directory.path).is_none()) {
        let step = Step::new(Action::MakeDirectory, &sequence.actual(&directory.path), None, None);
        sequence.push(step, Work::Mode(directory.mode));
    }
    for placement in placements {
        sequence.place(placement)?;
    }
    sequence.remove(&dropped);
    for alteration in target_alterations {
        sequence.alter_target(&alteration);
    }
    for placement in target_placements {
        sequence.place(placement)?;
    }
    if let Some((target, name)) = sequence.hidden.take() {
        sequence.push(Step::new(Action::Move, &name, Some(target), None), Work::None);
    }
    sequence.remove(&moved);
    Ok(sequence.steps)
}

impl Sequence<'_, '_> {
    fn actual(&self, path: &Path) -> PathBuf {
        match self.hidden.as_ref().and_then(|(target, name)| Some((path.strip_prefix(target).ok()?, name))) {
            Some((below, name)) => name.iter().chain(below).collect(),
            None => path.to_owned(),
        }
    }

    fn push(&mut self, step: Step, work: Work) {
        if step.action() != Action::Alter
            && let Some(dir) = step.path().parent().filter(|dir| self.plan.lasting(dir).is_some())
        {
            self.transaction.disturb(dir);
        }
        self.steps.push((step, work));
    }

    /// Nothing is deleted until every step has been done.
    fn remove(&mut self, paths: &[&Path]) {
        for path in paths {
            let backup = self.transaction.name_for_a_step(self.plan.anchor(path));
            let inode = self.plan.status(path).map(|status| status.inode);
            self.push(Step::new(Action::Move, path, Some(&backup), inode), Work::None);
        }
    }

    fn place(&mut self, Placement { name, staged, status, is_new }: Placement<'_>) -> Result<(), Rejection> {
        let mut backup = None;
        if self.plan.lasting(name).is_some() {
            let second_name = self.transaction.name_in(self.plan.anchor(name))?;
            match self.plan.fs.hard_link(name, &second_name) {
                Ok(()) => backup = Some(second_name),
                // The file system has no hard links, or the file is another user's.
                Err(_) => self.remove(&[name]),
            }
        }
        let action = if backup.is_some() { Action::Replace } else { Action::Add };
        let step = Step::new(action, &self.actual(name), backup.as_deref(), Some(status.inode));
        self.push(if is_new { step.of(&status) } else { step }, Work::Place(staged));
        Ok(())
    }

    /// The file can be reached at `path` by then.
    fn alter(&mut self, Alteration { origin, file, copy }: &Alteration<'_>, path: &Path) {
        let old = self.plan.status(origin).unwrap_or_default();
        let mode = Some(file.mode).filter(|&mode| mode != old.permissions());
        let stamp = match file.stamp {
            Stamp::Kept if file.content.is_some() => {
                Stamp::Set { accessed: old.accessed, modified: old.modified }
            }
            stamp => self.stamper.ours(stamp),
        };
        let step = Step::new(Action::Alter, path, copy.as_deref(), Some(old.inode)).of(&old);
        self.push(step, Work::Alter { content: file.content, mode, stamp });
    }

    /// A target loses its name while it is written, so that it never looks made too soon.
    fn alter_target(&mut self, alteration: &Alteration<'_>) {
        let target = alteration.origin;
        if alteration.file.content.is_none() {
            return self.alter(alteration, target);
        }
        let name = self.transaction.name_for_a_step(self.plan.anchor(target));
        let inode = self.plan.status(target).map(|status| status.inode);
        self.push(Step::new(Action::Move, target, Some(&name), inode), Work::None);
        self.alter(alteration, &name);
        self.push(Step::new(Action::Move, &name, Some(target), inode), Work::None);
    }
}

/// Modes come last and innermost first, since one may forbid what comes after it.
pub fn directories_after(
    plan: &Plan<'_>,
    stamper: &Stamper,
    transaction: &Transaction<'_>,
) -> Vec<DirectoryUpdate> {
    let update = |path: &Path, mode, stamp| {
        let plain = DirectoryUpdate { path: bytes_of(path).to_vec(), mode, ..DirectoryUpdate::default() };
        match stamper.ours(stamp) {
            Stamp::Kept => plain,
            Stamp::Written(time) => {
                DirectoryUpdate { modified: Some(time.into()), is_present: true, ..plain }
            }
            Stamp::Set { accessed, modified } => {
                DirectoryUpdate { accessed: Some(accessed.into()), modified: Some(modified.into()), ..plain }
            }
        }
    };
    let untouched = transaction.times_before().filter(|before| !plan.is_touched(before.path()));
    let mut updates: Vec<DirectoryUpdate> = untouched.cloned().collect();
    updates.extend(
        plan.changes.touches.iter().map(|touch| update(&touch.path, None, Stamp::Written(touch.time))),
    );
    for directory in plan.changes.directories.iter().rev() {
        let is_new = plan.lasting(&directory.path).is_none();
        let above = plan.status(plan.anchor(&directory.path)).filter(|_| is_new);
        let inherited = above.map_or(0, |above| above.mode & Status::SET_GROUP);
        updates.push(update(&directory.path, directory.mode.map(|mode| mode | inherited), directory.stamp));
    }
    updates
}
