//! What goes with a job to its worker.

use std::path::{Path, PathBuf};

use ferry_exec::Job;
use ferry_model::{Want, is_clean};
use ferry_tree::likely_status;

use crate::history::{Likeness, Wanted};
use crate::link::{Link, Request};
use crate::lock;
use crate::pool::Pool;

/// Sources beyond these are asked for when they are needed, if they ever are.
const MOST_SOURCES: usize = 5000;
const MOST_SOURCE_BYTES: u64 = 32 << 20;

/// The real name of a file that may not exist, nor its directory.
pub fn real_name(path: &Path) -> Option<PathBuf> {
    let (dir, name) = (path.parent()?, path.file_name()?);
    Some(dir.canonicalize().ok().or_else(|| real_name(dir))?.join(name))
}

/// Shares the directories that the job's variables name, and stops sharing what has become private.
pub fn admit_variables(pool: &Pool, job: &Job) {
    pool.follow_private_paths();
    if pool.tree.policy().has_news(&job.env) {
        pool.tree.change_policy(|policy| policy.admit_variables(&job.env));
    }
}

/// Looks at files, and so may block. `stale` are the paths that spoilt earlier attempts.
pub fn request<'a>(
    pool: &Pool,
    link: &Link,
    job: &'a Job,
    like: &'a Likeness,
    stale: &[PathBuf],
) -> Request<'a> {
    admit_variables(pool, job);
    let target = job.file.as_deref().and_then(real_name);
    let keeping =
        pool.cache_for(job).filter(|_| !link.is_local).and_then(|cache| cache.keeping(target.as_deref()));
    let dir = job.dir.canonicalize().unwrap_or_else(|_| job.dir.clone());
    let mut expected =
        lock(&pool.history).as_ref().map(|history| history.reads.changing(like)).unwrap_or_default();
    let named = [dir.clone()].into_iter().chain(target).chain(stale.iter().cloned());
    expected.extend(named.filter(|path| is_clean(path)).map(|path| (path, Want::Entry)));
    expected.extend(job.sources.iter().take(MOST_SOURCES).filter_map(|path| source(pool, path)));
    let wants_trace = pool.observes(job) || pool.private.has_variables();
    Request { job, dir, like, expected, wants_trace, keeping, staged: false, overlay: Default::default() }
}

fn source(pool: &Pool, path: &Path) -> Option<Wanted> {
    let path = if is_clean(path) { path.to_owned() } else { real_name(path)? };
    let small = pool.tree.last_status(&path).or_else(|| likely_status(&path))?.size <= MOST_SOURCE_BYTES;
    Some((path, if small { Want::Digest } else { Want::Entry }))
}
