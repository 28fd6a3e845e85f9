//! One commit, from its first temporary name until it has been finished or undone.

use std::collections::HashSet;
use std::fs::{self, File, Permissions};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, PermissionsExt};
use std::path::{Path, PathBuf};

use ferry_model::{Content, Stamp, bytes_of};
use rustix::fs::{AtFlags, CWD};

use super::journal::{Journal, Record};
use super::step::{self, Action, Dress, Step};
use super::{Rejection, unwritten};
use crate::files::status_of;
use crate::spool::Spool;

/// An inode that waits for its name.
pub enum Staged {
    Nameless(File),
    Named(PathBuf),
}

/// What a step needs beyond what the journal holds.
pub enum Work {
    None,
    Mode(Option<u32>),
    Place(Staged),
    /// The stamp's time is this machine's.
    Alter {
        content: Option<Content>,
        mode: Option<u32>,
        stamp: Stamp,
    },
}

pub struct Transaction<'j> {
    journal: &'j mut Journal,
    /// All that has been written down.
    record: Record,
    /// What is still to be.
    unwritten: Record,
    /// The directories whose times are in `before`.
    disturbed: HashSet<PathBuf>,
}

impl<'j> Transaction<'j> {
    pub fn begin(journal: &'j mut Journal) -> Self {
        Self { journal, record: Record::default(), unwritten: Record::default(), disturbed: HashSet::new() }
    }

    /// A temporary name that can be used at once.
    pub fn name_in(&mut self, dir: &Path) -> Result<PathBuf, Rejection> {
        let name = self.name_for_a_step(dir);
        self.write().map(|()| name)
    }

    /// One that only a step will use.
    pub fn name_for_a_step(&mut self, dir: &Path) -> PathBuf {
        self.disturb(dir);
        let name = self.journal.new_name(dir);
        self.unwritten.temporaries.push(bytes_of(&name).to_vec());
        name
    }

    /// One outside the tree.
    pub fn name_for_a_copy(&mut self) -> Result<PathBuf, Rejection> {
        let dir = self.journal.dir().map_err(no_journal)?.to_owned();
        let name = self.journal.new_name(&dir);
        self.unwritten.temporaries.push(bytes_of(&name).to_vec());
        self.write().map(|()| name)
    }

    /// Names are about to change in `dir`.
    pub fn disturb(&mut self, dir: &Path) {
        if self.disturbed.insert(dir.to_owned())
            && let Ok(Some(status)) = status_of(dir)
        {
            self.unwritten.before.push(Dress::time_of(dir, status.modified));
        }
    }

    /// The directories in which names change, if only for a moment, each with the time that it had.
    pub fn times_before(&self) -> impl Iterator<Item = &Dress> {
        self.record.before.iter().chain(&self.unwritten.before)
    }

    fn write(&mut self) -> Result<(), Rejection> {
        let written = self.journal.write(&self.unwritten);
        let Record { temporaries, before, steps, after, .. } = std::mem::take(&mut self.unwritten);
        self.record.temporaries.extend(temporaries);
        self.record.before.extend(before);
        self.record.steps.extend(steps);
        self.record.after.extend(after);
        written.map_err(no_journal)
    }

    /// Does every step, or fails with some of them done.
    pub fn run(
        &mut self,
        steps: Vec<(Step, Work)>,
        after: Vec<Dress>,
        data: &Spool,
    ) -> Result<(), Rejection> {
        let (steps, works): (Vec<Step>, Vec<Work>) = steps.into_iter().unzip();
        // One new name for a file that has none is whole or absent by itself.
        let is_atomic = matches!(works[..], [] | [Work::Place(Staged::Nameless(_))])
            && self.record.temporaries.is_empty()
            && after.iter().all(|dress| dress.mode.is_none() && dress.is_present);
        self.unwritten.steps = steps.clone();
        self.unwritten.after = after;
        if is_atomic {
            self.record = std::mem::take(&mut self.unwritten);
        } else if let Err(rejection) = self.write() {
            self.record.steps.clear();
            return Err(rejection);
        }
        for (index, (step, work)) in steps.iter().zip(works).enumerate() {
            if let Err(error) = self.perform(step, work, data) {
                // A name that could not be made is somebody else's.
                let is_begun = step.action() == Action::Alter;
                self.record.steps.truncate(index + usize::from(is_begun));
                return Err(unwritten(step.path())(error));
            }
        }
        if !is_atomic {
            self.journal.write(&Record { is_done: true, ..Record::default() }).map_err(no_journal)?;
        }
        Ok(())
    }

