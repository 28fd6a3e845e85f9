//! `ptrace` and `waitpid`, and the registers of each architecture.

use std::io;

use libc::{c_int, c_long, c_uint};

use super::AUDIT_ARCH;
use crate::outcome::Exit;

/// Why a traced thread was reported.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Event {
    /// The filter stopped it on its way into a call.
    Call,
    /// It is on its way out of a call that was resumed with [`Resume::Step`].
    Return,
    /// It made the thread or process with this id.
    Spawned(i32),
    /// It ran a new program; the thread that did so had this id.
    Executed(i32),
    Signal(i32),
    /// A stop signal took effect.
    Suspended,
    /// It is new, or was continued.
    Ready,
    Ended(Exit),
}

#[derive(Clone, Copy)]
pub enum Resume {
    With(i32),
    /// Likewise with a signal, but only up to the next start or end of a call.
    Step(i32),
    StaySuspended,
    Untraced,
}

fn request(request: c_uint, tid: i32, address: usize, data: usize) -> io::Result<()> {
    // SAFETY: the callers in this module pass numbers, or the addresses of live values of the size that the
    // request reads or writes.
    match unsafe { libc::syscall(libc::SYS_ptrace, request as c_long, tid as c_long, address, data) } {
        -1 => Err(io::Error::last_os_error()),
        _ => Ok(()),
    }
}

/// Follows all descendants, and tells a call's stops from a `SIGTRAP`.
const FOLLOW: c_int = libc::PTRACE_O_TRACESYSGOOD
    | libc::PTRACE_O_TRACEFORK
    | libc::PTRACE_O_TRACEVFORK
    | libc::PTRACE_O_TRACECLONE
    | libc::PTRACE_O_TRACEEXEC;

/// Traces `pid` and all its descendants under a filter. The kernel kills them if this thread ends.
pub fn seize(pid: i32) -> io::Result<()> {
    let options = FOLLOW | libc::PTRACE_O_EXITKILL | libc::PTRACE_O_TRACESECCOMP;
    request(libc::PTRACE_SEIZE as _, pid, 0, options as usize)
}

/// Traces `pid` and its descendants, which outlive the tracer. It stops before it does anything more.
pub fn seize_to_watch(pid: i32) -> io::Result<()> {
    request(libc::PTRACE_SEIZE as _, pid, 0, FOLLOW as usize)?;
    request(libc::PTRACE_INTERRUPT as _, pid, 0, 0)
}

/// A thread can be killed at any moment, and its end is then the next thing reported, so this cannot fail.
pub fn resume(tid: i32, how: Resume) {
    let _ = match how {
        Resume::With(signal) => request(libc::PTRACE_CONT as _, tid, 0, signal as usize),
        Resume::Step(signal) => request(libc::PTRACE_SYSCALL as _, tid, 0, signal as usize),
        Resume::Untraced => request(libc::PTRACE_DETACH as _, tid, 0, 0),
        Resume::StaySuspended => request(libc::PTRACE_LISTEN as _, tid, 0, 0),
    };
}

pub enum Waited {
    Event(i32, Event),
    NothingYet,
    NobodyLeft,
}

/// The next event among this thread's own tracees; other slots' are left to their threads.
pub fn wait(block: bool) -> Waited {
    let flags = libc::__WALL | libc::__WNOTHREAD | if block { 0 } else { libc::WNOHANG };
    let mut status: c_int = 0;
    // SAFETY: `status` is a live integer.
    match unsafe { libc::waitpid(-1, &mut status, flags) } {
        -1 if io::Error::last_os_error().kind() != io::ErrorKind::Interrupted => Waited::NobodyLeft,
        -1 | 0 => Waited::NothingYet,
        tid => Waited::Event(tid, decode(tid, status)),
    }
}

fn decode(tid: i32, status: c_int) -> Event {
    if libc::WIFEXITED(status) {
        return Event::Ended(Exit::Code(libc::WEXITSTATUS(status)));
    }
    if libc::WIFSIGNALED(status) {
        return Event::Ended(Exit::Signal(libc::WTERMSIG(status)));
    }
    let other = || {
        let mut message: libc::c_ulong = 0;
        request(libc::PTRACE_GETEVENTMSG as _, tid, 0, &raw mut message as usize)
            .ok()
            .map(|()| message as i32)
    };
    match (status >> 16, libc::WSTOPSIG(status)) {
        (libc::PTRACE_EVENT_SECCOMP, _) => Event::Call,
        (libc::PTRACE_EVENT_EXEC, _) => Event::Executed(other().unwrap_or(tid)),
        (libc::PTRACE_EVENT_STOP, libc::SIGTRAP) => Event::Ready,
        (libc::PTRACE_EVENT_STOP, _) => Event::Suspended,
        (0, signal) if signal == libc::SIGTRAP | 0x80 => Event::Return,
        (0, signal) => Event::Signal(signal),
        _ => other().map_or(Event::Ready, Event::Spawned),
    }
}

/// The registers of a thread that is stopped at a call.
#[derive(Clone, Copy)]
pub struct Registers(libc::user_regs_struct);

impl Registers {
    pub fn read(tid: i32) -> io::Result<Self> {
        // SAFETY: the structure holds only integers, for which zero is valid.
        let mut registers = Self(unsafe { std::mem::zeroed() });
        register_set(libc::PTRACE_GETREGSET as _, tid, libc::NT_PRSTATUS, &mut registers.0)?;
        Ok(registers)
    }

