//! Starting a job's first process: forked, traced, confined, and only then executed.

use std::ffi::{CStr, CString};
use std::io::{self, Read, Write};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd, RawFd};
use std::os::unix::net::UnixStream;

use libc::{c_char, c_long, syscall};
use parking_lot::{RwLock, RwLockReadGuard, RwLockWriteGuard};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use super::{FIRST_DEVICE, LAST_RESERVED, MOCK_SOCKET, SYSCALL_CACHE, ptrace};

/// A child holds copies of all descriptors until it closes them, and a program that is open for writing
/// anywhere cannot be executed (`ETXTBSY`). So forks wait for those who write programs.
static FORK: RwLock<()> = RwLock::new(());

pub fn hold_off_forks() -> RwLockReadGuard<'static, ()> {
    FORK.read()
}

pub fn hold_off_writers() -> RwLockWriteGuard<'static, ()> {
    FORK.write()
}

pub struct Plan<'a> {
    pub program: CString,
    pub argv: Vec<CString>,
    pub env: Vec<CString>,
    pub dir: CString,
    pub umask: u32,
    /// None for a job that keeps the worker's.
    pub root: Option<BorrowedFd<'a>>,
    /// Landlock's.
    pub rules: Option<OwnedFd>,
    /// More descriptors, each with its number. Standard input is the null device unless it is among them.
    pub inherited: Vec<(BorrowedFd<'a>, RawFd)>,
    pub filter: &'a [libc::sock_filter],
    pub stdout: BorrowedFd<'a>,
    pub stderr: BorrowedFd<'a>,
    pub devices: &'a [std::fs::File],
    pub syscall_cache: Option<BorrowedFd<'a>>,
    /// The user and group to become.
    pub id: Option<u32>,
    pub user_namespace: bool,
    pub file_size: u64,
    pub open_files: u64,
    pub stack: u64,
    pub nice: i32,
}

pub struct Child {
    pub pid: i32,
    channel: UnixStream,
}

/// Where the child keeps its channel to the parent, its root and its rules until it executes.
const CHANNEL: RawFd = LAST_RESERVED + 1;
const ROOT: RawFd = LAST_RESERVED + 2;
const RULES: RawFd = LAST_RESERVED + 3;

/// It runs a script that has no `#!`.
const SHELL: &CStr = c"/bin/sh";

const USUAL_OPEN_FILES: u64 = 1024;
const LEAST_STACK: u64 = 1 << 20;

pub fn spawn(plan: &Plan<'_>) -> io::Result<Child> {
    let pointers = |words: &[CString]| -> Vec<*const c_char> {
        words.iter().map(|word| word.as_ptr()).chain([std::ptr::null()]).collect()
    };
    let argv = pointers(&plan.argv);
    let for_shell = [&[SHELL.as_ptr(), plan.program.as_ptr()], argv.get(1..).unwrap_or_default()].concat();
    let env = pointers(&plan.env);
    let filter = libc::sock_fprog { len: plan.filter.len() as u16, filter: plan.filter.as_ptr().cast_mut() };
    let no_writers = hold_off_writers();
    let (mut channel, theirs) = UnixStream::pair()?;
    let mut moves =
        vec![(theirs.as_raw_fd(), CHANNEL), (plan.stdout.as_raw_fd(), 1), (plan.stderr.as_raw_fd(), 2)];
    moves.extend(plan.devices.iter().map(AsRawFd::as_raw_fd).zip(FIRST_DEVICE..));
    let null = plan.devices.first().map(AsFd::as_fd);
    let rules = plan.rules.as_ref().map(AsFd::as_fd);
    for (given, place) in [
        (None, 0),
        (plan.syscall_cache, SYSCALL_CACHE),
        (None, MOCK_SOCKET),
        (plan.root, ROOT),
        (rules, RULES),
    ] {
        moves.extend(given.or(null).map(|fd| (fd.as_raw_fd(), place)));
    }
    moves.extend(plan.inherited.iter().map(|(fd, place)| (fd.as_raw_fd(), *place)));
    // SAFETY: the child allocates nothing and takes no lock: it makes only system calls, on memory that was
    // prepared above, and never returns. The bare call skips libc's fork handlers, which it does not need.
    let pid = unsafe {
        match syscall(libc::SYS_clone, libc::SIGCHLD as c_long, 0usize, 0usize, 0usize, 0usize) {
            -1 => return Err(io::Error::last_os_error()),
            0 => become_job(plan, &mut moves, [&argv, &for_shell], &env, &filter),
            pid => pid as i32,
        }
    };
    drop(theirs);
    let closed = channel.read_exact(&mut [0]);
    drop(no_writers);
    if let Err(error) = closed.and_then(|()| ptrace::seize(pid)).and_then(|()| channel.write_all(&[0])) {
        drop(channel);
        while !matches!(ptrace::wait(true), ptrace::Waited::NobodyLeft) {}
        return Err(io::Error::new(error.kind(), format!("ptrace: {error}")));
    }
    Ok(Child { pid, channel })
}

