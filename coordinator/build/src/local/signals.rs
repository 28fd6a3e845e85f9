//! Turns signals into a flag and a readable pipe, so that one `poll` waits for everything.
#![allow(unsafe_code)]

use std::io::{self, PipeReader, PipeWriter};
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicI32};
use std::sync::{Once, OnceLock};

const ENDING: [i32; 4] = [libc::SIGINT, libc::SIGTERM, libc::SIGHUP, libc::SIGQUIT];

static PIPE: OnceLock<(PipeReader, PipeWriter)> = OnceLock::new();
/// Whether a build is there to clean up. If not, a signal ends the process at once.
static WATCHED: AtomicBool = AtomicBool::new(false);
static CAUGHT: AtomicI32 = AtomicI32::new(0);
static FROM_TERMINAL: AtomicBool = AtomicBool::new(false);
static EVER_CAUGHT: AtomicBool = AtomicBool::new(false);

/// Whether a signal has told this make to end, so that other threads need not finish their work.
pub fn was_interrupted() -> bool {
    EVER_CAUGHT.load(SeqCst)
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Interrupt {
    pub signal: i32,
    /// The terminal sent it, to the jobs as well.
    pub reached_jobs: bool,
}

/// While this lives, the signals that end a make are noted instead.
pub struct Signals(&'static PipeReader);

impl Signals {
    /// The error is a line for the user.
    pub fn watch() -> Result<Signals, String> {
        let (reader, _) = match PIPE.get() {
            Some(pipe) => pipe,
            None => {
                install().map_err(|error| format!("cannot catch signals: {}", ferry_exec::cause(&error)))?
            }
        };
        WATCHED.store(true, SeqCst);
        Ok(Signals(reader))
    }

    /// Readable after any signal, the end of a child too.
    pub fn fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }

    pub fn drain(&self) {
        let _ = rustix::io::read(self.0, &mut [0; 256]);
    }

    pub fn is_pending(&self) -> bool {
        CAUGHT.load(SeqCst) != 0
    }

    pub fn take(&self) -> Option<Interrupt> {
        let signal = self.is_pending().then(|| CAUGHT.swap(0, SeqCst))?;
        Some(Interrupt { signal, reached_jobs: signal != libc::SIGHUP && FROM_TERMINAL.load(SeqCst) })
    }
}

impl Drop for Signals {
    fn drop(&mut self) {
        WATCHED.store(false, SeqCst);
    }
}

fn install() -> io::Result<&'static (PipeReader, PipeWriter)> {
    let (reader, writer) = io::pipe()?;
    rustix::io::ioctl_fionbio(&reader, true)?;
    rustix::io::ioctl_fionbio(&writer, true)?;
    let pipe = PIPE.get_or_init(|| (reader, writer));
    // The registry keeps any handler that an async runtime in this process has installed.
    for signal in ENDING.into_iter().filter(|&signal| !is_ignored(signal)).chain([libc::SIGCHLD]) {
        let action = move |info: &libc::siginfo_t| {
            if signal != libc::SIGCHLD {
                if !WATCHED.load(SeqCst) {
                    end_by_signal(signal);
                }
                FROM_TERMINAL.store(is_from_terminal(info), SeqCst);
                EVER_CAUGHT.store(true, SeqCst);
                CAUGHT.store(signal, SeqCst);
            }
            // A full pipe is readable already.
            let _ = rustix::io::write(&pipe.1, b"!");
        };
        // SAFETY: the action uses only atomics and async-signal-safe system calls, and cannot panic.
        unsafe { signal_hook_registry::register_sigaction(signal, action) }?;
    }
    Ok(pipe)
}

#[cfg(target_os = "linux")]
fn is_from_terminal(info: &libc::siginfo_t) -> bool {
    info.si_code == libc::SI_KERNEL
}

#[cfg(not(target_os = "linux"))]
fn is_from_terminal(_: &libc::siginfo_t) -> bool {
    false
}

fn is_ignored(signal: i32) -> bool {
    let mut action = MaybeUninit::<libc::sigaction>::zeroed();
    // SAFETY: with no new action the call only fills in the old one, and zeroes are a valid value too.
    unsafe {
        libc::sigaction(signal, std::ptr::null(), action.as_mut_ptr());
        action.assume_init().sa_sigaction == libc::SIG_IGN
    }
}

/// A parent that ignores or blocks `SIGCHLD` passes that on, and then no child's end would be known.
pub fn reset_child_signal() {
    restore(libc::SIGCHLD);
}

/// Gives a signal its default action, and lets it through. Safe in a signal handler.
fn restore(signal: i32) {
    let mut set = MaybeUninit::<libc::sigset_t>::uninit();
    // SAFETY: the default action needs no handler, and `sigemptyset` initialises the set.
    unsafe {
        libc::signal(signal, libc::SIG_DFL);
        libc::sigemptyset(set.as_mut_ptr());
        libc::sigaddset(set.as_mut_ptr(), signal);
        libc::pthread_sigmask(libc::SIG_UNBLOCK, set.as_ptr(), std::ptr::null_mut());
    }
}

/// After Ctrl-Z the shell must find the terminal as it left it, without the live line.
pub(crate) fn hide_footer_on_suspension() {
    static INSTALLED: Once = Once::new();
    INSTALLED.call_once(|| {
        if !is_ignored(libc::SIGTSTP) {
            // SAFETY: the action uses only an atomic and async-signal-safe system calls, and cannot panic.
            let _ = unsafe { signal_hook_registry::register(libc::SIGTSTP, suspend) };
        }
    });
}

/// Stops as the signal would have without a handler, and puts the handler back on waking.
fn suspend() {
    ferry_report::Footer::hide();
    let mut handler = MaybeUninit::<libc::sigaction>::zeroed();
    // SAFETY: `sigaction` fills in the handler before it is read. Every call is async-signal-safe, and the
    // mask is restored when the handler returns.
    unsafe {
        libc::sigaction(libc::SIGTSTP, std::ptr::null(), handler.as_mut_ptr());
        restore(libc::SIGTSTP);
        libc::raise(libc::SIGTSTP);
        libc::sigaction(libc::SIGTSTP, handler.as_ptr(), std::ptr::null_mut());
    }
}

/// Ends this process as the signal would have, so that the parent can tell.
pub fn end_by_signal(signal: i32) -> ! {
    restore(signal);
    // SAFETY: both calls are async-signal-safe.
    unsafe {
        libc::raise(signal);
        // The first process of a container outlives its own signals.
        libc::_exit(128 + signal)
    }
}
