//! The seccomp filter: a closed list of calls that run untraced, and one of calls that the tracer answers. Any other
//! raises `SIGSYS`, at which the tracer sends the job home, and a call by a foreign convention kills the process.
//!
//! A signal is used because it outranks the error with which a filter around the worker may answer the same call.
//!
//! The program is built here because it is installed for each job. The kernel then compiles it, and runs it for every
//! call's number. So it is a binary search over ranges of numbers, a fifth the size of what a general compiler emits.

use libc::*;

use super::landlock::Landlock;
use super::{AUDIT_ARCH, FIRST_DEVICE, LAST_RESERVED, MOCK_SOCKET, stub};

/// Calls that name no file and no other process, and ask nothing about the machine's identity.
#[rustfmt::skip]
const UNTRACED: &[c_long] = &[
    SYS_read, SYS_write, SYS_readv, SYS_writev, SYS_pread64, SYS_pwrite64, SYS_preadv, SYS_pwritev,
    SYS_preadv2, SYS_pwritev2, SYS_lseek, SYS_splice, SYS_tee, SYS_vmsplice, SYS_copy_file_range,
    SYS_pipe2, SYS_flock, SYS_fsync, SYS_fdatasync, SYS_sync, SYS_syncfs, SYS_readahead,
    SYS_ftruncate, SYS_getcwd, SYS_umask,
    SYS_brk, SYS_mmap, SYS_munmap, SYS_mremap, SYS_mprotect, SYS_madvise, SYS_msync, SYS_mincore,
    SYS_mlock, SYS_mlock2, SYS_munlock, SYS_mlockall, SYS_munlockall, SYS_membarrier, SYS_memfd_create,
    SYS_mbind, SYS_get_mempolicy, SYS_set_mempolicy, SYS_pkey_alloc, SYS_pkey_free, SYS_pkey_mprotect,
    SYS_rt_sigaction, SYS_rt_sigprocmask, SYS_rt_sigreturn, SYS_rt_sigpending, SYS_rt_sigtimedwait,
    SYS_rt_sigsuspend, SYS_sigaltstack, SYS_signalfd4, SYS_restart_syscall,
    SYS_exit, SYS_exit_group, SYS_wait4, SYS_waitid, SYS_getpid, SYS_getppid, SYS_gettid,
    SYS_setpgid, SYS_getpgid, SYS_setsid, SYS_getsid,
    SYS_set_tid_address, SYS_set_robust_list, SYS_rseq, SYS_futex, SYS_futex_waitv,
    SYS_sched_yield, SYS_sched_getparam, SYS_sched_getscheduler, SYS_sched_getattr,
    SYS_sched_get_priority_max, SYS_sched_get_priority_min, SYS_sched_rr_get_interval, SYS_getcpu,
    SYS_getpriority, SYS_ioprio_get, SYS_getrusage, SYS_times, SYS_sysinfo, SYS_getrandom,
    SYS_gettimeofday, SYS_clock_gettime, SYS_clock_getres, SYS_nanosleep, SYS_getitimer, SYS_setitimer,
    SYS_timer_create, SYS_timer_settime, SYS_timer_gettime, SYS_timer_getoverrun, SYS_timer_delete,
    SYS_timerfd_create, SYS_timerfd_settime, SYS_timerfd_gettime,
    SYS_ppoll, SYS_pselect6, SYS_epoll_create1, SYS_epoll_pwait, SYS_epoll_pwait2,
    SYS_eventfd2, SYS_inotify_init1, SYS_inotify_rm_watch, SYS_socketpair, MSEAL,
];

const MSEAL: c_long = 462;

#[cfg(target_arch = "x86_64")]
#[rustfmt::skip]
const UNTRACED_HERE: &[c_long] = &[
    SYS_arch_prctl, SYS_fork, SYS_vfork, SYS_pipe, SYS_poll, SYS_select, SYS_pause, SYS_alarm, SYS_time,
    SYS_getpgrp, SYS_epoll_create, SYS_epoll_wait, SYS_eventfd, SYS_signalfd, SYS_inotify_init,
    SYS_getrlimit, SYS_setrlimit, SYS_sendfile, SYS_fadvise64, SYS_sync_file_range,
];

/// `sendfile`, `sync_file_range`, `getrlimit`, `setrlimit` and `fadvise64`, which libc leaves unnamed here.
#[cfg(target_arch = "aarch64")]
const UNTRACED_HERE: &[c_long] = &[71, 84, 163, 164, 223];