impl Child {
    /// After the child has ended: the step at which it failed to become the job, if it did.
    pub fn failure(mut self) -> Option<(String, io::Error)> {
        let mut report = [0; 32];
        let length = self.channel.set_nonblocking(true).and_then(|()| self.channel.read(&mut report)).ok()?;
        let (&errno, step) = report[..length].split_first()?;
        Some((String::from_utf8_lossy(step).into_owned(), io::Error::from_raw_os_error(errno.into())))
    }
}

/// # Safety
/// Only for a newly forked child. `argv`, `for_shell` and `env` are lists of C strings that end in null.
unsafe fn become_job(
    plan: &Plan<'_>,
    moves: &mut [(RawFd, RawFd)],
    [argv, for_shell]: [&[*const c_char]; 2],
    env: &[*const c_char],
    filter: &libc::sock_fprog,
) -> ! {
    // SAFETY: these are system calls on numbers, and on pointers to values that outlive them.
    unsafe {
        libc::setfsuid(libc::geteuid());
        libc::setsid();
        reset_signals();
        // A thread that changed its ids left the process undumpable, and so untraceable.
        libc::prctl(libc::PR_SET_DUMPABLE, 1 as c_long);
        volunteer_for_oom_killer();
        place_descriptors(moves);
        libc::write(CHANNEL, [0u8].as_ptr().cast(), 1);
        if libc::read(CHANNEL, [0u8].as_mut_ptr().cast(), 1) != 1 {
            libc::_exit(127);
        }
        confine(plan);
        check("chdir", libc::chdir(plan.dir.as_ptr()).into());
        libc::umask(plan.umask);
        libc::nice(plan.nice);
        let file_size = libc::rlimit { rlim_cur: plan.file_size, rlim_max: plan.file_size };
        libc::setrlimit(libc::RLIMIT_FSIZE, &file_size);
        set_soft_limit(Resource::Nofile, plan.open_files.max(USUAL_OPEN_FILES));
        set_soft_limit(Resource::Stack, plan.stack.max(LEAST_STACK));
        libc::prctl(libc::PR_SET_NO_NEW_PRIVS, 1 as c_long, 0 as c_long, 0 as c_long, 0 as c_long);
        if plan.rules.is_some() {
            let restricted = syscall(libc::SYS_landlock_restrict_self, RULES as c_long, 0usize);
            // A job that has a root of its own can do without.
            check("landlock", if plan.root.is_some() { 0 } else { restricted });
        }
        // Without the flag, older kernels slow a filtered process down with speculation barriers.
        let mode = libc::SECCOMP_SET_MODE_FILTER;
        let flags = libc::SECCOMP_FILTER_FLAG_SPEC_ALLOW;
        check("seccomp", syscall(libc::SYS_seccomp, mode as c_long, flags, filter));
        libc::execve(plan.program.as_ptr(), argv.as_ptr(), env.as_ptr());
        if io::Error::last_os_error().raw_os_error() == Some(libc::ENOEXEC) {
            libc::execve(SHELL.as_ptr(), for_shell.as_ptr(), env.as_ptr());
        }
        check("execve", -1);
        libc::_exit(127)
    }
}

