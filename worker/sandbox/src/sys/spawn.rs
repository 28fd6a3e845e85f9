//! Starting a job's first process: forked, traced, confined, and only then executed.

use std::ffi::CStr;
use std::io::{self, Read, Write};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd, RawFd};
use std::os::unix::net::UnixStream;

use libc::{c_char, c_long, syscall};
use prost::Message;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use super::nursery::{self, read_number, receive_descriptors, send_descriptors};
use super::rights::drop_capabilities;
use super::{FIRST_DEVICE, LAST_RESERVED, MOCK_SOCKET, SYSCALL_CACHE, ptrace};

/// All that the process is told. None of its strings may hold a NUL.
#[derive(Message)]
pub struct Plan {
    #[prost(bytes)]
    pub program: Vec<u8>,
    #[prost(bytes, repeated)]
    pub argv: Vec<Vec<u8>>,
    #[prost(bytes, repeated)]
    pub env: Vec<Vec<u8>>,
    #[prost(bytes)]
    pub dir: Vec<u8>,
    #[prost(uint32)]
    pub umask: u32,
    /// The seccomp program, as the kernel takes it.
    #[prost(bytes)]
    pub filter: Vec<u8>,
    /// The user and group to become.
    #[prost(uint32, optional)]
    pub id: Option<u32>,
    #[prost(bool)]
    pub user_namespace: bool,
    #[prost(uint64)]
    pub file_size: u64,
    #[prost(uint64)]
    pub open_files: u64,
    #[prost(uint64)]
    pub stack: u64,
    #[prost(int32)]
    pub nice: i32,
    /// The number that each descriptor is to have. [`spawn`] fills it in.
    #[prost(int32, repeated)]
    pub places: Vec<RawFd>,
    /// Whether it gets a network of its own.
    #[prost(bool)]
    pub loopback: bool,
}