/// A test of an argument's low 32 bits, which are all that the kernel reads of the arguments tested here.
#[derive(Clone, Copy)]
enum Test {
    Between(u32, u32),
    AnyBit(u32),
}

const DEVICE: Test = Test::Between(FIRST_DEVICE as u32, LAST_RESERVED as u32);
const SOCKET: Test = Test::Between(MOCK_SOCKET as u32, MOCK_SOCKET as u32);
const SETOWN_EX: u32 = 15;
const ESCAPES: c_int = CLONE_UNTRACED
    | CLONE_PARENT
    | CLONE_NEWNS
    | CLONE_NEWCGROUP
    | CLONE_NEWUTS
    | CLONE_NEWIPC
    | CLONE_NEWUSER
    | CLONE_NEWPID
    | CLONE_NEWNET;

/// What can be done with a socket before it is bound or connected.
#[rustfmt::skip]
const ON_A_SOCKET: &[c_long] = &[
    SYS_listen, SYS_accept, SYS_accept4, SYS_shutdown, SYS_getsockname, SYS_getpeername, SYS_getsockopt,
    SYS_setsockopt, SYS_sendto, SYS_recvfrom, SYS_sendmsg, SYS_recvmsg, SYS_sendmmsg, SYS_recvmmsg, SYS_dup,
];

/// Clones a file's blocks, as `cp` tries to.
const CLONE_FILE: u32 = 0x4004_9409;
/// `TCGETS` and `TCGETS2`, one of which `isatty` asks, and the sizes of their answers.
pub const TERMINAL_QUESTIONS: [(u32, usize); 2] = [(0x5401, 36), (0x802c_542a, 44)];
/// No system call has a higher number yet.
const LAST_CALL: c_long = 511;

/// An argument's index, and the test that it must pass.
type Guard = (u32, Test);

/// Calls that send the job home when one of these arguments passes its test, and else run untraced.
const SIGNALLED: &[(&[c_long], &[Guard])] = &[
    (&[SYS_clone], &[(0, Test::AnyBit(ESCAPES as u32))]),
    // The highest value only asks.
    (&[SYS_personality], &[(0, Test::Between(0, u32::MAX - 1))]),
];

/// Likewise where only Landlock could keep a message from naming any socket of the worker's machine, and does not.
const DATAGRAM_PAIRS: &[(&[c_long], &[Guard])] =
    &[(&[SYS_socketpair], &[(1, Test::AnyBit(SOCK_DGRAM as u32))])];

/// Calls that are traced only when one of these arguments passes its test.
const GUARDED: &[(&[c_long], &[Guard])] = &[
    (&[SYS_close], &[(0, DEVICE)]),
    (
        &[SYS_fcntl],
        &[
            (0, DEVICE),
            (1, Test::Between(F_SETOWN as u32, F_SETOWN as u32)),
            (1, Test::Between(SETOWN_EX, SETOWN_EX)),
        ],
    ),
    // The 0x54 family is about terminals, of which a job has none, and about any descriptor's own flags.
    (
        &[SYS_ioctl],
        &[
            (0, DEVICE),
            (1, Test::Between(0, 0x53ff)),
            (1, Test::Between(0x5500, CLONE_FILE - 1)),
            (1, Test::Between(CLONE_FILE + 1, u32::MAX)),
        ],
    ),
    (DUPLICATE_TO, &[(0, SOCKET), (1, DEVICE)]),
    (ON_A_SOCKET, &[(0, SOCKET)]),
    (&[SYS_epoll_ctl], &[(2, SOCKET)]),
    (&[SYS_prlimit64], &[(0, Test::AnyBit(u32::MAX))]),
];

#[cfg(target_arch = "x86_64")]
const DUPLICATE_TO: &[c_long] = &[SYS_dup2, SYS_dup3];
#[cfg(target_arch = "aarch64")]
const DUPLICATE_TO: &[c_long] = &[SYS_dup3];

/// Whether a stopped call is one that the filter stops for the mock socket's sake.
pub fn uses_mock_socket(number: c_long, arguments: [u64; 6]) -> bool {
    let others = [SYS_close, SYS_fcntl, SYS_ioctl, SYS_bind, SYS_connect];
    let takes_it_first = [ON_A_SOCKET, DUPLICATE_TO, &others].iter().any(|calls| calls.contains(&number));
    (takes_it_first && arguments[0] as i32 == MOCK_SOCKET) || number == SYS_epoll_ctl
}

