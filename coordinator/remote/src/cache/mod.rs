//! The cache of results: finding one that still stands, and storing one that has been committed.
//!
//! What a result depends on is for `ferry_cache` to say. A hit leaves here as a delivery like any worker's.

mod activity;
mod disk;
mod explain;
mod shared;
#[cfg(all(test, target_os = "linux", target_arch = "x86_64"))]
mod tests;
mod upkeep;

use std::ffi::OsString;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};

use ferry_cache::{CacheEntry, Difference, Ignored, Question, Recipe, Run, Scanner};
use ferry_exec::Job;
use ferry_model::{Changes, Trace, bytes_of};
use ferry_proto as proto;
use ferry_tree::{Delivery, HomeBlobs, Present, Spool, Tree};

use self::activity::Activity;
pub use self::activity::Unfinished;
pub use self::disk::Disk;
use self::explain::Ingredients;
pub use self::shared::{Shared, SharedOptions};
pub use self::upkeep::Census;
use crate::CacheOptions;
use crate::analysis::is_compiler;
use crate::place::WorkerId;
use crate::wire;

/// Stands for the cache where a result's worker is asked for. Real ones are counted from 1.
pub const NO_WORKER: WorkerId = WorkerId(0);

pub struct Cache {
    pub disk: Disk,
    pub activity: Activity,
    shared: Option<Shared>,
    pub verifies: bool,
    scanner: Arc<Scanner>,
    spool_dir: Option<PathBuf>,
    /// Who and where jobs are told that they are.
    hello: OnceLock<proto::Hello>,
}

pub struct Hit {
    /// The entry's file.
    pub file: PathBuf,
    pub entry: CacheEntry,
    pub delivery: Delivery,
}

impl Cache {
    pub fn open(options: &CacheOptions, spool_dir: Option<PathBuf>) -> Result<Self, String> {
        let disk = Disk::open(&options.dir, options.limit_bytes).map_err(|error| {
            format!(
                "cannot use {} as a cache: {error}; give --cache a directory that you can write",
                options.dir.display()
            )
        })?;
        let ignored = Ignored { more: options.ignore_env.clone(), except: options.keep_env.clone() };
        let shared = options.shared.clone().map(Shared::new);
        Ok(Self {
            disk,
            activity: Activity::default(),
            shared,
            verifies: options.verify,
            scanner: Arc::new(Scanner::new(ignored)),
            spool_dir,
            hello: OnceLock::new(),
        })
    }

    /// What a worker needs to keep the job's result, and to answer with one that it has kept.
    pub fn keeping(&self, target: Option<&Path>) -> Option<proto::Keeping> {
        let Ignored { more: ignore_env, except: keep_env } = self.scanner.ignored().clone();
        (!self.verifies).then(|| proto::Keeping {
            target: target.map(bytes_of).unwrap_or_default().to_vec(),
            ignore_env,
            keep_env,
        })
    }

    pub fn question(&self, job: &Job) -> Question {
        self.question_of(job, &job.argv, job.join_stderr)
    }

    fn question_of(&self, job: &Job, argv: &[OsString], join_stderr: bool) -> Question {
        let hello = self.hello.get_or_init(wire::hello);
        let bytes = |word: &OsString| word.as_encoded_bytes().to_vec();
        let recipe = Recipe {
            argv: argv.iter().map(bytes).collect(),
            env: job.env.iter().map(|(name, value)| (bytes(name), bytes(value))).collect(),
            dir: bytes_of(&job.dir.canonicalize().unwrap_or_else(|_| job.dir.clone())).to_vec(),
            descriptors: job.descriptors.clone(),
            umask: job.umask,
            join_stderr,
        };
        Question::new(recipe, self.scanner.clone(), &hello.account.clone().unwrap_or_default(), &hello.cpu)
    }

