//! What the fuzz targets call, since the decoders are private. Each function says whether its input was taken to
//! the end. None of them commits anything, or starts a worker.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use ferry_cache::CacheEntry;
use ferry_exec::{Codec, Job, Layout};
use ferry_model::{Snapshot, Want};
use ferry_proto::runner::Report;
use ferry_proto::to_coordinator::Message;
use ferry_proto::{KnownReads, ToCoordinator, convert};
use prost::Message as _;

use crate::cache::Cache;
use crate::history::Likeness;
use crate::line::message::{ToMake, ToPool, frame, unframe};
use crate::link::{Attempt, Ending, FarmInbox, FarmLink, FarmOrder, Trouble};
use crate::notices::Notices;
use crate::pool::Pool;
use crate::{CacheOptions, Options, job, lock};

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

/// A pool with a project of one file, a cache, and one job.
pub struct Coordinator {
    pool: Arc<Pool>,
    job: Job,
    snapshots: Vec<Arc<Snapshot>>,
    _top: tempfile::TempDir,
}

impl Coordinator {
    pub fn new() -> std::io::Result<Self> {
        let top = tempfile::tempdir()?;
        let dir = top.path().canonicalize()?.join("project");
        std::fs::create_dir(&dir)?;
        std::fs::write(dir.join("source"), "text")?;
        let cache = Cache::open(&cache_options(top.path()), None).map_err(std::io::Error::other)?;
        let pool = Arc::new(Pool::new(options(), None, Some(cache), Notices::open().0));
        pool.tree.admit(&Layout { start: dir.clone(), objects: dir.clone(), ..Layout::default() });
        let wanted = [
            (dir.join("source"), Want::Digest),
            (dir.join("absent"), Want::Entry),
            (dir.clone(), Want::Listing),
        ];
        let snapshots = pool.tree.describe(&wanted);
        let job = Job { target: "target".into(), argv: vec!["/bin/sh".into()], dir, ..Job::default() };
        Ok(Self { pool, job, snapshots, _top: top })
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

    /// Whether the attempt has ended with an exit status. A farm's link is the one that needs no connection.
    fn attempt(&self, answer: impl FnOnce(&FarmInbox)) -> bool {
        let mut farm = FarmLink::new(&self.pool, 0, String::new(), Duration::ZERO);
        farm.open(1);
        let Some(link) = lock(&self.pool.links).values().next().cloned() else { return false };
        let like = Likeness::of(&self.job);
        let request = job::request(&self.pool, &link, &self.job, &like, &[]);
        let attempt = Attempt::start(&self.pool, link, request, Arc::default());
        let order = std::pin::pin!(farm.next()).poll(&mut Context::from_waker(Waker::noop()));
        if let Poll::Ready(FarmOrder::Run(started)) = order {
            answer(&started.inbox);
        }
        let has_exited = matches!(attempt.inbox.ending(), Some(Ending::Exited { .. }));
        farm.close(&Trouble::lasting(crate::Stage::Connection, "the input has ended"));
        has_exited
    }

    /// Files an entry under the job's key, and looks the job up.
    pub fn cache_entry(&self, input: &[u8]) -> bool {
        const KEY_FIELD: [u8; 2] = [0x0a, 32];
        let Some(cache) = &self.pool.cache else { return false };
        let question = cache.question(&self.job);
        // Of two values of one field the last counts.
        let Ok(entry) = CacheEntry::decode(&*[input, &KEY_FIELD, &question.key].concat()) else {
            return false;
        };
        let is_filed = cache.disk.put_entry(&question.key, &entry).is_ok();
        let _ = cache.find(&self.pool.tree, &question);
        let _ = entry.differs_from(&CacheEntry::default());
        for file in cache.disk.entries(&question.key) {
            cache.disk.discard(&file, &entry);
        }
        is_filed
    }
}

fn cache_options(top: &Path) -> CacheOptions {
    CacheOptions {
        dir: top.join("cache"),
        limit_bytes: 1 << 30,
        shared: None,
        verify: false,
        ignore_env: Vec::new(),
        keep_env: Vec::new(),
    }
}

fn options() -> Options {
    Options {
        // The farm's place. Nothing dials it.
        addresses: vec![crate::Address::Ssh(String::new())],
        identity: None,
        require: false,
        jobs: None,
        local_jobs: 1,
        share: Vec::new(),
        terms: Default::default(),
        ssh: String::new(),
        program: PathBuf::new(),
        farm: Default::default(),
        cache: None,
        audit: false,
        repair: false,
        explain: false,
        compile_commands: None,
    }
}