// Offsets in `struct seccomp_data`, on a little-endian machine.
const NUMBER: u32 = 0;
const ARCH: u32 = 4;
const ADDRESS: u32 = 8;
const ARGUMENTS: u32 = 16;

/// `is_answered` says which calls the tracer can deal with. Call it on a thread that has no children.
/// `refused` says which of some calls a filter around the worker refuses.
pub fn program(
    is_answered: impl Fn(c_long) -> bool,
    refused: impl Fn(&[c_long]) -> Vec<c_long>,
    landlock: Option<Landlock>,
    has_terminal: bool,
) -> Vec<sock_filter> {
    let is_untraced = |call: &c_long| {
        (UNTRACED.contains(call) || UNTRACED_HERE.contains(call))
            && !(landlock.is_some() && *call == SYS_getcwd)
    };
    let is_guarded = |call: &c_long| GUARDED.iter().chain(SIGNALLED).any(|(calls, _)| calls.contains(call));
    let known = Vec::from_iter(
        (0..=LAST_CALL).filter(|call| is_untraced(call) || is_guarded(call) || is_answered(*call)),
    );
    let refused = refused(&known);
    let uncovered =
        if landlock.is_some_and(|landlock| !landlock.covers_connect) { DATAGRAM_PAIRS } else { &[] };
    let lists = [(GUARDED, SECCOMP_RET_TRACE), (SIGNALLED, SECCOMP_RET_TRAP), (uncovered, SECCOMP_RET_TRAP)];
    let block = |call: c_long| {
        let guarded = lists.iter().find_map(|(list, action)| {
            list.iter().find(|(calls, _)| calls.contains(&call)).map(|(_, tests)| guard(tests, *action))
        });
        match (guarded, call as u32) {
            _ if refused.contains(&call) || !known.contains(&call) => vec![ret(SECCOMP_RET_TRAP)],
            (Some(block), _) if has_terminal && call == SYS_ioctl => {
                let mut asks = guard(
                    &TERMINAL_QUESTIONS.map(|(request, _)| (1, Test::Between(request, request))),
                    SECCOMP_RET_TRACE,
                );
                asks.pop();
                [asks, block].concat()
            }
            (Some(block), _) => block,
            (_, stub::OPENAT) if stub::code().is_some() => pass(!stub::PLAIN_OPEN),
            (_, stub::FSTAT) if stub::code().is_some() => pass(0),
            _ => vec![ret(if is_untraced(&call) { SECCOMP_RET_ALLOW } else { SECCOMP_RET_TRACE })],
        }
    };
    assemble(block)
}

/// What becomes of a call of a process that is not traced.
#[derive(Clone, Copy)]
pub enum Verdict {
    Runs,
    /// It runs if its first argument is 0, which names the caller.
    RunsForItself,
    /// With this error. 0 makes it succeed without running.
    Fails(c_int),
    /// The listener decides.
    IsReferred,
}

/// `judge` is asked first, and told whether a job could make the call untraced. A call that it leaves open runs if a
/// job's would, and with the same arguments.
pub fn untraced_program(judge: impl Fn(c_long, bool) -> Option<Verdict>) -> Vec<sock_filter> {
    let fail = |errno: c_int| SECCOMP_RET_ERRNO | errno as u32;
    let block = |call: c_long| {
        let lists = [SIGNALLED, DATAGRAM_PAIRS, GUARDED].into_iter().flatten();
        let tests = lists.filter(|(calls, _)| calls.contains(&call)).map(|(_, tests)| *tests).next();
        let is_free = tests.is_some() || UNTRACED.contains(&call) || UNTRACED_HERE.contains(&call);
        // Only a job has descriptors that are reserved.
        let is_of_all = |(_, test): &&Guard| !matches!(*test, Test::Between(low, _) if (FIRST_DEVICE..=LAST_RESERVED).contains(&(low as i32)));
        match judge(call, is_free) {
            Some(Verdict::Runs) => vec![ret(SECCOMP_RET_ALLOW)],
            Some(Verdict::RunsForItself) => guard(&[(0, Test::AnyBit(u32::MAX))], fail(EPERM)),
            Some(Verdict::Fails(errno)) => vec![ret(fail(errno))],
            Some(Verdict::IsReferred) => vec![ret(SECCOMP_RET_USER_NOTIF)],
            None if is_free => {
                guard(&Vec::from_iter(tests.into_iter().flatten().filter(is_of_all).copied()), fail(EPERM))
            }
            None => vec![ret(fail(ENOSYS))],
        }
    };
    assemble(block)
}