    fn write(mut self, tid: i32) -> io::Result<()> {
        register_set(libc::PTRACE_SETREGSET as _, tid, libc::NT_PRSTATUS, &mut self.0)
    }

    /// Skips the call, which then gives `result`.
    pub fn answer(mut self, tid: i32, result: i64) -> io::Result<()> {
        *self.result() = result as u64;
        self.replace(tid, -1)
    }

    /// Makes another call instead. The caller puts things back with [`Registers::restore`].
    pub fn call(mut self, tid: i32, number: c_long, arguments: [u64; 6]) -> io::Result<()> {
        for (register, value) in self.argument_registers().into_iter().zip(arguments) {
            *register = value;
        }
        self.replace(tid, number)
    }

    /// On the way out of a replaced call, puts back the registers that the program made its call with.
    /// `result` is given what the other call gave, and says what the program gets.
    pub fn restore(mut self, tid: i32, result: impl FnOnce(i64) -> i64) -> io::Result<()> {
        *self.result() = result(*Self::read(tid)?.result() as i64) as u64;
        self.write(tid)
    }

    /// On the way out of a replaced call, gives what that call gave, and has the program make its own call again.
    pub fn repeat(self, tid: i32) -> io::Result<i64> {
        let result = *Self::read(tid)?.result() as i64;
        self.step_back(tid).map(|()| result)
    }

    /// For a thread that has just started another: whether the two run at once in the same memory.
    pub fn shares_memory(self) -> bool {
        self.number() == libc::SYS_clone
            && self.arguments()[0] as c_int & (libc::CLONE_VM | libc::CLONE_VFORK) == libc::CLONE_VM
    }

    pub fn arguments(mut self) -> [u64; 6] {
        self.argument_registers().map(|register| *register)
    }
}

#[cfg(target_arch = "x86_64")]
impl Registers {
    pub fn number(&self) -> c_long {
        self.0.orig_rax as c_long
    }

    fn step_back(mut self, tid: i32) -> io::Result<()> {
        self.0.rax = self.0.orig_rax;
        self.0.rip = self.0.rip.wrapping_sub(2);
        self.write(tid)
    }

    pub fn next_instruction(&self) -> u64 {
        self.0.rip
    }

    pub fn stack(&self) -> u64 {
        self.0.rsp
    }

    fn result(&mut self) -> &mut u64 {
        &mut self.0.rax
    }

    fn argument_registers(&mut self) -> [&mut u64; 6] {
        let all = &mut self.0;
        [&mut all.rdi, &mut all.rsi, &mut all.rdx, &mut all.r10, &mut all.r8, &mut all.r9]
    }

    fn replace(mut self, tid: i32, number: c_long) -> io::Result<()> {
        self.0.orig_rax = number as u64;
        self.write(tid)
    }
}

#[cfg(target_arch = "aarch64")]
impl Registers {
    pub fn number(&self) -> c_long {
        self.0.regs[8] as i32 as c_long
    }

    /// The first argument is back in the result's register. So the kernel must forget the call, or at a signal it could
    /// take the low half of an address for `-ERESTARTSYS`.
    fn step_back(mut self, tid: i32) -> io::Result<()> {
        self.0.pc = self.0.pc.wrapping_sub(4);
        self.replace(tid, -1)
    }

    pub fn next_instruction(&self) -> u64 {
        self.0.pc
    }

    pub fn stack(&self) -> u64 {
        self.0.sp
    }

    fn result(&mut self) -> &mut u64 {
        &mut self.0.regs[0]
    }

    fn argument_registers(&mut self) -> [&mut u64; 6] {
        let [x0, x1, x2, x3, x4, x5, ..] = &mut self.0.regs;
        [x0, x1, x2, x3, x4, x5]
    }

    fn replace(self, tid: i32, number: c_long) -> io::Result<()> {
        const NT_ARM_SYSTEM_CALL: c_int = 0x404;
        self.write(tid)?;
        register_set(libc::PTRACE_SETREGSET as _, tid, NT_ARM_SYSTEM_CALL, &mut (number as c_int))
    }
}

fn register_set<T>(direction: c_uint, tid: i32, set: c_int, value: &mut T) -> io::Result<()> {
    let mut vector = libc::iovec { iov_base: std::ptr::from_mut(value).cast(), iov_len: size_of::<T>() };
    request(direction, tid, set as usize, &raw mut vector as usize)
}

/// Where in a call a thread has stopped.
pub enum Boundary {
    Entry {
        number: c_long,
        arguments: [u64; 6],
    },
    /// The call is made by another convention, as a 32-bit program's are.
    Foreign,
    Exit {
        result: i64,
    },
}

/// Needs Linux 5.3.
pub fn boundary(tid: i32) -> io::Result<Boundary> {
    const GET_SYSCALL_INFO: c_uint = 0x420e;
    const ENTRY: u8 = 1;

    /// `struct ptrace_syscall_info`, as far as a call's start and end fill it.
    #[repr(C)]
    #[derive(Default)]
    struct Info {
        operation: u8,
        architecture: u32,
        instruction_and_stack: [u64; 2],
        number_or_result: i64,
        arguments: [u64; 6],
    }

    let mut info = Info::default();
    request(GET_SYSCALL_INFO, tid, size_of::<Info>(), &raw mut info as usize)?;
    Ok(match info.operation {
        ENTRY if info.architecture != AUDIT_ARCH => Boundary::Foreign,
        ENTRY => Boundary::Entry { number: info.number_or_result, arguments: info.arguments },
        _ => Boundary::Exit { result: info.number_or_result },
    })
}
