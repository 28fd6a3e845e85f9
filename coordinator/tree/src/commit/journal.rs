//! What a commit is about to do, written down first, so that the next build can finish or undo one that was cut short.
//!
//! A journal is a file that its build keeps locked. It holds the [`Record`]s of the commit in hand, each after its
//! length, and is emptied when that commit has ended. Nothing is synced: it guards against a killed process and
//! against errors, and not against a loss of power.

use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use ferry_model::{Time, path_of};
use prost::Message;

use super::step::{DirectoryUpdate, Step, unless_denied};
use crate::file_system::{FileSystem, Open, OpenFile, Reader, TEMPORARY_PREFIX, Times, is_temporary};

const DIRECTORY: &str = "journals-2";
/// These hold only temporary names, each ended by a NUL.
const FIRST_FORMAT: &str = "journals-1";
/// An empty journal that is younger may be one whose build has yet to lock it.
const LEAST_AGE: Duration = Duration::from_secs(60);
/// What is written this soon after a journal's last sign of life is taken to be its commit's work.
const GRACE_SECONDS: i64 = 1;

/// A commit's records, with their lists joined, make one.
#[derive(prost::Message)]
pub struct Record {
    /// Names to remove in the end, whichever way it goes.
    #[prost(bytes = "vec", repeated, tag = "1")]
    pub temporaries: Vec<Vec<u8>>,
    /// The directories' times before the commit.
    #[prost(message, repeated, tag = "2")]
    pub before: Vec<DirectoryUpdate>,
    #[prost(message, repeated, tag = "3")]
    pub steps: Vec<Step>,
    /// In the order to apply them.
    #[prost(message, repeated, tag = "4")]
    pub after: Vec<DirectoryUpdate>,
    /// Every step has been done, and the commit can only be finished.
    #[prost(bool, tag = "5")]
    pub is_done: bool,
}

impl Record {
    /// The last record may be cut off, and then nothing in it was begun.
    fn joined(mut journal: &[u8]) -> Self {
        let mut record = Self::default();
        while let Ok(next) = Self::decode_length_delimited(&mut journal) {
            record.extend(next);
        }
        record
    }

    pub fn extend(&mut self, next: Self) {
        self.temporaries.extend(next.temporaries);
        self.before.extend(next.before);
        self.steps.extend(next.steps);
        self.after.extend(next.after);
        self.is_done |= next.is_done;
    }

    /// Gives the files that had to be kept under other names. `stopped` is as for [`Step::undo`].
    pub fn undo(&self, fs: &dyn FileSystem, stopped: Option<Time>) -> io::Result<Vec<PathBuf>> {
        let mut kept = Vec::new();
        for step in self.steps.iter().rev() {
            kept.extend(step.undo(fs, stopped).map_err(at(step.path()))?);
        }
        self.remove_temporaries(fs)?;
        for update in &self.before {
            unless_denied(update.apply(fs)).map_err(at(update.path()))?;
        }
        Ok(kept)
    }

    pub fn finish(&self, fs: &dyn FileSystem) -> io::Result<()> {
        self.remove_temporaries(fs)?;
        self.after.iter().try_for_each(|update| update.apply(fs).map_err(at(update.path())))
    }

    fn remove_temporaries(&self, fs: &dyn FileSystem) -> io::Result<()> {
        let mut names = self.temporaries.iter().map(|name| path_of(name)).filter(|name| is_temporary(name));
        names.try_for_each(|name| fs.remove_all(name).map_err(at(name)))
    }

    /// Finishes or undoes a commit that showed its last sign of life at `alive`, and gives lines for the user.
    fn recover(mut self, fs: &dyn FileSystem, alive: Time) -> io::Result<Vec<String>> {
        let stopped = Time { seconds: alive.seconds + GRACE_SECONDS, ..alive };
        // A time that is set back would hide what somebody has done in the directory since.
        for update in self.before.iter_mut().chain(&mut self.after) {
            if fs.likely_status(update.path()).is_some_and(|now| now.changed > stopped) {
                update.modified = None;
            }
        }
        if self.is_done {
            return self.finish(fs).map(|()| Vec::new());
        }
        let kept = self.undo(fs, Some(stopped))?;
        let place = self.steps.last().and_then(|step| step.path().parent());
        let undone = place.map(|dir| {
            format!("undid the changes in {} that an earlier build left half done", dir.display())
        });
        let kept = kept
            .iter()
            .map(|name| format!("a file had changed since, so its older version is now {}", name.display()));
        Ok(undone.into_iter().chain(kept).collect())
    }
}

fn at(path: &Path) -> impl Fn(io::Error) -> io::Error {
    move |error| io::Error::new(error.kind(), format!("{}: {error}", path.display()))
}

pub struct Journal {
    fs: Arc<dyn FileSystem>,
    dir: Option<PathBuf>,
    file: Option<(Box<dyn OpenFile>, PathBuf)>,
    is_empty: bool,
    /// The file by which the last commit read the time, and its device.
    pub probe: Option<(u64, Arc<dyn OpenFile>)>,
    /// Random, and then counted up.
    next: u64,
}

impl Journal {
    pub fn open(fs: Arc<dyn FileSystem>, state: Option<&Path>) -> Self {
        if let Some(state) = state {
            sweep_first_format(&*fs, state);
        }
        let dir = state.map(|state| state.join(DIRECTORY));
        Self { next: fs.random(), fs, dir, file: None, is_empty: true, probe: None }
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
        file.append(&record.encode_length_delimited_to_vec()).map_err(at(path))
    }

