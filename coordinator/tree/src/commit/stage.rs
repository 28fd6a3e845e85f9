//! Writing a result's files and links beside their places, where nobody sees them. A full disk, a limit on links and
//! another file system show here, before any name of the tree has changed.

use std::fs::{File, Permissions};
use std::io;
use std::os::unix::fs::{FileExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};

use ferry_model::{Content, FileChange, LinkChange, Stamp, Status};
use rustix::fs::Timestamps;
use sha2::{Digest, Sha256};

use super::clock::{Clock, spec};
use super::plan::{Plan, Rewrite};
use super::transaction::{Staged, Transaction, set_stamp};
use super::{Rejection, unwritten};
use crate::spool::Spool;

/// A file without a name costs a descriptor until it is placed.
const MOST_NAMELESS: usize = 64;

/// A name that is to get a staged inode.
pub struct Placement<'a> {
    pub name: &'a Path,
    pub staged: Staged,
    pub status: Status,
    /// Whether the commit has made the inode.
    pub is_new: bool,
}

/// A file that keeps its inode, and gets other bytes, another mode or another time.
pub struct Alteration<'a> {
    pub origin: &'a Path,
    pub file: &'a FileChange,
    /// Of its old bytes, if those change.
    pub copy: Option<PathBuf>,
}

pub struct Stage<'a> {
    pub clock: Clock,
    pub placements: Vec<Placement<'a>>,
    pub alterations: Vec<Alteration<'a>>,
}

struct Stager<'a, 's, 'j> {
    plan: &'a Plan<'a>,
    data: &'a Spool,
    transaction: &'s mut Transaction<'j>,
    stage: Stage<'a>,
}

/// None for a result that changes nothing.
pub fn stage<'a>(
    plan: &'a Plan<'a>,
    data: &'a Spool,
    transaction: &mut Transaction<'_>,
) -> Result<Option<Stage<'a>>, Rejection> {
    let Some(dir) = plan.place_for_the_clock() else { return Ok(None) };
    let (dial, _) = create(dir, true, transaction)?;
    let clock = Clock::read(dial, plan.changes.stamps()).map_err(unwritten(dir))?;
    let stage = Stage { clock, placements: Vec::new(), alterations: Vec::new() };
    let mut stager = Stager { plan, data, transaction, stage };
    for (index, file) in plan.changes.files.iter().enumerate() {
        let kept_inode =
            file.origin.as_deref().filter(|origin| plan.rewrites.get(origin) != Some(&Rewrite::Replace));
        match (kept_inode, file.content) {
            (Some(origin), _) => stager.existing_file(file, origin)?,
            (None, Some(content)) => stager.new_file(file, content, index < MOST_NAMELESS)?,
            (None, None) => return Err(Rejection::Malformed("a new file has no content".to_owned())),
        }
    }
    plan.changes.links.iter().try_for_each(|link| stager.link(link))?;
    Ok(Some(stager.stage))
}

impl<'a> Stager<'a, '_, '_> {
    fn new_file(
        &mut self,
        change: &'a FileChange,
        content: Content,
        may_be_nameless: bool,
    ) -> Result<(), Rejection> {
        let path = change.names[0].as_path();
        let (file, name) = create(self.plan.anchor(path), may_be_nameless, self.transaction)?;
        write_checked(change, content, self.data, |bytes, offset| file.write_all_at(bytes, offset))?;
        let old = change.origin.as_deref().and_then(|origin| self.plan.status(origin));
        let dress = || {
            if !change.holes.is_empty() {
                file.set_len(content.size)?;
            }
            if let Some(old) = old {
                std::os::unix::fs::fchown(&file, None, Some(old.gid))?;
            }
            file.set_permissions(Permissions::from_mode(change.mode))?;
            let times = match self.stage.clock.ours(change.stamp) {
                Stamp::Kept => old.map(|old| (old.accessed, old.modified)),
                Stamp::Written(time) => Some((time, time)),
                Stamp::Set { accessed, modified } => Some((accessed, modified)),
            };
            if let Some((accessed, modified)) = times {
                rustix::fs::futimens(
                    &file,
                    &Timestamps { last_access: spec(accessed), last_modification: spec(modified) },
                )?;
            }
            file.metadata()
        };
        let status = Status::from(&dress().map_err(unwritten(path))?);
        let mut staged = name.map_or(Staged::Nameless(file), Staged::Named);
        for name in &change.names[1..] {
            let staged = self.another_name(&staged, name)?;
            self.stage.placements.push(Placement { name, staged, status, is_new: true });
        }
        // Only `rename` takes the place of another file in one step.
        if matches!(staged, Staged::Nameless(_)) && self.plan.lasting(path).is_some() {
            staged = self.another_name(&staged, path)?;
        }
        self.stage.placements.push(Placement { name: path, staged, status, is_new: true });
        Ok(())
    }

