//! Files' digests, remembered by inode, size and both times, within a build and between builds.

use std::fs::File;
use std::io::{self, Read};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, OnceLock};

use ferry_model::{Digest, Status};
use foldhash::HashMap;
use sha2::{Digest as _, Sha256};

use super::is_settled;
use crate::lock;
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
    file: StateFile,
    /// From earlier builds, each with its place in the file, where the latest used come first.
    earlier: OnceLock<HashMap<Key, (usize, Digest)>>,
    /// A cell for each file, so that jobs which start together hash the compiler once.
    used: Mutex<HashMap<Key, Arc<OnceLock<Option<Digest>>>>>,
    learnt: AtomicBool,
}

impl Digests {
    pub fn new(state: Option<&Path>) -> Self {
        let file = StateFile::named(state, "digests-1");
        Self { file, earlier: OnceLock::new(), used: Mutex::default(), learnt: AtomicBool::new(false) }
    }

    /// None if the file at `path` cannot be read, or is no longer the one that `status` describes.
    pub fn of(&self, path: &Path, status: &Status) -> Option<Digest> {
        if !is_settled(path, status) {
            return hash(path, status);
        }
        let key = key(status);
        let cell = match lock(&self.used).entry(key).or_default() {
            cell if let Some(&Some(digest)) = cell.get() => return Some(digest),
            cell => cell.clone(),
        };
        let digest = *cell.get_or_init(|| {
            let stored = status.size >= LEAST_STORED_BYTES;
            stored.then(|| self.earlier().get(&key).map(|&(_, digest)| digest)).flatten().or_else(|| {
                self.learnt.fetch_or(stored, Ordering::Relaxed);
                hash(path, status)
            })
        });
        if digest.is_none() {
            lock(&self.used).remove(&key);
        }
        digest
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
        let used = lock(&self.used);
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

    /// Opens the very file that `status` describes, though its bytes may have changed.
    pub fn open(path: &Path, status: &Status) -> io::Result<File> {
        let file = File::options().read(true).custom_flags(libc::O_NOFOLLOW | libc::O_NONBLOCK).open(path)?;
        let now = Status::from(&file.metadata()?);
        match (now.device, now.inode, now.mode) == (status.device, status.inode, status.mode) {
            true => Ok(file),
            false => Err(io::ErrorKind::NotFound.into()),
        }
    }
}

fn key(status: &Status) -> Key {
    let Status { device, inode, size, modified, changed, .. } = *status;
    [
        device,
        inode,
        size,
        modified.seconds as u64,
        modified.nanos.into(),
        changed.seconds as u64,
        changed.nanos.into(),
    ]
}

fn hash(path: &Path, status: &Status) -> Option<Digest> {
    let mut file = Digests::open(path, status).ok()?;
    let (mut digest, mut length) = (Sha256::new(), 0);
    let mut buffer = vec![0; (status.size + 1).min(256 << 10) as usize];
    while let count @ 1.. = file.read(&mut buffer).ok()? {
        digest.update(&buffer[..count]);
        length += count as u64;
    }
    let after = Status::from(&file.metadata().ok()?);
    ((length, after.modified) == (status.size, status.modified)).then(|| digest.finalize().into())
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
