//! What a commit is about to do, written down first, so that the next build can finish or undo one that was cut short.
//!
//! A journal is a file that its build keeps locked. It holds the [`Record`]s of the commit in hand, each after its
//! length, and is emptied when that commit has ended. Nothing is synced: it guards against a killed process and
//! against errors, and not against a loss of power.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::time::Duration;

use ferry_model::{Status, Time, path_of};
use prost::Message;

use super::clock::PRESENT;
use super::is_temporary;
use super::step::{Dress, Step, remove_all};
use crate::files::{TEMPORARY_PREFIX, likely_status};

const DIRECTORY: &str = "journals-2";
/// These hold only temporary names, each ended by a NUL.
const FIRST_FORMAT: &str = "journals-1";
/// An empty journal that is younger may be one whose build has yet to lock it.
const LEAST_AGE: Duration = Duration::from_secs(60);
/// What is written this soon after a journal's last sign of life is taken to be its commit's work.
const GRACE_SECONDS: i64 = 1;

/// Protobuf joins the lists of messages that follow one another, so a commit's records make one.
#[derive(prost::Message)]
pub struct Record {
    /// Names to remove in the end, whichever way it goes.
    #[prost(bytes = "vec", repeated, tag = "1")]
    pub temporaries: Vec<Vec<u8>>,
    /// The directories' times before the commit.
    #[prost(message, repeated, tag = "2")]
    pub before: Vec<Dress>,
    #[prost(message, repeated, tag = "3")]
    pub steps: Vec<Step>,
    /// In the order to apply them.
    #[prost(message, repeated, tag = "4")]
    pub after: Vec<Dress>,
    /// Every step has been done, and the commit can only be finished.
    #[prost(bool, tag = "5")]
    pub is_done: bool,
}

impl Record {
    /// The last record may be cut off, and then nothing in it was begun.
    fn joined(mut journal: &[u8]) -> Self {
        let mut record = Self::default();
        while let Ok(next) = Self::decode_length_delimited(&mut journal) {
            let _ = record.merge(next.encode_to_vec().as_slice());
        }
        record
    }

    /// Gives the files that had to be kept under other names. `stopped` is as for [`Step::undo`].
    pub fn undo(&self, stopped: Option<Time>) -> io::Result<Vec<PathBuf>> {
        let mut kept = Vec::new();
        for step in self.steps.iter().rev() {
            kept.extend(step.undo(stopped).map_err(|error| at(step.path(), error))?);
        }
        self.remove_temporaries()?;
        for dress in &self.before {
            match dress.apply() {
                // Only its owner may set a time back. One that is left newer costs a rebuild at most.
                Err(error) if error.kind() == io::ErrorKind::PermissionDenied => {}
                set => set.map_err(|error| at(path_of(&dress.path), error))?,
            }
        }
        Ok(kept)
    }

    pub fn finish(&self) -> io::Result<()> {
        self.remove_temporaries()?;
        self.after.iter().try_for_each(|dress| dress.apply().map_err(|error| at(path_of(&dress.path), error)))
    }

    fn remove_temporaries(&self) -> io::Result<()> {
        let mut names = self.temporaries.iter().map(|name| path_of(name)).filter(|name| is_temporary(name));
        names.try_for_each(|name| remove_all(name).map_err(|error| at(name, error)))
    }
}

fn at(path: &Path, error: io::Error) -> io::Error {
    io::Error::new(error.kind(), format!("{}: {error}", path.display()))
}

pub struct Journal {
    dir: Option<PathBuf>,
    file: Option<(File, PathBuf)>,
    is_empty: bool,
    /// Random, and then counted up.
    next: u64,
}

impl Journal {
    pub fn open(state: Option<&Path>) -> Self {
        for journal in state.map(|state| files_in(&state.join(FIRST_FORMAT))).unwrap_or_default() {
            sweep_first_format(&journal);
        }
        let dir = state.map(|state| state.join(DIRECTORY));
        Self {
            dir,
            file: None,
            is_empty: true,
            next: fastrand::u64(..) ^ u64::from(std::process::id()) << 32,
        }
    }

    /// It must be written down before it is used.
    pub fn new_name(&mut self, dir: &Path) -> PathBuf {
        self.next = self.next.wrapping_add(1);
        dir.join(format!("{TEMPORARY_PREFIX}{:016x}", self.next))
    }

