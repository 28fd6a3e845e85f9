//! `/dev`, `/proc` and `/sys`: the names in them that a job may probe without having to go home.
//!
//! None of them is part of a job's read set. docs/architecture.md lists them too.

use crate::sys::DEVICES;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Pseudo {
    /// An index into [`DEVICES`].
    Device(usize),
    Terminal,
    /// Can be passed through and looked at, but not opened.
    Directory,
    /// The worker's own file of this name is shown.
    Answered(&'static str),
    Absent,
    /// A link of `/proc/self`, and the rest of the path after it.
    Process {
        link: String,
        rest: Vec<u8>,
    },
    /// A link with a fixed target.
    Alias(Vec<u8>),
    /// Only home can say.
    Other,
}

pub const CPUINFO: &str = "/proc/cpuinfo";

const ANSWERED: &[&str] = &[
    CPUINFO,
    "/proc/loadavg",
    "/proc/meminfo",
    "/proc/net/if_inet6",
    "/proc/stat",
    "/proc/sys/kernel/ngroups_max",
    "/proc/sys/vm/overcommit_memory",
    "/sys/devices/system/cpu/online",
    "/sys/devices/system/cpu/possible",
    "/sys/devices/system/cpu/present",
];

/// Each of these is absent with all that is under it.
const ABSENT: &[&str] = &[
    "/proc/cgroups",
    "/proc/filesystems",
    "/proc/mounts",
    "/proc/self/attr",
    "/proc/self/auxv",
    "/proc/self/cgroup",
    "/proc/self/coredump_filter",
    "/proc/self/maps",
    "/proc/self/mountinfo",
    "/proc/self/mounts",
    "/proc/self/stat",
    "/proc/self/statm",
    "/proc/self/task",
    "/proc/sys/crypto",
    "/proc/sys/vm",
    "/sys/devices/system/cpu",
    "/sys/devices/system/node",
    "/sys/fs/cgroup",
    "/sys/fs/selinux",
    "/sys/fs/smackfs",
    "/sys/kernel/mm",
];

const DIRECTORIES: &[&str] = &["/dev", "/proc", "/proc/self", "/proc/self/fd", "/sys"];

/// What a path is, if it is one of these trees'. `first` is its first component; `tid` is the asker.
///
/// `/dev/shm` is left out: it is a temporary directory like any other.
pub fn classify(first: &[u8], rest: &[u8], tid: i32) -> Option<Pseudo> {
    if !matches!(first, b"dev" | b"proc" | b"sys") {
        return None;
    }
    let mut parts = vec![first];
    parts.extend(rest.split(|&byte| byte == b'/').filter(|part| !matches!(*part, b"" | b".")));
    if let [b"proc", process, ..] = parts.as_mut_slice()
        && (*process == b"thread-self" || *process == tid.to_string().as_bytes())
    {
        *process = b"self";
    }
    let process = |link: String, rest: &[&[u8]]| Pseudo::Process { link, rest: rest.join(&b'/') };
    let descriptor = |number: &[u8], rest| match std::str::from_utf8(number).map(str::parse::<u16>) {
        Ok(Ok(fd)) => process(format!("fd/{fd}"), rest),
        _ => Pseudo::Absent,
    };
    Some(match parts.as_slice() {
        [b"dev", b"shm", ..] => return None,
        [b"dev", b"tty"] => Pseudo::Terminal,
        [b"dev", b"stdin"] => Pseudo::Alias(b"/proc/self/fd/0".to_vec()),
        [b"dev", b"stdout"] => Pseudo::Alias(b"/proc/self/fd/1".to_vec()),
        [b"dev", b"stderr"] => Pseudo::Alias(b"/proc/self/fd/2".to_vec()),
        [b"dev", b"fd"] => Pseudo::Alias(b"/proc/self/fd".to_vec()),
        [b"dev", b"fd", number, rest @ ..] | [b"proc", b"self", b"fd", number, rest @ ..] => {
            descriptor(number, rest)
        }
        [b"proc", b"self", b"exe", rest @ ..] => process("exe".to_owned(), rest),
        [b"proc", b"self", b"cwd", rest @ ..] => process("cwd".to_owned(), rest),
        _ if parts.contains(&b"..".as_slice()) => Pseudo::Other,
        _ => listed(&format!("/{}", String::from_utf8_lossy(&parts.join(&b'/')))),
    })
}

fn listed(path: &str) -> Pseudo {
    let under =
        |tree: &&str| path.strip_prefix(tree).is_some_and(|rest| rest.is_empty() || rest.starts_with('/'));
    if let Some(index) = DEVICES.iter().position(|device| *device == path) {
        Pseudo::Device(index)
    } else if let Some(answered) = ANSWERED.iter().find(|answered| **answered == path) {
        Pseudo::Answered(answered)
    } else if ABSENT.iter().any(under) {
        Pseudo::Absent
    } else if DIRECTORIES.contains(&path) {
        Pseudo::Directory
    } else {
        Pseudo::Other
    }
}
