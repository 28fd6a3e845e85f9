//! A script on a worker. It sees the tree only through snapshots, and leaves the reads and changes that a traced run would.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use ferry_model::{
    Changes, Content, Digest, DirectoryChange, FileChange, Holes, Kind, LinkChange, Program, REVISION, Reads,
    Snapshot, Stamp, Time, Trace, Use, Want, path_of,
};
use ferry_tree::{Overlay, Tree};
use sha2::{Digest as _, Sha256};

use crate::disk::{Bytes, Disk};
use crate::project::{Command, LOG, Project, Sum, log_line};

/// What a worker keeps from one job to the next.
#[derive(Default)]
pub struct Store {
    pub stable: Vec<Arc<Snapshot>>,
    pub generation: u64,
    pub blobs: foldhash::HashMap<Digest, Bytes>,
}

/// Where a sandbox gets what it lacks.
pub struct Origin<'a> {
    pub tree: &'a Tree,
    pub disk: &'a Disk,
    pub store: &'a mut Store,
}

pub enum Stop {
    Exited {
        succeeded: bool,
    },
    Stale(PathBuf),
    /// For the target of this guess.
    Awaits(u64),
}

pub struct Sandbox {
    target: usize,
    next: usize,
    sum: Sum,
    overlay: Arc<Overlay>,
    given: Vec<Arc<Snapshot>>,
    pub reads: Reads,
    pub changes: Changes,
    pub data: Vec<u8>,
    /// A file that it read while a local job was in the middle of writing it.
    pub half_file: Option<PathBuf>,
}

pub fn digest_of(bytes: &[u8]) -> Digest {
    Sha256::digest(bytes).into()
}

impl Sandbox {
    pub fn new(target: usize, overlay: Arc<Overlay>) -> Self {
        Self {
            target,
            next: 0,
            sum: Sum::new(target),
            overlay,
            given: Vec::new(),
            reads: Reads::default(),
            changes: Changes::default(),
            data: Vec::new(),
            half_file: None,
        }
    }

    /// The first snapshot of a path serves the whole attempt.
    pub fn give(&mut self, wanted: &[(PathBuf, Want)], origin: &mut Origin<'_>) {
        self.given.extend_from_slice(&origin.store.stable);
        let mut snapshots = origin.tree.describe(wanted);
        self.overlay.cover(
            origin.tree,
            &mut snapshots,
            wanted.iter().map(|(path, want)| (path.as_path(), *want)),
        );
        for snapshot in snapshots {
            if snapshot.is_stable() && find(&origin.store.stable, &snapshot.path).is_none() {
                origin.store.stable.push(snapshot.clone());
            }
            self.given.push(snapshot);
        }
    }

    pub fn given(&self, path: &Path) -> Option<&Arc<Snapshot>> {
        find(&self.given, path)
    }

    /// None if nothing is there.
    fn look(
        &mut self,
        path: &Path,
        how: Use,
        origin: &mut Origin<'_>,
    ) -> Result<Option<Arc<Snapshot>>, Stop> {
        if let Some(dir) = path.parent() {
            if self.changes.directories.iter().any(|made| made.path == dir) {
                self.reads.assumed_absent.push(path.to_owned());
                return Ok(None);
            }
            if self.look(dir, Use::Exists, origin)?.is_none() {
                return Ok(None);
            }
        }
        if self.given(path).is_none() {
            self.give(&[(path.to_owned(), Want::Digest)], origin);
        }
        let snapshot = self.given(path).ok_or_else(|| Stop::Stale(path.to_owned()))?.clone();
        if let Kind::Withheld(reason) = &snapshot.state.kind
            && let Some(maker) = self.overlay.awaited(reason)
        {
            return Err(Stop::Awaits(maker));
        }
        let is_there = snapshot.state.kind != Kind::Absent;
        self.reads.add(snapshot.clone(), if is_there { how } else { Use::Exists });
        Ok(is_there.then_some(snapshot))
    }

    fn read(&mut self, path: &Path, origin: &mut Origin<'_>) -> Result<Option<Bytes>, Stop> {
        let Some(snapshot) = self.look(path, Use::Content, origin)? else { return Ok(None) };
        let stale = || Stop::Stale(path.to_owned());
        let digest = snapshot.state.digest().ok_or_else(stale)?;
        if origin.disk.peek(path).is_some_and(|(now, _)| now == snapshot.state.status)
            && origin.disk.is_being_written(path)
        {
            self.half_file = Some(path.to_owned());
        }
        if let Some(bytes) = origin.store.blobs.get(&digest) {
            return Ok(Some(bytes.clone()));
        }
        let fetched = match self.overlay.bytes_of(&snapshot) {
            Some((spool, content)) => spool.read(content.offset, content.size as usize).ok().map(Bytes::new),
            None => origin.disk.peek(path).map(|(_, bytes)| bytes),
        };
        let bytes = fetched.filter(|bytes| digest_of(bytes) == digest).ok_or_else(stale)?;
        origin.store.blobs.insert(digest, bytes.clone());
        Ok(Some(bytes))
    }