pub struct Descriptors<'a> {
    /// None for a job that keeps the worker's, and then has no capabilities.
    pub root: Option<BorrowedFd<'a>>,
    /// Landlock's.
    pub rules: Option<OwnedFd>,
    /// More, each with its number. Standard input is the null device unless it is among them.
    pub inherited: Vec<(BorrowedFd<'a>, RawFd)>,
    pub output: [BorrowedFd<'a>; 2],
    pub devices: &'a [std::fs::File],
    pub syscall_cache: Option<BorrowedFd<'a>>,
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

pub fn spawn(mut plan: Plan, given: &Descriptors<'_>) -> io::Result<Child> {
    let null = given.devices.first().map(AsFd::as_fd);
    let mut moves = Vec::from_iter(given.output.into_iter().zip(1..));
    moves.extend(given.devices.iter().map(AsFd::as_fd).zip(FIRST_DEVICE..));
    let rules = given.rules.as_ref().map(AsFd::as_fd);
    for (descriptor, place) in [
        (null, 0),
        (given.syscall_cache.or(null), SYSCALL_CACHE),
        (null, MOCK_SOCKET),
        (given.root, ROOT),
        (rules, RULES),
    ] {
        moves.extend(descriptor.map(|descriptor| (descriptor, place)));
    }
    moves.extend(&given.inherited);
    let descriptors: Vec<_>;
    (descriptors, plan.places) = moves.into_iter().unzip();
    let plan = plan.encode_to_vec();

    let (mut channel, theirs) = UnixStream::pair()?;
    nursery::start_child(theirs.as_fd(), start)?;
    drop(theirs);
    let sent = channel.write_all(&[&plan.len().to_ne_bytes()[..], &plan].concat());
    let sent = sent.and_then(|()| send_descriptors(&channel, &descriptors));
    if sent.is_err() {
        let _ = channel.shutdown(std::net::Shutdown::Write);
    }
    let pid = read_number(&mut channel)?;
    if let Err(error) = ptrace::seize(pid).and_then(|()| channel.write_all(&[0])) {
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

/// The life of the nursery's child.
fn start(mut channel: UnixStream) -> ! {
    let mut receive = || -> io::Result<(Plan, Vec<OwnedFd>)> {
        let mut length = [0; size_of::<usize>()];
        channel.read_exact(&mut length)?;
        let mut plan = vec![0; usize::from_ne_bytes(length)];
        channel.read_exact(&mut plan)?;
        let plan = Plan::decode(plan.as_slice())?;
        if !plan.places.contains(&ROOT) {
            drop_capabilities()?;
        }
        let descriptors = receive_descriptors(&channel, plan.places.len())?;
        Ok((plan, descriptors))
    };
    match receive() {
        Ok((plan, descriptors)) => {
            let mut moves = vec![(channel.as_raw_fd(), CHANNEL)];
            moves.extend(descriptors.iter().map(AsRawFd::as_raw_fd).zip(plan.places.iter().copied()));
            // SAFETY: this is such a child.
            unsafe { become_job(&plan, &mut moves) }
        }
        Err(error) => {
            let _ = channel.write_all(&(-error.raw_os_error().unwrap_or(libc::EIO)).to_ne_bytes());
            // SAFETY: it runs none of the worker's handlers.
            unsafe { libc::_exit(127) }
        }
    }
}

/// # Safety
/// Only for a newly forked child, which needs none of its descriptors any more.
unsafe fn become_job(plan: &Plan, moves: &mut [(RawFd, RawFd)]) -> ! {
    let words = || [&plan.program, &plan.dir].into_iter().chain(&plan.argv).chain(&plan.env);
    let mut text = Vec::with_capacity(words().map(|word| word.len() + 1).sum());
    let mut starts = Vec::new();
    for word in words() {
        starts.push(text.len());
        text.extend_from_slice(word);
        text.push(0);
    }
    let mut strings = starts.into_iter().map(|start| text[start..].as_ptr().cast::<c_char>());
    let mut list = |count| Vec::from_iter(strings.by_ref().take(count).chain([std::ptr::null()]));
    let [program, dir] = [list(1)[0], list(1)[0]];
    let argv = list(plan.argv.len());
    let env = list(plan.env.len());
    let for_shell = [&[SHELL.as_ptr(), program], argv.get(1..).unwrap_or_default()].concat();
    let length = (plan.filter.len() / size_of::<libc::sock_filter>()) as u16;
    let filter = &libc::sock_fprog { len: length, filter: plan.filter.as_ptr().cast_mut().cast() };
    let has_root = plan.places.contains(&ROOT);
    // SAFETY: these are system calls on numbers, and on pointers to values that outlive them.
    unsafe {
        // The nursery has the ids of the slot that first needed it. Left to `execve`, their change would end tracing.
        libc::setfsuid(libc::geteuid());
        libc::setfsgid(libc::getegid());
        libc::setsid();
        reset_signals();
        // A thread that changed its ids left the worker undumpable, and so untraceable.
        libc::prctl(libc::PR_SET_DUMPABLE, 1 as c_long);
        volunteer_for_oom_killer();
        libc::write(moves[0].0, libc::getpid().to_ne_bytes().as_ptr().cast(), size_of::<i32>());
        place_descriptors(moves);
        if libc::read(CHANNEL, [0u8].as_mut_ptr().cast(), 1) != 1 {
            libc::_exit(127);
        }
        confine(plan, has_root);
        check("chdir", libc::chdir(dir).into());
        libc::umask(plan.umask);
        libc::nice(plan.nice);
        let file_size = libc::rlimit { rlim_cur: plan.file_size, rlim_max: plan.file_size };
        libc::setrlimit(libc::RLIMIT_FSIZE, &file_size);
        set_soft_limit(Resource::Nofile, plan.open_files.max(USUAL_OPEN_FILES));
        set_soft_limit(Resource::Stack, plan.stack.max(LEAST_STACK));
        libc::prctl(libc::PR_SET_NO_NEW_PRIVS, 1 as c_long, 0 as c_long, 0 as c_long, 0 as c_long);
        if plan.places.contains(&RULES) {
            let restricted = syscall(libc::SYS_landlock_restrict_self, RULES as c_long, 0usize);
            // A job that has a root of its own can do without.
            check("landlock", if has_root { 0 } else { restricted });
        }
        // Without the flag, older kernels slow a filtered process down with speculation barriers.
        let mode = libc::SECCOMP_SET_MODE_FILTER;
        let flags = libc::SECCOMP_FILTER_FLAG_SPEC_ALLOW;
        check("seccomp", syscall(libc::SYS_seccomp, mode as c_long, flags, filter));
        libc::execve(program, argv.as_ptr(), env.as_ptr());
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

unsafe fn confine(plan: &Plan, has_root: bool) {
    // SAFETY: calls on numbers and static strings. They are bare because libc's own would try to change
    // the ids of the worker's threads, which do not exist here.
    unsafe {
        let enter_root = || {
            check("chroot", libc::fchdir(ROOT).into());
            check("chroot", libc::chroot(c".".as_ptr()).into());
        };
        if has_root && !plan.user_namespace {
            enter_root();
            if plan.loopback {
                enter_own_network();
            }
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
            if plan.loopback {
                enter_own_network();
            }
        }
    }
}

/// It has only a loopback, which starts down.
unsafe fn enter_own_network() {
    // SAFETY: a zeroed `ifreq` is valid, and outlives the call. The socket is closed at `execve`.
    unsafe {
        check("loopback", libc::unshare(libc::CLONE_NEWNET).into());
        let socket = libc::socket(libc::AF_INET, libc::SOCK_DGRAM | libc::SOCK_CLOEXEC, 0);
        let mut request: libc::ifreq = std::mem::zeroed();
        request.ifr_name[..2].copy_from_slice(&[b'l' as c_char, b'o' as c_char]);
        request.ifr_ifru.ifru_flags = libc::IFF_UP as libc::c_short;
        check("loopback", syscall(libc::SYS_ioctl, socket as c_long, libc::SIOCSIFFLAGS, &raw const request));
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
