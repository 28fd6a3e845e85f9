//! What the fuzz targets call, since the decoders are private. Each function says whether its input was taken to
//! the end. None of them commits anything, or starts a worker.

use std::sync::Arc;

use ferry_cache::CacheEntry;
use ferry_exec::{Codec, Layout};
use ferry_model::{Snapshot, Want};
use ferry_pool::{AttemptId, JobId};
use ferry_proto::runner::Report;
use ferry_proto::to_coordinator::Message;
use ferry_proto::{KnownReads, ToCoordinator, convert};
use prost::Message as _;

use crate::cache::Cache;
use crate::connection::{Fleet, Inbox};
use crate::notices::Notices;
use crate::options::{CacheOptions, Options};
use crate::socket::{ToMake, ToPool, frame, unframe};
use crate::workspace::Workspace;

/// The sub-makes' socket, in both directions. What is read must be written so that it reads the same.
pub fn socket(input: &[u8]) -> bool {
    fn read<M: Codec + PartialEq + std::fmt::Debug>(input: &[u8]) -> bool {
        let _ = unframe::<M>(&mut input.to_vec());
        let (Some(message), Some(twin)) = (M::decode(input), M::decode(input)) else {
            return false;
        };
        assert_eq!(unframe(&mut frame(message)), Some(vec![twin]));
        true
    }
    read::<ToPool>(input) | read::<ToMake>(input)
}

/// A project of one file, a cache, and one job.
pub struct Coordinator {
    fleet: Fleet,
    cache: Cache,
    job: ferry_exec::Job,
    snapshots: Vec<Arc<Snapshot>>,
    _top: tempfile::TempDir,
}

impl Coordinator {
    pub fn new() -> std::io::Result<Self> {
        let top = tempfile::tempdir()?;
        let dir = top.path().canonicalize()?.join("project");
        std::fs::create_dir(&dir)?;
        std::fs::write(dir.join("source"), "text")?;
        let cache =
            CacheOptions { dir: top.path().join("cache"), limit_bytes: 1 << 30, ..Default::default() };
        let disk = Cache::open_disk(&cache).map_err(std::io::Error::other)?;
        let options = Options { cache: Some(cache), ..Options::default() };
        let workspace = Arc::new(Workspace::new(options, None, None, Notices::new(drop)));
        let cache = Cache::new(&workspace, disk).ok_or(std::io::ErrorKind::NotFound)?;
        workspace.tree.admit(&Layout { start: dir.clone(), objects: dir.clone(), ..Layout::default() });
        let wanted = [
            (dir.join("source"), Want::Digest),
            (dir.join("absent"), Want::Entry),
            (dir.clone(), Want::Listing),
        ];
        let snapshots = workspace.tree.describe(&wanted);
        let job = ferry_exec::Job {
            target: "target".into(),
            argv: vec!["/bin/sh".into()],
            dir,
            ..Default::default()
        };
        let fleet = Fleet::new(workspace, tokio::sync::mpsc::unbounded_channel().0);
        Ok(Self { fleet, cache, job, snapshots, _top: top })
    }

    /// What a worker sends for one attempt: messages, each after its length.
    pub fn messages(&self, mut input: &[u8]) -> bool {
        let mut known = KnownReads::default();
        self.attempt(|inbox| {
            while let Ok(ToCoordinator { message: Some(message) }) =
                ToCoordinator::decode_length_delimited(&mut input)
            {
                let mut part = Report::default();
                match message {
                    Message::Output(output) => part.output.push(output),
                    Message::Reads(mut reads) => {
                        if !known.unpack(&mut reads) {
                            return;
                        }
                        part.reads = reads.reads;
                    }
                    Message::Changes(changes) => part.changes = changes.changes,
                    Message::Chunk(chunk) => drop(chunk.unpack().and_then(|bytes| inbox.append(&bytes))),
                    Message::Finished(finished) => inbox.finish(finished),
                    Message::Look(look) => drop(convert::path(look.path)),
                    _ => {}
                }
                inbox.deliver(&self.snapshots, part);
            }
        })
    }

    pub fn runner_report(&self, input: &[u8]) -> bool {
        let Ok(mut report) = Report::decode(input) else { return false };
        let finished = report.finished.take().unwrap_or_default();
        self.attempt(|inbox| {
            inbox.deliver(&self.snapshots, report);
            inbox.finish(finished);
        })
    }

    /// Whether the attempt has ended with an exit status.
    fn attempt(&self, answer: impl FnOnce(&Inbox)) -> bool {
        let inbox = self.fleet.open_inbox(JobId(1), AttemptId(1), Arc::default());
        answer(&inbox);
        inbox.run().is_some()
    }

    /// Files an entry under the job's key, and looks the job up.
    pub fn cache_entry(&self, input: &[u8]) -> bool {
        const KEY_FIELD: [u8; 2] = [0x0a, 32];
        let cache = &self.cache;
        let question = cache.question(&self.job);
        // Of two values of one field the last counts.
        let Ok(entry) = CacheEntry::decode(&*[input, &KEY_FIELD, &question.key].concat()) else {
            return false;
        };
        let is_filed = cache.disk.put_entry(&question.key, &entry).is_ok();
        let _ = cache.find(&question);
        let _ = entry.differs_from(&CacheEntry::default());
        for file in cache.disk.entries(&question.key) {
            cache.disk.discard(&file, &entry);
        }
        is_filed
    }
}
