//! Giving staged files their names. The order is chosen so that a crash at any point leaves the target
//! out of date or the work complete, and loses no file that was only being moved.

use std::borrow::Cow;
use std::collections::HashSet;
use std::fs::{self, File, Permissions};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, PermissionsExt};
use std::path::{Path, PathBuf};

use rustix::fs::{AtFlags, CWD};

use super::clock::{Clock, PRESENT};
use super::journal::{Journal, TemporaryName};
use super::plan::{Plan, Rewrite};
use super::stage::{Inode, Staged};
use super::{Content, FileChange, LinkChange, Rejection, Stamp, failed};
use crate::files::Status;
use crate::spool::Spool;

const SET_GROUP: u32 = 0o2000;

struct Applier<'a> {
    plan: &'a Plan<'a>,
    clock: &'a Clock,
    data: &'a Spool,
    journal: &'a mut Journal,
    /// A target that is a new directory is filled under this name, and then renamed.
    hidden: Option<(&'a Path, TemporaryName)>,
    /// The files added so far, as long as nothing else has been done and the result can still be dropped.
    added: Option<Vec<PathBuf>>,
}

pub fn apply(plan: &Plan<'_>, staged: Staged, data: &Spool, journal: &mut Journal) -> Result<(), Rejection> {
    let Some(clock) = &staged.clock else { return Ok(()) };
    let changes = plan.changes;
    let is_target = |path: &PathBuf| Some(path.as_path()) == plan.target;
    let fills = |target: &&Path| {
        plan.status(target).is_none() && changes.paths().any(|path| path.parent() == Some(target))
    };
    let hidden = plan.target.filter(fills).map(|target| (target, journal.name_in(plan.anchor(target))));
    let mut applier = Applier { plan, clock, data, journal, hidden, added: Some(Vec::new()) };

    let named: HashSet<&Path> =
        changes.directories.iter().map(|dir| dir.path.as_path()).chain(changes.leaves()).collect();
    let moved: HashSet<&Path> =
        changes.files.iter().filter_map(|file| file.origin.as_deref()).flat_map(Path::ancestors).collect();
    let removals = changes.removals.iter().map(PathBuf::as_path);
    let (in_the_way, others): (Vec<_>, Vec<_>) = removals
        .partition(|path| path.ancestors().any(|path| named.contains(path) && plan.removed.contains(path)));
    let (moved, dropped): (Vec<_>, Vec<_>) = others.into_iter().partition(|path| moved.contains(path));
    let mut files: Vec<_> = changes.files.iter().zip(staged.inodes).collect();
    files.sort_by_key(|(file, _)| (file.names.iter().any(is_target), plan.status(&file.names[0]).is_some()));
    let target_file = files.pop_if(|(file, _)| file.names.iter().any(is_target));

    applier.remove(&in_the_way)?;
    changes.directories.iter().try_for_each(|directory| applier.make_directory(&directory.path))?;
    files.into_iter().try_for_each(|(file, inode)| applier.place_file(file, inode))?;
    changes
        .links
        .iter()
        .filter(|link| !is_target(&link.path))
        .try_for_each(|link| applier.place_link(link))?;
    applier.remove(&dropped)?;
    target_file.into_iter().try_for_each(|(file, inode)| applier.place_file(file, inode))?;
    changes
        .links
        .iter()
        .filter(|link| is_target(&link.path))
        .try_for_each(|link| applier.place_link(link))?;
    applier.reveal()?;
    applier.remove(&moved)?;
    applier.dress_directories()?;
    clock.catch_up();
    Ok(())
}

