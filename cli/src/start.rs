//! The way into `ferry` and `ferryctl`, which builds start thousands of times.
//!
//! Before `main`, Rust's runtime has glibc parse `/proc/self/maps`, only to be able to name a stack overflow.
//! That is a twelfth of an idle run. So with glibc, which hands `std` the arguments by itself, these two
//! programs skip the runtime and do the rest of its work here.
#![allow(unsafe_code)]

use std::os::fd::{AsRawFd, IntoRawFd};
use std::process::ExitCode;

use rustix::fs::{Mode, OFlags};

/// Defines the `main` of a program that is `no_main` with glibc.
#[macro_export]
macro_rules! start_as {
    ($role:path) => {
        #[cfg(not(all(target_os = "linux", target_env = "gnu")))]
        fn main() -> std::process::ExitCode {
            $role()
        }

        // SAFETY: the program has no other symbol of this name, and C's `main` may ignore its arguments.
        #[cfg(all(target_os = "linux", target_env = "gnu"))]
        #[allow(unsafe_code)]
        #[unsafe(no_mangle)]
        extern "C" fn main() -> std::ffi::c_int {
            $crate::start::run($role)
        }
    };
}

pub fn run(role: fn() -> ExitCode) -> ! {
    fill_standard_descriptors();
    // SAFETY: ignoring a signal needs no handler. A write to a closed pipe is then an error like any other.
    unsafe { libc::signal(libc::SIGPIPE, libc::SIG_IGN) };
    let code = role();
    // `ExitCode` does not tell its number. Unlike a return to C, `exit` flushes `std`'s output.
    std::process::exit((0..=u8::MAX).find(|&number| code == number.into()).map_or(1, i32::from))
}

/// If one were left closed, the next file to be opened would get what is meant for it.
fn fill_standard_descriptors() {
    for number in 0..=libc::STDERR_FILENO {
        // SAFETY: this only asks about a descriptor, which need not be open.
        if unsafe { libc::fcntl(number, libc::F_GETFD) } < 0 {
            match rustix::fs::open("/dev/null", OFlags::RDWR, Mode::empty()) {
                Ok(null) if null.as_raw_fd() == number => _ = null.into_raw_fd(),
                _ => std::process::abort(),
            }
        }
    }
}
