//! Writing a result's files beside their places, where nobody sees them. A full disk shows here, before
//! the tree has been touched.

use std::fs::{self, File, Permissions};
use std::io::{self, Write};
use std::os::unix::fs::{OpenOptionsExt, PermissionsExt};
use std::path::Path;

use rustix::fs::Timestamps;
use sha2::{Digest, Sha256};

use super::clock::{Clock, spec};
use super::journal::{Journal, TemporaryName};
use super::plan::{Plan, Rewrite};
use super::{Content, FileChange, Rejection, failed};
use crate::spool::Spool;

/// A file without a name costs a descriptor until it is placed.
const MOST_NAMELESS: usize = 64;

/// The inode that a file's names are to get.
pub enum Inode {
    Nameless(File),
    Named(TemporaryName),
    /// It is where it belongs, under its one name.
    Unmoved,
}

pub struct Staged {
    /// None for a result that changes nothing.
    pub clock: Option<Clock>,
    /// One for each of the result's files.
    pub inodes: Vec<Inode>,
}

pub fn stage(plan: &Plan<'_>, data: &Spool, journal: &mut Journal) -> Result<Staged, Rejection> {
    let changes = plan.changes;
    let target = plan.target.filter(|target| {
        plan.status(plan.anchor(target)).is_some() && changes.paths().any(|path| path == *target)
    });
    let Some(first) = target.or_else(|| changes.paths().next()) else {
        return Ok(Staged { clock: None, inodes: Vec::new() });
    };
    // A directory whose time is set may be the top of the project, above which nothing can be written.
    let stays =
        plan.status(first).is_some_and(|status| status.is_directory()) && !plan.removed.contains(first);
    let dial = tempfile::tempfile_in(if stays { first } else { plan.anchor(first) })
        .or_else(|_| tempfile::tempfile());
    let clock = dial.and_then(|dial| Clock::read(dial, changes.stamps())).map_err(failed(first))?;
    let inodes = changes.files.iter().enumerate().map(|(index, file)| {
        let in_place = |origin: &&Path| plan.rewrites.get(origin) != Some(&Rewrite::Replace);
        match (file.origin.as_deref().filter(in_place), file.content) {
            (Some(origin), content) => {
                content.iter().try_for_each(|content| copy(content, data, &mut io::sink(), origin))?;
                hold(plan, file, origin, journal)
            }
            (None, Some(content)) => {
                write(plan, file, (&content, data), &clock, index < MOST_NAMELESS, journal)
            }
            (None, None) => Err(Rejection::Malformed("a new file has no content".to_owned())),
        }
    });
    Ok(Staged { inodes: inodes.collect::<Result<_, _>>()?, clock: Some(clock) })
}

/// Takes hold of an existing inode, whose present name the same result may give to another.
fn hold(
    plan: &Plan<'_>,
    file: &FileChange,
    origin: &Path,
    journal: &mut Journal,
) -> Result<Inode, Rejection> {
    let Some(name) = file.names.iter().find(|name| *name != origin) else { return Ok(Inode::Unmoved) };
    let temporary = journal.name_in(plan.anchor(name));
    match fs::hard_link(origin, &temporary.0) {
        Ok(()) => Ok(Inode::Named(temporary)),
        Err(error) => Err(Rejection::Forbidden(format!("moves or links {}: {error}", origin.display()))),
    }
}

fn write(
    plan: &Plan<'_>,
    change: &FileChange,
    (content, data): (&Content, &Spool),
    clock: &Clock,
    nameless: bool,
    journal: &mut Journal,
) -> Result<Inode, Rejection> {
    let path = &change.names[0];
    let dir = plan.anchor(path);
    let (mut file, name) = match nameless.then(|| open_nameless(dir)).flatten() {
        Some(file) => (file, None),
        None => {
            let name = journal.name_in(dir);
            (
                File::options()
                    .write(true)
                    .create_new(true)
                    .mode(0o600)
                    .open(&name.0)
                    .map_err(failed(path))?,
                Some(name),
            )
        }
    };
    copy(content, data, &mut file, path)?;
    let old = change.origin.as_deref().and_then(|origin| plan.status(origin));
    if let Some(old) = old {
        // The group of a file that the user has since left cannot be kept.
        let _ = std::os::unix::fs::fchown(&file, None, Some(old.gid));
    }
    file.set_permissions(Permissions::from_mode(change.mode)).map_err(failed(path))?;
    let kept =
        old.map(|old| Timestamps { last_access: spec(old.modified), last_modification: spec(old.modified) });
    if let Some(times) = clock.times(change.stamp).or(kept) {
        rustix::fs::futimens(&file, &times).map_err(|errno| failed(path)(errno.into()))?;
    }
    Ok(name.map_or(Inode::Nameless(file), Inode::Named))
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

fn copy(content: &Content, data: &Spool, out: &mut impl Write, path: &Path) -> Result<(), Rejection> {
    let mut digest = Sha256::new();
    for piece in data.pieces(content.offset, content.size) {
        piece.and_then(|piece| (digest.update(&piece), out.write_all(&piece)).1).map_err(failed(path))?;
    }
    match digest.finalize().as_slice() == content.digest {
        true => Ok(()),
        false => {
            Err(Rejection::Malformed(format!("the bytes of {} do not match their digest", path.display())))
        }
    }
}
