//! How the limit on open files is shared out. The pool lives in the top make's process, so each local job's pipes,
//! each sub-make's socket and each thread's files count against one limit.

use rustix::process::{Resource, getrlimit};

/// Left for the makefiles, the workers' connections and the commit.
const RESERVE: usize = 48;
/// No system that has a limit allows more.
const UNLIMITED: usize = 1 << 24;

pub fn limit() -> usize {
    let limit = getrlimit(Resource::Nofile).current.and_then(|limit| usize::try_from(limit).ok());
    limit.unwrap_or(UNLIMITED).min(UNLIMITED)
}

fn spare() -> usize {
    limit().saturating_sub(RESERVE)
}

/// The jobs that one make runs as its children, with up to two pipes each.
pub fn most_children() -> usize {
    (spare() / 4).max(1)
}

pub fn most_sub_makes() -> usize {
    (spare() / 2).max(2)
}

/// File system work for many jobs at once gains nothing past 64 threads.
pub fn most_threads() -> usize {
    (spare() / 12).clamp(4, 64)
}
