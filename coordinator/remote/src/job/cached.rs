//! A job's dealings with the cache: a hit in the place of an attempt, and the storing of a result.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use ferry_cache::{CacheEntry, Question};
use ferry_exec::{Event, Exit, Job, Ran, Stream};
use ferry_model::Rejection;
use ferry_model::path_of;
use ferry_proto as proto;
use ferry_tree::Delivery;

use super::{Driver, accesses, prepare};
use crate::cache::{Cache, Hit, Shared, Unfinished};
use crate::link::Attempt;
use crate::place::JobId;
use crate::pool::Pool;
use crate::{blocking, printable};

/// The result of a job that prints more is not stored.
const MOST_OUTPUT_BYTES: usize = 8 << 20;

/// How often a job is looked up before it joins the queue, while other hits keep changing the tree.
const MOST_LOOKS: usize = 4;

/// What is known of a job that the cache may hold.
pub(super) struct Cached {
    question: Option<Arc<Question>>,
    /// The hit that `--cache-verify` has passed over.
    doubted: Option<Hit>,
    /// Why the last look missed, if the key has any entry.
    why: Option<String>,
    /// How many commits came before that look.
    commits: u64,
    /// Whether that look hit, but too early to count.
    is_put_off: bool,
    target: Option<Unfinished>,
}

impl Cached {
    pub fn new(pool: &Pool, id: JobId, job: &Job) -> Self {
        // Under `--repair` each hit is taken at its turn.
        let cache = pool.cache.as_ref().filter(|_| !pool.options.repair);
        let target =
            cache.zip(job.file.as_ref()).and_then(|(cache, file)| cache.activity.will_make(id, file));
        Self { question: None, doubted: None, why: None, commits: 0, is_put_off: false, target }
    }

    /// Later jobs need no longer wait for this one's file.
    pub fn target_is_made(&mut self) {
        self.target = None;
    }
}

impl Driver {
    /// Gives the job's last event, if the cache has its result.
    pub(super) async fn try_cache(&mut self) -> Option<Event> {
        let pool = self.pool.clone();
        let cache = pool.cache.as_ref()?;
        if self.make.is_rehearsing() && !cache.verifies {
            // A hit needs no rehearsal. It is taken at the cue, if it still stands then.
            self.find_anywhere().await?;
            self.make.turn.pass();
            self.make.cued().await;
        }
        for _ in 0..MOST_LOOKS {
            if let Some(last) = self.look(false).await {
                return Some(last);
            }
            self.cached.why.as_ref()?;
            cache.activity.wait_for_lookups().await;
            if !self.may_hit_now() {
                break;
            }
        }
        None
    }

    /// The job has a seat, and is about to run unless the jobs before it have made an entry stand.
    pub(super) async fn try_cache_again(&mut self) -> Option<Event> {
        let last = if (self.cached.is_put_off || self.may_hit_now()) && !self.make.is_rehearsing() {
            self.look(true).await
        } else {
            None
        };
        if last.is_none() && self.cached.doubted.is_none() {
            self.explain_miss().await;
        }
        last
    }

    fn may_hit_now(&self) -> bool {
        let has_changed = |cache: &Cache| cache.activity.commits() != self.cached.commits;
        self.cached.why.is_some() && self.pool.cache.as_ref().is_some_and(has_changed)
    }

    async fn look(&mut self, has_seat: bool) -> Option<Event> {
        let pool = self.pool.clone();
        let cache = pool.cache.as_ref()?;
        let _lookup = cache.activity.begin_lookup();
        self.cached.is_put_off = false;
        let hit = self.find_anywhere().await?;
        // A makefile may rely on the order of its jobs, and a run would not have begun yet.
        if !has_seat && cache.activity.is_about_to_spoil(&hit.entry, self.id) {
            self.cached.is_put_off = true;
            return None;
        }
        if cache.verifies {
            self.cached.doubted = Some(hit);
            return None;
        }
        let (Hit { file, entry, delivery }, ticket) = (hit, self.make.ticket);
        let delivery = Arc::new(delivery);
        let committed = self.commit(&delivery, false).await;
        let disk = &cache.disk;
        self.cached.why = match committed {
            Ok(()) => None,
            Err(Rejection::Stale(path)) => Some(format!("{} is changing", path.display())),
            Err(Rejection::NeedsQuiet(path)) => Some(format!("a local job may have {} open", path.display())),
            Err(Rejection::Forbidden(why)) => Some(format!("its result {why}")),
            Err(Rejection::Malformed(_)) => {
                disk.discard(&file, &entry);
                Some("its entry is damaged".to_owned())
            }
            Err(Rejection::Failed(message)) => {
                return Some(Event::Failed { ticket, message: printable(&message) });
            }
            Err(Rejection::Closed) => return Some(Event::Withdrawn(ticket)),
        };
        if self.cached.why.is_some() {
            return None;
        }
        self.cached.target_is_made();
        disk.mark_used(&file, &entry);
        self.pool.totals.cached.fetch_add(1, Relaxed);
        self.make.tell(Event::Started(ticket)).await;
        self.publish(&delivery, Exit::Code(0), || accesses::of_entry(&entry, &delivery.changes)).await;
        for proto::Output { stderr, data: bytes, .. } in entry.output {
            let stream = if stderr { Stream::Stderr } else { Stream::Stdout };
            self.make.tell(Event::Output { ticket, stream, bytes }).await;
        }
        Some(Event::Finished {
            ticket,
            exit: Exit::Code(0),
            from: Ran::Cache { worker: None },
            travel: self.travel,
        })
    }

