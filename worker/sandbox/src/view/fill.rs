//! Putting home's files on disk, for the kernel to open.

use std::io;

use super::nodes::OnDisk;
use super::{NodeId, Root, View};
use crate::origin::{Kind, Use};
use crate::outcome::Stop;
use crate::sys::rights::act_as_worker;

impl View<'_> {
    /// Directories and links cost nothing to fetch, so each is placed as soon as a path meets it.
    pub(super) fn place_unless_file(&mut self, node: NodeId) -> io::Result<()> {
        let Some(entry) = self.root[node].seen.home.clone() else { return Ok(()) };
        match (&entry.kind, &self.root[node].on_disk) {
            (Kind::File(_), _) | (Kind::Directory { .. }, OnDisk::Directory) => {}
            (Kind::Link(target), OnDisk::Link(placed)) if target == placed => {}
            (Kind::Directory { .. }, _) => {
                self.root.clear(node)?;
                let made = self.root.disk.make_directory(self.path(node))?;
                self.root.placed(node, OnDisk::Directory, Some(made.identity()));
            }
            (Kind::Link(target), _) => {
                self.root.clear(node)?;
                self.root.disk.make_link(self.path(node), target)?;
                self.root.placed(node, OnDisk::Link(target.clone()), None);
            }
        }
        Ok(())
    }

    /// Gives the file at `node` its bytes, unless the disk has them from an earlier job.
    pub fn fill(&mut self, node: NodeId) -> Result<(), Stop> {
        let seen = &self.root[node].seen;
        let Some(mut entry) = seen.home.clone().filter(|_| !seen.owned && seen.used < Some(Use::Content))
        else {
            return Ok(());
        };
        if entry.kind == Kind::File(None) {
            entry = self.origin.hashed(&self.root[node].path)?;
            self.root[node].seen.home = Some(entry.clone());
        }
        let Kind::File(Some(digest)) = entry.kind else { return Ok(()) };
        let executable = entry.meta.mode & 0o111 != 0;
        let wanted = OnDisk::File { digest, executable };
        if self.root[node].on_disk != wanted {
            self.root.clear(node)?;
            let Root { disk, attic, .. } = &*self.root;
            let path = &self.root[node].path;
            let attic = attic.as_ref().filter(|_| !entry.changeable && self.origin.stands(path));
            let made =
                match attic.and_then(|attic| attic.bring(disk, path, &digest, executable, entry.meta.size)) {
                    Some(made) => made,
                    None => {
                        let mut content = {
                            let _worker = act_as_worker();
                            self.origin.open(path, &entry)?
                        };
                        let made = disk.make_file(path, &mut content, executable)?;
                        attic.inspect(|attic| attic.store(disk, path, &digest, executable));
                        made
                    }
                };
            self.root.filled += made.size;
            self.root.placed(node, wanted, Some(made.identity()));
        }
        self.depend(node, Use::Content);
        Ok(())
    }

    /// Copies this machine's file `path`, of `/proc` or `/sys`, into the root, once for each job.
    pub fn answer(&mut self, path: &'static str) -> Result<(), Stop> {
        if !self.answered.insert(path) {
            return Ok(());
        }
        let disk = &self.root.disk;
        for (end, _) in path.match_indices('/').skip(1) {
            if disk.meta(&path.as_bytes()[..end]).map_err(io::Error::from)?.is_none() {
                disk.make_directory(&path.as_bytes()[..end])?;
            }
        }
        disk.remove(path.as_bytes())?;
        if let Ok(text) = std::fs::read(path) {
            disk.make_file(path.as_bytes(), &mut text.as_slice(), false)?;
        }
        Ok(())
    }
}
