//! Finding a result that still stands, and storing one that has been committed.
//!
//! What a result depends on is for `ferry_cache` to say. A hit leaves here as a delivery like any worker's.

use std::borrow::Cow;
use std::ffi::OsString;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};

use ferry_cache::{CacheEntry, Difference, Ignored, Question, Recipe, Run, Scanner};
use ferry_exec::Job;
use ferry_model::{Changes, Trace, bytes_of};
use ferry_proto as proto;
use ferry_tree::{Delivery, HomeBlobs, Present, Spool};
use parking_lot::Mutex;
use tokio::sync::Semaphore;

use super::disk::Disk;
use super::explain::{self, Ingredients};
use super::exposure;
use super::misses::{Miss, Misses};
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
    pub misses: Mutex<Misses>,
    /// False for a directory that is only to be read.
    stores: bool,
    scanner: Arc<Scanner>,
    /// Who and where jobs are told that they are.
    hello: OnceLock<proto::Hello>,
}

pub struct Hit {
    /// The entry's file.
    pub file: PathBuf,
    /// Fitted to the job, and as it is stored if that is otherwise.
    pub entry: CacheEntry,
    stored: Option<CacheEntry>,
    pub delivery: Delivery,
}

impl Hit {
    pub fn stored(&self) -> &CacheEntry {
        self.stored.as_ref().unwrap_or(&self.entry)
    }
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
            misses: Mutex::default(),
            stores: !options.read_only,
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
            project: self.project(),
            ignore_env,
            keep_env,
        })
    }

    fn project(&self) -> Vec<u8> {
        self.workspace.cache_root().map(bytes_of).unwrap_or_default().to_vec()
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
            project: self.project(),
            has_terminal: job.has_terminal,
            umask: job.umask,
            join_stderr,
        };
        Question::new(recipe, self.scanner.clone(), &hello.account.clone().unwrap_or_default(), &hello.cpu)
    }

    /// On a miss, gives how the entry that was used last differs, if the key has any.
    pub fn find(&self, question: &Question) -> Result<Hit, Option<Miss>> {
        let mut first = None;
        for file in question.keys().into_iter().flat_map(|key| self.disk.entries(&key)) {
            match self.try_entry(file, question) {
                Ok(hit) => return Ok(hit),
                Err(miss) => _ = first.get_or_insert(miss),
            }
        }
        Err(first)
    }

    fn try_entry(&self, file: PathBuf, question: &Question) -> Result<Hit, Miss> {
        let stored = self.disk.load(&file).ok_or_else(|| Miss::plain("its entry is damaged"))?;
        let refuse = |difference| {
            if difference == Difference::Damaged {
                self.disk.discard(&file, &stored);
            }
            Miss::of(&difference, question)
        };
        let fitted = stored.fit(question).map_err(refuse)?;
        let mut present = Present::new(&self.workspace.tree, &fitted);
        let changes = fitted.check(question, &mut present).map_err(refuse)?;
        let Some(data) = self.fill(&fitted, &changes) else {
            self.disk.discard(&file, &stored);
            return Err(Miss::plain("its files are gone from the cache, or damaged"));
        };
        let trace = fitted.trace.clone().map(Trace::from);
        let delivery = Delivery {
            worker: NO_WORKER,
            reads: present.reads,
            changes,
            data: data.into(),
            trace,
            kept: true,
        };
        Ok(match fitted {
            Cow::Owned(entry) => Hit { file, entry, stored: Some(stored), delivery },
            Cow::Borrowed(_) => Hit { file, entry: stored, stored: None, delivery },
        })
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
    fn fill(&self, entry: &CacheEntry, changes: &Changes) -> Option<Spool> {
        let mut data = Spool::new(self.workspace.state.clone());
        for content in changes.contents() {
            match entry.rewritten(&content.digest) {
                Some(text) => data.append(text),
                None => self.disk.blob(&content.digest).and_then(|blob| data.append_file(blob, content.size)),
            }
            .ok()?;
        }
        Some(data)
    }

    /// Why a key has no entry at all.
    pub fn why_unknown(&self, job: &Job, question: &Question) -> String {
        Ingredients::of(job, question).since(self.disk.job(&explain::name_of(job)), question)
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
        if !self.stores || !self.disk.has_room_for(delivery.changes.bytes) {
            return Ok(());
        }
        for content in delivery.changes.contents() {
            self.disk.put_blob(&content.digest, &delivery.data, content.offset, content.size)?;
        }
        self.disk.put_entry(&entry.key_for(question), entry)?;
        self.note_job(job, question, entry.is_portable())
    }

    /// Lets others have a result, unless it is private: the directory's other users at once, and the server in the
    /// background. `fitted` is the entry with this project's paths.
    pub fn offer(&self, question: &Question, entry: &CacheEntry, fitted: &CacheEntry, target: &str) {
        let key = entry.key_for(question);
        self.disk.open_to_others(&key, entry, |audience| exposure::is_public(fitted, question, audience));
        if let Some(shared) = &self.shared {
            shared.offer(key, entry, fitted, target);
        }
    }

    pub fn count_miss(&self, cause: &str) {
        self.misses.lock().add(cause);
    }

    pub fn save_misses(&self) {
        if self.stores {
            self.misses.lock().save(&self.disk);
        }
    }

    /// Remembers what the job was made of, to explain a later miss.
    pub fn note_job(&self, job: &Job, question: &Question, is_portable: bool) -> io::Result<()> {
        let name = explain::name_of(job);
        let mut ingredients = Ingredients::of(job, question).after(self.disk.job(&name));
        ingredients.is_portable = is_portable;
        if self.stores { self.disk.put_job(&name, &ingredients) } else { Ok(()) }
    }
}