    /// What only the local cache has is offered to the shared one.
    async fn find_anywhere(&mut self) -> Option<Hit> {
        self.cached.commits = self.pool.cache.as_ref()?.activity.commits();
        let mut found = self.find().await;
        let (question, target) = (self.cached.question.clone()?, self.job.target.to_string_lossy());
        if let Ok(hit) = &found {
            if !self.pool.cache.as_ref()?.verifies {
                Shared::offer(&self.pool, &question, &hit.entry, &target);
            }
        } else if let Some((stands, received)) = Shared::fetch(&self.pool, &question, &target).await {
            self.travel.bytes_received += received;
            let unfit = |why: Option<String>| {
                why.or(Some("the shared cache has it only for other inputs".to_owned()))
            };
            found = if stands { self.find().await } else { found.map_err(unfit) };
        }
        if found.is_err() && self.job.twin.is_some() {
            let (pool, job) = (self.pool.clone(), self.job.clone());
            let twin = blocking(move || pool.cache.as_ref()?.find_twin(&pool.tree, &job));
            found = twin.await.map_or(found, Ok);
        }
        if let Ok(hit) = &found
            && let Some(why) = self.private_variable_in(&hit.entry).await
        {
            found = Err(Some(format!("it {why}")));
        }
        self.cached.why = found.as_ref().err().cloned().flatten();
        found.ok()
    }

    async fn find(&mut self) -> Result<Hit, Option<String>> {
        let (pool, job) = (self.pool.clone(), self.job.clone());
        let known = self.cached.question.clone();
        let found = blocking(move || {
            let cache = pool.cache.as_ref()?;
            let question = known.unwrap_or_else(|| {
                prepare::admit_variables(&pool, &job);
                Arc::new(cache.question(&job))
            });
            Some((cache.find(&pool.tree, &question), question))
        });
        let (found, question) = found.await.ok_or(None)?;
        self.cached.question = Some(question);
        found
    }

    async fn explain_miss(&self) {
        if let (Some(cache), Some(question), true) =
            (&self.pool.cache, &self.cached.question, self.pool.options.explain)
        {
            let why = self.cached.why.clone().unwrap_or_else(|| cache.why_unknown(&self.job, question));
            let line = format!("`{}' is not in the cache: {why}", self.job.target.display());
            self.make.tell(Event::Notice(printable(&line))).await;
        }
    }

    /// The entry of an attempt that succeeded, if it is to be stored.
    pub(super) async fn derive(&self, attempt: &Attempt, delivery: &Arc<Delivery>) -> Option<CacheEntry> {
        let (question, job, delivery) = (self.cached.question.clone()?, self.job.clone(), delivery.clone());
        let (mut output, mut cursor) = (Vec::new(), 0);
        while let Some((stream, data)) =
            attempt.inbox.output(&mut cursor).ok().filter(|_| cursor as usize <= MOST_OUTPUT_BYTES)?
        {
            output.push(proto::Output { attempt: 0, stderr: stream == Stream::Stderr, data });
        }
        let pool = self.pool.clone();
        blocking(move || {
            Cache::derive(
                &pool.tree,
                &question,
                job.file.as_deref().and_then(prepare::real_name).as_deref(),
                &delivery,
                output,
            )
        })
        .await
    }

    /// Follows the commit of a result, whether or not it has an entry.
    pub(super) async fn store(&mut self, entry: Option<CacheEntry>, exit: Exit, delivery: &Arc<Delivery>) {
        self.cached.target_is_made();
        if let Some(hit) = self.cached.doubted.take() {
            self.compare(&hit, entry.as_ref(), exit).await;
        }
        let Some(question) = self.cached.question.clone().filter(|_| exit == Exit::Code(0)) else { return };
        let (pool, job, delivery) = (self.pool.clone(), self.job.clone(), delivery.clone());
        blocking(move || {
            let Some(cache) = &pool.cache else { return };
            let Some(entry) = entry else { return drop(cache.note_job(&job, &question)) };
            if let Err(error) = cache.store(&job, &question, &entry, &delivery) {
                let dir = cache.disk.top().display();
                let cause = ferry_exec::cause(&error);
                pool.notices
                    .say_once(format!("cannot write to the cache in {dir}: {cause}; the build goes on"));
            } else {
                Shared::offer(&pool, &question, &entry, &job.target.to_string_lossy());
            }
        })
        .await;
    }

    /// The new result takes the old one's place either way.
    async fn compare(&self, hit: &Hit, fresh: Option<&CacheEntry>, exit: Exit) {
        self.pool.cache.iter().for_each(|cache| cache.disk.discard(&hit.file, &hit.entry));
        let what = match fresh.map(|fresh| fresh.differs_from(&hit.entry)) {
            Some(None) => return,
            Some(Some(Some(path))) => format!("in {}", path_of(&path).display()),
            Some(Some(None)) => "in what it prints".to_owned(),
            None if exit != Exit::Code(0) => "since it fails now".to_owned(),
            None => "since it can no longer be cached".to_owned(),
        };
        let line = format!(
            "cache-verify: the result of `{}' differs from the cached one, {what}",
            self.job.target.display()
        );
        self.make.tell(Event::Notice(printable(&line))).await;
    }
}