    /// The worker's clock only puts outputs in order.
    fn now(&self) -> Time {
        Time { seconds: self.next as i64, nanos: 0 }
    }

    /// `old` is the file whose inode it keeps.
    fn write(&mut self, path: &Path, old: Option<Arc<Snapshot>>, mode: u32, bytes: &[u8]) {
        if old.is_none() {
            self.changes.touch_parent(path, self.now());
        }
        self.changes.add_file(FileChange {
            names: vec![path.to_owned()],
            origin: old.as_ref().map(|_| path.to_owned()),
            content: Some(Content { digest: digest_of(bytes), size: bytes.len() as u64, offset: 0 }),
            holes: Holes::default(),
            mode: old.map_or(mode, |old| old.state.status.permissions()),
            stamp: Stamp::Written(self.now()),
        });
        self.data.extend_from_slice(bytes);
    }

    /// Runs one command, and gives it back.
    pub fn step(&mut self, project: &Project, origin: &mut Origin<'_>) -> Result<Command, Stop> {
        let &command =
            project.targets[self.target].script.get(self.next).ok_or(Stop::Exited { succeeded: true })?;
        self.next += 1;
        let stamp = Stamp::Written(self.now());
        match command {
            Command::EnsureDirectory(dir) => {
                let path = &project.paths[dir];
                if self.look(path, Use::Exists, origin)?.is_none() {
                    self.changes.touch_parent(path, self.now());
                    self.reads.ensured_directories.insert(path.clone());
                    let made =
                        DirectoryChange { path: path.clone(), mode: Some(0o755), stamp, is_ensured: true };
                    self.changes.directories.push(made);
                }
            }
            Command::Read(file) | Command::Peek(file) => {
                self.half_file = None;
                let bytes = self.read(&project.paths[file], origin)?;
                if !self.sum.read(command, bytes.as_ref().map(|bytes| bytes.as_slice())) {
                    return Err(Stop::Exited { succeeded: false });
                }
            }
            Command::Write(file) => {
                let old = self.look(&project.paths[file], Use::Exists, origin)?;
                self.write(&project.paths[file], old, 0o644, &self.sum.bytes());
            }
            Command::Recreate(file) => {
                self.look(&project.paths[file], Use::Exists, origin)?;
                self.write(&project.paths[file], None, 0o755, &self.sum.bytes());
            }
            Command::Symlink(file) => {
                let path = project.paths[file].clone();
                self.look(&path, Use::Exists, origin)?;
                self.changes.touch_parent(&path, self.now());
                self.changes.links.push(LinkChange {
                    path,
                    target: path_of(&self.sum.bytes()).to_owned(),
                    stamp,
                });
            }
            Command::Remove(file) => {
                let path = &project.paths[file];
                if self.look(path, Use::Exists, origin)?.is_some() {
                    self.changes.touch_parent(path, self.now());
                    self.changes.removals.push(path.clone());
                }
            }
            Command::Append => {
                let path = &project.paths[LOG];
                let bytes = self.read(path, origin)?.unwrap_or_default();
                let old = self.look(path, Use::Content, origin)?;
                self.write(path, old, 0o644, &[&bytes[..], &log_line(self.target)].concat());
            }
            Command::StartMake(_) | Command::WaitForMake(_) => {
                panic!("a job that must stay at home has left it")
            }
        }
        Ok(command)
    }

    /// The shell has done it all.
    pub fn trace(&self) -> Trace {
        let shell = Program {
            path: b"/usr/bin/dash".to_vec(),
            engine: b"/usr/bin/dash".to_vec(),
            is_installed: true,
            opened: self.reads.opened().filter(|it| !it.is_stable()).map(|snapshot| snapshot.id).collect(),
            ..Program::default()
        };
        Trace {
            programs: vec![Program::default(), shell],
            revision: REVISION,
            names_snapshots: true,
            ..Trace::default()
        }
    }
}

fn find<'a>(snapshots: &'a [Arc<Snapshot>], path: &Path) -> Option<&'a Arc<Snapshot>> {
    snapshots.iter().find(|snapshot| snapshot.path.as_os_str() == path.as_os_str())
}
