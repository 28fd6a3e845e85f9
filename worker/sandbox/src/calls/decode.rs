//! From a call's number and arguments to what it means. Older calls become their `*at` forms.

use libc::*;

use crate::probes;
use crate::sys::{FIRST_DEVICE, LAST_RESERVED};

/// A file, as a call names it.
#[derive(Clone, Copy, Debug)]
pub struct At {
    /// Where a relative path starts, or the file itself if there is no path.
    pub fd: i32,
    /// Which argument points to the path.
    pub path: Option<usize>,
    pub follow: bool,
    /// Whether an empty path means `fd` itself.
    pub may_be_empty: bool,
}

#[derive(Clone, Copy, Debug)]
pub enum Times {
    Nanoseconds,
    #[cfg(target_arch = "x86_64")]
    Microseconds,
    #[cfg(target_arch = "x86_64")]
    Seconds,
}

#[derive(Clone, Copy, Debug)]
pub enum Id {
    User,
    Group,
}

#[derive(Clone, Copy, Debug)]
pub enum Call {
    Open {
        at: At,
        flags: i32,
        mode: u32,
    },
    Stat {
        at: At,
        buffer: u64,
        extended: bool,
    },
    Access {
        at: At,
        mode: i32,
    },
    ReadLink {
        at: At,
        buffer: u64,
        size: u64,
    },
    ReadDirectory {
        fd: i32,
        buffer: u64,
        size: u32,
    },
    ChangeDirectory(At),
    WorkingDirectory {
        buffer: u64,
        size: u64,
    },
    FileSystem(At),
    /// Reads or removes the extended attribute whose name is at this address, or lists them all.
    Attribute {
        at: At,
        name: Option<u64>,
    },
    SetAttribute {
        name: u64,
    },
    Execute {
        at: At,
        argv: u64,
        env: u64,
    },

    MakeDirectory(At),
    MakeNode {
        at: At,
        mode: u32,
    },
    MakeLink(At),
    HardLink {
        from: At,
        to: At,
    },
    Rename {
        from: At,
        to: At,
        flags: u32,
    },
    Remove {
        at: At,
        directory: bool,
    },
    Truncate(At),
    Allocate {
        size: u64,
    },
    SetMode {
        at: At,
        mode: u32,
    },
    SetOwner {
        at: At,
        uid: u32,
        gid: u32,
    },
    SetTimes {
        at: At,
        times: u64,
        unit: Times,
    },

    GetId(Id),
    GetIds(Id, [u64; 3]),
    SetIds(Id, [u32; 3]),
    GetGroups {
        size: i32,
        buffer: u64,
    },
    Uname {
        buffer: u64,
    },