/// Ends the child with a report if `result` is a failure.
fn check(step: &str, result: c_long) {
    if result < 0 {
        let errno = [io::Error::last_os_error().raw_os_error().unwrap_or(0) as u8];
        // SAFETY: both buffers are live, and `_exit` runs none of the parent's handlers.
        unsafe {
            libc::write(CHANNEL, errno.as_ptr().cast(), errno.len());
            libc::write(CHANNEL, step.as_ptr().cast(), step.len());
            libc::_exit(127);
        }
    }
}

fn set_soft_limit(resource: Resource, wanted: u64) {
    let maximum = getrlimit(resource).maximum;
    let _ = setrlimit(resource, Rlimit { current: Some(wanted.min(maximum.unwrap_or(u64::MAX))), maximum });
}

/// Leaves open only the wanted descriptors, each at its place.
unsafe fn place_descriptors(moves: &mut [(RawFd, RawFd)]) {
    // SAFETY: calls on numbers, in a child where nothing else uses the descriptors that they close.
    unsafe {
        for (from, _) in moves.iter_mut() {
            *from = libc::fcntl(*from, libc::F_DUPFD, RULES + 1);
            check("dup", (*from).into());
        }
        let close = |first: RawFd, last: RawFd| {
            check("close_range", syscall(libc::SYS_close_range, first as c_long, last as c_long, 0usize));
        };
        let place = |&(from, to): &(RawFd, RawFd)| {
            check("dup", libc::dup3(from, to, if to >= CHANNEL { libc::O_CLOEXEC } else { 0 }).into());
        };
        // The channel comes first, so that a later failure can be reported.
        for step in moves.iter().filter(|(_, to)| *to >= FIRST_DEVICE) {
            place(step);
        }
        close(3, FIRST_DEVICE - 1);
        for step in moves.iter().filter(|(_, to)| *to < FIRST_DEVICE) {
            place(step);
        }
        close(RULES + 1, RawFd::MAX);
    }
}

unsafe fn confine(plan: &Plan<'_>) {
    // SAFETY: calls on numbers and static strings. They are bare because libc's own would try to change
    // the ids of the parent's other threads, which do not exist here.
    unsafe {
        let enter_root = || {
            check("chroot", libc::fchdir(ROOT).into());
            check("chroot", libc::chroot(c".".as_ptr()).into());
        };
        if plan.root.is_some() && !plan.user_namespace {
            enter_root();
        }
        if let Some(id) = plan.id.map(c_long::from) {
            check("setuid", syscall(libc::SYS_setgroups, 0usize, 0usize));
            check("setuid", syscall(libc::SYS_setresgid, id, id, id));
            check("setuid", syscall(libc::SYS_setresuid, id, id, id));
            libc::prctl(libc::PR_SET_DUMPABLE, 1 as c_long);
        }
        if plan.user_namespace {
            // No id is mapped, so `execve` takes away the capabilities that the namespace gives.
            check("unshare", libc::unshare(libc::CLONE_NEWUSER).into());
            enter_root();
        }
    }
}

unsafe fn reset_signals() {
    // SAFETY: a zeroed `sigset_t` is the empty set, and the default action needs no handler.
    unsafe {
        for signal in 1..32 {
            libc::signal(signal, libc::SIG_DFL);
        }
        libc::sigprocmask(libc::SIG_SETMASK, &std::mem::zeroed(), std::ptr::null_mut());
    }
}

/// When memory runs out, the kernel should kill a job rather than the worker.
unsafe fn volunteer_for_oom_killer() {
    // SAFETY: static strings. The descriptor is closed with all the others.
    unsafe {
        let fd = libc::open(c"/proc/self/oom_score_adj".as_ptr(), libc::O_WRONLY);
        libc::write(fd, c"1000".as_ptr().cast(), 4);
    }
}