    fn perform(&self, step: &Step, work: Work, data: &Spool) -> io::Result<()> {
        let path = step.path();
        match work {
            Work::None => step::rename_new(path, step.other()),
            Work::Mode(mode) => step::make_directory(path, mode),
            Work::Place(Staged::Named(name)) if step.action() == Action::Replace => fs::rename(name, path),
            Work::Place(Staged::Named(name)) => step::rename_new(&name, path),
            Work::Place(staged) => staged.link(path),
            Work::Alter { content, mode, stamp } => {
                content.iter().try_for_each(|content| self.overwrite(path, content, data))?;
                mode.iter().try_for_each(|&mode| fs::set_permissions(path, Permissions::from_mode(mode)))?;
                set_stamp(path, stamp)
            }
        }
    }

    /// Writes only the pieces that differ, so that an append leaves what came before it alone.
    fn overwrite(&self, path: &Path, content: &Content, data: &Spool) -> io::Result<()> {
        let file = File::options().read(true).write(true).open(path)?;
        let mut offset = 0;
        for piece in data.pieces(content.offset, content.size) {
            let piece = piece?;
            let mut old = vec![0; piece.len()];
            let length = file.read_at(&mut old, offset)?;
            let same = piece.iter().zip(&old[..length]).take_while(|(new, old)| new == old).count();
            self.journal.beat();
            file.write_all_at(&piece[same..], offset + same as u64)?;
            offset += piece.len() as u64;
        }
        file.set_len(content.size)
    }

    /// Follows a `run` that succeeded. The times of the directories that `is_busy` names are left as they are.
    pub fn finish(mut self, is_busy: impl Fn(&Path) -> bool) -> Result<(), Rejection> {
        for dress in &mut self.record.after {
            dress.modified.take_if(|_| is_busy(ferry_model::path_of(&dress.path)));
        }
        // What fails once may not fail again.
        let finished = self.record.finish().or_else(|_| self.record.finish());
        self.end(finished, "finish")
    }

    /// Leaves the tree as it was. The directories' times are set back only if nobody else can have changed them.
    pub fn undo(mut self, is_alone: bool) -> Result<(), Rejection> {
        if !is_alone {
            self.record.before.clear();
        }
        let undone = self.record.undo(None).or_else(|_| self.record.undo(None));
        self.end(undone.map(drop), "undo")
    }

    fn end(self, result: io::Result<()>, what: &str) -> Result<(), Rejection> {
        match result {
            Ok(()) => self.journal.clear(),
            Err(_) => self.journal.abandon(),
        }
        result.map_err(|error| {
            Rejection::Failed(format!("cannot {what} its commit: {error}; the next build will try to"))
        })
    }
}

fn no_journal(error: io::Error) -> Rejection {
    Rejection::Forbidden(format!("cannot be committed safely without a journal: {error}"))
}

pub fn set_stamp(path: &Path, stamp: Stamp) -> io::Result<()> {
    match stamp {
        Stamp::Kept => Ok(()),
        Stamp::Written(time) => step::set_present(path, time),
        Stamp::Set { accessed, modified } => step::set_times(path, Some(accessed), modified),
    }
}

impl Staged {
    /// Gives it one more name, which must be absent.
    pub fn link(&self, path: &Path) -> io::Result<()> {
        match self {
            Self::Nameless(file) => {
                let through = format!("/proc/self/fd/{}", file.as_raw_fd());
                Ok(rustix::fs::linkat(CWD, through, CWD, path, AtFlags::SYMLINK_FOLLOW)?)
            }
            Self::Named(name) => fs::hard_link(name, path),
        }
    }
}
