//! Putting home's files on disk, for the kernel to open.

use std::io;

use ferry_model::{Holes, Kind, Status, Use};

use super::nodes::{OnDisk, join};
use super::{NodeId, Root, View};
use crate::outcome::Stop;
use crate::sys::rights::act_as_worker;

/// Where the files of `/proc` and `/sys` are put. The job cannot name it, since the tracer answers for all of it.
pub const TEXTS: &[u8] = b"/proc";

impl View<'_> {
    /// Directories and links cost nothing to fetch, so each is placed as soon as a path meets it.
    pub(super) fn place_unless_file(&mut self, node: NodeId) -> io::Result<()> {
        let Some(entry) = self.root[node].seen.home.clone() else { return Ok(()) };
        let sets_group = entry.state.status.mode & Status::SET_GROUP != 0;
        match (&entry.state.kind, &self.root[node].on_disk) {
            (Kind::Directory, OnDisk::Directory { sets_group: placed }) if sets_group == *placed => {}
            (Kind::Link(target), OnDisk::Link(placed)) if target == placed => {}
            (Kind::Directory, _) => {
                self.root.clear(node)?;
                let made = self.root.disk.make_directory(self.path(node), sets_group)?;
                self.root.placed(node, OnDisk::Directory { sets_group }, Some(made.identity()));
            }
            (Kind::Link(target), _) => {
                self.root.clear(node)?;
                self.root.disk.make_link(self.path(node), target)?;
                self.root.placed(node, OnDisk::Link(target.clone()), None);
            }
            _ => {}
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
        if entry.state.kind == Kind::File(None) {
            entry = self.origin.hashed(&self.root[node].path)?;
            self.root[node].seen.home = Some(entry.clone());
        }
        let Some(digest) = entry.state.digest() else { return Ok(()) };
        let ferry_model::State { status, holes, .. } = &entry.state;
        let executable = status.mode & 0o111 != 0;
        let wanted = OnDisk::File { digest, executable, holes: holes.clone() };
        if self.root[node].on_disk != wanted {
            self.root.clear(node)?;
            let Root { disk, attic, .. } = &*self.root;
            let path = &self.root[node].path;
            let attic = attic.as_ref().filter(|_| entry.is_stable() && holes.is_empty());
            let made = match attic.and_then(|attic| attic.bring(disk, path, &digest, executable, status.size))
            {
                Some(made) => made,
                None => {
                    let mut content = {
                        let _worker = act_as_worker();
                        self.origin.open(&entry)?
                    };
                    let made = disk.make_file(path, &mut content, holes, executable)?;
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

    /// Puts a file of `/proc` or `/sys` where the thread `tid` can open it, and gives its path.
    pub fn place_text(&mut self, tid: i32, mut text: &[u8]) -> io::Result<Vec<u8>> {
        let path = self.clear_text(tid)?;
        self.root.disk.make_file(&path, &mut text, &Holes::default(), false).map(|_| path)
    }

    /// Likewise a directory of links, of which only the names can be read.
    pub fn place_names(&mut self, tid: i32, names: &[String]) -> io::Result<Vec<u8>> {
        let path = self.clear_text(tid)?;
        self.root.disk.make_directory(&path, false)?;
        for name in names {
            self.root.disk.make_link(&join(&path, name.as_bytes()), b"nowhere")?;
        }
        Ok(path)
    }

    fn clear_text(&mut self, tid: i32) -> io::Result<Vec<u8>> {
        let disk = &self.root.disk;
        if !std::mem::replace(&mut self.has_texts, true) {
            disk.remove(TEXTS)?;
            disk.make_directory(TEXTS, false)?;
        }
        let path = join(TEXTS, format!("text-{tid}").as_bytes());
        disk.remove(&path).map(|()| path)
    }
}
