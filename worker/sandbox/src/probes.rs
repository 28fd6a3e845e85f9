//! The only questions to which a job may get an answer that home would not give.
//!
//! Each is asked by one caller, which is known to go on in the same way whatever it hears. From any other caller the
//! same question sends the job home, and so does a failure after any such answer. docs/cluster.md lists them too, and
//! `tests/remote/probes.rs` runs the real programs.

#[derive(Clone, Copy)]
pub enum Caller {
    /// The system's programs of these names.
    Programs(&'static [&'static str]),
    /// Any process that has loaded this library.
    Library(&'static str),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reply {
    /// The file is absent, or the call is not supported.
    Denied,
    /// What this machine says.
    Workers,
}

pub struct Probe {
    pub caller: Caller,
    /// Calls, and paths with all that is under them.
    pub names: &'static [&'static str],
    pub reply: Reply,
    /// Only a program's first such question is the library's. A later one is the program's own.
    pub is_asked_once: bool,
}

pub const ACCESS_LIST: &str = "to set an access list";
pub const CAPABILITIES: &str = "root's capabilities";
pub const FILE_SYSTEM: &str = "the facts of a file system";
pub const IO_URING: &str = "io_uring";
pub const LANDLOCK: &str = "Landlock";
pub const TEMPORARY_NAMES: &str = "the names in a temporary directory";

const JVM: Caller = Caller::Library("libjvm");
const NODE: Caller = Caller::Programs(&["node", "nodejs"]);

const fn probe(caller: Caller, reply: Reply, names: &'static [&'static str]) -> Probe {
    Probe { caller, names, reply, is_asked_once: false }
}

pub static PROBES: &[Probe] = &[
    // It asks whether SELinux is on, as it is loaded. Without it programs leave labels to the kernel, as a commit does.
    Probe {
        is_asked_once: true,
        ..probe(
            Caller::Library("libselinux"),
            Reply::Denied,
            &["/sys/fs/selinux", "/proc/filesystems", "/proc/mounts"],
        )
    },
    // They set a plain mode by way of an access list, and fall back on `chmod`.
    probe(Caller::Programs(&["cp", "install", "mv", "sed"]), Reply::Denied, &[ACCESS_LIST]),
    // They ask for the type of a file system to choose how to walk it, or whether to map a file.
    probe(
        Caller::Programs(&["chmod", "clang", "du", "find", "grep", "lld", "rm", "rust-lld", "rustc"]),
        Reply::Workers,
        &[FILE_SYSTEM],
    ),
    // It sizes its heap and its pools of threads by these.
    probe(JVM, Reply::Denied, &["/proc/cgroups", "/proc/self/cgroup", "/proc/self/coredump_filter"]),
    probe(JVM, Reply::Denied, &["/proc/self/mountinfo", "/proc/self/task", "/sys/kernel/mm"]),
    probe(JVM, Reply::Workers, &["/proc/meminfo", "/proc/net/if_inet6", "/proc/stat"]),
    probe(JVM, Reply::Workers, &["/sys/devices/system/cpu/possible", "/sys/devices/system/cpu/present"]),
    probe(JVM, Reply::Denied, &["/sys/devices/system/cpu", "/sys/devices/system/node"]),
    // It lists its own directory in /tmp, to clear away the files of JVMs that have died.
    probe(JVM, Reply::Workers, &[TEMPORARY_NAMES]),
    // It sizes its heap by these, does without io_uring, and checks that it was not given privileges.
    probe(NODE, Reply::Denied, &["/proc/self/cgroup", "/sys/fs/cgroup", IO_URING]),
    probe(NODE, Reply::Workers, &["/proc/meminfo", CAPABILITIES]),
    // They choose a number of threads and a size of page by these.
    probe(Caller::Programs(&["rustc", "rustup"]), Reply::Denied, &["/proc/self/cgroup", "/sys/kernel/mm"]),
    // Only gcc's link-time optimiser may run it. It lists the directory of its makefile, for ways to remake that.
    probe(Caller::Programs(&["make"]), Reply::Workers, &[TEMPORARY_NAMES]),
    // It gives up rights that it does not need, where it can.
    probe(Caller::Programs(&["xz"]), Reply::Denied, &[LANDLOCK]),
];

impl Probe {
    pub fn covers(&self, name: &str) -> bool {
        self.names.iter().any(|known| is_under(name, known))
    }
}

pub fn is_under(path: &str, top: &str) -> bool {
    path.strip_prefix(top).is_some_and(|rest| rest.is_empty() || rest.starts_with('/'))
}