    /// On a miss, gives how the entry that was used last differs, if the key has any.
    pub fn find(&self, tree: &Tree, question: &Question) -> Result<Hit, Option<String>> {
        let mut why = None;
        for file in self.disk.entries(&question.key) {
            let Some(entry) = self.disk.load(&file) else {
                why.get_or_insert_with(|| "its entry is damaged".to_owned());
                continue;
            };
            let mut present = Present::new(tree, &entry);
            let cause = match entry.check(question, &mut present).map(|changes| self.fill(changes)) {
                Ok(Some((changes, data))) => {
                    let (reads, trace) = (present.reads, entry.trace.clone().map(Trace::from));
                    let delivery = Delivery {
                        worker: NO_WORKER.0,
                        reads,
                        changes,
                        data: data.into(),
                        trace,
                        kept: true,
                    };
                    return Ok(Hit { file, entry, delivery });
                }
                Ok(None) => {
                    self.disk.discard(&file, &entry);
                    "its files are gone from the cache, or damaged".to_owned()
                }
                Err(difference) => {
                    if difference == Difference::Damaged {
                        self.disk.discard(&file, &entry);
                    }
                    difference.to_string()
                }
            };
            why.get_or_insert(cause);
        }
        Err(why)
    }

    /// A hit from a build of the other kind: serial for one with `-j`, or the reverse. What was printed with
    /// both streams joined cannot be taken apart again.
    pub fn find_twin(&self, tree: &Tree, job: &Job) -> Option<Hit> {
        let twin = job.twin.as_ref()?;
        let question = self.question_of(job, &twin.argv, !job.join_stderr);
        self.find(tree, &question).ok().filter(|hit| {
            let is_only_echo = hit.entry.output.iter().flat_map(|piece| &piece.data).eq(&twin.echo);
            is_only_echo || (job.join_stderr && !twin.notes_failures)
        })
    }

    /// An entry's changes are trusted no more than a worker's. The commit checks the bytes against their digests.
    fn fill(&self, changes: Changes) -> Option<(Changes, Spool)> {
        let mut data = Spool::new(self.spool_dir.clone());
        for content in changes.contents() {
            self.disk.blob(&content.digest).and_then(|blob| data.append_file(blob, content.size)).ok()?;
        }
        Some((changes, data))
    }

    /// Why a key has no entry at all.
    pub fn why_unknown(&self, job: &Job, question: &Question) -> String {
        Ingredients::of(job, question).since(self.disk.job(&explain::name_of(job)))
    }

    /// None if the result cannot be used again. Call it before the commit, which may remove what the job read.
    pub fn derive(
        tree: &Tree,
        question: &Question,
        target: Option<&Path>,
        delivery: &Delivery,
        output: Vec<proto::Output>,
    ) -> Option<CacheEntry> {
        let Delivery { reads, changes, trace, .. } = delivery;
        let run = Run { argv: &question.argv, reads, changes, trace: trace.as_ref()? };
        let mut entry = CacheEntry::derive(question, run, target, output, &HomeBlobs::new(tree, delivery))?;
        // The user's own files are what usually differs.
        entry.dependencies.sort_by(|one, other| {
            (!one.is_own, &one.path, one.depth).cmp(&(!other.is_own, &other.path, other.depth))
        });
        // Arguments may hold secrets, and a hit needs only those for `--compile-commands`.
        for program in entry.trace.iter_mut().flat_map(|trace| &mut trace.programs) {
            if !is_compiler(&program.argv) {
                program.argv.clear();
            }
        }
        Some(entry)
    }

    pub fn store(
        &self,
        job: &Job,
        question: &Question,
        entry: &CacheEntry,
        delivery: &Delivery,
    ) -> io::Result<()> {
        if !self.disk.has_room_for(delivery.changes.bytes) {
            return Ok(());
        }
        for content in delivery.changes.contents() {
            let mut pieces = delivery.data.pieces(content.offset, content.size);
            self.disk.put_blob(&content.digest, content.size, |file| {
                pieces.try_for_each(|piece| file.write_all(&piece?))
            })?;
        }
        self.disk.put_entry(&question.key, entry)?;
        self.note_job(job, question)
    }

    /// Remembers what the job was made of, to explain a later miss.
    pub fn note_job(&self, job: &Job, question: &Question) -> io::Result<()> {
        let name = explain::name_of(job);
        self.disk.put_job(&name, &Ingredients::of(job, question).after(self.disk.job(&name)))
    }
}
