//! Taking results in: checking them, committing them, and telling the cache, the history and the audit what they did.
//! Unless it says otherwise, a method here looks at files, and so may block.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use ferry_cache::{CacheEntry, Question};
use ferry_exec::{Access, Event, Exit, Observed, Stream, cause, printable};
use ferry_model::{Rejection, path_of};
use ferry_pool::{JobId, Objection, Site};
use ferry_proto as proto;
use ferry_tree::{Committer, Delivery, Occasion, check_guess, lacks_source};
use parking_lot::Mutex;
use tokio::sync::mpsc::UnboundedSender;

use super::accesses;
use super::launcher::Flight;
use super::work::Work;
use crate::analysis::{self, Analysis, Observation};
use crate::blocking::blocking;
use crate::cache::{Cache, Hit};
use crate::farm::Learning;
use crate::private::{Withheld, lists_environment};
use crate::workspace::Workspace;

/// The result of a job that prints more is not stored.
const MOST_OUTPUT_BYTES: u64 = 8 << 20;

pub struct Results {
    pub committer: Committer,
    events: UnboundedSender<ferry_pool::Event>,
    workspace: Arc<Workspace>,
    cache: Option<Arc<Cache>>,
    learning: Arc<Learning>,
    analysis: Mutex<Analysis>,
}

impl Results {
    pub fn new(
        workspace: Arc<Workspace>,
        cache: Option<Arc<Cache>>,
        learning: Arc<Learning>,
        events: UnboundedSender<ferry_pool::Event>,
    ) -> Self {
        Self {
            committer: Committer::new(workspace.state.as_deref()),
            events,
            workspace,
            cache,
            learning,
            analysis: Mutex::default(),
        }
    }

    /// This and the next two give a path at which the attempt's reads no longer stand.
    pub fn check_so_far(&self, flight: &Flight, untraced: bool) -> Option<PathBuf> {
        let reads = flight.inbox().reads_so_far();
        if flight.guess.is_some() {
            return check_guess(&self.workspace.tree, &flight.inbox().overlay, &reads).err();
        }
        Some(self.committer.check_so_far(&self.workspace.tree, &reads, untraced).err()?.0)
    }

    /// Validation starts a new generation when it finds a stable snapshot stale.
    pub fn refresh(&self, flight: &Flight) -> Option<PathBuf> {
        Some(self.committer.validate(&self.workspace.tree, &flight.inbox().reads_so_far(), true).err()?.0)
    }

    pub fn check_held(&self, work: &Work, flight: &Flight) -> Option<PathBuf> {
        let changed = check_guess(&self.workspace.tree, &flight.inbox().overlay, &flight.delivery().reads);
        changed.err().filter(|_| !self.would_fail_again(work, flight))
    }

    /// A link that lacks five libraries would otherwise run again as each of them comes.
    fn would_fail_again(&self, work: &Work, flight: &Flight) -> bool {
        let inbox = flight.inbox();
        inbox.run().is_some_and(|run| !run.succeeded())
            && lacks_source(&self.workspace.tree, &inbox.overlay, &flight.delivery().reads, &work.job.sources)
    }

    /// Gives the guesses whose files it read, or a path at which it is spoilt already.
    pub fn hold(&self, work: &Work, flight: &Flight) -> Result<Vec<JobId>, PathBuf> {
        let Workspace { tree, guesses, .. } = &*self.workspace;
        let succeeded = flight.inbox().run().is_some_and(|run| run.succeeded());
        let holding =
            match guesses.hold(tree, (work.id.0, &flight.inbox().overlay), &flight.delivery(), succeeded) {
                Err(_) if self.would_fail_again(work, flight) => return Ok(Vec::new()),
                holding => holding?,
            };
        self.doubt(holding.doubted);
        Ok(holding.upon.into_iter().map(JobId).collect())
    }

    /// Has the results of these guesses checked again. Does not block.
    pub fn doubt(&self, guesses: Vec<u64>) {
        if !guesses.is_empty() {
            let _ = self.events.send(ferry_pool::Event::Doubted(guesses.into_iter().map(JobId).collect()));
        }
    }

