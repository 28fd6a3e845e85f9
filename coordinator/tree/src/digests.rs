//! Files' digests, remembered by inode, size and both times, within a build and between builds.

use std::fs::File;
use std::io;
use std::os::unix::ffi::OsStringExt;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};

use ferry_model::{Aspects, Digest, Kind, State, Status};
use foldhash::HashMap;
use parking_lot::Mutex;
use sha2::{Digest as _, Sha256};

use crate::file_system::{FileSystem, OpenFile};
use crate::real::{REAL, open_to_read};
use crate::state::StateFile;

/// A smaller file is hashed about as fast as its digest is loaded.
const LEAST_STORED_BYTES: u64 = 16 << 10;
const MOST_STORED: usize = 20_000;

/// Device, inode, size, and the seconds and nanoseconds of both times.
type Key = [u64; 7];

#[derive(prost::Message)]
struct Stored {
    #[prost(message, repeated, tag = "1")]
    files: Vec<StoredFile>,
}

#[derive(prost::Message)]
struct StoredFile {
    #[prost(uint64, repeated, tag = "1")]
    key: Vec<u64>,
    #[prost(bytes = "vec", tag = "2")]
    digest: Vec<u8>,
}

pub struct Digests {
    fs: Arc<dyn FileSystem>,
    file: StateFile,
    /// From earlier builds, each with its place in the file, where the latest used come first.
    earlier: OnceLock<HashMap<Key, (usize, Digest)>>,
    /// A cell for each file, so that jobs which start together hash the compiler once.
    used: Mutex<HashMap<Key, Arc<OnceLock<Option<Digest>>>>>,
    learnt: AtomicBool,
}

impl Digests {
    pub fn new(state: Option<&Path>) -> Self {
        Self { file: StateFile::named(state, "digests-1"), ..Self::on(REAL.clone()) }
    }

    /// These last for one build.
    pub(crate) fn on(fs: Arc<dyn FileSystem>) -> Self {
        let file = StateFile::default();
        Self { fs, file, earlier: OnceLock::new(), used: Mutex::default(), learnt: AtomicBool::new(false) }
    }

    pub(crate) fn file_system(&self) -> &dyn FileSystem {
        &*self.fs
    }

    /// What is at `path`, as far as `aspects` ask.
    pub(crate) fn state_of(&self, path: &Path, aspects: Aspects) -> io::Result<State> {
        let Some(status) = self.fs.status_of(path)? else { return Ok(State::default()) };
        let kind = if status.is_directory() {
            Kind::Directory
        } else if status.is_link() {
            Kind::Link(self.fs.read_link(path)?.into_os_string().into_vec())
        } else if status.is_file() {
            Kind::File(if aspects.contains(Aspects::CONTENT) { self.of(path, &status) } else { None })
        } else {
            Kind::Withheld(String::new())
        };
        let mut state = State { kind, status, ..State::default() };
        if aspects.contains(Aspects::RIGHTS) {
            state.rights = self.fs.rights(path, &status);
        }
        if aspects.contains(Aspects::ATTRIBUTES) {
            state.attributes = self.fs.attributes(path);
        }
        if aspects.contains(Aspects::HOLES) {
            state.holes = self.fs.holes(path, &status).ok_or(io::ErrorKind::InvalidData)?;
        }
        Ok(state)
    }

    /// None if the file at `path` cannot be read, or is no longer the one that `status` describes.
    pub fn of(&self, path: &Path, status: &Status) -> Option<Digest> {
        if !self.fs.is_settled(path, status) {
            return self.hash(path, status);
        }
        let key = key(status);
        let cell = match self.used.lock().entry(key).or_default() {
            cell if let Some(&Some(digest)) = cell.get() => return Some(digest),
            cell => cell.clone(),
        };
        let digest = *cell.get_or_init(|| {
            if status.size >= LEAST_STORED_BYTES {
                if let Some(&(_, digest)) = self.earlier().get(&key) {
                    return Some(digest);
                }
                self.learnt.store(true, Ordering::Relaxed);
            }
            self.hash(path, status)
        });
        if digest.is_none() {
            self.used.lock().remove(&key);
        }
        digest
    }

