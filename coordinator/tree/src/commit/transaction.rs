//! One commit, from its first temporary name until it has been finished or undone.

use std::collections::HashSet;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use ferry_model::{Content, Stamp, bytes_of};

use ferry_model::Rejection;

use super::journal::{Journal, Record};
use super::step::{Action, DirectoryUpdate, Step};
use crate::file_system::{FileSystem, Open, OpenFile, Times};
use crate::spool::Spool;

/// An inode that waits for its name.
pub enum Staged {
    Nameless(Box<dyn OpenFile>),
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
    fs: &'j dyn FileSystem,
    journal: &'j mut Journal,
    /// All that has been written down.
    record: Record,
    /// What is still to be.
    unwritten: Record,
    /// The directories whose times are in `before`.
    disturbed: HashSet<PathBuf>,
}

impl<'j> Transaction<'j> {
    pub fn begin(fs: &'j dyn FileSystem, journal: &'j mut Journal) -> Self {
        Self {
            fs,
            journal,
            record: Record::default(),
            unwritten: Record::default(),
            disturbed: HashSet::new(),
        }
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

    /// An empty file in `dir`, and its name if it has one.
    pub fn create(
        &mut self,
        dir: &Path,
        may_be_nameless: bool,
    ) -> Result<(Box<dyn OpenFile>, Option<PathBuf>), Rejection> {
        if may_be_nameless && let Ok(file) = self.fs.open(dir, Open::Nameless) {
            return Ok((file, None));
        }
        let name = self.name_in(dir)?;
        Ok((self.fs.open(&name, Open::Create).map_err(unwritten(dir))?, Some(name)))
    }

    /// A file on the file system of `dir`, whose time may be set. One without a name serves later commits too.
    pub fn probe(&mut self, dir: &Path, device: Option<u64>) -> Result<Arc<dyn OpenFile>, Rejection> {
        if let Some((_, probe)) = self.journal.probe.as_ref().filter(|(known, _)| Some(*known) == device) {
            return Ok(probe.clone());
        }
        let (probe, name) = self.create(dir, true)?;
        let probe = Arc::<dyn OpenFile>::from(probe);
        self.journal.probe = device.filter(|_| name.is_none()).map(|device| (device, probe.clone()));
        Ok(probe)
    }

    /// Names are about to change in `dir`.
    pub fn disturb(&mut self, dir: &Path) {
        if self.disturbed.insert(dir.to_owned())
            && let Ok(status) = self.fs.status(dir)
        {
            self.unwritten.before.push(DirectoryUpdate::time_of(dir, status.modified));
        }
    }

    /// The directories in which names change, if only for a moment, each with the time that it had.
    pub fn times_before(&self) -> impl Iterator<Item = &DirectoryUpdate> {
        self.record.before.iter().chain(&self.unwritten.before)
    }

    fn write(&mut self) -> Result<(), Rejection> {
        let written = self.journal.write(&self.unwritten);
        self.record.extend(std::mem::take(&mut self.unwritten));
        written.map_err(no_journal)
    }

    /// Does every step, or fails with some of them done.
    pub fn run(
        &mut self,
        steps: Vec<(Step, Work)>,
        after: Vec<DirectoryUpdate>,
        data: &Spool,
    ) -> Result<(), Rejection> {
        let (steps, works): (Vec<Step>, Vec<Work>) = steps.into_iter().unzip();
        // One new name for a file that has none is whole or absent by itself.
        let is_atomic = matches!(works[..], [] | [Work::Place(Staged::Nameless(_))])
            && self.record.temporaries.is_empty()
            && after.iter().all(|update| update.mode.is_none() && update.is_present);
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
            Work::None => self.fs.rename_new(path, step.other()),
            // It is never more open than it is to be in the end, but for its owner.
            Work::Mode(mode) => self.fs.make_directory(path, mode.unwrap_or(0o777) & 0o777 | 0o700),
            Work::Place(Staged::Named(name)) if step.action() == Action::Replace => {
                self.fs.rename(&name, path)
            }
            Work::Place(Staged::Named(name)) => self.fs.rename_new(&name, path),
            Work::Place(Staged::Nameless(file)) => file.link(path),
            Work::Alter { content, mode, stamp } => {
                if let Some(content) = content {
                    self.overwrite(path, &content, data)?;
                }
                if let Some(mode) = mode {
                    self.fs.set_mode(path, mode)?;
                }
                set_stamp(self.fs, path, stamp)
            }
        }
    }

    /// Writes only the pieces that differ, so that an append leaves what came before it alone.
    fn overwrite(&self, path: &Path, content: &Content, data: &Spool) -> io::Result<()> {
        let file = self.fs.open(path, Open::Update)?;
        let mut offset = 0;
        for piece in data.pieces(content.offset, content.size) {
            let piece = piece?;
            let mut old = vec![0; piece.len()];
            let length = file.read_at(&mut old, offset)?;
            let same = piece.iter().zip(&old[..length]).take_while(|(new, old)| new == old).count();
            self.journal.heartbeat();
            file.write_at(&piece[same..], offset + same as u64)?;
            offset += piece.len() as u64;
        }
        file.set_size(content.size)
    }

    /// Follows a `run` that succeeded. The times of the directories that `is_busy` names are left as they are.
    pub fn finish(mut self, is_busy: impl Fn(&Path) -> bool) -> Result<(), Rejection> {
        for update in &mut self.record.after {
            if update.modified.is_some() && is_busy(update.path()) {
                update.modified = None;
            }
        }
        // What fails once may not fail again.
        let finished = self.record.finish(self.fs).or_else(|_| self.record.finish(self.fs));
        self.end(finished, "finish")
    }

    /// Leaves the tree as it was. The directories' times are set back only if nobody else can have changed them.
    pub fn undo(mut self, is_alone: bool) -> Result<(), Rejection> {
        if !is_alone {
            self.record.before.clear();
        }
        let undone = self.record.undo(self.fs, None).or_else(|_| self.record.undo(self.fs, None));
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

pub fn set_stamp(fs: &dyn FileSystem, path: &Path, stamp: Stamp) -> io::Result<()> {
    match stamp {
        Stamp::Kept => Ok(()),
        Stamp::Written(time) => fs.set_present(path, time),
        Stamp::Set { accessed, modified } => {
            fs.set_times(path, Times::Chosen { accessed: Some(accessed), modified })
        }
    }
}

impl Staged {
    /// Gives it one more name, which must be absent.
    pub fn link(&self, fs: &dyn FileSystem, path: &Path) -> io::Result<()> {
        match self {
            Self::Nameless(file) => file.link(path),
            Self::Named(name) => fs.hard_link(name, path),
        }
    }
}

/// What follows from an error in writing `path`. A local run would meet a full disk too.
pub fn unwritten(path: &Path) -> impl Fn(io::Error) -> Rejection {
    move |error| match error.kind() {
        io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded | io::ErrorKind::FileTooLarge => {
            Rejection::Failed(format!("cannot write {}: {error}", path.display()))
        }
        // A local job has just made or removed it.
        io::ErrorKind::AlreadyExists | io::ErrorKind::NotFound => Rejection::Stale(path.to_owned()),
        _ => Rejection::Forbidden(format!("could not be committed, at {}: {error}", path.display())),
    }
}