    fn create(&self) -> io::Result<(Box<dyn OpenFile>, PathBuf)> {
        let path = self.dir()?.join(format!("{:016x}", self.next));
        self.fs.make_directories(self.dir()?).map_err(at(&path))?;
        let file = self.fs.open(&path, Open::Log).map_err(at(&path))?;
        // Left there, it would stand in the way of this build's next journal.
        file.lock(true).inspect_err(|_| _ = self.fs.remove_file(&path)).map_err(at(&path))?;
        Ok((file, path))
    }

    /// Shows that a long step is still under way.
    pub fn heartbeat(&self) {
        if let Some((file, _)) = &self.file {
            let _ = file.set_times(Times::Present);
        }
    }

    /// The commit in hand has been finished or undone.
    pub fn clear(&mut self) {
        if !std::mem::replace(&mut self.is_empty, true)
            && self.file.as_ref().is_some_and(|(file, _)| file.set_size(0).is_err())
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
        self.probe = None;
        if let Some((_, path)) = self.file.take() {
            let _ = self.fs.remove_file(&path);
        }
    }
}

/// The journal of a build that has ended.
struct Abandoned {
    path: PathBuf,
    bytes: Vec<u8>,
    modified: Time,
    _lock: Box<dyn OpenFile>,
}

fn abandoned_in(fs: &dyn FileSystem, dir: PathBuf) -> impl Iterator<Item = Abandoned> {
    // The slash allows the directory to be a link.
    let paths = fs.children(&dir.join("")).unwrap_or_default();
    paths.into_iter().filter(|path| !is_temporary(path)).filter_map(|path| {
        let file = fs.open(&path, Open::Read).ok()?;
        file.lock(false).ok()?;
        let mut bytes = Vec::new();
        Reader { file: &*file, offset: 0 }.read_to_end(&mut bytes).ok()?;
        let modified = file.status().ok()?.modified;
        let is_abandoned = !bytes.is_empty() || fs.age(modified) > LEAST_AGE;
        is_abandoned.then_some(Abandoned { path, bytes, modified, _lock: file })
    })
}

fn sweep_first_format(fs: &dyn FileSystem, state: &Path) {
    for journal in abandoned_in(fs, state.join(FIRST_FORMAT)) {
        let temporaries = journal.bytes.split(|&byte| byte == 0).map(Vec::from).collect();
        let _ = Record { temporaries, ..Record::default() }.remove_temporaries(fs);
        let _ = fs.remove_file(&journal.path);
    }
}

/// Finishes or undoes each commit that was cut short, and gives lines for the user.
pub fn recover(fs: &dyn FileSystem, state: &Path) -> Vec<String> {
    let mut lines = Vec::new();
    for journal in abandoned_in(fs, state.join(DIRECTORY)) {
        match Record::joined(&journal.bytes).recover(fs, journal.modified) {
            Ok(said) => {
                lines.extend(said);
                let _ = fs.remove_file(&journal.path);
            }
            Err(error) => lines.push(format!(
                "cannot mend a commit that an earlier build left half done: {error}; the next build tries again, \
                 unless you remove {}",
                journal.path.display()
            )),
        }
    }
    lines
}

#[cfg(test)]
mod tests {
    use std::fs;

    use ferry_model::bytes_of;

    use super::super::step::Action;
    use super::*;
    use crate::real::{REAL, likely_status};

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
        Journal::open(REAL.clone(), Some(dir.path()));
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
        let after = record.after.iter().map(|update| name(update.path()));
        assert_eq!(after.collect::<Vec<_>>(), ["", "made"]);
        assert_eq!((record.temporaries.len(), record.before.len(), record.is_done), (5, 1, true));
    }

    /// A build that has moved `a` aside, and has not ended.
    fn half_done(dir: &Path) -> Journal {
        let mut journal = Journal::open(REAL.clone(), Some(dir));
        let name = dir.join("a");
        let backup = journal.new_name(dir);
        fs::write(&name, "old").unwrap();
        let step =
            Step::new(Action::Move, &name, Some(&backup), likely_status(&name).map(|status| status.inode));
        let temporaries = vec![bytes_of(&backup).to_vec()];
        journal.write(&Record { temporaries, steps: vec![step], ..Record::default() }).unwrap();
        fs::rename(name, backup).unwrap();
        journal
    }

    #[test]
    fn a_dead_builds_commit_is_undone_and_a_live_ones_is_not() {
        let dir = tempfile::tempdir().unwrap();
        let journal = half_done(dir.path());
        assert!(recover(&**REAL, dir.path()).is_empty() && !dir.path().join("a").exists());
        drop(journal);
        assert_eq!(recover(&**REAL, dir.path()).len(), 1);
        assert_eq!(fs::read_to_string(dir.path().join("a")).unwrap(), "old");
        assert_eq!(fs::read_dir(dir.path().join(DIRECTORY)).unwrap().count(), 0);
    }

    #[test]
    fn an_undo_keeps_both_versions_of_a_file_that_was_made_anew_meanwhile() {
        let dir = tempfile::tempdir().unwrap();
        drop(half_done(dir.path()));
        fs::write(dir.path().join("a"), "the user's").unwrap();
        assert!(recover(&**REAL, dir.path())[1].ends_with("a.ferry-recovered-1"));
        let read = |name| fs::read_to_string(dir.path().join(name)).unwrap();
        assert_eq!([read("a"), read("a.ferry-recovered-1")], ["the user's", "old"]);
    }
}