    /// `isatty`.
    Terminal {
        fd: i32,
        buffer: u64,
        size: usize,
    },
    Socket {
        family: i32,
        kind: i32,
        protocol: i32,
    },
    Address {
        address: u64,
        length: u32,
        bind: bool,
    },
    Signal {
        target: i32,
        signal: i32,
    },
    /// Changes or watches a process, which must be one of the job's.
    Process(i32),
    Cores {
        pid: i32,
        size: u64,
        buffer: u64,
    },
    ChooseCores(i32),
    /// `clone3`, with the address of its arguments.
    Clone(u64),
    /// Signals the process that a descriptor stands for.
    SignalThrough {
        fd: i32,
        signal: i32,
    },
    /// Only a known caller may ask this; see `probes`.
    Probe(&'static str),
    /// It concerns only the process that makes it.
    Harmless,
    CloseRange {
        first: u32,
        last: u32,
    },
    Sleep,
    Fail(i32),
    /// Only home can do this; the text follows "needs".
    Needs(&'static str),
    Unknown,
}

const FCHMODAT2: c_long = 452;
const NO_ID: u32 = u32::MAX;

pub fn decode(number: c_long, arg: [u64; 6]) -> Call {
    let int = |index: usize| arg[index] as i32;
    let at = |index: usize, follow| At { fd: int(index), path: Some(index + 1), follow, may_be_empty: false };
    let flagged = |flags: i32| At {
        may_be_empty: flags & AT_EMPTY_PATH != 0,
        ..at(0, flags & AT_SYMLINK_NOFOLLOW == 0)
    };
    let fd = At { fd: int(0), path: None, follow: true, may_be_empty: true };
    let ids =
        |count: usize| std::array::from_fn(|index| if index < count { arg[index] as u32 } else { NO_ID });
    let attribute = |at| Call::Attribute { at, name: Some(arg[1]) };
    let device = (FIRST_DEVICE..=LAST_RESERVED).contains(&int(0));
    #[allow(non_upper_case_globals)]
    match number {
        SYS_readlinkat => {
            Call::ReadLink { at: At { may_be_empty: true, ..at(0, false) }, buffer: arg[2], size: arg[3] }
        }
        SYS_openat => Call::Open { at: at(0, true), flags: int(2), mode: arg[3] as u32 },
        SYS_newfstatat => Call::Stat { at: flagged(int(3)), buffer: arg[2], extended: false },
        SYS_fstat => Call::Stat { at: fd, buffer: arg[1], extended: false },
        SYS_statx => Call::Stat { at: flagged(int(2)), buffer: arg[4], extended: true },
        SYS_faccessat => Call::Access { at: at(0, true), mode: int(2) },
        SYS_faccessat2 => Call::Access { at: flagged(int(3)), mode: int(2) },
        SYS_getdents64 => Call::ReadDirectory { fd: int(0), buffer: arg[1], size: arg[2] as u32 },
        SYS_chdir => Call::ChangeDirectory(path(0, true)),
        SYS_fchdir => Call::Harmless,
        SYS_getcwd => Call::WorkingDirectory { buffer: arg[0], size: arg[1] },
        SYS_statfs => Call::FileSystem(path(0, true)),
        SYS_fstatfs => Call::Probe(probes::FILE_SYSTEM),
        SYS_getxattr | SYS_removexattr => attribute(path(0, true)),
        SYS_lgetxattr | SYS_lremovexattr => attribute(path(0, false)),
        SYS_fgetxattr | SYS_fremovexattr => attribute(fd),
        SYS_listxattr | SYS_llistxattr => {
            Call::Attribute { at: path(0, number == SYS_listxattr), name: None }
        }
        SYS_flistxattr => Call::Attribute { at: fd, name: None },
        SYS_setxattr | SYS_lsetxattr | SYS_fsetxattr => Call::SetAttribute { name: arg[1] },
        SYS_execve => Call::Execute { at: path(0, true), argv: arg[1], env: arg[2] },
        SYS_execveat => Call::Execute { at: flagged(int(4)), argv: arg[2], env: arg[3] },

        SYS_mkdirat => Call::MakeDirectory(at(0, false)),
        SYS_mknodat => Call::MakeNode { at: at(0, false), mode: arg[2] as u32 },
        SYS_symlinkat => Call::MakeLink(at(1, false)),
        SYS_linkat => {
            let from = At { follow: int(4) & AT_SYMLINK_FOLLOW != 0, ..flagged(int(4)) };
            Call::HardLink { from, to: at(2, false) }
        }
        RENAMEAT => Call::Rename { from: at(0, false), to: at(2, false), flags: 0 },
        SYS_renameat2 => Call::Rename { from: at(0, false), to: at(2, false), flags: arg[4] as u32 },
        SYS_unlinkat => Call::Remove { at: at(0, false), directory: int(2) & AT_REMOVEDIR != 0 },
        SYS_truncate => Call::Truncate(path(0, true)),
        SYS_fallocate => Call::Allocate { size: arg[3] },
        SYS_fchmod => Call::SetMode { at: fd, mode: arg[1] as u32 },
        SYS_fchmodat => Call::SetMode { at: at(0, true), mode: arg[2] as u32 },
        FCHMODAT2 => Call::SetMode { at: flagged(int(3)), mode: arg[2] as u32 },
        SYS_fchown => Call::SetOwner { at: fd, uid: arg[1] as u32, gid: arg[2] as u32 },
        SYS_fchownat => Call::SetOwner { at: flagged(int(4)), uid: arg[2] as u32, gid: arg[3] as u32 },
        SYS_utimensat => {
            let at = if arg[1] == 0 { fd } else { flagged(int(3)) };
            Call::SetTimes { at, times: arg[2], unit: Times::Nanoseconds }
        }

        SYS_getuid | SYS_geteuid => Call::GetId(Id::User),
        SYS_getgid | SYS_getegid => Call::GetId(Id::Group),
        SYS_getresuid => Call::GetIds(Id::User, [arg[0], arg[1], arg[2]]),
        SYS_getresgid => Call::GetIds(Id::Group, [arg[0], arg[1], arg[2]]),
        SYS_setuid => Call::SetIds(Id::User, ids(1)),
        SYS_setreuid => Call::SetIds(Id::User, ids(2)),
        SYS_setresuid => Call::SetIds(Id::User, ids(3)),
        SYS_setgid => Call::SetIds(Id::Group, ids(1)),
        SYS_setregid => Call::SetIds(Id::Group, ids(2)),
        SYS_setresgid => Call::SetIds(Id::Group, ids(3)),
        SYS_setgroups | SYS_setfsuid | SYS_setfsgid | SYS_capset => Call::Needs("another owner"),
        SYS_getgroups => Call::GetGroups { size: int(0), buffer: arg[1] },
        SYS_uname => Call::Uname { buffer: arg[0] },

        SYS_socket => Call::Socket { family: int(0), kind: int(1), protocol: int(2) },
        SYS_connect | SYS_bind => {
            Call::Address { address: arg[1], length: arg[2] as u32, bind: number == SYS_bind }
        }
        SYS_kill | SYS_tkill | SYS_rt_sigqueueinfo => Call::Signal { target: int(0), signal: int(1) },
        SYS_tgkill | SYS_rt_tgsigqueueinfo => Call::Signal { target: int(1), signal: int(2) },
        SYS_pidfd_send_signal if arg[2] == 0 && int(3) == 0 => {
            Call::SignalThrough { fd: int(0), signal: int(1) }
        }
        SYS_pidfd_send_signal => Call::Needs("to send a signal with more than its number"),
        SYS_socketpair => Call::Needs("a datagram socket"),
        SYS_prlimit64 | SYS_pidfd_open => Call::Process(int(0)),
        SYS_sched_getaffinity => Call::Cores { pid: int(0), size: arg[1], buffer: arg[2] },
        SYS_sched_setaffinity => Call::ChooseCores(int(0)),
        SYS_sched_setparam | SYS_sched_setscheduler | SYS_sched_setattr => {
            Call::Needs("to choose its scheduling")
        }
        SYS_prctl if HARMLESS_CONTROLS.contains(&int(0)) => Call::Harmless,
        SYS_prctl if int(0) == PR_SET_DUMPABLE && arg[1] == 1 => Call::Harmless,
        SYS_prctl => Call::Needs("a control of its process that the tracer could not follow"),
        SYS_capget => Call::Probe(probes::CAPABILITIES),
        SYS_setpriority if int(0) == PRIO_PROCESS as i32 => Call::Process(int(1)),
        SYS_ioprio_set if int(0) == 1 => Call::Process(int(1)),
        SYS_setpriority | SYS_ioprio_set => Call::Needs("a process outside the job"),
        SYS_close_range => Call::CloseRange { first: arg[0] as u32, last: arg[1] as u32 },
        SYS_close | SYS_fcntl | SYS_ioctl if device => Call::Fail(EBADF),
        SYS_clock_nanosleep => Call::Sleep,

        SYS_clone3 => Call::Clone(arg[0]),
        SYS_io_uring_setup => Call::Probe(probes::IO_URING),
        SYS_landlock_create_ruleset => Call::Probe(probes::LANDLOCK),
        SYS_openat2 => Call::Needs("openat2"),
        SYS_personality => Call::Needs("another personality"),
        SYS_ptrace | SYS_process_vm_readv | SYS_process_vm_writev => Call::Needs("ptrace"),
        SYS_ioctl
            if let Some(&(_, size)) =
                crate::sys::filter::TERMINAL_QUESTIONS.iter().find(|it| it.0 == arg[1] as u32) =>
        {
            Call::Terminal { fd: int(0), buffer: arg[2], size }
        }
        SYS_ioctl if arg[1] as u32 >> 8 == 0x89 => Call::Needs("the network"),
        SYS_ioctl => Call::Needs("to control a device or a file system"),
        SYS_fcntl => Call::Needs("signals for input and output"),
        SYS_inotify_add_watch => Call::Needs("to watch files"),
        SYS_seccomp => Call::Needs("a seccomp filter of its own"),
        SYS_clone | SYS_unshare | SYS_setns | SYS_mount | SYS_chroot => Call::Needs("namespaces or mounts"),
        SYS_shmget | SYS_semget | SYS_msgget | SYS_mq_open => Call::Needs("System V or POSIX IPC"),
        _ => decode_older(number, arg),
    }
}

/// They name a thread or its memory, time its wake-ups, give rights up, or ask what is so.
const HARMLESS_CONTROLS: &[c_int] = &[
    PR_SET_PDEATHSIG,
    PR_GET_PDEATHSIG,
    PR_GET_DUMPABLE,
    PR_SET_NAME,
    PR_GET_NAME,
    PR_CAPBSET_READ,
    PR_SET_TIMERSLACK,
    PR_GET_TIMERSLACK,
    PR_SET_CHILD_SUBREAPER,
    PR_GET_CHILD_SUBREAPER,
    PR_SET_NO_NEW_PRIVS,
    PR_SET_THP_DISABLE,
    PR_GET_THP_DISABLE,
    PR_GET_TID_ADDRESS,
    PR_SET_VMA,
    GET_VECTOR_LENGTH,
    GET_AUXV,
];
const GET_VECTOR_LENGTH: c_int = 51;
const GET_AUXV: c_int = 0x4155_5856;

/// Whether the tracer can deal with the call, at least for some arguments.
pub fn is_answered(number: c_long) -> bool {
    [[0; 6], [1; 6]]
        .into_iter()
        .any(|arguments| !matches!(decode(number, arguments), Call::Unknown | Call::Needs(_)))
}

/// Why a call that the filter has refused sends the job home.
pub fn refusal(number: c_long, arguments: [u64; 6]) -> String {
    match decode(number, arguments) {
        Call::Needs(what) => format!("needs {what}"),
        _ => format!("needs system call {number}"),
    }
}

#[cfg(target_arch = "x86_64")]
const RENAMEAT: c_long = SYS_renameat;
#[cfg(target_arch = "aarch64")]
const RENAMEAT: c_long = 38;

fn path(index: usize, follow: bool) -> At {
    At { fd: AT_FDCWD, path: Some(index), follow, may_be_empty: false }
}

#[cfg(target_arch = "x86_64")]
fn decode_older(number: c_long, arg: [u64; 6]) -> Call {
    #[allow(non_upper_case_globals)]
    match number {
        SYS_readlink => Call::ReadLink { at: path(0, false), buffer: arg[1], size: arg[2] },
        SYS_open => Call::Open { at: path(0, true), flags: arg[1] as i32, mode: arg[2] as u32 },
        SYS_creat => {
            Call::Open { at: path(0, true), flags: O_CREAT | O_WRONLY | O_TRUNC, mode: arg[1] as u32 }
        }
        SYS_stat | SYS_lstat => {
            Call::Stat { at: path(0, number == SYS_stat), buffer: arg[1], extended: false }
        }
        SYS_access => Call::Access { at: path(0, true), mode: arg[1] as i32 },
        SYS_mkdir => Call::MakeDirectory(path(0, false)),
        SYS_mknod => Call::MakeNode { at: path(0, false), mode: arg[1] as u32 },
        SYS_symlink => Call::MakeLink(path(1, false)),
        SYS_link => Call::HardLink { from: path(0, false), to: path(1, false) },
        SYS_rename => Call::Rename { from: path(0, false), to: path(1, false), flags: 0 },
        SYS_unlink | SYS_rmdir => Call::Remove { at: path(0, false), directory: number == SYS_rmdir },
        SYS_chmod => Call::SetMode { at: path(0, true), mode: arg[1] as u32 },
        SYS_chown | SYS_lchown => {
            Call::SetOwner { at: path(0, number == SYS_chown), uid: arg[1] as u32, gid: arg[2] as u32 }
        }
        SYS_utime => Call::SetTimes { at: path(0, true), times: arg[1], unit: Times::Seconds },
        SYS_utimes => Call::SetTimes { at: path(0, true), times: arg[1], unit: Times::Microseconds },
        _ => Call::Unknown,
    }
}

#[cfg(target_arch = "aarch64")]
fn decode_older(_: c_long, _: [u64; 6]) -> Call {
    Call::Unknown
}