    /// Takes hold of the inode, whose present name the same result may give to another.
    fn existing_file(&mut self, file: &'a FileChange, origin: &'a Path) -> Result<(), Rejection> {
        let status = self.plan.status(origin).unwrap_or_default();
        let mut copy = None;
        if let Some(content) = file.content {
            write_checked(file, content, self.data, |_, _| Ok(()))?;
            check_room(origin, content.size.saturating_sub(status.size)).map_err(unwritten(origin))?;
            let name = copy.insert(self.transaction.name_for_a_copy()?);
            let save = || io::copy(&mut File::open(origin)?, &mut create_named(name)?);
            save().map_err(|error| {
                Rejection::Forbidden(format!("changes {}, which cannot be saved: {error}", origin.display()))
            })?;
        }
        if file.content.is_some() || file.mode != status.permissions() || file.stamp != Stamp::Kept {
            self.stage.alterations.push(Alteration { origin, file, copy });
        }
        for name in file.names.iter().filter(|name| *name != origin) {
            let staged = self.another_name(&Staged::Named(origin.to_owned()), name)?;
            self.stage.placements.push(Placement { name, staged, status, is_new: false });
        }
        Ok(())
    }

    fn another_name(&mut self, staged: &Staged, beside: &Path) -> Result<Staged, Rejection> {
        let name = self.transaction.name_in(self.plan.anchor(beside))?;
        staged.link(&name).map_err(unwritten(beside))?;
        Ok(Staged::Named(name))
    }

    fn link(&mut self, link: &'a LinkChange) -> Result<(), Rejection> {
        let name = self.transaction.name_in(self.plan.anchor(&link.path))?;
        let make = || {
            std::os::unix::fs::symlink(&link.target, &name)?;
            set_stamp(&name, self.stage.clock.ours(link.stamp))?;
            name.symlink_metadata()
        };
        let status = Status::from(&make().map_err(unwritten(&link.path))?);
        self.stage.placements.push(Placement {
            name: &link.path,
            staged: Staged::Named(name),
            status,
            is_new: true,
        });
        Ok(())
    }
}

/// An empty file in `dir`, and its name if it has one.
fn create(
    dir: &Path,
    may_be_nameless: bool,
    transaction: &mut Transaction<'_>,
) -> Result<(File, Option<PathBuf>), Rejection> {
    if let Some(file) = may_be_nameless.then(|| open_nameless(dir)).flatten() {
        return Ok((file, None));
    }
    let name = transaction.name_in(dir)?;
    Ok((create_named(&name).map_err(unwritten(dir))?, Some(name)))
}

fn create_named(name: &Path) -> io::Result<File> {
    File::options().write(true).create_new(true).mode(0o600).open(name)
}

/// Such a file is given its name through `/proc`.
#[cfg(target_os = "linux")]
fn open_nameless(dir: &Path) -> Option<File> {
    static HAS_PROC: std::sync::LazyLock<bool> =
        std::sync::LazyLock::new(|| Path::new("/proc/self/fd").exists());
    HAS_PROC.then(|| File::options().write(true).mode(0o600).custom_flags(libc::O_TMPFILE).open(dir).ok())?
}

#[cfg(not(target_os = "linux"))]
fn open_nameless(_: &Path) -> Option<File> {
    None
}

fn check_room(path: &Path, bytes: u64) -> io::Result<()> {
    let space = rustix::fs::statvfs(path)?;
    let free = if rustix::process::geteuid().is_root() { space.f_bfree } else { space.f_bavail };
    match space.f_blocks == 0 || bytes <= free.saturating_mul(space.f_frsize) {
        true => Ok(()),
        false => Err(rustix::io::Errno::NOSPC.into()),
    }
}

/// Gives `write` all but the holes, each piece with its offset, and holds the whole to its digest.
fn write_checked(
    change: &FileChange,
    content: Content,
    data: &Spool,
    mut write: impl FnMut(&[u8], u64) -> io::Result<()>,
) -> Result<(), Rejection> {
    let path = &change.names[0];
    let mut digest = Sha256::new();
    let mut is_sound = true;
    for (run, is_hole) in change.holes.runs(content.size) {
        let mut offset = run.start;
        for piece in data.pieces(content.offset + run.start, run.end - run.start) {
            let piece = piece.map_err(unwritten(path))?;
            digest.update(&piece);
            match is_hole {
                true => is_sound &= piece.iter().all(|&byte| byte == 0),
                false => write(&piece, offset).map_err(unwritten(path))?,
            }
            offset += piece.len() as u64;
        }
    }
    match is_sound && digest.finalize().as_slice() == content.digest {
        true => Ok(()),
        false => {
            Err(Rejection::Malformed(format!("the bytes of {} do not match their digest", path.display())))
        }
    }
}
