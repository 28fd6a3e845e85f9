//! What this machine, or the container around the worker, has to give.

use std::fs;
use std::path::{Path, PathBuf};

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

/// What a large C++ compile needs.
const MEMORY_FOR_A_SLOT: u64 = 512 << 20;

/// One slot for each core that the CPU quota allows, as far as the memory limit has room for them.
pub fn default_slots() -> u32 {
    let cores = std::thread::available_parallelism().map_or(1, |cores| cores.get() as u64);
    cores.min(memory() / MEMORY_FOR_A_SLOT).max(1) as u32
}

/// The machine's memory, or the least limit of the control groups that the worker is in.
pub fn memory() -> u64 {
    let groups = fs::read_to_string("/proc/self/cgroup").unwrap_or_default();
    let limits = limit_files(&groups)
        .into_iter()
        .filter_map(|file| fs::read_to_string(file).ok()?.trim().parse().ok());
    limits.chain(meminfo("MemTotal:")).min().unwrap_or(u64::MAX)
}

/// A container may show its own group at the top of the tree, so each directory up to there is tried.
fn limit_files(groups: &str) -> Vec<PathBuf> {
    let trees = groups.lines().filter_map(|line| match line.split_once(':')?.1.split_once(':')? {
        ("", group) => Some(("/sys/fs/cgroup", group, "memory.max")),
        ("memory", group) => Some(("/sys/fs/cgroup/memory", group, "memory.limit_in_bytes")),
        _ => None,
    });
    let files = trees.flat_map(|(top, group, file)| {
        Path::new(group.trim_start_matches('/'))
            .ancestors()
            .map(move |group| Path::new(top).join(group).join(file))
    });
    files.collect()
}

/// A line of `/proc/meminfo`, in bytes.
pub(crate) fn meminfo(name: &str) -> Option<u64> {
    let text = fs::read_to_string("/proc/meminfo").ok()?;
    let kibibytes: u64 =
        text.lines().find_map(|line| line.strip_prefix(name))?.split_whitespace().next()?.parse().ok()?;
    Some(kibibytes * 1024)
}

/// The tracer holds a descriptor for each thread of each job.
pub(crate) fn raise_open_files() {
    let maximum = getrlimit(Resource::Nofile).maximum;
    let _ = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum });
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn limits_are_sought_in_each_group_up_to_the_top() {
        let files = limit_files("3:cpu,cpuacct:/a\n2:memory:/docker/x\n0::/pod\n");
        let expected = [
            "/sys/fs/cgroup/memory/docker/x/memory.limit_in_bytes",
            "/sys/fs/cgroup/memory/docker/memory.limit_in_bytes",
            "/sys/fs/cgroup/memory/memory.limit_in_bytes",
            "/sys/fs/cgroup/pod/memory.max",
            "/sys/fs/cgroup/memory.max",
        ];
        assert_eq!(files, expected.map(PathBuf::from));
    }
}
