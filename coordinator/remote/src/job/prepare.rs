//! What goes with a job to its worker, and what is kept back.

use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use ferry_build::executor::Job;
use ferry_model::{Want, is_clean};

use crate::files::likely_status;
use crate::history::{Likeness, Wanted};
use crate::link::{Link, Request};
use crate::lock;
use crate::pool::Pool;

/// Sources beyond these are asked for when they are needed, if they ever are.
const MOST_SOURCES: usize = 5000;
const MOST_SOURCE_BYTES: u64 = 32 << 20;

/// Takes private variables out of the job's environment. If its script names one, or holds its value, gives
/// the reason to keep it at home.
pub fn keep_private(job: &mut Job, private: &[String]) -> Option<String> {
    const LEAST_TELLING: usize = 4;
    let mut reason = None;
    // A last `*` matches any ending.
    let matches = |pattern: &String| match pattern.strip_suffix('*') {
        Some(start) => {
            let names = job.env.iter().filter_map(|(name, _)| name.to_str());
            names.filter(|name| name.starts_with(start)).map(str::to_owned).collect()
        }
        None => vec![pattern.clone()],
    };
    let private: Vec<String> = private.iter().flat_map(matches).collect();
    for name in &private {
        let value =
            job.env.iter().find(|(other, _)| other == name.as_str()).map(|(_, value)| value.as_bytes());
        let telling = [Some(name.as_bytes()), value.filter(|value| value.len() >= LEAST_TELLING)];
        let holds = |word: &std::ffi::OsString| {
            telling.iter().flatten().any(|text| memchr::memmem::find(word.as_bytes(), text).is_some())
        };
        // A value from the command line is in `MAKEFLAGS` too.
        let elsewhere = job.env.iter().any(|(other, word)| other == "MAKEFLAGS" && holds(word));
        if elsewhere || job.argv.iter().any(holds) {
            reason = Some(format!("uses the private variable {name}"));
        }
    }
    job.env.retain(|(name, _)| !private.iter().any(|private| name == private.as_str()));
    reason
}

/// The real name of a file that may not exist, nor its directory.
pub fn real_name(path: &Path) -> Option<PathBuf> {
    let (dir, name) = (path.parent()?, path.file_name()?);
    Some(dir.canonicalize().ok().or_else(|| real_name(dir))?.join(name))
}

/// Shares the directories that the job's variables name.
pub fn admit_variables(pool: &Pool, job: &Job) {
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
    let wants_conduct = pool.observes(job);
    Request { job, dir, like, expected, wants_conduct, keeping, staged: false, overlay: Default::default() }
}

fn source(pool: &Pool, path: &Path) -> Option<Wanted> {
    let path = if is_clean(path) { path.to_owned() } else { real_name(path)? };
    let small = pool.tree.last_status(&path).or_else(|| likely_status(&path))?.size <= MOST_SOURCE_BYTES;
    Some((path, if small { Want::Digest } else { Want::Entry }))
}