    fn hash(&self, path: &Path, status: &Status) -> Option<Digest> {
        let file = self.fs.open_same(path, status).ok()?;
        let mut digest = Sha256::new();
        let mut length = 0;
        let mut buffer = vec![0; (status.size + 1).min(256 << 10) as usize];
        while let count @ 1.. = file.read_at(&mut buffer, length).ok()? {
            digest.update(&buffer[..count]);
            length += count as u64;
        }
        let is_unchanged = length == status.size && file.status().ok()?.modified == status.modified;
        is_unchanged.then(|| digest.finalize().into())
    }

    fn earlier(&self) -> &HashMap<Key, (usize, Digest)> {
        self.earlier.get_or_init(|| {
            let stored: Stored = self.file.load();
            let files = stored.files.into_iter().enumerate();
            files
                .filter_map(|(place, file)| {
                    Some((file.key.try_into().ok()?, (place, file.digest.try_into().ok()?)))
                })
                .collect()
        })
    }

    pub fn save(&self) {
        if !self.learnt.load(Ordering::Relaxed) {
            return;
        }
        let used = self.used.lock();
        let fresh = used.iter().filter_map(|(key, cell)| Some((key, (*cell.get()?)?)));
        let mut earlier: Vec<_> = self.earlier().iter().filter(|(key, _)| !used.contains_key(*key)).collect();
        earlier.sort_unstable_by_key(|(_, (place, _))| place);
        let all = fresh
            .filter(|(key, _)| key[2] >= LEAST_STORED_BYTES)
            .chain(earlier.iter().map(|(key, found)| (*key, found.1)));
        let files = all
            .take(MOST_STORED)
            .map(|(key, digest)| StoredFile { key: key.to_vec(), digest: digest.to_vec() });
        self.file.save(&Stored { files: files.collect() });
    }

    /// Opens the very file that `status` describes, on the real file system, though its bytes may have changed.
    pub fn open(path: &Path, status: &Status) -> io::Result<File> {
        let file = open_to_read(path)?;
        <dyn OpenFile>::check_is(&file, status).map(|()| file)
    }
}

fn key(status: &Status) -> Key {
    let Status { device, inode, size, modified, changed, .. } = *status;
    let [m_seconds, c_seconds] = [modified, changed].map(|time| time.seconds as u64);
    [device, inode, size, m_seconds, modified.nanos.into(), c_seconds, changed.nanos.into()]
}

#[cfg(test)]
mod tests {
    use ferry_model::Time;
    use ferry_proto::ToWorker;
    use ferry_proto::fact::About;
    use ferry_proto::to_worker::Message;
    use prost::Message as _;

    use super::*;
    use crate::fixtures;

    #[test]
    fn the_recorded_digest_is_found_by_the_files_status() {
        let wire = std::fs::read(fixtures::path("wire/to-worker")).unwrap();
        let mut rest = wire.as_slice();
        let messages = std::iter::from_fn(|| ToWorker::decode_length_delimited(&mut rest).ok()?.message);
        let sent = messages.filter_map(|message| match message {
            Message::Start(start) => start.facts,
            Message::Answer(answer) => answer.facts,
            _ => None,
        });
        let large =
            sent.flat_map(|sent| sent.new).find(|snapshot| snapshot.path.ends_with(b"/.large")).unwrap();
        let Some(About::Entry(entry)) = large.about else { panic!("{large:?}") };
        let times = [entry.modified, entry.changed].map(Option::unwrap);
        let [modified, changed] = times.map(|time| Time { seconds: time.seconds, nanos: time.nanos });
        let status = Status {
            device: entry.device,
            inode: entry.inode,
            size: entry.size,
            modified,
            changed,
            ..Status::default()
        };
        let (_, digest) = Digests::new(Some(&fixtures::path("state"))).earlier()[&key(&status)];
        assert_eq!(digest, Sha256::digest([0; 16 << 10]).as_slice());
    }
}
