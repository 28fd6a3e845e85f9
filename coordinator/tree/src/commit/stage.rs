//! Writing a result's files and links beside their places, where nobody sees them. A full disk, a limit on links and
//! another file system show here, before any name of the tree has changed.

use std::io;
use std::path::{Path, PathBuf};

use ferry_model::{Content, FileChange, LinkChange, Rejection, Stamp, Status};
use sha2::{Digest, Sha256};

use super::plan::Plan;
use super::stamper::Stamper;
use super::transaction::{Staged, Transaction, set_stamp, unwritten};
use crate::file_system::{Open, OpenFile, Times};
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
    pub stamper: Stamper,
    pub placements: Vec<Placement<'a>>,
    pub alterations: Vec<Alteration<'a>>,
}

struct Stager<'a, 's, 'j> {
    plan: &'a Plan<'a>,
    data: &'a Spool,
    transaction: &'s mut Transaction<'j>,
    stage: Stage<'a>,
}

impl<'a> Stage<'a> {
    /// None for a result that changes nothing.
    pub fn write(
        plan: &'a Plan<'a>,
        data: &'a Spool,
        transaction: &mut Transaction<'_>,
    ) -> Result<Option<Self>, Rejection> {
        let Some(dir) = plan.place_for_the_clock() else { return Ok(None) };
        let probe = transaction.probe(dir, plan.status(dir).map(|status| status.device))?;
        let stamper = Stamper::read(probe, plan.changes.stamps()).map_err(unwritten(dir))?;
        let stage = Self { stamper, placements: Vec::new(), alterations: Vec::new() };
        let mut stager = Stager { plan, data, transaction, stage };
        for (index, file) in plan.changes.files.iter().enumerate() {
            match (file.origin.as_deref().filter(|origin| plan.keeps_inode(origin)), file.content) {
                (Some(origin), _) => stager.existing_file(file, origin)?,
                (None, Some(content)) => stager.new_file(file, content, index < MOST_NAMELESS)?,
                (None, None) => return Err(Rejection::Malformed("a new file has no content".to_owned())),
            }
        }
        for link in &plan.changes.links {
            stager.link(link)?;
        }
        Ok(Some(stager.stage))
    }
}

impl<'a> Stager<'a, '_, '_> {
    fn new_file(
        &mut self,
        change: &'a FileChange,
        content: Content,
        may_be_nameless: bool,
    ) -> Result<(), Rejection> {
        let path = change.names[0].as_path();
        let (file, name) = self.transaction.create(self.plan.anchor(path), may_be_nameless)?;
        write_checked(change, content, self.data, |bytes, offset| file.write_at(bytes, offset))?;
        let status = self.set_metadata(&*file, change, content.size).map_err(unwritten(path))?;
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

    fn set_metadata(&self, file: &dyn OpenFile, change: &FileChange, size: u64) -> io::Result<Status> {
        if !change.holes.is_empty() {
            file.set_size(size)?;
        }
        let old = change.origin.as_deref().and_then(|origin| self.plan.status(origin));
        if let Some(old) = old {
            file.set_group(old.gid)?;
        }
        file.set_mode(change.mode)?;
        let times = match self.stage.stamper.ours(change.stamp) {
            Stamp::Kept => old.map(|old| (old.accessed, old.modified)),
            Stamp::Written(time) => Some((time, time)),
            Stamp::Set { accessed, modified } => Some((accessed, modified)),
        };
        if let Some((accessed, modified)) = times {
            file.set_times(Times::Chosen { accessed: Some(accessed), modified })?;
        }
        file.status()
    }

    /// Takes hold of the inode, whose present name the same result may give to another.
    fn existing_file(&mut self, file: &'a FileChange, origin: &'a Path) -> Result<(), Rejection> {
        let status = self.plan.status(origin).unwrap_or_default();
        let mut copy = None;
        if let Some(content) = file.content {
            write_checked(file, content, self.data, |_, _| Ok(()))?;
            if self.plan.fs.room(origin).map_err(unwritten(origin))?
                < content.size.saturating_sub(status.size)
            {
                return Err(unwritten(origin)(rustix::io::Errno::NOSPC.into()));
            }
            let name = copy.insert(self.transaction.name_for_a_copy()?);
            let saved = self.plan.fs.open(name, Open::Create).and_then(|copy| copy.append_file(origin));
            saved.map_err(|error| {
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
        staged.link(self.plan.fs, &name).map_err(unwritten(beside))?;
        Ok(Staged::Named(name))
    }

    fn link(&mut self, link: &'a LinkChange) -> Result<(), Rejection> {
        let name = self.transaction.name_in(self.plan.anchor(&link.path))?;
        let fs = self.plan.fs;
        let make = || {
            fs.symlink(&link.target, &name)?;
            set_stamp(fs, &name, self.stage.stamper.ours(link.stamp))?;
            fs.status(&name)
        };
        let status = make().map_err(unwritten(&link.path))?;
        let staged = Staged::Named(name);
        self.stage.placements.push(Placement { name: &link.path, staged, status, is_new: true });
        Ok(())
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
    if !is_sound || digest.finalize().as_slice() != content.digest {
        return Err(Rejection::Malformed(format!(
            "the bytes of {} do not match their digest",
            path.display()
        )));
    }
    Ok(())
}
