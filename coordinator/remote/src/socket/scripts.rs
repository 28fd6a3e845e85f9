//! Whether the scripts that have started sub-makes are doing nothing but wait for them.
//!
//! The placer takes that for granted, so that a sub-make's jobs get its script's slot. But `${MAKE} | tee log` writes
//! beside them, unseen, and a commit that changes a file in place must not meet such a writer. So before that commit
//! every process below this one is looked at. One that is not known to be waiting counts as busy.

use std::collections::HashSet;
use std::fs;

/// Where the kernel holds a process that waits for a child. dash's `wait` sleeps until `SIGCHLD`.
const WAITS: &[&str] = &["do_wait", "sigsuspend"];
/// These wait for their children's output too, and leave the project's files to those children.
const BUILD_TOOLS: &[&str] = &["bmake", "cargo", "cmake", "gmake", "make", "ninja", "ninja-build", "samu"];

/// `makes` are the processes that are connected to the pool, and `workers` those that it has started.
pub fn are_waiting(makes: &HashSet<u32>, workers: &[u32]) -> bool {
    let Some(mut pending) = children(std::process::id()) else { return false };
    pending.retain(|child| !workers.contains(child));
    while let Some(process) = pending.pop() {
        let Some(children) = children(process) else { return false };
        if !makes.contains(&process) && !is_idle(process, !children.is_empty()) {
            return false;
        }
        pending.extend(children);
    }
    true
}

fn children(process: u32) -> Option<Vec<u32>> {
    let mut children = Vec::new();
    for thread in fs::read_dir(format!("/proc/{process}/task")).ok()? {
        let list = fs::read_to_string(thread.ok()?.path().join("children")).ok()?;
        children.extend(list.split_whitespace().filter_map(|child| child.parse::<u32>().ok()));
    }
    Some(children)
}

fn is_idle(process: u32, has_children: bool) -> bool {
    let read = |file: &str| fs::read_to_string(format!("/proc/{process}/{file}")).unwrap_or_default();
    let status = read("status");
    let field =
        |name: &str| status.lines().find_map(|line| line.strip_prefix(name)).unwrap_or_default().trim();
    let waits = || field("Threads:") == "1" && WAITS.iter().any(|place| read("wchan").contains(place));
    match field("State:").chars().next() {
        Some('Z') => true,
        Some('S') => has_children && (BUILD_TOOLS.contains(&field("Name:")) || waits()),
        _ => false,
    }
}