impl Applier<'_> {
    fn actual<'p>(&self, path: &'p Path) -> Cow<'p, Path> {
        match self.hidden.as_ref().and_then(|(target, name)| Some((path.strip_prefix(target).ok()?, name))) {
            Some((below, name)) => Cow::Owned(name.0.iter().chain(below).collect()),
            None => Cow::Borrowed(path),
        }
    }

    fn remove(&mut self, paths: &[&Path]) -> Result<(), Rejection> {
        for path in paths {
            self.added = None;
            let directory = self.plan.status(path).is_some_and(|status| status.is_directory());
            match if directory { fs::remove_dir(path) } else { fs::remove_file(path) } {
                // A local job has just removed it, or put something in it, as it could have done a moment later.
                Err(error)
                    if matches!(error.kind(), io::ErrorKind::NotFound | io::ErrorKind::DirectoryNotEmpty) => {
                }
                removed => removed.map_err(failed(path))?,
            }
        }
        Ok(())
    }

    fn make_directory(&self, path: &Path) -> Result<(), Rejection> {
        let actual = self.actual(path);
        match fs::create_dir(&actual) {
            Err(_) if Status::of(&actual).is_some_and(|status| status.is_directory()) => Ok(()),
            made => made.map_err(failed(path)),
        }
    }

    /// Innermost first and last of all, since a mode may forbid writing and each new name changes the time.
    fn dress_directories(&self) -> Result<(), Rejection> {
        for directory in self.plan.changes.directories.iter().rev() {
            let path = &directory.path;
            let now = Status::of(path).map_or(0, |status| status.mode & 0o7777);
            let inherited = if self.plan.status(path).is_none() { now & SET_GROUP } else { 0 };
            if let Some(mode) = directory.mode.map(|mode| mode | inherited).filter(|&mode| mode != now) {
                fs::set_permissions(path, Permissions::from_mode(mode)).map_err(failed(path))?;
            }
            self.set_times(path, directory.stamp).map_err(failed(path))?;
        }
        Ok(())
    }

    fn reveal(&mut self) -> Result<(), Rejection> {
        let Some((target, name)) = self.hidden.take() else { return Ok(()) };
        fs::rename(&name.0, target)
            .map_err(|error| self.take_back(target).unwrap_or_else(|| failed(target)(error)))
    }

    /// Drops the result after all, if it still can be, because a local job has just made `path`.
    fn take_back(&mut self, path: &Path) -> Option<Rejection> {
        self.added.take()?.iter().for_each(|added| drop(fs::remove_file(added)));
        Some(Rejection::Stale(path.to_owned()))
    }

    /// Only a file's owner may choose its time, but whoever can write it may set the present one.
    fn set_times(&self, path: &Path, stamp: Stamp) -> io::Result<()> {
        let set = |times| rustix::fs::utimensat(CWD, path, times, AtFlags::SYMLINK_NOFOLLOW);
        match self.clock.times(stamp).as_ref().map_or(Ok(()), set) {
            Err(rustix::io::Errno::PERM) if matches!(stamp, Stamp::Written(_)) => Ok(set(&PRESENT)?),
            set => Ok(set?),
        }
    }

    fn place_link(&mut self, link: &LinkChange) -> Result<(), Rejection> {
        let path = self.actual(&link.path);
        let name = self.journal.name_in(path.parent().unwrap_or(&path));
        self.added = None;
        let made = std::os::unix::fs::symlink(&link.target, &name.0)
            .and_then(|()| self.set_times(&name.0, link.stamp));
        made.and_then(|()| fs::rename(&name.0, &path)).map_err(failed(&link.path))
    }

    fn place_file(&mut self, file: &FileChange, inode: Inode) -> Result<(), Rejection> {
        let unmoved =
            file.origin.as_deref().filter(|origin| self.plan.rewrites.get(origin) != Some(&Rewrite::Replace));
        if let Some(origin) = unmoved {
            self.added = None;
            let path = if let Inode::Named(name) = &inode { &name.0 } else { origin };
            self.change_in_place(file, origin, path).map_err(failed(origin))?;
        }
        let mut names: Vec<&Path> =
            file.names.iter().map(PathBuf::as_path).filter(|name| Some(*name) != unmoved).collect();
        names.sort_by_key(|name| Some(*name) == self.plan.target);
        for (index, name) in names.iter().enumerate() {
            let path = self.actual(name).into_owned();
            if self.plan.status(name).is_none() {
                match link(&inode, &path) {
                    Ok(()) => {
                        self.added.iter_mut().for_each(|added| added.push(path.clone()));
                        continue;
                    }
                    Err(error) if error.kind() == io::ErrorKind::AlreadyExists => {
                        self.take_back(name).map_or(Ok(()), Err)?
                    }
                    // The file system may have no hard links.
                    Err(_) => {}
                }
            }
            self.added = None;
            self.replace(&inode, &path, index + 1 == names.len()).map_err(failed(name))?;
        }
        Ok(())
    }

    fn replace(&mut self, inode: &Inode, path: &Path, last: bool) -> io::Result<()> {
        if let (Inode::Named(name), true) = (inode, last) {
            return fs::rename(&name.0, path);
        }
        let name = self.journal.name_in(path.parent().unwrap_or(path));
        link(inode, &name.0).and_then(|()| fs::rename(&name.0, path))
    }

    /// Changes the inode that was at `origin`, and can now be reached at `path`.
    fn change_in_place(&mut self, change: &FileChange, origin: &Path, path: &Path) -> io::Result<()> {
        let old = self.plan.status(origin).unwrap_or_default();
        // A target with other links loses its name while it is written, so that it never looks made too soon.
        let hide = change.content.is_some() && old.links > 1 && Some(path) == self.plan.target;
        let hidden = hide.then(|| self.journal.name_in(self.plan.anchor(path)));
        let at = hidden.as_ref().map_or(path, |name| &name.0);
        if hide {
            fs::rename(path, at)?;
        }
        if let Some(content) = &change.content {
            overwrite(at, content, self.data)?;
        }
        if old.mode & 0o7777 != change.mode {
            fs::set_permissions(at, Permissions::from_mode(change.mode))?;
        }
        self.set_times(at, change.stamp)?;
        if hide { fs::rename(at, path) } else { Ok(()) }
    }
}

fn link(inode: &Inode, path: &Path) -> io::Result<()> {
    match inode {
        Inode::Nameless(file) => {
            let through = format!("/proc/self/fd/{}", file.as_raw_fd());
            Ok(rustix::fs::linkat(CWD, through, CWD, path, AtFlags::SYMLINK_FOLLOW)?)
        }
        Inode::Named(name) => fs::hard_link(&name.0, path),
        Inode::Unmoved => Err(io::ErrorKind::InvalidInput.into()),
    }
}

/// Writes only the pieces that differ, so that an append leaves what came before it alone.
fn overwrite(path: &Path, content: &Content, data: &Spool) -> io::Result<()> {
    let file = File::options().read(true).write(true).open(path)?;
    let mut offset = 0;
    for piece in data.pieces(content.offset, content.size) {
        let (piece, mut old) = piece.map(|piece| (piece.clone(), piece))?;
        let length = file.read_at(&mut old, offset)?;
        let same = piece.iter().zip(&old[..length]).take_while(|(new, old)| new == old).count();
        file.write_all_at(&piece[same..], offset + same as u64)?;
        offset += piece.len() as u64;
    }
    file.set_len(content.size)
}