fn assemble(block: impl Fn(c_long) -> Vec<sock_filter>) -> Vec<sock_filter> {
    let mut ranges = Vec::from_iter((0..=LAST_CALL + 1).map(|call| (call as u32, block(call))));
    ranges.dedup_by(|(_, next), (_, block)| bytes_of(next) == bytes_of(block));
    let mut code =
        vec![load(ARCH), jump(BPF_JEQ, AUDIT_ARCH, 1, 0), ret(SECCOMP_RET_KILL_PROCESS), load(NUMBER)];
    code.extend(search(&ranges));
    code
}

/// Leads to the block of the call's range. Each range is given by its first number.
fn search(ranges: &[(u32, Vec<sock_filter>)]) -> Vec<sock_filter> {
    let (low, high) = ranges.split_at(ranges.len() / 2);
    let middle = match (low, high) {
        ([_, ..], [(middle, _), ..]) => *middle,
        _ => return high.iter().flat_map(|(_, block)| block).copied().collect(),
    };
    let low = search(low);
    let test = match u8::try_from(low.len()) {
        Ok(length) => vec![jump(BPF_JGE, middle, length, 0)],
        Err(_) => vec![jump(BPF_JGE, middle, 0, 1), jump(BPF_JA, low.len() as u32, 0, 0)],
    };
    [test, low, search(high)].concat()
}

/// As the kernel takes it.
pub fn bytes_of(program: &[sock_filter]) -> Vec<u8> {
    let bytes =
        |it: &sock_filter| [&it.code.to_ne_bytes()[..], &[it.jt, it.jf], &it.k.to_ne_bytes()].concat();
    program.iter().flat_map(bytes).collect()
}

/// Hands every call but these to a listener. Where there is none, the call fails with `ENOSYS`.
pub fn all_but(allowed: &[c_long]) -> Vec<sock_filter> {
    let mut code = vec![load(NUMBER)];
    for &call in allowed {
        code.extend([jump(BPF_JEQ, call as u32, 0, 1), ret(SECCOMP_RET_ALLOW)]);
    }
    code.push(ret(SECCOMP_RET_USER_NOTIF));
    code
}

fn guard(tests: &[Guard], action: u32) -> Vec<sock_filter> {
    let mut block = Vec::new();
    for &(argument, test) in tests {
        block.push(load(ARGUMENTS + 8 * argument));
        match test {
            Test::Between(low, high) => block.extend([jump(BPF_JGE, low, 0, 2), jump(BPF_JGT, high, 1, 0)]),
            Test::AnyBit(mask) => block.push(jump(BPF_JSET, mask, 0, 1)),
        }
        block.push(ret(action));
    }
    block.push(ret(SECCOMP_RET_ALLOW));
    block
}

/// Lets a call run that shows [`stub::PASS`], and has no `forbidden` bit in its third argument. A job that forges
/// the pass can read what its client's earlier jobs left in the root, and can change nothing.
fn pass(forbidden: u32) -> Vec<sock_filter> {
    vec![
        load(ARGUMENTS + 8 * 2),
        jump(BPF_JSET, forbidden, 7, 0),
        load(ARGUMENTS + 8 * 5 + 4),
        jump(BPF_JEQ, stub::PASS, 0, 5),
        load(ADDRESS),
        sock_filter { code: (BPF_MISC | BPF_TAX) as u16, jt: 0, jf: 0, k: 0 },
        load(ARGUMENTS + 8 * 5),
        sock_filter { code: (BPF_JMP | BPF_JEQ | BPF_X) as u16, jt: 0, jf: 1, k: 0 },
        ret(SECCOMP_RET_ALLOW),
        ret(SECCOMP_RET_TRACE),
    ]
}

fn load(offset: u32) -> sock_filter {
    sock_filter { code: (BPF_LD | BPF_W | BPF_ABS) as u16, jt: 0, jf: 0, k: offset }
}

fn jump(test: u32, k: u32, jt: u8, jf: u8) -> sock_filter {
    sock_filter { code: (BPF_JMP | test | BPF_K) as u16, jt, jf, k }
}

fn ret(action: u32) -> sock_filter {
    sock_filter { code: (BPF_RET | BPF_K) as u16, jt: 0, jf: 0, k: action }
}
