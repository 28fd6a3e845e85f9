//! Finding a result that still stands, and storing one that has been committed.
//!
//! What a result depends on is for `ferry_cache` to say. A hit leaves here as a delivery like any worker's.

use std::ffi::OsString;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};

use ferry_cache::{CacheEntry, Difference, Ignored, Question, Recipe, Run, Scanner};
use ferry_exec::Job;
use ferry_model::{Changes, Trace, bytes_of};
use ferry_proto as proto;
use ferry_tree::{Delivery, HomeBlobs, Present, Spool};
use tokio::sync::Semaphore;

use super::disk::Disk;
use super::explain::{self, Ingredients};
use super::exposure;
use super::shared::Shared;
use crate::analysis::is_compiler;
use crate::options::CacheOptions;
use crate::wire;
use crate::workspace::Workspace;

/// Stands for the cache where a result's worker is asked for. Real ones are counted from 1.
const NO_WORKER: u32 = 0;

pub struct Cache {
    pub workspace: Arc<Workspace>,
    pub disk: Arc<Disk>,
    pub shared: Option<Arc<Shared>>,
    pub verifies: bool,
    /// More lookups at once than there are cores would only keep the commits from them.
    pub lookups: Semaphore,
    scanner: Arc<Scanner>,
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
    pub fn open_disk(options: &CacheOptions) -> Result<Disk, String> {
        Disk::open(&options.dir, options.limit_bytes).map_err(|error| {
            let dir = options.dir.display();
            format!("cannot use {dir} as a cache: {error}; give --cache a directory that you can write")
        })
    }

    /// None in a build without a cache.
    pub fn new(workspace: &Arc<Workspace>, disk: Disk) -> Option<Self> {
        let options = workspace.options.cache.clone()?;
        let disk = Arc::new(disk);
        Some(Self {
            workspace: workspace.clone(),
            shared: options
                .shared
                .map(|options| Arc::new(Shared::new(options, workspace.clone(), disk.clone()))),
            disk,
            verifies: options.verify,
            lookups: Semaphore::new(std::thread::available_parallelism().map_or(1, usize::from).max(2)),
            scanner: Arc::new(Scanner::new(Ignored { more: options.ignore_env, except: options.keep_env })),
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
            has_shell: job
                .plain
                .as_ref()
                .is_none_or(|plain| plain.words.first().is_some_and(|it| it == "/bin/sh")),
            env: job.env.iter().map(|(name, value)| (bytes(name), bytes(value))).collect(),
            dir: bytes_of(&job.dir.canonicalize().unwrap_or_else(|_| job.dir.clone())).to_vec(),
            descriptors: job.descriptors.clone(),
            umask: job.umask,
            join_stderr,
        };
        Question::new(recipe, self.scanner.clone(), &hello.account.clone().unwrap_or_default(), &hello.cpu)
    }

    /// On a miss, gives how the entry that was used last differs, if the key has any.
    pub fn find(&self, question: &Question) -> Result<Hit, Option<String>> {
        let mut why = None;
        for file in self.disk.entries(&question.key) {
            let Some(entry) = self.disk.load(&file) else {
                why.get_or_insert_with(|| "its entry is damaged".to_owned());
                continue;
            };
            let mut present = Present::new(&self.workspace.tree, &entry);
            let cause = match entry.check(question, &mut present).map(|changes| self.fill(changes)) {
                Ok(Some((changes, data))) => {
                    let reads = present.reads;
                    let trace = entry.trace.clone().map(Trace::from);
                    let delivery =
                        Delivery { worker: NO_WORKER, reads, changes, data: data.into(), trace, kept: true };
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
    pub fn find_twin(&self, job: &Job) -> Option<Hit> {
        let twin = job.twin.as_ref()?;
        let question = self.question_of(job, &twin.argv, !job.join_stderr);
        self.find(&question).ok().filter(|hit| {
            let is_only_echo = hit.entry.output.iter().flat_map(|piece| &piece.data).eq(&twin.echo);
            is_only_echo || (job.join_stderr && !twin.notes_failures)
        })
    }

    /// An entry's changes are trusted no more than a worker's. The commit checks the bytes against their digests.
    fn fill(&self, changes: Changes) -> Option<(Changes, Spool)> {
        let mut data = Spool::new(self.workspace.state.clone());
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
        &self,
        question: &Question,
        target: Option<&Path>,
        delivery: &Delivery,
        output: Vec<proto::Output>,
    ) -> Option<CacheEntry> {
        let Delivery { reads, changes, trace, .. } = delivery;
        let run = Run { argv: &question.argv, reads, changes, trace: trace.as_ref()? };
        let mut entry = CacheEntry::derive(
            question,
            run,
            target,
            output,
            &HomeBlobs::new(&self.workspace.tree, delivery),
        )?;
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
            self.disk.put_blob(&content.digest, &delivery.data, content.offset, content.size)?;
        }
        self.disk.put_entry(&question.key, entry)?;
        self.note_job(job, question)
    }

    /// Lets others have a result, unless it is private: the directory's other users at once, and the server in the
    /// background.
    pub fn offer(&self, question: &Question, entry: &CacheEntry, target: &str) {
        self.disk
            .open_to_others(&question.key, entry, |audience| exposure::is_public(entry, question, audience));
        if let Some(shared) = &self.shared {
            shared.offer(question, entry, target);
        }
    }

    /// Remembers what the job was made of, to explain a later miss.
    pub fn note_job(&self, job: &Job, question: &Question) -> io::Result<()> {
        let name = explain::name_of(job);
        self.disk.put_job(&name, &Ingredients::of(job, question).after(self.disk.job(&name)))
    }
}
