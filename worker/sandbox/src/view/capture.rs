//! After the job: comparing the names that it owned with home's, to find what it changed.

use std::collections::{HashMap, HashSet};
use std::io;

use super::nodes::join;
use super::{Identity, NodeId, View};
use crate::origin::{Kind, Meta, Time, Use};
use crate::outcome::{Change, FileChange, Stamp, Stop};
use crate::sys::rights::act_as_worker;

/// A file system's clock can lag the system's by a tick, or by a second where it has no fractions.
const CLOCK_LAG_SECONDS: i64 = 1;

#[derive(Default)]
struct Capture {
    changes: Vec<Change>,
    /// Each inode with its names, in the order met.
    files: Vec<(Meta, Vec<Vec<u8>>)>,
    file_index: HashMap<Identity, usize>,
    input_times: HashSet<Time>,
}

impl View<'_> {
    pub fn capture(&mut self) -> Result<Vec<Change>, Stop> {
        let inputs = self.visited.iter().filter_map(|&node| self.root[node].seen.home.as_ref());
        let mut capture =
            Capture { input_times: inputs.map(|entry| entry.meta.modified).collect(), ..Capture::default() };
        let mut pending: Vec<_> =
            self.tops().into_iter().rev().map(|top| (self.path(top).to_vec(), Some(top))).collect();
        while let Some((path, node)) = pending.pop() {
            for name in self.compare(&path, node, &mut capture)? {
                pending.push((join(&path, &name), node.and_then(|node| self.root.seen_child(node, &name))));
            }
        }
        self.check_hard_links(&capture)?;
        for (meta, names) in std::mem::take(&mut capture.files) {
            let change = self.file_change(&meta, names, &capture)?;
            capture.changes.extend(change.map(Change::File));
        }
        for (&node, redress) in self.redressed.iter().filter(|(node, _)| !self.root[**node].seen.owned) {
            let stamp = redress.modified.map_or(Stamp::Kept, |time| self.stamp(time, time, &capture));
            capture.changes.push(Change::Directory {
                path: self.path(node).to_vec(),
                mode: redress.mode,
                stamp,
            });
        }
        Ok(capture.changes)
    }

    /// Records how one name differs from home's, and gives the names under it that are to be compared next.
    fn compare(
        &self,
        path: &[u8],
        node: Option<NodeId>,
        capture: &mut Capture,
    ) -> Result<Vec<Vec<u8>>, Stop> {
        let unreadable = |error: io::Error| unreadable(error, path);
        let home = node.and_then(|node| self.root[node].seen.home.as_ref());
        let now = self.root.disk.meta(path).map_err(|errno| unreadable(errno.into()))?;
        if let (Some(node), Some(home)) = (node, home)
            && now.is_none_or(|now| now.is(libc::S_IFDIR) != home.meta.is(libc::S_IFDIR))
        {
            let gone = self.root.subtree(node).into_iter().rev();
            let gone = gone.filter(|&node| self.root.is_seen(node) && self.root[node].seen.home.is_some());
            capture.changes.extend(gone.map(|node| Change::Remove(self.path(node).to_vec())));
        }
        let Some(now) = now else { return Ok(Vec::new()) };
        let stamp = self.stamp(now.accessed, now.modified, capture);
        match now.mode & libc::S_IFMT {
            libc::S_IFDIR => {
                capture.changes.push(Change::Directory {
                    path: path.to_vec(),
                    mode: Some(now.permissions()),
                    stamp,
                });
                let mut names = self.root.disk.names(path).map_err(unreadable)?;
                names.extend(
                    node.iter().flat_map(|&node| self.root[node].children.keys()).map(|name| name.to_vec()),
                );
                names.sort_unstable_by(|one, other| other.cmp(one));
                names.dedup();
                return Ok(names);
            }
            libc::S_IFLNK => {
                let target = self.root.disk.link_target(path)?;
                if !home.is_some_and(|home| {
                    home.kind == Kind::Link(target.clone()) && home.meta.modified == now.modified
                }) {
                    capture.changes.push(Change::Link { path: path.to_vec(), target, stamp });
                }
            }
            libc::S_IFREG => {
                let index = *capture.file_index.entry(now.identity()).or_insert(capture.files.len());
                if index == capture.files.len() {
                    capture.files.push((now, Vec::new()));
                }
                capture.files[index].1.push(path.to_vec());
            }
            _ => return Err(Stop::home("leaves a FIFO or socket at", path)),
        }
        Ok(Vec::new())
    }

    /// Two of home's names for one inode are two files here, so a write to one is missed through the other.
    fn check_hard_links(&self, capture: &Capture) -> Result<(), Stop> {
        for (identity, kept) in self.kept.iter().filter(|(_, kept)| kept.written) {
            let Some(home) = self.root[kept.node].seen.home.as_ref().filter(|home| home.meta.links > 1)
            else {
                continue;
            };
            let twin = |&node: &NodeId| {
                let seen = &self.root[node].seen;
                node != kept.node
                    && (seen.owned || seen.used > Some(Use::Exists))
                    && seen.home.as_ref().is_some_and(|other| other.meta.identity() == home.meta.identity())
            };
            if !capture.file_index.contains_key(identity) || self.visited.iter().any(twin) {
                return Err(Stop::home("uses more than one hard link to", self.path(kept.node)));
            }
        }
        Ok(())
    }

    fn file_change(
        &mut self,
        now: &Meta,
        names: Vec<Vec<u8>>,
        capture: &Capture,
    ) -> Result<Option<FileChange>, Stop> {
        let kept = self.kept.get(&now.identity());
        let home = kept.and_then(|kept| self.root[kept.node].seen.home.clone());
        let origin = kept.map(|kept| self.path(kept.node).to_vec());
        let same_time = kept.is_some_and(|kept| kept.before.modified == now.modified);
        let untouched = same_time && !self.chosen_times.contains(&now.modified);
        let mut content = None;
        if kept.is_none_or(|kept| kept.written && !(untouched && kept.before.size == now.size)) {
            let mut file = self.root.disk.open(&names[0]).map_err(|error| unreadable(error, &names[0]))?;
            let _worker = act_as_worker();
            content = Some(self.origin.keep(&mut file)?);
        }
        let content =
            content.filter(|new| home.as_ref().is_none_or(|home| home.kind != Kind::File(Some(new.digest))));
        let stamp = if same_time && content.is_none() {
            Stamp::Kept
        } else {
            self.stamp(now.accessed, now.modified, capture)
        };
        let unchanged = stamp == Stamp::Kept
            && home.is_some_and(|home| home.meta.permissions() == now.permissions())
            && origin.as_slice() == names;
        Ok((!unchanged).then_some(FileChange { names, origin, content, mode: now.permissions(), stamp }))
    }

    /// A time that was set stands, unless it is this machine's present, copied from another output.
    fn stamp(&self, accessed: Time, modified: Time, capture: &Capture) -> Stamp {
        let since = Time { seconds: self.started_at.seconds - CLOCK_LAG_SECONDS, ..self.started_at };
        let present =
            || (since..=Time::now()).contains(&modified) && !capture.input_times.contains(&modified);
        if self.chosen_times.contains(&modified) && (modified.nanos == 0 || !present()) {
            Stamp::Set { accessed, modified }
        } else {
            Stamp::Written(modified)
        }
    }
}

fn unreadable(error: io::Error, path: &[u8]) -> Stop {
    match error.raw_os_error() {
        Some(libc::EACCES | libc::ENAMETOOLONG) => Stop::home("leaves an output that cannot be read:", path),
        _ => error.into(),
    }
}
