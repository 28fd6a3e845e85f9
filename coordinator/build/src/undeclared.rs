//! What `--repair` remembers between builds: which target's job read what another's wrote.
//!
//! The file holds names, each ended by a NUL, in pairs: the reader and the writer. It only ever saves a rerun, so
//! one that is lost or damaged does no harm.

use std::collections::{BTreeMap, BTreeSet};
use std::io::Write;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use ferry_exec::{Access, How};
use ferry_makefile::{Graph, NodeId};
use foldhash::HashMap;

use crate::times::Mtime;

/// A reader waits only for the writers that it met last.
const MOST_WRITERS: usize = 8;
/// How far a file system's clock may lag the system's.
const CLOCK_LAG_NANOS: i64 = 20_000_000;

/// A job's place in serial order, and its target.
type Writer = (u64, NodeId);

#[derive(Default)]
pub(crate) struct Undeclared {
    writers_of: BTreeMap<NodeId, Vec<NodeId>>,
    has_news: bool,
    jobs: u64,
    /// The last job of this build to change each name, and to add or remove one in each directory.
    changed: HashMap<PathBuf, Writer>,
    filled: HashMap<PathBuf, Writer>,
    /// The jobs whose changes were not seen, with the times at which they began.
    unseen: Vec<(Mtime, Writer)>,
}

impl Undeclared {
    pub fn load(file: &Path, graph: &Graph) -> Self {
        let bytes = std::fs::read(file).unwrap_or_default();
        let mut undeclared = Self::default();
        let names: Vec<&[u8]> = bytes.split(|&byte| byte == 0).collect();
        for (reader, writer) in
            names.chunks_exact(2).filter_map(|pair| graph.find(pair[0]).zip(graph.find(pair[1])))
        {
            undeclared.writers_of.entry(reader).or_default().push(writer);
        }
        undeclared
    }

    pub fn save(&mut self, file: &Path, graph: &Graph) -> Option<()> {
        let dir = file.parent().filter(|_| std::mem::take(&mut self.has_news))?;
        let pairs = self
            .writers_of
            .iter()
            .flat_map(|(&reader, writers)| writers.iter().map(move |&writer| [reader, writer]));
        let bytes: Vec<u8> = pairs.flatten().flat_map(|node| [graph.name(node), b"\0"].concat()).collect();
        let mut draft =
            std::fs::create_dir_all(dir).and_then(|()| tempfile::NamedTempFile::new_in(dir)).ok()?;
        draft.write_all(&bytes).ok()?;
        draft.persist(file).ok().map(drop)
    }

    pub fn writers_of(&self, reader: NodeId) -> &[NodeId] {
        self.writers_of.get(&reader).map_or(&[], Vec::as_slice)
    }

    /// A job has begun whose changes will not be seen.
    pub fn unseen_job(&mut self, node: NodeId) {
        self.jobs += 1;
        self.unseen.push((Mtime::now(), (self.jobs, node)));
    }

    /// Takes in a job's accesses, in serial order. `sources` need no remembering.
    pub fn learn(&mut self, node: NodeId, accesses: &[Access], sources: &[NodeId]) {
        let reads = accesses.iter().filter(|access| access.how <= How::Read);
        let mut writers: BTreeSet<Writer> = reads.filter_map(|access| self.last_writer(access)).collect();
        let sources: foldhash::HashSet<_> = sources.iter().collect();
        writers.retain(|(_, writer)| !sources.contains(writer));
        for (_, writer) in writers.into_iter().rev().take(MOST_WRITERS).rev() {
            let known = self.writers_of.entry(node).or_default();
            if !known.contains(&writer) {
                known.push(writer);
                known.drain(..known.len().saturating_sub(MOST_WRITERS));
                self.has_news = true;
            }
        }
        self.jobs += 1;
        for Access { path, .. } in accesses.iter().filter(|access| access.how > How::Read) {
            self.changed.insert(path.clone(), (self.jobs, node));
            if let Some(dir) = path.parent() {
                self.filled.insert(dir.to_owned(), (self.jobs, node));
            }
        }
    }

    fn last_writer(&self, Access { path, how }: &Access) -> Option<Writer> {
        let seen = if *how == How::Listed { &self.filled } else { &self.changed }.get(path).copied();
        let unseen = || {
            let is_telling = |meta: &std::fs::Metadata| !meta.is_dir() || *how == How::Listed;
            let meta = self.unseen.first().and_then(|_| path.symlink_metadata().ok()).filter(is_telling)?;
            let changed = Mtime::new(meta.ctime(), meta.ctime_nsec() + CLOCK_LAG_NANOS);
            self.unseen.iter().rfind(|(began, _)| *began <= changed).map(|(_, writer)| *writer)
        };
        seen.or_else(unseen)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_file_of_version_1_is_read_and_written_alike() {
        let stored = include_bytes!("../../../tests/fixtures/undeclared-1/project");
        let file = tempfile::NamedTempFile::new().unwrap().into_temp_path();
        std::fs::write(&file, stored).unwrap();
        let mut graph = Graph::default();
        let names: [&[u8]; 5] = [b"a.o", b"gone.o", b"prog", b"config.h", b"caf\xe9"];
        let [object, _, program, header, latin] = names.map(|name| graph.intern(name));
        let mut undeclared = Undeclared::load(&file, &graph);
        assert_eq!(
            [undeclared.writers_of(object), undeclared.writers_of(program)],
            [&[header, latin][..], &[object]]
        );

        std::fs::remove_file(&file).unwrap();
        undeclared.has_news = true;
        undeclared.save(&file, &graph).unwrap();
        assert_eq!(std::fs::read(&file).unwrap(), stored);
    }
}
