//! Looking a job up: in the local cache, in the shared one, and as the other kind of make would run it.

use std::sync::Arc;

use ferry_cache::{CacheEntry, Depth};
use ferry_exec::{Event, Stream};
use ferry_model::path_of;
use ferry_pool::Lookup;

use super::work::Work;
use crate::blocking::blocking;
use crate::cache::{Cache, Hit, Miss};

/// A hit is left in `work`.
pub async fn find(cache: Arc<Cache>, work: Arc<Work>) -> Lookup {
    let on_disk = |task: fn(&Cache, &Work, Found) -> Found, found| {
        let cache = cache.clone();
        let work = work.clone();
        blocking(move || task(&cache, &work, found))
    };
    let turn = cache.lookups.acquire().await;
    let mut found = on_disk(find_here, Err(None)).await;
    drop(turn);
    if let Some(question) = work.question.get() {
        let target = work.job.target.to_string_lossy();
        match &found {
            // What only the local cache has is offered to the shared one.
            Ok(hit) if !cache.verifies => cache.offer(question, hit.stored(), &hit.entry, &target),
            Ok(_) => {}
            Err(why) => {
                if let Some(shared) = &cache.shared
                    && let Some((stands, received)) = shared.fetch(question, &target).await
                {
                    work.traffic.add((0, received));
                    found = match stands {
                        Ok(()) => on_disk(find_here, found).await,
                        Err(miss) => Err(why.clone().or(Some(miss))),
                    };
                }
            }
        }
    }
    if found.is_err() && work.job.twin.is_some() {
        found = on_disk(|cache, work, found| cache.find_twin(&work.job).map_or(found, Ok), found).await;
    }
    if work.withheld.is_some() {
        found = on_disk(refuse_private, found).await;
    }
    let answer = match &found {
        Ok(hit) => Lookup::Hit { inputs: opened(&hit.entry, true).map(Into::into).collect() },
        Err(miss) => Lookup::Miss(miss.as_ref().map(|miss| miss.why.clone())),
    };
    *work.miss.lock() = found.as_ref().err().cloned().flatten();
    *work.hit.lock() = found.ok();
    answer
}

/// A miss says why, if the key has any entry.
type Found = Result<Hit, Option<Miss>>;

fn find_here(cache: &Cache, work: &Work, _: Found) -> Found {
    cache.find(work.question.get_or_init(|| {
        cache.workspace.admit_variables(&work.job);
        Arc::new(cache.question(&work.job))
    }))
}

/// An entry's key leaves the private variables out, so a run that lacked them has the same key.
fn refuse_private(cache: &Cache, work: &Work, found: Found) -> Found {
    let hit = found?;
    let mentions = &cache.workspace.private.mentions;
    match work.withheld.as_ref().and_then(|withheld| withheld.named_in(mentions, opened(&hit.entry, false))) {
        Some(why) => Err(Some(Miss::plain(format!("it {why}")))),
        None => Ok(hit),
    }
}

/// The files whose bytes the stored run read.
fn opened(entry: &CacheEntry, only_own: bool) -> impl Iterator<Item = &std::path::Path> {
    let opened =
        entry.dependencies.iter().filter(move |it| it.depth() == Depth::Content && (it.is_own || !only_own));
    opened.map(|dependency| path_of(&dependency.path))
}

/// Counts the miss of a job that is about to run, and explains it if that is wanted.
pub fn note_miss(cache: &Cache, work: &Work, why: Option<String>) {
    if let Some(question) = work.question.get() {
        let why = why.unwrap_or_else(|| cache.why_unknown(&work.job, question));
        let looked_up = work.miss.lock().take().filter(|miss| miss.why == why);
        cache.count_miss(looked_up.as_ref().map_or(&why, |miss| &miss.cause));
        if cache.workspace.options.explain {
            work.warn(&format!("`{}' is not in the cache: {why}", work.job.target.display()));
        }
    }
}

/// Prints what the stored run printed.
pub fn replay(work: &Work) {
    let Some(hit) = work.hit.lock().take() else { return };
    for piece in hit.entry.output {
        let stream = if piece.stderr { Stream::Stderr } else { Stream::Stdout };
        work.make.outbox.tell(Event::Output { ticket: work.ticket, stream, bytes: piece.data });
    }
}
