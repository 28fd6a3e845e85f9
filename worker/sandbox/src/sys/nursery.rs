//! A small process that forks on the worker's behalf.
//!
//! A fork takes write access from every page of its parent, which then faults on each that it uses. In a worker that cost
//! more than all the tracing of a short job. The nursery is forked once, and holds no descriptor but its socket.

use std::io::{self, IoSlice, IoSliceMut, Read, Write};
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::os::unix::net::UnixStream;

use libc::{c_long, syscall};
use parking_lot::{Mutex, RwLock, RwLockReadGuard, RwLockWriteGuard};
use rustix::net::{
    RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, SendAncillaryBuffer, SendAncillaryMessage,
    SendFlags,
};
use rustix::process::{Pid, WaitOptions, waitpid};

/// The kernel takes 253 in a message.
const MOST_AT_ONCE: usize = 250;

/// A child holds copies of all descriptors until it closes them, and a program that is open for writing
/// anywhere cannot be executed (`ETXTBSY`). So the worker's own forks wait for those who write programs.
static FORK: RwLock<()> = RwLock::new(());
static NURSERY: Mutex<Option<UnixStream>> = Mutex::new(None);

pub fn hold_off_forks() -> RwLockReadGuard<'static, ()> {
    FORK.read()
}

pub fn hold_off_writers() -> RwLockWriteGuard<'static, ()> {
    FORK.write()
}

/// Starts a process that runs `life` with `channel`. It has one thread, and all signals blocked. If the fork fails, the
/// channel gets the negated error as an `i32`. Every call must give the same `life`.
pub fn start_child(channel: BorrowedFd<'_>, life: fn(UnixStream) -> !) -> io::Result<()> {
    let mut nursery = NURSERY.lock();
    // One that has been killed is replaced.
    if nursery.as_ref().is_some_and(|socket| send_descriptors(socket, &[channel]).is_ok()) {
        return Ok(());
    }
    send_descriptors(nursery.insert(open(life)?), &[channel])
}

fn open(life: fn(UnixStream) -> !) -> io::Result<UnixStream> {
    let _no_writers = hold_off_writers();
    let (mut ours, theirs) = UnixStream::pair()?;
    // A tracer waits until its thread has no child left, so the nursery is that of a thread which does nothing else.
    std::thread::Builder::new().name("nursery".to_owned()).spawn(move || {
        // SAFETY: libc's `fork` leaves the allocator usable in the child, which takes no other lock and never returns.
        match unsafe { libc::fork() } {
            0 => serve(theirs, life),
            -1 => report_failure(&theirs),
            pid => {
                drop(theirs);
                let _ = rustix::io::retry_on_intr(|| waitpid(Pid::from_raw(pid), WaitOptions::empty()));
            }
        }
    })?;
    read_number(&mut ours).map(|_| ours)
}

fn serve(mut socket: UnixStream, life: fn(UnixStream) -> !) -> ! {
    let kept = socket.as_raw_fd() as c_long;
    // SAFETY: calls on numbers and on a live signal set. Nothing in this process uses the descriptors that they close.
    let is_ready = unsafe {
        let mut all = std::mem::zeroed();
        libc::sigfillset(&mut all);
        libc::sigprocmask(libc::SIG_SETMASK, &all, std::ptr::null_mut());
        // The kernel then reaps each child once its tracer has.
        libc::signal(libc::SIGCHLD, libc::SIG_IGN);
        (kept == 0 || syscall(libc::SYS_close_range, 0usize, kept - 1, 0usize) == 0)
            && syscall(libc::SYS_close_range, kept + 1, u32::MAX as c_long, 0usize) == 0
    };
    if !is_ready {
        report_failure(&socket);
    } else if socket.write_all(&0i32.to_ne_bytes()).is_ok() {
        while let Ok(Some(channel)) = receive_descriptors(&socket, 1).map(|mut given| given.pop()) {
            let channel = UnixStream::from(channel);
            // SAFETY: this process has one thread. The bare call skips libc's fork handlers, which it does not need.
            match unsafe { syscall(libc::SYS_clone, libc::SIGCHLD as c_long, 0usize, 0usize, 0usize, 0usize) }
            {
                0 => life(channel),
                -1 => report_failure(&channel),
                _ => {}
            }
        }
    }
    // SAFETY: it runs none of the worker's handlers.
    unsafe { libc::_exit(0) }
}

fn report_failure(mut socket: &UnixStream) {
    let errno = io::Error::last_os_error().raw_os_error().unwrap_or(libc::EIO);
    let _ = socket.write_all(&(-errno).to_ne_bytes());
}

/// A negative one is an error.
pub fn read_number(socket: &mut UnixStream) -> io::Result<i32> {
    let mut number = [0; 4];
    socket.read_exact(&mut number)?;
    match i32::from_ne_bytes(number) {
        negated @ ..0 => Err(io::Error::from_raw_os_error(negated.saturating_neg())),
        number => Ok(number),
    }
}

pub fn send_descriptors(socket: &UnixStream, descriptors: &[BorrowedFd<'_>]) -> io::Result<()> {
    for some in descriptors.chunks(MOST_AT_ONCE) {
        let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(MOST_AT_ONCE))];
        let mut control = SendAncillaryBuffer::new(&mut space);
        control.push(SendAncillaryMessage::ScmRights(some));
        rustix::io::retry_on_intr(|| {
            rustix::net::sendmsg(socket, &[IoSlice::new(&[0])], &mut control, SendFlags::NOSIGNAL)
        })?;
    }
    Ok(())
}

pub fn receive_descriptors(socket: &UnixStream, count: usize) -> io::Result<Vec<OwnedFd>> {
    let mut received = Vec::with_capacity(count);
    for _ in 0..count.div_ceil(MOST_AT_ONCE) {
        let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(MOST_AT_ONCE))];
        let mut control = RecvAncillaryBuffer::new(&mut space);
        rustix::net::recvmsg(
            socket.as_fd(),
            &mut [IoSliceMut::new(&mut [0])],
            &mut control,
            RecvFlags::empty(),
        )?;
        for message in control.drain() {
            if let RecvAncillaryMessage::ScmRights(descriptors) = message {
                received.extend(descriptors);
            }
        }
    }
    if received.len() == count { Ok(received) } else { Err(io::ErrorKind::UnexpectedEof.into()) }
}