    pub fn inspect(&self, work: &Work, flight: &Flight, untraced: bool) -> Result<(), Objection> {
        let tree = &self.workspace.tree;
        let succeeded = flight.inbox().run().is_some_and(|run| run.succeeded());
        let mut delivery = flight.delivery();
        if flight.guess.is_some() {
            let guesses = &self.workspace.guesses;
            let real = guesses.realise(tree, &flight.inbox().overlay, &work.job.argv, &delivery);
            // Whatever has changed it unseen may have spoilt others.
            let real = real.inspect_err(|path| self.doubt(guesses.readers_of(path)));
            if let Some(cache) = self.cache.as_ref().filter(|_| self.workspace.options.caches(&work.job)) {
                work.question.get_or_init(|| Arc::new(cache.question(&work.job)));
            }
            delivery = Arc::new(real.map_err(Objection::Stale)?);
            *flight.delivery.lock() = Some(delivery.clone());
        }
        if let Some(reason) =
            work.withheld.as_ref().and_then(|it| self.private_use(work, flight, it, succeeded))
        {
            return Err(Objection::Private(reason));
        }
        if !succeeded
            && untraced
            && let Some(path) = delivery.unfinished_input(tree)
        {
            return Err(Objection::Stale(path));
        }
        if succeeded && let Some(question) = work.question.get() {
            *flight.entry.lock() = self.derive(work, flight, question);
        }
        Ok(())
    }

    /// How the attempt shows that the job uses a private variable, if it does.
    fn private_use(
        &self,
        work: &Work,
        flight: &Flight,
        withheld: &Withheld,
        succeeded: bool,
    ) -> Option<String> {
        let had_them = flight.site == Site::LocalSandbox;
        if had_them && !(succeeded && self.workspace.options.caches(&work.job)) {
            // It is what a plain run gives, and goes nowhere else.
            return None;
        }
        let delivery = flight.delivery();
        let opened = delivery.reads.opened().map(|snapshot| &*snapshot.path);
        let reason = withheld.named_in(&self.workspace.private.mentions, opened).or_else(|| match had_them {
            true => {
                let printed = flight.inbox().all_output().flatten().map(|(_, bytes)| bytes);
                withheld.value_in(printed).or_else(|| withheld.shown_by(&delivery))
            }
            false => (!succeeded).then(|| format!("failed without the private variable {}", withheld.list())),
        });
        if reason.is_none() && lists_environment(&delivery) {
            self.workspace.notices.say_once(printable(&format!(
                "warning: `{}' lists its environment on a worker, without the private {}; .NOEXPORT keeps it here",
                work.job.target.display(),
                withheld.list()
            )));
        }
        reason
    }

    fn target(&self, work: &Work) -> Option<PathBuf> {
        self.workspace.tree.real_name(work.job.file.as_deref()?)
    }

    /// None if the result is not to be stored.
    fn derive(&self, work: &Work, flight: &Flight, question: &Question) -> Option<CacheEntry> {
        let pieces =
            Some(flight.inbox().all_output()).filter(|output| output.bytes() <= MOST_OUTPUT_BYTES)?;
        let piece = |(stream, data)| proto::Output { attempt: 0, stderr: stream == Stream::Stderr, data };
        let output = pieces.map(|read| read.map(piece)).collect::<Result<_, _>>().ok()?;
        self.cache.as_ref()?.derive(question, self.target(work).as_deref(), &flight.delivery(), output)
    }

    fn commit(&self, work: &Work, delivery: &Delivery, untraced: bool, quiet: bool) -> Result<(), Rejection> {
        let target = self.target(work);
        let occasion = Occasion { target: target.as_deref(), untraced, quiet, closed: &work.make.closed };
        self.committer.commit(&self.workspace.tree, delivery, &occasion)
    }

    pub fn commit_run(
        &self,
        work: &Work,
        flight: &Flight,
        untraced: bool,
        quiet: bool,
    ) -> Result<(), Rejection> {
        let run = flight.inbox().run().ok_or(Rejection::Closed)?;
        let delivery = flight.delivery();
        self.commit(work, &delivery, untraced, quiet)?;
        self.doubt(self.workspace.guesses.note_commit(flight.guess.map(|guess| guess.0), &delivery));
        self.workspace.with_history(|history| {
            history.reads.learn(&work.like, &delivery.reads);
            if run.succeeded() && !run.is_kept {
                history.durations.learn(&work.like, run.took, &delivery);
            }
        });
        self.learning.learn(&work.job, &delivery.reads);
        if let Some((cache, question)) = self.cache.as_ref().zip(work.question.get()) {
            let entry = flight.entry.lock().take();
            if let Some(doubted) = work.hit.lock().take().filter(|_| cache.verifies) {
                cache.disk.discard(&doubted.file, &doubted.entry);
                compare(work, &doubted.entry, entry.as_ref(), run.exit);
            }
            if run.succeeded() {
                self.store(cache, work, question, entry, &delivery);
            }
        }
        self.publish(work, &delivery, run.exit, || accesses::of(&delivery));
        Ok(())
    }

