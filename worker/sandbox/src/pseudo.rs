//! `/dev`, `/proc` and `/sys`: what each name in them is to a job. None of them is part of its read set.

use crate::sys::DEVICES;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Pseudo {
    /// An index into [`DEVICES`].
    Device(usize),
    Terminal,
    /// Can be passed through and looked at, but not opened.
    Directory(&'static str),
    /// A file of `/proc/self` that describes only the process, so that this machine's is the true one.
    OwnFile(&'static str),
    Absent,
    /// A link of `/proc/self`, and the rest of the path after it.
    Process {
        link: String,
        rest: Vec<u8>,
    },
    /// A link with a fixed target.
    Alias(Vec<u8>),
    /// Only home can say what is at this path.
    Machine(String),
}

pub const CPUINFO: &str = "/proc/cpuinfo";

const OWN_FILES: &[&str] = &["auxv", "maps", "stat", "statm"];
const DIRECTORIES: &[&str] = &["/dev", "/proc", "/proc/self", "/proc/self/fd", "/sys"];

/// Whether a name in the root is that of one of these trees.
pub fn is_top(name: &[u8]) -> bool {
    matches!(name, b"dev" | b"proc" | b"sys")
}

/// What a path is, if it is one of these trees'. `first` is its first component; `tid` is the asker.
///
/// `/dev/shm` is left out: it is a temporary directory like any other.
pub fn classify(first: &[u8], rest: &[u8], tid: i32) -> Option<Pseudo> {
    if !is_top(first) {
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
    let descriptor = |number: &[u8], rest| match std::str::from_utf8(number).map(str::parse::<u32>) {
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
        [b"dev", b"fd", number, rest @ ..] | [b"proc", b"self", b"fd", number, rest @ ..]
            if *number != b".." =>
        {
            descriptor(number, rest)
        }
        [b"proc", b"self", b"exe", rest @ ..] => process("exe".to_owned(), rest),
        [b"proc", b"self", b"cwd", rest @ ..] => process("cwd".to_owned(), rest),
        _ => listed(format!("/{}", String::from_utf8_lossy(&parts.join(&b'/')))),
    })
}

fn listed(path: String) -> Pseudo {
    let own_name = path.strip_prefix("/proc/self/");
    if let Some(index) = DEVICES.iter().position(|device| *device == path) {
        Pseudo::Device(index)
    } else if let Some(name) = OWN_FILES.iter().find(|name| own_name == Some(name)) {
        Pseudo::OwnFile(name)
    } else if let Some(directory) = DIRECTORIES.iter().find(|directory| **directory == path) {
        Pseudo::Directory(directory)
    } else {
        Pseudo::Machine(path)
    }
}