    /// Where the journals are, and copies of what a commit overwrites.
    pub fn dir(&self) -> io::Result<&Path> {
        self.dir
            .as_deref()
            .ok_or_else(|| io::Error::other("ferry has no directory for its state; set XDG_CACHE_HOME"))
    }

    pub fn write(&mut self, record: &Record) -> io::Result<()> {
        let (file, path) = match self.file.take() {
            Some(open) => self.file.insert(open),
            None => self.file.insert(self.create()?),
        };
        self.is_empty = false;
        file.write_all(&record.encode_length_delimited_to_vec()).map_err(|error| at(path, error))
    }

    fn create(&self) -> io::Result<(File, PathBuf)> {
        let path = self.dir()?.join(format!("{:016x}", self.next));
        let create = || {
            fs::create_dir_all(self.dir()?)?;
            let file = File::options().append(true).create_new(true).open(&path)?;
            file.lock().map(|()| file)
        };
        create().map_err(|error| at(&path, error)).map(|file| (file, path))
    }

    /// Shows that a long step is still under way.
    pub fn beat(&self) {
        if let Some((file, _)) = &self.file {
            let _ = rustix::fs::futimens(file, &PRESENT);
        }
    }

    /// The commit in hand has been finished or undone.
    pub fn clear(&mut self) {
        if !std::mem::replace(&mut self.is_empty, true)
            && self.file.as_ref().is_some_and(|(file, _)| file.set_len(0).is_err())
        {
            self.close();
        }
    }

    /// Leaves the commit in hand to the next build.
    pub fn abandon(&mut self) {
        self.file = None;
        self.is_empty = true;
        self.next = self.next.wrapping_add(1);
    }

    pub fn close(&mut self) {
        if let Some((_, path)) = self.file.take() {
            let _ = fs::remove_file(path);
        }
    }
}

fn files_in(dir: &Path) -> Vec<PathBuf> {
    let entries = fs::read_dir(dir).into_iter().flatten().flatten();
    entries.map(|entry| entry.path()).filter(|path| !is_temporary(path)).collect()
}

/// None if its build is still running.
fn take(journal: &Path) -> Option<(File, Vec<u8>)> {
    let file = File::open(journal).ok().filter(|file| file.try_lock().is_ok())?;
    let bytes = fs::read(journal).ok()?;
    let age = file.metadata().and_then(|meta| meta.modified()).ok()?.elapsed().unwrap_or_default();
    (!bytes.is_empty() || age > LEAST_AGE).then_some((file, bytes))
}

fn sweep_first_format(journal: &Path) {
    let Some((_lock, text)) = take(journal) else { return };
    let temporaries = text.split(|&byte| byte == 0).map(Vec::from).collect();
    let _ = Record { temporaries, ..Record::default() }.remove_temporaries();
    let _ = fs::remove_file(journal);
}

/// Finishes or undoes each commit that was cut short, and gives lines for the user.
pub fn recover(state: &Path) -> Vec<String> {
    let mut lines = Vec::new();
    for journal in files_in(&state.join(DIRECTORY)) {
        let Some((file, bytes)) = take(&journal) else { continue };
        let alive = file.metadata().map(|meta| Status::from(&meta).modified).unwrap_or_default();
        match recover_one(Record::joined(&bytes), Time { seconds: alive.seconds + GRACE_SECONDS, ..alive }) {
            Ok(said) => {
                lines.extend(said);
                let _ = fs::remove_file(&journal);
            }
            Err(error) => lines.push(format!(
                "cannot mend a commit that an earlier build left half done: {error}; the next build tries again, \
                 unless you remove {}",
                journal.display()
            )),
        }
    }
    lines
}

fn recover_one(mut record: Record, stopped: Time) -> io::Result<Vec<String>> {
    // A time that is set back would hide what somebody has done in the directory since.
    for dress in record.before.iter_mut().chain(&mut record.after) {
        dress
            .modified
            .take_if(|_| likely_status(path_of(&dress.path)).is_some_and(|now| now.changed > stopped));
    }
    if record.is_done {
        return record.finish().map(|()| Vec::new());
    }
    let kept = record.undo(Some(stopped))?;
    let place = record.steps.last().and_then(|step| step.path().parent());
    let undone = place
        .map(|dir| format!("undid the changes in {} that an earlier build left half done", dir.display()));
    let kept = kept
        .iter()
        .map(|name| format!("a file had changed since, so its older version is now {}", name.display()));
    Ok(undone.into_iter().chain(kept).collect())
}