    pub fn commit_hit(&self, work: &Work, quiet: bool) -> Result<(), Rejection> {
        let hit = work.hit.lock();
        let (Hit { file, entry, delivery, .. }, cache) =
            hit.as_ref().zip(self.cache.as_ref()).ok_or(Rejection::Closed)?;
        let verdict = self.commit(work, delivery, false, quiet);
        match verdict {
            Ok(()) => {
                self.doubt(self.workspace.guesses.note_commit(None, delivery));
                cache.disk.mark_used(file, entry);
                self.publish(work, delivery, Exit::Code(0), || accesses::of_entry(entry, &delivery.changes));
            }
            Err(Rejection::Malformed(_)) => cache.disk.discard(file, entry),
            Err(_) => {}
        }
        verdict
    }

    fn store(
        &self,
        cache: &Cache,
        work: &Work,
        question: &Question,
        entry: Option<CacheEntry>,
        result: &Delivery,
    ) {
        let Some(entry) = entry else { return drop(cache.note_job(&work.job, question, false)) };
        if let Some(why) = entry.binding().filter(|_| self.workspace.options.explain) {
            work.warn(&format!(
                "the result of `{}' will hit only at this path: {why}",
                work.job.target.display()
            ));
        }
        match cache.store(&work.job, question, &entry, result) {
            Ok(()) => cache.offer(question, &entry, &entry, &work.job.target.to_string_lossy()),
            Err(error) => self.workspace.notices.say_once(format!(
                "cannot write to the cache in {}: {}; the build goes on",
                cache.disk.top().display(),
                cause(&error)
            )),
        }
    }

    /// Tells whoever wants to know what a committed job did.
    fn publish(&self, work: &Work, delivery: &Delivery, exit: Exit, accesses: impl FnOnce() -> Vec<Access>) {
        if !self.workspace.options.analyses_jobs() && !work.job.wants_accesses {
            return;
        }
        let accesses = accesses();
        self.analyse(|analysis| {
            let (observed, created) = analysis::observed_in(accesses.clone(), delivery.trace.as_ref());
            let Work { id, job, .. } = work;
            let seen =
                Observation { id: *id, target: &job.target, script: &job.argv, exit, observed, created };
            analysis.record(&self.workspace.options, &self.workspace.tree.policy(), seen);
        });
        if work.job.wants_accesses {
            work.make.outbox.tell(Event::Accessed { ticket: work.ticket, accesses });
        }
    }

    /// Does nothing in a build that has no analysis.
    pub fn analyse(&self, tell: impl FnOnce(&mut Analysis)) {
        if self.workspace.options.analyses_jobs() {
            tell(&mut self.analysis.lock());
        }
    }

    pub fn analyse_local_job(&self, work: &Work, exit: Exit, observed: Observed) {
        let seen = Observation {
            id: work.id,
            target: &work.job.target,
            script: &[],
            exit,
            observed,
            created: Vec::new(),
        };
        self.analysis.lock().record(&self.workspace.options, &self.workspace.tree.policy(), seen);
    }

    /// Does not block.
    pub fn explain_edit(&self, work: &Work, path: &Path) {
        if !self.committer.has_touched(path) {
            let target = work.job.target.display();
            let line =
                format!("{} changed while {target} was being made, which starts again", path.display());
            self.workspace.notices.say_once(printable(&line));
        }
    }

    /// A sub-make may outlive the top one, with a commit under way.
    pub async fn wait_for_commits(self: &Arc<Self>) {
        let results = self.clone();
        blocking(move || results.committer.wait()).await;
    }

    /// Says what the analysis has found. True if the build is to fail for it.
    pub fn conclude(&self) -> bool {
        let (lines, failed) = self.analysis.lock().conclude(&self.workspace.options, &self.workspace.tree);
        for line in lines {
            self.workspace.notices.say(line);
        }
        failed
    }

    pub fn close(&self) {
        self.committer.close();
    }
}

/// For `--cache-verify`. The new result takes the old one's place either way.
fn compare(work: &Work, cached: &CacheEntry, fresh: Option<&CacheEntry>, exit: Exit) {
    let what = match fresh.map(|fresh| fresh.differs_from(cached)) {
        Some(None) => return,
        Some(Some(Some(path))) => format!("in {}", path_of(&path).display()),
        Some(Some(None)) => "in what it prints".to_owned(),
        None if exit != Exit::Code(0) => "since it fails now".to_owned(),
        None => "since it can no longer be cached".to_owned(),
    };
    let target = work.job.target.display();
    work.warn(&format!("cache-verify: the result of `{target}' differs from the cached one, {what}"));
}