#[cfg(test)]
mod tests {
    use ferry_model::bytes_of;

    use super::super::step::Action;
    use super::*;

    #[test]
    fn the_names_in_the_recorded_journal_are_swept() {
        let dir = tempfile::tempdir().unwrap();
        let journal = "journals-1/00000000000000a1";
        let text = fs::read_to_string(crate::fixtures::path("state").join(journal)).unwrap();
        let [file, directory] =
            [".ferry-tmp-00000000000000a1", ".ferry-tmp-00000000000000a2"].map(|name| dir.path().join(name));
        fs::write(&file, "half").unwrap();
        fs::create_dir_all(directory.join("half")).unwrap();
        fs::create_dir(dir.path().join("journals-1")).unwrap();
        fs::write(
            dir.path().join(journal),
            text.replace(crate::fixtures::PROJECT, dir.path().to_str().unwrap()),
        )
        .unwrap();
        Journal::open(Some(dir.path()));
        assert!(!file.exists() && !directory.exists());
    }

    #[test]
    fn the_recorded_commit_is_read_whole() {
        let record = Record::joined(&fs::read(crate::fixtures::of("journal-2", "killed")).unwrap());
        let name = |path: &Path| path.strip_prefix(crate::fixtures::PROJECT).unwrap().display().to_string();
        let steps = record.steps.iter().map(|step| format!("{:?} {}", step.action(), name(step.path())));
        assert_eq!(
            steps.collect::<Vec<_>>(),
            [
                "Alter linked",
                "MakeDirectory made",
                "Add new-name",
                "Replace rewritten",
                "Add out",
                "Move moved"
            ]
        );
        assert_eq!(name(record.steps[3].other()), ".ferry-tmp-474d64a14b577bdd");
        let dressed = record.after.iter().map(|dress| name(path_of(&dress.path)));
        assert_eq!(dressed.collect::<Vec<_>>(), ["", "made"]);
        assert_eq!((record.temporaries.len(), record.before.len(), record.is_done), (5, 1, true));
    }

    /// A build that has moved `a` aside, and has not ended.
    fn half_done(dir: &Path) -> Journal {
        let mut journal = Journal::open(Some(dir));
        let (name, backup) = (dir.join("a"), journal.new_name(dir));
        fs::write(&name, "old").unwrap();
        let step =
            Step::new(Action::Move, &name, Some(&backup), likely_status(&name).map(|status| status.inode));
        let temporaries = vec![bytes_of(&backup).to_vec()];
        journal.write(&Record { temporaries, steps: vec![step], ..Record::default() }).unwrap();
        fs::rename(name, backup).unwrap();
        journal
    }

    /// Closing the file is not enough while another test's child is between `fork` and `exec`.
    fn kill(mut journal: Journal) {
        journal.file.take().unwrap().0.unlock().unwrap();
    }

    #[test]
    fn a_dead_builds_commit_is_undone_and_a_live_ones_is_not() {
        let dir = tempfile::tempdir().unwrap();
        let journal = half_done(dir.path());
        assert!(recover(dir.path()).is_empty() && !dir.path().join("a").exists());
        kill(journal);
        assert_eq!(recover(dir.path()).len(), 1);
        assert_eq!(fs::read_to_string(dir.path().join("a")).unwrap(), "old");
        assert_eq!(files_in(&dir.path().join(DIRECTORY)), [] as [PathBuf; 0]);
    }

    #[test]
    fn an_undo_keeps_both_versions_of_a_file_that_was_made_anew_meanwhile() {
        let dir = tempfile::tempdir().unwrap();
        kill(half_done(dir.path()));
        fs::write(dir.path().join("a"), "the user's").unwrap();
        assert!(recover(dir.path())[1].ends_with("a.ferry-recovered-1"));
        let read = |name| fs::read_to_string(dir.path().join(name)).unwrap();
        assert_eq!([read("a"), read("a.ferry-recovered-1")], ["the user's", "old"]);
    }
}
